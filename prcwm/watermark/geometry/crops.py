"""The coarse search over crops and shifts: for each size of box, every place at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from prcwm.models.shapes import Size
from prcwm.prc.code import Code
from prcwm.watermark.geometry.canvases import same_shape
from prcwm.watermark.geometry.dense import DenseReadings
from prcwm.watermark.geometry.pose import FULL_TURN, Pose
from prcwm.watermark.geometry.refine import Candidate

_MOST, _LARGE, _SMALL = 0.8, 0.69, 0.49  # the least of each side that a crop keeps
_LONGEST_SHIFT = 0.25
_TILTS = [sign * tenths for tenths in range(15, 76, 15) for sign in (1, -1)]


@dataclass(frozen=True)
class _Boxes:
    """Boxes that are equally likely. The fewer a group has, the less each must show."""

    sizes: Sequence[Size]
    stride: int  # places to a cell
    mirrors: Sequence[bool] = (False, True)
    angles: Sequence[int] = (0,)
    overhang: float = 0.0  # how far a box may leave the canvas
    is_faint: bool = False  # too little is left for a rough reading and a quick look
    is_rare: bool = False  # few copies are made so, and the search may miss the fainter ones


def crop_candidates(
    readings: DenseReadings,
    size: Size,
    canvas: Size,
    codes: Sequence[Code],
    is_forgiving: bool,
    is_guess: bool,
) -> Iterator[list[Candidate]]:
    """For an image of `size`, a group of boxes at a time."""
    cell = readings.cell
    for group in _groups(size, canvas, cell, is_forgiving):
        found, places, step = [], 0, cell / group.stride
        for box, mirrored, angle in product(group.sizes, group.mirrors, group.angles):
            room = [
                (1 + 2 * group.overhang) * side - own for side, own in zip(canvas, box, strict=True)
            ]
            across, down = (round(length / step) + 1 for length in room)
            centred = Pose.centred(canvas, box, angle, mirrored)
            last = _shifted(centred, step * (across - 1) / 2, step * (down - 1) / 2)
            is_rare = is_guess or group.is_rare
            reading = readings.near(centred, rough=is_forgiving and (is_rare or not group.is_faint))
            samples = reading.shifted_samples(last, (across, down), group.stride)
            samples = replace(samples, is_faint=group.is_faint, is_guess=is_rare)
            for code in codes:
                scores = code.score_poses(samples)
                row, column = divmod(int(scores.argmax()), across)
                found.append(
                    (_shifted(last, -step * column, -step * row), reading, code, scores.max())
                )
            places += across * down
        yield [Candidate.from_z(*each, places) for each in found]


def _groups(size: Size, canvas: Size, cell: int, is_forgiving: bool) -> Iterator[_Boxes]:
    def keeps(box: Size, least: float) -> bool:
        return all(least * side <= own <= side for own, side in zip(box, canvas, strict=True))

    def in_proportion(step: int, least: float) -> list[Size]:
        widest = min(canvas[0], round(canvas[1] * size[0] / size[1]))
        boxes = ((w, round(w * size[1] / size[0])) for w in range(widest, 0, -max(step, 1)))
        return [box for box in boxes if keeps(box, least)]

    stride, step, least = (2, cell, _SMALL) if is_forgiving else (4, cell // 2, _LARGE)
    is_alike = same_shape(size, canvas)
    yield _Boxes([canvas] * is_alike, stride, overhang=_LONGEST_SHIFT)
    yield _Boxes([size] * (keeps(size, least) and size != canvas), 4, is_faint=True)
    large, medium = in_proportion(step, _MOST), in_proportion(step, _LARGE)
    small = in_proportion(step, least)[len(medium) :]
    yield _Boxes(large, stride)
    yield _Boxes(medium[len(large) :], stride, is_faint=True)
    yield _Boxes(small, 3, [False], is_faint=True)
    yield _Boxes(small, 2, [True], is_faint=True, is_rare=True)
    if is_alike and canvas[0] == canvas[1]:  # any box at all, stretched back to a square
        sides = range(canvas[0], int(_LARGE * canvas[0]), -2 * step)
        yield _Boxes(list(product(sides, sides)), min(stride, 3), mirrors=[False], is_rare=True)
    if is_forgiving:
        yield _Boxes(in_proportion(2 * step, _LARGE), stride, [False], _TILTS)


def _shifted(pose: Pose, right: float, down: float) -> Pose:
    """The image moved along the canvas's own axes."""
    radians = 2 * math.pi * pose.angle / FULL_TURN
    cos, sin = math.cos(radians), math.sin(radians)
    x, y = round(cos * right + sin * down), round(cos * down - sin * right)
    return pose.moved(x, y, x, y)
