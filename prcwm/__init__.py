"""Watermark diffusion images with a pseudorandom code, and scan for the mark, at any scale.

The public names load on first use, so that importing the package costs neither torch nor Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from prcwm.compat.modules import keep_old_paths
from prcwm.errors import (
    ImageError,
    InputError,
    JobError,
    KeyFileError,
    ModelError,
    NonFiniteError,
    PrcwmError,
    RowError,
    StorageError,
)
from prcwm.version import __version__ as __version__

if TYPE_CHECKING:
    from prcwm.data.prompts import read_prompts
    from prcwm.evaluation.job import evaluate
    from prcwm.pipelines.calibrate import calibrate
    from prcwm.pipelines.export import export
    from prcwm.pipelines.generate import generate
    from prcwm.pipelines.scan import scan
    from prcwm.pipelines.trace import trace
    from prcwm.prc.detect import detect_latent
    from prcwm.prc.key import Key
    from prcwm.prc.latents import sample_latent
    from prcwm.prc.replay import replay_key
    from prcwm.prc.verdict import Verdict
    from prcwm.watermark.detection.detector import Detector
    from prcwm.watermark.marking.marked import marked
    from prcwm.watermark.marking.watermarker import Watermarker
    from prcwm.watermark.originals.originals import Originals
    from prcwm.watermark.settings import DetectionSettings, GenerationSettings

__all__ = [
    "DetectionSettings",
    "Detector",
    "GenerationSettings",
    "ImageError",
    "InputError",
    "JobError",
    "Key",
    "KeyFileError",
    "ModelError",
    "NonFiniteError",
    "Originals",
    "PrcwmError",
    "RowError",
    "StorageError",
    "Verdict",
    "Watermarker",
    "calibrate",
    "detect_latent",
    "evaluate",
    "export",
    "generate",
    "marked",
    "read_prompts",
    "replay_key",
    "sample_latent",
    "scan",
    "trace",
]

_HOMES = {
    "DetectionSettings": "watermark.settings",
    "Detector": "watermark.detection.detector",
    "GenerationSettings": "watermark.settings",
    "Key": "prc.key",
    "Originals": "watermark.originals.originals",
    "Verdict": "prc.verdict",
    "Watermarker": "watermark.marking.watermarker",
    "calibrate": "pipelines.calibrate",
    "detect_latent": "prc.detect",
    "evaluate": "evaluation.job",
    "export": "pipelines.export",
    "generate": "pipelines.generate",
    "marked": "watermark.marking.marked",
    "read_prompts": "data.prompts",
    "replay_key": "prc.replay",
    "sample_latent": "prc.latents",
    "scan": "pipelines.scan",
    "trace": "pipelines.trace",
}

keep_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'prcwm' has no attribute {name!r}")
    try:
        home = import_module(f"prcwm.{_HOMES[name]}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"prcwm.{name} needs {error.name}, which is not installed. prcwm-core has keys and "
            "marking alone: use the full package, in an environment of its own.",
            name=error.name,
        ) from error
    return getattr(home, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
