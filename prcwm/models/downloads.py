"""What every download of weights needs: one worker of a machine at a time, and room on its disk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from prcwm.errors import ModelError
from prcwm.host import GIB
from prcwm.progress import tick

_SECONDS_BETWEEN_TICKS = 5.0  # so that waiting for another's download is not taken for a hang


@contextmanager
def one_worker_at_a_time(lock_file: Path) -> Iterator[None]:
    """Waiting counts as progress. A holder that hangs is replaced, which frees the lock."""
    lock = FileLock(lock_file)
    while not lock.is_locked:
        with suppress(Timeout):
            lock.acquire(timeout=_SECONDS_BETWEEN_TICKS)
        tick()
    try:
        yield
    finally:
        lock.release()


def require_disk(folder: Path, nbytes: int, model: str, variable: str) -> None:
    """ModelError unless `nbytes` more fit in `folder`, whose place `variable` sets."""
    free = shutil.disk_usage(folder).free
    if nbytes > free:
        raise ModelError(
            f"{model} needs {nbytes / GIB:.1f} GiB of disk, and {folder} has {free / GIB:.1f} GiB "
            f"free. Give the node a larger disk, or set {variable} to a folder on one."
        )
