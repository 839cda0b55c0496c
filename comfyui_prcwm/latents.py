"""Marked latents, in the shapes that ComfyUI's samplers work on."""

import numpy as np
import torch
from torch import Tensor

from prcwm.errors import InputError
from prcwm.prc.latents import sample_latent

from .run import Mark

# ComfyUI's latent formats for which prcwm has a reader, and their channels. Qwen-Image uses Wan21.
_CHANNELS = {"SD15": 4, "SDXL": 4, "SD3": 16, "Flux": 16, "Wan21": 16, "Flux2": 128}
_FLUX2_PATCH = 2  # FLUX.2 moves each 2 × 2 patch of its 32 channels into 128 channels


def check_format(latent_format: object, latents: Tensor) -> None:
    """InputError unless prcwm can read the images of these latents."""
    name = type(latent_format).__name__
    channels = [_CHANNELS.get(kind.__name__) for kind in type(latent_format).__mro__]
    if latents.shape[1] not in channels or latents.ndim not in (4, 5):
        raise InputError(
            f"prcwm cannot read images whose latent format is {name}, with {latents.shape[1]} "
            "channels. It marks the models that have the VAE of Stable Diffusion 1, 2, XL or 3, "
            "FLUX.1, FLUX.2 or Qwen-Image."
        )
    if latents.ndim == 5 and latents.shape[2] > 1:
        raise InputError(
            f"This latent is a video of {latents.shape[2]} frames, and prcwm marks still images "
            "only. Set its length to 1."
        )


def marked_latents(mark: Mark, sources: Tensor, salt: bytes = b"") -> Tensor:
    """One for each of `sources`, and of its shape.

    Each is seeded by the signs of its own source alone. So where that is ComfyUI's noise, the
    sampler's seed and `batch_index` choose an image as they always do.
    """
    channels = sources.shape[1]
    height, width = sources.shape[-2:]
    patch = _FLUX2_PATCH if channels == _CHANNELS["Flux2"] else 1
    shape = (channels // patch**2, height * patch, width * patch)
    seeds = [salt + np.packbits(signs).tobytes() for signs in (sources < 0).cpu().numpy()]
    drawn = np.stack([sample_latent(mark.key, shape, mark.message, seed=seed) for seed in seeds])
    packed = torch.nn.functional.pixel_unshuffle(torch.from_numpy(drawn), patch)
    return packed.reshape(sources.shape)
