"""What a detection may try, and what each try pays.

A verdict's e-value is a weighted sum over steps, with weights that are fixed before any key is
consulted (docs/proof.md). Which of the steps then get computed is free. Shares are worked out
here and nowhere else.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from PIL import Image

from prcwm.watermark.estimators import Estimator
from prcwm.watermark.geometry.families import Context, ViewFamily
from prcwm.watermark.geometry.listed import StandingView, WholePictures
from prcwm.watermark.geometry.search import SearchedPoses
from prcwm.watermark.geometry.view import View
from prcwm.watermark.settings import Geometry

SMALLEST_SIDE = 32  # below this, no edit leaves enough of a mark


@dataclass(frozen=True)
class Step:
    estimator: Estimator
    view: View
    share: float  # of the verdict's e-value


@dataclass(frozen=True)
class Plan:
    """The estimators have equal shares, and so have an image's families of views."""

    estimators: Sequence[Estimator]  # cheapest first
    geometry: Geometry
    context: Context

    def families(self, image: Image.Image) -> list[ViewFamily]:
        """Cheapest first. They depend on the image and the settings, and never on a secret."""
        if min(image.size) < SMALLEST_SIDE:
            return []
        if self.geometry == "off":
            return [StandingView(image, self.context)]
        if self.geometry == "basic":
            return [WholePictures(image, self.context, turns=False)]
        return [WholePictures(image, self.context, turns=True), SearchedPoses(image, self.context)]

    def first_steps(self, image: Image.Image) -> Iterator[Step]:
        """The first estimator's steps, lazily: a caller that has its answer stops asking."""
        families = self.families(image)
        for family in families:
            for view in family.proposals():
                if share := family.prior(view) / len(families) / len(self.estimators):
                    yield Step(self.estimators[0], view, share)

    @staticmethod
    def again(steps: Iterable[Step], estimator: Estimator) -> list[Step]:
        """The same views under another of the plan's estimators."""
        return [replace(step, estimator=estimator) for step in steps]
