"""Find pictures within an image, without a key: in interfaces, beside bars, on padding, in grids.

A picture's edge is a straight step that runs exactly along the pixels, which nature seldom makes.
Rectangles are built from such lines and the image's own edges. Where three sides are seen, a
likely shape gives the fourth, so a white sky on a white page is no loss.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.typing import NDArray

from prcwm.compiled import compiled
from prcwm.models.shapes import Size
from prcwm.watermark.geometry.pose import Box
from prcwm.watermark.geometry.raster import Pixels, Raster

Span = tuple[float, float]
Rectangle = tuple[float, ...]  # left, top, right, bottom
# The places of the clearest lines, with the image's two edges; for every place, how many of its
# first samples stand out, (length + 1, count + 1); and the samples to a pixel.
Ruler = tuple[NDArray[np.float64], NDArray[np.int16], float]

_LONGEST_SIDE = 1400  # of the copy that is searched
_SAMPLES = 160  # along each line, about
_SMALLEST_PICTURE = 120  # pixels; less holds no mark
_SMALLEST_SHARE = 0.15  # of the image's shorter side
_MOST_LINES = 16  # each way
_FAINTEST_STEP = 10  # levels, summed over the three colours
_LOUDEST_SIDE = 60  # what a busy side, or the next line, can add to that
_LINE_SUPPORT = 0.35  # the share of a line's samples at which it must be a step
_SEEN, _CLEAR, _WHOLE = 0.45, 0.6, 0.8  # that share, for a rectangle's sides and for a cut
_SHAPE_TOLERANCE = 0.012
# Kinds of rectangle, and how many of each are kept.
_SHAPED, _GUESSED, _CUT, _ENCLOSED = range(4)
_MOST = {_SHAPED: 16, _GUESSED: 4, _ENCLOSED: 3}
_MOST_SMALL_CUT, _MOST_LARGE_CUT = 3, 6
_MOST_WITHIN_BORDERS = 3
_CROWDED = 5  # regions; photographs seldom have as many
_WIDEST = 0.9  # |ln aspect|
_FLAT_LEVELS = 2.5  # mean distance of a border's line from its colour, JPEG's ringing included
_GREY = np.array([0.299, 0.587, 0.114], np.float32)
_EDGE_LINES = 16  # how far inside a border that ringing reaches


def find_regions(raster: Raster, shapes: Sequence[Size]) -> list[Box]:
    """Likeliest first, and never the whole image. `shapes` are those that most pictures have."""
    finest = 2 ** max(math.ceil(math.log2(max(raster.size) / _LONGEST_SIDE)), 0)
    shrink = max(finest, raster.shrink)
    regions = _regions_at(raster, shrink, shapes)
    # Lines that lie close together, as a thin frame's do, merge in a JPEG that was decoded small.
    if len(regions) >= _CROWDED and shrink > finest:
        return _regions_at(raster, finest, shapes)
    return regions


def _regions_at(raster: Raster, shrink: int, shapes: Sequence[Size]) -> list[Box]:
    pixels, to_level = raster.level(shrink)
    if min(pixels.shape[:2]) < 2 * _EDGE_LINES:
        return []
    smallest = max(_SMALLEST_PICTURE / shrink, _SMALLEST_SHARE * min(pixels.shape[:2]))
    across, down = _Lines.of(pixels, True, smallest), _Lines.of(pixels, False, smallest)
    ratios = np.array([height / width for width, height in shapes])
    scored = _rectangles(across.ruler, down.ruler, ratios, smallest)
    scored = scored[np.argsort(-scored[:, 1], kind="stable")]
    found = [
        rectangle
        for kind, most in _MOST.items()
        for rectangle in _distinct(map(tuple, scored[scored[:, 0] == kind, 2:].tolist()), most)
    ]
    found += _with_lines_of_their_own(scored[scored[:, 0] == _CUT, 1:])
    found += _within_flat_borders(across, down, smallest)
    whole = (0, 0, across.length, down.length)
    origin, size = np.tile(to_level[:2, 2], 2), np.tile(raster.size, 2)
    corners = ((np.array(each) - origin) * shrink for each in _distinct([whole, *found])[1:])
    return [tuple(each.round().clip(0, size).astype(int).tolist()) for each in corners]


def _with_lines_of_their_own(cut: NDArray[np.float64]) -> list[Rectangle]:
    """Of scored rectangles that a line runs through, those that may yet be one picture.

    Where the lines are a grid's or a frame's, that is a small one. Where they are the picture's,
    as in a building or a diagram, it is a large one with clear sides.
    """
    support, width, rectangles = cut[:, 0], cut[:, 3] - cut[:, 1], cut[:, 1:]
    smallest, largest = (
        rectangles[rank.argsort(kind="stable")].tolist() for rank in (width, -width * support**3)
    )
    return [
        *_distinct(map(tuple, smallest), _MOST_SMALL_CUT),
        *_distinct(map(tuple, largest), _MOST_LARGE_CUT),
    ]


@dataclass(frozen=True)
class _Lines:
    """The lines that cross one axis. A place on it lies between two pixels, from 0 to `length`."""

    samples: Pixels  # (length, count, 3): a few of the pixels along each line
    ruler: Ruler

    @classmethod
    def of(cls, pixels: Pixels, upright: bool, smallest: float) -> Self:
        height, width = pixels.shape[:2]
        along = height if upright else width
        count = min(_SAMPLES, along)
        size = (width, count) if upright else (count, height)
        samples = cv2.resize(pixels, size, interpolation=cv2.INTER_NEAREST)
        samples = cv2.transpose(samples) if upright else samples
        steps, hits, runs = _steps(samples)
        places = [0.0, float(len(samples))]
        needed = 0.3 * smallest * count / along
        for place in np.argsort(-runs)[: np.count_nonzero(runs >= needed)][: 4 * _MOST_LINES]:
            exact = _exact_place(steps, hits, place)
            if len(places) < _MOST_LINES + 2 and min(abs(exact - p) for p in places) > 1.6:
                places.append(exact)
        return cls(samples, (np.sort(places), hits, count / along))

    @property
    def length(self) -> int:
        return len(self.samples)


def _within_flat_borders(across: _Lines, down: _Lines, smallest: float) -> list[Rectangle]:
    """For a picture that is too like its border for its edges to be lines."""
    columns, rows = across.samples, down.samples
    left, top, right, bottom = map(_thickness, (columns, rows, columns[::-1], rows[::-1]))
    # A flat sky passes for more border than there is. Borders are mostly even, so try that too.
    x, y = min(left, right), min(top, bottom)
    margins = [(left, top, right, bottom), (x, y) * 2, (x, 0) * 2, (0, y) * 2, (min(x, y),) * 4]
    boxes = [(a, b, across.length - c, down.length - d) for a, b, c, d in margins if a + b + c + d]
    large = [(a, b, c, d) for a, b, c, d in boxes if min(c - a, d - b) >= smallest]
    return _distinct(large, _MOST_WITHIN_BORDERS)


def _distinct(rectangles: Iterable[Rectangle], most: int | None = None) -> list[Rectangle]:
    kept: list[Rectangle] = []
    for new in rectangles:
        if len(kept) == most:
            break
        if all(max(abs(a - b) for a, b in zip(new, old, strict=True)) > 1.1 for old in kept):
            kept.append(new)
    return kept


def _thickness(lines: Pixels) -> int:
    """How many of the first lines are one colour, up to a sharp edge."""
    first_line = lines[0] @ _GREY  # in grey, because JPEG and WebP let colour bleed far
    if np.abs(first_line - first_line.mean()).mean() > _FLAT_LEVELS:
        return 0
    grey = cv2.cvtColor(np.ascontiguousarray(lines), cv2.COLOR_RGB2GRAY)
    distance = np.abs(grey - first_line.mean()).mean(1)
    first = int(np.argmax(distance > _FLAT_LEVELS))
    if first == 0:
        return 0
    rises = np.diff(distance[first - 1 : first + _EDGE_LINES])
    if rises.max() < _FLAT_LEVELS:  # a gradient, and part of the picture
        return 0
    return first + int(np.argmax(rises > rises.max() / 2))


def _exact_place(steps: NDArray[np.int16], hits: NDArray[np.int16], place: int) -> float:
    """To a fraction of a pixel: the centre of the step, at the samples where it stands out."""
    profile = steps[place - 2 : place + 3, np.diff(hits[place]) > 0].mean(axis=1)
    peak = int(profile[1:4].argmax()) + 1
    above = (profile[peak - 1 : peak + 2] - 1.5 * profile.min()).clip(0)
    return place + peak - 2 + float(above[2] - above[0]) / max(float(above.sum()), 1e-9)


@compiled
def _rectangles(
    across: Ruler, down: Ruler, ratios: NDArray[np.float64], smallest: float
) -> NDArray[np.float64]:
    """(count, 6): the kind, score and corners of each. `ratios` are heights over widths.

    One of a likely shape takes two opposite sides, with a third or else the image's middle. Any
    other must have four clear sides.
    """
    found = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)]  # numba makes no array of an empty list
    for is_turned in (False, True):
        first, second = (down, across) if is_turned else (across, down)
        lines, end = second[0], second[0][-1]
        for a in first[0]:
            for b in first[0][first[0] >= a + smallest]:
                for ratio in ratios:
                    length = (b - a) / ratio if is_turned else (b - a) * ratio
                    slack = max(1.0, _SHAPE_TOLERANCE * length)
                    middle = np.full(1, (end - length) / 2)
                    for start in np.concatenate((middle, lines, lines - length)):
                        if -slack <= start <= end - length + slack:
                            span = (
                                _snapped(start, lines, slack),
                                _snapped(start + length, lines, slack),
                            )
                            xs, ys = (span, (a, b)) if is_turned else ((a, b), span)
                            kind, score = _likely_shaped(across, down, xs, ys)
                            if score > 0:
                                found.append((float(kind), score, xs[0], ys[0], xs[1], ys[1]))
                for c in lines[: len(lines) * (not is_turned)]:
                    for d in lines:
                        if d >= c + smallest and abs(np.log((b - a) / (d - c))) < _WIDEST:
                            count, weakest, _, mean = _sides(across, down, (a, b), (c, d))
                            if (
                                count
                                and weakest >= _CLEAR
                                and not _is_cut(across, down, (a, b), (c, d))
                            ):
                                found.append((float(_ENCLOSED), mean + count, a, c, b, d))
    return np.array(found)[1:]


@compiled
def _likely_shaped(across: Ruler, down: Ruler, xs: Span, ys: Span) -> tuple[int, float]:
    """Its kind, and a score that is 0 if too little of it is seen."""
    count, weakest, second, mean = _sides(across, down, xs, ys)
    # One side may be lost, where the picture has the colour of what lies around it.
    is_guessable = second >= _CLEAR if count > 1 else weakest >= _LINE_SUPPORT / 2
    if not count or not (weakest >= _SEEN or is_guessable):
        return _SHAPED, 0.0
    if _is_cut(across, down, xs, ys):
        return _CUT, (weakest >= _SEEN) * mean
    return _SHAPED if weakest >= _SEEN else _GUESSED, mean


@compiled
def _sides(across: Ruler, down: Ruler, xs: Span, ys: Span) -> tuple[int, float, float, float]:
    """Of those that are not the image's own: how many, the two least supports, and the mean."""
    count, weakest, second, total = 0, 1.0, 1.0, 0.0
    for side in range(4):
        ruler, place, span = (across, xs[side], ys) if side < 2 else (down, ys[side - 2], xs)
        if 1 < place < ruler[0][-1] - 1:
            support = _support(ruler, place, span)
            weakest, second = min(weakest, support), min(second, max(weakest, support))
            count, total = count + 1, total + support
    return count, weakest, second, total / max(count, 1)


