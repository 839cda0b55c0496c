"""A scan's stage in bare processes. With no Ray and no output, no real scan is faster."""

import multiprocessing
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.pool import Pool

import psutil

from prcwm.data.images import ImageRef
from prcwm.engine.resources import Shape
from prcwm.engine.session import environment
from prcwm.errors import RowError
from prcwm.pipelines.scan_stage import ScanStage

BAD_FILE = "bad file"

_stage: ScanStage  # each process has its own


@dataclass(frozen=True)
class BareScan:
    pool: Pool
    processes: list[psutil.Process]

    def run(self, refs: Sequence[ImageRef], batch_size: int) -> Counter[str]:
        """How many files had each outcome."""
        batches = [refs[first : first + batch_size] for first in range(0, len(refs), batch_size)]
        return sum(self.pool.imap_unordered(_judge, batches), Counter())


@contextmanager
def bare_scan(new_stage: Callable[[], ScanStage], workers: int) -> Iterator[BareScan]:
    """Each process has one core's threads, as a job's worker does."""
    with environment(Shape(cpus=1, gpus=0).environment()):
        pool = multiprocessing.get_context("spawn").Pool(workers, _load, [new_stage])
    with pool:
        processes = [psutil.Process(each.pid) for each in multiprocessing.active_children()]
        yield BareScan(pool, processes)


def outcome_of(is_watermarked: bool) -> str:
    return "marked" if is_watermarked else "unmarked"


def _load(new_stage: Callable[[], ScanStage]) -> None:
    global _stage
    _stage = new_stage()
    _stage.load()


def _judge(refs: Sequence[ImageRef]) -> Counter[str]:
    uploads = [each for each in _stage.read(refs) if not isinstance(each, RowError)]
    outcomes = Counter(outcome_of(row["watermarked"]) for row in _stage.process(uploads))
    outcomes[BAD_FILE] = len(refs) - len(uploads)
    return outcomes
