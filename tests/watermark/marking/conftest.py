import pytest

from prcwm.prc import latents
from prcwm.watermark.marking import marks


@pytest.fixture(autouse=True)
def _seeded_ids(monkeypatch):
    """tests/support/seeding.py has seeded the one, and cannot import torch for the other."""
    monkeypatch.setattr(marks, "secrets", latents.secrets)
