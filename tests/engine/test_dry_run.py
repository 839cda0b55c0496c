"""A dry run plans a job with no Ray."""

import sys

import pytest

from prcwm.cli.summary import print_summary
from prcwm.engine import machine
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from prcwm.errors import InputError
from tests.support.files import write
from tests.support.stages import toy_job


@pytest.fixture(autouse=True)
def eight_cores_and_no_ray(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)  # importing it now fails
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_DEVICES", tmp_path / "dev")


def test_the_workers_are_those_that_this_machine_holds(tmp_path):
    job = toy_job(tmp_path / "out", 1000)
    summary = run_job(job, RunOptions(dry_run=True, cpus_per_worker=2))
    assert (summary.inputs, summary.workers, summary.worker_shape) == (1000, 4, "2 CPU")
    with pytest.raises(InputError, match="do not fit in 0 GPU and 8 CPU"):
        run_job(job, RunOptions(dry_run=True, cpus_per_worker=2, workers=5))


def test_a_cluster_is_not_asked(tmp_path, capsys):
    options = RunOptions(dry_run=True, address="127.0.0.1:1")
    print_summary(run_job(toy_job(tmp_path / "out", 10), options))
    assert "as many as the cluster holds" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "250000 100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_a_container_has_only_its_quota(tmp_path, files, cores):
    for name, text in files.items():
        write(tmp_path / "cgroup" / name, text)
    assert machine.this_machine()["CPU"] == cores


@pytest.mark.parametrize(("visible", "gpus"), [("0,1,2", 2), ("1", 1), ("", 0), ("-1", 0)])
def test_only_visible_gpus_count(tmp_path, monkeypatch, visible, gpus):
    for name in ("nvidia0", "nvidia1", "nvidiactl"):
        write(tmp_path / "dev" / name, "")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert machine.this_machine()["GPU"] == gpus
