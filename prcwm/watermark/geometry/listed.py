"""The views that are tried one by one. They depend on the image alone, never on a key."""

import math
from functools import lru_cache
from itertools import product

from PIL import Image

from prcwm.models.shapes import Layout, Size
from prcwm.watermark.geometry.borders import inner_boxes
from prcwm.watermark.geometry.families import Context, ListedFamily
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.view import View

_ASPECT_TOLERANCE = 0.02
_MOST_FRAMES = 3


def standing_view(image: Image.Image, context: Context) -> View:
    """The image at its own size, unless the model cannot have made that."""
    frames = frames_for(image.size, context.layout, context.sizes)
    return View(image, Pose.turned(image.size if image.size in frames else frames[0]))


class StandingView(ListedFamily):
    def __init__(self, image: Image.Image, context: Context) -> None:
        super().__init__([standing_view(image, context)], context)


class WholePictures(ListedFamily):
    """Each plausible frame, mirrored or not, with and without borders."""

    def __init__(self, image: Image.Image, context: Context, turns: bool) -> None:
        views = []
        for picture in [image, *map(image.crop, inner_boxes(image))]:
            for quarters in range(4 if turns else 1):
                size = (picture.height, picture.width) if quarters % 2 else picture.size
                for frame, mirrored in product(
                    frames_for(size, context.layout, context.sizes), (False, True)
                ):
                    pose = Pose.turned(frame, quarters, mirrored)
                    views.append(View(picture, pose, trimmed=picture is not image))
        super().__init__(views, context)


@lru_cache(maxsize=1024)
def frames_for(size: Size, layout: Layout, sizes: tuple[Size, ...] = ()) -> list[Size]:
    """The sizes at which an image of this size may have been generated, likeliest first."""
    if sizes:
        return sorted(
            sizes, key=lambda frame: abs(math.log(frame[0] * size[1] / frame[1] / size[0]))
        )
    if size == layout.native:
        return [size]
    aspect = math.log(size[0] / size[1])
    frames = [
        (width, height)
        for width, height in _usual_frames(layout)
        if abs(math.log(width / height) - aspect) <= _ASPECT_TOLERANCE
    ][:_MOST_FRAMES]
    if layout.can_generate(size):
        frames.append(size)
    return list(dict.fromkeys([*frames, layout.native]))  # the last one: squashed


@lru_cache
def _usual_frames(layout: Layout) -> list[Size]:
    """What people generate at: sides in steps of 64 for Stable Diffusion, near the native area."""
    side, step = layout.side, 8 * layout.cell
    sides = range(step * math.ceil(0.6 * side / step), 2 * side + 1, step)
    frames = [(w, h) for w in sides for h in sides if 0.7 <= w * h / side**2 <= 2.25]
    frames = [frame for frame in frames if frame[0] != frame[1] or frame[0] % (side / 2) == 0]
    return sorted(frames, key=lambda frame: (side not in frame, abs(math.prod(frame) - side**2)))
