"""The loaders of published checkpoints, on files of the true layouts with random weights."""

import argparse
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from diffusers import AutoencoderKL
from PIL import Image
from torch.nn import functional

from prcwm.errors import ModelError
from prcwm.evaluation.checkpoints import OnnxNetwork
from prcwm.evaluation.schemes.registry import parse_scheme
from prcwm.evaluation.schemes.ssl_watermark import Published
from prcwm.evaluation.schemes.stable_signature import MESSAGE
from prcwm.evaluation.weights import Weights
from prcwm.models.pixels import as_pixels

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

SECRET, PROMPTS, SEEDS = b"a" * 32, ["snowy mountains"], [b"seed"]
MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


@pytest.fixture
def build(shared, tmp_path, monkeypatch):
    def built(name):
        experiment = replace(shared.experiment, weights=Weights.open(tmp_path))
        monkeypatch.setattr(shared, "experiment", experiment)
        return parse_scheme(name).build(shared, SECRET)

    return built


def save_graph(path, text, **weights):
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 13]> {text}')
    for name, value in weights.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(value, name))
    path.parent.mkdir(exist_ok=True)
    onnx.save(model, path)
    return model


def save_stegastamp(path):
    """Each bit is a random pattern of 20 px squares, which a correlation reads back."""
    patterns = np.random.default_rng(0).normal(size=(100, 20, 20, 3)).astype(np.float32)
    patterns -= patterns.mean((1, 2), keepdims=True)
    write = patterns.repeat(20, 1).repeat(20, 2).reshape(100, -1)
    save_graph(
        path,
        """stega (float[B, 400, 400, 3] image, float[B, 100] secret)
            => (float[B, 400, 400, 3] stegastamp, float[B, 400, 400, 3] residual,
                float[B, 100] decoded) {
            half = Constant <value = float {0.5}> ()
            gain = Constant <value = float {0.01}> ()
            signs = Sub(secret, half)
            scaled = Mul(signs, gain)
            flat = MatMul(scaled, write)
            shape = Shape(image)
            residual = Reshape(flat, shape)
            stegastamp = Add(image, residual)
            seen = Flatten(image)
            logits = Gemm <transB = 1> (seen, write)
            chances = Sigmoid(logits)
            decoded = Round(chances)
        }""",
        write=write,
    )


def save_extractor(path):
    weight = np.random.default_rng(0).normal(size=(3, 48)).astype(np.float32)
    text = """hidden (float[B, 3, H, W] image) => (float[B, 48] logits) {
        mean = ReduceMean <axes = [2, 3], keepdims = 0> (image)
        logits = MatMul(mean, weight)
    }"""
    return save_graph(path, text, weight=weight), weight


def test_stegastamp_writes_with_output_0_and_reads_with_output_2(build, tmp_path, monkeypatch):
    save_stegastamp(tmp_path / "decoders" / "stega_stamp.onnx")
    scheme, grey = build("stegastamp"), Image.new("RGB", (512, 512), (90, 128, 150))
    monkeypatch.setattr(scheme.shared, "plain", lambda *_: [grey])
    marked, plain = scheme.detect([*scheme.embed(PROMPTS, SEEDS), grey])
    assert marked.log10_p < -20 and plain.log10_p > -3
    assert scheme.setting == "100 bits; decoders/stega_stamp.onnx"


def ldm_names(vae):
    """The decoder as LDM stores it: other names, levels in reverse, attention as convolutions."""
    last, stored = len(vae.config.block_out_channels) - 1, {}
    for name, value in vae.state_dict().items():
        if name.startswith(("encoder", "quant_conv")):
            continue
        if "attentions" in name and value.ndim == 2:
            value = value[..., None, None]
        for pattern, new in (
            (r"up_blocks\.(\d)", lambda found: f"up.{last - int(found[1])}"),
            (r"mid_block\.resnets\.(\d)", lambda found: f"mid.block_{int(found[1]) + 1}"),
            (r"mid_block\.attentions\.0", "mid.attn_1"),
            *((r"resnets", "block"), (r"upsamplers\.0", "upsample"), ("group_norm", "norm")),
            *(("conv_shortcut", "nin_shortcut"), ("conv_norm_out", "norm_out")),
            *((r"to_out\.0", "proj_out"), (r"to_([qkv])", r"\1")),
        ):
            name = re.sub(pattern, new, name)
        stored[name] = value
    return stored


