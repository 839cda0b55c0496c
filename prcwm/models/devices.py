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

    def first_device(self, is_denoiser: bool) -> torch.device:
        """Where a network is loaded. One that is quantised may not fit the GPU until it is."""
        waits_on_host = self.offload or (is_denoiser and self.quantize)
        return torch.device("cpu") if waits_on_host else self.device


def card_bytes(placement: Placement) -> int | None:
    """The GPU's memory, if there is one."""
    if placement.device.type != "cuda" or not torch.cuda.is_available():
        return None
    return int(torch.cuda.get_device_properties(placement.device).total_memory)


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
