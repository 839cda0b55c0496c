"""A job's own Ray, in a process and a home that have never seen one."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from prcwm.engine import session
from prcwm.errors import JobError
from tests.support.cluster import PATIENCE
from tests.support.local_ray import ROOT

JOB = """
import os, sys
from prcwm.engine.run import run_job
from tests.support.stages import toy_job
print(run_job(toy_job(sys.argv[1], 4)).rows, os.environ["HOME"])
"""


def test_it_starts_silently_and_connects_to_loopback_only(tmp_path):
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    (home := tmp_path / "home").mkdir()
    trace = tmp_path / "trace"
    tracer = ["strace", "-f", "-qq", "--seccomp-bpf", "-e", "trace=connect", "-o", trace]
    done = subprocess.run(
        [*tracer, sys.executable, "-c", JOB, tmp_path / "out"],
        env={
            "HOME": home,
            "PYTHONPATH": ROOT,
            "PATH": os.environ["PATH"],
        },
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    said = [line for line in done.stderr.splitlines() if not line.startswith("strace:")]
    assert (done.stdout, said) == (f"4 {home}\n", [])
    connects = trace.read_text()
    assert set(re.findall(r'(?:inet_addr\(|AF_INET6, )"(?:::ffff:)?(.*?)"', connects)) == {
        "127.0.0.1"
    }
    assert not list(home.iterdir())


def test_a_clusters_workers_are_told_the_stores_and_no_credential(monkeypatch):
    stores = ("AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST", "AZURE_STORAGE_SERVICE_ENDPOINT")
    credentials = ("AWS_SECRET_ACCESS_KEY", "AZURE_STORAGE_KEY", "AZURE_STORAGE_CONNECTION_STRING")
    for name in (*stores, *credentials):
        monkeypatch.setenv(name, "set")
    monkeypatch.setattr(session, "_private", False)
    assert set(session.worker_environment()) & {*stores, *credentials} == set(stores)


def test_workers_have_the_drivers_priority(local_ray):
    import ray

    assert ray.get(ray.remote(lambda: os.nice(0)).remote()) == os.nice(0)


@pytest.mark.parametrize(
    "failure", [Exception("The current node timed out during startup."), TimeoutError()], ids=repr
)
def test_a_start_that_times_out_is_a_worded_error(monkeypatch, tmp_path, failure):
    def stalled(*_, **__):
        raise failure

    monkeypatch.setattr("ray.init", stalled)
    with pytest.raises(JobError, match="Ray did not start in time"):
        session._start(tmp_path)
