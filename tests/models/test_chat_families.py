"""Z-Image and FLUX.2, against diffusers' own pipelines."""

import shutil
from functools import cache

import numpy as np
import pytest
import torch

import prcwm
from prcwm.models.devices import precision_for
from prcwm.models.diffusion import load_model
from prcwm.models.families import pipeline as shared_code
from prcwm.models.pixels import as_pixels
from prcwm.models.reader.file import reader_for
from prcwm.models.registry import resolve_model
from prcwm.watermark.checks import check_before_generating
from tests.support.models import edit_json
from tests.support.pipelines import CHAT_FAMILIES

CPU = torch.device("cpu")
KEY = prcwm.Key.generate(code="robust", message_bits=16)
WIDTH, HEIGHT = 128, 192
every_family = pytest.mark.parametrize("family", CHAT_FAMILIES)


@pytest.fixture(scope="module")
def marker_of(shrunk_folder):
    @cache
    def marker(family, sampler="euler"):
        size = {"width": WIDTH, "height": HEIGHT}
        return prcwm.Watermarker(KEY, shrunk_folder(family), steps=2, sampler=sampler, **size)

    return marker


def noise(model, count=1):
    shape = count, *model.layout.latent_shape((WIDTH, HEIGHT))
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def unpacked_by_the_pipeline(pipeline, latents):
    if isinstance(latents, list):  # Z-Image's frames
        return torch.stack(latents)[:, :, 0]
    places = pipeline._prepare_latent_ids(torch.empty(len(latents), 1, HEIGHT // 16, WIDTH // 16))
    return pipeline._unpatchify_latents(pipeline._unpack_latents_with_ids(latents, places))


def with_ideal_denoiser(model, variance, monkeypatch):
    """For Gaussian data with that variance, which is (1, C, h, w)."""

    def gain(time, variance):
        return (time - (1 - time) * variance) / ((1 - time) ** 2 * variance + time**2)

    def flux2(hidden_states, timestep, **_):
        return (gain(float(timestep[0]), model.pack(variance)) * hidden_states,)

    def z_image(x, t, *_, **__):
        return ([-gain(1 - float(t[0]), variance[0, :, None]) * frame for frame in x],)

    ideal = z_image if model.family.name == "z-image" else flux2
    monkeypatch.setattr(model.denoiser, "forward", ideal)


@every_family
def test_the_pipeline_starts_from_exactly_the_marked_latent(marker_of, shrunk_folder, family):
    marker, seen = marker_of(family), []
    model = marker.diffusion_model
    assert resolve_model(shrunk_folder(family)).architecture.layout == model.layout

    def record(_, args, kwargs):
        seen.append(args[0] if args else kwargs["hidden_states"])

    with model.denoiser.register_forward_pre_hook(record, with_kwargs=True):
        images = marker.generate(["a", "b"], ["hi", "yo"], seeds=[1, 2])
    assert [image.size for image in images] == [(WIDTH, HEIGHT)] * 2
    start = unpacked_by_the_pipeline(model.pipeline, seen[0])
    for latent, message, seed in zip(start, ["hi", "yo"], [1, 2], strict=True):
        marked = prcwm.sample_latent(KEY, marker.latent_shape, message, seed=seed)
        assert np.array_equal(latent, marked)
    assert marker.truncated(["a", "a " * 500]) == [False, True]  # with the template's tokens


@every_family
def test_our_image_is_the_pipelines_own(marker_of, family):
    model = marker_of(family).diffusion_model
    own = model.pipeline(
        prompt=["a"],
        generator=torch.Generator().manual_seed(0),
        num_inference_steps=2,
        guidance_scale=2.0,
        width=WIDTH,
        height=HEIGHT,
    )
    latents = noise(model)
    if family != "z-image":
        latents = model.pipeline._unpatchify_latents(latents.view(1, 128, HEIGHT // 16, -1))
    (ours,) = model.sample(["a"], latents, 2, 2.0)
    assert as_pixels(ours).std() > 5
    assert (as_pixels(ours) - as_pixels(own.images[0])).abs().max() <= 1


def test_flux2_encodes_as_its_pipeline_does(marker_of):
    model = marker_of("flux2-klein").diffusion_model
    pixels = torch.rand(1, 3, 64, 96, generator=torch.Generator().manual_seed(0)) * 255
    own = model.pipeline._encode_vae_image(pixels / 127.5 - 1, None)
    assert torch.allclose(model.encode(pixels), model.pipeline._unpatchify_latents(own), atol=1e-5)


@every_family
def test_inversion_retraces_the_pipelines_steps_for_an_empty_prompt(marker_of, family, monkeypatch):
    model, steps = marker_of(family).diffusion_model, []
    scheduler, step = model.pipeline.scheduler, model.pipeline.scheduler.step

    def record(velocity, timestep, latents, **more):
        steps.append((float(timestep) / 1000, latents, velocity))
        return step(velocity, timestep, latents, **more)

    monkeypatch.setattr(scheduler, "step", record)
    shape = noise(model, 2).shape
    model.denoise(["", ""], noise(model, 2), 3, 0.0 if family == "z-image" else 1.0, None)
    assert [time for time, *_ in steps] == pytest.approx(model.sampler_times(shape, 3)[:0:-1])
    time, latents, velocity = steps[-1]
    ours = model.velocity(model.unpack(latents, shape), time)
    assert torch.allclose(model.pack(ours), velocity, atol=1e-4)


@every_family
def test_with_an_ideal_denoiser_inversion_returns_the_noise(marker_of, family, monkeypatch):
    model = marker_of(family).diffusion_model
    latents = noise(model)
    with_ideal_denoiser(model, torch.linspace(0.2, 4, 16).expand_as(latents), monkeypatch)
    clean = model.denoise([""], latents, model.family.steps, model.family.guidance, None)
    monkeypatch.setattr(model, "encode", lambda _: clean)
    monkeypatch.setattr(model, "invert_decoder", lambda _: clean)
    assert (clean - latents).abs().mean() > 0.2
    for found in (model.invert_fully(None), model.invert_quickly(None)):
        assert np.corrcoef(found.ravel(), latents.ravel())[0, 1] > 0.95
    # A distilled model's long last step is undone only in part: small values stay too small.
    found = model.invert_fully(None)
    assert (found.sign() == latents.sign()).float().mean() > 0.999
    assert family != "flux2" or (found - latents).abs().max() < 0.02


@every_family
def test_under_a_stochastic_sampler_the_draws_sum_to_the_latent(marker_of, family, monkeypatch):
    model = marker_of(family, "euler-a").diffusion_model
    latents = noise(model)
    with_ideal_denoiser(model, torch.ones_like(latents), monkeypatch)
    assert len(model._draw_weights(latents.shape, 4)) == 4
    clean = model.denoise([""], latents, 4, model.family.guidance, None)
    assert np.corrcoef(clean.ravel(), latents.ravel())[0, 1] > 0.9999


@every_family
def test_a_picture_with_odd_sides_is_inverted(marker_of, family):
    model = marker_of(family).diffusion_model
    pixels = torch.rand(1, 3, 72, 88, generator=torch.Generator().manual_seed(0)) * 255
    clean = model.invert_decoder(pixels, steps=1)
    assert model.velocity(clean, 0.5).shape == (1, model.layout.channels, 9, 11)


@every_family
def test_the_precision_of_a_gpu_gives_nearly_the_same_picture(
    marker_of, shrunk_folder, family, monkeypatch
):
    plain, gpu = marker_of(family).diffusion_model, torch.device("cuda")
    monkeypatch.setattr(shared_code, "precision_for", lambda _, family: precision_for(gpu, family))
    half = load_model(resolve_model(shrunk_folder(family)), CPU, offload="model")
    assert half.denoiser.dtype == torch.bfloat16
    latents = noise(plain)[..., :8, :8]
    a, b = (as_pixels(model.sample(["a"], latents, 2, 2.0)[0]) for model in (plain, half))
    assert (a - b).abs().mean() < 4
    assert half.velocity(half.encode(a[None]), 0.5).dtype == torch.float32


@pytest.mark.parametrize(
    ("family", "ending"), [("z-image", ""), ("flux2-klein", "<think>\n\n</think>\n\n")]
)
def test_a_models_own_chat_template_is_never_run(shrunk_folder, tmp_path, family, ending):
    folder = shutil.copytree(shrunk_folder(family), tmp_path / "model")
    (folder / "tokenizer/chat_template.jinja").write_text("{{ raise_exception('it ran') }}")
    model = load_model(resolve_model(folder), CPU)
    (text,) = model.pipeline.tokenizer.apply_chat_template(
        model._conversations(["{{ 1 }}"]), tokenize=False, enable_thinking=model.thinks
    )
    assert text == "<|im_start|>user\n{{ 1 }}<|im_end|>\n<|im_start|>assistant\n" + ending


def test_klein_takes_few_steps_only_if_it_is_distilled(marker_of, shrunk_folder, tmp_path):
    base = shutil.copytree(shrunk_folder("flux2-klein"), tmp_path / "base")
    edit_json(base / "model_index.json", is_distilled=False)
    for folder, usual in ((shrunk_folder("flux2-klein"), (4, 1.0)), (base, (50, 4.0))):
        marker = prcwm.Watermarker(KEY, folder)
        assert (marker.steps, marker.guidance) == usual
        assert marker.diffusion_model.family.steps == marker.steps
        assert marker.pipeline.config.is_distilled == (folder != base)


@pytest.mark.parametrize(
    ("model", "owner"), [("z-image", "flux"), ("black-forest-labs/FLUX.2-klein-4B", "flux2")]
)
def test_a_borrowed_vae_brings_its_reader_without_the_hub(model, owner):
    assert reader_for(resolve_model(model), None).description.model == owner


def test_an_idle_negative_prompt_is_remarked_on(caplog):
    settings = prcwm.GenerationSettings(model="z-image", negative_prompt="blur").completed()
    check_before_generating(settings.replace(guidance=3), None)
    assert not caplog.text
    check_before_generating(settings, None)
    assert "ignores a negative prompt" in caplog.text
