"""The noise that each kind of pipeline really uses.

With the ideal denoiser for white data, a final latent is linear in the noise. So two runs that
differ in their message alone differ by a multiple of the difference of their marked latents. That
is read where the pipeline, having unpacked it by its own code, hands it to its VAE.
"""

import gc
from functools import wraps

import diffusers
import pytest
import torch

import prcwm
from prcwm.models.families.flow import AncestralFlowScheduler
from prcwm.prc.latents import row_latent
from prcwm.watermark.marking import marks
from tests.support.workflows import PICTURE, SIZE, WORKFLOWS, built, mask_of

KEY = prcwm.Key.generate(code="robust", message_bits=16)
QWEN_EDIT = "diffusers.pipelines.qwenimage.pipeline_qwenimage_edit"

pytestmark = pytest.mark.filterwarnings("error:the watermark will be faint")


@pytest.fixture
def drawn(monkeypatch):
    """Every marked latent that is made."""
    latents = []

    def spy(*arguments):
        latents.append(torch.from_numpy(row_latent(*arguments)))
        return latents[-1].numpy()

    monkeypatch.setattr(marks, "row_latent", spy)
    return latents


@pytest.fixture
def decoded(monkeypatch):
    """Whatever a VAE is given to decode."""
    latents = []

    def decode(_, latent, **__):
        latents.append(latent.squeeze(2))
        return (torch.zeros(len(latent), 3, *latent.shape[2:]),)

    for name in ("AutoencoderKL", "AutoencoderKLQwenImage", "AutoencoderKLFlux2"):
        monkeypatch.setattr(getattr(diffusers, name), "decode", decode)
    return latents


def with_ideal_denoiser(pipeline, is_stochastic):
    is_flow = hasattr(pipeline, "transformer")
    flows = (diffusers.FlowMatchEulerDiscreteScheduler, AncestralFlowScheduler)
    others = (diffusers.EulerDiscreteScheduler, diffusers.EulerAncestralDiscreteScheduler)
    kind = (flows if is_flow else others)[is_stochastic]
    pipeline.scheduler = scheduler = kind.from_config(pipeline.scheduler.config)
    step = scheduler.step

    @wraps(step)
    def ideal_step(_, timestep, sample, **options):
        level = scheduler.sigmas[scheduler.index_for_timestep(timestep)]
        if is_flow:
            gain = (2 * level - 1) / (level**2 + (1 - level) ** 2)
        else:
            gain = level / (1 + level**2)
        return step(gain * sample, timestep, sample, **options)

    scheduler.step = ideal_step
    if hasattr(pipeline.vae, "bn"):
        pipeline.vae.bn.reset_running_stats()  # it would scale a channel's cells unevenly
    return pipeline


def seeded(count=1):
    return [torch.Generator().manual_seed(seed) for seed in range(count)]


