"""The coarse search over rotations about the centre."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from PIL import Image

from prcwm.models.reader.reading import Reader
from prcwm.models.shapes import Size
from prcwm.prc.code import Code
from prcwm.watermark.geometry.dense import DenseReading
from prcwm.watermark.geometry.pose import FULL_TURN, Pose
from prcwm.watermark.geometry.refine import Candidate

_READ_EVERY = FULL_TURN // 8
_CANDIDATES_PER_READ = 3
_STEP = 5  # half a degree moves a typical cell by under two pixels


def rotation_candidates(
    reader: Reader, image: Image.Image, frame: Size, canvas: Size, codes: Sequence[Code]
) -> Iterator[list[Candidate]]:
    """`canvas` is the image's size in the frame's pixels."""
    for mirrored, base in product((False, True), range(0, FULL_TURN, _READ_EVERY)):
        reading = DenseReading.read(reader, image, Pose.centred(frame, canvas, base, mirrored))
        angles = range(base - _READ_EVERY // 2, base + _READ_EVERY // 2, _STEP)
        poses = [Pose.centred(frame, canvas, angle, mirrored) for angle in angles]
        if base == 0 and canvas == frame:
            poses += [Pose.centred(frame, _straightened(frame, a), a, mirrored) for a in angles]
        scores = reading.z_scores(poses, codes)
        best = scores.argsort()[-_CANDIDATES_PER_READ:]
        yield [Candidate.from_z(poses[i], reading, scores[i], 2 * FULL_TURN / _STEP) for i in best]


def is_enlarged_canvas(size: Size, frame: Size) -> bool:
    """Whether `size` is what a turned frame needs in order to keep its corners."""
    return size != frame and any(
        all(abs(a - b) <= 3 for a, b in zip(size, _enclosing(frame, angle), strict=True))
        for angle in range(0, FULL_TURN // 4, 2)
    )


def _enclosing(frame: Size, angle: int) -> tuple[float, float]:
    radians = 2 * math.pi * angle / FULL_TURN
    cos, sin = abs(math.cos(radians)), abs(math.sin(radians))
    return frame[0] * cos + frame[1] * sin, frame[0] * sin + frame[1] * cos


def _straightened(frame: Size, angle: int) -> Size:
    """What a photo editor keeps, which zooms in until no empty corner shows."""
    width, height = _enclosing(frame, angle)
    zoom = max(width / frame[0], height / frame[1])
    return 2 * round(frame[0] / zoom / 2), 2 * round(frame[1] / zoom / 2)
