"""An empty folder on each kind of store, and proxies that make one unreliable or odd."""

import os
import secrets
from contextlib import ExitStack, contextmanager
from functools import cache
from urllib.parse import urlsplit

import pytest

from cluster.s3_server import BUCKET
from prcwm.data.locations import AzureLocation, GcsLocation, Location, S3Location
from tests.support.emulators import azurite, gcs_server
from tests.support.s3 import unreliable
from tests.support.s3_variants import DirectoryBucket, WithoutConditions

CLOUDS = ("moto", "gcs", "azurite")
STORES = ("disk", *CLOUDS)
_ROOTS = {
    "moto": f"s3://{BUCKET}",
    "rclone": f"s3://{BUCKET}",
    "gcs": f"gs://{BUCKET}",
    "azurite": f"az://{BUCKET}",
}
_ENDPOINT_VARIABLES = {
    S3Location: "AWS_ENDPOINT_URL",
    GcsLocation: "STORAGE_EMULATOR_HOST",
    AzureLocation: "AZURE_STORAGE_SERVICE_ENDPOINT",
}
_VARIANTS = {"directory bucket": DirectoryBucket, "no conditions": WithoutConditions}


@pytest.fixture(scope="session")
def servers(s3_servers):
    """Gives the variables for a server by its name, and starts each on first use."""
    with ExitStack() as stack:

        @cache
        def variables(kind):
            emulator = {"gcs": gcs_server, "azurite": azurite}.get(kind)
            return stack.enter_context(emulator()) if emulator else s3_servers(kind)

        yield variables


@pytest.fixture(params=STORES)
def store(request, servers, tmp_path, monkeypatch):
    """An empty folder, on each store in turn. Tests may also ask for rclone or a variant of S3."""
    if request.param == "disk":
        yield Location.parse(tmp_path / "store")
        return
    variant = _VARIANTS.get(request.param)
    server = "moto" if variant else request.param
    for name, value in servers(server).items():
        monkeypatch.setenv(name, value)
    folder = Location.parse(_ROOTS[server]) / secrets.token_hex(4)
    # A service remembers which buckets were public, and whether it has had credentials.
    monkeypatch.setattr(type(folder), "service", type(folder.service)())
    if variant:
        with relayed(folder, monkeypatch, variant):
            yield S3Location(variant.bucket, folder.key)
    else:
        yield folder


@pytest.fixture
def relay(store, monkeypatch):
    """A proxy between this test and the server of `store`."""
    with relayed(store, monkeypatch) as proxy:
        yield proxy


def on(*stores):
    """Runs a test on these stores only."""
    return pytest.mark.parametrize("store", stores, indirect=True)


@contextmanager
def relayed(folder, monkeypatch, *handler):
    variable = _ENDPOINT_VARIABLES[type(folder)]
    endpoint = urlsplit(os.environ[variable])
    # Or Google's client asks about the bucket in the background, and meets a test's faults.
    monkeypatch.setenv("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    with unreliable(endpoint.netloc, *handler) as proxy:
        monkeypatch.setenv(variable, proxy.endpoint + endpoint.path)
        yield proxy
