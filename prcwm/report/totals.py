"""The counts of a whole output, even where its survey read only a sample."""

from collections import Counter
from dataclasses import dataclass

from prcwm.engine.status import Status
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

    @staticmethod
    def of(found: Survey, status: Status | None) -> "Totals":
        """Each part's footer has its counts. Parts that lost them leave only the survey's."""
        if status is None or status.rows == found.rows:
            return Totals(
                found.rows,
                found.flagged,
                found.decoded,
                found.truncated,
                found.causes,
                found.matches,
                found.unauthenticated,
            )
        count = Counter(status.counts)
        marks = count["watermarked"], count["decoded"], count["truncated"]
        suspects = max(count["unauthenticated"], found.unauthenticated)  # older footers lack it
        return Totals(status.rows, *marks, Counter(status.errors), count, suspects)

    @property
    def errors(self) -> int:
        return self.causes.total()

    @property
    def ok(self) -> int:
        return self.rows - self.errors
