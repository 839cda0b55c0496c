"""What `marked` refuses and warns of, and that its advice works."""

import copy
import pickle
import subprocess
import sys

import diffusers
import numpy as np
import pytest
import torch

import prcwm
from prcwm.models.families.flow import AncestralFlowScheduler
from tests.support.workflows import PICTURE, SIZE, built, mask_of

KEY = prcwm.Key.generate(code="robust", message_bits=16)
QUICK = {"num_inference_steps": 4, "guidance_scale": 1, "output_type": "latent", **SIZE}
SD = diffusers.StableDiffusionPipeline

pytestmark = pytest.mark.filterwarnings("error:the watermark will be faint")


def first_message(pipeline, **call):
    """That of the latent which the UNet is first given."""
    seen = []
    with pipeline.unet.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        prcwm.marked(pipeline, KEY)("a", message="hi", **QUICK | call)
    return prcwm.detect_latent(KEY, seen[0][0].numpy()).message_text


def overridden(pipeline):
    """The methods that are replaced on the instances."""
    owners = pipeline, pipeline.scheduler
    return [name for owner in owners for name in vars(owner) if hasattr(type(owner), name)]


def test_a_keyword_that_would_be_ignored_is_refused():
    wrapped = prcwm.marked(built(SD, "sd"), KEY)
    with pytest.raises(prcwm.InputError, match=r"takes `messages`\. Did you mean `message`\?"):
        wrapped("a", messages=["hi"])
    with pytest.raises(prcwm.InputError, match="StableDiffusionPipeline takes `strength`"):
        wrapped("a", strength=0.5)
    steps = []  # this one is taken out of **kwargs
    with pytest.warns(FutureWarning, match="`callback(_steps)?` is deprecated"):
        wrapped("a", callback=lambda step, *_: steps.append(step), callback_steps=1, **QUICK)
    assert steps == [0, 1, 2, 3]


def test_only_attributes_that_do_something_can_be_set():
    wrapped = prcwm.marked(built(SD, "sd"), KEY)
    with pytest.raises(AttributeError, match=r"write `\.pipe\.scheduler = \.\.\.`"):
        wrapped.scheduler = diffusers.EulerDiscreteScheduler()
    wrapped.pipe.scheduler = scheduler = diffusers.EulerDiscreteScheduler()
    wrapped("a", **QUICK)
    assert scheduler.step_index == 4
    wrapped.key = other = prcwm.Key.generate(code="robust")
    assert wrapped.key == other
    with pytest.raises(prcwm.InputError, match="indexed code"):
        wrapped.key = prcwm.Key.generate(code="indexed")
    assert pickle.loads(pickle.dumps(wrapped)).key == other


def test_what_is_no_pipeline_of_a_known_latent_space_is_refused():
    with pytest.raises(prcwm.InputError, match="takes a diffusers pipeline"):
        prcwm.marked("sdxl", KEY)
    pipeline = built("StableDiffusionImg2ImgPipeline", "sd")
    vars(pipeline)["vae"] = diffusers.VQModel()
    with pytest.raises(prcwm.InputError, match="a latent space that prcwm cannot read"):
        prcwm.marked(pipeline, KEY)


class Styled(SD):
    def __call__(self, prompt, *arguments, style="oil", **options):
        return super().__call__(f"{prompt}, {style}", *arguments, **options)


