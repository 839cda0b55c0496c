import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.data.locations import Location
from prcwm.pipelines import doctor
from tests.support.files import write
from tests.support.marked import KEY
from tests.support.pictures import png
from tests.support.stores import CLOUDS


def lines(capsys):
    """By check: whether it passed, and its words."""
    rows = [line.split("  ", 1)[1] for line in capsys.readouterr().out.splitlines()]
    return {row[6:16].strip(): (row.startswith("ok"), row[18:]) for row in rows}


def test_a_healthy_machine_passes_every_check_and_keeps_no_file(tmp_path, capsys):
    KEY.save(tmp_path / "key")
    (tmp_path / "a.png").write_bytes(png())
    places = {"key": "key", "input": "*.png", "output": "out"}
    flags = [f"--{name}={tmp_path / place}" for name, place in places.items()]
    assert main(["doctor", "--model", "demo", "--steps", "4", *flags]) == 0
    found = lines(capsys)
    assert list(found) == ["cuda", "versions", "key", "model", "input", "output", "round trip"]
    assert found["key"][1] == f"{KEY.id}, paper code"
    assert found["round trip"][1].endswith("read its message")
    assert not list((tmp_path / "out").iterdir())


def test_each_fault_has_its_own_line_with_the_fix(tmp_path, capsys):
    (tmp_path / "list.txt").write_text("lost.png\n")
    places = {"key": "none", "input": "list.txt", "output": "list.txt/out"}
    assert main(["doctor", *(f"--{name}={tmp_path / p}" for name, p in places.items())]) == 1
    failed = {name: words for name, (passed, words) in lines(capsys).items() if not passed}
    assert list(failed) == ["key", "model", "input", "output", "round trip"]
    assert "HF_TOKEN" in failed["model"] and "Check the mount" in failed["input"]


@pytest.fixture
def examine(tmp_path, monkeypatch, capsys):
    """Gives the lines of a doctor that loads no model."""
    monkeypatch.chdir(tmp_path)
    for check in ("cuda", "model", "round_trip"):
        monkeypatch.setattr(doctor._Node, check, lambda _: "")
    for name, content in {
        "p.txt": "a fox\n",
        "odd.csv": "scene,mood\na fox,calm\n",
        "twice.csv": "id,prompt\n1,a fox\n1,a dog\n",
        "images/a.png": png(),
        "images/b.png": png(),
        "images/twice.csv": "id,path\n1,a.png\n1,b.png\n",
        "gaps.txt": "lost.png\nimages/a.png\n",
        "web.txt": "https://example.org/a.png\n",
        "junk/a.dat": b"\0\1\2",
        "damaged/_job.json": "{",
    }.items():
        write(tmp_path / name, content)

    def run(words):
        status = main(["doctor", *words.split()])
        found = lines(capsys)
        assert status == int(not all(passed for passed, _ in found.values()))
        return found

    return run


@pytest.mark.parametrize(
    ("flags", "passes", "words"),
    [
        ("p.txt", True, "1 prompt for generate"),
        ("images", True, "2 images for scan"),
        ("odd.csv", False, "Name the right one with --prompt-column"),
        ("odd.csv --prompt-column scene", True, "1 prompt for generate"),
        ("twice.csv", False, "duplicate id '1'"),
        ("images/twice.csv", False, "duplicate id '1'"),
        ("images/twice.csv --id-column=", True, "2 images for scan"),
        ("gaps.txt", True, "2 images for scan"),
        ("web.txt", False, "prcwm does not download"),
        ("junk", False, "holds no images"),
    ],
)
def test_an_input_fails_if_a_job_would_refuse_it(examine, flags, passes, words):
    passed, said = examine(f"--input {flags}")["input"]
    assert passed == passes
    assert words in said


@pytest.mark.parametrize("name", ["tfr", "mds", "warc", "photos.lance", "flyer.pdf"])
def test_images_in_a_format_that_is_not_read_fail(examine, shared_data, name):
    passed, said = examine(f"--input {shared_data / 'more-cases' / name}")["input"]
    assert not passed
    assert "not read" in said


@pytest.mark.parametrize(
    ("output", "words"),
    [("images", "but no job"), ("p.txt", "is a file"), ("damaged", "is damaged")],
)
def test_an_output_fails_if_a_job_would_refuse_it(examine, output, words):
    passed, said = examine(f"--output {output}")["output"]
    assert not passed
    assert words in said


@pytest.mark.parametrize(
    ("store", "words"),
    [
        *[(store, "refuses a second writer") for store in (*CLOUDS, "directory bucket")],
        ("no conditions", "has no conditional writes"),
        ("rclone", "has no conditional writes"),  # it ignores them
    ],
    indirect=["store"],
)
def test_a_store_is_asked_whether_it_refuses_a_second_writer(examine, store, words):
    passed, said = examine(f"--output {store}")["output"]
    assert passed
    assert words in said
    assert not list(store.walk())


def test_a_begun_job_is_held_to_what_was_given(examine):
    KEY.save("key")
    prcwm.Key.generate(code="robust").save("other")
    job = {"model": "demo", "dry_run": True, "workers": 1}
    made = prcwm.generate("p.txt", "made", KEY, steps=4, images_per_prompt=2, **job)
    made.manifest.claim(Location.parse("made"))
    scanned = prcwm.scan("images", "scanned", [KEY, "other"], effort="fast", **job)
    scanned.manifest.claim(Location.parse("scanned"))
    for same in ("made --input p.txt --steps 4", "scanned --input images"):
        assert examine(f"--key key --model demo --output {same}")["output"][0]
    for other, words in {
        "made --key other": "key_id was",
        "made --steps 5": "steps was 4 and is now 5",
        "scanned --model sdxl": "model was 'demo'",
        "made --input odd.csv --prompt-column mood": "the input has changed",
        "scanned --input images/a.png": "the input has changed",
    }.items():
        passed, said = examine(f"--output {other}")["output"]
        assert not passed
        assert words in said
