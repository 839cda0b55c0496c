"""What was written or stored with version 0.2 goes on working."""

import gzip
import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.data.images import decode_image

FROZEN = Path(__file__).parent / "frozen"
KEY = FROZEN / "key-v2.key"
RUN = {"workers": 1, "cpus_per_worker": 1}
SCAN = {"model": "demo", "effort": "fast", "sizes": [(256, 256)], **RUN}
IDS = ["desert", "sea", "forest"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Finished outputs, and the same jobs with only the first of their two shards done."""
    for name in ("generated-0.2", "scanned-0.2", "traced-0.2"):
        shutil.copytree(FROZEN / name, tmp_path / name)
    shutil.copytree(FROZEN / "unfinished-0.2", tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob("*"):
        os.utime(file, (1e9, 1e9))
    monkeypatch.chdir(tmp_path)


def column(output, name):
    return pq.read_table(output)[name].to_pylist()


def pictures(output):
    return np.array([decode_image(cell["bytes"]) for cell in column(output, "image")], float)


def assert_resumed(summary, output, finished):
    """The new part has the columns of the old one, and the rows that version 0.2 gave it."""
    assert (summary.shards_kept, summary.finished, summary.errors) == (1, True, {})
    old, new = (pq.read_schema(part) for part in sorted(Path(output).glob("part-*")))
    assert new.names == old.names
    assert column(output, "id") == IDS
    assert column(output, "message") == column(finished, "message")


def test_a_program_of_that_version_runs(local_ray, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["program", str(tmp_path)])
    runpy.run_path(str(FROZEN / "program-0.2.py"), run_name="__main__")
    assert capsys.readouterr().out.endswith("done\n")


@pytest.mark.parametrize("output", ["generated-0.2", "scanned-0.2", "traced-0.2"])
def test_an_output_is_shown_and_exported(stored, output):
    assert main(["status", output]) == 0
    assert main(["report", output, "--to", "page.html"]) == 0
    assert "forest" in Path("page.html").read_text()
    assert prcwm.export(output, "rows.jsonl").rows == 3
    assert '"owner": "cy"' in Path("rows.jsonl").read_text()


def test_its_images_are_detected_and_traced(local_ray, stored):
    prcwm.scan("generated-0.2", "verdicts", KEY, **SCAN)
    assert column("verdicts", "message") == column("generated-0.2", "message")
    assert column("verdicts", "message_text")[0] == "asset 42"
    assert prcwm.trace("verdicts", "generated-0.2", "traced", **RUN).counts == {"same": 3}
    assert column("traced", "origin_id") == IDS
    assert column("traced", "origin_owner") == ["ann", "bob", "cy"]


def test_its_scan_spares_a_later_one_the_work(stored):
    summary = prcwm.scan("generated-0.2", "later", KEY, skip_done="scanned-0.2", **SCAN)
    assert (summary.rows, summary.skipped["done already"]) == (0, 3)


def test_generate_resumes_with_the_image_and_the_id_that_it_would_have_made(local_ray, stored):
    look = {"model": "demo", "steps": 10, "width": 256, "height": 256, "format": "jpeg"}
    summary = prcwm.generate("prompts.csv", "generate", KEY, keep_columns="owner", **look, **RUN)
    assert_resumed(summary, "generate", "generated-0.2")
    assert np.abs(pictures("generate")[-1] - pictures("generated-0.2")[-1]).mean() < 1


def test_scan_resumes(local_ray, stored):
    summary = prcwm.scan("generated-0.2", "scan", KEY, keep_columns="owner", **SCAN)
    assert_resumed(summary, "scan", "scanned-0.2")
    assert column("scan", "owner") == ["ann", "bob", "cy"]


def test_trace_resumes(local_ray, stored):
    summary = prcwm.trace("scanned-0.2", "generated-0.2", "trace", **RUN)
    assert_resumed(summary, "trace", "traced-0.2")
    assert column("trace", "origin_id") == IDS


def test_a_scan_that_stored_its_plan_resumes(local_ray, stored):
    # Its paths were frozen as relative ones. A real plan's are absolute, as workers need them.
    (plan,) = Path("scan-stored-plan/_plan").glob("*.gz")
    text = gzip.decompress(plan.read_bytes()).decode()
    text = text.replace('"generated-0.2/', f'"{Path.cwd()}/generated-0.2/')
    plan.write_bytes(gzip.compress(text.encode()))
    summary = prcwm.scan("generated-0.2", "scan-stored-plan", KEY, **SCAN)
    assert_resumed(summary, "scan-stored-plan", "scanned-0.2")
