import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from PIL import Image

import prcwm
from prcwm.cli.main import main
from prcwm.data.outputs import Output
from prcwm.data.schemas import TRACE_SCHEMA
from prcwm.pipelines.trace import TraceStage
from prcwm.report.page import render
from prcwm.tracing import join
from tests.report.test_page import MARKUP, Page
from tests.support.files import write
from tests.support.outputs import assert_same_rows, flagged_rows, generated, scanned, write_output
from tests.support.pictures import png, saved, tar_of

FROZEN = Path(__file__).parents[1] / "frozen"
IMAGE = (FROZEN / "key-v1-image.png").read_bytes()
OTHER = saved(Image.open(FROZEN / "key-v2-image.png").rotate(90))
RUN = {"workers": 1, "cpus_per_worker": 1}


@pytest.fixture(scope="module")
def folder(local_ray, tmp_path_factory):
    """A scan with a row for each outcome, two outputs of originals, and their trace."""
    folder = tmp_path_factory.mktemp("trace")
    patched = Image.open(FROZEN / "key-v1-image.png").convert("RGB")
    patched.paste("black", (100, 100, 260, 260))
    members = [("patched.jpg", saved(patched, "JPEG")), ("same.png", IMAGE)]
    write(folder / "in/a.tar", tar_of(members))
    for name in ("changed", "common", "forged", "gone", "lost", "shared", "stranger", "unread"):
        write(folder / f"in/{name}.png", OTHER if name == "forged" else IMAGE)
    rows = {row["id"].rpartition("/")[2][:-4]: row for row in flagged_rows(folder / "in")}
    for name in ("common", "lost", "shared"):
        rows[name]["message"] = name.encode()
    rows["stranger"]["key_id"], rows["unread"]["message"] = "k2", None
    write_output(folder / "scan", "scan", [*rows.values(), scanned("plain")], 4)
    write(folder / "in/changed.png", OTHER)
    (folder / "in/gone.png").unlink()

    first = [
        generated("x", data=OTHER, message=b"shared"),
        generated("sea", MARKUP, IMAGE, message=b"ann"),
    ]
    second = [generated(f"c{n}", message=b"common") for n in range(17)]
    second += [
        generated("y", data=IMAGE, message=b"shared"),
        generated("z", message=b"lost", sha256="0"),
    ]
    write_output(folder / "made/1", "generate", first)
    write_output(folder / "made/2", "generate", second, 5)
    prcwm.trace(folder / "scan", folder / "made/*", folder / "out", shard_size=4, **RUN)
    return folder


def test_each_flagged_row_gets_its_original_and_its_match(folder):
    rows = {
        row["id"].rpartition("/")[2][:-4]: row for row in pq.read_table(folder / "out").to_pylist()
    }
    found = {
        n: (r["match"], r["origin_id"], (r["reason"] or "").partition(":")[0])
        for n, r in rows.items()
    }
    assert found == {
        "same": ("same", "sea", ""),
        "shared": ("same", "y", ""),
        "patched": ("altered", "sea", ""),
        "forged": ("different", "sea", ""),
        "changed": ("unknown", "sea", "copy changed"),
        "gone": ("unknown", "sea", "copy gone"),
        "lost": ("unknown", "z", "original changed"),
        "common": ("unknown", None, "too many originals"),
        "stranger": ("unknown", None, "no original"),
        "unread": ("unknown", None, "no message"),
    }
    assert (rows["same"]["prompt"], rows["same"]["log10_p"]) == (MARKUP, -500.5)
    assert rows["same"]["similarity"] > 0.99 > 0.5 > rows["forged"]["similarity"]


