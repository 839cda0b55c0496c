"""Whether a copy shows its original, region by region.

The original is first made to look like the copy, by what honest handling does everywhere at once:
a slight change of place, a blur, and a curve for each colour. What that cannot explain was changed.
The thresholds were chosen on real images' training split (`benchmarks.trace --split train`).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np
from numpy.typing import NDArray

from prcwm.models.shapes import Size
from prcwm.watermark.geometry.pose import Box
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View

Floats = NDArray[np.float32]
Matrix = NDArray[np.float64]  # (3, 3), between coordinates with pixel centres at halves
Match = Literal["same", "altered", "different"]

_SIDE = 112  # of the compared part, if it is square
_FINER = 3  # colours are mapped at this many times that size, since an edit clips before it blurs
_KNOTS = np.array([0, 10, 22, 40, 64, 96, 128, 160, 192, 224, 255], np.float32)
_BLURS = (0.0, 0.5, 1.0, 1.6, 2.3, 3.2, 4.5)
_MARGIN = 3  # pixels at the edges, where frames and round corners show
_FARTHEST = 0.1  # of a side: how far registration may move a corner

_LEAST_LEVELS, _TIMES_USUAL, _USUAL_AT_MOST, _OF_CONTRAST = 4.0, 3.0, 3.0, 0.3
_SMALLEST_CHANGE = 0.012  # of the compared area
_SAME, _SHARED, _MOST_CHANGED = 0.85, 0.8, 0.7


@dataclass(frozen=True)
class Comparison:
    """What a copy is to an original.

    Attributes:
        similarity: The correlation of the copy's detail with the original's, from 0 to 1.
        changed: The regions that differ, in the original's pixels.
        changed_in_copy: The same, in the copy's.
    """

    match: Match
    similarity: float
    changed: tuple[Box, ...] = ()
    changed_in_copy: tuple[Box, ...] = ()


def compare(view: View, original: Raster) -> Comparison:
    """`view` places the copy on a canvas of the original's size, to within a few pixels."""
    to_canvas, size = _grid(view)
    curves = _curves(_sampled(original, to_canvas, size, _FINER), size)
    to_copy = view.matrix @ to_canvas
    for _ in range(2):
        copy, shown = _sampled(view.raster, to_copy, size), _shown(view, to_copy, size)
        if shown.sum() < _SIDE:
            return Comparison("different", 0.0)
        to_copy = to_copy @ _registration(_expected(curves, copy, shown, rounds=2), copy, shown)
    copy, shown = _sampled(view.raster, to_copy, size), _shown(view, to_copy, size)
    expected = _expected(curves, copy, shown, rounds=4)

    changed, boxes = _changed(expected, copy, shown)
    similarity = _similarity(expected, copy, shown)
    rest = shown & ~_grown(changed, 2)
    if not boxes and similarity >= _SAME:
        return Comparison("same", similarity)
    is_mostly_kept = changed.sum() <= _MOST_CHANGED * shown.sum()
    if not (boxes and is_mostly_kept and _similarity(expected, copy, rest) >= _SHARED):
        return Comparison("different", similarity)
    places = (tuple(_mapped(box, matrix) for box in boxes) for matrix in (to_canvas, to_copy))
    return Comparison("altered", similarity, *places)


def _grid(view: View) -> tuple[Matrix, Size]:
    """The map to the canvas from a small grid over the part that the copy shows, and its size."""
    left, top, right, bottom = view.window(1)
    width, height = max(right - left, 1), max(bottom - top, 1)
    scale = _SIDE / (width * height) ** 0.5
    across, down = (min(max(round(side * scale), 16), 8 * _SIDE) for side in (width, height))
    return np.array([[width / across, 0, left], [0, height / down, top], [0, 0, 1]]), (across, down)


def _sampled(raster: Raster, matrix: Matrix, size: Size, detail: int = 1) -> Floats:
    fine = size[0] * _FINER, size[1] * _FINER
    pixels = raster.warp(matrix @ np.diag([1 / _FINER, 1 / _FINER, 1]), fine).astype(np.float32)
    return cv2.resize(pixels, (size[0] * detail, size[1] * detail), interpolation=cv2.INTER_AREA)


def _shown(view: View, to_copy: Matrix, size: Size) -> NDArray[np.bool_]:
    x, y = np.meshgrid(np.arange(size[0]) + 0.5, np.arange(size[1]) + 0.5)
    unit = np.tensordot(np.linalg.inv(view.from_unit) @ to_copy, [x, y, np.ones_like(x)], 1)
    inside = np.pad(((unit[:2] >= 0) & (unit[:2] <= 1)).all(axis=0), 1)
    return ~_grown(~inside, _MARGIN)[1:-1, 1:-1]


def _grown(mask: NDArray[np.bool_], pixels: int) -> NDArray[np.bool_]:
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)) > 0


