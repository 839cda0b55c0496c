"""Version 0.1's code from git's history, for the benchmarks that run beside it."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

VERSION_0_1 = "d3033da"


@contextmanager
def release_path() -> Iterator[str]:
    """A folder for PYTHONPATH."""
    command, root = ["git", "archive", VERSION_0_1, "prcwm"], Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command, cwd=root))) as tar:
            tar.extractall(folder, filter="data")
        yield folder
