"""The ways of estimating an image's initial noise. None of them sees a key."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from prcwm.models.diffusion import DiffusionModel
from prcwm.models.reader.network import PIXELS_PER_CELL
from prcwm.models.reader.reading import Reader
from prcwm.prc.detect import Finding, detect_latent, detect_soft
from prcwm.prc.key import Key
from prcwm.prc.verdict import Verdict
from prcwm.watermark.geometry.view import View
from prcwm.watermark.settings import Effort


class Estimator(ABC):
    """Its methods take views of one frame, and give (N, C, h, w) on the CPU."""

    name: str  # what a verdict's `stage` says

    @abstractmethod
    def latents(self, views: Sequence[View]) -> Tensor:
        """The estimate itself."""

    @abstractmethod
    def observe(self, views: Sequence[View]) -> Tensor:
        """What `test` takes, with 0 where a view shows nothing."""

    @abstractmethod
    def test(self, keys: Sequence[Key], observed: Tensor, fpr: float, share: float) -> Finding:
        """The verdict on one view."""


@dataclass(frozen=True)
class Reading(Estimator):
    reader: Reader
    name: str = "reader"

    def latents(self, views: Sequence[View]) -> Tensor:
        return self.reader.latents(self._pixels(views))

    def observe(self, views: Sequence[View]) -> Tensor:
        return _erased(self.reader.soft_signs(self._pixels(views)), views, self.reader.layout.cell)

    def test(self, keys: Sequence[Key], observed: Tensor, fpr: float, share: float) -> Finding:
        return detect_soft(keys, observed.numpy(), fpr, share=share)

    def _pixels(self, views: Sequence[View]) -> Tensor:
        cell = self.reader.layout.cell
        return torch.stack([view.render(cell, PIXELS_PER_CELL) for view in views])


@dataclass(frozen=True)
class Inversion(Estimator):
    name: str
    model: Callable[[], DiffusionModel]  # loads it, when an image first needs it
    method: str  # of the model
    rule: Callable[..., Verdict] = detect_latent

    def latents(self, views: Sequence[View]) -> Tensor:
        model = self.model()
        pixels = torch.stack([view.render(model.layout.cell, model.layout.cell) for view in views])
        return getattr(model, self.method)(pixels).cpu()

    def observe(self, views: Sequence[View]) -> Tensor:
        return _erased(self.latents(views), views, self.model().layout.cell)

    def test(self, keys: Sequence[Key], observed: Tensor, fpr: float, share: float) -> Finding:
        return Finding(self.rule(keys, observed.numpy(), fpr, share=share), -math.inf)


def inversions_of(effort: Effort, model: Callable[[], DiffusionModel]) -> list[Inversion]:
    """Cheapest first."""
    quick = Inversion("inversion", model, "invert_quickly")
    return {
        "fast": [],
        "standard": [quick],
        "thorough": [quick, Inversion("full-inversion", model, "invert_fully")],
        "paper": [Inversion("paper", model, "invert_as_paper", _paper_verdict)],
    }[effort]


def _erased(values: Tensor, views: Sequence[View], cell: int) -> Tensor:
    return torch.stack([one * view.coverage(cell) for one, view in zip(values, views, strict=True)])


def _paper_verdict(*arguments: Any, **keywords: Any) -> Verdict:
    from prcwm.prc.paper.baseline import paper_verdict  # galois is slow to import

    return paper_verdict(*arguments, **keywords)
