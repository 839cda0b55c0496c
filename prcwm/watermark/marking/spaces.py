"""A pipeline's latent space: whether prcwm reads it, and under which `--model`."""

import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from prcwm.errors import InputError, ModelError
from prcwm.models.families import (
    FAMILIES,
    INDEX,
    SUPPORTED,
    Architecture,
    Family,
    family_of_pipeline,
)
from prcwm.models.registry import resolve_model

# Small decoders that stand in for a family's own VAE, in the same latent space.
_STAND_INS = {"AutoencoderTiny", "AsymmetricAutoencoderKL", "ConsistencyDecoderVAE"}
_VAES = {"AutoencoderKL", "AutoencoderKLQwenImage", "AutoencoderKLFlux2", *_STAND_INS}

_log = logging.getLogger(__name__)


def check_pipeline(pipe: Any) -> None:
    """InputError unless it is of a kind whose noise can be marked and read."""
    name = type(pipe).__name__
    if not (callable(pipe) and hasattr(pipe, "scheduler") and hasattr(pipe, "vae")):
        raise InputError(
            f"`marked` takes a diffusers pipeline with a `scheduler` and a `vae`, not {name}."
        )
    if not (family_of_pipeline(pipe) or _kinds_of_vae(pipe) & _VAES):
        raise InputError(
            f"{name} has a latent space that prcwm cannot read. `marked` takes the pipelines "
            f"that use the VAE of {SUPPORTED}."
        )
    if not hasattr(pipe, "prepare_latents"):
        raise InputError(
            f"{name} has no method `prepare_latents`, which is where `marked` replaces the noise. "
            "Draw the initial noise in a method of that name."
        )
    if not (family_of_pipeline(pipe) or _kinds_of_vae(pipe) & _STAND_INS or _shipped_model(pipe)):
        _log.warning(
            "no shipped reader knows the VAE of this %s. Check that a scan finds its images", name
        )


def channels_of(pipe: Any) -> int:
    config = pipe.vae.config
    return int(config.get("z_dim") or config.get("latent_channels", 4))


def model_of(pipe: Any) -> str | None:
    """A `--model` whose reader is for this pipeline's images.

    A short name comes first, since it works on every machine. A VAE that no reader knows is named
    by its model's folder, and failing that by the family that the pipeline is most like.
    """
    nearest = next((name for family in _families_like(pipe) for name in family.models), None)
    return _shipped_model(pipe) or _own_folder(pipe) or nearest


def _kinds_of_vae(pipe: Any) -> set[str]:
    vae = getattr(pipe.vae, "_orig_mod", pipe.vae)  # what torch.compile wraps
    return {kind.__name__ for kind in type(vae).__mro__}


def _families_like(pipe: Any) -> list[Family]:
    """Those with its channels, by how much of their pipeline's name one of its classes has."""

    def shared_name(family: Family) -> int:
        stem = family.pipeline.removesuffix("Pipeline")
        is_shared = any(kind.__name__.startswith(stem) for kind in type(pipe).__mro__)
        return len(stem) if is_shared else 0

    alike = [family for family in FAMILIES if family.layout.channels == channels_of(pipe)]
    return sorted(alike, key=shared_name, reverse=True)


def _shipped_model(pipe: Any) -> str | None:
    names = [name for family in _families_like(pipe) for name in family.models]
    return next((name for name in (*names, "demo") if _shares_its_space(pipe, name)), None)


def _own_folder(pipe: Any) -> str | None:
    source = getattr(pipe, "name_or_path", None)
    if not source or not Path(source, INDEX).is_file():
        return None
    folder = str(Path(source).resolve())
    return folder if _shares_its_space(pipe, folder) else None


def _shares_its_space(pipe: Any, model: str) -> bool:
    with suppress(ModelError):
        theirs = resolve_model(model).architecture
        files = {INDEX: {"_class_name": theirs.family.pipeline}, "vae/config.json": pipe.vae.config}

        def content(name: str) -> bytes:
            return json.dumps(files.get(name, {}), default=str).encode()

        return Architecture.read(content, model).space == theirs.space
    return False
