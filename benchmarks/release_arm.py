"""Times version 0.1's detector for `detection_speed`, in a process that has that version's code."""

import pickle
import sys
import time

import numpy as np
import torch

import prcwm
from prcwm.data.images import decode_image


def warm_up(key: prcwm.Key) -> None:
    """Decoders compile when they are first reached, which must not happen on the clock."""
    rng = np.random.default_rng(0)
    for sigma in (0, *np.linspace(2.3, 6, 75)):
        prcwm.detect_latent(
            key, prcwm.sample_latent(key) + sigma * rng.standard_normal((4, 64, 64))
        )
    for _ in range(30):  # at the paper's code's limit, where it starts to guess
        prcwm.detect_latent(key, prcwm.sample_latent(key) + 2.5 * rng.standard_normal((4, 64, 64)))


def main() -> None:
    """Answers each pickled (geometry, file) on its input with a pickled time."""
    assert prcwm.__version__ == "0.1.0"
    torch.set_num_threads(1)
    key, detectors = prcwm.Key.generate(), {}
    warm_up(key)
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        geometry, data = pickle.load(sys.stdin.buffer)
        if geometry not in detectors:
            detectors[geometry] = prcwm.Detector(key, "sd2.1", "fast", geometry, device="cpu")
        start = time.process_time()
        detectors[geometry].detect(decode_image(data))
        pickle.dump(time.process_time() - start, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
