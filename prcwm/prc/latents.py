"""Initial latents: Gaussian magnitudes under the signs of a codeword."""

import math
import secrets
from collections.abc import Sequence
from itertools import count
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from prcwm.data.messages import message_text
from prcwm.errors import InputError
from prcwm.prc.key import Key
from prcwm.prc.xof import Field, random_bits, random_normal, xof

Seed = bytes | int | None


def sample_latent(
    key: Key,
    shape: Sequence[int] = (4, 64, 64),
    message: bytes | str | None = None,
    *,
    seed: Seed = None,
) -> NDArray[np.float32]:
    """A watermarked (C, H, W) latent, or B independent ones for a shape (B, C, H, W).

    Args:
        key: The key to mark with.
        shape: Of the model's initial noise, unpacked.
        message: Bytes, or text as UTF-8. It is padded with zeros to the key's length.
        seed: Repeats a latent. It is mixed with the secret and the message, so it may be public.

    Raises:
        InputError: The message is too long, or the key does not fit this size.
    """
    batch, n = _batch_and_length(shape)
    code, packed, coins = key.code(n), key.pack_message(message), _coins(seed)
    latents = np.empty((batch, n), np.float32)
    for i, latent in enumerate(latents):
        own = key.derive("latent", coins, i, n, packed)
        magnitudes = np.abs(random_normal(n, own, "magnitudes"))
        latent[:] = np.where(code.encode(packed, own), -magnitudes, magnitudes)
    return latents.reshape(shape)


def plain_latent(shape: Sequence[int], *, seed: Seed = None) -> NDArray[np.float32]:
    """Gaussian noise with no watermark."""
    batch, n = _batch_and_length(shape)
    return random_normal(batch * n, _coins(seed), "plain").astype(np.float32).reshape(shape)


def row_seed(key: Key | None, nonce: bytes, id: str, prompt: str, message: bytes | None) -> bytes:
    """The seed of one row of one job: the same on a retry, and shared with no other row."""
    fields: tuple[Field, ...] = ("row", nonce, id, prompt, message or b"")
    return key.derive(*fields) if key else xof(32, *fields)


def image_id(key: Key, nonce: bytes, id: str, prompt: str) -> bytes:
    """The message of a row that has none: pseudorandom, and the same on a retry.

    It is never valid text, so that every id is shown in hex.
    """
    seed = key.derive("image id", nonce, id, prompt)
    drawn = (np.packbits(random_bits(key.message_bits, seed, draw)).tobytes() for draw in count())
    return next(message for message in drawn if message_text(message) is None)


def _coins(seed: Seed) -> bytes:
    if seed is None:
        return secrets.token_bytes(32)
    if isinstance(seed, bytes):
        return b"b" + seed
    if isinstance(seed, Integral):
        return b"i%d" % int(seed)
    raise InputError(f"a seed is bytes or a whole number, not {type(seed).__name__}.")


def _batch_and_length(shape: Sequence[int]) -> tuple[int, int]:
    sized = isinstance(shape, Sequence) and 1 <= len(shape) <= 4
    if not sized or not all(isinstance(side, Integral) and side > 0 for side in shape):
        raise InputError(f"a latent's shape is (C, H, W) or (B, C, H, W), not {shape!r}.")
    return int(math.prod(shape[:-3])), int(math.prod(shape[-3:]))
