"""The model families. This table needs no torch; each plugin loads when a model of it does."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from prcwm.errors import ModelError

INDEX = "model_index.json"


@dataclass(frozen=True)
class Family:
    pipeline: str  # the class that a model's INDEX names
    plugin: str  # `module.Class` in this package: a DiffusionModel
    weights: Mapping[str, str]  # each network's folder, and the stem of its weight files
    other_folders: tuple[str, ...] = ("scheduler", "tokenizer")


FAMILIES = (
    Family(
        "StableDiffusionPipeline",
        "stable_diffusion.StableDiffusion",
        {
            "text_encoder": "model",
            "unet": "diffusion_pytorch_model",
            "vae": "diffusion_pytorch_model",
        },
    ),
)


def family_of(index: bytes, name: str) -> Family:
    """The family of the model `name`, from the content of its INDEX."""
    try:
        pipeline = json.loads(index)["_class_name"]
    except (ValueError, KeyError, TypeError):
        raise ModelError(f"{INDEX} of {name} is damaged. Save or copy the model again.") from None
    for family in FAMILIES:
        if family.pipeline == pipeline:
            return family
    raise ModelError(
        f"{name} is a {pipeline}, and --model runs Stable Diffusion 1.x and 2.x only. Other "
        "pipelines take prcwm.sample_latent(...) as `latents=`."
    )
