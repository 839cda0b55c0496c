"""From images to verdicts, in this process."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from prcwm.data.images import to_rgb
from prcwm.errors import InputError, ModelError
from prcwm.models.devices import choose_device
from prcwm.models.diffusion import DiffusionModel, load_model
from prcwm.models.reader.reading import Reader
from prcwm.prc.detect import Finding
from prcwm.prc.key import Key
from prcwm.prc.verdict import Verdict
from prcwm.watermark.checks import check_detection
from prcwm.watermark.estimators import Estimator, Reading, inversions_of
from prcwm.watermark.geometry.families import Context
from prcwm.watermark.geometry.listed import standing_view
from prcwm.watermark.plan import Plan, Step
from prcwm.watermark.settings import DetectionSettings, ModelLike, with_way_out

_BATCH_PIXELS = 8 * 512**2


@dataclass
class _Progress:
    """One image on its way through the estimators."""

    steps: Iterable[Step]  # the views that the next estimator should try
    verdict: Verdict = field(default_factory=lambda: Verdict(False, 0.0, stage="size"))
    settled: bool = False


class Detector:
    """Runs the estimators of its effort, cheapest first, on each image until its message is read.

    Args:
        keys: One key or several. A verdict names the one that matched.
        model: This, `effort`, `geometry` and `options` are the fields of `DetectionSettings`.
            `settings=` gives a whole one, which the others then override.
        device: For the networks. The default is CUDA where there is one.
        diffusion_model: `model`, if it is loaded already. Otherwise it loads when an image first
            needs it.

    Raises:
        InputError: There is no key, or a setting cannot work.
        ModelError: The settings need a reader, and there is none for this model.
    """

    def __init__(
        self,
        keys: Key | Iterable[Key],
        model: ModelLike | None = None,
        effort: str | None = None,
        geometry: str | None = None,
        *,
        device: str | torch.device | None = None,
        diffusion_model: DiffusionModel | None = None,
        **options: Any,
    ) -> None:
        settings = DetectionSettings.of(model=model, effort=effort, geometry=geometry, **options)
        listed = list(keys) if isinstance(keys, Iterable) else [keys]
        if not listed or not all(isinstance(key, Key) for key in listed):
            raise InputError("a detector needs at least one key. Key.load(path) reads one.")
        self.settings, self.keys = settings, list({key.id: key for key in listed}.values())
        self.fpr = settings.fpr or min(key.fpr for key in self.keys)
        self.effort = settings.effort
        self.geometry = "off" if self.effort == "paper" else settings.geometry
        self._device, self._diffusion_model = choose_device(device), diffusion_model
        self.reader_file = settings.reader_file()
        self._reader = Reader(self.reader_file, self._device) if self.reader_file else None
        check_detection(settings, self.keys, self._reader.layout if self._reader else None)
        self._inversions = inversions_of(self.effort, self._loaded_model)

    @cached_property
    def plan(self) -> Plan:
        """What each verdict may try, and pays for."""
        readings: list[Estimator] = [Reading(self._reader)] if self._reader else []
        layout = (self._reader or self._loaded_model()).layout
        check_detection(self.settings, self.keys, layout)
        context = Context(layout, self.keys, self._reader, self.settings.sizes)
        return Plan([*readings, *self._inversions], self.geometry, context)

    def load(self) -> None:
        """Do now what would otherwise wait for the first image, so that failures come early."""
        context = self.plan.context
        for frame in context.sizes or [context.layout.native]:
            context.codes(frame)
        if self._inversions:
            self._loaded_model()

    def detect(self, images: Iterable[Image.Image] | Image.Image) -> list[Verdict]:
        """A verdict for each PIL image, of any size and mode, in order.

        Raises:
            ModelError: An image needs the diffusion model, which does not load.
            NonFiniteError: That model gave NaN or infinity.
        """
        states = [_Progress(self.plan.first_steps(image)) for image in _upright(images)]
        for state in states if self._reader else ():
            self._read(state)
        for inversion in self._inversions:
            self._invert([state for state in states if not state.settled], inversion)
        return [state.verdict for state in states]

    def recover(self, images: Iterable[Image.Image] | Image.Image) -> NDArray[np.float32]:
        """(N, C, h, w): the last estimator's guess at each initial latent, with no search.

        Raises:
            InputError: The images differ in size.
        """
        layout = self.plan.context.layout
        views = [standing_view(image, self.plan.context) for image in _upright(images)]
        if len({view.pose.frame for view in views}) > 1:
            raise InputError("these images differ in size. Recover each size in a call of its own.")
        if not views:
            return np.empty((0, *layout.latent_shape(layout.native)), np.float32)
        return torch.cat([self.plan.estimators[-1].latents([view]) for view in views]).numpy()

    def _read(self, state: _Progress) -> None:
        tried = []
        for step in state.steps:
            (observed,) = step.estimator.observe([step.view])
            tried.append((step, self._test(state, step, observed).promise))
            if state.settled:
                return
        state.steps = _worth_inverting(tried)

    def _invert(self, states: Sequence[_Progress], inversion: Estimator) -> None:
        """Try each image's views in turn, batching the images that share a frame."""
        queues = []
        for state in states:
            state.steps = steps = Plan.again(state.steps, inversion)
            queues.append((state, steps))
        for turn in range(max((len(steps) for _, steps in queues), default=0)):
            by_frame = defaultdict(list)
            for state, steps in queues:
                if not state.settled and turn < len(steps):
                    by_frame[steps[turn].view.pose.frame].append((state, steps[turn]))
            for (width, height), waiting in by_frame.items():
                size = max(1, _BATCH_PIXELS // (width * height))
                for batch in (waiting[i : i + size] for i in range(0, len(waiting), size)):
                    latents = inversion.observe([step.view for _, step in batch])
                    for (state, step), observed in zip(batch, latents, strict=True):
                        self._test(state, step, observed)

    def _test(self, state: _Progress, step: Step, observed: torch.Tensor) -> Finding:
        """Keep the strongest evidence. A message, or any mark of a zero-bit key, settles it."""
        finding = step.estimator.test(self.keys, observed, self.fpr, step.share)
        new, stage = finding.verdict, step.estimator.name
        if new.message is not None or new.log10_p < state.verdict.log10_p:
            transform = step.view.describe() if new.watermarked else None
            state.verdict = replace(new, stage=stage, transform=transform)
        elif not state.verdict.watermarked:
            state.verdict = replace(state.verdict, stage=stage)
        carries_nothing = any(key.id == new.key_id and not key.message_bits for key in self.keys)
        state.settled = new.message is not None or carries_nothing
        return finding

    def _loaded_model(self) -> DiffusionModel:
        if self._diffusion_model is None:
            try:
                self._diffusion_model = load_model(self.settings.model_ref, self._device)
            except ModelError as error:
                raise with_way_out(error, self.reader_file) from error
        return self._diffusion_model


def _worth_inverting(tried: Sequence[tuple[Step, float]]) -> list[Step]:
    """Of the reader's steps, with their promise: those whose views deserve a costly estimator.

    They are the reader's choice if it has one, and the whole image at its own size and at its
    likeliest one. Where the reader has no choice, the mirrors of those two are as likely as they.
    """
    if not tried:
        return []
    best, promise = max(tried, key=lambda pair: pair[1])
    has_choice = promise > 0
    whole = [step for step, _ in tried if step.view.is_whole_image]
    plain = [s for s in whole if s.view.pose.frame == s.view.image.size]
    plain += [s for s in whole if s.view.pose.frame == whole[0].view.pose.frame]
    plain.sort(key=lambda step: step.view.pose.mirrored)
    if has_choice:
        plain = [best, *(step for step in plain if not step.view.pose.mirrored)]
    return list({id(step): step for step in plain}.values())


def _upright(images: Iterable[Image.Image] | Image.Image) -> Sequence[Image.Image]:
    listed = [images] if isinstance(images, Image.Image | str) else list(images)
    for image in listed:
        if not isinstance(image, Image.Image):
            raise InputError(f"expected PIL images, not {type(image).__name__}. Use Image.open.")
    return [to_rgb(image) for image in listed]
