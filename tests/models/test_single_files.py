"""Checkpoints as Civitai has them, made from the shrunk pipelines."""

import re
import shutil
import subprocess
import sys
from functools import cache

import diffusers
import pytest
import torch
from diffusers.loaders.single_file_utils import convert_flux_transformer_checkpoint_to_diffusers

import prcwm
from prcwm.data.locations import Location
from prcwm.errors import ModelError
from prcwm.models.checkpoints import read_checkpoint
from prcwm.models.diffusion import load_model
from prcwm.models.reader.file import reader_for
from prcwm.models.registry import resolve_model
from tests.support import checkpoints
from tests.support.checkpoints import DENOISER, original_denoiser, save, under, with_base
from tests.support.pipelines import shrunk

CPU = torch.device("cpu")
FILLER = {"filler": torch.zeros(2**15)}  # a file without it would be a stub
SD = {"input_blocks.0.0.weight": (8, 4, 3, 3)}
SD2 = SD | {"middle_block.1.transformer_blocks.0.attn2.to_k.weight": (8, 1024)}
SDXL = SD | {"label_emb.0.0.weight": (8, 2816)}
FLUX = {"double_blocks.0.img_attn.qkv.weight": (6, 2), "img_in.weight": (2, 64)}
FLUX2 = FLUX | {"single_stream_modulation.lin.weight": (6, 2), "txt_in.weight": (2, 12288)}
GUIDED = {"guidance_in.in_layer.weight": (2, 2)}
pipeline_of = cache(shrunk)


def header_only(path, shapes, more=None, metadata=None):
    tensors = under(DENOISER, {name: torch.zeros(shape) for name, shape in shapes.items()})
    return save(tensors | FILLER | (more or {}), path, metadata)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "dreamy v8.1.safetensors"


@pytest.fixture
def single_file(path, shrunk_folder):
    def make(family, change=dict):
        save(change(checkpoints.original_tensors(family, pipeline_of(family))), path)
        held = read_checkpoint(Location.parse(path)).prefixes
        return with_base(path, shrunk_folder(family), held)

    return make


def assert_same_weights(family, pipeline, atol=0):
    for network in checkpoints.family_named(family).weights:
        ours, theirs = (getattr(each, network) for each in (pipeline, pipeline_of(family)))
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=atol)


@pytest.mark.parametrize("family", ["sd", "sdxl", "sd3", "qwen-image", "z-image", "flux2-klein"])
def test_a_file_gives_the_weights_and_the_picture_of_its_folder(single_file, shrunk_folder, family):
    single, folder = (resolve_model(each) for each in (single_file(family), shrunk_folder(family)))
    assert single.architecture == folder.architecture
    model = load_model(single, CPU)
    assert_same_weights(family, model.pipeline)
    noise = torch.randn(1, model.layout.channels, 8, 8, generator=torch.Generator().manual_seed(0))
    ours = model.denoise(["a"], noise, 2, 1.0, None)
    theirs = type(model)(pipeline_of(family))
    theirs.pipeline = type(model.pipeline)(
        **pipeline_of(family).components | {"scheduler": model.pipeline.scheduler}
    )
    assert torch.allclose(ours, theirs.denoise(["a"], noise, 2, 1.0, None), atol=1e-4)


def test_the_names_of_flux_are_those_that_diffusers_reads():
    """Its converter takes the full width only, so each weight here has a single column."""
    with torch.device("meta"):
        flux = diffusers.FluxTransformer2DModel(
            num_layers=1, num_single_layers=1, guidance_embeds=True
        )
    state = {name: torch.randn(len(value), 1) for name, value in flux.state_dict().items()}
    original = original_denoiser("flux", flux, state)
    torch.testing.assert_close(convert_flux_transformer_checkpoint_to_diffusers(original), state)


