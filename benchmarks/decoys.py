"""Looks of pictures that nobody will upload, made from real ones, to hide real originals among."""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from prcwm.watermark.originals.look import (
    ACROSS,
    BYTES,
    DOWN,
    Bytes,
    looks_of_patches,
    packed,
)

_SOURCE_SIDE = 128  # of the grey copies that decoys are cut from
_PATCH_SIDE = 64
_SMALLEST_CUT = 0.45  # of a side
_MOST_TILT = 20  # degrees
_AT_ONCE = 4096


def decoy_looks(pictures: Sequence[Image.Image], count: int) -> Bytes:
    """(count, 2, BYTES): the whole and the centre look of random, upright cuts of `pictures`."""
    size = (_SOURCE_SIDE, _SOURCE_SIDE)
    greys = [np.asarray(ImageOps.fit(each.convert("L"), size), np.float32) for each in pictures]
    rng = np.random.default_rng(0)
    looks = np.empty((count, 2, BYTES), np.uint8)
    middle = slice(_PATCH_SIDE // 4, 3 * _PATCH_SIDE // 4)
    for start in range(0, count, _AT_ONCE):
        batch = looks[start : start + _AT_ONCE]
        patches = np.stack(list(_cuts(greys, len(batch), rng)))
        batch[:, 0] = packed(looks_of_patches(patches))
        batch[:, 1] = packed(looks_of_patches(patches[:, middle, middle]))
    return looks


def variations(looks: Bytes) -> Iterator[Bytes]:
    """The looks of the same pictures mirrored, upside down, transposed and in negative: 16 in all.

    Each of those only flips or reorders a look's bits, so ten million need no more pictures.
    """
    place = {pair: bit for bit, pair in enumerate(zip(DOWN, ACROSS, strict=True))}
    transposed = [place.get((u, v), bit) for (v, u), bit in place.items()]
    turned = np.packbits(np.unpackbits(looks, axis=-1)[..., transposed], axis=-1)
    for negative in (0, 1):
        for own in (looks, turned):
            for upside_down in (0, 1):
                for mirrored in (0, 1):
                    flips = (mirrored * ACROSS + upside_down * DOWN + negative) % 2
                    yield own ^ np.packbits(flips)


def _cuts(greys: Sequence[NDArray], count: int, rng: np.random.Generator) -> Iterator[NDArray]:
    sides = _SOURCE_SIDE * rng.uniform(_SMALLEST_CUT, 1, (count, 2))
    centres = sides / 2 + rng.random((count, 2)) * (_SOURCE_SIDE - sides)
    sides[:, 0] *= rng.choice([-1, 1], count)  # mirrored
    angles = np.radians(rng.uniform(-_MOST_TILT, _MOST_TILT, count))
    cos, sin = np.cos(angles), np.sin(angles)
    turns = np.stack([cos, -sin, sin, cos], axis=1).reshape(count, 2, 2)
    linear = turns * sides[:, None] / _PATCH_SIDE
    offsets = centres - linear.sum(axis=2) * _PATCH_SIDE / 2
    matrices = np.concatenate([linear, offsets[..., None]], axis=2)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    for source, matrix in zip(rng.integers(len(greys), size=count), matrices, strict=True):
        size = (_PATCH_SIDE, _PATCH_SIDE)
        yield cv2.warpAffine(
            greys[source], matrix, size, flags=flags, borderMode=cv2.BORDER_REFLECT
        )
