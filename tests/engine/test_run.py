"""Whole jobs of the toy stage, on a local Ray."""

import os
import shutil
import signal
from dataclasses import replace

import pyarrow.parquet as pq
import pytest

from prcwm.data.locations import Location
from prcwm.engine import receipts
from prcwm.engine.options import RunOptions
from prcwm.engine.parts import list_parts
from prcwm.engine.run import run_job
from prcwm.engine.status import read_status
from prcwm.errors import InputError, JobError, StorageError
from tests.support.stages import Number, Slow, assert_whole, read_rows, toy_job, waiting

pytestmark = pytest.mark.usefixtures("local_ray")
ONE = RunOptions(workers=1, shard_size=4)


@pytest.fixture(scope="module")
def done(tmp_path_factory, local_ray):
    """Neither worker gets past its first row until both have one."""
    folder, seen = tmp_path_factory.mktemp("done"), []

    def progress(count, total):
        seen.append((count, total))
        if len(waiting(folder)) == 2:
            (folder / "go").touch()

    job = toy_job(folder / "out", 40, {"*": "wait"}, folder)
    summary = run_job(job, RunOptions(progress=progress))
    return folder / "out", summary, seen


@pytest.fixture
def copy(done, tmp_path):
    return shutil.copytree(done[0], tmp_path / "out")


def test_a_small_job_uses_every_worker_and_loads_once(done):
    output, summary, seen = done
    rows = assert_whole(output, 40)
    assert len({row["pid"] for row in rows}) == summary.workers == 2
    assert {(row["loads"], row["threads"]) for row in rows} == {(1, "1")}
    assert (summary.rows, summary.counts, seen[-1]) == (40, {"even": 20}, (40, 40))
    assert pq.read_table(output).to_pylist() == rows


def test_a_finished_job_reruns_as_a_no_op(copy, monkeypatch):
    monkeypatch.delattr("prcwm.engine.session.ray_session")
    before = list(Location.parse(copy).walk())
    assert run_job(toy_job(copy, 40, finish=pytest.fail)).shards_kept == 10
    assert list(Location.parse(copy).walk()) == before


def test_a_rerun_makes_only_what_is_missing_and_sweeps_up(copy):
    (copy / "part-00003.parquet").rename(copy / f"_part-00003.parquet.{'0' * 16}.tmp")
    before, finished = read_rows(copy), []
    summary = run_job(toy_job(copy, 40, finish=finished.append), RunOptions(shard_size=7))
    rows = assert_whole(copy, 40)
    assert rows[:12] + rows[16:] == before
    assert (summary.shards_kept, finished) == (9, [Location.parse(copy)])
    assert not list(copy.glob("*.tmp"))


def test_a_last_step_that_failed_is_run_again(copy):
    (copy / "_SUCCESS").unlink()
    with pytest.raises(ZeroDivisionError):
        run_job(toy_job(copy, 40, finish=lambda _: 1 / 0))
    run_job(toy_job(copy, 40, finish=lambda output: (output / "_sum").write_bytes(b"")))
    assert (copy / "_sum").exists() and (copy / "_SUCCESS").exists()


def test_other_settings_and_another_input_are_refused(copy):
    with pytest.raises(InputError, match="steps was None and is now 3"):
        run_job(toy_job(copy, 40, settings={"steps": 3}))
    with pytest.raises(InputError, match="had 40 rows and now has 41"):
        run_job(toy_job(copy, 41))


def test_a_users_files_are_never_an_output(tmp_path):
    (tmp_path / "thesis.tex").touch()
    for output in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(InputError, match="new or empty folder"):
            run_job(toy_job(output, 4))


def test_a_dry_run_writes_nothing(tmp_path):
    summary = run_job(toy_job(tmp_path / "out", 10), RunOptions(dry_run=True, shard_size=3))
    assert (summary.inputs, summary.shards, summary.workers) == (10, 4, 2)
    assert not (tmp_path / "out").exists()


def test_a_gpu_that_cannot_be_had_is_reported_at_once(tmp_path):
    with pytest.raises(InputError, match="do not fit in 0 GPU and 2 CPU"):
        run_job(toy_job(tmp_path, 4), RunOptions(gpus_per_worker=1))


