"""A detection takes its models and sizes from what `generate` recorded of its input."""

import gzip
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.data.images import ImageSource
from prcwm.data.locations import Location
from prcwm.engine.manifest import Manifest
from prcwm.pipelines import provenance
from prcwm.pipelines.provenance import provenance_of_inputs, provenance_of_parts
from prcwm.tracing.join import parts_of
from tests.support.files import write
from tests.support.outputs import failed, generated, write_output
from tests.support.pictures import png, zip_of

FROZEN = Path(__file__).parents[1] / "frozen"
KEY_FILE = str(FROZEN / "key-v1.key")
KEY = prcwm.Key.load(KEY_FILE)
MARKED = (FROZEN / "key-v1-image.png").read_bytes()  # by the demo model, at 512 x 512


def make_output(folder, model="demo", sizes=((512, 512),), key_id=KEY.id):
    rows = [
        generated(f"{folder.name}{n}", data=MARKED, width=width, height=height, key_id=key_id)
        for n, (width, height) in enumerate(sizes)
    ]
    write_output(folder, "generate", [failed(f"{folder.name}-bad"), *rows], shard_size=1)
    settings = {"model": model, "key_id": key_id, "row_settings": len(sizes) > 1 or None}
    Manifest("generate", settings, "p.txt", 0, 0, 1, [], "00", "today").claim(
        Location.parse(folder)
    )
    return folder


@pytest.fixture(autouse=True)
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_output(Path("made/a"))
    prcwm.export("made/a", "files")
    prcwm.export("made/a", "shards", format="webdataset")
    prcwm.export("made/a", "one.tar")
    write(tmp_path / "one.tar.gz", gzip.compress(Path("one.tar").read_bytes()))
    write(tmp_path / "list.txt", "files/a0.png\n")


def planned(images, output="out", keys=KEY, **options):
    summary = prcwm.scan(images, output, keys, effort="fast", dry_run=True, **options)
    settings = summary.manifest.settings
    return settings["model"], settings["sizes"], " ".join(summary.remarks)


FORMS = [
    *("made/a", "made", "made/*", "made/a/part-00001.parquet", "made/*/*.parquet"),
    *("files", "files/a0.png", "files/*.png", "files/metadata.jsonl", "list.txt"),
    *("shards", "shards/00000.tar", "one.tar", "one.tar.gz"),
]


@pytest.mark.parametrize("images", FORMS)
def test_every_form_of_an_output_gives_its_model_and_size(images):
    note = "using --model demo --size 512x512, which the images were generated with"
    assert planned(images) == ("demo", [[512, 512]], note)


def test_detect_finds_the_mark_with_no_model_and_says_which_it_took(capsys):
    assert main(["detect", "files/a0.png", "one.tar", "--key", KEY_FILE, "--effort", "fast"]) == 0
    out, err = capsys.readouterr()
    assert out.count("message 'frozen'") == 2
    assert err.startswith("note: using --model demo --size 512x512")


def test_the_hint_after_a_miss_names_the_model_first(capsys):
    shutil.copy("files/a0.png", "photo.png")
    assert main(["detect", "photo.png", "--key", KEY_FILE, "--effort", "fast"]) == 0
    out, err = capsys.readouterr()
    assert "no watermark found" in out
    assert err.startswith("To look harder: --model must name the model")


def test_several_outputs_and_the_sizes_of_single_rows_add_up():
    make_output(Path("made/b"), "sd2.1", [(512, 512), (768, 512)])
    prcwm.export("made/b", "b.tar")
    assert planned("made")[:2] == (["demo", "sd2.1"], [[512, 512], [768, 512]])
    assert planned("b.tar")[:2] == ("sd2.1", [[512, 512], [768, 512]])
    found = provenance_of_parts(parts_of("made/*"))
    assert (found.models, found.sizes) == ({"demo", "sd2.1"}, {(512, 512), (768, 512)})


