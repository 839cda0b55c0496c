"""Where models run, and in what precision."""

from dataclasses import dataclass

import torch

from prcwm.errors import InputError
from prcwm.models.families import Family


@dataclass(frozen=True)
class Placement:
    device: torch.device
    offload: str | None = None  # "model" or "layers": what waits in the host's memory
    quantize: str | None = None  # "fp8": how the denoiser's weights are held


def choose_device(device: str | torch.device | None = None) -> torch.device:
    """CUDA where there is one, unless told otherwise. Ray shows each worker its own GPU alone."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise InputError(f"{device!r} is no device. Give 'cpu', 'cuda' or 'cuda:N'.") from None
    if chosen.type == "cuda" and not torch.cuda.is_available():
        raise InputError("torch sees no CUDA device. Install a CUDA build, or use device='cpu'.")
    return chosen


def precision_for(device: torch.device, family: Family) -> torch.dtype:
    return getattr(torch, family.half) if device.type == "cuda" else torch.float32
