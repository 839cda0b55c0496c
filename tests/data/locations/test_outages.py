"""Each cloud's emulator behind a proxy that throttles, drops and cuts."""

import os
from itertools import repeat
from types import SimpleNamespace

import pytest

from prcwm.data.locations import objects
from prcwm.errors import StorageError
from tests.support.s3 import in_turn
from tests.support.stores import CLOUDS, on

DATA = os.urandom(50_000)
on_every_cloud = on(*CLOUDS)


def for_writes(*faults):
    """These faults for the next requests that write, and then none."""
    left = iter(faults)
    return lambda method, path: next(left, None) if method in ("PUT", "POST") else None


@on_every_cloud
@pytest.mark.parametrize("fault", ["503", "drop", "cut download"])
def test_a_read_outlasts_a_passing_fault(store, relay, fault):
    (store / "f").write_bytes(DATA)
    relay.fault = in_turn(fault, fault)
    assert (store / "f").read_bytes() == DATA
    assert relay.injected == [fault, fault]


@on("moto")
def test_a_read_outlasts_an_expired_token(store, relay):
    (store / "f").write_bytes(DATA)
    relay.fault = in_turn("expired", "expired")
    assert (store / "f").read_bytes() == DATA
    assert relay.injected == ["expired", "expired"]


@on(*CLOUDS, "rclone")
@pytest.mark.parametrize("fault", ["503", "drop", "cut upload", "lose answer"])
def test_a_conditional_write_outlasts_a_passing_fault(store, relay, fault):
    relay.fault = for_writes(fault)
    (store / "f").write_bytes(DATA, overwrite=False)
    assert (store / "f").read_bytes() == DATA
    assert relay.injected == [fault]


@on(*CLOUDS, "no conditions")
def test_a_writer_whom_another_overtakes_during_an_outage_is_refused(store, relay):
    def let_another_write(method, path):
        if method in ("PUT", "POST"):
            relay.fault = in_turn()
            (store / "f").write_bytes(b"other", overwrite=False)
            return "503"
        return None

    relay.fault = let_another_write
    with pytest.raises(FileExistsError):
        (store / "f").write_bytes(b"mine", overwrite=False)
    assert (store / "f").read_bytes() == b"other"


@on_every_cloud
@pytest.mark.parametrize("fault", ["503", "drop"])
def test_a_lasting_outage_is_a_storage_error(store, relay, fault, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0.1")
    relay.fault = lambda *_: fault
    for call in ((store / "f").read_bytes, (store / "f").stat, lambda: list(store.walk())):
        with pytest.raises(StorageError, match=r"still fails.*Check the endpoint"):
            call()


@on("moto")
def test_a_token_that_stays_expired_is_a_storage_error(store, relay, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0.1")
    relay.fault = lambda *_: "expired"
    for call in ((store / "f").read_bytes, (store / "f").stat, lambda: list(store.walk())):
        with pytest.raises(StorageError, match=r"still fails.*Check the credentials"):
            call()


@on_every_cloud
def test_pauses_between_retries_grow_up_to_a_limit(store, relay, monkeypatch):
    """A client that retried by itself would use up faults without these pauses."""
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses))
    monkeypatch.setattr("prcwm.data.locations.backoff.time", clock)
    relay.fault = in_turn(*repeat("503", 12))
    assert (store / "f").stat() is None
    assert len(pauses) == 12
    assert pauses[:8] == sorted(pauses[:8]) and 10 <= pauses[-1] <= 20


@on_every_cloud
def test_a_denial_is_not_retried_and_is_no_fault_of_the_file(store, relay):
    relay.fault = lambda *_: "403"
    with pytest.raises(StorageError, match=r"was refused.*Check the .*credentials"):
        (store / "f").read_bytes()
    assert relay.injected == ["403"]


@pytest.mark.slow
@pytest.mark.faults
@on(*CLOUDS, "rclone")
def test_an_upload_in_parts_outlasts_a_passing_fault(store, relay, tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "PART_BYTES", 5 * 2**20)
    (tmp_path / "f").write_bytes(DATA * 180)
    relay.fault = for_writes(None, "503")
    (store / "f").write_file(tmp_path / "f", overwrite=False)
    assert (store / "f").read_bytes() == DATA * 180
    assert relay.injected == ["503"]