class OffsetNoise(SD):
    def prepare_latents(self, images, channels, height, width, *_):
        offset = torch.randn(images, channels, 1, 1)
        return torch.randn(images, channels, height // 8, width // 8) + 0.1 * offset


class NumPyUnlessGiven(SD):
    """Version 0.2 marked it."""

    def prepare_latents(self, *arguments):
        given = arguments[-1]
        return NumPyNoise.prepare_latents(self, *arguments) if given is None else given


class NumPyNoise(SD):
    def prepare_latents(self, images, channels, height, width, *_):
        shape = images, channels, height // 8, width // 8
        return torch.from_numpy(np.random.default_rng(0).standard_normal(shape)).float()


class Mirrored(SD):
    def prepare_latents(self, *arguments):
        return super().prepare_latents(*arguments).flip(-1)


class PackedOtherwise(diffusers.FluxPipeline):
    @staticmethod
    def _pack_latents(latents, *sizes):
        packed = diffusers.FluxPipeline._pack_latents(latents, *sizes)
        return packed.unflatten(2, (-1, 2, 2)).transpose(3, 4).flatten(2)


class NoiseSwapped(diffusers.StableDiffusionImg2ImgPipeline):
    def prepare_latents(self, image, timestep, *arguments):
        latents = super().prepare_latents(image, timestep, *arguments)
        return self.scheduler.add_noise(latents, torch.randn_like(latents), timestep)


@pytest.mark.parametrize("kind", [Styled, OffsetNoise, NumPyUnlessGiven])
def test_a_subclass_is_marked(kind):
    assert first_message(built(kind, "sd")) == "hi"


def test_a_subclass_takes_its_own_keywords_and_its_bases():
    assert first_message(built(Styled, "sd"), style="ink", negative_prompt="b") == "hi"
    with pytest.raises(prcwm.InputError, match="Did you mean `style`"):
        first_message(built(Styled, "sd"), stile="ink")


@pytest.mark.parametrize(
    ("kind", "family", "call"),
    [
        (NumPyNoise, "sd", SIZE),
        (Mirrored, "sd", SIZE),
        (PackedOtherwise, "flux", SIZE),
        (NoiseSwapped, "sd", {"image": PICTURE, "strength": 0.6}),
    ],
)
def test_a_pipeline_that_does_not_use_the_marked_noise_raises(kind, family, call):
    pipeline = built(kind, family)
    before = overridden(pipeline)
    with pytest.raises(prcwm.InputError, match=f"{kind.__name__} did not start from the marked"):
        prcwm.marked(pipeline, KEY)("a", **call)
    assert overridden(pipeline) == before


def test_noise_that_is_rounded_away_raises():
    pipeline = copy.deepcopy(built("StableDiffusionImg2ImgPipeline", "sd")).to(torch.bfloat16)
    call = {"image": PICTURE, "strength": 0.02, "num_inference_steps": 50}
    with pytest.raises(prcwm.InputError, match="adds no noise that its precision can hold"):
        prcwm.marked(pipeline, KEY)("a", **call)


def test_an_eta_that_comes_too_late_is_refused_and_works_in_the_call():
    class Stochastic(SD):
        def __call__(self, prompt, **options):
            return super().__call__(prompt, **options | {"eta": 1.0})

    wrapped = prcwm.marked(built(Stochastic, "sd"), KEY)
    call = QUICK | {"num_inference_steps": 12}
    with pytest.raises(prcwm.InputError, match="give a subclass's `eta`"):
        wrapped("a", **call)
    assert wrapped("a", eta=1.0, **call).images.shape == (1, 4, 24, 16)


def test_a_pipeline_that_steps_another_scheduler_raises():
    class OwnScheduler(SD):
        def __call__(self, prompt, **options):
            self.scheduler = diffusers.EulerAncestralDiscreteScheduler()
            return super().__call__(prompt, **options)

    with pytest.raises(prcwm.InputError, match="keep one scheduler for the call"):
        prcwm.marked(built(OwnScheduler, "sd"), KEY)("a", **QUICK)


def test_a_callback_that_undoes_the_mark_is_noticed():
    def mixing(share):
        def callback(_pipeline, _step, _timestep, tensors):
            latents = tensors["latents"]
            latents.lerp_(latents.std() * torch.randn_like(latents), share)
            return tensors

        return {"callback_on_step_end": callback, **QUICK}

    wrapped = prcwm.marked(built(SD, "sd"), KEY)
    wrapped("a", **mixing(0.05))
    with pytest.warns(UserWarning, match="changes the latents much"):
        wrapped("a", **mixing(0.5))
    with pytest.raises(prcwm.InputError, match="replaced the latents"):
        wrapped("a", **mixing(1))


def test_a_stochastic_pass_that_is_interrupted_is_warned_of():
    def interrupt(pipeline, step, _, tensors):
        pipeline._interrupt = step >= 4
        return tensors

    pipeline = built("FluxPipeline", "flux", scheduler=AncestralFlowScheduler())
    call = QUICK | {"num_inference_steps": 20, "max_sequence_length": 8}
    with pytest.warns(UserWarning, match="stopped before"):
        prcwm.marked(pipeline, KEY)("a", callback_on_step_end=interrupt, **call)


@pytest.mark.parametrize(
    ("faint", "warning"),
    [
        ({"strength": 0.2}, "adds little noise"),
        ({"num_inference_steps": 1, "strength": 1}, "fewer than 4"),
        ({"num_inference_steps": 5, "guidance_scale": 3}, "fewer than 6"),
        ({"mask_image": mask_of(0.1)}, "under .*% of the picture"),
        ({"mask_image": torch.from_numpy(np.asarray(mask_of(0.1)) / 255).float()}, "under .*%"),
        ({"padding_mask_crop": 8, "output_type": "pil"}, "a rescaled piece"),
    ],
)
def test_a_faint_mark_is_warned_of(faint, warning):
    call = {"image": PICTURE, "mask_image": mask_of(0.8), "strength": 0.6}
    call = QUICK | call | {"num_inference_steps": 20} | faint
    with pytest.warns(UserWarning, match=warning) as caught:
        prcwm.marked(built("StableDiffusionInpaintPipeline", "sd"), KEY)("a", **call)
    (own,) = [each for each in caught if "faint" in str(each.message)]
    assert own.filename == __file__


def test_plain_marking_imports_neither_arrow_nor_the_engine():
    heavy = "{'pyarrow', 'ray', 'prcwm.engine'}"
    code = f"import sys, prcwm; prcwm.marked; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
