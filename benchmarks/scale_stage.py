"""A stage that does nothing, in a module that workers can import."""

from collections.abc import Iterable, Sequence

from prcwm.data.prompts import PromptRecord
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.engine.job import Row, Stage


class Copy(Stage):
    schema = GENERATE_SCHEMA

    def process(self, inputs: Sequence[PromptRecord]) -> Sequence[PromptRecord]:
        return inputs

    def rows(self, item: PromptRecord, result: PromptRecord) -> Iterable[Row]:
        return [{"prompt": getattr(result, "prompt", "")}]
