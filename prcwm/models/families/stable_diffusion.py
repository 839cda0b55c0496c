"""Stable Diffusion 1 and 2, and their fine-tunes."""

import copy
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from prcwm.errors import ModelError
from prcwm.models.devices import precision_for
from prcwm.models.diffusion import DiffusionModel, quiet_libraries
from prcwm.models.families import Family
from prcwm.models.folders import files_in, variant_of
from prcwm.models.shapes import Layout

# The model's own training schedule. Every choice of the sampler is ours.
_SCHEDULE = (
    *("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "trained_betas"),
    *("prediction_type", "rescale_betas_zero_snr"),
)


class StableDiffusion(DiffusionModel):
    def __init__(self, pipeline: Any) -> None:
        self.pipeline, self.device = pipeline, pipeline.unet.device
        unet, cell = pipeline.unet.config, pipeline.vae_scale_factor
        cells = unet.sample_size if isinstance(unet.sample_size, int) else unet.sample_size[0]
        self.layout = Layout(unet.in_channels, cell, cells * cell)
        signal = pipeline.scheduler.alphas_cumprod.double()
        self.alphas, self.sigmas = signal.sqrt().tolist(), (1 / signal - 1).sqrt().tolist()

    @classmethod
    def load(cls, family: Family, folder: Path, device: torch.device) -> Self:
        pipeline = _assemble(family, folder, precision_for(device))
        pipeline.set_progress_bar_config(disable=True)
        pipeline.vae.to(memory_format=torch.channels_last)
        return cls(pipeline.to(device))

    def denoise(
        self,
        prompts: Sequence[str],
        latents: Tensor,
        steps: int,
        guidance: float,
        negative_prompt: str | None,
    ) -> Tensor:
        height, width = (cells * self.layout.cell for cells in latents.shape[-2:])
        return self.pipeline(
            list(prompts),
            negative_prompt=None if negative_prompt is None else [negative_prompt] * len(prompts),
            latents=latents.to(self.pipeline.unet.dtype),
            height=height,
            width=width,
            num_inference_steps=steps,
            guidance_scale=guidance,
            output_type="latent",
        ).images.float()

    def truncated(self, prompts: Sequence[str]) -> list[bool]:
        tokenizer = self.pipeline.tokenizer
        with quiet_libraries():
            tokens = tokenizer(list(prompts)).input_ids
        return [len(ids) > tokenizer.model_max_length for ids in tokens]

    @torch.no_grad()
    def predict_noise(self, x: Tensor, t: int) -> Tensor:
        unet, alpha = self.pipeline.unet, self.alphas[t]
        prompts = self._empty_prompt.expand(len(x), -1, -1)
        output = unet((alpha * x).to(unet.dtype), t, prompts).sample.float()
        if self.pipeline.scheduler.config.prediction_type == "v_prediction":
            return alpha * output + alpha**2 * self.sigmas[t] * x
        return output

    def encoder(self, pixels: Tensor) -> Tensor:
        vae = self.pipeline.vae
        signed = (pixels / 127.5 - 1).to(vae.device, vae.dtype)
        return vae.encode(signed).latent_dist.mean.float() * vae.config.scaling_factor

    def decoder(self, latents: Tensor, full_precision: bool = False) -> Tensor:
        vae = self._full_precision_vae if full_precision else self.pipeline.vae
        return vae.decode((latents / vae.config.scaling_factor).to(vae.dtype)).sample.float()

    @cached_property
    def _empty_prompt(self) -> Tensor:
        return self.pipeline.encode_prompt("", self.device, 1, False)[0]

    @cached_property
    def _full_precision_vae(self) -> Any:
        vae = self.pipeline.vae
        return vae if vae.dtype == torch.float32 else copy.deepcopy(vae).float()


def _assemble(family: Family, folder: Path, dtype: torch.dtype) -> Any:
    from diffusers import AutoencoderKL, StableDiffusionPipeline, UNet2DConditionModel
    from transformers import CLIPTextModel, CLIPTokenizer

    def network(kind: Any, component: str) -> torch.nn.Module:
        loaded, report = kind.from_pretrained(
            folder / component,
            variant=variant_of(family, component, files_in(folder), dtype == torch.float16),
            torch_dtype=dtype,
            use_safetensors=True,
            local_files_only=True,
            output_loading_info=True,
        )
        if missing := sorted(report["missing_keys"]):  # they would be filled with noise
            raise ValueError(f"{component} lacks {len(missing)} weights, such as {missing[0]}")
        return loaded.requires_grad_(False)

    tokenizer = CLIPTokenizer.from_pretrained(folder / "tokenizer", local_files_only=True)
    if len(tokenizer) < 256:  # without its files it comes up empty, and every prompt reads alike
        raise ValueError("the tokenizer has no vocabulary")
    return StableDiffusionPipeline(
        vae=network(AutoencoderKL, "vae"),
        text_encoder=network(CLIPTextModel, "text_encoder"),
        tokenizer=tokenizer,
        unet=network(UNet2DConditionModel, "unet"),
        scheduler=_first_order_solver(folder),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )


def _first_order_solver(folder: Path) -> Any:
    from diffusers import DPMSolverMultistepScheduler

    saved = DPMSolverMultistepScheduler.load_config(folder / "scheduler", local_files_only=True)
    if (kind := saved.get("prediction_type", "epsilon")) not in ("epsilon", "v_prediction"):
        raise ModelError(f"the model predicts {kind!r}. Use one that predicts epsilon or v.")
    # Both of these defaults have changed between diffusers versions and saved configs.
    return DPMSolverMultistepScheduler(
        **{name: saved[name] for name in _SCHEDULE if name in saved},
        solver_order=1,
        steps_offset=1,
        timestep_spacing="linspace",
        final_sigmas_type="sigma_min",
    )
