"""SD3, FLUX.1 and Qwen-Image: a transformer that predicts the velocity of a rectified flow.

At time τ, from 0 to 1, a noisy latent is (1 − τ)·x₀ + τ·ε, and its velocity is ε − x₀
(rectified flow: Liu, Gong and Liu, 2022; flow matching: Lipman et al., 2022).
"""

import copy
import json
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import diffusers
import numpy as np
import torch
import torch.nn.functional as F
from diffusers import FlowMatchEulerDiscreteScheduler
from torch import Tensor

from prcwm.models import inversion
from prcwm.models.families import INDEX
from prcwm.models.families.pipeline import PipelineModel

_CLIP = "transformers.CLIPTokenizer"
_T5 = "transformers.T5Tokenizer"
_SD3_TOKENS = 256  # of a prompt, that its pipeline reads by default
_FLUX_TOKENS = 512  # likewise
_QWEN_TOKENS = 512  # likewise

# Stable Diffusion's schedule: √β rises evenly from the first of these to the last.
_FIRST_BETA = 0.00085
_LAST_BETA = 0.012
_TIMESTEPS = 1000


class FlowModel(PipelineModel):
    @classmethod
    def _assemble(cls, folder: Path, sampler: str, parts: dict[str, Any]) -> Any:
        kind = AncestralFlowScheduler if sampler == "euler-a" else FlowMatchEulerDiscreteScheduler
        saved = kind.load_config(folder / "scheduler", local_files_only=True)
        scheduler = kind.from_config(saved, stochastic_sampling=False)
        pipeline = getattr(diffusers, cls.own_family().pipeline)
        options = cls._options(json.loads((folder / INDEX).read_bytes()))
        components = dict.fromkeys(cls.classes) | parts  # None for any that the model lacks
        return pipeline(**components, scheduler=scheduler, **options)

    @classmethod
    def _options(cls, index: dict[str, Any]) -> dict[str, Any]:
        """The pipeline's own settings, from the model's INDEX."""
        return {}

    @property
    def signal(self) -> Tensor:
        """A flow has no timesteps of its own, so it takes Stable Diffusion's levels of noise."""
        betas = torch.linspace(_FIRST_BETA**0.5, _LAST_BETA**0.5, _TIMESTEPS) ** 2
        return (1 - betas).cumprod(0)

    def predict_noise(self, x: Tensor, t: int) -> Tensor:
        """At τ = σ / (1 + σ), (1 − τ)·x is the flow's latent, and ε is that plus (1 − τ)·v."""
        time = self.sigmas[t] / (1 + self.sigmas[t])
        noisy = (1 - time) * x
        return noisy + (1 - time) * self.velocity(noisy, time)

    @torch.no_grad()
    def velocity(self, noisy: Tensor, time: float) -> Tensor:
        """Under the empty prompt. A scan meets odd sides too, which are padded."""
        height, width = noisy.shape[-2:]
        patch = self.family.patch
        even = F.pad(noisy, (0, -width % patch, 0, -height % patch), "replicate")
        times = torch.full((len(noisy),), time, device=noisy.device)
        return self._predict(even, times)[..., :height, :width]

    def _predict(self, latents: Tensor, times: Tensor) -> Tensor:
        packed = self.pack(latents).to(self.denoiser.dtype)
        output = self.denoiser(packed, **self._unprompted(latents, times), return_dict=False)[0]
        return self.unpack(output.float(), latents.shape)

    @abstractmethod
    def _unprompted(self, latents: Tensor, times: Tensor) -> dict[str, Any]:
        """The transformer's other arguments."""

    def invert_fully(self, pixels: Tensor) -> Tensor:
        clean = self.invert_decoder(pixels)
        return inversion.invert_flow(self.velocity, clean, self.sampler_times(clean.shape))

    def sampler_times(self, shape: Sequence[int], steps: int | None = None) -> list[float]:
        """From 0 to 1: where the pipeline steps. The default is its usual number of steps."""
        steps = steps or self.family.steps
        tokens = shape[-1] * shape[-2] // self.family.patch**2
        scheduler = copy.deepcopy(self.pipeline.scheduler)
        unshifted = self._unshifted_times(steps)
        scheduler.set_timesteps(steps, sigmas=unshifted, mu=self._mu(tokens, steps))
        return list(scheduler.sigmas.flip(0).tolist())

    def _mu(self, tokens: int, steps: int) -> float:
        """The logarithm of the factor by which the pipeline multiplies the odds τ / (1 − τ)."""
        config = self.pipeline.scheduler.config
        span = config.max_image_seq_len - config.base_image_seq_len
        reach = (tokens - config.base_image_seq_len) / span
        return config.base_shift + reach * (config.max_shift - config.base_shift)

    def _unshifted_times(self, steps: int) -> Any:
        return np.linspace(1, 1 / steps, steps)