def test_sd2s_text_encoder_has_the_names_of_open_clip(single_file):
    def as_sd2(tensors):
        kept = {name: value for name, value in tensors.items() if "cond_stage" not in name}
        encoder = checkpoints.open_clip(pipeline_of("sd").text_encoder)
        return kept | under("cond_stage_model.model.", encoder)

    assert_same_weights("sd", load_model(resolve_model(single_file("sd", as_sd2)), CPU).pipeline)


def test_scaled_weights_of_eight_bits_are_widened(single_file):
    def quantised(tensors):
        for name in [name for name, value in tensors.items() if value.ndim == 2]:
            scale = tensors[name].abs().max() / 400
            tensors[name] = (tensors[name] / scale).to(torch.float8_e4m3fn)
            tensors[name.replace(".weight", ".weight_scale")] = scale
        return tensors | FILLER

    model = load_model(resolve_model(single_file("flux2", quantised)), CPU)
    assert_same_weights("flux2", model.pipeline, atol=0.02)


@pytest.mark.parametrize("lost", ["out.2.weight", "decoder.conv_out.bias", "final_layer_norm.bias"])
def test_a_missing_weight_is_never_made_up(single_file, lost):
    file = single_file("sd", lambda all: {n: v for n, v in all.items() if not n.endswith(lost)})
    with pytest.raises(ModelError, match=r"its (unet|vae|text_encoder) lacks"):
        load_model(resolve_model(file), CPU)


def test_a_model_that_predicts_v_gets_that_schedule(single_file):
    markers = {"v_pred": torch.zeros(0), "ztsnr": torch.zeros(0)}
    model = load_model(resolve_model(single_file("sdxl", lambda all: all | markers)), CPU)
    assert model.pipeline.scheduler.config.prediction_type == "v_prediction"
    assert model.signal[-1] < 1e-6


@pytest.mark.parametrize(
    ("shapes", "base", "reader"),
    [
        (SD, "stable-diffusion-v1-5", "sd2.1"),
        (SD2, "stable-diffusion-2-1-base", "sd2.1"),
        (SDXL, "stable-diffusion-xl-base-1.0", "sdxl"),
        (FLUX, "FLUX.1-schnell", "flux"),
        (FLUX | GUIDED, "FLUX.1-dev", "flux"),
        (FLUX2, "FLUX.2-klein-9B", "flux2"),
        (FLUX2 | GUIDED, "FLUX.2-dev", "flux2"),
    ],
    ids=range(7),
)
def test_the_header_tells_the_base_and_the_reader(path, shapes, base, reader):
    file = header_only(path, shapes)
    assert read_checkpoint(Location.parse(file)).base.endswith(f"/{base}")
    settings = prcwm.DetectionSettings(model=file, effort="fast").pinned()
    assert settings.reader_file() == reader_for(resolve_model(reader), None)
    assert settings.record()["model_fingerprint"] == resolve_model(file).identity


