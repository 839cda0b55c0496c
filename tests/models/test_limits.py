"""Sizes, memory, disk and signs of life, against diffusers' own networks."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import diffusers
import pytest
import torch

import prcwm
from prcwm import host, progress
from prcwm.errors import InputError, ModelError
from prcwm.host import GIB
from prcwm.models import folders, memory
from prcwm.models.devices import Placement
from prcwm.models.diffusion import ModelFiles, load_model, plugin_of
from prcwm.models.families import pipeline as shared_code
from prcwm.models.families.weighing import held_bytes
from prcwm.models.registry import ModelRef, resolve_model
from prcwm.pipelines.doctor import Examination, doctor
from tests.support.checkpoints import DENOISER, family_named, save, under
from tests.support.models import DEMO, edit_json
from tests.support.pipelines import CHAT_FAMILIES, FAMILIES

CPU, GPU = torch.device("cpu"), torch.device("cuda")
KEY = prcwm.Key.generate(code="robust", message_bits=16)


@pytest.mark.parametrize(("family", "side"), [("sd3", 1536), ("z-image", 8192)])
def test_the_longest_side_is_where_the_real_denoiser_stops(shrunk_folder, family, side):
    named = resolve_model(shrunk_folder(family))
    model = load_model(named, CPU)
    assert model.family.longest_side == named.architecture.family.longest_side == side
    model.velocity(torch.zeros(1, 16, 2, side // 8), 0.5)
    with pytest.raises((ValueError, IndexError)):
        model.velocity(torch.zeros(1, 16, 2, side // 8 + 2), 0.5)


def test_a_longer_side_is_refused_before_a_job(shrunk_folder, tmp_path):
    (prompts := tmp_path / "prompts.txt").write_text("a fox")
    model, output = shrunk_folder("sd3"), tmp_path / "out"
    with pytest.raises(InputError, match="sides of at most 1536"):
        prcwm.generate(prompts, output, KEY, model=model, width=1552, height=64)
    with pytest.raises(InputError, match="sides of at most 1536"):
        prcwm.scan(DEMO.parents[3] / "docs/images", output, KEY, model=model, sizes=(64, 1552))


def test_a_single_file_has_its_longest_side_in_its_header(tmp_path):
    shapes = {"joint_blocks.0.x_block.attn.qkv.weight": (6, 2), "pos_embed": (1, 384**2, 1)}
    tensors = under(DENOISER, {name: torch.zeros(shape) for name, shape in shapes.items()})
    file = save(tensors, tmp_path / "sd3.5.safetensors")
    assert resolve_model(file).architecture.family.longest_side == 6144


@pytest.mark.parametrize("family", ["sd", "flux"])
def test_each_call_of_a_network_is_a_sign_of_life(shrunk_folder, family):
    model, seen = load_model(resolve_model(shrunk_folder(family)), CPU), []
    model.denoiser.register_forward_pre_hook(lambda *_: seen.append(progress.ticks()))
    latents = model.denoise(["a"], torch.zeros(1, model.layout.channels, 8, 8), 3, 2.0, None)
    pixels = model.decode(latents)
    model.invert_quickly(pixels)
    assert len(set(seen)) == len(seen) >= 3 + 5
    before = progress.ticks()
    model.invert_decoder(pixels, steps=3)
    assert progress.ticks() - before >= 3


def test_no_network_waits_on_the_host_for_a_device(shrunk_folder, monkeypatch):
    """torch's meta device stands in for the GPU."""
    places, merge = {}, shared_code.merge_loras

    def after_loading(loras, family, parts):
        places.update({name: parts[name].device.type for name in family.weights})
        merge(loras, family, parts)

    monkeypatch.setattr(shared_code, "merge_loras", after_loading)
    monkeypatch.setattr(shared_code, "precision_for", lambda *_: torch.bfloat16)
    model = load_model(resolve_model(shrunk_folder("sd3")), torch.device("meta"))
    assert list(places.values()) == ["meta"] * 5
    assert model.denoiser.dtype == torch.bfloat16
    assert not model.pipeline.text_encoder.use_kernels


@pytest.mark.parametrize(
    "family", [*FAMILIES, *(pytest.param(each, marks=pytest.mark.slow) for each in CHAT_FAMILIES)]
)
def test_a_models_settings_give_the_memory_that_it_then_takes(shrunk_folder, family):
    named = resolve_model(shrunk_folder(family))
    model = load_model(named, CPU, quantize="fp8")
    weights = plugin_of(model.family).weigh(
        model.family, named.read_file, Placement(CPU, None, "fp8")
    )
    assert list(weights) == list(model.family.weights)
    for name, nbytes in weights.items():
        network = getattr(model.pipeline, name)
        held = sum(tensor.nbytes for tensor in (*network.parameters(), *network.buffers()))
        assert nbytes == pytest.approx(held, rel=0.02)


def test_flux_takes_what_the_docs_say():
    """diffusers' defaults are the published model's settings."""
    kind, settings = diffusers.FluxTransformer2DModel, b'{"guidance_embeds": true}'
    gib = [held_bytes(kind, settings, torch.bfloat16, fp8) / GIB for fp8 in (False, True)]
    assert gib == pytest.approx([22.2, 14.1], abs=0.05)


