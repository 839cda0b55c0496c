"""Load and run a trained reader."""

import math

import numpy as np
import safetensors
import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import Tensor

from prcwm.models.reader.features import Floats, features_of
from prcwm.models.reader.file import ReaderFile, damaged
from prcwm.models.reader.network import ReaderNetwork

_SUREST = 0.999  # of a soft sign, so that its log-odds are finite


class Reader:
    """Takes the `features` of N views of one size, and answers on the CPU, (N, C, h, w).

    It runs in full precision on a GPU too, so that a verdict does not depend on the device.
    """

    def __init__(self, file: ReaderFile, device: torch.device) -> None:
        about = file.description
        self.layout = about.layout
        self.device = device
        self.fingerprint = file.fingerprint
        self.pixels_per_cell, self.has_screen = about.pixels_per_cell, about.screen_width > 0
        self.companions: list[Reader] = []  # of other models, which screen the same features
        shape = about.width, about.blocks, about.pixels_per_cell, about.screen_width
        with torch.device("meta"):  # no memory is spent on what the description merely claims
            network = ReaderNetwork(about.layout.channels, *shape)
        try:
            weights = safetensors.torch.load(file.data)
            network.load_state_dict(weights, assign=True)
        except (safetensors.SafetensorError, RuntimeError):
            raise damaged(file.name) from None
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise damaged(file.name)
        self.network = network.eval().requires_grad_(False).float().to(device).channels_last()
        _keep_freed_memory()

    def features(self, pixels: NDArray[np.uint8]) -> Tensor:
        """Of one view: RGB, (H, W, 3), with `pixels_per_cell` to each latent position."""
        return features_of(pixels, self.pixels_per_cell).to(self.device)

    @torch.inference_mode()
    def latents(self, features: Tensor) -> Floats:
        return self.network(features)[0].cpu().contiguous().numpy()

    @torch.inference_mode()
    def soft_signs(self, features: Tensor) -> Floats:
        """E[sign z] = erf(mean / (√2 · deviation)): the estimate and its reliability in one."""
        mean, deviation = self.network(features)
        return (_SUREST * torch.erf(mean / (math.sqrt(2) * deviation))).cpu().contiguous().numpy()

    @torch.inference_mode()
    def rough_signs(self, features: Tensor) -> tuple[Floats, Floats]:
        """The screen's artanh E[sign] for the views as they are, and for their mirror images."""
        assert self.network.screen
        both = self.network.screen(features).cpu().contiguous().numpy()
        return both[:, : self.layout.channels], both[:, self.layout.channels :, :, ::-1]


def _keep_freed_memory() -> None:
    """Freeing one large block raises glibc's thresholds for giving memory back to the system.

    Until then each reading faults its activations in anew, which takes a tenth of its time.
    """
    np.empty(30_000_000, np.uint8)
