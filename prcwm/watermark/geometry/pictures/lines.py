"""Straight steps that run exactly along the pixels: a picture's edge is one, and little else is.

All is written for horizontal lines. The vertical ones are those of the transposed image.
Row y's step is the change from row y - 1, so a line's place lies between two pixels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np
from cv2.typing import MatLike
from numpy.typing import NDArray

from prcwm.compiled import compiled
from prcwm.watermark.geometry.raster import Pixels

Grey = NDArray[np.uint8]  # (H, W)
Mask = NDArray[np.bool_]  # for each sample
Places = NDArray[np.int64]  # in pixels
Table = NDArray[np.int32]  # the summed-area table of a mask

STRIDE = 6  # pixels between a row's samples, so that the smallest picture has twenty
_REACH = 3  # rows on either side that a step is compared with
_FAINTEST_STEP = 3  # grey levels; less comes from JPEG and from gradients
_LOUDEST_SIDE = 20  # what a busy side, or the next line, can add to that
_SHORTEST_RUN = 0.5  # of the shortest side; rounded corners and cards hide the rest
_MOST_LINES = 200  # each way, which a long page may need
_PLAIN_DISTANCE = 2  # samples between two that are compared for their colour
_PLAIN_LEVELS = 2  # that two samples of one colour may differ by, after JPEG


class Lines(NamedTuple):
    """The lines of one direction, and what each row looks like."""

    places: Places  # in order, from the image's first edge to its last
    steps: Table  # where the change from the row before stands out
    crisp: Table  # where it takes one pixel, as a page's edges do but not a picture's own
    plain: Table  # where the row keeps one colour, as a page's ground does


def lines_of(pixels: Pixels, shortest_side: float) -> tuple[Lines, Lines]:
    """The horizontal ones and the vertical ones."""
    height, width = pixels.shape[:2]
    count = width // STRIDE
    rows = cv2.resize(pixels[:, : count * STRIDE], (count, height), interpolation=cv2.INTER_NEAREST)
    columns = cv2.transpose(pixels[::STRIDE])
    return _lines_along(rows, shortest_side), _lines_along(columns, shortest_side)


def _lines_along(samples: MatLike, shortest_side: float) -> Lines:
    changes = np.zeros(samples.shape[:2], np.uint8)
    # Subtracted before they are grey, because two colours can be equally bright.
    changes[1:] = _grey(cv2.absdiff(samples[1:], samples[:-1]))
    is_step = np.zeros(changes.shape, np.bool_)
    is_crisp = np.zeros(changes.shape, np.bool_)
    _mark_steps(changes, is_step, is_crisp)
    grey = _grey(samples)
    earlier = cv2.copyMakeBorder(grey, 0, 0, _PLAIN_DISTANCE, 0, cv2.BORDER_REPLICATE)
    is_plain = cv2.absdiff(grey, earlier[:, :-_PLAIN_DISTANCE]) <= _PLAIN_LEVELS
    steps = _table(is_step)

    runs = np.zeros(len(samples), np.int64)
    _measure_runs(is_step, steps, changes, _SHORTEST_RUN * shortest_side / STRIDE, runs)
    count = min(np.count_nonzero(runs), _MOST_LINES)
    longest = np.argsort(-runs, kind="stable")[:count]
    places = np.sort([0, len(samples), *longest])
    return Lines(places, steps, _table(is_crisp), _table(is_plain))


def _grey(pixels: MatLike) -> Grey:
    return np.asarray(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), np.uint8)


def _table(mask: Mask) -> Table:
    return np.asarray(cv2.integral(mask.view(np.uint8)), np.int32)


def _counted(table: Table, row: Any, start: Any, end: Any, rows: int | np.int64 = 1) -> Any:
    """Of the samples from pixel `start` to `end` of `rows` rows, the share that `table` counts.

    Four entries of a summed-area table give any box's sum (Crow, 1984). The places are numbers, or
    arrays that are broadcast together.
    """
    first = (start + STRIDE - 1) // STRIDE
    last = np.minimum((end + STRIDE - 1) // STRIDE, table.shape[1] - 1)
    top = np.minimum(np.maximum(row, 0), len(table) - 1 - rows)
    bottom = top + rows
    count = table[bottom, last] - table[bottom, first] - table[top, last] + table[top, first]
    return count / (rows * (last - first))


share: Callable[[Table, int, int, int, int | np.int64], float] = compiled(_counted)  # of one box
shares: Callable[[Table, Places, Places, Places], NDArray[np.float64]] = _counted  # of many rows


@compiled
def _mark_steps(changes: Grey, is_step: Mask, is_crisp: Mask) -> None:
    """A step is a change well above those on its quieter side. A crisp one takes one pixel.

    Resizing spreads a step over two rows, so each gets the larger of its neighbours too.
    """
    for y in range(_REACH, len(changes) - _REACH):
        for x in range(changes.shape[1]):
            own = changes[y, x]
            above = changes[y - 1, x]
            below = changes[y + 1, x]
            neighbour = max(above, below)
            before = np.int16(changes[y - 2, x] + changes[y - 3, x])
            after = np.int16(changes[y + 2, x] + changes[y + 3, x])
            quiet = min(before, after)
            loud = max(before, after)
            noise = quiet + quiet // 2 + min(loud // 2, np.int16(_LOUDEST_SIDE))
            stands_out = np.int16(own + neighbour) > np.int16(_FAINTEST_STEP + noise)
            is_step[y, x] = stands_out & (own > neighbour // 2)
            is_crisp[y, x] = np.int16(own) > np.int16(1 + 2 * (above + below))


@compiled
def _measure_runs(
    is_step: Mask, steps: Table, changes: Grey, shortest: float, longest: NDArray[np.int64]
) -> None:
    """Set each row's `longest` run, counted as its steps less its gaps.

    A run that is under `shortest`, or is clearer in the row above or below, does not count.
    """
    height, width = is_step.shape
    for y in range(_REACH, height - _REACH):
        if steps[y + 1, -1] - steps[y, -1] < shortest:
            continue
        run = best = start = end = 0
        for x in range(width):
            run += 1 if is_step[y, x] else -1
            if run > best:
                best = run
                end = x + 1
            has_ended = run <= 0 or run <= best - shortest or x == width - 1
            if not has_ended:
                continue
            if best >= shortest and best > longest[y]:
                above = own = below = 0
                for k in range(start, end):
                    above += changes[y - 1, k]
                    own += changes[y, k]
                    below += changes[y + 1, k]
                if own > above and own >= below:
                    longest[y] = best
            run = best = 0
            start = x + 1
