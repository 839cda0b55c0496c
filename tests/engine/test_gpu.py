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
