"""A stage for measuring the engine alone. A worker that imports it imports no model's libraries."""

from collections.abc import Iterable, Sequence

from prcwm.data.prompts import PromptRecord
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.engine.job import Row, Stage


class Copy(Stage):
    """It does nothing: a model would only hide the engine's growth."""

    schema = GENERATE_SCHEMA

    def process(self, inputs: Sequence[PromptRecord]) -> Sequence[PromptRecord]:
        return inputs

    def rows(self, item: PromptRecord, result: PromptRecord) -> Iterable[Row]:
        return [{"prompt": getattr(result, "prompt", "")}]
