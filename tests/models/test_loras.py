"""`--lora`: each form of file changes the weights that it names by scale · α / r · up · down."""

import copy
import hashlib
import json
from functools import cache

import pytest
import torch

import prcwm
from prcwm.cli.commands.submit import _check_job
from prcwm.errors import InputError, ModelError
from prcwm.models.families.merging import merge_loras
from prcwm.models.loras import Lora, as_loras
from tests.support.checkpoints import family_named, original_denoiser, save
from tests.support.pipelines import shrunk

RANK = 2
KOHYA = (".lora_down.weight", ".lora_up.weight")
PEFT = (".lora_A.weight", ".lora_B.weight")
ATTENTION = "mid_block.attentions.0.transformer_blocks.0.attn1"
MLP = "encoder.layers.1.mlp.fc1"
pipeline_of = cache(shrunk)


def networks_of(family):
    names = family_named(family).weights
    return {name: copy.deepcopy(getattr(pipeline_of(family), name)) for name in names}


def matrices(name, weight, endings=KOHYA):
    """One layer of a LoRA for `weight`, and the product of its two matrices."""
    generator = torch.Generator().manual_seed(weight.numel())
    down = torch.randn(RANK, *weight.shape[1:], generator=generator)
    up = torch.randn(len(weight), RANK, *[1] * (weight.ndim - 2), generator=generator)
    product = torch.einsum("or,r...->o...", up.flatten(1), down)
    return {name + endings[0]: down, name + endings[1]: up}, product


def flat(name):
    return name.replace(".", "_")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "style.safetensors"


@pytest.fixture(scope="module")
def demo_lora(tmp_path_factory):
    tensors, _ = matrices(f"lora_unet_{flat(ATTENTION)}_to_v", torch.empty(64, 64))
    return save(tensors, tmp_path_factory.mktemp("lora") / "style.safetensors")


@pytest.mark.parametrize(
    ("name", "endings", "network", "layer"),
    [
        (f"lora_unet_{flat(ATTENTION)}_to_q", KOHYA, "unet", f"{ATTENTION}.to_q"),
        ("lora_unet_down_blocks_0_resnets_0_conv1", KOHYA, "unet", "down_blocks.0.resnets.0.conv1"),
        ("lora_unet_input_blocks_3_1_proj_in", KOHYA, "unet", "down_blocks.1.attentions.0.proj_in"),
        (f"lora_te1_text_model_{flat(MLP)}", KOHYA, "text_encoder", MLP),
        (f"lora_te2_text_model_{flat(MLP)}", KOHYA, "text_encoder_2", f"text_model.{MLP}"),
        (f"unet.{ATTENTION}.to_k", PEFT, "unet", f"{ATTENTION}.to_k"),
        (f"text_encoder.text_model.{MLP}", PEFT, "text_encoder", MLP),
        (
            f"unet.{ATTENTION}.processor.to_out",
            ("_lora.down.weight", "_lora.up.weight"),
            "unet",
            f"{ATTENTION}.to_out.0",
        ),
    ],
    ids=range(8),
)
def test_a_layer_changes_that_weight_alone(path, name, endings, network, layer):
    networks, expected = networks_of("sdxl"), networks_of("sdxl")
    weight = expected[network].get_submodule(layer).weight
    tensors, product = matrices(name, weight, endings)
    strength = 1.0
    if endings == KOHYA:
        tensors[f"{name}.alpha"], strength = torch.tensor(3.0), 3 / RANK
    save(tensors, path)
    merge_loras(as_loras([f"{path}:0.75", (path, -0.25)]), family_named("sdxl"), networks)
    weight += 0.5 * strength * product
    for each in networks:
        torch.testing.assert_close(networks[each].state_dict(), expected[each].state_dict())


@pytest.mark.parametrize("family", ["sdxl", "sd3", "flux", "qwen-image", "z-image", "flux2"])
def test_a_lora_under_the_authors_names_changes_their_matrices(path, family):
    """test_single_files.py holds those names, and the order of their rows, to diffusers' own."""
    networks = networks_of(family)
    denoiser = networks[family_named(family).denoiser]
    expected, tensors = copy.deepcopy(original_denoiser(family, denoiser)), {}
    for name, weight in expected.items():
        if name.endswith(".weight") and weight.ndim > 1:
            layer, product = matrices(f"lora_unet_{flat(name.removesuffix('.weight'))}", weight)
            tensors |= layer
            weight += product
    merge_loras([Lora(str(save(tensors, path)))], family_named(family), networks)
    torch.testing.assert_close(original_denoiser(family, denoiser), expected)


