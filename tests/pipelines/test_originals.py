"""Generate, scan against the originals and trace, as jobs."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.data.images import ImageSource, decode_image
from prcwm.data.outputs import Output
from prcwm.engine.options import RunOptions
from prcwm.models.diffusion import DiffusionModel
from prcwm.pipelines import index
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.provenance import provenance_of_inputs
from prcwm.pipelines.scan import ScanStage
from prcwm.report.page import render
from prcwm.watermark.originals import pieces
from tests.support.originals import FROZEN, INDEXED, blotched_parts, blotches, write_originals
from tests.support.pipelines import FAMILIES

KEY = str(FROZEN / "key-v3.key")
RUN = {"workers": 1, "cpus_per_worker": 1}
LONG_MESSAGE = "a message of any length " * 100

pytestmark = pytest.mark.usefixtures("local_ray")


@pytest.fixture(scope="module")
def folder(local_ray, tmp_path_factory):
    """Two originals, one with a seed and a size of its own; a copy of each; and their scan."""
    folder = tmp_path_factory.mktemp("originals")
    prompts = [
        {"id": "desert", "prompt": "a red desert", "message": LONG_MESSAGE},
        {"id": "sea", "prompt": "the blue sea", "seed": 7, "width": 384},
    ]
    (folder / "prompts.jsonl").write_text("\n".join(map(json.dumps, prompts)))
    look = {"model": "demo", "steps": 10, "width": 256, "height": 256, "sampler": "euler-a"}
    prcwm.generate(
        folder / "prompts.jsonl", folder / "images", KEY, row_settings=True, **look, **RUN
    )
    (folder / "uploads").mkdir()
    for row in pq.read_table(folder / "images").to_pylist():
        decode_image(row["image"]["bytes"]).save(folder / f"uploads/{row['id']}.jpg")
    blotches(0, (256, 256)).save(folder / "uploads/stranger.jpg")
    arguments = [
        str(folder / "uploads"),
        str(folder / "verdicts"),
        "--key",
        KEY,
        "--effort",
        "fast",
    ]
    assert main(["scan", *arguments, "--originals", str(folder / "ima*"), "--workers", "1"]) == 0
    return folder


def test_a_scan_needs_a_key_and_the_originals_alone(folder):
    rows = pq.read_table(folder / "verdicts").to_pylist()
    assert [(r["origin_id"], r["message_text"], r["authenticated"], r["model"]) for r in rows] == [
        ("desert", LONG_MESSAGE, True, "demo"),
        ("sea", None, True, "demo"),
        (None, None, None, None),
    ]
    assert "original <bdi>desert</bdi>" in render(Output.open(folder / "verdicts"))


def test_the_output_still_opens_and_scans_as_it_did_before_it_had_an_index(folder, tmp_path):
    assert list((folder / "images/__index").rglob("*.parquet"))
    assert [len(each) for each in pq.read_table(folder / "images")["noise_id"].to_pylist()] == [
        16
    ] * 2
    images = folder / "images"
    summary = prcwm.scan(images, tmp_path, KEY, originals=images, dry_run=True)
    assert summary.inputs == 2
    assert provenance_of_inputs([ImageSource(images)]).has_other_images is False


def test_a_model_that_contradicts_the_originals_wins_with_a_warning(folder, tmp_path, caplog):
    given = {"originals": folder / "images", "effort": "fast", "dry_run": True}
    prcwm.scan(folder / "uploads", tmp_path, KEY, model="demo", **given)
    assert "originals were made with" not in caplog.text
    summary = prcwm.scan(folder / "uploads", tmp_path, KEY, model="sdxl", **given)
    assert summary.manifest.settings["model"] == "sdxl"
    assert "originals were made with demo" in caplog.text


def test_a_size_that_leaves_out_the_originals_wins_with_a_warning(folder, tmp_path, capsys):
    uploads, images = folder / "uploads", folder / "images"
    first, second = prcwm.Originals.open(images).sizes
    given = {"originals": images, "effort": "fast", "dry_run": True}
    assert not prcwm.scan(uploads, tmp_path, KEY, sizes=[first, second], **given).remarks
    (remark,) = prcwm.scan(uploads, tmp_path, KEY, sizes=first, **given).remarks
    assert remark.startswith("originals were generated at {}x{},".format(*second))
    flags = ["--key", KEY, "--effort", "fast", "--originals", str(images)]
    flags += ["--size", "{}x{}".format(*first)]
    assert main(["detect", str(uploads / "sea.jpg"), *flags]) == 0
    assert f"warning: {remark}" in capsys.readouterr().err


def test_trace_goes_by_the_origin_id_though_the_originals_have_moved(folder, tmp_path):
    moved = shutil.copytree(folder / "images", tmp_path / "moved")
    prcwm.trace(folder / "verdicts", moved, tmp_path / "traced", **RUN)
    rows = pq.read_table(tmp_path / "traced").to_pylist()
    assert [(r["origin_id"], r["match"]) for r in rows] == [("desert", "same"), ("sea", "same")]
    assert rows[1]["origin_source"].startswith(str(moved))


def test_detect_names_the_original_and_compares_it(folder, capsys):
    upload, images = str(folder / "uploads/sea.jpg"), str(folder / "images")
    assert main(["detect", upload, "--key", KEY, "--effort", "fast", "--originals", images]) == 0
    assert "same picture as 'sea'" in capsys.readouterr().out


def test_a_stage_for_ray_data_takes_originals(folder):
    stage = ScanStage(KEY, effort="fast", originals=folder / "images")
    assert stage({"path": [str(folder / "uploads/sea.jpg")]})["origin_id"].to_pylist() == ["sea"]


@pytest.mark.parametrize("command", [["scan", "uploads", "new"], ["detect", "uploads"]])
def test_an_indexed_key_without_originals_is_refused(folder, command, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main([*command, "--key", KEY]) == 2
    assert "read only against the originals" in capsys.readouterr().err
    assert not (folder / "new").exists()


def test_other_originals_do_not_resume_a_scan_and_are_named_to_skip_done(folder, tmp_path, caplog):
    more = [folder / "images", write_originals(tmp_path / "more", blotched_parts(1))]
    settings = {"originals": more, "effort": "fast", "dry_run": True}
    with pytest.raises(prcwm.InputError, match="originals was"):
        prcwm.scan(folder / "uploads", folder / "verdicts", KEY, **settings)
    prcwm.scan(folder / "uploads", tmp_path / "new", KEY, skip_done=folder / "verdicts", **settings)
    assert "had another --originals" in caplog.text
    assert not (tmp_path / "more/__index").exists()


def test_two_jobs_share_no_id_unless_they_share_a_seed():
    def noise_id(nonce):
        stage = GenerateStage(INDEXED, "demo", steps=1, width=128, height=128, nonce=nonce)
        return stage({"id": ["a"], "prompt": ["a fox"]})["noise_id"][0].as_py()

    assert noise_id(None) != noise_id(None)
    assert noise_id(b"seed") == noise_id(b"seed")


@pytest.mark.parametrize("family", FAMILIES)
def test_every_familys_row_gives_back_the_noise_that_it_started_from(
    family, shrunk_folder, tmp_path, monkeypatch
):
    used, sample = [], DiffusionModel.sample

    def recording(model, prompts, latents, *others):
        used.append(latents[0].numpy().copy())
        return sample(model, prompts, latents, *others)

    monkeypatch.setattr(DiffusionModel, "sample", recording)
    stage = GenerateStage(INDEXED, shrunk_folder(family), steps=2, width=128, height=96)
    rows = stage({"id": ["a"], "prompt": ["hills"], "message": ["m"]}).to_pylist()
    (catalogue,) = prcwm.Originals.open(write_originals(tmp_path, [rows])).catalogues
    np.testing.assert_array_equal(catalogue.original(0, [INDEXED]).noise(used[0].shape), used[0])


def test_workers_build_the_index_and_a_killed_build_resumes(tmp_path, monkeypatch):
    output = write_originals(tmp_path / "images", blotched_parts(4))
    originals = prcwm.Originals.open(output)
    monkeypatch.setattr(index, "_MOST_BYTES_ON_THE_DRIVER", 0)
    with index.indexed(originals, RunOptions(workers=1)):
        first, *others = sorted(output.glob("__index/*/part-*.parquet"))
    for lost in [*others, first.with_name("_SUCCESS")]:  # as a driver that was killed leaves it
        lost.unlink()
    done = pq.read_table(first)["id"].to_pylist()
    with index.indexed(originals, RunOptions(workers=1)):
        later = [path for path in output.glob("__index/*/part-*.parquet") if path != first]
    again = [name for path in later for name in pq.read_table(path)["id"].to_pylist()]
    assert done and again
    assert sorted(done + again) == [f"part-0000{number}.parquet" for number in range(4)]
    monkeypatch.setattr(pieces, "index_part", None)  # nothing is left for a worker to index
    assert len(originals) == 12
