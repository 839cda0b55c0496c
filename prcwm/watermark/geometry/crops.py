"""The coarse search over crops and shifts: for each size of box, every place at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from prcwm.compiled import compiled
from prcwm.models.reader.reading import Reader
from prcwm.models.shapes import Size
from prcwm.prc.code import Code, PoseSamples
from prcwm.watermark.geometry.dense import DenseReading, Levels, z_scores
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.refine import Candidate

Integers = NDArray[np.int64]

SMALLEST_CROP = 0.69
LONGEST_SHIFT = 0.25
_FINE, _COARSE = 4, 3  # places tried to a cell
_READ_AT = (0.78, 0.97)  # of the frame's side: each serves the boxes nearest to it


@dataclass(frozen=True)
class _Boxes:
    """Boxes that are equally likely. The fewer a group has, the less each must show."""

    sizes: Sequence[Size]
    stride: int = _FINE
    mirrors: Sequence[bool] = (False, True)
    overhang: float = 0.0  # how far a box may leave the frame


def crop_candidates(
    reader: Reader, image: Image.Image, frame: Size, codes: Sequence[Code]
) -> Iterator[list[Candidate]]:
    cell = reader.layout.cell

    @cache
    def reading_at(size: Size, mirrored: bool) -> DenseReading:
        return DenseReading.read(reader, image, Pose.turned(size, 0, mirrored))

    def nearest_read(length: int, side: int) -> int:
        lengths = [cell * round(share * side / cell) for share in _READ_AT]
        return min(lengths, key=lambda read: abs(read - length))

    for group in _box_groups(image.size, frame, cell):
        found, places = [], 0
        for size, mirrored in product(group.sizes, group.mirrors):
            reading = reading_at(tuple(map(nearest_read, size, frame)), mirrored)
            across, down = (
                _Axis(side, length, round(group.overhang * side), cell, group.stride)
                for side, length in zip(frame, size, strict=True)
            )
            scores = _score_places(reading, across, down, codes)
            row, column = np.unravel_index(scores.argmax(), scores.shape)
            left, top = round(across.starts[column]), round(down.starts[row])
            pose = Pose(frame, (left, top, left + size[0], top + size[1]), 0, mirrored)
            found.append((pose, reading, float(scores.max())))
            places += scores.size
        yield [Candidate.from_z(*candidate, places) for candidate in found]


def _box_groups(size: Size, frame: Size, cell: int) -> list[_Boxes]:
    def is_crop(box: Size) -> bool:
        return all(
            SMALLEST_CROP * side <= length <= side for length, side in zip(box, frame, strict=True)
        )

    def lengths(side: int, step: int) -> range:
        return range(side, math.ceil(SMALLEST_CROP * side) - 1, -max(1, step))

    widest = min(frame[0], round(frame[1] * size[0] / size[1]))
    in_proportion = [(w, round(w * size[1] / size[0])) for w in lengths(widest, cell // 2)]
    same_shape = math.isclose(size[0] / size[1], frame[0] / frame[1], rel_tol=0.02)
    groups = [
        _Boxes([frame] if same_shape else [], overhang=LONGEST_SHIFT),
        _Boxes([size] if is_crop(size) and size != frame else []),
        _Boxes([box for box in in_proportion if is_crop(box)]),
    ]
    if same_shape and frame[0] == frame[1]:  # any box at all, stretched back to a square
        stretched = list(product(lengths(frame[0], cell), lengths(frame[1], cell)))
        groups.append(_Boxes(stretched, _COARSE, mirrors=[False]))
    return groups


class _Axis:
    """The places of a box along one side of the frame, on a lattice of `stride` points a cell.

    At place k, the centre of cell i is lattice point stride·i + k.
    """

    def __init__(self, side: int, length: int, overhang: int, cell: int, stride: int) -> None:
        step, last = cell / stride, side - length + overhang
        self.cells, self.stride = side // cell, stride
        self.starts = last - step * np.arange(round((last + overhang) / step) + 1)
        points = cell / 2 - last + step * np.arange(stride * (self.cells - 1) + len(self.starts))
        self.in_image = points / length
        self.coverage = (np.minimum(self.starts + length, side) - self.starts.clip(0)) / side

    def indices(self, mapping: np.ndarray, axis: int) -> Integers:
        scale = abs(mapping[axis, axis])
        offset = mapping[axis, 2] + min(mapping[axis, axis], 0)
        return np.floor(scale * self.in_image + offset).astype(np.int64)


def _score_places(
    reading: DenseReading, across: _Axis, down: _Axis, codes: Sequence[Code]
) -> np.ndarray:
    """z-scores, (places down, places across)."""
    ys, xs = down.indices(reading.from_image, 1), across.indices(reading.from_image, 0)
    inside = np.flatnonzero((ys >= 0) & (ys < len(reading.values)))
    shifts = len(across.starts)
    samples = _sample_shifts(reading.values, ys[inside], xs, across.stride, shifts)

    # Each cell's values under all places are then one run of memory.
    channels, columns, lines, _ = samples.shape
    line_at_first_place = down.stride * np.arange(down.cells)[:, None] - inside[0]
    slab = np.arange(channels * columns).reshape(channels, 1, columns)
    runs = np.empty((channels, down.cells, columns, 3), np.int64)
    runs[..., 0] = (slab * lines + line_at_first_place) * shifts
    runs[..., 1] = -line_at_first_place * shifts
    runs[..., 2] = (lines - line_at_first_place) * shifts
    power = reading.power * np.outer(down.coverage, across.coverage).astype(np.float32)
    poses = PoseSamples(samples.ravel(), runs.reshape(-1, 3), power.ravel())
    return z_scores(poses, codes).reshape(power.shape)


@compiled
def _sample_shifts(reading: Levels, ys: Integers, xs: Integers, stride: int, shifts: int) -> Levels:
    """(C, columns, len(ys), shifts): reading[ys[i], xs[stride·column + shift]], or 0 outside it."""
    _, width, channels = reading.shape
    columns = (len(xs) - shifts) // stride + 1
    samples = np.empty((channels, columns, len(ys), shifts), np.int8)
    line = np.zeros(len(xs), np.int8)
    for channel in range(channels):
        for i in range(len(ys)):
            for j in range(len(xs)):
                if 0 <= xs[j] < width:
                    line[j] = reading[ys[i], xs[j], channel]
            for column in range(columns):
                source, target = line[stride * column :], samples[channel, column, i]
                for shift in range(shifts):
                    target[shift] = source[shift]
    return samples
