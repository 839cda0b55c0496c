"""The CPU time of a `fast` verdict on unmarked files, decoding included, on one thread.

The arms take each file in turn, and every ratio is the median of the files' own ratios.
Version 0.1 comes from git's history, and runs in its own process.
Run as `python -m benchmarks.detection_speed [photos] [png] [wide] [families]`.
Each takes a minute or two.
"""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from imwatermark import WatermarkDecoder
from numpy.typing import NDArray
from PIL import Image, ImageOps

from benchmarks.code_trials import SD21, conclude, robust_key, seeded_key, timed
from benchmarks.real_images import MODELS, photos, real_images, saved
from benchmarks.release import release_path
from benchmarks.release_arm import warm_up
from prcwm import Detector, Key
from prcwm.data.pixels.uploads import decode_upload

SIZES = [
    (500, 375),
    (800, 800),
    (1080, 1350),
    (1200, 630),
    (1600, 1067),
    (1170, 2532),
    (4000, 3000),
]
PHOTOS_A_SIZE = 14
PILLOW = "Pillow alone"

Arm = Callable[[bytes], float]  # the seconds that a file takes
Times = Mapping[str, NDArray[np.float64]]  # by arm: the seconds, (groups, files)


def pillow(data: bytes) -> float:
    return timed(lambda: Image.open(io.BytesIO(data)).load())


def dwt_dct(data: bytes) -> float:
    """The invisible-watermark package's decoder, with OpenCV's decoding as in its own example."""
    decoder = WatermarkDecoder("bits", 32)
    return timed(lambda: decoder.decode(cv2.imdecode(np.frombuffer(data, np.uint8), 1), "dwtDct"))


def ours(make_key: Callable[[int], Key], count: int = 1, **settings: Any) -> Arm:
    detector = Detector(map(make_key, range(count)), effort="fast", device="cpu", **settings)
    return lambda data: timed(lambda: detector.detect(decode_upload(data, detector.finest_side)))


@contextmanager
def version_0_1() -> Iterator[Callable[[str, bytes], float]]:
    here = Path(__file__).parent
    with release_path() as folder:
        command = [sys.executable, "-P", str(here / "release_arm.py")]
        variables = os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(command, stdin=-1, stdout=-1, env=variables) as child:

            def seconds(geometry: str, data: bytes) -> float:
                assert child.stdin and child.stdout
                pickle.dump((geometry, data), child.stdin)
                child.stdin.flush()
                return float(pickle.load(child.stdout))

            yield seconds


def race(arms: Mapping[str, Arm], groups: Mapping[str, Sequence[bytes]]) -> Times:
    """Print each arm's median milliseconds by group, its mean, and its ratio to Pillow."""
    for name, arm in arms.items():  # compiles, and expands the keys for these sizes
        for files in groups.values() if name != "dwtDct" else ():
            arm(files[0])
    seconds = np.array(
        [[[arm(data) for arm in arms.values()] for data in files] for files in groups.values()]
    )
    times = {name: seconds[:, :, column] for column, name in enumerate(arms)}
    print("| |", " | ".join(groups), "| median | mean | × Pillow |")
    for name, own in times.items():
        cells = [*np.median(own, axis=1), np.median(own), own.mean()]
        milliseconds = " | ".join(f"{1000 * cell:.1f}" for cell in cells)
        print(f"| {name} | {milliseconds} | {ratio(times, name, PILLOW):.1f} |", flush=True)
    return times


def ratio(times: Times, arm: str, other: str) -> float:
    """The median of each file's own ratio. In a ratio of means, the largest files would decide."""
    return float(np.median(times[arm] / times[other]))


def within(times: Times, *limits: tuple[str, str, float]) -> dict[str, bool]:
    targets = {}
    for arm, other, limit in limits:
        measured = ratio(times, arm, other)
        targets[f"{arm} takes {measured:.3f}× {other}; limit {limit:.3g}×"] = measured <= limit
    return targets


def race_families() -> dict[str, bool]:
    """On 1024 px pictures of those families, under a key that did not mark them."""
    squares = [real for real in real_images("test") if real.size == (1024, 1024)]
    files = [saved(real.image, "PNG") for real in squares[::2]]
    models = list(MODELS.values())[1:]
    arms = {model: ours(robust_key, model=model, sizes=[(1024, 1024)]) for model in models}
    arms |= {f"{model}, any size": ours(robust_key, model=model) for model in ("sdxl", "flux")}
    arms[PILLOW] = pillow
    times = race(arms, {f"{len(files)} PNGs of 1024 px": files})
    return within(times, *((model, PILLOW, 3) for model in models))


def main(parts: Sequence[str]) -> int:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    pngs = [path.read_bytes() for path in sorted(SD21.glob("pairs/whole_*.png"))]
    warm_up(robust_key(0))
    targets = race_families() if "families" in parts else {}
    if set(parts) == {"families"}:
        return conclude(targets)
    warm_up(seeded_key(0))
    with version_0_1() as earlier:

        def arms(geometry: str) -> dict[str, Arm]:
            return {
                "version 0.1": partial(earlier, geometry),
                "paper key": ours(seeded_key, geometry=geometry),
                "robust key": ours(robust_key, geometry=geometry),
                "ten robust keys": ours(robust_key, 10, geometry=geometry),
            }

        usual = ("paper key", "version 0.1", 1), ("ten robust keys", "robust key", 2)
        sized = {"robust key, --size": ours(robust_key, sizes=[(512, 512)]), PILLOW: pillow}
        if "photos" in parts:
            chosen = [photos()[i :: len(SIZES)][:PHOTOS_A_SIZE] for i in range(len(SIZES))]
            groups = {
                "{}×{}".format(*size): [
                    saved(ImageOps.fit(Image.open(p).convert("RGB"), size)) for p in paths
                ]
                for size, paths in zip(SIZES, chosen, strict=True)
            }
            times = race(arms("basic") | sized | {"dwtDct": dwt_dct}, groups)
            faster = (
                ("robust key", "version 0.1", 1 / 4),
                ("robust key, --size", "version 0.1", 1 / 6),
            )
            targets |= {f"photos: {k}": v for k, v in within(times, *usual, *faster).items()}
        if "png" in parts:
            files = [path.read_bytes() for path in sorted(SD21.glob("pairs/*.png"))]
            times = race(arms("basic") | sized, {"512 px PNG": files})
            limits = *usual, ("robust key", PILLOW, 2.5)
            targets |= {f"PNG: {k}": v for k, v in within(times, *limits).items()}
        if "wide" in parts:
            times = race(arms("wide") | {PILLOW: pillow}, {"512 px PNG, `wide`": pngs[:4]})
            limits = *usual, ("robust key", "version 0.1", 1)
            targets |= {f"wide: {k}": v for k, v in within(times, *limits).items()}
    return conclude(targets)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["photos", "png", "wide", "families"]))
