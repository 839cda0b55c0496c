"""Projected gradient attacks, on the VAE's latent and on a classifier. Pixels are in levels."""

from collections.abc import Callable

import torch
from torch import Tensor

from prcwm.evaluation.classifier import Classifier
from prcwm.models.diffusion import DiffusionModel
from prcwm.models.pixels import require_finite


def ascend(
    gain: Callable[[Tensor], Tensor], pixels: Tensor, start: Tensor, epsilon: float, steps: int
) -> Tensor:
    """Raise `gain` by signed steps, moving no pixel by more than `epsilon`."""
    low, high = (pixels - epsilon).clamp(min=0), (pixels + epsilon).clamp(max=255)
    stride = epsilon * max(0.05, min(1.0, 2.5 / steps))  # enough to cross the box
    x = start.clamp(low, high)
    for _ in range(steps):
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(gain(x.requires_grad_()).sum(), x)
        require_finite(gradient, "gradient")
        x = (x.detach() + stride * gradient.sign()).clamp(low, high)
    return x


def displace_embedding(
    model: DiffusionModel, pixels: Tensor, jitter: Tensor, epsilon: float, steps: int
) -> Tensor:
    """Move each image's latent as far as it will go. `jitter`, in [−1, 1], picks the start."""

    def displaced(image: Tensor, start: Tensor) -> Tensor:
        home = model.encoder(image).detach()
        return ascend(lambda x: (model.encoder(x) - home).square(), image, start, epsilon, steps)

    starts = pixels + epsilon * jitter.to(pixels.device)
    return torch.cat([*map(displaced, pixels.split(1), starts.split(1))])  # one at a time: memory


def fool_classifier(
    classifier: Classifier, pixels: Tensor, to_marked: bool, epsilon: float, steps: int
) -> Tensor:
    """Push the logit itself: a sure classifier's loss has no gradient left."""
    sign = 1 if to_marked else -1
    return ascend(lambda x: sign * classifier(x), pixels, pixels, epsilon, steps)
