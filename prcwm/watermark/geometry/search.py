"""The families whose views the keys steer a search to.

A view pays its weight among all that its family holds, however it was found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from prcwm.models.shapes import Size
from prcwm.prc.code import Code
from prcwm.watermark.geometry.canvases import (
    aspect_gap,
    common_canvases,
    other_canvases,
    whole_canvases,
)
from prcwm.watermark.geometry.crops import crop_candidates
from prcwm.watermark.geometry.dense import DenseReadings
from prcwm.watermark.geometry.families import Context, ListedFamily, ViewFamily
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.refine import Candidate, best_poses, climb
from prcwm.watermark.geometry.rotations import has_filled_corners, is_enlarged, rotation_candidates
from prcwm.watermark.geometry.view import View

_NUDGES_READ, _CROPS_READ, _ROTATIONS_READ, _SIZES_READ = 2, 3, 2, 3
_OBLONG = 0.14  # from this |ln aspect| on, an image may be a crop of a 3:2 canvas
_MOST_CUT = 0.72  # the |ln aspect| that a crop may add: half of one side
_LARGEST_AREA, _LARGEST_WITHOUT_SCREEN = 9.0, 2.25  # of the model's own


class NearbyPoses(ViewFamily):
    """Every pose of a listed view's region on its canvas, for views that show a mark too faintly.

    They were probably found a few pixels off.
    """

    def __init__(self, listed: Sequence[ListedFamily], context: Context) -> None:
        self._listed, self._context = listed, context
        self.places = {(v.raster, v.region, v.pose.canvas) for each in listed for v in each.views}

    def prior(self, view: View) -> float:
        is_member = (view.raster, view.region, view.pose.canvas) in self.places
        return view.pose.weight() / len(self.places) if is_member else 0.0

    def proposals(self) -> Iterator[View]:
        context, reader = self._context, self._context.reader
        assert reader
        tried = [view for family in self._listed for view in family.proposed]
        promise = {view: context.promise(view, rough=False) for view in tried}
        for view in sorted(tried, key=lambda view: -promise[view])[:_NUDGES_READ]:
            if promise[view] <= 0:
                return
            reading = DenseReadings(reader, view.raster, view.region).near(view.pose, rough=True)
            (seen,) = reading.observations([view.pose])
            code = max(context.codes(view.pose.canvas), key=lambda c: c.screen(seen) - c.promising)
            if (pose := climb(Candidate(view.pose, reading, code, 0.0)).pose) != view.pose:
                yield replace(view, pose=pose)


class SearchedPoses(ViewFamily):
    """Every pose of the image on a few canvases: crops, shifts and rotations."""

    def __init__(self, raster: Raster, context: Context, readings: DenseReadings) -> None:
        self._raster, self._context, self._readings = raster, context, readings
        size, common = raster.size, common_canvases(context.layout, context.sizes)
        self._cropped = [each for each in common if _may_be_cut_from(size, each, context)]
        likeliest = whole_canvases(size, context.layout, context.sizes)[0]
        enlarged = [each for each in context.sizes or common[:1] if is_enlarged(size, each)]
        self._turned = list(dict.fromkeys([*enlarged, likeliest]))
        self.canvases = {*self._cropped, *self._turned}

    def prior(self, view: View) -> float:
        is_own = view.raster is self._raster and view.region is None
        is_member = is_own and view.pose.canvas in self.canvases
        return view.pose.weight() / len(self.canvases) if is_member else 0.0

    def proposals(self) -> Iterator[View]:
        is_turned = has_filled_corners(self._raster)
        yield from self._rotations() if is_turned else self._crops()
        yield from self._crops() if is_turned else self._rotations()

    def _crops(self) -> Iterator[View]:
        size, cell = self._raster.size, self._context.layout.cell
        for canvas, codes, is_forgiving in self._searches(self._cropped):
            found = crop_candidates(self._readings, size, canvas, cell, codes, is_forgiving)
            yield from (View(self._raster, pose) for pose in best_poses(found, _CROPS_READ))

    def _rotations(self) -> Iterator[View]:
        size = self._raster.size
        for canvas, codes, is_forgiving in self._searches(self._turned):
            found = rotation_candidates(self._readings, size, canvas, codes, is_forgiving)
            yield from (View(self._raster, pose) for pose in best_poses(found, _ROTATIONS_READ))

    def _searches(self, canvases: Sequence[Size]) -> Iterator[tuple[Size, list[Code], bool]]:
        for is_forgiving, canvas in product((True, False), canvases):
            keys = [
                key for key in self._context.keys if key.parameters.is_forgiving == is_forgiving
            ]
            if codes := replace(self._context, keys=keys).codes(canvas):
                yield canvas, codes, is_forgiving


class OtherSizes(ListedFamily):
    """The whole image on every canvas of its shape: a resized copy of an unusual size."""

    def __init__(self, raster: Raster, context: Context, readings: DenseReadings) -> None:
        assert context.reader
        largest = _LARGEST_AREA if context.reader.has_screen else _LARGEST_WITHOUT_SCREEN
        canvases = other_canvases(raster.size, context.layout, largest)
        poses = (Pose.turned(canvas, 0, m) for canvas in canvases for m in (False, True))
        super().__init__((View(raster, pose) for pose in poses), context)
        self._readings = readings

    def proposals(self) -> Iterator[View]:
        """Other codes take too long to expand, so they get only the sizes that most people pick."""
        context, promise = self.context, {}
        forgiving = replace(context, keys=[k for k in context.keys if k.parameters.is_forgiving])
        for view in self.views:
            is_round = all(side % (8 * context.layout.cell) == 0 for side in view.pose.canvas)
            if codes := (context if is_round else forgiving).codes(view.pose.canvas):
                (seen,) = self._readings.near(view.pose, rough=True).observations([view.pose])
                promise[view] = max(c.screen(seen) - c.promising_if_rough for c in codes)
        best = sorted(promise, key=lambda view: -promise[view])[:_SIZES_READ]
        return (view for view in best if promise[view] > 0)


def _may_be_cut_from(size: Size, canvas: Size, context: Context) -> bool:
    is_oblong = aspect_gap(size, (1, 1)) >= _OBLONG
    lies_alike = is_oblong and (size[0] > size[1]) == (canvas[0] > canvas[1])
    is_likely = bool(context.sizes) or canvas[0] == canvas[1] or lies_alike
    return is_likely and aspect_gap(size, canvas) <= _MOST_CUT
