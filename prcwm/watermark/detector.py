"""From images to verdicts, in this process."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from prcwm.data.pixels.uploads import Upload, as_upload
from prcwm.errors import InputError, is_out_of_memory
from prcwm.models.devices import choose_device
from prcwm.models.diffusion import DiffusionModel
from prcwm.prc.detect import Finding
from prcwm.prc.key import Key
from prcwm.prc.verdict import Verdict
from prcwm.watermark.checks import check_detection
from prcwm.watermark.estimators import Estimator
from prcwm.watermark.geometry.listed import standing_view
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View
from prcwm.watermark.originals.matching import with_original
from prcwm.watermark.originals.originals import OriginalsLike, originals_for
from prcwm.watermark.plan import Plan, Step, rasters_of, sampled_frames
from prcwm.watermark.settings import DetectionSettings, ModelLike
from prcwm.watermark.suspected_model import SuspectedModel

Images = Iterable[Image.Image | Upload] | Image.Image | Upload

_IMAGES_AT_ONCE = 32  # each holds its pixels and readings until the last estimator is done
_BATCH_PIXELS = 8 * 512**2

_log = logging.getLogger(__name__)


@dataclass
class _Progress:
    """One image on its way through the estimators."""

    plans: dict[SuspectedModel, Plan]
    verdict: Verdict
    settled: bool = False
    # A reader's best step and its promise, if some view showed more than noise does.
    choices: dict[SuspectedModel, tuple[float, Step]] = field(default_factory=dict)


class Detector:
    """Runs the estimators of its effort, cheapest first, on each image until its message is read.

    Args:
        keys: One key or several. A verdict names the one that matched.
        model: This, `effort`, `geometry` and `options` are the fields of `DetectionSettings`.
            `settings=` gives a whole one, which the others then override. With a list of models,
            a verdict names the one that matched.
        originals: The outputs of `generate`, or an `Originals`. Each image is then also tested
            against the known noise of those that it looks like, and a verdict names its original.
            They give the models and sizes, unless the settings do. An indexed key needs them.
        device: For the networks. The default is CUDA where there is one.
        diffusion_model: `model`, if it is loaded already. Otherwise it loads when an image first
            needs it.

    Raises:
        InputError: There is no key, an indexed key has no originals, or a setting cannot work.
        ModelError: The settings need a reader, and there is none for this model.
    """

    def __init__(
        self,
        keys: Key | Iterable[Key],
        model: ModelLike | Sequence[ModelLike] | None = None,
        effort: str | None = None,
        geometry: str | None = None,
        *,
        originals: OriginalsLike | None = None,
        device: str | torch.device | None = None,
        diffusion_model: DiffusionModel | None = None,
        **options: Any,
    ) -> None:
        settings = DetectionSettings.of(model=model, effort=effort, geometry=geometry, **options)
        listed = list(keys) if isinstance(keys, Iterable) else [keys]
        if not listed or not all(isinstance(key, Key) for key in listed):
            raise InputError("a detector needs at least one key. Key.load(path) reads one.")
        self.keys = list({key.id: key for key in listed}.values())
        self.originals = originals_for(self.keys, originals)
        self.settings = settings = self.originals.with_their_models(settings)
        self.fpr = settings.fpr or min(key.fpr for key in self.keys)
        self.effort = settings.effort
        self.geometry = "off" if self.effort == "paper" else settings.geometry
        by_model, chosen = settings.by_model(), choose_device(device)
        if diffusion_model and len(by_model) > 1:
            raise InputError("`diffusion_model` is one model. Leave it out when there are several.")
        check_detection(settings, self.keys)
        names = {alone.model_ref.name for alone in by_model}
        self.models = []
        for alone in by_model:
            others = sorted(names - {alone.model_ref.name})
            self.models.append(
                SuspectedModel(alone, self.keys, chosen, diffusion_model, self.originals, others)
            )
        check_detection(settings, self.keys, [model.context.layout for model in self.models])
        self.reader_files = [model.reader_file for model in self.models if model.reader_file]
        self.finest_side = max(model.finest_side for model in self.models)

    def plans(self, image: Image.Image | Upload) -> dict[SuspectedModel, Plan]:
        """What the verdict on `image` may try, and pays for."""
        rasters, count = rasters_of(self._as_uploads(image)[0], self.geometry), len(self.models)
        return {
            model: Plan(
                rasters, model.estimators, self.geometry, model.context, count, model.proposer
            )
            for model in self.models
        }

    def load(self) -> None:
        """Do now what would otherwise wait for the first image, so that failures come early."""
        for model in self.models:
            for canvas in model.context.sizes or [model.context.layout.native]:
                model.context.codes(canvas)
            if model.proposer:
                model.proposer.load()
            if model.inversions:
                model.loaded()

    def detect(self, images: Images) -> list[Verdict]:
        """A verdict for each PIL image, of any size and mode, in order.

        A JPEG is decoded faster, at a reduced scale, if it has only been opened.

        Raises:
            ModelError: An image needs the diffusion model, which does not load.
            NonFiniteError: That model gave NaN or infinity.
        """
        verdicts, uploads = [], self._as_uploads(images)
        size = 1 if self.effort == "fast" else _IMAGES_AT_ONCE
        for start in range(0, len(uploads), size):
            batch = uploads[start : start + size]
            states = [self._begun(self.plans(upload)) for upload in batch]
            for inversions in zip(*(model.inversions for model in self.models), strict=True):
                for model, inversion in zip(self.models, inversions, strict=True):
                    self._invert([s for s in states if not s.settled], model, inversion)
            for state, upload in zip(states, batch, strict=True):
                numbers = ", ".join(str(f.number) for f in sampled_frames(upload, self.geometry))
                frames = f"{numbers} of {upload.frame_count}" if upload.frame_count > 1 else None
                verdicts.append(replace(state.verdict, frames=frames))
        return verdicts

    def recover(self, images: Images) -> NDArray[np.float32]:
        """(N, C, h, w): the last estimator's guess at each initial latent, with no search.

        Raises:
            InputError: The images differ in size, or there are several models.
        """
        model, *others = self.models
        if others:
            raise InputError("a latent belongs to one model. Recover with a detector for each.")
        layout, uploads = model.context.layout, self._as_uploads(images)
        views = [standing_view(Raster(each.frames[0]), model.context) for each in uploads]
        if len({view.pose.canvas for view in views}) > 1:
            raise InputError("these images differ in size. Recover each size in a call of its own.")
        if not views:
            return np.empty((0, *layout.latent_shape(layout.native)), np.float32)
        return np.concatenate([model.estimators[-1].latents([view]) for view in views])

    def _begun(self, plans: dict[SuspectedModel, Plan]) -> _Progress:
        """After the readers. Each model's cheap families come before any model's costly ones."""
        plans = {model: plan for model, plan in plans.items() if plan.families}
        if not plans:
            return _Progress(plans, Verdict(False, 0.0, stage="size"), settled=True)
        state = _Progress(plans, Verdict(False, 0.0, stage=next(iter(plans)).estimators[0].name))
        rounds = range(max(len(plan.families) for plan in plans.values()))
        for turn, (model, plan) in product(rounds, plans.items()):
            for step in plan.steps(model.reading, slice(turn, turn + 1)) if model.reading else ():
                observed = step.estimator.observe([step.view])[0]
                promise = self._test(state, model, step, observed).promise
                if state.settled:
                    return state
                if promise > state.choices.get(model, (0.0,))[0]:
                    state.choices[model] = promise, step
        return state

    def _worth_inverting(
        self, state: _Progress, model: SuspectedModel, inversion: Estimator
    ) -> list[Step]:
        """The reader's choice and the plain views. With no choice, their mirrors are as likely."""
        if not (plan := state.plans.get(model)):
            return []
        if not model.reading:
            by_view: dict[View, Step] = {}
            for step in plan.steps(inversion):
                by_view.setdefault(step.view, step)  # the originals' family has the others' views
            return list(by_view.values())
        steps = plan.plain_steps(inversion)
        if model in state.choices:
            _, choice = state.choices[model]
            others = [s for s in steps if not s.view.pose.mirrored and s.view != choice.view]
            steps = [replace(choice, estimator=inversion), *others]
        taken = {step.view for step in steps}
        return [s for s in plan.steps_to_originals(inversion) if s.view not in taken] + steps

    def _invert(
        self, states: Sequence[_Progress], model: SuspectedModel, inversion: Estimator
    ) -> None:
        """Try each image's views in turn, batching the images that share a canvas."""
        queues = [(state, self._worth_inverting(state, model, inversion)) for state in states]
        for turn in range(max((len(steps) for _, steps in queues), default=0)):
            by_canvas = defaultdict(list)
            for state, steps in queues:
                if not state.settled and turn < len(steps):
                    by_canvas[steps[turn].view.pose.canvas].append((state, steps[turn]))
            for (width, height), waiting in by_canvas.items():
                size = max(1, _BATCH_PIXELS // (width * height))
                for batch in (waiting[i : i + size] for i in range(0, len(waiting), size)):
                    self._test_batch(batch, model, inversion)

    def _test_batch(
        self, batch: Sequence[tuple[_Progress, Step]], model: SuspectedModel, inversion: Estimator
    ) -> None:
        """An image that does not fit in memory keeps the verdict of an earlier estimator."""
        try:
            latents = inversion.observe([step.view for _, step in batch])
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) or inversion is model.estimators[0]:
                raise
        else:
            for (state, step), observed in zip(batch, latents, strict=True):
                self._test(state, model, step, observed)
            return
        if len(batch) == 1:
            stage, canvas = inversion.name, batch[0][1].view.pose.canvas
            _log.warning(
                "%s ran out of memory at %d x %d; the earlier verdict stands", stage, *canvas
            )
        for alone in batch if len(batch) > 1 else ():
            self._test_batch([alone], model, inversion)

    def _test(
        self, state: _Progress, model: SuspectedModel, step: Step, observed: NDArray[np.float32]
    ) -> Finding:
        """Keep the strongest evidence. A mark that was read whole settles it."""
        finding = Finding(Verdict(False, 0.0), -math.inf)
        if step.share:
            finding = step.estimator.test(model.context.keys, observed, self.fpr, step.share)
        new, stage = finding.verdict, step.estimator.name
        if model.proposer:
            leanings, share = step.estimator.leanings(observed), step.known_noise_share
            new = with_original(new, model.proposer, step.view, leanings, self.fpr, share)
        if new.is_conclusive or new.log10_p < state.verdict.log10_p:
            if new.watermarked:
                new = replace(new, transform=step.view.describe(), model=model.name)
            state.verdict = replace(new, stage=stage)
        elif not state.verdict.watermarked:
            state.verdict = replace(state.verdict, stage=stage)
        state.settled = new.is_conclusive or self._has_nothing_to_read(new)
        return finding

    def _has_nothing_to_read(self, verdict: Verdict) -> bool:
        """Whether it names a key with neither a message nor a payload to authenticate."""
        matched = (key for key in self.keys if key.id == verdict.key_id)
        return any(not key.message_bits and not key.parameters.authenticates for key in matched)

    def _as_uploads(self, images: Images) -> list[Upload]:
        listed = [images] if isinstance(images, Image.Image | Upload | str) else list(images)
        for image in listed:
            if not isinstance(image, Image.Image | Upload):
                raise InputError(
                    f"expected PIL images, not {type(image).__name__}. Use Image.open."
                )
        return [i if isinstance(i, Upload) else as_upload(i, self.finest_side) for i in listed]
