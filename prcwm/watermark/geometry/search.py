"""The views that the keys steer a search to: crops, shifts and rotations."""

from collections.abc import Iterable, Iterator

from PIL import Image

from prcwm.models.shapes import Layout, Size
from prcwm.watermark.geometry.crops import SMALLEST_CROP, crop_candidates
from prcwm.watermark.geometry.families import Context, ViewFamily
from prcwm.watermark.geometry.listed import frames_for
from prcwm.watermark.geometry.refine import Candidate, best_candidates
from prcwm.watermark.geometry.rotations import is_enlarged_canvas, rotation_candidates
from prcwm.watermark.geometry.view import View

_CROPS_READ, _ROTATIONS_READ = 3, 2
_OBLONG = 1.15  # from this aspect on, an image may be a crop of a 3:2 frame


class SearchedPoses(ViewFamily):
    """Every pose in a few frames. A view pays its weight among them all, however it was found."""

    def __init__(self, image: Image.Image, context: Context) -> None:
        self._image, self._context = image, context
        self._likeliest = frames_for(image.size, context.layout, context.sizes)[0]
        self._cropped = context.sizes or _frames_to_crop_from(image.size, context.layout)
        self._canvas_of = context.sizes[0] if context.sizes else context.layout.native
        self.frames = {self._canvas_of, self._likeliest, *self._cropped}

    def prior(self, view: View) -> float:
        is_member = view.image is self._image and view.pose.frame in self.frames
        return view.pose.weight() / len(self.frames) if is_member else 0.0

    def proposals(self) -> Iterator[View]:
        image, context, reader = self._image, self._context, self._context.reader
        assert reader, "the settings refuse a search without one"
        for frame in self._cropped:
            candidates = crop_candidates(reader, image, frame, context.codes(frame))
            yield from self._best(candidates, frame, _CROPS_READ)

        canvases = [(self._likeliest, self._likeliest)]
        if is_enlarged_canvas(image.size, self._canvas_of):
            canvases.insert(0, (self._canvas_of, image.size))
        for frame, canvas in canvases:
            candidates = rotation_candidates(reader, image, frame, canvas, context.codes(frame))
            yield from self._best(candidates, frame, _ROTATIONS_READ)

    def _best(
        self, candidates: Iterable[list[Candidate]], frame: Size, count: int
    ) -> Iterator[View]:
        if self._context.is_usable(frame):
            for candidate in best_candidates(candidates, self._context.codes(frame), count):
                yield View(self._image, candidate.pose)


def _frames_to_crop_from(size: Size, layout: Layout) -> list[Size]:
    """A crop hides its frame's shape, so the two commonest are searched: square, and 3:2."""
    aspect, short = max(size) / min(size), layout.side
    long = layout.cell * round(1.5 * short / layout.cell)
    square = [layout.native] if aspect <= 1 / SMALLEST_CROP else []
    oblong = (long, short) if size[0] > size[1] else (short, long)
    return square + ([oblong] if aspect >= _OBLONG else [])
