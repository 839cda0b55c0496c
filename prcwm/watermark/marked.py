"""Watermark the images of the user's own diffusers pipeline."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from prcwm.errors import InputError
from prcwm.models.diffusion import plugin_of
from prcwm.models.families import SUPPORTED, Family, family_of_pipeline
from prcwm.models.families.pipeline import PipelineModel
from prcwm.models.spreading import draw_weights
from prcwm.prc.key import Key
from prcwm.prc.latents import sample_latent
from prcwm.watermark.watermarker import Message


def marked(pipe: Any, key: Key) -> "MarkedPipeline":
    """A callable that stands in for `pipe`, and whose images carry the mark of `key`.

    Args:
        pipe: A text-to-image pipeline of Stable Diffusion 1, 2, XL or 3, FLUX.1 or Qwen-Image, with
            any scheduler, LoRA, offloading or precision. It is left as it is.
        key: The key to mark with.

    Raises:
        InputError: The pipeline is of another kind, under which the mark would be lost.
    """
    return MarkedPipeline(pipe, key)


class MarkedPipeline:
    """It has none of the pipeline's methods: their results would make unmarked images."""

    def __init__(self, pipe: Any, key: Key) -> None:
        if not isinstance(key, Key):
            raise InputError("`marked` takes a pipeline and a Key. Key.load(path) reads one.")
        self.pipe, self.key, self._family = pipe, key, _family_of(pipe)

    def __call__(
        self, *arguments: Any, message: Sequence[Message] | Message = None, **keywords: Any
    ) -> Any:
        """What the pipeline returns for these arguments.

        Args:
            message: One for all images, one for each prompt, or one for each image. The default is
                zeros. A `generator` with the same seed then repeats an image.

        Raises:
            InputError: The call would lose the mark, or the key does not fit its size or message.
        """
        given = inspect.signature(self.pipe.__call__).bind(*arguments, **keywords)
        given.apply_defaults()
        call, model = given.arguments, plugin_of(self._family)(self.pipe)
        if call.get("latents") is not None:
            raise InputError(
                "`latents` would replace the marked noise. Give a `generator` instead."
            )
        schedule = {
            name: call[name] for name in ("sigmas", "timesteps") if call.get(name) is not None
        }
        steps, eta = call["num_inference_steps"], call.get("eta", 0.0)
        if call.get("denoising_end") and self._adds_noise(steps, eta, schedule):
            raise InputError(
                f"with `denoising_end`, {type(self.pipe.scheduler).__name__} leaves the rest of "
                "the noise to another pipeline, and the mark would be lost. Use a scheduler that "
                "adds no noise, such as EulerDiscreteScheduler."
            )
        latents = self._latents(model, call, message)
        with (
            model.starting_from(latents, steps, eta=eta, **schedule) as start,
            self._own_mark_off(),
        ):
            call["latents"] = start
            return self.pipe(*given.args, **given.kwargs)

    def _adds_noise(self, steps: int, eta: float, schedule: dict[str, Any]) -> bool:
        weights = draw_weights(self.pipe.scheduler, steps, self._family.is_flow, eta, **schedule)
        return len(weights) > 1

    def _latents(
        self, model: PipelineModel, call: dict[str, Any], message: Sequence[Message] | Message
    ) -> torch.Tensor:
        prompts = call["prompt"] if call["prompt"] is not None else call.get("prompt_embeds")
        if prompts is None:
            raise InputError("give a `prompt`, or `prompt_embeds`.")
        count = 1 if isinstance(prompts, str) else len(prompts)
        copies = call["num_images_per_prompt"] or 1
        messages: list[Any] = [*message] if isinstance(message, list | tuple) else [message] * count
        if len(messages) == count:
            messages = [each for each in messages for _ in range(copies)]
        generators = call["generator"]
        if not isinstance(generators, list):
            generators = [generators] * (count * copies)
        if not len(messages) == len(generators) == count * copies:
            raise InputError(
                f"this call makes {count * copies} images of {count} prompts, and has "
                f"{len(messages)} messages and {len(generators)} generators. Give one for all, "
                "or one for each."
            )
        layout, step = model.layout, model.layout.cell * model.packing  # the pipeline rounds down
        width, height = ((call[name] or layout.side) // step * step for name in ("width", "height"))
        shape = layout.latent_shape((width, height))
        drawn = [
            sample_latent(self.key, shape, each, seed=_seed_from(generator))
            for each, generator in zip(messages, generators, strict=True)
        ]
        return torch.from_numpy(np.stack(drawn))

    @contextmanager
    def _own_mark_off(self) -> Iterator[None]:
        """SDXL adds a watermark of its own wherever invisible-watermark is installed."""
        own = getattr(self.pipe, "watermark", None)
        if own is not None:
            self.pipe.watermark = None
        try:
            yield
        finally:
            if own is not None:
                self.pipe.watermark = own


def _family_of(pipe: Any) -> Family:
    if family := family_of_pipeline(pipe):
        return family
    name = type(pipe).__name__
    starts_from_image = any(word in name for word in ("Img2Img", "Inpaint", "Fill", "Edit"))
    reason = (
        "starts from an image, which would lose the mark" if starts_from_image else "is not one"
    )
    raise InputError(
        f"`marked` wraps the text-to-image pipelines of {SUPPORTED}, and {name} {reason}. "
        "A pipeline that starts from pure noise takes prcwm.sample_latent(...) as `latents=`."
    )


def _seed_from(generator: torch.Generator | None) -> bytes | None:
    if generator is None:
        return None
    drawn = torch.randint(256, (32,), generator=generator, device=generator.device)
    return bytes(drawn.tolist())
