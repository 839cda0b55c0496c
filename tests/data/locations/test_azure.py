"""Azure's accounts and credentials, and what is special about its store."""

import base64
import json
import os
import sys
import traceback
from datetime import UTC, datetime, timedelta

import pytest

from prcwm.data.locations import AzureLocation
from prcwm.errors import StorageError
from tests.support.emulators import ACCOUNT, access_token, azurite, loopback_certificate
from tests.support.stores import on

pytestmark = on("azurite")
ENDPOINT, KEY = "AZURE_STORAGE_SERVICE_ENDPOINT", "AZURE_STORAGE_KEY"


@pytest.fixture
def account(store):
    """The account through Microsoft's own client, to do what prcwm does not."""
    from azure.storage.blob import BlobServiceClient

    credential = {"account_name": ACCOUNT, "account_key": os.environ[KEY]}
    with BlobServiceClient(os.environ[ENDPOINT], credential) as client:
        yield client


def use_sas_token(store, permission, monkeypatch):
    from azure.storage.blob import generate_container_sas

    expiry = datetime.now(UTC) + timedelta(hours=1)
    token = generate_container_sas(
        ACCOUNT, store.bucket, os.environ[KEY], permission=permission, expiry=expiry
    )
    monkeypatch.setenv("AZURE_STORAGE_SAS_TOKEN", token)
    monkeypatch.delenv(KEY)
    return token


def assert_usable(store):
    (store / "f").write_bytes(b"x", overwrite=False)
    assert [entry.location.read_bytes() for entry in store.walk()] == [b"x"]


def test_a_connection_string_is_enough(store, monkeypatch):
    text = f"AccountName={ACCOUNT};AccountKey={os.environ[KEY]};BlobEndpoint={os.environ[ENDPOINT]}"
    for name in (ENDPOINT, KEY, "AZURE_STORAGE_ACCOUNT"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    assert_usable(store)


def test_a_sas_token_is_enough(store, monkeypatch):
    use_sas_token(store, "rwdl", monkeypatch)
    assert_usable(store)


@pytest.mark.slow
@pytest.mark.faults
def test_the_identity_from_az_login_is_used(store, tmp_path, monkeypatch):
    """Over https, to an Azurite that wants a token. A script stands in for the Azure CLI."""
    certificate = str(loopback_certificate(tmp_path / "certificate.pem"))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", certificate)
    monkeypatch.setenv("AZURE_TOKEN_CREDENTIALS", "AzureCliCredential")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0")
    cli = tmp_path / "az"
    cli.touch(0o700)
    with azurite(certificate) as variables:
        monkeypatch.setenv(ENDPOINT, variables[ENDPOINT])
        monkeypatch.delenv(KEY)
        cli.write_text("#!/bin/sh\necho Please run az login >&2; exit 1")
        with pytest.raises(StorageError, match="run `az login`"):
            (store / "f").read_bytes()
        cli.write_text(f"#!/bin/sh\necho '{json.dumps(access_token())}'")
        assert_usable(store)


@pytest.mark.parametrize("fault", [None, "drop"], ids=["refusal", "outage"])
def test_no_error_quotes_a_sas_token(store, relay, fault, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0")
    signature = use_sas_token(store, "r", monkeypatch).partition("sig=")[2][:8]
    relay.fault = lambda *_: fault
    with pytest.raises(StorageError) as refusal:
        (store / "f").write_bytes(b"x")
    assert signature not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({ENDPOINT: "", "AZURE_STORAGE_ACCOUNT": ""}, "Set AZURE_STORAGE_ACCOUNT to its name"),
        ({"AZURE_STORAGE_ACCOUNT": ""}, "needs its account's name"),
        ({KEY: base64.b64encode(b"hunter2").decode()}, "Check the account and the credentials"),
        ({KEY: "hunter2"}, "set AZURE_STORAGE_KEY"),
        ({KEY: ""}, "only sent over https"),
        ({ENDPOINT: "http://127.0.0.1/a?sig=hunter2"}, "goes in AZURE_STORAGE_SAS_TOKEN"),
        ({"AZURE_STORAGE_CONNECTION_STRING": "hunter2"}, "is malformed"),
    ],
)
def test_a_wrong_setting_is_named_and_not_quoted(store, variables, words, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(StorageError, match=words) as refusal:
        (store / "f").read_bytes()
    assert "hunter2" not in str(refusal.value)


def test_a_public_container_is_read_without_the_credentials(store, account, monkeypatch):
    public = AzureLocation(f"public-{store.key}", "f")
    account.create_container(public.bucket, public_access="container")
    public.write_bytes(b"x")
    monkeypatch.setenv(KEY, base64.b64encode(b"of another account").decode())
    monkeypatch.setenv("PRCWM_PUBLIC_BUCKETS", public.bucket)
    assert [entry.location.read_bytes() for entry in public.parent.walk()] == [b"x"]


def test_the_folders_of_a_hierarchical_account_are_no_files(store, account):
    folder = account.get_blob_client(store.bucket, f"{store.key}/a")
    folder.upload_blob(b"", metadata={"hdi_isfolder": "true"})
    (store / "a/f").write_bytes(b"x")
    assert [entry.relative for entry in store.walk()] == ["a/f"]
    assert (store / "a").stat() is None and (store / "a").is_dir()


def test_an_archived_blob_is_a_fault_of_that_file(store, account):
    (store / "f").write_bytes(b"x")
    account.get_blob_client(store.bucket, f"{store.key}/f").set_standard_blob_tier("Archive")
    with pytest.raises(PermissionError, match="rehydrate"):
        (store / "f").read_bytes()


@pytest.mark.parametrize("name", ["a\\f", "b/../a/f", "a/./f"])
def test_a_name_does_not_reach_another_blob(store, name):
    (store / "a/f").write_bytes(b"x")
    assert (store / name).stat() is None
    with pytest.raises(StorageError, match="will not take the name"):
        (store / name).write_bytes(b"other")


def test_a_missing_extra_is_named(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "azure.storage.blob", None)
    with pytest.raises(StorageError, match=r"pip install 'prcwm\[azure]'"):
        (store / "f").read_bytes()
