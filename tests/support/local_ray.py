"""One private Ray for all tests of a session."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from prcwm.engine.session import ray_session

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def local_ray():
    """Two CPUs on any machine, so that the pool's size is known."""
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", str(ROOT))  # workers unpickle the tests' stages
            patch.setenv("RAY_OVERRIDE_RESOURCES", '{"CPU": 2, "GPU": 0}')
            stack.enter_context(ray_session())
        yield
