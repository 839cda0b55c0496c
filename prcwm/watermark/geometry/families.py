"""Families of views. Each owns its prior, so no view can be tried without being paid for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prcwm.models.reader.reading import Reader
from prcwm.models.shapes import Layout, Size
from prcwm.prc.code import Code
from prcwm.prc.key import Key
from prcwm.watermark.geometry.view import View


@dataclass(frozen=True)
class Context:
    """What a family may know besides its image."""

    layout: Layout
    keys: Sequence[Key]
    reader: Reader | None
    sizes: tuple[Size, ...] = ()  # the only frames, if the user named any

    def is_usable(self, frame: Size) -> bool:
        """Whether some key fits this frame, which is public."""
        return any(key.supports(self.layout.length(frame)) for key in self.keys)

    def codes(self, frame: Size) -> list[Code]:
        """These are secret. They may steer `proposals`, and must never reach a `prior`."""
        length = self.layout.length(frame)
        return [key.code(length) for key in self.keys if key.supports(length)]


class ViewFamily(ABC):
    """A set of views of one image."""

    @abstractmethod
    def prior(self, view: View) -> float:
        """0 outside the family. Over all of it, tried or not, the sum is 1 at most."""

    @abstractmethod
    def proposals(self) -> Iterator[View]:
        """The views that are worth trying, likeliest first."""


class ListedFamily(ViewFamily):
    """A few views that follow from the image alone. All are tried, and all are equally likely."""

    def __init__(self, views: Iterable[View], context: Context) -> None:
        self.views = [view for view in views if context.is_usable(view.pose.frame)]

    def prior(self, view: View) -> float:
        return 1 / len(self.views) if any(view is own for own in self.views) else 0.0

    def proposals(self) -> Iterator[View]:
        return iter(self.views)