def least_likeness(decoded, drawn):
    """Over channels, in the left half: masks cover that."""
    first, second = torch.cat(decoded).chunk(2)
    made, marked = first - second, torch.sub(*torch.stack(drawn).chunk(2))
    assert made.shape == marked.shape
    left = [each[..., : made.shape[-1] // 2].flatten(2) for each in (made, marked)]
    return torch.cosine_similarity(*left, dim=2).min()


@pytest.mark.parametrize("is_stochastic", [False, True], ids=["deterministic", "stochastic"])
@pytest.mark.parametrize("workflow", WORKFLOWS)
def test_the_image_shows_the_marked_latent(workflow, is_stochastic, drawn, decoded, monkeypatch):
    monkeypatch.setattr(f"{QWEN_EDIT}.calculate_dimensions", lambda *_: (128, 192, None))
    pipeline, call = WORKFLOWS[workflow]()
    wrapped = prcwm.marked(with_ideal_denoiser(pipeline, is_stochastic), KEY)
    for message in ("hi", "yo"):
        wrapped(
            **{"prompt": "a"} | call, message=message, num_inference_steps=6, generator=seeded()
        )
    assert [prcwm.detect_latent(KEY, z.numpy()).message_text for z in drawn] == ["hi", "yo"]
    # A flow that draws first has to guess that draw's weight.
    assert least_likeness(decoded, drawn) > (0.99 if is_stochastic else 0.9999)


@pytest.mark.parametrize("generator", ["one", "each"])
def test_each_image_of_an_img2img_batch_has_its_own_latent(generator, drawn, decoded):
    pipeline = with_ideal_denoiser(built("StableDiffusionImg2ImgPipeline", "sd"), True)
    call = {"image": [PICTURE] * 2, "strength": 0.6, "num_inference_steps": 8}
    for messages in (["a", "b"], ["c", "d"]):
        generators = seeded(2) if generator == "each" else seeded()[0]
        prcwm.marked(pipeline, KEY)(["a", "b"], message=messages, generator=generators, **call)
    assert [prcwm.detect_latent(KEY, z.numpy()).message_text for z in drawn] == [*"abcd"]
    assert least_likeness(decoded, drawn) > 0.9999


def base_and_refiner(is_stochastic, refiner="StableDiffusionXLImg2ImgPipeline"):
    pipelines = built("StableDiffusionXLPipeline", "sdxl"), built(refiner, "sdxl")
    return [with_ideal_denoiser(pipeline, is_stochastic) for pipeline in pipelines]


FIRST_PART = {"num_inference_steps": 8, "denoising_end": 0.6, "output_type": "latent", **SIZE}
SECOND_PART = {"num_inference_steps": 8, "denoising_start": 0.6}


@pytest.mark.parametrize("is_stochastic", [False, True], ids=["deterministic", "stochastic"])
def test_a_refiner_completes_the_bases_mark(is_stochastic, drawn, decoded):
    base, refiner = (prcwm.marked(each, KEY) for each in base_and_refiner(is_stochastic))
    halves = [base("a", message=message, **FIRST_PART).images for message in ("hi", "yo")]
    refiner("a", image=halves[0], message="hi", **SECOND_PART)
    refiner("a", image=halves[1].half().float(), **SECOND_PART)
    assert least_likeness(decoded, drawn) > 0.9999


def test_an_inpainting_refiner_does_so_though_it_draws_noise(drawn, decoded):
    base, refiner = base_and_refiner(True, "StableDiffusionXLInpaintPipeline")
    halves = [prcwm.marked(base, KEY)("a", **FIRST_PART).images for _ in range(2)]
    for half in halves:
        prcwm.marked(refiner, KEY)("a", image=half, mask_image=mask_of(1), **SECOND_PART, **SIZE)
    assert least_likeness(decoded, drawn[:2]) > 0.9999


def test_a_refiner_refuses_latents_that_carry_no_mark_or_another(decoded):
    base, refiner = base_and_refiner(False)
    wrapped = prcwm.marked(refiner, KEY)
    plain = base("a", **FIRST_PART).images
    with pytest.raises(prcwm.InputError, match="Wrap the base pipeline too, or give `strength`"):
        wrapped("a", image=plain, **SECOND_PART)
    wrapped("a", image=plain, strength=0.6, num_inference_steps=8)

    half = prcwm.marked(base, KEY)("a", message="hi", **FIRST_PART).images
    with pytest.raises(prcwm.InputError, match="keeps the message of its first pass"):
        wrapped("a", image=half, message="yo", **SECOND_PART)
    with pytest.raises(prcwm.InputError, match="`ids=True` for the base pipeline too"):
        prcwm.marked(refiner, KEY, ids=True)("a", image=half, **SECOND_PART)
    first = prcwm.marked(base, KEY, ids=True)("a", **FIRST_PART)
    second = prcwm.marked(refiner, KEY, ids=True)("a", image=first.images, **SECOND_PART)
    assert second.ids == first.ids


# `pytest.warns` repeats the other warnings that it caught, under another module's name.
@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
def test_a_refiner_of_another_kind_than_its_base_is_warned_of(decoded):
    base, refiner = base_and_refiner(True)[0], base_and_refiner(False)[1]
    half = prcwm.marked(base, KEY)("a", **FIRST_PART | {"denoising_end": 0.25}).images
    with pytest.warns(UserWarning, match="one class of scheduler"):
        prcwm.marked(refiner, KEY)("a", image=half, **SECOND_PART | {"denoising_start": 0.25})


def test_a_stochastic_base_without_a_marked_refiner_is_warned_of(decoded, caplog):
    base, refiner = base_and_refiner(True)
    for second, is_warned in ((prcwm.marked(refiner, KEY), False), (refiner, True)):
        second("a", image=prcwm.marked(base, KEY)("a", **FIRST_PART).images, **SECOND_PART)
        gc.collect()
        assert ("Wrap the refiner" in caplog.text) == is_warned


class TwoPasses(diffusers.StableDiffusionImg2ImgPipeline):
    def __call__(self, prompt, **options):
        latents = super().__call__(prompt, strength=1, output_type="latent", **options).images
        larger = torch.nn.functional.interpolate(latents, scale_factor=1.5) * 0
        return super().__call__(prompt, **options | {"image": larger, "strength": 0.7})


def test_each_pass_of_a_subclass_is_marked(drawn, decoded):
    wrapped = prcwm.marked(with_ideal_denoiser(built(TwoPasses, "sd"), True), KEY)
    for message in ("hi", "yo"):
        wrapped("a", image=PICTURE, message=message, num_inference_steps=6)
    found = [prcwm.detect_latent(KEY, z.numpy()).message_text for z in drawn]
    assert found == ["hi", "hi", "yo", "yo"]
    assert least_likeness(decoded, drawn[1::2]) > 0.9999