@pytest.mark.parametrize(
    ("settings", "strength"),
    [
        ({"lora_alpha": 8, "alpha_pattern": {"to_q": 1}}, 8 / RANK),
        ({"lora_alpha": 8, "alpha_pattern": {"attn.to_k": 1}}, 1 / RANK),
        ({"lora_alpha": 8, "use_rslora": True}, 8 / RANK**0.5),
    ],
    ids=range(3),
)
def test_diffusers_keeps_alpha_in_the_metadata(path, settings, strength):
    networks, layer = networks_of("flux"), "transformer_blocks.0.attn.to_k"
    weight = networks["transformer"].get_submodule(layer).weight
    tensors, product = matrices(f"transformer.{layer}", weight, PEFT)
    expected = weight + strength * product
    recorded = json.dumps({f"transformer.{name}": value for name, value in settings.items()})
    save(tensors, path, {"lora_adapter_metadata": recorded})
    merge_loras([Lora(str(path))], family_named("flux"), networks)
    torch.testing.assert_close(weight, expected)


def layers(*names, shape=(8, 8)):
    return {k: v for name in names for k, v in matrices(name, torch.empty(shape))[0].items()}


FITTING = f"unet.{ATTENTION}.to_q"


@pytest.mark.parametrize(
    ("tensors", "words"),
    [
        (layers("lora_unet_double_blocks_0_img_attn_proj"), "another model: none of its 1 layers"),
        (layers(FITTING, shape=(8, 9)), "none of its 1 layers fit"),
        (layers(FITTING, f"lora_te2_text_model_{flat(MLP)}"), "only 1 of its 2.*lora_te2"),
        (layers(FITTING) | {f"{FITTING}.dora_scale": torch.ones(8)}, "is a DoRA"),
        ({f"{FITTING}.lokr_w1": torch.ones(2, 2)}, "is a LoKr"),
        (layers(FITTING) | {f"{FITTING}.diff_b": torch.ones(8)}, "cannot apply, .*diff_b"),
        ({f"{FITTING}.lora_up.weight": torch.ones(8, 2)}, "damaged LoRA: .* lacks one"),
        ({n: v * torch.nan for n, v in layers(FITTING).items()}, "damaged LoRA: .* NaN"),
        ({"conv_in.weight": torch.ones(8)}, "is no LoRA"),
        ({}, "holds no tensor"),
    ],
    ids=range(10),
)
def test_a_lora_is_applied_whole_or_refused(path, tensors, words):
    with pytest.raises(ModelError, match=words):
        merge_loras([Lora(str(save(tensors, path)))], family_named("sd"), networks_of("sd"))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("a.safetensors", Lora("a.safetensors")),
        ("s3://b/a.safetensors:.8", Lora("s3://b/a.safetensors", 0.8)),
        ("at 12:30/a.safetensors:-1", Lora("at 12:30/a.safetensors", -1)),
        ("at 12:30.safetensors", Lora("at 12:30.safetensors")),
        (("a.safetensors", 0.5), Lora("a.safetensors", 0.5)),
    ],
    ids=range(5),
)
def test_the_scale_follows_the_last_colon(given, expected):
    assert prcwm.GenerationSettings(lora=given).lora == (expected,)


@pytest.mark.parametrize("scale", ["0,8", "", "nan", "strong"])
def test_a_scale_is_a_number(scale):
    with pytest.raises(InputError, match=r"is a number such as 0\.8"):
        prcwm.GenerationSettings(lora=f"a.safetensors:{scale}")


def test_a_job_pins_its_loras_and_one_without_records_none(demo_lora, path):
    path.write_bytes(demo_lora.read_bytes())
    plain = prcwm.GenerationSettings(model="demo").pinned()
    assert "lora" not in plain.upgraded(plain.record())
    settings = plain.replace(lora=f"{path}:0.5").pinned()
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    assert settings.record()["lora"] == [{"file": str(path), "scale": 0.5, "sha256": digest}]
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(ModelError, match="changed after the job began"):
        settings.lora[0].fetch()


def test_the_picture_changes_and_keeps_its_mark(demo_lora, s3, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (s3 / "style.safetensors").write_file(demo_lora)
    key = prcwm.Key.generate(code="robust", message_bits=16)
    plain, styled = (
        prcwm.Watermarker(key, "demo", steps=4, lora=lora).generate("hills", "hi", seeds=[1])[0]
        for lora in (None, f"{s3}/style.safetensors:0.1")
    )
    assert plain != styled
    assert prcwm.Detector(key, "demo", effort="fast").detect([styled])[0].message == b"hi"


@pytest.mark.parametrize(
    "flag", ["--lora=style.safetensors:0.8", "--model=models/dreamy.safetensors"]
)
def test_submit_refuses_a_file_that_the_cluster_cannot_see(flag):
    job = ["generate", "/prompts.txt", "/out", "--key", "/key", flag]
    with pytest.raises(InputError, match="is relative to this folder"):
        _check_job(job)
    _check_job([*job[:-1], flag.replace("=", "=s3://bucket/")])
