"""From images to verdicts, in this process."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from prcwm.data.pixels.uploads import Upload, as_upload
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
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.plan import Plan, Step
from prcwm.watermark.settings import DetectionSettings, ModelLike, with_way_out

Images = Iterable[Image.Image | Upload] | Image.Image | Upload

_IMAGES_AT_ONCE = 32  # each holds its pixels and readings until the last estimator is done
_BATCH_PIXELS = 8 * 512**2


@dataclass
class _Progress:
    """One image on its way through the estimators."""

    plan: Plan
    verdict: Verdict
    settled: bool = False
    choice: Step | None = None  # the reader's, if some view showed more than noise does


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
        readings: list[Estimator] = [Reading(self._reader)] if self._reader else []
        self._estimators = [*readings, *self._inversions]

    def plan(self, image: Image.Image | Upload) -> Plan:
        """What the verdict on `image` may try, and pays for."""
        return Plan(_as_uploads(image)[0], self._estimators, self.geometry, self._context)

    def load(self) -> None:
        """Do now what would otherwise wait for the first image, so that failures come early."""
        context = self._context
        for canvas in context.sizes or [context.layout.native]:
            context.codes(canvas)
        if self._inversions:
            self._loaded_model()

    def detect(self, images: Images) -> list[Verdict]:
        """A verdict for each PIL image, of any size and mode, in order.

        A JPEG is decoded faster, at a reduced scale, if it has only been opened.

        Raises:
            ModelError: An image needs the diffusion model, which does not load.
            NonFiniteError: That model gave NaN or infinity.
        """
        verdicts, uploads = [], _as_uploads(images)
        size = _IMAGES_AT_ONCE if self._inversions else 1
        for start in range(0, len(uploads), size):
            batch = uploads[start : start + size]
            states = [self._begun(self.plan(upload)) for upload in batch]
            for inversion in self._inversions:
                self._invert([state for state in states if not state.settled], inversion)
            for state, upload in zip(states, batch, strict=True):
                numbers = ", ".join(str(frame.number) for frame in state.plan.frames)
                frames = f"{numbers} of {upload.frame_count}" if upload.frame_count > 1 else None
                verdicts.append(replace(state.verdict, frames=frames))
        return verdicts

    def recover(self, images: Images) -> NDArray[np.float32]:
        """(N, C, h, w): the last estimator's guess at each initial latent, with no search.

        Raises:
            InputError: The images differ in size.
        """
        layout = self._context.layout
        views = [
            standing_view(Raster(each.frames[0]), self._context) for each in _as_uploads(images)
        ]
        if len({view.pose.canvas for view in views}) > 1:
            raise InputError("these images differ in size. Recover each size in a call of its own.")
        if not views:
            return np.empty((0, *layout.latent_shape(layout.native)), np.float32)
        return np.concatenate([self._estimators[-1].latents([view]) for view in views])

    @cached_property
    def _context(self) -> Context:
        layout = (self._reader or self._loaded_model()).layout
        check_detection(self.settings, self.keys, layout)
        return Context(layout, self.keys, self._reader, self.settings.sizes)

    def _begun(self, plan: Plan) -> _Progress:
        """After the reader, if there is one."""
        if not plan.families:
            return _Progress(plan, Verdict(False, 0.0, stage="size"), settled=True)
        first, best = self._estimators[0], 0.0
        state = _Progress(plan, Verdict(False, 0.0, stage=first.name))
        for step in plan.steps(first) if self._reader else ():
            promise = self._test(state, step, first.observe([step.view])[0]).promise
            if state.settled:
                break
            if promise > best:
                state.choice, best = step, promise
        return state

    def _worth_inverting(self, state: _Progress, inversion: Estimator) -> list[Step]:
        """The reader's choice and the plain views. With no choice, their mirrors are as likely."""
        if not self._reader:
            return list(state.plan.steps(inversion))
        plain = state.plan.plain_steps(inversion)
        if (choice := state.choice) is None:
            return plain
        others = [s for s in plain if not s.view.pose.mirrored and s.view != choice.view]
        return [replace(choice, estimator=inversion), *others]

    def _invert(self, states: Sequence[_Progress], inversion: Estimator) -> None:
        """Try each image's views in turn, batching the images that share a canvas."""
        queues = [(state, self._worth_inverting(state, inversion)) for state in states]
        for turn in range(max((len(steps) for _, steps in queues), default=0)):
            by_canvas = defaultdict(list)
            for state, steps in queues:
                if not state.settled and turn < len(steps):
                    by_canvas[steps[turn].view.pose.canvas].append((state, steps[turn]))
            for (width, height), waiting in by_canvas.items():
                size = max(1, _BATCH_PIXELS // (width * height))
                for batch in (waiting[i : i + size] for i in range(0, len(waiting), size)):
                    latents = inversion.observe([step.view for _, step in batch])
                    for (state, step), observed in zip(batch, latents, strict=True):
                        self._test(state, step, observed)

    def _test(self, state: _Progress, step: Step, observed: NDArray[np.float32]) -> Finding:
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


def _as_uploads(images: Images) -> list[Upload]:
    listed = [images] if isinstance(images, Image.Image | Upload | str) else list(images)
    for image in listed:
        if not isinstance(image, Image.Image | Upload):
            raise InputError(f"expected PIL images, not {type(image).__name__}. Use Image.open.")
    return [image if isinstance(image, Upload) else as_upload(image) for image in listed]
