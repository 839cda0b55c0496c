from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import prcwm
from prcwm.errors import InputError, NonFiniteError
from tests.support.models import WEIGHTS, copy_of_demo, edit_weights
from tests.support.pictures import distance, is_same_picture

FROZEN = Path(__file__).parents[1] / "frozen"
KEY = prcwm.Key.load(FROZEN / "key-v1.key")


@pytest.fixture(scope="module")
def marker():
    return prcwm.Watermarker(KEY, "demo", steps=8, width=384, height=320, batch_size=2)


def test_the_known_answer_image():
    (image,) = prcwm.Watermarker(KEY, "demo").generate(["the purple sea"], ["frozen"], seeds=[1])
    assert distance(image, Image.open(FROZEN / "key-v1-image.png")) < 0.5


def test_it_is_the_plain_pipeline_with_other_latents(marker):
    latents = torch.from_numpy(prcwm.sample_latent(KEY, (4, 40, 48), b"m", seed=3))[None]
    look = {"num_inference_steps": 8, "guidance_scale": 3.0, "width": 384, "height": 320}
    (expected,) = marker.pipeline("a forest", latents=latents, **look).images
    assert is_same_picture(marker.generate(["a forest"], [b"m"], seeds=[3])[0], expected)


def test_batches_keep_prompts_and_messages_in_order(marker):
    prompts, messages = ["red hills", "green hills", "blue hills"], ["r", "g", "b"]
    images = marker.generate(prompts, messages)
    assert [np.asarray(image).mean((0, 1)).argmax() for image in images] == [0, 1, 2]
    assert [v.message_text for v in prcwm.Detector(KEY, "demo").detect(images)] == messages


def test_scene_words_steer_the_picture():
    plain = prcwm.Watermarker(None, "demo", steps=8)
    sea, forest = plain.generate(["the blue sea", "a blue forest"], seeds=[0, 0])

    def upright_edges(image):
        return np.abs(np.diff(np.asarray(image.convert("L").reduce(16), float), axis=1)).mean()

    assert upright_edges(forest) > 1.5 * upright_edges(sea)


def test_no_two_calls_share_a_latent(marker):
    first, second = marker.generate(["hills"] * 2, "one message")
    assert distance(first, second) > 2


def test_a_negative_prompt_changes_the_picture(marker, monkeypatch):
    (before,) = marker.generate("hills", seeds=[0])
    monkeypatch.setattr(marker, "negative_prompt", "red")
    (after,) = marker.generate("hills", seeds=[0])
    assert np.asarray(after)[..., 0].mean() < np.asarray(before)[..., 0].mean() - 5


def test_cut_prompts_are_reported(marker):
    assert marker.truncated(["short", "long " * 80]) == [False, True]


def test_a_long_message_is_an_error_and_never_cut(marker):
    with pytest.raises(InputError, match="64"):
        marker.generate(["a", "b"], [b"fits", b"x" * 65])


def test_messages_must_match_the_prompts(marker):
    with pytest.raises(InputError, match="each of 2 prompts"):
        marker.generate(["a", "b"], [b"only one"])


def test_an_impossible_size_says_what_would_do():
    with pytest.raises(InputError, match="multiples of 8"):
        prcwm.Watermarker(KEY, "demo", width=500)


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_non_finite_output_is_an_error_and_never_a_black_image(tmp_path, value):
    folder = copy_of_demo(tmp_path / "model")
    edit_weights(folder / "vae" / WEIGHTS, lambda w: w["decoder.conv_out.bias"].fill_(value))
    with pytest.raises(NonFiniteError):
        prcwm.Watermarker(None, folder, steps=1, width=64, height=64).generate("hills")