def test_it_resumes_and_refuses_other_originals(folder, tmp_path, capsys):
    output = shutil.copytree(folder / "out", tmp_path / "out")
    (output / "part-00001.parquet").unlink()
    command = ["trace", str(folder / "scan"), str(folder / "made/2"), str(folder / "made/1")]
    assert main([*command, str(output), "--workers", "1"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "same 2 altered 1 different 1 unknown 6" in said and "after 2 shards" in said
    assert_same_rows(pq.read_table(output).to_pylist(), pq.read_table(folder / "out").to_pylist())
    assert main([*command[:3], str(output)]) == 2
    with pytest.raises(prcwm.InputError, match="holds no originals"):
        prcwm.trace(folder / "scan", folder / "scan", tmp_path / "other")
    with pytest.raises(prcwm.InputError, match="is a generate output"):
        prcwm.trace(folder / "made/1", folder / "made/1", tmp_path / "other")


def test_the_report_and_the_export(folder, tmp_path):
    page = Page(render(Output.open(folder / "out")))
    assert "2 of 10 flagged images differ from their original" in page.text
    order = [
        page.text.index(name) for name in ("forged.png", "patched.jpg", "gone.png", "same.png")
    ]
    assert order == sorted(order) and "script" not in page.tags
    assert f"Prompt 5 sea {MARKUP}" in page.text
    for picture in page.pictures[2:4]:  # the patched copy and its original, each outlined
        reds = [
            r > 200 and b < 90 for r, _, b in (picture.getpixel((x, 110)) for x in range(40, 75))
        ]
        assert any(reds)
    prcwm.export(folder / "out", tmp_path / "t.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "t.jsonl").read_text().splitlines()]
    assert [row["match"] for row in rows[:2]] == ["altered", "same"]


def test_the_join_reads_only_the_marks(folder, monkeypatch):
    read, real = [], pq.ParquetFile.read
    monkeypatch.setattr(pq.ParquetFile, "read", lambda s, c, **k: read.append(c) or real(s, c, **k))
    monkeypatch.setattr(join, "_ROWS_AT_ONCE", 6)
    found = join.find_originals(
        [("k1", b"shared"), ("k1", b"common")], join.parts_of(folder / "made")
    )
    assert [(str(part)[-20:], row) for part, row in found["k1", b"shared"]] == [
        ("1/part-00000.parquet", 0),
        ("2/part-00003.parquet", 2),
    ]
    assert len(found["k1", b"common"]) == 17
    assert read == [["key_id", "message"]] * 5


def test_the_kept_columns_of_the_scan_and_of_the_originals_reach_the_output(local_ray, tmp_path):
    write(tmp_path / "in/a.png", IMAGE)
    upload = flagged_rows(tmp_path / "in")[0] | {"owner": "uploader", "match": "final"}
    copies = [upload | {"id": name, "message": name.encode()} for name in ("ann", "bob", "nobody")]
    write_output(tmp_path / "scan", "scan", copies, kept=["owner", "match"])
    first = generated("x", data=IMAGE, message=b"ann", owner="Ann", source="a brief")
    second = generated("y", data=IMAGE, message=b"bob", team="red")
    write_output(tmp_path / "made/1", "generate", [first], kept=["owner", "source"])
    write_output(tmp_path / "made/2", "generate", [second], kept=["team"])

    prcwm.trace(tmp_path / "scan", tmp_path / "made", tmp_path / "out", **RUN)
    prcwm.export(tmp_path / "out", tmp_path / "out.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    expected = {
        "match": ["same", "same", "unknown"],
        "owner": ["uploader"] * 3,
        "input_match": ["final"] * 3,
        "origin_owner": ["Ann", None, None],
        "input_origin_source": ["a brief", None, None],
        "origin_team": [None, "red", None],
    }
    assert {name: [row[name] for row in rows] for name in expected} == expected


def test_a_scan_with_nothing_flagged_gives_an_empty_trace(folder, tmp_path):
    write_output(tmp_path / "scan", "scan", [scanned("plain")])
    summary = prcwm.trace(tmp_path / "scan", folder / "made", tmp_path / "out")
    assert (summary.rows, summary.finished) == (0, True)


def test_detect_traces_a_few_files(tmp_path, capsys):
    key = prcwm.Key.load(FROZEN / "key-v1.key")
    mark = {"key_id": key.id, "message": key.pack_message("frozen")}
    write_output(tmp_path / "made", "generate", [generated("sea", data=IMAGE, **mark)])
    crop = Image.open(FROZEN / "key-v1-image.png").crop((0, 64, 512, 448)).resize((400, 300))
    files = [write(tmp_path / "a.jpg", saved(crop, "JPEG")), write(tmp_path / "b.png", png())]
    command = ["detect", *files, "--key", FROZEN / "key-v1.key", "--model", "demo", "--effort=fast"]
    assert main([*map(str, command), "--originals", str(tmp_path / "made")]) == 0
    first, second = capsys.readouterr().out.splitlines()
    assert "; same picture as 'sea' ('a fox'), similarity" in first
    assert second.endswith("no watermark found")


def test_the_frozen_outputs_open(local_ray, tmp_path):
    """Those of version 0.1 are traced, and a trace of today's format is exported."""
    summary = prcwm.trace(
        FROZEN / "scan-output-v1", FROZEN / "generate-output-v1", tmp_path / "o", **RUN
    )
    assert summary.rows == sum(summary.counts.values()) > 0
    assert prcwm.export(FROZEN / "trace-output-v1", tmp_path / "t.csv").rows == 2


def test_a_traces_summary_counts_the_flags_that_are_not_authenticated():
    counts = TraceStage(TRACE_SCHEMA, [], []).counts
    assert counts({"match": "unknown", "authenticated": False}) == ["unknown", "unauthenticated"]
    assert counts({"match": "same", "authenticated": True}) == ["same"]
