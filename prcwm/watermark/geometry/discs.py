"""Round pictures on a page, such as portraits. They have no straight side to be found by."""

import cv2
import numpy as np
from numpy.typing import NDArray

from prcwm.watermark.geometry.pose import Box
from prcwm.watermark.geometry.raster import Pixels

_STRIDE = 4  # pixels between those in which the ground is sought
_GROUND_LEVELS = 3  # by which the ground varies among nine of them, after JPEG
_SPECKS = np.ones((5, 5), np.uint8)  # so many of them make no ground, nor a picture
_BLUR = 2.5  # so that the ground's jagged edge points at the middle
_ROUNDNESS = 0.6  # OpenCV's measure of a circle, low enough for one that a card partly hides
_MOST_DISCS = 12  # a screenful of portraits
_RAYS = 120  # from the rough middle, along which the edge is sought
_RIM = 0.75, 1.1  # of the rough radius: where the edge lies, within any ring or shadow
_QUIET = 3  # pixels outside an edge, where the ground should not change
_QUIET_WEIGHT = 4  # how much a change there counts against the edge
_FITS = 20  # each gives less weight to the rays that met something else
_LEAST_ON_RIM = 0.35  # of the rays, to within a pixel


def find_discs(pixels: Pixels, shortest: float) -> list[Box]:
    """The square around each."""
    circles = cv2.HoughCircles(
        _ground(pixels),
        cv2.HOUGH_GRADIENT_ALT,
        dp=1.5,  # as OpenCV recommends
        minDist=shortest / 2 / _STRIDE,
        param2=_ROUNDNESS,
        minRadius=int(shortest / 2 / _STRIDE),
    )
    if circles is None:
        return []
    boxes = (_exact_box(pixels, *circle) for circle in _STRIDE * circles[0, :_MOST_DISCS])
    return [box for box in boxes if box and box[2] - box[0] >= shortest]


def _ground(pixels: Pixels) -> cv2.typing.MatLike:
    """White where the page is of one colour, without its text."""
    green = np.ascontiguousarray(pixels[::_STRIDE, ::_STRIDE, 1])
    spread = cv2.morphologyEx(green, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    ground = cv2.inRange(spread, np.array(0), np.array(_GROUND_LEVELS))
    ground = cv2.morphologyEx(ground, cv2.MORPH_OPEN, _SPECKS)
    ground = cv2.morphologyEx(ground, cv2.MORPH_CLOSE, _SPECKS)
    return cv2.GaussianBlur(ground, (0, 0), _BLUR)


def _exact_box(pixels: Pixels, x: float, y: float, radius: float) -> Box | None:
    """Of the circle through the clearest edge on each ray from (x, y), if there is one."""
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    cos, sin = np.cos(angles), np.sin(angles)
    radii = np.arange(_RIM[0] * radius, _RIM[1] * radius)
    xs = (x + np.outer(cos, radii)).astype(np.float32)
    ys = (y + np.outer(sin, radii)).astype(np.float32)
    rays = cv2.remap(pixels, xs, ys, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    changes = cv2.absdiff(rays[:, 2:], rays[:, :-2]).sum(axis=2, dtype=int)
    edges = changes[:, :-_QUIET] - _QUIET_WEIGHT * changes[:, _QUIET:]
    reaches = radii[1 + edges.argmax(axis=1)]

    # A circle that is a little off the middle reaches r + dx·cos + dy·sin along each ray.
    terms = np.stack([np.ones(_RAYS), cos, sin], axis=1)
    errors: NDArray[np.float64] = reaches - np.median(reaches)
    for _ in range(_FITS):
        weights = 1 / (1 + np.abs(errors))
        fit = np.linalg.lstsq(terms * weights[:, None], reaches * weights, rcond=None)[0]
        errors = reaches - terms @ fit
    if np.mean(np.abs(errors) <= 1) < _LEAST_ON_RIM:
        return None
    radius, x, y = fit + np.array([0, x + 0.5, y + 0.5])  # OpenCV's pixel centres are whole
    return round(x - radius), round(y - radius), round(x + radius), round(y + radius)
