import os
import shutil
import subprocess
import sys

from tests.support.originals import FROZEN


def test_a_verdict_is_printed_in_an_ascii_locale(tmp_path):
    shutil.copy(FROZEN / "key-v2-image.png", tmp_path / "café.png")
    (tmp_path / "list.txt").write_text("café.png\n", "utf-8")
    command = [sys.executable, "-m", "prcwm", "detect", str(tmp_path / "list.txt")]
    command += ["--key", str(FROZEN / "key-v2.key"), "--model", "demo", "--effort", "fast"]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(command, env=os.environ | locale, capture_output=True, check=True)
    assert rb"caf\xe9.png: WATERMARKED" in done.stdout