class StableDiffusion3(FlowModel):
    classes: ClassVar = {
        "tokenizer": _CLIP,
        "tokenizer_2": _CLIP,
        "tokenizer_3": _T5,
        "text_encoder": "transformers.CLIPTextModelWithProjection",
        "text_encoder_2": "transformers.CLIPTextModelWithProjection",
        "text_encoder_3": "transformers.T5EncoderModel",
        "transformer": "diffusers.SD3Transformer2DModel",
        "vae": "diffusers.AutoencoderKL",
    }

    def _unprompted(self, latents: Tensor, times: Tensor) -> dict[str, Any]:
        tokens, _, pooled, _ = self._empty_prompt
        return {
            "timestep": times * self.pipeline.scheduler.config.num_train_timesteps,
            "encoder_hidden_states": tokens.expand(len(latents), -1, -1),
            "pooled_projections": pooled.expand(len(latents), -1),
        }

    @cached_property
    def _empty_prompt(self) -> tuple[Tensor, ...]:
        return self.pipeline.encode_prompt("", None, None, do_classifier_free_guidance=False)

    def _unshifted_times(self, steps: int) -> Any:
        return None  # the scheduler's own

    def _longest_reader(self) -> tuple[Any, int]:
        t5 = self.pipeline.tokenizer_3
        return super()._longest_reader() if t5 is None else (t5, _SD3_TOKENS)


class Flux(FlowModel):
    packing = 2
    classes: ClassVar = {
        "tokenizer": _CLIP,
        "tokenizer_2": _T5,
        "text_encoder": "transformers.CLIPTextModel",
        "text_encoder_2": "transformers.T5EncoderModel",
        "transformer": "diffusers.FluxTransformer2DModel",
        "vae": "diffusers.AutoencoderKL",
    }

    def _unprompted(self, latents: Tensor, times: Tensor) -> dict[str, Any]:
        tokens, pooled, token_places = self._empty_prompt
        squares = (torch.arange(side // self.packing) for side in latents.shape[-2:])
        return {
            "timestep": times,
            "guidance": torch.ones_like(times) if self.denoiser.config.guidance_embeds else None,
            "encoder_hidden_states": tokens.expand(len(latents), -1, -1),
            "pooled_projections": pooled.expand(len(latents), -1),
            "txt_ids": token_places,
            "img_ids": torch.cartesian_prod(torch.arange(1), *squares).to(token_places),
        }

    @cached_property
    def _empty_prompt(self) -> tuple[Tensor, ...]:
        return self.pipeline.encode_prompt("")

    def _longest_reader(self) -> tuple[Any, int]:
        return self.pipeline.tokenizer_2, _FLUX_TOKENS


class QwenImage(FlowModel):
    packing = 2
    classes: ClassVar = {
        "tokenizer": "transformers.Qwen2Tokenizer",
        "text_encoder": "transformers.Qwen2_5_VLForConditionalGeneration",
        "transformer": "diffusers.QwenImageTransformer2DModel",
        "vae": "diffusers.AutoencoderKLQwenImage",
    }

    def _guiding(self, guidance: float, negative: list[str] | None, count: int) -> dict[str, Any]:
        """Without a negative prompt, this pipeline would not guide at all."""
        distilled = guidance if self.denoiser.config.guidance_embeds else None
        negative = negative or [" "] * count
        return {
            "true_cfg_scale": guidance,
            "guidance_scale": distilled,
            "negative_prompt": negative,
        }

    def _unprompted(self, latents: Tensor, times: Tensor) -> dict[str, Any]:
        height, width = (side // self.packing for side in latents.shape[-2:])
        return {
            "timestep": times.to(self.denoiser.dtype),
            "guidance": torch.ones_like(times) if self.denoiser.config.guidance_embeds else None,
            "encoder_hidden_states": self._empty_prompt.expand(len(latents), -1, -1),
            "img_shapes": [[(1, height, width)]] * len(latents),
        }

    @cached_property
    def _empty_prompt(self) -> Tensor:
        return self.pipeline.encode_prompt("")[0]

    def _longest_reader(self) -> tuple[Any, int]:
        return self.pipeline.tokenizer, _QWEN_TOKENS

    def _through_encoder(self, signed: Tensor) -> Tensor:
        return super()._through_encoder(signed[:, :, None])[:, :, 0]

    def _through_decoder(self, vae: Any, latents: Tensor) -> Tensor:
        """One frame of a video. `vae.decode` would clip it, and cache for frames to come."""
        return vae.decoder(vae.post_quant_conv(latents[:, :, None]))[:, :, 0]


class AncestralFlowScheduler(FlowMatchEulerDiscreteScheduler):
    """Euler ancestral, which diffusers lacks for these pipelines.

    After an Euler step, the noise ε in the latent is replaced by k·ε + √(1 − k²)·(a new draw).
    k is the ratio of the noise levels τ / (1 − τ) after the step and before it.
    """

    def step(self, model_output: Tensor, timestep: Tensor, sample: Tensor, **_: Any) -> Any:
        stepped = super().step(model_output.float(), timestep, sample, return_dict=False)[0]
        before, time = self.sigmas[self.step_index - 1 : self.step_index + 1].tolist()
        noise = stepped + (1 - time) * model_output
        kept = time * (1 - before) / ((1 - time) * before)
        renewed = kept * noise + (1 - kept**2) ** 0.5 * torch.randn_like(noise)
        result = stepped + time * (renewed - noise)
        return (result.to(model_output.dtype),)
