"""Read some of a plan's rows, to tell in a dry run how many would fail."""

import math
from collections import Counter
from dataclasses import dataclass, field

from prcwm.data.schemas import error_cause
from prcwm.engine.job import Trial
from prcwm.engine.plan import Plan
from prcwm.errors import RowError

_PLACES = 8  # rows that lie together are far cheaper to read


@dataclass(frozen=True)
class Sample:
    rows: int = 0
    errors: dict[str, int] = field(default_factory=dict)  # by cause
    examples: list[str] = field(default_factory=list)  # the first of each cause, with its id


def read_sample(plan: Plan, trial: Trial) -> Sample:
    """All the rows if they are few, and otherwise runs of them from all over the input."""
    if plan.inputs <= trial.rows:
        items = [item for shard in range(plan.count) for item in plan.items(shard)]
    else:
        items, run = [], trial.rows // _PLACES
        for place in range(_PLACES):
            fraction, shard = math.modf(plan.count * place / _PLACES)
            own = plan.items(int(shard))
            start = max(min(int(fraction * len(own)), len(own) - run), 0)
            items += own[start : start + run]
        items = list({item.id: item for item in items}.values())
    errors, examples = Counter[str](), dict[str, str]()
    for item, outcome in zip(items, trial.read(items), strict=True):
        if isinstance(outcome, RowError):
            cause = error_cause(str(outcome))
            errors[cause] += 1
            examples.setdefault(cause, f"{item.id}: {outcome}")
    return Sample(len(items), dict(errors.most_common()), list(examples.values()))
