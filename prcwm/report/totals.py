"""The counts of a whole output, even where its survey read only a sample."""

from collections import Counter
from dataclasses import dataclass

from prcwm.engine.status import Status
from prcwm.report.declared import Declared
from prcwm.report.survey import Survey


@dataclass(frozen=True)
class Totals:
    rows: int
    flagged: int
    decoded: int
    truncated: int
    causes: Counter[str]
    matches: Counter[str]
    unauthenticated: int = 0
    declared: int = 0  # as made by AI
    declared_and_flagged: int = 0

    @staticmethod
    def of(found: Survey, status: Status | None) -> "Totals":
        """Each part's footer has its counts. Parts that lost them leave only the survey's."""
        if status is None or status.rows == found.rows:
            declared = found.declared or Declared()
            return Totals(
                found.rows,
                found.flagged,
                found.decoded,
                found.truncated,
                found.causes,
                found.matches,
                found.unauthenticated,
                declared.rows,
                declared.flagged,
            )
        count = Counter(status.counts)
        marks = count["watermarked"], count["decoded"], count["truncated"]
        suspects = max(count["unauthenticated"], found.unauthenticated)  # older footers lack it
        declarations = count["declared"], count["declared_and_watermarked"]
        return Totals(status.rows, *marks, Counter(status.errors), count, suspects, *declarations)

    @property
    def errors(self) -> int:
        return self.causes.total()

    @property
    def ok(self) -> int:
        return self.rows - self.errors
