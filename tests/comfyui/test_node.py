"""The node in a stand-in for ComfyUI."""

import json

import numpy as np
import pytest
import torch

import prcwm
from tests.support.comfyui import (
    ComfyUI,
    Sampler,
    sample_ancestral,
    sample_brownian,
    sample_cfg_pp,
    sample_euler,
)

SHAPE = (1, 4, 64, 64)


@pytest.fixture
def keys(tmp_path):
    return tmp_path / "prcwm_keys"


@pytest.fixture
def key(keys):
    made = prcwm.Key.generate(code="robust")
    made.save(keys / "my.key")
    return made


@pytest.fixture
def comfy(tmp_path, monkeypatch, key):
    loaded = ComfyUI(tmp_path, monkeypatch)
    monkeypatch.setattr(loaded.pack.run, "secrets", prcwm.prc.key.secrets)  # the seeded one
    return loaded


def node(kind, **inputs):
    return {"class_type": kind, "inputs": inputs}


def watermark(model="load", key="my.key", message=""):
    return node("PRCWatermark", model=[model, 0], key=key, message=message)


def ksampler(model="mark", latent="empty", **inputs):
    return node("KSampler", model=[model, 0], latent_image=[latent, 0], **inputs)


def workflow(**changed):
    """Text to image, with these nodes replaced or added."""
    usual = {
        "load": node("Loader"),
        "mark": watermark(),
        "empty": node("EmptyLatent", shape=SHAPE),
        "first": ksampler(),
    }
    return usual | changed


def images(outputs, sampler="first"):
    return outputs[sampler][0]["samples"]


def id_in(key, latent):
    verdict = prcwm.detect_latent(key, (latent / latent.std()).numpy())
    assert verdict.watermarked
    return verdict.message_text or f"0x{verdict.message.hex()}"


def correlation(a, b):
    return np.corrcoef(a.flatten(), b.flatten())[0, 1]


@pytest.mark.parametrize("is_flow", [False, True])
@pytest.mark.parametrize(
    "sampler", [sample_euler, sample_ancestral, sample_brownian, sample_cfg_pp]
)
def test_every_kind_of_sampler_ends_at_the_same_marked_latent(comfy, key, sampler, is_flow):
    load = node("Loader", is_flow=is_flow)
    outputs = comfy.queue(workflow(load=load, first=ksampler(sampler_name=sampler)))
    run_id = outputs["mark"][1]
    assert id_in(key, images(outputs)[0]) == run_id
    assert comfy.ui["mark"] == {"text": [run_id]}

    deterministic = comfy.queue(workflow(mark=watermark(message=run_id)))
    assert correlation(images(outputs), images(deterministic)) > 0.9999


def test_a_sampler_gets_standard_noise_from_a_brownian_path(comfy):
    asked = []

    def sample_noting(model, x, sigmas, extra_args, noise_sampler=None):
        def noting(sigma, sigma_next):
            asked.append(noise_sampler(sigma, sigma_next))
            return asked[-1]

        asked.clear()
        return sample_brownian(model, x, sigmas, extra_args, noting)

    comfy.queue(workflow(first=ksampler(sampler_name=sample_noting)))
    covariance = np.cov(torch.stack(asked).flatten(1))
    within_a_step = [[1, 0.5**0.5], [0.5**0.5, 1]]
    assert covariance == pytest.approx(np.kron(np.eye(20), within_a_step), abs=0.05)


def test_the_model_and_the_sampler_are_left_as_they_were(comfy, key):
    sampler = Sampler(sample_ancestral)
    prompt = workflow(first=ksampler(sampler_name=sampler), plain=ksampler("load"))
    outputs = comfy.queue(prompt)
    assert comfy.last_prompt["first"]["inputs"]["sampler_name"].extra_options == {}
    assert not prcwm.detect_latent(key, images(outputs, "plain")[0].numpy()).watermarked


@pytest.mark.parametrize(
    ("latent_format", "shape"),
    [
        ("SDXL", (1, 4, 40, 56)),
        ("SD3", (1, 16, 32, 32)),
        ("Flux", (1, 16, 24, 40)),
        ("Wan21", (1, 16, 1, 24, 40)),
    ],
)
def test_latent_formats(comfy, key, latent_format, shape):
    outputs = comfy.queue(
        workflow(
            load=node("Loader", latent_format=latent_format, is_flow=shape[1] > 4),
            empty=node("EmptyLatent", shape=shape),
            first=ksampler(sampler_name=sample_ancestral),
        )
    )
    assert images(outputs).shape == shape
    assert id_in(key, images(outputs).squeeze()) == outputs["mark"][1]


def test_flux2_is_marked_in_the_32_channels_of_its_vae(comfy, key):
    load = node("Loader", latent_format="Flux2", is_flow=True)
    outputs = comfy.queue(workflow(load=load, empty=node("EmptyLatent", shape=(1, 128, 8, 12))))
    patches = images(outputs).reshape(32, 2, 2, 8, 12)
    unpacked = patches.permute(0, 3, 1, 4, 2).reshape(32, 16, 24)
    assert id_in(key, unpacked) == outputs["mark"][1]


