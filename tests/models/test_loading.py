import shutil

import pytest
import torch

from prcwm.errors import InputError, ModelError
from prcwm.models.devices import Placement, choose_device, precision_for
from prcwm.models.diffusion import load_model
from prcwm.models.families import FAMILIES, stable_diffusion
from prcwm.models.families import pipeline as shared_code
from prcwm.models.inversion import invert_euler
from prcwm.models.pixels import as_pixels
from prcwm.models.registry import resolve_model
from prcwm.models.sampling import sample
from prcwm.models.shapes import Layout
from tests.support.models import WEIGHTS, copy_of_demo, edit_json, edit_weights


@pytest.fixture
def folder(tmp_path):
    return copy_of_demo(tmp_path / "model")


def load(folder):
    return load_model(resolve_model(folder), torch.device("cpu")).pipeline


def test_the_sampler_is_ours_whatever_was_saved(folder):
    saved = {"timestep_spacing": "leading", "final_sigmas_type": "zero", "solver_order": 3}
    edit_json(folder / "scheduler/scheduler_config.json", _class_name="PNDMScheduler", **saved)
    pipeline = load(folder)
    pipeline.scheduler.set_timesteps(50)
    assert pipeline.scheduler.timesteps[[0, 1, -1]].tolist() == [999, 979, 20]
    assert pipeline.scheduler.sigmas[-1] > 0
    assert pipeline.scheduler.config.solver_order == 1
    assert stable_diffusion.StableDiffusion(pipeline).layout == Layout(4, 8, 512)


def test_code_in_a_models_folder_is_not_run(folder):
    (folder / "unet" / "own.py").write_text("raise SystemExit('it ran')")
    edit_json(folder / "model_index.json", unet=["own", "Network"])
    assert type(load(folder).unet).__name__ == "UNet2DConditionModel"


def test_a_folder_with_half_precision_files_alone_loads(folder):
    weights = folder / "vae" / WEIGHTS
    edit_weights(weights, lambda tensors: tensors.update({k: v.half() for k, v in tensors.items()}))
    weights.rename(weights.with_suffix(".fp16.safetensors"))
    assert load(folder).vae.dtype == torch.float32


def test_a_gpu_loads_the_weights_that_a_folders_fingerprint_covers(folder, monkeypatch):
    (folder / "vae" / WEIGHTS).with_suffix(".fp16.safetensors").write_bytes(b"not fingerprinted")
    assert resolve_model(folder).identity == resolve_model("demo").identity
    monkeypatch.setattr(shared_code, "precision_for", lambda *_: torch.float16)
    monkeypatch.setattr(Placement, "first_device", lambda *_, **__: torch.device("cpu"))
    monkeypatch.setattr("diffusers.DiffusionPipeline.to", lambda self, _: self)
    assert load_model(resolve_model(folder), torch.device("cuda")).vae.dtype == torch.float16


DAMAGE = {
    "cut weights": lambda f: (f / "unet" / WEIGHTS).write_bytes(b"\0" * 100),
    "a lost weight": lambda f: edit_weights(f / "vae" / WEIGHTS, dict.popitem),
    "another shape": lambda f: edit_json(f / "unet/config.json", cross_attention_dim=64),
    "no tokenizer": lambda f: shutil.rmtree(f / "tokenizer"),
    "no vocabulary": lambda f: (f / "tokenizer/tokenizer.json").unlink(),
    "no scheduler": lambda f: shutil.rmtree(f / "scheduler"),
    "no index": lambda f: (f / "model_index.json").unlink(),
    "a broken index": lambda f: (f / "model_index.json").write_text("[1"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_model_is_refused_by_name(folder, damage):
    DAMAGE[damage](folder)
    with pytest.raises(ModelError, match=str(folder)):
        load(folder)


def test_cuda_is_taken_where_present_and_in_half_precision(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert precision_for(choose_device(), FAMILIES[0]) == torch.float16
    assert precision_for(choose_device("cpu"), FAMILIES[0]) == torch.float32
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="no CUDA device"):
        choose_device("cuda")


def test_the_half_precision_path_gives_the_same_picture_and_inverts(monkeypatch):
    """As on a GPU, but on the CPU and small."""
    noise = torch.randn(1, 4, 8, 8, generator=torch.Generator().manual_seed(0))
    pixels, latents = [], []
    for dtype in (torch.float32, torch.float16):
        monkeypatch.setattr(shared_code, "precision_for", lambda *_, dtype=dtype: dtype)
        model = stable_diffusion.StableDiffusion(load("demo"))
        assert model.pipeline.unet.dtype == dtype
        pixels.append(as_pixels(sample(model.pipeline, ["a forest"], noise, 4, 3.0)[0]))
        latents.append(invert_euler(model, model.invert_decoder(pixels[0][None], steps=2), 4))
    assert (pixels[0] - pixels[1]).abs().mean() < 2
    assert (latents[0] - latents[1]).std() < 0.1 * latents[0].std()
