"""What a search knows besides its image, and how it screens a view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from prcwm.models.reader.reading import Reader
from prcwm.models.shapes import Layout, Size
from prcwm.prc.code import Code
from prcwm.prc.key import Key
from prcwm.prc.observation import Observation, leanings_of_soft
from prcwm.watermark.geometry.canvases import LARGEST_AREA, matching_canvases
from prcwm.watermark.geometry.readings import read_view, rough_leanings
from prcwm.watermark.geometry.view import View

_GUESSED_STRENGTH = 0.5  # of the reader's usual ρ: the faintest mark that a guess should find


@dataclass(frozen=True)
class Context:
    layout: Layout
    keys: Sequence[Key]
    reader: Reader | None
    sizes: tuple[Size, ...] = ()  # the only canvases, if the user named any

    def with_keys(self, is_forgiving: bool) -> Self:
        keys = [key for key in self.keys if key.parameters.is_forgiving == is_forgiving]
        return replace(self, keys=keys)

    def keys_for(self, canvas: Size) -> list[Key]:
        """Those that fit this canvas, which is public."""
        return [key for key in self.keys if key.supports(self.layout.length(canvas))]

    def codes(self, canvas: Size) -> list[Code]:
        """These are secret. They may steer `proposals`, and must never reach a `prior`."""
        return [key.code(self.layout.length(canvas)) for key in self.keys_for(canvas)]

    def rough_promise(self, view: View, is_guess: bool = False) -> float:
        """How far the best key's screen of a rough reading lies above what earns a full one."""
        assert self.reader
        glance = self.glance(view.pose.canvas) if is_guess else 1.0
        seen = Observation(rough_leanings(self.reader, view, glance))
        codes = self.codes(view.pose.canvas)
        return max(code.screen(seen) - code.promising_if_rough for code in codes)

    def promise(self, view: View) -> float:
        """How far the best key's screen of a full reading lies above what earns decoding."""
        assert self.reader
        seen = Observation(leanings_of_soft(read_view(self.reader, view)))
        return max(code.screen(seen) - code.promising for code in self.codes(view.pose.canvas))

    def glance(self, canvas: Size) -> float:
        """The share of a view that is screened where it is a guess.

        A forgiving code that reads a whole canvas at ρ₀ reads the share (ρ₀ / ρ)² of it at ρ. So a
        guess, which is seldom right, gets only what a fair mark needs.
        """
        assert self.reader
        keys = self.keys_for(canvas)
        if not all(key.parameters.is_forgiving for key in keys):
            return 1.0
        faintest = max(key.parameters.faintest_rho(self.layout.length(canvas)) for key in keys)
        sought = max(_GUESSED_STRENGTH * self.reader.usual_rho, faintest)
        return (faintest / sought) ** 2

    def is_guess(self, view: View) -> bool:
        """Whether the view's canvas is neither named nor the likeliest for its picture."""
        canvas, quarters = view.pose.canvas, view.pose.quarters
        if self.sizes:
            return False
        if quarters is None:
            return canvas != self.layout.native
        size = view.picture_size[::-1] if quarters % 2 else view.picture_size
        if canvas == size:
            return math.prod(canvas) > LARGEST_AREA * self.layout.side**2
        return canvas not in matching_canvases(size, self.layout, ())[:1]
