"""In versions 0.1 and 0.2 a job's source was any iterable, with whichever attributes it liked."""

from collections.abc import Iterable, Iterator
from typing import Any

from prcwm.data.source import Codec, JobSource


def as_job_source(given: Iterable[Any]) -> JobSource[Any]:
    if isinstance(given, JobSource) and not _has_old_codec(given):
        return given
    return _OldSource(given)


def _has_old_codec(given: object) -> bool:
    return hasattr(given, "dump_items") and hasattr(given, "load_items")


class _OldSource(JobSource[Any]):
    """Looks each attribute up when it is asked for, since a pass may change it."""

    def __init__(self, given: Any) -> None:
        super().__init__()
        self._given = given
        if _has_old_codec(given):
            self.codec = Codec(given.dump_items, given.load_items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._given)

    @property
    def place(self) -> str:
        return str(getattr(self._given, "location", ""))

    @property
    def columns(self) -> dict[str, str]:
        return getattr(self._given, "columns", {})

    @property
    def unused_columns(self) -> list[str]:
        return getattr(self._given, "unused_columns", [])

    @property
    def skipped(self) -> dict[str, int]:
        return getattr(self._given, "skipped", {})

    @property
    def remarks(self) -> list[str]:
        return getattr(self._given, "remarks", [])

    def read_as(self, version: str) -> None:
        if isinstance(self._given, JobSource):
            self._given.read_as(version)

    def refuse_repeats_in(self, head: Iterable[Any]) -> None:
        if isinstance(self._given, JobSource):
            self._given.refuse_repeats_in(head)
