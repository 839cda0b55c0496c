"""One guess at an image's geometry, and the pixels that follow from it."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from prcwm.models.pixels import as_pixels, resized
from prcwm.watermark.geometry.pose import FULL_TURN, Pose


@dataclass(frozen=True)
class View:
    image: Image.Image
    pose: Pose
    trimmed: bool = False

    @property
    def is_whole_image(self) -> bool:
        """Whether all of the image, at most resized and mirrored, is all of the frame."""
        return not self.trimmed and self.pose.quarters == 0

    def render(self, cell: int, pixels_per_cell: int) -> Tensor:
        """The frame as it was generated, (3, H, W). Edges are smeared over what is missing."""
        pose = self.pose
        width, height = (side // cell * pixels_per_cell for side in pose.frame)
        if (quarters := pose.quarters) is not None:
            size = (height, width) if quarters % 2 else (width, height)
            pixels = as_pixels(resized(self.image, size))
            pixels = pixels.flip(2) if pose.mirrored else pixels
            return pixels.rot90(-quarters, (1, 2)) if quarters else pixels
        source = as_pixels(self.image.resize(pose.size, Image.Resampling.BICUBIC, reducing_gap=2))
        grid = 2 * self._positions(1) - 1
        frame = F.grid_sample(source[None], grid[None], padding_mode="border", align_corners=False)
        return F.adaptive_avg_pool2d(frame[0], (height, width))

    def coverage(self, cell: int) -> Tensor | float:
        """1 for each latent position that the image shows and 0, an erasure, for the others."""
        if self.pose.quarters is not None:
            return 1.0
        margin = cell / 4 / torch.tensor(self.pose.size)
        return ((self._positions(cell) - 0.5).abs() < 0.5 - margin).all(-1).float()

    def describe(self) -> str:
        """What was done to the generated image, in order."""
        pose, steps = self.pose, []
        if pose.angle:
            degrees = 360 * pose.angle / FULL_TURN
            steps.append(f"rotate {degrees - 360 * (degrees > 180):g}")
        if pose.quarters is None and pose.box != (0, 0, *pose.frame):
            left, top, *_ = pose.box
            if pose.size == pose.frame:
                steps.append(f"shift {-left},{-top}")
            else:
                steps.append("crop " + ",".join(map(str, pose.box)))
        if pose.mirrored:
            steps.append("mirror")
        if pose.size != self.image.size:
            steps.append("resize from {}x{}".format(*pose.size))
        if self.trimmed:
            steps.append("border")
        return "; ".join(steps) or "none"

    def _positions(self, step: int) -> Tensor:
        """(rows, columns, 2): where the centres of the frame's `step`-pixel squares lie."""
        across, down, origin = torch.from_numpy(self.pose.matrix()[:2].T).float()
        x, y = (torch.arange(step / 2, side, step) for side in self.pose.frame)
        return x[:, None] * across + (y[:, None] * down + origin)[:, None]
