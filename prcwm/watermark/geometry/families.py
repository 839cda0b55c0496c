"""Families of views. Each owns its prior, so no view can be tried without being paid for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prcwm.models.reader.reading import Reader
from prcwm.models.shapes import Layout, Size
from prcwm.prc.code import Code
from prcwm.prc.key import Key
from prcwm.prc.observation import Observation, leanings_of_soft
from prcwm.watermark.geometry.readings import read_view, rough_leanings
from prcwm.watermark.geometry.view import View


@dataclass(frozen=True)
class Context:
    """What a family may know besides its image."""

    layout: Layout
    keys: Sequence[Key]
    reader: Reader | None
    sizes: tuple[Size, ...] = ()  # the only canvases, if the user named any

    def is_usable(self, canvas: Size) -> bool:
        """Whether some key fits this canvas, which is public."""
        return any(key.supports(self.layout.length(canvas)) for key in self.keys)

    def codes(self, canvas: Size) -> list[Code]:
        """These are secret. They may steer `proposals`, and must never reach a `prior`."""
        length = self.layout.length(canvas)
        return [key.code(length) for key in self.keys if key.supports(length)]

    def promise(self, view: View, rough: bool) -> float:
        """How far the best key's screen of a reading lies above what earns the view more work."""
        assert self.reader
        if rough:
            observation = Observation(rough_leanings(self.reader, view))
        else:
            observation = Observation(leanings_of_soft(read_view(self.reader, view)))
        return max(
            code.screen(observation) - (code.promising_if_rough if rough else code.promising)
            for code in self.codes(view.pose.canvas)
        )


class ViewFamily(ABC):
    """A set of views of one frame."""

    @abstractmethod
    def prior(self, view: View) -> float:
        """0 outside the family. Over all of it, tried or not, the sum is 1 at most."""

    @abstractmethod
    def proposals(self) -> Iterator[View]:
        """The views that are worth trying, likeliest first."""


class ListedFamily(ViewFamily):
    """Views that follow from the image alone, and are equally likely. Each is screened in turn.

    The `likeliest` one is not, because a screen loses the faintest marks.
    """

    def __init__(
        self, views: Iterable[View], context: Context, likeliest: View | None = None
    ) -> None:
        usable = (view for view in views if context.is_usable(view.pose.canvas))
        self.views, self.context = dict.fromkeys(usable), context
        self._likeliest = likeliest
        self.proposed: list[View] = []

    def prior(self, view: View) -> float:
        return 1 / len(self.views) if view in self.views else 0.0

    def proposals(self) -> Iterator[View]:
        for view in self.views:
            is_unscreened = view == self._likeliest or self.context.reader is None
            if is_unscreened or self.context.promise(view, rough=True) > 0:
                self.proposed.append(view)
                yield view
