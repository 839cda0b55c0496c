import diffusers
import numpy as np
import pytest
import torch

import prcwm
from prcwm.models.diffusion import quiet_libraries
from tests.support.models import DEMO
from tests.support.pipelines import FAMILIES, shrunk

KEY = prcwm.Key.generate(code="robust", message_bits=16)
SIZE = {"width": 128, "height": 192}

pytestmark = pytest.mark.filterwarnings("ignore:.*takes fewer than")


def first_input(pipeline):
    seen = []
    denoiser = getattr(pipeline, "unet", None) or pipeline.transformer
    denoiser.register_forward_pre_hook(
        lambda _, args, kwargs: seen.append(args[0] if args else kwargs["hidden_states"]),
        with_kwargs=True,
    )
    return seen


def messages_in(pipeline, latents):
    if latents.ndim == 3:
        latents = pipeline._unpack_latents(latents, 192, 128, 8).reshape(len(latents), 16, 24, 16)
    return [prcwm.detect_latent(KEY, z.float().numpy()).message_text for z in latents]


@pytest.fixture(scope="module")
def demo():
    with quiet_libraries():
        pipeline = diffusers.StableDiffusionPipeline.from_pretrained(DEMO)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


@pytest.mark.parametrize("family", FAMILIES)
def test_each_image_of_a_batch_starts_from_its_own_message(family):
    pipeline = shrunk(family).to(torch.bfloat16)
    seen = first_input(pipeline)
    call = {"num_images_per_prompt": 2, "num_inference_steps": 2, "output_type": "latent", **SIZE}
    prcwm.marked(pipeline, KEY)(["a", "b"], message=["hi", "yo"], **call)
    assert seen[0].dtype == torch.bfloat16
    assert messages_in(pipeline, seen[0][:4]) == ["hi", "hi", "yo", "yo"]
    assert not torch.equal(seen[0][0], seen[0][1])


def test_a_flows_own_noise_is_packed_like_its_latents():
    pipeline = shrunk("flux")
    config = pipeline.scheduler.config
    pipeline.scheduler = type(pipeline.scheduler).from_config(config, stochastic_sampling=True)

    def ideal(hidden_states, timestep, **_):
        time = timestep[0]
        return ((2 * time - 1) / (time**2 + (1 - time) ** 2) * hidden_states,)

    pipeline.transformer.forward = ideal
    call = {"num_inference_steps": 6, "output_type": "latent", "width": 130, "height": 200}
    clean = prcwm.marked(pipeline, KEY)(["a", "b"], message=["hi", "yo"], **call).images
    assert messages_in(pipeline, clean) == ["hi", "yo"]


@pytest.mark.parametrize(
    ("name", "config", "call"),
    [
        ("EulerAncestralDiscrete", {}, {}),
        ("DDPM", {"clip_sample": False}, {}),
        ("DDIM", {"clip_sample": False}, {"eta": 1.0}),
        ("KDPM2AncestralDiscrete", {}, {"num_inference_steps": 12}),
        ("DPMSolverMultistep", {"algorithm_type": "sde-dpmsolver++"}, {}),
    ],
    ids=range(5),
)
def test_the_mark_survives_a_schedulers_own_noise(demo, monkeypatch, name, config, call):
    scheduler = getattr(diffusers, f"{name}Scheduler").from_config(demo.scheduler.config, **config)
    monkeypatch.setattr(demo, "scheduler", scheduler)
    call = {"num_inference_steps": 20, "guidance_scale": 1, "width": 384, "height": 384} | call
    generators = [torch.Generator().manual_seed(seed) for seed in range(2)]
    wrapped = prcwm.marked(demo, KEY)
    images = wrapped(["hills"] * 2, message=["hi", "yo"], generator=generators, **call).images
    latents = torch.from_numpy(prcwm.sample_latent(KEY, (1, 4, 48, 48), "no"))
    images += demo("hills", latents=latents, **call).images
    verdicts = prcwm.Detector(KEY, "demo", "fast", "off").detect(images)
    assert [verdict.message_text for verdict in verdicts[:2]] == ["hi", "yo"]
    assert verdicts[0].log10_p < 3 * verdicts[2].log10_p  # marked in its initial noise alone
    assert "step" not in vars(scheduler)


def test_a_generator_repeats_an_image_and_none_does_not():
    wrapped = prcwm.marked(shrunk("sd"), KEY)

    def latent(seed):
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return wrapped("a", num_inference_steps=1, generator=generator, output_type="latent")[0]

    def is_repeated(first_seed, second_seed):
        first, second = latent(first_seed), latent(second_seed)
        return (first - second).std() < 1e-3 * first.std()

    assert is_repeated(1, 1)
    assert not is_repeated(1, 2)
    assert not is_repeated(None, None)


@pytest.mark.parametrize("family", ["sd", "flux"])
def test_a_seed_gives_the_latent_that_it_gave_in_version_0_2(family):
    """That took 32 bytes from the generator for each image, and drew nothing else from it."""
    pipeline = shrunk(family)
    seen, wrapped = first_input(pipeline), prcwm.marked(pipeline, KEY)
    generator, twin = (torch.Generator().manual_seed(7) for _ in range(2))
    call = {"num_inference_steps": 4, "guidance_scale": 1, "output_type": "latent", **SIZE}
    for _ in range(2):
        seen.clear()
        wrapped(["a", "b"], message="hi", generator=generator, **call)
        used = seen[0] if family == "sd" else pipeline._unpack_latents(seen[0], 192, 128, 8)
        for latent in used:
            seed = bytes(torch.randint(256, (32,), generator=twin).tolist())
            assert np.allclose(latent, prcwm.sample_latent(KEY, latent.shape, "hi", seed=seed))


def test_sdxl_adds_no_second_watermark_and_keeps_it_for_other_calls():
    pipeline = shrunk("sdxl")
    pipeline.watermark = own = object()  # calling it would raise
    (image,) = prcwm.marked(pipeline, KEY)("a", num_inference_steps=1).images
    assert np.asarray(image).shape == (128, 128, 3)
    assert pipeline.watermark is own


def test_what_would_lose_the_mark_is_refused_by_name():
    pipeline = shrunk("sdxl")
    wrapped = prcwm.marked(pipeline, KEY)
    with pytest.raises(prcwm.InputError, match="`latents` would replace"):
        wrapped("a", latents=torch.zeros(1, 4, 16, 16))
    with pytest.raises(prcwm.InputError, match="2 images of 2 prompts, and has 3 messages"):
        wrapped(["a", "b"], message=["1", "2", "3"])
