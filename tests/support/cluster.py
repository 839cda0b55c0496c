"""The loopback cluster for tests, and `prcwm` as a process of its own."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from cluster.loopback import loopback_cluster
from tests.support.emulators import ACCOUNT_KEY
from tests.support.local_ray import ROOT

PATIENCE = 600  # seconds; only a test that is failing waits this long


@pytest.fixture(scope="module")
def cluster(s3_servers, tmp_path_factory):
    """Its nodes hold the emulators' credentials; moto takes any. They can import these tests."""
    hidden = tmp_path_factory.mktemp("hidden")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))
        patch.setenv("AZURE_STORAGE_KEY", ACCOUNT_KEY)
        patch.setenv("RAY_worker_niceness", "0")  # or any other load starves them
        with loopback_cluster(nodes=0, s3=s3_servers("rclone")) as running:
            for _ in range(2):
                running.add_node(*_mounting(hidden) if _can_mount() else ())
            running.hidden = hidden
            yield running


@pytest.fixture
def blind_spot(cluster):
    """A folder whose content the head sees, and the other two nodes do not."""
    _skip_unless_mounting_works()
    return cluster.hidden


@contextmanager
def private_disk(folder):
    """A file system of 1 MiB, reached through the process whose mount it is."""
    _skip_unless_mounting_works()
    folder.mkdir()
    command = [*_mounting(folder), "sh", "-c", "echo; cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        yield Path(f"/proc/{holder.pid}/root{folder}")


@contextmanager
def started(*arguments, log, module="prcwm", environment=None):
    """A process that writes both its streams to `log`, and does not outlive the block."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    variables = os.environ | {"PYTHONPATH": str(ROOT)} | (environment or {})
    variables = {name: value for name, value in variables.items() if value is not None}
    # A shell's background job ignores Ctrl-C, and the process would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with log.open("w") as file:
        process = subprocess.Popen(command, env=variables, stdout=file, stderr=subprocess.STDOUT)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def finished(*arguments, log, status=0, **options):
    """What the process wrote, once it has ended with `status`."""
    with started(*arguments, log=log, **options) as process:
        assert process.wait(PATIENCE) == status, log.read_text()
    return log.read_text()


def _mounting(folder):
    """Runs the command that follows it with an empty file system over `folder`."""
    script = 'mount -t tmpfs -o size=1m none "$0" && exec "$@"'
    as_root = ["--map-root-user"] if os.geteuid() else []
    return ["unshare", "--mount", *as_root, "sh", "-c", script, str(folder)]


@cache
def _can_mount():
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(["env", *_mounting(folder), "true"]).returncode == 0


def _skip_unless_mounting_works():
    if not _can_mount():
        pytest.skip("this user may not make a mount namespace with `unshare`")
