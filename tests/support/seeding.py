"""New keys, nonces and latents repeat from run to run, so that no test fails by bad luck.

A test's stream follows from its name. Other processes keep the system's randomness.
"""

import random
from types import SimpleNamespace

import pytest

_stream = random.Random(0)


def pytest_configure(config):
    patch = pytest.MonkeyPatch()
    seeded = SimpleNamespace(
        token_bytes=_stream.randbytes, token_hex=lambda count: _stream.randbytes(count).hex()
    )
    for module in ("prc.key", "prc.latents", "prc.replay", "engine.manifest"):
        patch.setattr(f"prcwm.{module}.secrets", seeded)
    config.add_cleanup(patch.undo)


def pytest_collectstart(collector):
    _stream.seed(collector.nodeid)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _stream.seed(item.nodeid)
