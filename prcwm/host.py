"""How much memory the workers of this machine have, and how many share it."""

import os
from contextlib import suppress
from pathlib import Path

GIB = 2**30
# A job sets this in each worker: how many like it the machine holds.
WORKERS_VARIABLE = "PRCWM_WORKERS_ON_NODE"
_CGROUP = Path("/sys/fs/cgroup")
_LIMIT_FILES = ("memory.max", "memory/memory.limit_in_bytes")  # under cgroup v2, and under v1


def memory_bytes() -> int:
    """The machine's, or the container's limit if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _LIMIT_FILES:
        with suppress(OSError, ValueError):  # no such file, or a limit of "max"
            limits.append(int((_CGROUP / name).read_text()))
    return min(limits)


def workers_here() -> int:
    return int(os.environ.get(WORKERS_VARIABLE, "1"))
