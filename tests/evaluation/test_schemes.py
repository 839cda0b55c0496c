from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binom, kstest

from prcwm.errors import InputError
from prcwm.evaluation.attacks.catalogue import Condition
from prcwm.evaluation.measures.quality import Quality
from prcwm.evaluation.schemes.protocol import Detection
from prcwm.evaluation.schemes.registry import BUILT_IN, parse_scheme
from prcwm.evaluation.shared_model import SharedModel
from prcwm.evaluation.trials import Trial, TrialRunner

SECRET, OTHER = b"a" * 32, b"b" * 32
PROMPTS, SEEDS = ["snowy mountains"], [b"seed"]
EXTRAS = {"dwt-dct": "imwatermark", "dwt-dct-svd": "imwatermark", "rivagan": "onnx"}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_scheme_detects_its_own_clean_image_and_no_other(shared, picture, name):
    if name in EXTRAS:
        pytest.importorskip("imwatermark")
        pytest.importorskip(EXTRAS[name])
    spec = parse_scheme("prc-paper:inversion=shared:decode=0" if name == "prc-paper" else name)
    scheme = spec.build(shared, SECRET)
    marked = scheme.embed(PROMPTS, SEEDS)
    own, plain = scheme.detect([*marked, picture])
    assert own.log10_p < -3 < plain.log10_p
    assert not plain.decoded
    # Two ring patterns have only ten values to differ in, and RivaGAN is slow.
    if name not in ("tree-ring", "rivagan") and not spec.has_one_key:
        assert spec.build(shared, OTHER).detect(marked)[0].log10_p > -3


def test_the_paper_detector_reads_the_same_images_and_says_how(shared):
    ours, papers = (parse_scheme(name).build(shared, SECRET) for name in ("prc", "prc-paper"))
    marked = ours.embed(PROMPTS, SEEDS)
    assert papers.embed(PROMPTS, SEEDS) is marked
    assert ours.detect(marked)[0].decoded and papers.detect(marked)[0].log10_p < -9
    assert "no decoder inversion" in papers.setting


def test_the_indexed_code_is_read_against_its_batch_whatever_that_batchs_size(shared, picture):
    scheme = parse_scheme("prc:code=indexed:effort=fast").build(shared, SECRET)
    marked = scheme.embed(PROMPTS, SEEDS)
    scheme.embed_variants(PROMPTS, [b"for variety"])
    own, plain = scheme.detect([*marked, picture])
    assert own.log10_p < -9 and plain.log10_p == 0
    scheme.embed(PROMPTS * 2, [*SEEDS, b"another"])
    assert scheme.detect(marked)[0].log10_p == pytest.approx(own.log10_p)
    assert scheme.setting.startswith("indexed code, paying for 10,000 originals")


def test_the_robust_code_is_a_scheme_too(shared):
    scheme = parse_scheme("prc:code=robust:bits=64:effort=fast").build(shared, SECRET)
    assert scheme.detect(scheme.embed(PROMPTS, SEEDS))[0].decoded
    assert scheme.setting.startswith("64 bits, robust code")


def test_moved_searches_only_under_attacks_that_move_pixels(shared, monkeypatch):
    specs = tuple(map(parse_scheme, ("prc:effort=fast", "prc:effort=fast:moved=wide")))
    conditions = Condition("rotate", 5), Condition("jpeg", 90)
    experiment = replace(shared.experiment, schemes=specs, conditions=conditions)
    monkeypatch.setattr(shared, "experiment", experiment)
    (rows,) = TrialRunner(shared, SECRET, None, Quality()).run([Trial(PROMPTS[0], SEEDS[0])])
    assert [row["watermarked"] for row in rows if row["attack"] == "rotate"] == [False, True]
    unmoved, searched = (row["log10_p"] for row in rows if row["attack"] == "jpeg")
    assert searched == pytest.approx(unmoved, abs=0.05)


def test_the_papers_decode_gives_the_message(shared):
    """It needs a better image and inversion than the other tests' four steps."""
    generation = shared.experiment.generation.replace(steps=10)
    finer = SharedModel(replace(shared.experiment, generation=generation, inversion_steps=8))
    scheme = parse_scheme("prc-paper:inversion=shared").build(finer, SECRET)
    assert scheme.detect(scheme.embed(PROMPTS, SEEDS))[0].decoded


