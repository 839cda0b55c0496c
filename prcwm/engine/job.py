"""What a pipeline hands to the engine: a source of items and a stage that turns them into rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyarrow as pa

from prcwm.data.locations import Location
from prcwm.data.source import JobSource
from prcwm.engine.manifest import Manifest
from prcwm.errors import RowError
from prcwm.overlap import Overlap

Row = dict[str, Any]


class Item(Protocol):
    """A small, picklable description of one input.

    The engine also uses `.size` (bytes), `.group` (items that are cheap to read together) and
    `.location` (a file that workers must be able to see), where an item has them. A dry run
    counts its `.error`.
    """

    @property
    def id(self) -> str: ...

    @property
    def fingerprint(self) -> str: ...


class Stage(ABC):
    """The work of a job. It is pickled to each worker before `load`.

        item --read--> input --process--> result --rows--> rows

    The three steps run on three threads, so that storage and codecs never hold up the model.
    A RowError, whose text is "cause: detail", becomes an error row. Any other PrcwmError stops
    the job. Anything else counts as a crash of the worker.
    """

    schema: pa.Schema  # has `id`, `status` and `error`
    # If `load` sets this, each input is processed alone, as one of its tasks. They share batches.
    overlap: Overlap | None = None

    def load(self) -> None:  # noqa: B027
        """Load the model, once a worker."""

    def read(self, items: Sequence[Any]) -> Iterator[Any]:
        """Yield an input, or a RowError, for each item in order."""
        return iter(items)

    @abstractmethod
    def process(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """A result for each input. If it raises RowError, each input is tried alone."""

    @abstractmethod
    def rows(self, item: Any, result: Any) -> Iterable[Row]:
        """The rows of one item. `id` and `status` default to the item's id and "ok"."""

    def error_fields(self, item: Any) -> Row:
        """The columns that an error row fills besides `id`, `status` and `error`."""
        return {}

    def counts(self, row: Row) -> Iterable[str]:
        """The names of the summary's counters to which a good row adds one."""
        return ()

    def made_with(self) -> dict[str, str]:
        """What each part records besides prcwm's version: whatever a rerun is free to change."""
        return {}

    def harmless_input(self) -> Any:
        """An input that must succeed, or None. No row is blamed while this one fails too."""
        return None


@dataclass(frozen=True)
class Needs:
    """A stage's defaults. The user's options override them."""

    gpu: bool = False  # take a GPU if the cluster has any
    cpus: int = 1  # threads for a worker without a GPU
    batch_size: int = 8
    shard_rows: int = 4096
    fewest_gpu_batches: int = 2  # in a shard of a small job, for a worker with a GPU
    deadline: float = 600.0  # seconds without progress; 24 times that if it lacks its GPU


def _known_errors(items: Sequence[Any]) -> Iterator[Any]:
    for item in items:
        error = getattr(item, "error", None)
        yield RowError(error) if error else item


@dataclass(frozen=True)
class Trial:
    """How a dry run finds the rows that would fail, without a model."""

    read: Callable[[Sequence[Any]], Iterator[Any]] = _known_errors  # as `Stage.read`
    rows: int = 10_000  # at most


@dataclass(frozen=True)
class Job:
    name: str
    source: JobSource[Any]  # of `Item`s
    output: Location
    stage: Callable[[Manifest], Stage]  # called on the driver
    settings: Mapping[str, Any] = field(default_factory=dict)  # JSON; a rerun must repeat them
    needs: Needs = Needs()
    finish: Callable[[Location], None] | None = None  # writes `_` files once every shard is there
    upgrade: Callable[[Mapping[str, Any]], Mapping[str, Any]] = dict  # of older `settings`
    trial: Trial = Trial()