def test_telling_the_family_needs_no_torch(path):
    script = (
        "import sys; from prcwm.models.registry import resolve_model;"
        "print(resolve_model(sys.argv[1]).pinned().architecture.space, 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, header_only(path, SDXL)]
    assert subprocess.check_output(command, text=True).split() == ["sdxl", "False"]


def test_each_sign_of_predicting_v_is_read(path):
    def read(*arguments, **keywords):
        checkpoint = read_checkpoint(Location.parse(header_only(path, *arguments, **keywords)))
        return checkpoint.schedule.get("prediction_type"), checkpoint.side

    bias = f"{DENOISER}output_blocks.11.1.transformer_blocks.0.norm1.bias"
    assert read(SD2, {bias: torch.tensor([-0.05, 0.05]).half()}) == (None, None)
    assert read(SD2, {bias: torch.tensor([-0.12, 0.12]).half()}) == ("v_prediction", 768)
    assert read(SD, {bias: torch.tensor([-0.12, 0.12])}) == (None, None)
    assert read(SDXL, metadata={"modelspec.prediction_type": "v"}) == ("v_prediction", None)
    for encoding in ("utf-8", "utf-16"):
        path.with_suffix(".yaml").write_text('params:\r\n  parameterization: "v"\r\n', encoding)
        assert read(SD) == ("v_prediction", None)


@pytest.mark.parametrize(
    ("shapes", "more", "words"),
    [
        ({"input_blocks.0.0.weight": (8, 9, 3, 3)}, None, "edits an image.*prcwm.marked"),
        (SD | {"label_emb.0.0.weight": (8, 2560)}, None, "a refiner"),
        (SDXL, {"edm_mean": torch.zeros(4)}, "EDM schedule"),
        (FLUX, {"a.weight": torch.zeros(4, dtype=torch.uint8)}, "quantised.*fp8 version"),
    ],
    ids=range(4),
)
def test_what_cannot_generate_can_still_be_scanned_for(path, shapes, more, words):
    file = header_only(path, shapes, more)
    assert prcwm.DetectionSettings(model=file, effort="fast").pinned().reader_file()
    with pytest.raises(ModelError, match=words):
        prcwm.GenerationSettings(model=file).pinned()


def test_offline_the_error_says_what_to_fetch_and_where_to_put_it(path, tmp_path):
    (tmp_path / "prompts.txt").write_text("hills\n")
    vae = {"vae.decoder.conv_in.weight": torch.zeros(1)}
    with pytest.raises(ModelError) as refusal:
        prcwm.generate(
            tmp_path / "prompts.txt",
            tmp_path / "out",
            watermark=False,
            model=header_only(path, FLUX, vae),
        )
    message = str(refusal.value)
    assert "takes its settings, tokenizers, text_encoder and text_encoder_2 from" in message
    assert "download black-forest-labs/FLUX.1-schnell --local-dir 'dreamy v8.1.base'" in message
    assert "'text_encoder_2/*.safetensors'" in message
    assert "vae/" not in message
    assert not (tmp_path / "out").exists()


def test_a_base_that_is_incomplete_or_of_another_family_is_refused(single_file, shrunk_folder):
    file = single_file("sd")
    base = file.with_suffix(".base")
    shutil.rmtree(base / "tokenizer")
    with pytest.raises(ModelError, match=r"no tokenizer/tokenizer\.json.*hf download"):
        resolve_model(file).pinned()
    shutil.rmtree(base)
    with_base(file, shrunk_folder("sdxl"), without=())
    with pytest.raises(ModelError, match="one of SDXL"):
        resolve_model(file).pinned()


def test_a_file_that_changes_under_a_job_is_refused(single_file):
    file = single_file("sd")
    pinned = resolve_model(file).pinned()
    file.write_bytes(file.read_bytes()[:-4] + b"1234")
    with pytest.raises(ModelError, match="changed after the job began"):
        load_model(pinned, CPU)


def test_a_file_on_s3_is_fetched_with_its_base(single_file, s3, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    file = single_file("sd")
    for each in [file, *file.with_suffix(".base").rglob("*.*")]:
        (s3 / each.relative_to(tmp_path).as_posix()).write_file(each)
    remote = resolve_model(s3 / file.name).pinned_to_load()
    assert remote.identity == resolve_model(file).identity
    assert_same_weights("sd", load_model(remote, CPU).pipeline)


@pytest.mark.parametrize("name", ["model.ckpt", "model.safetensors"])
def test_a_pickle_is_never_read(tmp_path, name):
    ran = tmp_path / "ran"
    (tmp_path / name).write_bytes(f"cos\nmkdir\n(V{ran}\ntR.".encode())
    with pytest.raises(ModelError, match=r"is a pickle|no safetensors header"):
        resolve_model(tmp_path / name)
    assert not ran.exists()


def test_the_shared_stub_is_damaged(shared_data):
    with pytest.raises(ModelError, match=re.escape("dreamy_v8.safetensors is a damaged")):
        resolve_model(shared_data / "more-cases/dreamy_v8.safetensors")
