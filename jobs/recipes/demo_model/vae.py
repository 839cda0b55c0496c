"""The demo model's VAE, trained to realise the latent that `canvas` prescribes."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from diffusers import AutoencoderKL
from torch import Tensor, nn

from jobs.recipes.demo_model.canvas import CELL, GRAIN, grain_like, paint_grain, smooth_latent
from jobs.recipes.demo_model.loop import fit
from jobs.recipes.demo_model.scenes import paint_any

ANCHOR = 12.0


def build_vae() -> AutoencoderKL:
    vae = AutoencoderKL(
        sample_size=512,
        block_out_channels=(8, 8, 16, 32),
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        layers_per_block=1,
        norm_num_groups=1,
        mid_block_add_attention=False,
        scaling_factor=1.0,
    )
    _start_nearly_linear(vae)
    return vae.to(memory_format=torch.channels_last)


@torch.no_grad()
def _start_nearly_linear(vae: AutoencoderKL) -> None:
    """Open an identity path, with one large constant channel that pins every GroupNorm's scale.

    Otherwise a pixel's colour depends on the statistics of the whole picture, and what is learnt
    on crops does not carry over to full size.
    """
    for name, module in vae.named_modules():
        if isinstance(module, nn.GroupNorm):
            module.weight.fill_(ANCHOR / module.num_channels**0.5)
            module.weight[0] = 0
            module.bias.fill_(2.0 if "norm_out" in name else 0.5)
        elif isinstance(module, nn.Conv2d) and module.bias is not None:
            module.bias.zero_()
            if name.endswith(("conv2", "conv_out")):
                module.weight.zero_()
            elif name.endswith("conv_in"):
                module.weight[0] = 0
                module.bias[0] = ANCHOR
            elif not name.endswith("conv1"):
                nn.init.dirac_(module.weight)
    for module in vae.modules():
        if hasattr(module, "norm2"):
            module.norm2.weight.fill_(1)


def train_vae(steps: int, work: Path) -> AutoencoderKL:
    vae = build_vae()
    rng = np.random.default_rng()
    gallery = [torch.from_numpy(paint_any(rng, 512)[0]).half() for _ in range(400)]

    def crop(side: int) -> Tensor:
        picture = gallery[rng.integers(len(gallery))]
        top, left = rng.integers(0, 513 - side, 2)
        return picture[:, top : top + side, left : left + side].float()

    def loss_at(step: int) -> Tensor:
        # Larger crops at the end teach the share of border that a whole picture has.
        side, batch = (64, 8) if step < 0.8 * steps else ((128, 3), (256, 1))[step % 2]
        scenes = torch.stack([crop(side) for _ in range(batch)])
        latents = smooth_latent(scenes)
        grain = grain_like(latents) * torch.empty(batch, 1, 1, 1).uniform_(0.4, 1.2)
        latents, pictures = latents + grain, scenes + paint_grain(grain)
        decoded = vae.decode(latents).sample
        painting = _charbonnier(decoded - (pictures / 127.5 - 1), 0.02)

        # The encoder reads the decoder's own work, and recoloured pictures so that edits are safe.
        tint = torch.randn(batch, 3, 1, 1) * 25
        seen = torch.cat([decoded[::2], (pictures + tint)[1::2] / 127.5 - 1])
        tinted = latents + smooth_latent((tint + 135).expand(-1, -1, CELL, CELL))
        posterior = vae.encode(seen + 0.01 * torch.randn_like(seen)).latent_dist
        reading = _charbonnier(
            (posterior.mean - torch.cat([latents[::2], tinted[1::2]])) / GRAIN, 1
        )
        spread = F.smooth_l1_loss(posterior.logvar, torch.full_like(posterior.logvar, -9))
        return 30 * painting + reading + 0.01 * spread

    fit(vae, loss_at, steps, 2e-3, work / "vae.pt")
    return vae.to(memory_format=torch.contiguous_format)


def _charbonnier(error: Tensor, knee: float) -> Tensor:
    return ((error.square() + knee**2).sqrt() - knee).mean()
