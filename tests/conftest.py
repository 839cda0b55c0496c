import os
from functools import cache
from pathlib import Path

import pytest

# Set before Ray, ONNX Runtime or a cloud's client is imported: tests talk to loopback only.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AZURE_TOKEN_CREDENTIALS="EnvironmentCredential",
    ENCYPHER_C2PA_ONLINE="off",
    ENCYPHER_C2PA_TELEMETRY="off",
    HF_HUB_OFFLINE="1",
    NO_GCE_CHECK="true",
    ORT_DISABLE_TELEMETRY="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
)
for name in [name for name in os.environ if name.startswith("AZURE_STORAGE_")]:
    del os.environ[name]  # a developer's own account would outweigh the emulator's
if "PYTEST_XDIST_WORKER" in os.environ:  # two test processes share the cores
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")

pytest_plugins = [
    f"tests.support.{name}" for name in ("s3", "stores", "local_ray", "cluster", "seeding")
]

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shrunk_folder(tmp_path_factory):
    """Gives the saved, shrunk pipeline of a family."""
    from tests.support.pipelines import shrunk

    @cache
    def folder(family):
        path = tmp_path_factory.mktemp("shrunk") / "model"
        shrunk(family).save_pretrained(path)
        return path

    return folder


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        reason = "the public test data is not in ../shared/data"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED_DATA
