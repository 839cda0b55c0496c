"""Where a machine keeps what all its workers share, and what can be made again."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "prcwm" / name
