"""`generate` and `scan` as a user types them."""

import contextlib
import io
import json

import pyarrow.parquet as pq
import pytest

from prcwm.cli.main import main
from prcwm.prc.key import Key
from tests.support.marked import KEY, STEPS
from tests.support.pictures import png

pytestmark = pytest.mark.usefixtures("local_ray")
FAST = ("--effort", "fast", "--workers", "1")


def prcwm(*arguments, status=0):
    """Both of its streams, with runs of white space as one space."""
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        assert main([*map(str, arguments)]) == status, said.getvalue()
    return " ".join(said.getvalue().split())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    KEY.save(folder / "key")
    Key.generate(fpr=1e-12).save(folder / "strict")
    rows = ["id,Caption,message", "007,a blue lake,own", f"long,{'red sky ' * 99},", "none,,x"]
    (folder / "prompts.csv").write_text("\n".join(rows))
    return folder


def generate(home, output, *more, key="key", **status):
    usual = ("--key", home / key, "--model", "demo", "--steps", STEPS, "--message", "usual")
    look = ("--images-per-prompt", 2, "--format", "webp", "--negative-prompt", "night")
    return prcwm("generate", home / "prompts.csv", output, *usual, *look, *more, **status)


@pytest.fixture(scope="module")
def generated(home, local_ray):
    return generate(home, home / "images", "--cpus-per-worker", 1, "--workers", 1)


def test_generate_shows_progress_and_counts_what_went_wrong(home, generated):
    assert "6 of 6 images (100%)" in generated
    assert "rows 6 truncated 2 prompts cut" in generated and "errors 2 (no prompt: 2)" in generated
    rows = pq.read_table(home / "images").to_pylist()
    assert [row["id"] for row in rows] == [
        f"{i}-{n}" for i in ("007", "long", "none") for n in "01"
    ]
    assert len({row["sha256"] for row in rows[:4]}) == 4
    assert rows[0]["image"]["bytes"][8:12] == b"WEBP"


def test_a_scan_with_two_keys_finds_each_message_at_the_strictest_rate(home, generated, tmp_path):
    keys = ("--key", home / "strict", "--key", home / "key")
    said = prcwm(
        "scan",
        home / "images",
        tmp_path,
        *keys,
        "--model",
        "demo",
        "--cpus-per-worker",
        1,
        "--workers",
        1,
    )
    assert "watermarked 4 decoded 4 messages" in said
    rows = [row for row in pq.read_table(tmp_path).to_pylist() if row["status"] == "ok"]
    assert [row["message_text"] for row in rows] == ["own", "own", "usual", "usual"]
    assert {row["key_id"] for row in rows} == {KEY.id}
    assert json.loads((tmp_path / "_job.json").read_text())["settings"]["fpr"] == 1e-12


def test_a_rerun_is_a_no_op_or_names_its_difference(home, generated):
    assert "Already done" in generate(home, home / "images")
    assert "guidance was 3.0 and is now 5.0" in generate(
        home, home / "images", "--guidance", 5, status=2
    )
    assert f"key_id was '{KEY.id}'" in generate(home, home / "images", key="strict", status=2)


def test_a_dry_run_shows_rows_shards_workers_and_columns(home, tmp_path):
    said = generate(home, tmp_path / "out", "--dry-run", "--workers", 2, "--limit", 4)
    assert "rows 4 shards 2 of up to 2 rows workers 2 with 1 CPU each" in said
    assert "prompt = 'Caption'" in said and "message = 'message'" in said
    assert not (tmp_path / "out").exists()


def test_a_scan_counts_bad_and_skipped_files_and_notices_a_changed_one(home, tmp_path):
    (images := tmp_path / "in").mkdir()
    for name, data in {
        "a.png": png(),
        "cut.png": png()[:60],
        "a.json": b"{}",
        ".DS_Store": b"x",
    }.items():
        (images / name).write_bytes(data)
    command = ("scan", images, tmp_path / "out", "--key", home / "key", *FAST)
    said = prcwm(*command)
    assert "rows 2 watermarked 0 errors 1 (" in said and "skipped 2 (" in said
    (images / "a.png").write_bytes(png(1))
    assert "the input has changed" in prcwm(*command, status=2)


def test_a_model_that_cannot_load_stops_the_job_before_any_shard(home, tmp_path):
    (model := tmp_path / "model").mkdir()
    (model / "model_index.json").write_text("{}")
    assert str(model) in generate(home, tmp_path / "out", "--model", model, status=2)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (("--message", "x" * 65), "Shorten it"),
        (("--no-watermark",), "carry no message"),
        (("--guidance", "nan"), "--guidance"),
        (("--key", "/no/such/key"), "/no/such/key"),
        (("--address", "http://127.0.0.1:0"), "prcwm submit"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(home, tmp_path, more, words):
    assert words in generate(home, tmp_path / "out", *more, status=2)
    assert not (tmp_path / "out").exists()
