"""Web pages: messages read from real images in other people's templates, as Chromium shows them.

It takes robust 64-bit replay keys and `--effort fast`. Each page is also read with `--size`, and so
is its picture alone, cut out by its true box.

  sd, sdxl, flux   that family's images; all but sd with `--size`

The first run needs npm and chromium, and renders for about two seconds a page. The templates and
screenshots are kept in ~/.cache/prcwm/pages, or in $PRCWM_PAGES.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from PIL import Image

from benchmarks.support.images import RealImage, is_read, rate, rate_and_interval, saved
from benchmarks.support.running import Targets, command_line, print_row, run
from benchmarks.support.screenshots import KINDS, Screenshot, pages_of

LEAST_READ = {"sd": 0.9, "sdxl": 0.85, "flux": 0.85}


@dataclass(frozen=True)
class Outcome:
    shot: Screenshot
    is_read_in_page: bool
    is_read_with_size: bool
    is_read_cut_out: bool


def outcome_of(
    real: RealImage, shot: Screenshot, family: str, seed: int, quality: int | None
) -> Outcome:
    message = np.random.default_rng(seed).bytes(8)

    def gives_message(image: Image.Image, always_sized: bool) -> bool:
        file = saved(image, "JPEG", quality) if quality else saved(image, "BMP")
        return is_read(file, real, family, message, seed, always_sized=always_sized)

    page = Image.open(shot.path).convert("RGB")
    left, top, right, bottom = shot.visible
    return Outcome(
        shot,
        is_read_in_page=gives_message(page, always_sized=False),
        is_read_with_size=gives_message(page, always_sized=True),
        is_read_cut_out=gives_message(page.crop((left, top, right, bottom)), always_sized=True),
    )


def print_outcomes(family: str, name: str, outcomes: Sequence[Outcome]) -> None:
    in_page = rate_and_interval([each.is_read_in_page for each in outcomes])
    with_size = rate_and_interval([each.is_read_with_size for each in outcomes])
    cut_out = rate_and_interval([each.is_read_cut_out for each in outcomes])
    print_row(family, name, len(outcomes), in_page, with_size, cut_out)


def measure(family: str, split: str, quality: int | None) -> Targets:
    outcomes = []
    for seed, (real, shot) in enumerate(pages_of(split, family)):
        outcomes.append(outcome_of(real, shot, family, seed, quality))
    print_row("Family", "Page", "Pages", "Message read", "With `--size`", "Cut out")
    for kind in KINDS:
        if of_kind := [each for each in outcomes if each.shot.kind == kind]:
            print_outcomes(family, kind, of_kind)
    templates = {each.shot.template for each in outcomes}
    print_outcomes(family, f"all, from {len(templates)} templates", outcomes)
    read = rate([each.is_read_in_page for each in outcomes])
    return {f"{family}: {LEAST_READ[family]:.0%}": read >= LEAST_READ[family]}


def main() -> None:
    parser = command_line(__doc__, has_splits=True)
    parser.add_argument("--jpeg", type=int, metavar="QUALITY", help="lossless unless given")
    args = parser.parse_args()
    parts = {family: partial(measure, family, args.split, args.jpeg) for family in LEAST_READ}
    run(parts, args.parts)


if __name__ == "__main__":
    main()