def test_decoder_inversion_is_run_and_labelled(shared, picture, monkeypatch):
    asked = []
    encode = shared.model.encode
    monkeypatch.setattr(shared.model, "invert_decoder", lambda x, n: asked.append(n) or encode(x))
    monkeypatch.setattr("prcwm.evaluation.schemes.prc.invert_order_zero", lambda _, x, n, guided: x)
    scheme = parse_scheme("prc-paper:decoder=7:decode=0").build(shared, SECRET)
    scheme.detect([picture])
    assert asked == [7] and "7-step decoder inversion" in scheme.setting


@pytest.mark.parametrize("name", ["tree-ring", "gaussian-shading"])
def test_a_rivals_p_value_is_honest_on_white_noise(name):
    noise = np.random.default_rng(0).standard_normal((400, 4, 32, 32))
    shared = SimpleNamespace(latent_shape=(4, 32, 32), inversion_label="", invert=lambda z: z)
    p = 10 ** np.array([d.log10_p for d in parse_scheme(name).build(shared, SECRET).detect(noise)])
    assert kstest(p, "uniform", alternative="greater").pvalue > 0.01
    assert 0.4 < p.mean() < 0.6


def test_centred_rings_survive_a_quarter_turn_whole():
    shared = SimpleNamespace(latent_shape=(4, 32, 32), inversion_label="", invert=lambda z: z)
    shared.noise = lambda seeds: np.random.default_rng(0).standard_normal((1, 4, 32, 32))
    shared.generate = lambda prompts, z: z
    scheme = parse_scheme("tree-ring:centred=1").build(shared, SECRET)
    z = scheme.embed(PROMPTS, SEEDS)
    assert scheme.detect(np.rot90(z, axes=(2, 3)))[0].log10_p == -300


def test_rivagan_matches_the_package(picture):
    package = pytest.importorskip("imwatermark")
    pytest.importorskip("onnxruntime")
    import torch

    shared = SimpleNamespace(size=(260, 256), device=torch.device("cpu"))
    scheme = parse_scheme("rivagan").build(shared, SECRET)
    bgr = np.array(picture.resize(shared.size))
    encoder = package.WatermarkEncoder()
    encoder.set_watermark("bits", scheme.message)
    encoder.loadModel()
    theirs = encoder.encode(bgr, "rivaGan")
    difference = np.abs(scheme.write(bgr).astype(int) - theirs)
    assert difference.max() <= 1 and difference.mean() < 0.01 < np.abs(theirs - 1.0 * bgr).mean()
    assert np.array_equal(
        scheme.read(theirs), package.WatermarkDecoder("bits", 32).decode(theirs, "rivaGan")
    )


def test_matching_bits_give_the_binomial_tail():
    found = Detection.from_bits([1] * 25 + [0] * 7, [1] * 32)
    assert 10**found.log10_p == pytest.approx(binom.sf(24, 32, 0.5)) and found.decoded is False
    assert Detection.from_bits([0] * 4096, [0] * 4096).log10_p == pytest.approx(-4096 * np.log10(2))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("prcc", "Choose from prc, "),
        ("./mine.py", "no scheme"),
        ("ssl:bits=500", "1 to 128 bits"),
        ("stable-signature:message=01", "48 digits"),
        ("stable-signature:message=" + "1" * 48, "its own decoder"),
        ("prc:size=3", "bits, sparsity"),
        ("prc:bits=many", "whole number"),
        ("prc:bits=16000", "does not fit"),
        ("prc:effort=great", "--effort must be"),
        ("prc-paper:inversion=shared:decoder=5", "inversion=paper"),
        ("tree-ring:radius=40", "radius from 1 to 31"),
        ("gaussian-shading:copies=7", "must divide"),
        (3, "name or a class"),
    ],
)
def test_a_bad_scheme_is_refused(shared, text, words):
    with pytest.raises(InputError, match=words):
        parse_scheme(text).build(shared, SECRET)


def test_an_installed_package_adds_a_scheme(tmp_path, monkeypatch):
    (tmp_path / "my_scheme.py").write_text("def make(shared, secret, gain=1.0):\n return gain\n")
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[prcwm.schemes]\nstegastamp = my_scheme:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert parse_scheme("stegastamp:gain=2.5").build(None, SECRET) == 2.5
