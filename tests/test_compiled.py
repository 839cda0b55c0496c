import os
import subprocess
import sys

SOURCE = """
from prcwm.compiled import compiled

@compiled
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def run(folder, user_cache):

    env = os.environ | {"XDG_CACHE_HOME": str(user_cache), "NUMBA_CACHE_DIR": ""}
    return subprocess.check_output([sys.executable, folder / "loop.py"], env=env, text=True).split()


def test_a_read_only_install_caches_elsewhere_or_not_at_all(tmp_path):
    # A file in a folder's place stops even root from writing there.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    (tmp_path / "loop.py").write_text(SOURCE)
    assert run(tmp_path, blocked) == ["42", "0"]
    assert run(tmp_path, tmp_path / "cache") == ["42", "0"]
    assert run(tmp_path, tmp_path / "cache") == ["42", "1"]
