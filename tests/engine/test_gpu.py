import pytest
import torch

from prcwm.engine import gpu
from prcwm.errors import JobError


@pytest.mark.parametrize(
    ("cuda", "device", "driver", "words"),
    [
        (None, False, "", "a build without CUDA"),
        ("13.0", False, "", "--gpus all"),
        ("13.0", True, "Kernel Module  550.54.15  Tue", "driver 550.*needs 580 or newer"),
        ("13.0", True, "Kernel Module  580.65.06  Tue", "is busy. Run nvidia-smi"),
    ],
    ids=range(4),
)
def test_the_likely_cause_is_named(tmp_path, monkeypatch, cuda, device, driver, words):
    def fail(*_, **__):
        raise RuntimeError("the device is busy")

    (tmp_path / "version").write_text(driver)
    (tmp_path / ("nvidia0" if device else "nvidiactl")).touch()
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch, "ones", fail)
    monkeypatch.setattr(gpu, "_DEVICES", tmp_path)
    monkeypatch.setattr(gpu, "_DRIVER_FILE", tmp_path / "version")
    with pytest.raises(JobError, match=f"was given a GPU.*{words}"):
        gpu.require_cuda()


def test_libraries_that_gke_mounted_out_of_sight_are_named(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("Found no NVIDIA driver")

    for name in ("nvidia0", "libcuda.so.1"):
        (tmp_path / name).touch()
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch, "ones", fail)
    monkeypatch.setattr(gpu, "_DEVICES", tmp_path)
    monkeypatch.setattr(gpu, "_MOUNTED_LIBRARIES", tmp_path)
    assert "LD_LIBRARY_PATH" in gpu.cuda_problem()
    monkeypatch.setenv("LD_LIBRARY_PATH", f"/lib:{tmp_path}")
    assert "LD_LIBRARY_PATH" not in gpu.cuda_problem()
