"""S3 behind a proxy that throttles, drops and cuts."""

import os
from itertools import repeat
from types import SimpleNamespace

import pytest

from prcwm.data.locations import Location, S3Location, objects
from prcwm.errors import StorageError
from tests.support.s3 import in_turn

DATA = os.urandom(50_000)


@pytest.mark.parametrize("fault", ["503", "expired", "drop", "cut download"])
def test_a_read_outlasts_a_passing_fault(s3, proxy, fault):
    (s3 / "f").write_bytes(DATA)
    proxy.fault = in_turn(fault, fault)
    assert (s3 / "f").read_bytes() == DATA
    assert proxy.injected == [fault, fault]


@pytest.mark.parametrize("fault", ["503", "drop", "cut upload", "lose answer"])
def test_a_conditional_write_outlasts_a_passing_fault(s3, proxy, fault):
    proxy.fault = in_turn(fault, method="PUT")
    (s3 / "f").write_bytes(DATA, overwrite=False)
    assert (s3 / "f").read_bytes() == DATA
    assert proxy.injected == [fault]


@pytest.mark.parametrize("fault", ["503", "expired", "drop"])
def test_a_lasting_outage_is_a_storage_error(s3, proxy, fault, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0.2")
    proxy.fault = lambda *_: fault
    for call in ((s3 / "f").read_bytes, (s3 / "f").stat, lambda: list(s3.walk())):
        with pytest.raises(StorageError, match="still fails"):
            call()


def test_pauses_between_retries_grow_up_to_a_limit(s3, proxy, monkeypatch):
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses))
    monkeypatch.setattr("prcwm.data.locations.backoff.time", clock)
    proxy.fault = in_turn(*repeat("503", 12))
    assert (s3 / "f").stat() is None
    assert len(pauses) == 12
    assert pauses[:8] == sorted(pauses[:8]) and 10 <= pauses[-1] <= 20


def test_a_denial_is_not_retried_and_is_no_fault_of_the_file(s3, proxy):
    proxy.fault = lambda *_: "403"
    with pytest.raises(StorageError, match="policy"):
        (s3 / "f").read_bytes()
    assert proxy.injected == ["403"]


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(StorageError, match=r"bucket .* does not exist"):
        list(Location.parse("s3://no-such-bucket/x").walk())


@pytest.mark.parametrize("s3", ["moto"], indirect=True)
def test_the_store_itself_refuses_a_writer_who_looked_too_early(s3, monkeypatch):
    (s3 / "f").write_bytes(b"first")
    monkeypatch.setattr(S3Location, "stat", lambda _: None)
    with pytest.raises(FileExistsError):
        (s3 / "f").write_bytes(b"second", overwrite=False)
    assert (s3 / "f").read_bytes() == b"first"


def test_an_object_replaced_under_a_reader_is_noticed(s3):
    (s3 / "f").write_bytes(DATA)
    with (s3 / "f").open() as file:
        (s3 / "f").write_bytes(DATA[::-1])
        with pytest.raises(StorageError, match="changed"):
            file.read()


def test_a_large_file_goes_up_in_parts(s3, proxy, tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "PART_BYTES", 5 * 2**20)
    (tmp_path / "f").write_bytes(DATA * 120)
    proxy.fault = in_turn(None, "503", method="PUT")
    (s3 / "f").write_file(tmp_path / "f", overwrite=False)
    assert (s3 / "f").read_bytes() == DATA * 120
    assert proxy.injected == ["503"]