@compiled
def _is_cut(across: Ruler, down: Ruler, xs: Span, ys: Span) -> bool:
    """Whether a line runs right through it, as through two tiles or a picture with its frame."""
    for ruler, (low, high), span in ((across, xs, ys), (down, ys, xs)):
        for place in ruler[0]:
            if low + 1.6 < place < high - 1.6 and _support(ruler, place, span) >= _WHOLE:
                return True
    return False


@compiled
def _support(ruler: Ruler, place: float, span: Span) -> float:
    """The share of `span` over which there is a step at `place`."""
    _, hits, density = ruler
    first, last = max(round(span[0] * density), 0), min(round(span[1] * density), hits.shape[1] - 1)
    return (hits[round(place), last] - hits[round(place), first]) / max(last - first, 1)


@compiled
def _snapped(place: float, lines: NDArray[np.float64], slack: float) -> float:
    nearest = lines[np.abs(lines - place).argmin()]
    return nearest if abs(nearest - place) <= slack else place


@compiled
def _steps(samples: Pixels) -> tuple[NDArray[np.int16], NDArray[np.int16], NDArray[np.float32]]:
    """For each place: the change of colour at each sample, a `Ruler`'s hits, and their best run.

    A step stands out if it is well above the changes on its quieter side. Resizing spreads it over
    two places, so each gets the larger of its neighbours too.
    """
    length, count, _ = samples.shape
    flat, change = samples.reshape(length, 3 * count), np.empty(3 * count, np.int16)
    steps, hits = (
        np.zeros((length + 1, count), np.int16),
        np.zeros((length + 1, count + 1), np.int16),
    )
    for y in range(1, length):
        for k in range(3 * count):
            change[k] = abs(np.int16(flat[y, k]) - np.int16(flat[y - 1, k]))
        for x in range(count):
            steps[y, x] = change[3 * x] + change[3 * x + 1] + change[3 * x + 2]
    runs, is_hit = np.zeros(length + 1, np.float32), np.empty(count, np.int16)
    for y in range(3, length - 2):
        for x in range(count):
            neighbour = max(steps[y - 1, x], steps[y + 1, x])
            before, after = steps[y - 2, x] + steps[y - 3, x], steps[y + 2, x] + steps[y + 3, x]
            noise = 2 * min(before, after) + min(max(before, after) // 2, _LOUDEST_SIDE)
            is_hit[x] = (steps[y, x] + neighbour > _FAINTEST_STEP + noise) & (
                2 * steps[y, x] > neighbour
            )
        total, run, best = 0, np.float32(0), np.float32(0)
        for x in range(count):
            total += is_hit[x]
            hits[y, x + 1] = total
            run = max(run + np.float32(is_hit[x]) - np.float32(_LINE_SUPPORT), np.float32(0))
            best = max(best, run)
        runs[y] = best
    return steps, hits, runs
