"""Sampling for users' schemes, which hold a diffusers pipeline and not a `DiffusionModel`."""

from collections.abc import Sequence
from typing import Any

from PIL import Image
from torch import Tensor

from prcwm.models.families.stable_diffusion import StableDiffusion


def sample(
    pipeline: Any,
    prompts: Sequence[str],
    latents: Tensor,
    steps: int,
    guidance: float,
    negative_prompt: str | None = None,
) -> list[Image.Image]:
    """An image for each prompt, from a StableDiffusionPipeline and (N, C, h, w) initial latents.

    Raises:
        NonFiniteError: The model gave NaN or infinity.
    """
    return StableDiffusion(pipeline).sample(prompts, latents, steps, guidance, negative_prompt)