@pytest.mark.parametrize("sampler", [sample_euler, sample_ancestral])
def test_a_batch_shares_its_id_and_batch_index_repeats_one_image(comfy, key, sampler):
    first = ksampler(sampler_name=sampler, seed=7)
    outputs = comfy.queue(workflow(empty=node("EmptyLatent", shape=(3, 4, 64, 64)), first=first))
    run_id, batch = outputs["mark"][1], images(outputs)
    assert [id_in(key, latent) for latent in batch] == [run_id] * 3
    assert abs(correlation(batch[0], batch[2])) < 0.1

    third = node("EmptyLatent", shape=SHAPE, batch_index=(2,))
    again = comfy.queue(workflow(mark=watermark(message=run_id), empty=third, first=first))
    assert torch.allclose(images(again)[0], batch[2], atol=1e-3)


def test_two_runs_share_neither_id_nor_noise(comfy):
    first = comfy.queue(workflow())
    saved_in_png = comfy.last_prompt
    runs = [first, comfy.queue(workflow()), comfy.queue(saved_in_png), comfy.queue(saved_in_png)]
    assert len({outputs["mark"][1] for outputs in runs}) == 4
    assert all(abs(correlation(images(first), images(other))) < 0.1 for other in runs[1:])


def test_a_model_from_an_earlier_run_is_refused(comfy):
    prompt = workflow(mark=watermark() | {"is_changed": [1]})
    comfy.queue(prompt)
    with pytest.raises(prcwm.InputError, match="earlier run"):
        comfy.queue(prompt | {"first": ksampler(seed=1)})


def test_a_message_is_carried_and_the_seed_still_chooses_the_noise(comfy, key):
    mark = watermark(message="0xbeef")  # too short for an id, so it is text
    one, other = (comfy.queue(workflow(mark=mark, first=ksampler(seed=seed))) for seed in (1, 2))
    assert id_in(key, images(one)[0]) == one["mark"][1] == "0xbeef"
    assert abs(correlation(images(one), images(other))) < 0.1
    with pytest.raises(prcwm.InputError, match="holds 8"):
        comfy.queue(workflow(mark=watermark(message="nine long")))


@pytest.mark.parametrize("bits", [0, 512])
def test_keys_of_the_papers_code(comfy, keys, bits):
    paper = prcwm.Key.generate(bits)
    paper.save(keys / "paper.key")
    outputs = comfy.queue(workflow(mark=watermark(key="paper.key")))
    verdict = prcwm.detect_latent(paper, images(outputs)[0].numpy())
    assert verdict.watermarked
    assert outputs["mark"][1] == (f"0x{verdict.message.hex()}" if bits else "")


@pytest.mark.parametrize("sampler", [sample_euler, sample_ancestral])
def test_a_second_pass_marks_the_noise_that_it_adds(comfy, key, sampler):
    outputs = comfy.queue(
        workflow(
            first=ksampler("load"),
            second=ksampler(latent="first", sampler_name=sampler, seed=1, start=10),
        )
    )
    assert id_in(key, images(outputs, "second")[0]) == outputs["mark"][1]


@pytest.mark.parametrize("handover", [4, 16])
@pytest.mark.parametrize("is_flow", [False, True])
@pytest.mark.parametrize("sampler", [sample_euler, sample_ancestral])
def test_a_refiner_without_added_noise_keeps_the_id(comfy, key, sampler, is_flow, handover):
    load = node("Loader", is_flow=is_flow)
    outputs = comfy.queue(
        workflow(
            load=load,
            first=ksampler(sampler_name=sampler, end=handover),
            refiner=watermark(),
            second=ksampler(
                "refiner", "first", sampler_name=sampler, start=handover, noise_scale=0
            ),
        )
    )
    refined = images(outputs, "second")
    assert id_in(key, refined[0]) == outputs["mark"][1] == outputs["refiner"][1]
    undivided = images(comfy.queue(workflow(load=load, first=ksampler(sampler_name=sampler))))
    assert float(refined.std() / undivided.std()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "first",
    [ksampler("load", end=16), ksampler("other", end=16), ksampler()],
    ids=["unmarked", "another message", "finished"],
)
def test_a_pass_with_no_marked_noise_at_all_is_refused(comfy, first):
    prompt = {"load": node("Loader"), "other": watermark(message="other")} | workflow(
        first=first,
        spare=node("Lora", model=["other", 0]),
        second=ksampler(latent="first", start=16, noise_scale=0),
    )
    with pytest.raises(prcwm.InputError, match="add_noise is disabled"):
        comfy.queue(prompt)


def sample_churning(model, x, sigmas, extra_args):
    return sample_ancestral(model, x, sigmas, extra_args)


def sample_upscaling(model, x, sigmas, extra_args):
    return sample_euler(model, x, sigmas, extra_args).repeat(1, 1, 2, 2)


def sample_prying(model, x, sigmas, extra_args):
    return extra_args["model_options"]["a setting of its own"]


def sample_forgetful(model, x, sigmas, extra_args):
    return torch.zeros_like(x)


