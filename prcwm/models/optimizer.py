"""The optimiser behind every network that prcwm trains.

SOAP (Vyas et al., 2024) is Adam in the eigenbasis of Shampoo's preconditioner. It gets much more
out of each sample than Adam does, which is what lets these small networks train on a CPU.

For each axis of a gradient G, the basis Q holds the eigenvectors of the running mean of G·Gᵀ along
that axis. With M the running mean of G, and V that of (QᵀG)², a step is −rate · Q·(QᵀM / √V).
Here each entry of QᵀM / √V is also clipped to ±1.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MAX_PRECONDITIONED_AXIS = 256  # an eigenbasis costs the cube of an axis's length
_EPSILON = 1e-10  # added to √V, which is zero where there was no gradient

# The schedule of `warm_hold_decay`.
_LONGEST_WARM_UP = 50.0  # steps
_RUN_OVER_WARM_UP = 10  # a run is at least this many times as long as its warm-up
_DECAY_SHARE = 0.6  # of the steps


class Soap(torch.optim.Optimizer):
    def __init__(
        self,
        parameters: Iterable[Tensor] | Iterable[dict[str, Any]],
        lr: float,
        weight_decay: float = 0.0,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh_every: int = 20,
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self.betas = betas
        self.refresh_every = refresh_every

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                # A convolution's kernel is one axis: (out, in, kernel).
                gradient = parameter.grad.flatten(2) if parameter.ndim > 2 else parameter.grad
                direction = self._direction(self.state[parameter], gradient.contiguous())
                if parameter.ndim > 1:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])

    def _direction(self, state: dict[str, Any], gradient: Tensor) -> Tensor:
        if not state:
            state.update(_first_state(gradient))
        beta1, beta2 = self.betas
        for axis, covariance in state["covariances"].items():
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.lerp_(rows @ rows.T, 1 - beta2)
            if state["step"] % self.refresh_every == 0:
                _, eigenvectors = torch.linalg.eigh(covariance.double())
                state["bases"][axis] = eigenvectors.to(gradient)
        state["step"] += 1

        bases = state["bases"]
        state["mean"].lerp_(gradient, 1 - beta1)
        state["square"].lerp_(_rotate(gradient, bases).square(), 1 - beta2)
        adam = _rotate(state["mean"], bases) / (state["square"].sqrt() + _EPSILON)
        debias = (1 - beta2 ** state["step"]) ** 0.5 / (1 - beta1 ** state["step"])
        # A refreshed basis can briefly pair a large mean with a small second moment.
        adam = (adam * debias).clamp(-1, 1)
        return _rotate(adam, {axis: basis.T for axis, basis in bases.items()})


def _first_state(gradient: Tensor) -> dict[str, Any]:
    covariances = {}
    for axis, size in enumerate(gradient.shape):
        if gradient.ndim > 1 and 1 < size <= MAX_PRECONDITIONED_AXIS:
            covariances[axis] = gradient.new_zeros(size, size)
    return {
        "step": 0,
        "mean": torch.zeros_like(gradient),
        "square": torch.zeros_like(gradient),
        "covariances": covariances,
        "bases": {},
    }


def _rotate(tensor: Tensor, bases: dict[int, Tensor]) -> Tensor:
    for axis, basis in bases.items():
        tensor = (tensor.movedim(axis, -1) @ basis).movedim(-1, axis)
    return tensor


def warm_hold_decay(
    optimizer: torch.optim.Optimizer, steps: int
) -> torch.optim.lr_scheduler.LambdaLR:
    """A short warm-up, then the full rate, then a straight line to zero."""
    warm_up = max(1.0, min(_LONGEST_WARM_UP, steps / _RUN_OVER_WARM_UP))

    def share_of_rate(step: int) -> float:
        rising = (step + 1) / warm_up
        falling = (1 - step / steps) / _DECAY_SHARE
        return min(rising, 1.0, falling)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_rate)
