"""Sampling for users' schemes, which hold a diffusers pipeline and not a `DiffusionModel`."""

from collections.abc import Sequence
from typing import Any

from PIL import Image
from torch import Tensor

from prcwm.models.diffusion import plugin_of
from prcwm.models.families import FAMILIES, family_of_pipeline


def sample(
    pipeline: Any,
    prompts: Sequence[str],
    latents: Tensor,
    steps: int,
    guidance: float,
    negative_prompt: str | None = None,
) -> list[Image.Image]:
    """An image for each prompt, from a text-to-image pipeline and (N, C, h, w) initial latents.

    Raises:
        NonFiniteError: The model gave NaN or infinity.
    """
    plugin = plugin_of(family_of_pipeline(pipeline) or FAMILIES[0])
    return plugin(pipeline).sample(prompts, latents, steps, guidance, negative_prompt)