def sample_adaptive(model, x, sigmas, extra_args, noise_sampler=None):
    stride = 2 if x.std() > 1 else 1
    return sample_ancestral(model, x, sigmas[::stride], extra_args, noise_sampler)


@pytest.mark.parametrize(
    ("sampler", "words"),
    [
        (sample_churning, "churning adds noise that prcwm cannot mark"),
        (sample_upscaling, "upscaling changes the size"),
        (sample_prying, "prying cannot be measured"),
        (sample_forgetful, "forgetful leaves none of its noise"),
        (sample_adaptive, "adaptive drew another amount"),
        (Sampler(sample_ancestral, {"noise_sampler": max}), "ancestral has a source of noise"),
    ],
)
def test_a_sampler_that_would_lose_the_mark_is_refused_by_name(comfy, sampler, words):
    with pytest.raises(prcwm.InputError, match=words):
        comfy.queue(workflow(first=ksampler(sampler_name=sampler)))


@pytest.mark.parametrize(
    ("latent_format", "shape", "words"),
    [
        ("SC_Prior", (1, 16, 24, 24), "SC_Prior"),
        ("Wan21", (1, 48, 1, 16, 16), "48 channels"),
        ("Wan21", (1, 16, 3, 16, 16), "video of 3 frames"),
        ("SD15", (1, 4, 4, 4), "does not fit a latent of 64 values"),
    ],
)
def test_a_latent_that_cannot_be_read_is_refused(comfy, latent_format, shape, words):
    load = node("Loader", latent_format=latent_format)
    with pytest.raises(prcwm.InputError, match=words):
        comfy.queue(workflow(load=load, empty=node("EmptyLatent", shape=shape)))


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"first": ksampler(noise_scale=0.5)}, "scaled or shifted"),
        ({"first": ksampler("load")}, "Nothing takes the model"),
        ({"again": watermark("mark"), "second": ksampler("again")}, "node already"),
        ({"second": ksampler("load", "first", start=10)}, r"KSampler \(node second\) would paint"),
        (
            {
                "guider": node("Lora", model=["load", 0], conditioning=["first", 0]),
                "second": node("KSampler", guider=["guider", 0], latent_image=["empty", 0]),
            },
            r"\(node second\) would paint",
        ),
        (
            {
                "merge": node("Merge", model1=["load", 0], model2=["mark", 0]),
                "second": ksampler("merge"),
            },
            r"\(node second\) would paint",
        ),
    ],
)
def test_wiring_that_would_lose_the_mark_is_refused(comfy, changed, words):
    with pytest.raises(prcwm.InputError, match=words):
        comfy.queue(workflow(**changed))


def test_a_lora_or_a_merge_may_follow_the_node(comfy, key):
    outputs = comfy.queue(
        workflow(
            lora=node("Lora", model=["mark", 0]),
            merge=node("Merge", model1=["lora", 0], model2=["load", 0]),
            second=ksampler("merge"),
        )
    )
    assert id_in(key, images(outputs, "second")[0]) == outputs["mark"][1]


def test_a_faint_mark_is_warned_of(comfy, keys, caplog):
    comfy.queue(workflow())
    assert "faint" not in caplog.text

    prcwm.Key.generate().save(keys / "paper.key")
    corner = torch.zeros(1, 16, 32, 32)
    corner[..., :8, :8] = 1
    comfy.queue(
        workflow(
            load=node("Loader", latent_format="Flux", is_flow=True),
            mark=watermark(key="paper.key"),
            empty=node("EmptyLatent", shape=tuple(corner.shape), noise_mask=corner),
            first=ksampler(start=16),
        )
    )
    assert all(cause in caplog.text for cause in ("denoise is low", "mask covers", "--code robust"))


def test_keys_are_offered_by_name_and_nothing_else_is_saved(comfy, keys, caplog):
    caplog.set_level("INFO")
    (keys / "notes.txt").write_text("not a key")
    inputs = comfy.nodes["PRCWatermark"].INPUT_TYPES()
    assert inputs["required"]["key"][0] == ["my.key"]

    comfy.queue(workflow())
    assert comfy.last_prompt["mark"] == watermark()
    shown = json.dumps([inputs, comfy.ui]) + caplog.text
    assert json.loads((keys / "my.key").read_text())["secret"] not in shown
    assert str(keys) not in shown


def test_a_key_that_cannot_be_used_is_refused_by_name(comfy, keys, key):
    key.save(keys.parent / "outside.key")
    prcwm.Key.generate(code="indexed").save(keys / "indexed.key")
    (keys / "empty.key").touch()
    validate = comfy.nodes["PRCWatermark"].VALIDATE_INPUTS
    refused = {
        "../outside.key": "There is no key",
        str(keys / "my.key"): "There is no key",
        "empty.key": "not a prcwm key",
        "indexed.key": "indexed.key is an indexed key.*--code robust",
    }
    for name, words in refused.items():
        with pytest.raises(prcwm.InputError, match=words) as caught:
            comfy.queue(workflow(mark=watermark(key=name)))
        assert validate(name) == str(caught.value)
    assert validate("my.key") is validate(None) is True
