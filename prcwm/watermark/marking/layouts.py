"""How pipelines lay out their latents. prcwm's own is (images, channels, rows, columns)."""

from collections.abc import Sequence

import torch
from torch import Tensor

_SQUARE = 2  # transformers join squares of 2 × 2 cells


def plain_shape(shape: Sequence[int], channels: int) -> tuple[int, ...] | None:
    """That of the latents in a tensor of `shape`, or None if it holds no images' latents."""
    if len(shape) not in (4, 5):
        return None
    images, *depth, rows, columns = shape
    if min(rows, columns) == 1:  # an offset for each channel
        return None
    if depth in ([channels], [1, channels], [channels, 1]):  # Qwen-Image's has one frame
        return images, channels, rows, columns
    if depth == [channels * _SQUARE**2]:  # FLUX.2's
        return images, channels, rows * _SQUARE, columns * _SQUARE
    return None


def laid_out(latents: Tensor, shape: Sequence[int]) -> Tensor | None:
    """`latents` as a pipeline holds them in a tensor of `shape`, or None if none does."""
    if len(shape) == 3:
        is_even = not any(side % _SQUARE for side in latents.shape[2:])
        return tokens(latents) if is_even and tokens(latents).shape == tuple(shape) else None
    if plain_shape(shape, latents.shape[1]) != latents.shape:
        return None
    if shape[-1] != latents.shape[-1]:
        return torch.pixel_unshuffle(latents, _SQUARE)
    return latents.reshape(*shape)


def laid_out_again(held: Tensor, channels: int, shape: Sequence[int]) -> Tensor | None:
    """Latents that a pipeline has `held` in one layout, in that of `shape`."""
    if held.shape == tuple(shape):
        return held
    plain = plain_shape(held.shape, channels)
    if plain is None:
        return None
    if plain[-1] != held.shape[-1]:
        held = torch.pixel_shuffle(held, _SQUARE)
    return laid_out(held.reshape(plain), shape)


def tokens(latents: Tensor) -> Tensor:
    """(images, squares, values of a square), as FLUX and Qwen-Image step them."""
    return torch.pixel_unshuffle(latents, _SQUARE).flatten(2).transpose(1, 2)


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between two tensors of one layout, for the image where it is least."""
    first = first.detach().flatten(1).float()
    second = second.detach().flatten(1).to(first)
    return torch.cosine_similarity(first, second).min()
