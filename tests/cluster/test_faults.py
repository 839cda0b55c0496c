"""Each case ends with every id once, and with the very rows of an undisturbed run."""

import random
import signal
from contextlib import suppress

import psutil
import pytest

from prcwm.data.images import decode_image
from prcwm.data.locations import Location
from prcwm.engine.parts import list_parts
from prcwm.engine.status import read_status
from tests.support.cluster import private_disk
from tests.support.marked import STEPS
from tests.support.outputs import assert_same_rows
from tests.support.pictures import is_same_picture
from tests.support.stages import read_rows, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.faults]
LATE = "z4.png"  # the last image


def versions(output):
    return {shard: part.stat().version for shard, part in list_parts(output).items()}


def test_an_actor_is_killed(trial, undisturbed):
    with trial.scan(faults={"05.png": "die once"}) as driver:
        assert "replacing a worker (crash" in driver.ends()
    assert_same_rows(trial.rows(), undisturbed)


def test_an_actor_hangs(trial, undisturbed):
    with trial.scan("--deadline", 15, faults={"05.png": "hang once"}) as driver:
        assert "replacing a worker (hang" in driver.ends()
    assert_same_rows(trial.rows(), undisturbed)


def test_a_poison_row_is_the_only_one_lost(trial, undisturbed):
    with trial.scan(faults={"04.png": "die"}) as driver:
        assert "row '04.png' becomes an error row" in driver.ends()
    rows = trial.rows()
    assert_same_rows(rows[:4] + rows[5:], undisturbed[:4] + undisturbed[5:])
    assert (rows[4]["id"], rows[4]["watermarked"]) == ("04.png", None)
    assert rows[4]["error"] == "crash: the worker's process died"


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=lambda s: s.name)
def test_the_driver_is_killed_and_run_again(trial, undisturbed, ending):
    with trial.scan(faults={LATE: "wait"}) as driver:
        (worker,) = trial.held(parts=4)
        driver.send_signal(ending)
        if ending == signal.SIGINT:
            assert "Run the same command again to resume" in driver.ends(1)
    wait_until(lambda: not psutil.pid_exists(worker))
    before = versions(trial.output)
    with trial.scan() as driver:
        assert f"after {len(before)} shards" in driver.ends()
    assert_same_rows(trial.rows(), undisturbed)
    assert before.items() < versions(trial.output).items()


def test_the_driver_is_killed_while_it_lists(trial, undisturbed):
    with trial.scan(faults={"listing": 14}) as driver:
        trial.held(workers=0, parts=2)
        driver.kill()
    status = read_status(trial.output)
    assert (status.listed, status.inputs) == (False, 12)
    with trial.scan() as driver:
        assert "resumed" in driver.ends()
    assert_same_rows(trial.rows(), undisturbed)
    assert read_status(trial.output).finished


def test_s3_throttles_and_drops_connections(s3, proxy, trial, undisturbed):
    faults = ["503", "drop", "cut download", "cut upload", "lose answer"]
    rng = random.Random(0)
    proxy.fault = lambda *_: rng.choice(faults) if rng.random() < 0.3 else None
    with trial.scan() as driver:
        driver.ends()
    assert set(proxy.injected) == set(faults)
    proxy.fault = lambda *_: None
    assert_same_rows(trial.rows(), undisturbed)


@pytest.mark.parametrize(("s3", "fault"), [("moto", "expired"), ("rclone", "503")], indirect=["s3"])
def test_an_outage_fails_the_job_without_error_rows(
    s3, proxy, fault, trial, undisturbed, monkeypatch
):
    """Only reading fails, so nothing would stop a careless job from committing the failures."""
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "3")
    proxy.fault = lambda _, path: fault if "/in/z" in path else None
    with trial.scan() as driver:
        assert "still fails after" in driver.ends(1)
    kept = trial.rows()
    assert 0 < len(kept) < len(undisturbed) and all(row in undisturbed for row in kept)
    proxy.fault = lambda *_: None
    with trial.scan() as driver:
        driver.ends()
    assert_same_rows(trial.rows(), undisturbed)


def test_the_disk_fills_up(trial, undisturbed):
    with private_disk(trial.folder / "disk") as disk:
        trial.output = Location.parse(disk / "out")
        with trial.scan(faults={LATE: "wait"}) as driver:
            trial.held(parts=4)
            with suppress(OSError):
                (disk / "ballast").write_bytes(bytes(2**21))
            trial.let_go()
            assert "No space left on device" in driver.ends(1)
        assert all(row in undisturbed for row in trial.rows())
        (disk / "ballast").unlink()
        with trial.scan() as driver:
            driver.ends()
        assert_same_rows(trial.rows(), undisturbed)
        assert not list(disk.glob("out/*.tmp"))


def test_two_drivers_at_once(s3, trial, undisturbed):
    """Each holds the first shards before either may commit them."""
    same = {"faults": {"*": "wait"}}
    with trial.scan("--workers", 1, **same) as one, trial.scan("--workers", 1, **same) as other:
        trial.held(workers=2)
        trial.let_go()
        assert "Done" in one.ends() and "Done" in other.ends()
    assert_same_rows(trial.rows(), undisturbed)


def test_regenerated_rows_start_from_the_same_latents(trial):
    (prompts := trial.folder / "prompts.txt").write_text("a green meadow\n" * 4)
    options = ("--model", "demo", "--steps", STEPS, "--workers", 1, "--shard-size", 2)
    with trial.job("generate", prompts, calm := trial.output / "calm", *options) as driver:
        driver.ends()
    # The same job once more: its manifest holds the nonce.
    (trial.output / "again/_job.json").write_bytes((calm / "_job.json").read_bytes())
    again, faults = trial.output / "again", {"000003": "die once"}
    with trial.job("generate", prompts, again, *options, faults=faults) as driver:
        assert "replacing a worker" in driver.ends()
    for row, expected in zip(read_rows(again), read_rows(calm), strict=True):
        pictures = (decode_image(each["image"]["bytes"]) for each in (row, expected))
        assert is_same_picture(*pictures)
        assert row | {"image": None, "sha256": None} == expected | {"image": None, "sha256": None}
    assert len({row["sha256"] for row in read_rows(again)}) == 4


def test_the_pool_grows_with_a_new_node_and_outlives_a_killed_one(trial, undisturbed):
    with trial.scan(faults={"*": "wait"}) as driver:
        first = trial.held(workers=2)
        trial.cluster.add_node()
        trial.held(workers=3)
        victim = next(n for n in trial.cluster.nodes if first[0] in {p.pid for p in n.family()})
        victim.kill()
        trial.let_go()
        assert "replacing a worker" in driver.ends()
    assert_same_rows(trial.rows(), undisturbed)
