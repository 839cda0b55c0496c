"""A reader's input: each cell's detail in units of the contrast around it, and that contrast.

The noise shows as much in a clear sky as in a hedge, only on another scale. Dividing that scale out
is what lets a few pictures teach the network about all the others.

For cells of p × p pixels there are 3p² + 8 features. In opponent colours, with `shade` the blurred
mean of each cell and `contrast` the blurred root mean square of its detail, they are:

    detail / contrast    by (colour, row, column); detail is the pixel less the interpolated shade
    ln(contrast) / 2     by colour
    ln(contrast / its wider blur), of the grey
    shade / 128          by colour
    1                    which lets the padded convolutions see the image's edge

They are part of the reader's format, and are computed on the CPU, in one compiled pass.
"""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from prcwm.compiled import compiled

Floats = NDArray[np.float32]

_OPPONENT = np.array([[0.299, 0.587, 0.114], [0.5, -0.5, 0.0], [0.25, 0.25, -0.5]], np.float32)
_QUIETEST = np.float32(0.1)  # in squared levels: below this, contrast is rounding noise


def feature_count(pixels_per_cell: int) -> int:
    return 3 * pixels_per_cell**2 + 8


def features_of(pixels: NDArray[np.uint8], pixels_per_cell: int) -> Tensor:
    """(1, F, h, w), channels last, from RGB pixels of shape (p·h, p·w, 3)."""
    features, contrast = _features(
        np.require(pixels, requirements=["C", "W"]), (0,) * pixels_per_cell
    )
    features[..., -8:-4] = np.log(contrast)
    return torch.from_numpy(features)[None].permute(0, 3, 1, 2)


def mirrored(features: Tensor) -> Tensor:
    """The features of the mirrored image."""
    cells = features.permute(0, 2, 3, 1).flip(2)
    return cells[..., _mirror_order(features.shape[1])].permute(0, 3, 1, 2)


@cache
def _mirror_order(count: int) -> Tensor:
    side, order = round(((count - 8) / 3) ** 0.5), torch.arange(count)
    return torch.cat([order[:-8].view(-1, side).flip(1).ravel(), order[-8:]])


@compiled
def _features(pixels: NDArray[np.uint8], slots: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The features, and apart from them the four whose logarithm is still to be taken.

    The length of `slots` is p. As a tuple's it is known when compiling, which unrolls the loops.
    """
    p = len(slots)
    height, width = pixels.shape[0] // p, pixels.shape[1] // p
    planes = np.empty((3, height * p, width * p), np.float32)
    for y in range(height * p):
        line = pixels[y].ravel()
        for x in range(np.uint64(width * p)):
            at = np.uint64(3) * x
            r, g = np.float32(line[at]), np.float32(line[at + np.uint64(1)])
            b = np.float32(line[at + np.uint64(2)])
            for c in range(3):
                planes[c, y, x] = _OPPONENT[c, 0] * r + _OPPONENT[c, 1] * g + _OPPONENT[c, 2] * b

    features = np.empty((height, width, 3 * p * p + 8), np.float32)
    logged = np.empty((height, width, 4), np.float32)
    for c in range(3):
        plane = planes[c]
        shade = _blur(_cell_means(plane, slots, False))
        _subtract_enlarged(plane, shade, slots)
        contrast = np.sqrt(_blur(_cell_means(plane, slots, True)) + _QUIETEST)
        for i in range(height):
            for j in range(np.uint64(width)):
                scale = np.float32(1) / contrast[i, j]
                for y in range(p):
                    for x in range(p):
                        value = plane[i * p + y, j * np.uint64(p) + np.uint64(x)]
                        features[i, j, (c * p + y) * p + x] = value * scale
                features[i, j, 3 * p * p + 4 + c] = shade[i, j] * np.float32(1 / 128)
                logged[i, j, c] = np.sqrt(contrast[i, j])
        if c == 0:
            wider = _blur(_blur(contrast))
            for i in range(height):
                for j in range(width):
                    logged[i, j, 3] = contrast[i, j] / wider[i, j]
    features[:, :, -1] = 1
    return features, logged


@compiled
def _cell_means(plane: Floats, slots: tuple[int, ...], of_squares: bool) -> Floats:
    p = len(slots)
    means = np.empty((plane.shape[0] // p, plane.shape[1] // p), np.float32)
    line = np.empty(plane.shape[1], np.float32)
    for i in range(len(means)):
        line[:] = 0
        for y in range(i * p, i * p + p):
            for x in range(len(line)):
                line[x] += plane[y, x] * plane[y, x] if of_squares else plane[y, x]
        for j in range(np.uint64(means.shape[1])):
            total = np.float32(0)
            for x in range(p):
                total += line[j * np.uint64(p) + np.uint64(x)]
            means[i, j] = total * np.float32(1 / (p * p))
    return means


@compiled
def _subtract_enlarged(plane: Floats, shade: Floats, slots: tuple[int, ...]) -> None:
    """In place. The shade is enlarged bilinearly, with its edges repeated."""
    p, (height, width) = len(slots), shade.shape
    wide = np.empty((height, width * p), np.float32)
    for i in range(height):
        for j in range(width):
            own = shade[i, j]
            left = shade[i, max(j - 1, 0)]
            right = shade[i, min(j + 1, width - 1)]
            for x in range(p):
                offset = np.float32((x + 0.5) / p - 0.5)
                wide[i, j * p + x] = own + abs(offset) * ((left if offset < 0 else right) - own)
    for y in range(height * p):
        i, offset = y // p, np.float32((y % p + 0.5) / p - 0.5)
        other = max(i - 1, 0) if offset < 0 else min(i + 1, height - 1)
        for x in range(width * p):
            plane[y, x] -= wide[i, x] + abs(offset) * (wide[other, x] - wide[i, x])


@compiled
def _blur(cells: Floats) -> Floats:
    """By (1, 2, 1) / 4 each way, with the edges repeated."""
    height, width = cells.shape
    blurred, line = np.empty_like(cells), np.empty(width + 2, np.float32)
    for i in range(height):
        above, below = max(i - 1, 0), min(i + 1, height - 1)
        for j in range(width):
            line[j + 1] = cells[above, j] + cells[below, j] + cells[i, j] + cells[i, j]
        line[0], line[-1] = line[1], line[-2]
        for j in range(width):
            blurred[i, j] = (line[j] + line[j + 2] + line[j + 1] + line[j + 1]) * np.float32(1 / 16)
    return blurred