def test_many_sizes_narrow_nothing():
    make_output(Path("made/b"), sizes=[(512, 512 + 64 * n) for n in range(9)])
    prcwm.export("made/b", "shards/b.tar")
    assert planned("made")[:2] == planned("shards")[:2] == ("demo", [])


@pytest.mark.parametrize("folder", ["made", "files", "shards"])
def test_another_image_among_them_keeps_the_default_model_and_every_size(folder):
    write(Path(folder, "upload.png"), png())
    models, sizes, said = planned(folder)
    assert (models, sizes) == (["demo", "sd2.1"], [])
    assert "sd2.1 is tried too" in said


def test_a_document_among_them_may_hold_other_images():
    write(Path("made/memo.docx"), zip_of([("word/media/image1.png", png())]))
    assert planned("made")[:2] == (["demo", "sd2.1"], [])


def test_what_is_given_wins_and_a_contradiction_is_a_warning(caplog):
    assert planned("files", model="sd2.1")[:2] == ("sd2.1", [])
    assert "generated with demo, and their marks can be missed under sd2.1" in caplog.text
    assert planned("files", sizes="768x512")[:2] == ("demo", [[768, 512]])
    assert "generated at 512x512, which --size leaves out" in caplog.text
    assert (
        f"marked with key {KEY.id}, which is not" in planned("files", keys=prcwm.Key.generate())[2]
    )
    caplog.clear()
    assert planned("files", model="demo", sizes=()) == ("demo", [], "")
    assert not caplog.text


def test_another_name_of_the_same_model_is_no_contradiction():
    make_output(Path("b"), "stabilityai/stable-diffusion-2-1-base")
    assert "missed" not in planned("b", model="sd2.1")[2]


def test_a_model_folder_that_is_gone_is_named(tmp_path):
    make_output(Path("b"), str(tmp_path / "gone"))
    model, sizes, said = planned("b")
    assert (model, sizes) == ("sd2.1", [])
    assert "That model is not there" in said


def test_a_size_that_a_key_does_not_fit_narrows_nothing():
    make_output(Path("b"), sizes=[(64, 64)])
    assert planned("b")[:2] == ("demo", [])


@pytest.mark.parametrize("given", [{}, {"model": "demo"}], ids=str)
def test_a_scan_that_was_begun_without_them_resumes_without_them(given):
    then = {"model": "sd2.1", "sizes": ()} | given
    begun = prcwm.scan("made/a", "out", KEY, effort="fast", dry_run=True, **then).manifest
    replace(begun, prcwm="0.2.0").claim(Location.parse("out"))
    model, sizes, said = planned("made/a", **given)
    assert (model, sizes) == (then["model"], [])
    assert ("Give --model demo, and a new OUTPUT" in said) == (not given)


@pytest.mark.parametrize(
    "line", ["{", "[]", '{"prcwm_model": 7}', json.dumps({"file_name": "a0.png"}), "\0" * 99]
)
def test_a_record_that_is_damaged_or_foreign_says_nothing(line):
    write(Path("files/metadata.jsonl"), line)
    write(Path("made/a/_job.json"), line)
    assert planned("files") == planned("made") == ("sd2.1", [], "")


def test_the_search_of_other_images_ends_early(monkeypatch):
    monkeypatch.setattr(provenance, "_MOST_UNKNOWN_FILES", 2)
    for name in "01":
        write(Path(f"made/{name}.png"), png())
    assert provenance_of_inputs([ImageSource("made")]) == provenance.UNKNOWN


@pytest.mark.parametrize("s3", ["moto"], indirect=True)
def test_exports_on_s3_are_known_too(s3):
    prcwm.export("made/a", s3 / "files")
    prcwm.export("made/a", s3 / "shards", format="webdataset")
    for images in (s3, s3 / "files/a0.png", s3 / "shards"):
        assert planned(images)[:2] == ("demo", [[512, 512]])
