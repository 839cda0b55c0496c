"""What was written or stored with version 0.1 goes on working."""

import os
import runpy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image

import prcwm
from prcwm.cli.main import main
from prcwm.data.images import decode_image
from prcwm.models.reader.file import read_reader, reader_for
from prcwm.models.registry import resolve_model

FROZEN = Path(__file__).parent / "frozen"
KEY = FROZEN / "key-v1.key"
RUN = {"workers": 1, "cpus_per_worker": 1}
ROWS = {"prompts": (11, 9), "images": (5, 8), "list.txt": (3, 2)}  # then, and now

pytestmark = pytest.mark.usefixtures("local_ray")


@pytest.fixture
def unfinished(tmp_path, monkeypatch):
    """Jobs with the first of their two shards done, and their inputs."""
    shutil.copytree(FROZEN / "unfinished-0.1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("prompts.txt").write_text("a red desert\nthe blue sea\n")
    Path("images").mkdir()
    for name in "ab":
        os.utime(shutil.copy(FROZEN / "key-v1-image.png", f"images/{name}.png"), (1e9, 1e9))


def test_a_program_of_that_version_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["program", str(tmp_path)])
    runpy.run_path(str(FROZEN / "program-0.1.py"), run_name="__main__")
    assert capsys.readouterr().out == "done\n"


def test_generate_resumes_with_the_image_that_it_would_have_made(unfinished):
    look = {"model": "demo", "steps": 4, "width": 256, "height": 256, "format": "jpeg"}
    assert prcwm.generate("prompts.txt", "generate", KEY, message="old", **look, **RUN).shards_kept
    images = [decode_image(cell["bytes"].as_py()) for cell in pq.read_table("generate")["image"]]
    quarters = np.asarray(images[1].convert("L").resize((2, 2), Image.Resampling.BOX), float)
    assert quarters == pytest.approx(np.array([[165, 165], [112, 105]]), abs=1)


def test_scan_resumes_after_the_shipped_reader_is_retrained(unfinished, capsys):
    own = read_reader(FROZEN / "reader-v1.safetensors")
    with pytest.raises(prcwm.InputError, match="reader_fingerprint was"):
        prcwm.scan("images", "scan", KEY, model="demo", effort="fast", reader=own)
    summary = prcwm.scan("images", "scan", KEY, model="demo", effort="fast", **RUN)
    assert (summary.shards_kept, summary.counts["decoded"]) == (1, 2)
    assert len({pq.read_schema(part).names[-1] for part in Path("scan").glob("part-*")}) == 1
    assert main(["status", "scan"]) == 0
    retrained = reader_for(resolve_model("demo"), None)
    now = f"prcwm {prcwm.__version__}, reader {retrained.fingerprint[:16]}"
    assert f"parts differ 1 by prcwm 0.1.0; 1 by {now}\n" in capsys.readouterr().out


def test_the_other_jobs_resume(unfinished):
    demo = {"model": "demo", **RUN}
    study = {"schemes": "prc:effort=fast", "attacks": "jpeg:50", "steps": 4}
    for summary in (
        prcwm.scan("images", "scan-sd21", KEY, effort="fast", **RUN),
        prcwm.calibrate("prompts.txt", "calibrate", steps=2, train_steps=2, **demo).summary,
        prcwm.evaluate("prompts.txt", "evaluate", **study, **demo).summary,
    ):
        assert (summary.shards_kept, summary.finished, summary.errors) == (1, True, {})


def test_a_job_keeps_the_rows_that_it_began_with_though_they_are_now_read_otherwise(tmp_path):
    """The manifests are version 0.1's, of inputs that it misread."""
    shutil.copytree(FROZEN / "misread-0.1", tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob("*"):
        os.utime(file, (1e9, 1e9))
    fast = {"model": "demo", "effort": "fast", "dry_run": True}
    jobs = {
        "prompts": partial(prcwm.generate, key=KEY, model="demo", dry_run=True),
        "images": partial(prcwm.scan, keys=KEY, **fast),
        "list.txt": partial(prcwm.scan, keys=KEY, **fast),
    }
    for name, job in jobs.items():
        begun = job(tmp_path / name, tmp_path / f"from-{name}")
        afresh = job(tmp_path / name, tmp_path / "new")
        assert (begun.manifest.prcwm, begun.inputs) == ("0.1.0", ROWS[name][0])
        assert afresh.inputs == ROWS[name][1]
