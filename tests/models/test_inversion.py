from types import SimpleNamespace

import numpy as np
import pytest
import torch

from prcwm.errors import NonFiniteError
from prcwm.models.diffusion import load_model
from prcwm.models.inversion import invert_euler, invert_fixed_point, invert_order_zero
from prcwm.models.pixels import as_pixels
from prcwm.models.registry import resolve_model
from prcwm.models.sampling import sample
from tests.support.models import copy_of_demo, edit_json

NOISE = torch.randn(1, 4, 16, 16, generator=torch.Generator().manual_seed(0))


def load(model):
    return load_model(resolve_model(model), torch.device("cpu"))


def rho(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.fixture(scope="module", params=["epsilon", "v_prediction"])
def exact(request, tmp_path_factory):
    """A model whose denoiser is the ideal one for Gaussian data, and what it makes of NOISE."""
    folder = copy_of_demo(tmp_path_factory.mktemp("exact") / "model")
    edit_json(folder / "scheduler/scheduler_config.json", prediction_type=request.param)
    model = load(folder)
    pipeline = model.pipeline
    variance = torch.linspace(0.2, 4, 16)

    def ideal(noisy, t, *_, return_dict=True, **__):
        signal = pipeline.scheduler.alphas_cumprod[t]
        scaled = noisy / (signal * variance + 1 - signal)
        noise, clean = (1 - signal).sqrt() * scaled, signal.sqrt() * variance * scaled
        v = signal.sqrt() * noise - (1 - signal).sqrt() * clean
        output = noise if request.param == "epsilon" else v
        return SimpleNamespace(sample=output) if return_dict else (output,)

    pipeline.unet.forward = ideal
    return model, pipeline("", latents=NOISE, output_type="latent").images


def test_fixed_point_inversion_undoes_diffusers_own_sampler(exact):
    model, denoised = exact
    assert (invert_fixed_point(model, denoised, 50) - NOISE).abs().max() < 0.005


def test_the_cheaper_inversions_come_close(exact):
    model, denoised = exact
    paper = invert_order_zero(model, denoised, 50)
    assert 0.005 < (paper - NOISE).abs().mean() < 0.1
    assert torch.allclose(invert_order_zero(model, denoised, 50, guided=False), paper)
    assert rho(invert_euler(model, denoised, 8), NOISE) > 0.999


def test_non_finite_values_are_an_error(exact):
    with pytest.raises(NonFiniteError):
        invert_euler(exact[0], NOISE / 0, 2)


def test_decoder_inversion_fits_the_image_better_than_the_encoder():
    model = load("demo")
    pipeline = model.pipeline
    pixels = as_pixels(sample(pipeline, ["hills"], NOISE, 10, 3.0)[0])[None]

    def error(latent):
        return ((pipeline.vae.decode(latent).sample + 1) * 127.5 - pixels).square().mean()

    assert error(model.invert_decoder(pixels)) < error(model.encode(pixels)) / 2