@pytest.fixture
def narrow_vae(shared, monkeypatch):
    """Stable Diffusion's layout, with its attention and three blocks a level, but narrow."""
    torch.manual_seed(0)
    config = shared.pipeline.vae.config
    vae = AutoencoderKL.from_config(
        config, layers_per_block=2, mid_block_add_attention=True, scaling_factor=0.18215
    )
    monkeypatch.setattr(shared, "pipeline", argparse.Namespace(vae=vae))
    return vae


@pytest.mark.parametrize("from_training", [False, True])
def test_stable_signature_decodes_with_ldms_weights(
    build, shared, narrow_vae, tmp_path, monkeypatch, from_training
):
    stored = ldm_names(narrow_vae)
    assert {"decoder.up.0.block.2.conv1.bias", "decoder.mid.attn_1.q.weight"} < set(stored)
    whole = {"ldm_decoder": stored, "params": argparse.Namespace(lr=np.float64(1))}
    torch.save(whole if from_training else stored, tmp_path / "sd2_decoder.pth")
    save_extractor(tmp_path / "stable_signature.onnx")
    latents = torch.randn(1, 4, 8, 8)
    monkeypatch.setattr(shared, "denoise", lambda *_: latents)
    (image,) = build("stable-signature").embed(PROMPTS, SEEDS)
    expected = (narrow_vae.decode(latents / 0.18215).sample[0] + 1) * 127.5
    assert (as_pixels(image) - expected.clamp(0, 255)).abs().max() < 0.6 < expected.std()


def test_stable_signature_reads_normalised_pixels(build, shared, picture, tmp_path):
    torch.save(ldm_names(shared.pipeline.vae), tmp_path / "sd2_decoder.pth")
    _, weight = save_extractor(tmp_path / "stable_signature.onnx")
    logits = (np.asarray(picture).mean((0, 1)) / 255 - MEAN) / DEVIATION @ weight
    message = "".join(str(int(logit > 0)) for logit in logits)
    assert build(f"stable-signature:message={message}").detect([picture])[0].decoded
    published = build("stable-signature")
    assert published.message.sum() == MESSAGE.count("1")
    assert not published.detect([picture])[0].decoded and "stand-in" not in published.setting


def test_a_decoder_for_another_vae_is_refused(build, shared, tmp_path):
    wider = AutoencoderKL.from_config(shared.pipeline.vae.config, block_out_channels=(16,) * 4)
    torch.save(ldm_names(wider), tmp_path / "sd2_decoder.pth")
    save_extractor(tmp_path / "stable_signature.onnx")
    with pytest.raises(ModelError, match="does not fit this model's VAE"):
        build("stable-signature")


