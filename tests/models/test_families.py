"""Every family's plugin, against diffusers' own pipeline."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import prcwm
from prcwm.models.devices import precision_for
from prcwm.models.diffusion import load_model
from prcwm.models.families import FAMILIES as TABLE
from prcwm.models.families import Architecture
from prcwm.models.families import pipeline as shared_code
from prcwm.models.folders import needed_files
from prcwm.models.pixels import as_pixels
from prcwm.models.registry import resolve_model
from prcwm.models.sampling import sample
from tests.support.models import edit_json
from tests.support.pictures import is_same_picture
from tests.support.pipelines import FAMILIES, FLOWS

CPU = torch.device("cpu")
KEY = prcwm.Key.generate(code="robust", message_bits=16)
SIZE = {"width": 128, "height": 192}


def noise(model, count=1):
    shape = count, *model.layout.latent_shape((128, 192))
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def unpacked_by_the_pipeline(pipeline, latents):
    if latents.ndim == 4:
        return latents
    return pipeline._unpack_latents(latents, 192, 128, 8).reshape(len(latents), 16, 24, 16)


@pytest.fixture
def load(shrunk_folder):
    return lambda family, **how: load_model(resolve_model(shrunk_folder(family)), CPU, **how)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_pipeline_starts_from_exactly_the_marked_latent(shrunk_folder, family):
    folder = shrunk_folder(family)
    marker = prcwm.Watermarker(KEY, folder, steps=2, **SIZE)
    model, seen = marker.diffusion_model, []
    assert resolve_model(folder).architecture.layout == model.layout
    assert getattr(model.pipeline, "watermark", None) is None

    def record(_, args, kwargs):
        seen.append(args[0] if args else kwargs["hidden_states"])

    model.denoiser.register_forward_pre_hook(record, with_kwargs=True)
    images = marker.generate(["a", "b"], ["hi", "yo"], seeds=[1, 2])
    assert [image.size for image in images] == [(128, 192)] * 2
    start = unpacked_by_the_pipeline(model.pipeline, seen[0][:2])
    for latent, message, seed in zip(start, ["hi", "yo"], [1, 2], strict=True):
        marked = prcwm.sample_latent(KEY, marker.latent_shape, message, seed=seed)
        assert np.allclose(latent, marked, atol=1e-6)
    assert marker.truncated(["a", "a " * 600]) == [False, True]


@pytest.mark.parametrize("family", FAMILIES)
def test_our_image_is_the_pipelines_own(load, family):
    model = load(family)
    latents, guiding = noise(model), model._guiding(2.0, None, 1)
    own = model.pipeline(
        ["a"], latents=model.pack(latents), num_inference_steps=2, **SIZE, **guiding
    )
    (ours,) = sample(model.pipeline, ["a"], latents, 2, 2.0)
    assert as_pixels(ours).std() > 5
    assert (as_pixels(ours) - as_pixels(own.images[0])).abs().max() <= 1


@pytest.mark.parametrize("family", FAMILIES)
def test_encoding_undoes_the_scaling_that_decoding_applies(load, family, monkeypatch):
    model = load(family)
    latents, raw = noise(model), []
    monkeypatch.setattr(model, "_through_decoder", lambda _, z: raw.append(z) or z)
    monkeypatch.setattr(model, "_through_encoder", lambda _: raw[0])
    model.decoder(latents)
    assert torch.allclose(model.encoder(latents), latents, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_inversion_asks_the_denoiser_what_the_pipeline_does_of_an_empty_prompt(load, family):
    model, outputs = load(family), []
    latents = noise(model, 2)
    model.denoiser.register_forward_hook(lambda _, __, output: outputs.append(output[0]))
    model.denoise(["", ""], latents, 2, 1.0, None)
    if family in FLOWS:
        ours = model.velocity(latents, 1.0)
    else:
        ours = model.predict_noise(latents / model.alphas[-1], 999)
    assert torch.allclose(ours, unpacked_by_the_pipeline(model.pipeline, outputs[0]), atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_with_an_ideal_denoiser_inversion_returns_the_noise(load, family, monkeypatch):
    model = load(family)
    latents = noise(model)
    variance = model.pack(torch.linspace(0.2, 4, 16).expand_as(latents))

    def ideal(hidden_states, timestep, *_, return_dict=True, **__):
        if family in FLOWS:
            time = float(timestep[0]) / (1000 if family == "sd3" else 1)
            gain = (time - (1 - time) * variance) / ((1 - time) ** 2 * variance + time**2)
        else:
            signal = model.signal[timestep]
            gain = (1 - signal).sqrt() / (signal * variance + 1 - signal)
        output = gain * hidden_states
        return SimpleNamespace(sample=output) if return_dict else (output,)

    model.denoiser.forward = ideal
    clean = model.denoise([""], latents, model.family.steps, 1.0, None)
    monkeypatch.setattr(model, "encode", lambda _: clean)
    monkeypatch.setattr(model, "invert_decoder", lambda _: clean)
    assert (clean - latents).abs().mean() > 0.2
    assert (model.invert_fully(None) - latents).abs().max() < 0.02
    assert np.corrcoef(model.invert_quickly(None).ravel(), latents.ravel())[0, 1] > 0.98


@pytest.mark.parametrize("family", FLOWS)
def test_a_flow_inverts_a_picture_with_odd_sides(load, family):
    pixels = torch.rand(1, 3, 72, 88) * 255
    model = load(family)
    assert model.invert_quickly(pixels).shape == (1, model.layout.channels, 9, 11)


@pytest.mark.parametrize("family", ["sdxl", "qwen-image"])
def test_checkpoints_change_no_gradient(load, family, monkeypatch):
    model = load(family)
    pixels = model.decode(noise(model))
    plain = model.invert_decoder(pixels, steps=3)
    monkeypatch.setattr(shared_code, "_MOST_CELLS_WITHOUT_CHECKPOINTS", 0)
    assert torch.allclose(model.invert_decoder(pixels, steps=3), plain, atol=1e-4)
    assert not torch.allclose(plain, model.encode(pixels), atol=1e-3)


@pytest.mark.parametrize("offload", ["model", "layers"])
def test_offloading_changes_no_result(load, offload):
    plain, offloaded = load("flux"), load("flux", offload=offload)
    hook = "_hf_hook" if offload == "model" else "_diffusers_hook"
    assert any(hasattr(module, hook) for module in offloaded.denoiser.modules())
    images = [model.sample(["a"], noise(model), 2, 3.5)[0] for model in (plain, offloaded)]
    assert is_same_picture(*images)
    pixels = as_pixels(images[0])[None]
    assert torch.allclose(plain.invert_quickly(pixels), offloaded.invert_quickly(pixels), atol=1e-3)


def test_quantised_weights_take_a_byte_and_give_nearly_the_same_latent(load):
    plain, small = load("flux"), load("flux", quantize="fp8")
    assert torch.float8_e4m3fn in {weight.dtype for weight in small.denoiser.parameters()}
    a, b = (model.denoise(["a"], noise(model), 2, 3.5, None) for model in (plain, small))
    assert 0 < (a - b).std() < 0.1 * a.std()
    assert small.velocity(a, 0.5).isfinite().all()


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_precision_of_a_gpu_gives_nearly_the_same_picture(load, family, monkeypatch):
    plain, gpu = load(family), torch.device("cuda")
    monkeypatch.setattr(shared_code, "precision_for", lambda _, family: precision_for(gpu, family))
    half = load(family)
    expected = (torch.bfloat16,) * 2 if family in FLOWS else (torch.float16, torch.float32)
    assert (half.denoiser.dtype, half.vae.dtype) == expected
    latents = noise(plain)[..., :8, :8]
    a, b = (as_pixels(model.sample(["a"], latents, 2, 2.0)[0]) for model in (plain, half))
    assert (a - b).abs().mean() < 4
    assert half.invert_quickly(a[None]).dtype == torch.float32


def test_sd3_loads_without_its_largest_text_encoder(shrunk_folder, tmp_path):
    folder = shutil.copytree(shrunk_folder("sd3"), tmp_path / "model")
    for name in ("text_encoder_3", "tokenizer_3"):
        shutil.rmtree(folder / name)
        edit_json(folder / "model_index.json", **{name: [None, None]})
    assert prcwm.Watermarker(KEY, folder, steps=1).generate("a")[0].size == (128, 128)


@pytest.mark.parametrize(
    ("name", "steps", "guidance"),
    [("sd2.1", 50, 3), ("sdxl", 50, 5), ("sd3", 28, 7), ("flux", 28, 3.5), ("qwen-image", 50, 4)],
)
def test_each_family_has_its_usual_settings(name, steps, guidance):
    settings = prcwm.GenerationSettings(model=name).completed()
    assert (settings.steps, settings.guidance) == (steps, guidance)
    assert settings.replace(guidance=0).completed().guidance == 0


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"negative_prompt": "blur"}, "would ignore a negative prompt"),
        ({"sampler": "dpm++2m"}, "has no dpm"),
        ({"height": 1080}, "multiples of 16"),
    ],
    ids=range(3),
)
def test_what_flux_cannot_do_is_refused_before_the_job(shrunk_folder, tmp_path, wrong, words):
    with pytest.raises(prcwm.InputError, match=words):
        prcwm.generate(tmp_path, tmp_path / "out", KEY, model=shrunk_folder("flux"), **wrong)


def test_the_papers_effort_refuses_a_flow():
    with pytest.raises(prcwm.InputError, match="cannot invert FLUX"):
        prcwm.Detector(prcwm.Key.generate(), "flux", "paper")


@pytest.mark.parametrize("family", TABLE, ids=lambda family: family.name)
def test_a_full_size_vae_is_known_as_its_familys(family):
    import diffusers

    with torch.device("meta"):
        vae = dict(diffusers.AutoencoderKLQwenImage().config)
    if family.name != "qwen-image":
        vae = {"block_out_channels": [128, 256, 512, 512], "scaling_factor": family.vae_scale}
        vae["latent_channels"] = family.layout.channels
    if family.space == "flux2":
        with torch.device("meta"):
            vae = dict(diffusers.AutoencoderKLFlux2().config)
    files = {"model_index.json": {"_class_name": family.pipeline}, "vae/config.json": vae}
    about = Architecture.read(lambda name: json.dumps(files.get(name, {})).encode(), "mine")
    assert about.space == family.space


def test_sharded_weights_are_fetched_in_one_variant():
    stems = [f"{folder}/{stem}" for folder, stem in TABLE[3].weights.items()]
    plain = [f"{stem}-0000{n}-of-00002.safetensors" for stem in stems for n in (1, 2)]
    half = [f"{stem}.fp16-0000{n}-of-00002.safetensors" for stem in stems for n in (1, 2)]
    indexes = [f"{s}.safetensors.index{v}.json" for s in stems for v in ("", ".fp16")]
    names = [*plain, *half, *indexes, "flux1-dev.safetensors", "tokenizer_2/spiece.model"]
    for prefer_half, weights in ((False, plain), (True, half)):
        expected = {*weights, *indexes, "tokenizer_2/spiece.model"}
        assert set(needed_files(TABLE[3], names, prefer_half)) == expected


def test_decoder_inversion_at_1024_px_keeps_half_of_the_activations(load, monkeypatch):
    """Counted on the full-size VAE, without weights."""
    import diffusers

    model = load("sdxl")
    with torch.device("meta"):
        model.vae = diffusers.AutoencoderKL(
            down_block_types=["DownEncoderBlock2D"] * 4,
            up_block_types=["UpDecoderBlock2D"] * 4,
            block_out_channels=TABLE[1].vae_widths,
            layers_per_block=2,
        ).requires_grad_(False)

    def kept_gib():
        kept = {}
        latent = torch.zeros(1, 4, 128, 128, device="meta", requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.setdefault(id(t), t), id):
            model.decoder(latent, for_inversion=True)
        return sum(tensor.nbytes for tensor in kept.values()) / 2**30

    checkpointed = kept_gib()
    monkeypatch.setattr(shared_code, "_MOST_CELLS_WITHOUT_CHECKPOINTS", 128**2)
    assert checkpointed < 11 < 20 < kept_gib()
