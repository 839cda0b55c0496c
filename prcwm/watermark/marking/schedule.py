"""The timesteps that a pass is going to take. The weights of its draws follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from prcwm.models.spreading import draw_weights
from prcwm.watermark.marking.calls import Call
from prcwm.watermark.marking.noise import Weights

_USUAL_STEPS = 30  # where a call does not say. The first step shows the true number


@dataclass(frozen=True)
class Schedule:
    steps: int
    eta: float
    options: dict[str, Any] = field(default_factory=dict)  # of the scheduler's `set_timesteps`
    start: int = 0  # the timesteps that are skipped

    @classmethod
    def of_call(cls, call: Call) -> Self:
        """Most transformers' pipelines draw their noise before they set their timesteps."""
        listed = {name: call.get(name) for name in ("sigmas", "timesteps")}
        steps = call.get("num_inference_steps", _USUAL_STEPS)
        return cls(steps, call.get("eta", 0.0), _given(listed))

    def as_set(self, arguments: Mapping[str, Any]) -> Self:
        """After `set_timesteps` was called with these arguments."""
        options = _given(arguments)
        options.pop("device", None)
        steps = options.pop("num_inference_steps", self.steps)
        return replace(self, steps=steps, options=options, start=0)

    def weights(self, scheduler: Any) -> Weights:
        is_flow = _is_for_flows(scheduler)
        return draw_weights(scheduler, self.steps, is_flow, self.eta, self.start, **self.options)


def position(scheduler: Any, timestep: Any) -> int:
    """Where among its timesteps `scheduler` begins, if `timestep` is its first."""
    if begin := getattr(scheduler, "begin_index", None):
        return int(begin)
    distances = (scheduler.timesteps.cpu().double() - float(timestep)).abs()
    return int(distances.argmin())


def _is_for_flows(scheduler: Any) -> bool:
    predicts_flow = scheduler.config.get("prediction_type") == "flow_prediction"
    return predicts_flow or not hasattr(scheduler, "scale_model_input")


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
