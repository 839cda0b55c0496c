"""Speed: the CPU time of a `fast` verdict on unmarked files, decoding included, beside 0.2's.

Each detector has a process of its own and one thread. They take each file in turn, and every ratio
is the median of the files' own ratios. Each part takes a few minutes.

  photos        photographs of seven sizes, under several models and keys
  wide          a few of them, with `--geometry wide`
  png           generated images, as they leave a model
  screenshots   the pages of `make bench-pages`
  start-up      `prcwm detect` on one file, on its first run and on later ones
  flops         the networks' work at each effort, counted
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.speed.flops import measure_flops
from benchmarks.speed.start_up import measure_start_up
from benchmarks.support import ROOT, SD21
from benchmarks.support.images import MODELS, UPLOAD_SIZES, photo_uploads, real_images, saved
from benchmarks.support.latents import robust_key, seeded_key
from benchmarks.support.race import arm, code_of_0_2, median_ratio, pillow_alone, race
from benchmarks.support.running import Targets, command_line, print_row, run
from benchmarks.support.screenshots import pages_of
from prcwm import Key

WIDE_FILES = 2 * len(UPLOAD_SIZES)  # each takes version 0.2 several seconds


@dataclass(frozen=True)
class Row:
    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    limit: float | None = None  # times version 0.2's time
    keys: Sequence[Key] = (robust_key(0),)


SD = Row("`sd2.1`")
SIZED_FLUX = Row("`flux`, `--size 1024x1024`", {"model": "flux", "sizes": [(1024, 1024)]})
WIDE = Row("`sd2.1`, `--geometry wide`", {"geometry": "wide"}, limit=0.4)
ON_PHOTOS = [
    Row("`sd2.1`", limit=0.75),
    Row("`sd2.1`, `--size 512x512`", {"sizes": [(512, 512)]}),
    Row("`sd2.1`, a paper key", keys=[seeded_key(0)]),
    Row("`sd2.1`, ten keys", keys=[robust_key(number) for number in range(10)]),
    Row("`sdxl`", {"model": "sdxl"}),
    Row("`flux`", {"model": "flux"}, limit=0.5),
    SIZED_FLUX,
    Row("five models", {"model": list(MODELS.values())}, limit=0.4),
]


def compare(rows: Sequence[Row], files: Sequence[bytes]) -> Targets:
    print_row(f"{len(files)} files", "Median ms", "Mean", "99th percentile", "× Pillow", "× 0.2")
    warm_ups = min(len(UPLOAD_SIZES), len(files) // 4)
    targets = {}
    with code_of_0_2() as released:
        for row in rows:
            with (
                arm(ROOT, row.keys, **row.settings) as own_arm,
                arm(released, row.keys, **row.settings) as earlier_arm,
            ):
                own, earlier, decoding = race([own_arm, earlier_arm, pillow_alone], files, warm_ups)
            seconds = np.median(own), own.mean(), np.percentile(own, 99)
            milliseconds = [f"{1000 * each:.0f}" for each in seconds]
            to_pillow = median_ratio(own, decoding)
            to_earlier = median_ratio(own, earlier)
            print_row(row.name, *milliseconds, f"{to_pillow:.1f}", f"{to_earlier:.2f}")
            if row.limit:
                target = f"{row.name} takes {to_earlier:.2f}× version 0.2; limit {row.limit}×"
                targets[target] = to_earlier <= row.limit
    return targets


def measure_photos() -> Targets:
    return compare(ON_PHOTOS, photo_uploads())


def measure_wide() -> Targets:
    return compare([WIDE], photo_uploads()[:WIDE_FILES])


def measure_png() -> Targets:
    small = [path.read_bytes() for path in SD21.glob("pairs/*.png")]
    squares = [real for real in real_images("test") if real.size == (1024, 1024)]
    large = [saved(real.image, "PNG") for real in squares[::2]]
    return compare([SD], small) | compare([SIZED_FLUX], large)


def measure_screenshots() -> Targets:
    pages = [*pages_of("test", "sd"), *pages_of("test", "sdxl")]
    return compare([SD, SIZED_FLUX], [shot.path.read_bytes() for _, shot in pages])


PARTS = {
    "photos": measure_photos,
    "wide": measure_wide,
    "png": measure_png,
    "screenshots": measure_screenshots,
    "start-up": measure_start_up,
    "flops": measure_flops,
}

if __name__ == "__main__":
    run(PARTS, command_line(__doc__).parse_args().parts)