def _curves(fine: Floats, size: Size) -> Floats:
    """(h, w, F): a constant, the three colours, and ramps that bend them and the grey at a knot."""
    planes = np.dstack([fine, cv2.cvtColor(fine, cv2.COLOR_RGB2GRAY)])
    ramps = [
        cv2.resize(np.maximum(planes - knot, 0), size, interpolation=cv2.INTER_AREA)
        for knot in _KNOTS[:-1]
    ]
    return np.dstack([np.full(size[::-1], 64, np.float32), ramps[0][..., :3], *ramps[1:]])


def _blurred(image: Floats, sigma: float) -> Floats:
    return cv2.GaussianBlur(image, (0, 0), sigma, borderType=cv2.BORDER_REFLECT) if sigma else image


def _expected(curves: Floats, copy: Floats, shown: NDArray[np.bool_], rounds: int) -> Floats:
    """The original under the blur and the colours that fit most of the copy."""
    weights, target = shown.astype(np.float32), copy.reshape(-1, 3).astype(np.float64)
    stiffness, sigma, features = np.diag([1e-3] * 4 + [0.02] * (curves.shape[2] - 4)), 0.0, curves
    for _ in range(rounds):
        flat = features.reshape(len(target), -1).astype(np.float64)
        weighted = flat.T * (weights.ravel() / weights.sum())
        colours = np.linalg.solve(weighted @ flat + stiffness, weighted @ target)
        sharp = (curves @ colours.astype(np.float32)).clip(0, 255)
        errors = [np.abs(_blurred(sharp, each) - copy).mean(axis=2) for each in _BLURS]
        best = int(np.argmin([(error * weights).sum() for error in errors]))
        if _BLURS[best] != sigma:
            sigma, features = _BLURS[best], _blurred(curves, _BLURS[best])
        error = _blurred(errors[best], 2)
        weights = shown / (1 + (error / (2 * np.median(error[shown]) + 1)) ** 2) ** 2
    return _blurred(sharp, sigma)


def _registration(expected: Floats, copy: Floats, shown: NDArray[np.bool_]) -> Matrix:
    """The small affine map that brings the copy closer to what is expected, if one does."""
    first, second = (cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in (expected, copy))
    warp, size = np.eye(2, 3, dtype=np.float32), first.shape[::-1]
    ending = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 1e-4
    with suppress(cv2.error):  # it does not converge on unrelated pictures
        for smoothing in (11, 3):
            arguments = cv2.MOTION_AFFINE, ending, shown.astype(np.uint8), smoothing
            warp = cv2.findTransformECC(first, second, warp, *arguments)[1]
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        moved = cv2.warpAffine(second, warp, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        before, after = (np.sqrt(np.abs(each - first)[shown]).mean() for each in (second, moved))
        corners = np.array([[0, size[0], 0, size[0]], [0, 0, size[1], size[1]], [1, 1, 1, 1]])
        if after < before and np.abs(warp @ corners - corners[:2]).max() < _FARTHEST * max(size):
            matrix = np.vstack([warp, [0, 0, 1]])
            matrix[:2, 2] += 0.5 - matrix[:2, :2].sum(axis=1) / 2  # OpenCV's centres are whole
            return matrix
    return np.eye(3)


def _changed(
    expected: Floats, copy: Floats, shown: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], list[Box]]:
    """Where the error is far above the copy's usual one, and above what its edges would explain."""
    difference = _blurred(copy - expected, 0.8)
    error = np.sqrt(_blurred(np.square(difference).mean(axis=2) * shown, 1.5))
    contrast = np.sqrt(_blurred(np.square(_detail(expected)).mean(axis=2), 1.5))
    usual = min(float(np.median(error[shown])), _USUAL_AT_MOST)
    is_off = shown & (error > _LEAST_LEVELS + _TIMES_USUAL * usual + _OF_CONTRAST * contrast)
    _, labels, facts, _ = cv2.connectedComponentsWithStats(is_off.astype(np.uint8))
    large = [n for n in range(1, len(facts)) if facts[n, 4] >= _SMALLEST_CHANGE * shown.sum()]
    boxes = [(x, y, x + width, y + height) for x, y, width, height, _ in facts[large].tolist()]
    return np.isin(labels, large), boxes


def _detail(image: Floats) -> Floats:
    return _blurred(image, 0.7) - _blurred(image, 3)


def _similarity(expected: Floats, copy: Floats, where: NDArray[np.bool_]) -> float:
    a, b = (_detail(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY))[where] for image in (expected, copy))
    power = float(np.sqrt(np.square(a).sum() * np.square(b).sum()))
    return round(min(max(float((a * b).sum()) / (power + 1e-3), 0.0), 1.0), 4)


def _mapped(box: Box, matrix: Matrix) -> Box:
    left, top, right, bottom = box
    points = matrix[:2] @ np.array(
        [[left, right, left, right], [top, top, bottom, bottom], [1] * 4]
    )
    (x0, y0), (x1, y1) = points.min(axis=1).clip(0).round(), points.max(axis=1).round()
    return int(x0), int(y0), int(x1), int(y1)
