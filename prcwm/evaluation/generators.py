"""The PRC watermark on any model that maps Gaussian noise to an image, as in the paper's VAE."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from prcwm.errors import InputError
from prcwm.evaluation.attacks.catalogue import CLEAN, UNMARKED
from prcwm.evaluation.measures.summary import grouped, summarize
from prcwm.prc.detect import detect_latent
from prcwm.prc.key import Key
from prcwm.prc.latents import plain_latent, sample_latent
from prcwm.prc.paper.baseline import paper_detect

_PRIOR_WEIGHT = 1e-3  # of a latent's own size, which keeps an inversion near the Gaussian


class Generator(Protocol):
    """Images are (N, 3, H, W) in levels from 0 to 255."""

    latent_shape: tuple[int, ...]  # of up to three axes, and at least 256 values

    def generate(self, latents: Tensor) -> Tensor:
        """From N(0, 1) latents, (N, *latent_shape), to images."""

    def recover(self, images: Tensor) -> Tensor:
        """Estimate the latents, at their own scale, without the key. See `invert_generator`."""


def invert_generator(
    generate: Callable[[Tensor], Tensor],
    images: Tensor,
    start: Tensor,
    steps: int = 100,
    rate: float = 0.1,
) -> Tensor:
    """argmin ‖generate(z) − image‖² + λ·‖z‖², by Adam, from `start`.

    The first term is the decoder inversion of Hong et al. (2024). The faint pull λ to 0 is added
    here: it silences the values that the generator ignores.
    """
    latents = start.detach().clone().requires_grad_()
    optimizer = torch.optim.Adam([latents], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        with torch.enable_grad():
            error = ((generate(latents) - images) / 127.5).square().sum()
            loss = error + _PRIOR_WEIGHT * latents.square().sum()
            (latents.grad,) = torch.autograd.grad(loss, latents)
        optimizer.step()
        schedule.step()
    return latents.detach()


def evaluate_generator(
    generator: Generator, key: Key, images: int = 200, batch_size: int = 50
) -> list[dict[str, Any]]:
    """Entries as in `_summary.json`, for prcwm's detector and the paper's, at the key's rate.

    `images` marked and as many plain images are rounded to 8 bits, and then recovered.
    """
    shape = tuple(generator.latent_shape)
    if min(images, batch_size) < 1 or not 1 <= len(shape) <= 3:
        raise InputError("give at least 1 image a batch, and a latent_shape of 1 to 3 axes.")
    planes = (1, 1, *shape)[-3:]  # (C, H, W)
    noises = {
        UNMARKED: plain_latent((images, *planes)),
        CLEAN: sample_latent(key, (images, *planes)),
    }
    rows = []
    for attack, drawn in noises.items():
        for latents in torch.from_numpy(drawn).reshape(images, *shape).split(batch_size):
            with torch.no_grad():
                pixels = generator.generate(latents).round().clamp(0, 255)
            recovered = generator.recover(pixels).detach().cpu().numpy()
            for z in recovered.reshape(-1, *planes):
                rows += _rows(key, z, attack)
    return summarize(grouped(rows), key.fpr)


def _rows(key: Key, z: np.ndarray, attack: str) -> list[dict[str, Any]]:
    scores = {"prc": detect_latent(key, z).log10_p, "prc-paper": paper_detect(key, z)[1]}
    shared = {"status": "ok", "attack": attack, "strength": 0.0, "marked": attack == CLEAN}
    shared |= {"setting": None, "message_bits": key.message_bits, "sparsity": key.sparsity}
    return [
        {**shared, "scheme": name, "log10_p": score, "watermarked": score <= math.log10(key.fpr)}
        for name, score in scores.items()
    ]
