"""Times version 0.1's detector for `detection_speed`, in a process that has that version's code."""

import pickle
import sys
import time

import torch

import prcwm
from prcwm.data.images import decode_image


def main() -> None:
    """Answers each pickled (geometry, file) on its input with a pickled time."""
    assert prcwm.__version__ == "0.1.0"
    torch.set_num_threads(1)
    key, detectors = prcwm.Key.generate(), {}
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
