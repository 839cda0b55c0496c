"""Find a picture that is seen in perspective, by its four straight edges. No key is used.

Line segments (von Gioi et al., "LSD: a Line Segment Detector", IPOL 2012) are joined into lines.
Any two lines that run across and two that run down make a quadrilateral, which is as good as its
sides are covered by their segments.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Self

import cv2
import numpy as np
from numpy.typing import NDArray

from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import Corners

Points = NDArray[np.float64]  # (..., 2)

_LONGEST_SIDE = 1100  # of the copy that is searched; a corner is then placed to a third of a pixel
_LSD_OFFSET = 0.625  # its pixel centres are whole, in a copy that it has scaled by 0.8
_SHORTEST_SEGMENT = 0.025  # of the shorter side; less is texture
_MOST_SEGMENTS = 200  # each way, the longest
_OFF_LINE = 1.5  # pixels that a segment's ends may lie off the line that it joins
_MOST_LINES = 8  # each way: the picture's two, and a screen's or a frame's
_SHORTEST_SIDE = 0.2  # of the image's shorter side
_SEEN = 0.25  # the share of each side that must show; the rest may have the background's colour
_CLEAR = 0.6  # the share of the whole outline
_UPRIGHT = 0.003  # the slope below which a side runs along the pixels, as a region's do
_MOST_FOUND = 4


@dataclass
class _Line:
    """Near y = slope·x + height. For a line that runs down, x and y are swapped."""

    slope: float
    height: float
    segments: list[Points] = field(default_factory=list)

    @classmethod
    def through(cls, segments: list[Points]) -> Self:
        ends = np.concatenate(segments)
        weights = np.repeat([_length(segment) for segment in segments], 2)
        slope, height = np.polyfit(ends[:, 0], ends[:, 1], 1, w=np.sqrt(weights))
        return cls(float(slope), float(height), segments)

    def holds(self, segment: Points) -> bool:
        (x0, y0), (x1, y1) = segment.tolist()
        errors = self.slope * x0 + self.height - y0, self.slope * x1 + self.height - y1
        return max(map(abs, errors)) <= _OFF_LINE

    def covered(self, start: float, end: float) -> float:
        """The share of that stretch of x over which the line shows."""
        spans = (sorted(segment[:, 0].tolist()) for segment in self.segments)
        shown = sum(max(min(high, end) - max(low, start), 0) for low, high in spans)
        return min(shown / (end - start), 1.0)


def find_corners(raster: Raster) -> list[Corners]:
    """The likeliest first. Upright rectangles are left to `find_regions`."""
    shrink = 2 ** max(math.ceil(math.log2(max(raster.size) / _LONGEST_SIDE)), 0)
    pixels, to_level = raster.level(shrink)
    shorter = min(pixels.shape[:2])
    segments = _segments(pixels, _SHORTEST_SEGMENT * shorter)
    across = _lines(segments, pixels.shape[1] / 2)
    down = _lines(segments[..., ::-1], pixels.shape[0] / 2)

    scored = []
    for (top, bottom), (left, right) in product(combinations(across, 2), combinations(down, 2)):
        sides = top, right, bottom, left
        if all(abs(side.slope) < _UPRIGHT for side in sides):
            continue
        pairs = (top, left), (top, right), (bottom, right), (bottom, left)
        corners = [_crossing(*pair) for pair in pairs]
        if score := _score(sides, corners, _SHORTEST_SIDE * shorter):
            scored.append((score, corners))
    best = sorted(scored, reverse=True)[:_MOST_FOUND]
    origin = to_level[:2, 2]
    return [Corners.near((np.array(corners) - origin) * shrink) for _, corners in best]


def _segments(pixels: NDArray[np.uint8], shortest: float) -> Points:
    """(K, 2, 2): the two ends of each, with pixel centres at halves."""
    grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    found = cv2.createLineSegmentDetector().detect(grey)[0]
    if found is None:
        return np.empty((0, 2, 2))
    segments = found.reshape(-1, 2, 2).astype(np.float64) + _LSD_OFFSET
    return segments[np.hypot(*(segments[:, 1] - segments[:, 0]).T) >= shortest]


def _lines(segments: Points, middle: float) -> list[_Line]:
    """The longest of those that run nearer to x than to y, from the top down."""
    flat = [each for each in segments if abs(np.diff(each[:, 1])[0]) < _length(each)]
    lines: list[_Line] = []
    for segment in sorted(flat, key=_length, reverse=True)[:_MOST_SEGMENTS]:
        for number, line in enumerate(lines):
            if line.holds(segment):
                lines[number] = _Line.through([*line.segments, segment])
                break
        else:
            lines.append(_Line.through([segment]))
    lines.sort(key=lambda line: -sum(map(_length, line.segments)))
    return sorted(lines[:_MOST_LINES], key=lambda line: line.slope * middle + line.height)


def _length(segment: Points) -> float:
    """Along x."""
    return abs(float(segment[1, 0] - segment[0, 0]))


def _crossing(across: _Line, down: _Line) -> tuple[float, float]:
    x = (down.slope * across.height + down.height) / (1 - across.slope * down.slope)
    return x, across.slope * x + across.height


def _score(sides: tuple[_Line, ...], corners: list[tuple[float, float]], shortest: float) -> float:
    """0 if too little of it shows. Both arguments run clockwise, from the top and the top left."""
    top_left, top_right, bottom_right, bottom_left = corners
    stretches = [
        (top_left[0], top_right[0]),
        (top_right[1], bottom_right[1]),
        (bottom_left[0], bottom_right[0]),
        (top_left[1], bottom_left[1]),
    ]
    lengths = [end - start for start, end in stretches]
    if min(lengths) < shortest:
        return 0.0
    shares = [side.covered(*stretch) for side, stretch in zip(sides, stretches, strict=True)]
    outline = sum(shares) / len(shares)
    if min(shares) < _SEEN or outline < _CLEAR:
        return 0.0
    return outline**2 * sum(lengths)