@pytest.mark.parametrize(
    ("recipe", "node", "workers", "words"),
    [
        ({}, 16, 1, r"32\.4 GiB on the GPU, which has 22\.0.*--offload model or --quantize fp8"),
        ({"offload": "model"}, 64, 1, "on the GPU.*give --quantize fp8 or --offload layers"),
        ({"offload": "model", "quantize": "fp8"}, 16, 1, r"25\.3 GiB of this node's memory"),
        ({"offload": "model", "quantize": "fp8"}, 32, 1, None),
        ({"offload": "layers"}, 64, 2, "for 2 workers, and it has 64"),
    ],
    ids=range(5),
)
def test_flux_on_a_card_of_24_gb(monkeypatch, recipe, node, workers, words):
    gib = {"text_encoder": 9.0, "transformer": 14.1 if "quantize" in recipe else 22.2, "vae": 0.2}
    weights = {name: int(size * GIB) for name, size in gib.items()}
    monkeypatch.setattr(memory, "card_bytes", lambda _: 22 * GIB)
    monkeypatch.setattr(host, "memory_bytes", lambda: node * GIB)
    monkeypatch.setenv(host.WORKERS_VARIABLE, str(workers))
    asked = "flux", family_named("flux"), weights, Placement(GPU, **recipe)
    if words:
        with pytest.raises(ModelError, match=words):
            memory.require_memory(*asked)
    else:
        memory.require_memory(*asked)


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.bfloat16])
def test_a_file_of_8_bits_needs_room_on_the_host(tmp_path, monkeypatch, dtype):
    shapes = {"double_blocks.0.img_attn.qkv.weight": (6, 2**14), "img_in.weight": (2, 64)}
    tensors = {name: torch.zeros(shape, dtype=dtype) for name, shape in shapes.items()}
    model = resolve_model(save(under(DENOISER, tensors), tmp_path / "flux.safetensors"))
    monkeypatch.setattr(host, "memory_bytes", lambda: 16 * GIB)
    monkeypatch.setattr(memory, "card_bytes", lambda _: 48 * GIB)
    weights = {"text_encoder_2": 9 * GIB, "transformer": 22 * GIB, "vae": 0}
    asked = "flux", family_named("flux"), weights, Placement(GPU), model.widened
    if dtype.itemsize == 1:
        with pytest.raises(ModelError, match=r"24\.0 GiB of this node's memory.*bf16 file"):
            memory.require_memory(*asked)
    else:
        memory.require_memory(*asked)


@pytest.fixture
def huge(shrunk_folder, tmp_path):
    """By its settings, a model of some terabytes."""
    folder = shutil.copytree(shrunk_folder("flux"), tmp_path / "huge")
    wide = {"attention_head_dim": 8, "num_attention_heads": 2**15}
    edit_json(folder / "transformer/config.json", **wide)
    return folder


def test_the_doctor_refuses_a_small_node_before_it_fetches(huge, monkeypatch):
    monkeypatch.setattr(ModelRef, "fetch", lambda *_: pytest.fail("fetched"))
    checks = doctor(Examination(prcwm.GenerationSettings(model=huge)))
    (model,) = [check for check in checks if check.name == "model"]
    assert not model.passed
    assert "GiB of this node's memory" in model.words


@pytest.mark.slow
def test_a_job_refuses_a_small_node(huge, tmp_path, local_ray):
    (prompts := tmp_path / "prompts.txt").write_text("a fox")
    with pytest.raises(ModelError, match="GiB of this node's memory"):
        prcwm.generate(prompts, tmp_path / "out", KEY, model=huge, workers=1)


@pytest.mark.parametrize("limit", ["memory.max", "memory/memory.limit_in_bytes"])
def test_a_containers_limit_counts(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    assert host.memory_bytes() > GIB
    (tmp_path / limit).write_text(f"{GIB}\n")
    assert host.memory_bytes() == GIB


@pytest.fixture
def stored(s3, tmp_path, monkeypatch):
    """The demo model in a store, and the names of the files that are then copied from it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for path in DEMO.rglob("*.*"):
        (s3 / path.relative_to(DEMO).as_posix()).write_bytes(path.read_bytes())
    copied, copy = [], folders._copy
    monkeypatch.setattr(folders, "_copy", lambda *given: (copied.append(given[0]), copy(*given)))
    return s3, copied


def test_workers_that_start_together_copy_a_model_once(stored, tmp_path):
    model, copied = stored
    (tmp_path / "prcwm/models/print.draft/of-a-killed-worker").mkdir(parents=True)
    with ThreadPoolExecutor(4) as workers:
        (copy,) = set(workers.map(lambda _: folders.local_copy(model, "print"), range(4)))
    assert len(copied) == len(set(copied)) == len(list(DEMO.rglob("*.*")))
    assert {path.name for path in copy.iterdir()} == {path.name for path in DEMO.iterdir()}


def test_a_small_disk_is_refused_before_the_copy(stored, monkeypatch):
    model, copied = stored
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(ModelError, match=r"GiB of disk.*XDG_CACHE_HOME"):
        folders.local_copy(model, "print")
    assert not copied


@pytest.mark.parametrize("cached", [None, "fp16"])
def test_a_cache_with_both_indexes_loads_the_shards_that_it_has(tmp_path, cached):
    folder = shutil.copytree(DEMO, tmp_path / "model")
    unet = diffusers.UNet2DConditionModel.from_pretrained(DEMO / "unet")
    shutil.rmtree(folder / "unet")
    for variant in (None, "fp16"):
        unet.save_pretrained(folder / "unet", variant=variant, max_shard_size="2MB")
    family = family_named("sd")
    fetched = folders.needed_files(family, folders.files_in(folder), prefer_half=bool(cached))
    for name in set(folders.files_in(folder)) - set(fetched):
        (folder / name).unlink()
    assert len(list(folder.glob("unet/*.index.*"))) == 2

    files = ModelFiles(folder, prefer_half=not cached)
    loaded = plugin_of(family).load(family, files, Placement(CPU), "euler")
    torch.testing.assert_close(loaded.denoiser.state_dict(), unet.state_dict())
    next(folder.glob("unet/*.safetensors")).unlink()
    with pytest.raises(ModelError, match="lacks some shards of unet"):
        folders.needed_files(family, folders.files_in(folder))
