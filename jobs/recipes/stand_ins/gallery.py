"""What the stand-ins learn from: the demo model's own pictures, and the wear that they meet."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from jobs.recipes.demo_model.scenes import PALETTES, SCENES
from prcwm.evaluation.attacks.edits import EDITS
from prcwm.evaluation.schemes.transforms import blurred, resampled
from prcwm.models.diffusion import DiffusionModel
from prcwm.models.pixels import as_image, as_pixels

_BATCH = 8  # pictures at once
_STEPS = 10  # of sampling, for each


@dataclass(frozen=True)
class Gallery:
    latents: Tensor
    pixels: Tensor  # bytes

    @classmethod
    def make(cls, model: DiffusionModel, count: int, file: Path) -> Self:
        if not file.exists():
            rng, parts = np.random.default_rng(0), []
            for noise in torch.randn(count, *model.layout.latent_shape(model.layout.native)).split(
                _BATCH
            ):
                prompts = [
                    f"{rng.choice(list(SCENES))} in {rng.choice(list(PALETTES))}" for _ in noise
                ]
                with torch.no_grad():
                    parts.append(model.denoise(prompts, noise, _STEPS, model.family.guidance, None))
            pixels = torch.cat([model.decode(part).byte() for part in parts]).contiguous()
            tensors = {"latents": torch.cat(parts).contiguous(), "pixels": pixels}
            safetensors.torch.save_file(tensors, partial := file.with_suffix(".partial"))
            partial.replace(file)
        return cls(**safetensors.torch.load_file(file))

    def shrunk(self, side: int) -> Tensor:
        return torch.cat([resampled(one / 255, side, side) for one in self.pixels.split(1)])


def recoloured(x: Tensor, amount: float) -> Tensor:
    """Each picture's own brightness, contrast, hue and saturation."""

    def noise(channels: int) -> Tensor:
        return amount * torch.randn(len(x), channels, 1, 1)

    grey = x.mean(1, keepdim=True)
    x = grey + (x - grey) * noise(1).exp()
    return ((x - 0.5) * noise(1).exp() + 0.5 + 0.4 * noise(1) + 0.15 * noise(3)).clamp(0, 1)


def worn(x: Tensor, rng: np.random.Generator, blur: float, noise: float, quality: int) -> Tensor:
    """Recolouring; then, each half of the time, blur, noise and JPEG up to those strengths."""
    x = recoloured(x, rng.uniform(0, 0.4))
    if rng.random() < 0.5:
        x = blurred(x, rng.uniform(0.2, 1) * blur)
    if rng.random() < 0.5:
        x = (x + noise * torch.rand(len(x), 1, 1, 1) * torch.randn_like(x)).clamp(0, 1)
    if rng.random() < 0.5:
        images = (as_image(255 * one) for one in x.detach())
        files = (EDITS["jpeg"](image, int(rng.integers(quality, 96)), rng) for image in images)
        coded = torch.stack([as_pixels(image) for image in files]) / 255
        x = x + (coded - x).detach()  # the gradient passes as if nothing had happened
    return x


def whitening(samples: Tensor, kept: int, symmetric: bool = False) -> tuple[Tensor, Tensor]:
    """The weight and bias that give the `kept` main directions a mean of 0 and a variance of 1.

    `symmetric` turns them back, so that each output stays nearest to its own input.
    """
    variances, directions = torch.linalg.eigh(samples.double().T.cov())
    variances, directions = variances[-kept:], directions[:, -kept:]
    weight = (directions * variances.clamp(1e-7 * variances[-1].item()).rsqrt()).T
    weight = (directions @ weight if symmetric else weight).float()
    return weight, -weight @ samples.mean(0)
