"""Messages read from real generated images, end to end through `Detector` with `--effort fast`.

Each image of real/test gets a replay key of each code. Every rate has its exact 95% interval.
Run as `python -m benchmarks.real [FAMILY ...]`. It takes about ten minutes on one core.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from benchmarks.code_trials import conclude, robust_key, seeded_key
from benchmarks.real_images import MODELS, RealImage, real_images, saved, share
from prcwm import Detector, Key
from prcwm.data.pixels.uploads import as_upload, decode_upload
from prcwm.evaluation.attacks.catalogue import ATTACKS
from prcwm.evaluation.attacks.edits import EDITS
from prcwm.watermark.geometry.raster import Raster

CODES: dict[str, Callable[[int], Key]] = {
    "paper, 512 bits": seeded_key,
    "robust, 512 bits": partial(robust_key, message_bits=512),
    "robust, 64 bits": robust_key,
}
SWEPT = ("brightness", "contrast", "blur", "noise", "jpeg", "webp", "resize")
HALVED, WITH_SIZE = "halved, then JPEG 70", ", with `--size`"
TARGETS = {  # for robust keys of 512 and of 64 bits
    "untouched": (0.9, 0.98),
    "jpeg 75": (0.9, 0.98),
    HALVED + WITH_SIZE: (0.85, 0.95),
    "jpeg 10": (0, 0.9),
}

Edit = Callable[[Image.Image], Image.Image | bytes]


def attack(name: str, strength: float, image: Image.Image) -> Image.Image | bytes:
    if name == "jpeg":  # as a file, which a scan decodes in its own way
        return saved(image, "JPEG", strength)
    return EDITS[name](image, strength, np.random.default_rng(0))


def halved(image: Image.Image) -> bytes:
    return saved(EDITS["resize"](image, 0.5, np.random.default_rng(0)), "JPEG", 70)


def edits() -> dict[str, Edit]:
    listed: dict[str, Edit] = {"untouched": lambda image: image}
    listed |= {"jpeg 75": partial(attack, "jpeg", 75), HALVED: halved, HALVED + WITH_SIZE: halved}
    for name in SWEPT:
        label = "{} {:g}" + WITH_SIZE * (name == "resize")
        listed |= {label.format(name, x): partial(attack, name, x) for x in ATTACKS[name].strengths}
    return listed


def rho(real: RealImage, family: str) -> float:
    reading = Detector(robust_key(0), MODELS[family], "fast", device="cpu").recover(real.image)
    return float(np.corrcoef(reading.ravel(), real.noise.ravel())[0, 1])


def measure(family: str) -> dict[str, bool]:
    images, wrong = real_images("test", family), 0
    hits = defaultdict[tuple[str, str], list[bool]](list)
    for number, real in enumerate(tqdm(images)):
        keys = {name: make(number) for name, make in CODES.items()}
        sent = {
            name: np.random.default_rng(number).bytes(keys[name].message_bits // 8) for name in keys
        }
        replayed = {name: real.replay_key(keys[name], sent[name]) for name in keys}
        image, make = (
            real.image,
            partial(Detector, model=MODELS[family], effort="fast", device="cpu"),
        )
        detectors = {
            (name, told): make(key, sizes=[real.size] * told)
            for name, key in replayed.items()
            for told in (False, True)
        }
        for label, edit in edits().items():
            copy = edit(image)
            upload = decode_upload(copy) if isinstance(copy, bytes) else as_upload(copy)
            for name in CODES:
                message = detectors[name, label.endswith(WITH_SIZE)].detect(upload)[0].message
                hits[label, name].append(message == sent[name])
                wrong += message not in (None, sent[name])
    mean_rho = np.mean([rho(real, family) for real in images])
    print(f"{family}: {len(images)} images, mean ρ {mean_rho:.3f}, {wrong} wrong messages")
    print("| Edit |", " | ".join(CODES), "|")
    for label in edits():
        print(f"| {label} |", " | ".join(share(hits[label, name]) for name in CODES), "|")
    targets = {
        f"{family}, {label}, {name}: {least:.0%}": bool(np.mean(hits[label, name]) >= least)
        for label, both in TARGETS.items()
        for name, least in zip(list(CODES)[1:], both, strict=True)
        if least
    }
    return targets | {"mean ρ of 0.575": bool(mean_rho >= 0.575), "no wrong message": not wrong}


def main(families: Sequence[str]) -> int:
    torch.set_num_threads(1)
    # No reading depends on a key, so the three detectors share an image's.
    with patch("prcwm.watermark.plan.Raster", lru_cache(maxsize=1)(Raster)):
        return conclude({name: met for family in families for name, met in measure(family).items()})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(MODELS)))
