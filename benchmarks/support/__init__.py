"""The benchmarks' tools, which tests use too: keys, images, edits, timers and stand-ins."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
FROZEN = ROOT / "tests" / "frozen"
PLOTS = ROOT / "docs" / "images"
DATA = Path(os.environ.get("PRCWM_DATA", ROOT.parent / "shared" / "data"))
SD21 = DATA / "sd21"
