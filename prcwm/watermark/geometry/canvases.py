"""The sizes at which a picture may have been generated. With `sizes`, no others are named."""

import math
from functools import lru_cache

from prcwm.models.shapes import Layout, Size

_ASPECT_TOLERANCE = 0.02
_MOST_OF_A_SHAPE = 3


def aspect_gap(a: Size, b: Size) -> float:
    """|ln| of the ratio of two aspects. A centred crop of one to the other keeps exp(−gap)."""
    return abs(math.log(a[0] * b[1] / (a[1] * b[0])))


def same_shape(a: Size, b: Size) -> bool:
    return aspect_gap(a, b) <= _ASPECT_TOLERANCE


@lru_cache(maxsize=1024)
def matching_canvases(size: Size, layout: Layout, sizes: tuple[Size, ...]) -> list[Size]:
    """Those of a picture that was at most resized, likeliest first."""
    if size in sizes or (size == layout.native and not sizes):
        return [size]
    if sizes:
        return [canvas for canvas in sizes if same_shape(canvas, size)]
    usual = [canvas for canvas in _usual_canvases(layout) if same_shape(canvas, size)]
    return list(dict.fromkeys(usual[:_MOST_OF_A_SHAPE] + [size] * layout.can_generate(size)))


def whole_canvases(size: Size, layout: Layout, sizes: tuple[Size, ...]) -> list[Size]:
    """Those of a picture that was not cropped. The last may have been squashed."""
    matching = matching_canvases(size, layout, sizes)
    if matching == [size] and size in (layout.native, *sizes):
        return matching
    squarest = min(sizes or [layout.native], key=lambda canvas: aspect_gap(canvas, (1, 1)))
    return list(dict.fromkeys([*matching, squarest]))


def common_canvases(layout: Layout, sizes: tuple[Size, ...]) -> tuple[Size, ...]:
    """A crop hides its canvas's shape, so only the commonest are tried: square, and 3:2."""
    short, long = layout.side, layout.cell * round(1.5 * layout.side / layout.cell)
    return sizes or (layout.native, (long, short), (short, long))


def other_canvases(size: Size, layout: Layout, largest: float) -> list[Size]:
    """Every canvas of this shape, to the pixel.

    Their areas run from a quarter of the model's own to `largest` times it.
    """
    (width, height), area, step = size, layout.side**2, layout.cell
    narrowest = step * math.ceil(math.sqrt(area / 4 * width / height) / step)
    canvases = []
    for w in range(narrowest, int(math.sqrt(largest * area * width / height)) + 1, step):
        h = step * round(w * height / width / step)
        rounding = w / width * (1 + height / width) / 2  # of the copy's sides, in the canvas
        if abs(h - w * height / width) <= rounding and layout.can_generate((w, h)):
            canvases.append((w, h))
    return canvases


@lru_cache
def _usual_canvases(layout: Layout) -> list[Size]:
    """What people generate at: sides in steps of 64 for Stable Diffusion, near the native area."""
    side, step = layout.side, 8 * layout.cell
    sides = range(step * math.ceil(0.6 * side / step), 2 * side + 1, step)
    canvases = [(w, h) for w in sides for h in sides if 0.7 <= w * h / side**2 <= 2.25]
    canvases = [
        canvas for canvas in canvases if canvas[0] != canvas[1] or canvas[0] % (side / 2) == 0
    ]
    return sorted(
        canvases, key=lambda canvas: (side not in canvas, abs(math.prod(canvas) - side**2))
    )
