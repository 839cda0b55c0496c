"""Google's credentials, and what is special about its store."""

import json
import os
import sys
from contextlib import contextmanager

import pytest

from prcwm.data.locations import GcsLocation
from prcwm.data.locations.gcs_service import GcsService
from prcwm.errors import StorageError
from tests.support.s3 import Relay, in_turn
from tests.support.stores import on, relayed

pytestmark = on("gcs")
TOKEN = "a-users-token"


class Private(Relay):
    """The emulator itself lets everybody in."""

    def forward(self, body, fault):
        if self.headers["Authorization"] == f"Bearer {TOKEN}":
            super().forward(body, fault)
        else:
            self.answer(401, {}, b'{"error": {"message": "Anonymous caller"}}')


@pytest.fixture
def as_the_real_store(store, tmp_path, monkeypatch):
    """In the block, the client looks for credentials, which it does not for an emulator."""
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path))  # and not a developer's own
    monkeypatch.delenv("GOOGLE_APPLICATION_CREDENTIALS", raising=False)
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0.1")

    @contextmanager
    def behind(handler):
        monkeypatch.setattr(GcsLocation, "service", GcsService())  # one that has had no credentials
        with relayed(store, monkeypatch, handler) as proxy:
            monkeypatch.setenv("API_ENDPOINT_OVERRIDE", proxy.endpoint)
            monkeypatch.delenv("STORAGE_EMULATOR_HOST")
            yield

    return behind


def test_a_credentials_file_opens_a_private_bucket(store, as_the_real_store, tmp_path, monkeypatch):
    user = dict.fromkeys(("client_id", "client_secret", "refresh_token"), "unused")
    user |= {"type": "authorized_user", "token": TOKEN, "expiry": "2100-01-01T00:00:00Z"}
    (tmp_path / "user.json").write_text(json.dumps(user))
    with as_the_real_store(Private):
        with pytest.raises(StorageError, match="gcloud auth application-default login"):
            (store / "f").read_bytes()
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "user.json"))
        (store / "f").write_bytes(b"x", overwrite=False)
        assert (store / "f").read_bytes() == b"x"


def test_without_credentials_a_public_bucket_is_read_and_not_written(store, as_the_real_store):
    (store / "f").write_bytes(b"x")
    with as_the_real_store(Relay):
        assert [entry.location.read_bytes() for entry in store.walk()] == [b"x"]
        with pytest.raises(StorageError, match="GOOGLE_APPLICATION_CREDENTIALS"):
            (store / "g").write_bytes(b"x")


def test_a_bucket_that_charges_its_readers_is_told_the_project(store, relay, monkeypatch):
    monkeypatch.setenv("PRCWM_REQUESTER_PAYS", store.bucket)
    monkeypatch.delenv("GOOGLE_CLOUD_PROJECT", raising=False)
    with pytest.raises(StorageError, match="Set GOOGLE_CLOUD_PROJECT"):
        (store / "f").stat()
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "mine")
    relay.fault = lambda _, path: None if "userProject=mine" in path else "403"
    (store / "f").write_bytes(b"x", overwrite=False)
    assert [entry.location.read_bytes() for entry in store.walk()] == [b"x"]


def test_a_large_upload_carries_its_condition(store, relay):
    """The emulator does not honour it there, so this is all that can be seen."""
    paths = []
    relay.fault = lambda _, path: paths.append(path)
    (store / "f").write_bytes(bytes(9 * 2**20), overwrite=False)
    assert any("resumable" in path and "ifGenerationMatch=0" in path for path in paths)


def test_a_large_upload_that_the_store_has_forgotten_begins_again(store, relay):
    content = os.urandom(9 * 2**20)
    relay.fault = in_turn((410, {}, b""), method="PUT")
    (store / "f").write_bytes(content)
    assert relay.injected and (store / "f").read_bytes() == content


def test_a_missing_extra_is_named(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "google.cloud.storage", None)
    with pytest.raises(StorageError, match=r"pip install 'prcwm\[gcs]'"):
        (store / "f").read_bytes()
