"""A reader's answer for a cell centred on every pixel, from which nearby poses are looked up.

A reading fades when the grid is two pixels off, but hardly minds a turn of 20° or a tenth in
scale. So four readings, half a cell apart, stand in for the thousands of poses around theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from PIL import Image

from prcwm.compiled import compiled
from prcwm.models.reader.network import PIXELS_PER_CELL
from prcwm.models.reader.reading import Reader
from prcwm.prc.code import LEVELS, Code, PoseSamples
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.view import View

Floats = NDArray[np.float32]
Levels = NDArray[np.int8]  # soft signs times LEVELS

_POINTS_PER_CELL = 8
_FIRST_POINT = 2  # cells are read at their centres, so the reading starts this many points in


@dataclass(frozen=True)
class DenseReading:
    values: Levels  # (H, W, C)
    from_image: np.ndarray  # (3, 3): from the image's unit square to (x, y) in `values`
    cell: int
    power: float  # the mean square of `values`

    @classmethod
    def read(cls, reader: Reader, image: Image.Image, base: Pose) -> "DenseReading":
        cell, half = reader.layout.cell, PIXELS_PER_CELL // 2
        view = View(image, base)
        pixels = view.render(cell, PIXELS_PER_CELL)
        _, height, width = pixels.shape
        padded = F.pad(pixels, (0, half, 0, half), mode="replicate")
        phases = [
            padded[None, :, y : y + height, x : x + width] for y in (0, half) for x in (0, half)
        ]
        soft = torch.stack([reader.soft_signs(phase)[0] for phase in phases], 1) * view.coverage(
            cell
        )
        soft = F.pixel_shuffle(soft.flatten(0, 1)[None], 2)
        soft = LEVELS * F.interpolate(soft, scale_factor=2, mode="bicubic").clamp(-1, 1)
        power = float(soft.square().mean())
        soft = soft.contiguous(memory_format=torch.channels_last)
        soft = F.interpolate(soft, scale_factor=2, mode="bilinear")
        scale = _POINTS_PER_CELL / cell
        to_points = np.array([[scale, 0, -_FIRST_POINT], [0, scale, -_FIRST_POINT], [0, 0, 1]])
        values = np.ascontiguousarray(soft[0].permute(1, 2, 0).round_().to(torch.int8).numpy())
        return cls(values, to_points @ np.linalg.inv(base.matrix()), cell, power)

    def sample(self, poses: Sequence[Pose]) -> Levels:
        """(n, poses): the flat latent as each pose would have it."""
        cell = self.cell
        centres = np.array([[cell, 0, cell / 2], [0, cell, cell / 2], [0, 0, 1]])
        matrices = self.from_image[:2] @ np.stack([pose.matrix() for pose in poses]) @ centres
        columns, rows = (side // cell for side in poses[0].frame)
        samples = _sample_poses(self.values, matrices.astype(np.float32), rows, columns)
        return samples.reshape(-1, len(poses))

    def z_scores(self, poses: Sequence[Pose], codes: Sequence[Code]) -> Floats:
        samples = self.sample(poses)
        runs = np.zeros((len(samples), 3), np.int64)
        runs[:, 0], runs[:, 2] = np.arange(len(samples)) * len(poses), len(poses)
        return z_scores(
            PoseSamples(samples.ravel(), runs, np.square(samples).mean(0, np.float32)), codes
        )


def z_scores(samples: PoseSamples, codes: Sequence[Code]) -> Floats:
    """Each pose's score under the code that fits it best."""
    return np.max([code.score_poses(samples) for code in codes], axis=0)


@compiled
def _sample_poses(reading: Levels, matrices: Floats, rows: int, columns: int) -> Levels:
    """(C, rows, columns, K): `reading`, (H, W, C), where matrices[k], (2, 3), takes each cell."""
    height, width, channels = reading.shape
    samples = np.zeros((channels, rows, columns, len(matrices)), np.int8)
    for row in range(rows):
        for column in range(columns):
            for k in range(len(matrices)):
                x = matrices[k, 0, 0] * column + matrices[k, 0, 1] * row + matrices[k, 0, 2]
                y = matrices[k, 1, 0] * column + matrices[k, 1, 1] * row + matrices[k, 1, 2]
                if 0 <= x < width and 0 <= y < height:
                    for channel in range(channels):
                        samples[channel, row, column, k] = reading[int(y), int(x), channel]
    return samples
