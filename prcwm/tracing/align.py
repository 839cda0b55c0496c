"""Place a copy on its original, by the words of its verdict."""

import re
from collections.abc import Iterator

from PIL import Image, ImageChops

from prcwm.data.pixels.uploads import Upload, as_upload
from prcwm.data.schemas import MATCHES
from prcwm.tracing.compare import Comparison, compare
from prcwm.watermark.geometry.pose import Box
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View

_BORDER_TOLERANCES = (12, 40)  # levels. JPEG rings at a picture's edge


def frame_named(transform: str) -> int | None:
    match = re.search(r"frame (\d+)", transform)
    return int(match[1]) if match else None


def compare_by_transform(copy: Upload, transform: str, original: Image.Image) -> Comparison:
    """ValueError if `transform` is no verdict's, or names a frame that `copy` lacks."""
    number = frame_named(transform)
    frames = [frame for frame in copy.frames if number in (None, frame.number)]
    if not frames:
        raise ValueError(f"there is no frame {number}")
    raster, target = Raster(frames[0]), Raster(as_upload(original).frames[0])
    transforms = [transform]
    if transform.endswith("border"):  # version 0.1 did not say where the picture was
        transforms += [f"{transform}; at {a},{b},{c},{d}" for a, b, c, d in _inside_border(raster)]
    views = (View.described(words, raster, original.size) for words in dict.fromkeys(transforms))
    return max((compare(view, target) for view in views), key=closeness)


def closeness(comparison: Comparison) -> tuple[int, float]:
    return MATCHES.index(comparison.match), comparison.similarity


def _inside_border(raster: Raster) -> Iterator[Box]:
    image = Image.fromarray(raster.level(1)[0])
    for corner in ((0, 0), (image.width - 1, image.height - 1)):
        plain = Image.new("RGB", image.size, image.getpixel(corner))
        difference = ImageChops.difference(image, plain).convert("L")
        for tolerance in _BORDER_TOLERANCES:
            if box := difference.point([0] * tolerance + [255] * (256 - tolerance)).getbbox():
                yield box