def resnet50(x, state):
    """torchvision's network, from its description. It draws each weight that `state` lacks."""

    def layer(x, conv, norm, width, kernel, stride=1):
        fan_in = x.shape[1] * kernel**2
        if f"{conv}.weight" not in state:
            state[f"{conv}.weight"] = torch.randn(width, x.shape[1], kernel, kernel) / fan_in**0.5
            state[f"{norm}.num_batches_tracked"] = torch.tensor(1)
            for name, centre in (
                ("running_mean", 0),
                ("running_var", 1),
                ("weight", 1),
                ("bias", 0),
            ):
                state[f"{norm}.{name}"] = centre + 0.1 * torch.randn(width)
        x = functional.conv2d(x, state[f"{conv}.weight"], None, stride, kernel // 2)
        names = "running_mean", "running_var", "weight", "bias"
        return functional.batch_norm(x, *(state[f"{norm}.{name}"] for name in names))

    x = functional.max_pool2d(layer(x, "conv1", "bn1", 64, 7, 2).relu(), 3, 2, 1)
    for stage, blocks in enumerate((3, 4, 6, 3)):
        for block in range(blocks):
            at, width = f"layer{stage + 1}.{block}", 64 * 2**stage
            stride = 2 if stage and not block else 1
            y = layer(x, f"{at}.conv1", f"{at}.bn1", width, 1).relu()
            y = layer(y, f"{at}.conv2", f"{at}.bn2", width, 3, stride).relu()
            y = layer(y, f"{at}.conv3", f"{at}.bn3", 4 * width, 1)
            if not block:
                x = layer(x, f"{at}.downsample.0", f"{at}.downsample.1", 4 * width, 1, stride)
            x = (x + y).relu()
    return x.mean((2, 3))


def test_ssl_runs_dinos_resnet_and_scales_its_whitening(
    build, shared, picture, tmp_path, monkeypatch
):
    torch.manual_seed(0)
    x, state = torch.randn(1, 3, 64, 96), {}
    features = resnet50(x, state)
    teacher = {f"module.backbone.{name}": value for name, value in state.items()}
    teacher["module.head.last_layer.weight_g"] = torch.ones(4, 1)
    beside = {"args": argparse.Namespace(arch="resnet50"), "lr": np.float64(1), "loss": np.ones(2)}
    torch.save({"student": {}, "teacher": teacher, **beside}, tmp_path / "dino_r50_plus.pth")
    weight, bias = torch.randn(2048, 2048) / 2048**1.5, torch.randn(2048) / 2048
    torch.save({"weight": weight, "bias": bias}, tmp_path / "out2048_yfcc_orig.pth")

    network = Published(Weights.open(tmp_path), "dino_r50_plus.pth", "out2048_yfcc_orig.pth")
    assert torch.allclose(network(x), 2048 * (features @ weight.T + bias), rtol=1e-3, atol=1e-3)

    small = picture.resize((64, 64))
    monkeypatch.setattr(shared, "size", small.size)
    monkeypatch.setattr(shared, "plain", lambda *_: [small])
    (marked,) = build("ssl:steps=2").embed(PROMPTS, SEEDS)
    assert 0 < (as_pixels(marked) - as_pixels(small)).square().mean().sqrt() < 2.1  # 42 dB


class Touch:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: torch.save({"x": Touch(path.with_name("ran"))}, path), "more than tensors"),
        (lambda path: path.write_bytes(pickle.dumps(Touch(path.with_name("ran")))), "damaged"),
        (lambda path: torch.jit.script(torch.nn.Linear(1, 1)).save(path), "TorchScript"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: torch.save(torch.ones(1), path), "no named tensors"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "does not fit"),
    ],
)
def test_a_bad_pickle_is_refused_and_never_run(build, tmp_path, write, words):
    write(tmp_path / "sd2_decoder.pth")
    save_extractor(tmp_path / "stable_signature.onnx")
    with pytest.raises(ModelError, match=words):
        build("stable-signature")
    assert not (tmp_path / "ran").exists()


def test_a_bad_graph_is_refused(build, tmp_path):
    path = tmp_path / "stega_stamp.onnx"
    model, _ = save_extractor(path)
    with pytest.raises(ModelError, match="another network"):
        build("stegastamp")
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ModelError, match="damaged"):
        build("stegastamp")
    onnx.save(model, path, save_as_external_data=True, size_threshold=0)
    with pytest.raises(ModelError, match="other files"):
        OnnxNetwork(Weights.open(tmp_path), path.name, torch.device("cpu"))


def test_a_misfit_is_worded_whatever_its_folder_is_called(build, tmp_path):
    save_extractor(tmp_path / "{v2}" / "stable_signature.onnx")
    torch.save({"weight": torch.ones(1)}, tmp_path / "{v2}" / "sd2_decoder.pth")
    with pytest.raises(ModelError, match=re.escape("{v2}/sd2_decoder.pth does not fit")):
        build("stable-signature")