def test_a_model_that_does_not_load_leaves_the_output_free(tmp_path):
    with pytest.raises(InputError, match="no such model"):
        run_job(toy_job(tmp_path, 4, {"load": "no model"}), ONE)
    assert not list(tmp_path.iterdir())


def test_a_replacement_that_cannot_load_does_not_end_the_job(tmp_path, caplog):
    faults = {"5": "die once", "reload": "no model once"}
    assert not run_job(toy_job(tmp_path / "out", 8, faults, tmp_path), ONE).errors
    assert "replacing a worker (cannot load: no such model)" in caplog.text
    assert_whole(tmp_path / "out", 8)


def test_status_reads_only_the_footers_that_it_has_no_copy_of(copy, monkeypatch):
    (copy / "part-00003.parquet").unlink()
    run_job(toy_job(copy, 40), ONE)
    read, real = [], receipts.read_receipt
    monkeypatch.setattr(receipts, "read_receipt", lambda *a: read.append(a[1]) or real(*a))
    assert (read_status(copy).rows, read) == (40, [])
    (copy / "part-00001.parquet").unlink()
    os.utime(copy / "part-00002.parquet", (1, 1))
    assert (read_status(copy).rows, read) == (36, [2])
    (copy / receipts.NAME).write_bytes(b"damaged")
    assert (read_status(copy).rows, len(read)) == (36, 10)


def test_a_worker_that_dies_and_one_that_hangs_are_replaced(tmp_path, caplog):
    job = toy_job(tmp_path / "out", 24, {"5": "die once", "21": "hang once"}, tmp_path)
    summary = run_job(job, replace(ONE, deadline=8))
    assert_whole(tmp_path / "out", 24)
    assert not summary.errors
    assert "process died" in caplog.text and "no progress in 8 s" in caplog.text


@pytest.mark.slow
def test_a_batch_that_outlasts_the_deadline_but_moves_is_left_alone(tmp_path, caplog):
    job = replace(toy_job(tmp_path / "out", 2), stage=lambda manifest: Slow(manifest.nonce, 10))
    run_job(job, replace(ONE, deadline=4))
    assert_whole(tmp_path / "out", 2)
    assert "replacing" not in caplog.text


def test_a_poison_row_becomes_an_error_row_among_its_neighbours(tmp_path):
    summary = run_job(toy_job(tmp_path, 4, {"2": "raise"}), ONE)
    rows = assert_whole(tmp_path, 4, but={"2"})
    assert rows[2]["error"] == "crash: ZeroDivisionError: a bug"
    assert summary.errors == {"crash": 1}


def test_an_outage_fails_the_job_and_commits_no_error_row(tmp_path, caplog):
    with pytest.raises(StorageError):
        run_job(toy_job(tmp_path, 12, {"9": "outage"}), ONE)
    assert {(row["status"], int(row["id"]) < 8) for row in read_rows(tmp_path)} == {("ok", True)}
    assert "Run the same command again to resume" in caplog.text


def test_an_input_that_vanishes_whole_is_an_outage(tmp_path):
    (tmp_path / "mounted").touch()

    def progress(*_):
        if waiting(tmp_path):
            (tmp_path / "mounted").unlink(missing_ok=True)
            (tmp_path / "go").touch()

    items = [Number(str(n), location=Location.parse(tmp_path / "mounted")) for n in range(4)]
    job = toy_job(tmp_path / "out", items, {"0": "wait", "3": "refuse"}, tmp_path)
    with pytest.raises(StorageError, match="Check the mount"):
        run_job(job, replace(ONE, progress=progress))
    assert not list_parts(job.output)


def test_sigterm_stops_cleanly_and_says_how_to_resume(tmp_path, caplog):
    job = toy_job(tmp_path / "out", 12, {"8": "hang"})

    def progress(*_):
        if list_parts(job.output):
            os.kill(os.getpid(), signal.SIGTERM)

    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, replace(ONE, progress=progress))
    assert "Run the same command again to resume" in caplog.text
    assert signal.getsignal(signal.SIGTERM) == handler
    assert run_job(toy_job(job.output, 12), ONE).shards_kept in (1, 2)
    assert_whole(job.output, 12)


@pytest.mark.slow
def test_workers_that_keep_dying_as_they_start_fail_the_job(tmp_path):
    with pytest.raises(JobError, match="keep failing as they start"):
        run_job(toy_job(tmp_path, 4, {"load": "die"}), ONE)
