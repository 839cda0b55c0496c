"""The wiring of the quality measures, on small local networks."""

import hashlib
from copy import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from prcwm.errors import ModelError
from prcwm.evaluation.attacks.catalogue import Condition
from prcwm.evaluation.measures import networks
from prcwm.evaluation.measures.quality import Frechet, Quality, inception_score
from prcwm.evaluation.measures.summary import PLAIN, grouped, quality_table, summarize
from prcwm.evaluation.schemes.registry import parse_scheme
from prcwm.evaluation.trials import Trial, TrialRunner
from prcwm.evaluation.weights import ALEXNET, INCEPTION, Weights
from prcwm.models.pixels import as_pixels

pytest.importorskip("torchmetrics")
CPU = torch.device("cpu")


def packed(rows):
    return [row.astype("<f2").tobytes() for row in rows]


def test_fid_is_the_frechet_distance_and_forgets_earlier_sets():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((200, 5)), 2 * rng.standard_normal((200, 5)) + 1
    ca, cb = np.cov(a.T), np.cov(b.T)
    expected = np.sum((a.mean(0) - b.mean(0)) ** 2) + np.trace(ca + cb - 2 * sqrtm(ca @ cb))
    fid = Frechet(packed(a))
    assert fid(packed(b)) == pytest.approx(expected, rel=1e-3)
    assert fid(packed(a)) == pytest.approx(0, abs=1e-6)


def test_inception_score_counts_the_classes_in_use():
    assert inception_score(packed(30 * np.eye(4)[np.arange(800) % 4]))[0] == pytest.approx(
        4, rel=0.03
    )
    assert inception_score(packed(np.zeros((20, 4))))[0] == pytest.approx(1)


def test_every_measure_reaches_the_summary(shared):
    def colours(pixels):
        return pixels.float().mean((2, 3))

    quality = Quality(
        inception=lambda pixels: (colours(pixels), colours(pixels)),
        clip=lambda pixels, prompt: torch.tensor(len(prompt)),
        lpips=lambda a, b: (a.float() - b).abs().mean((1, 2, 3)),
    )
    small = copy(shared)
    small.latent_shape, small.size = (4, 16, 16), (128, 128)
    schemes, conditions = (parse_scheme("gaussian-shading"),), (Condition("brightness", 3),)
    small.experiment = replace(
        shared.experiment, schemes=schemes, conditions=conditions, variety_images=6
    )
    results = TrialRunner(small, b"secret", None, quality).run(
        [Trial("sea", b"1", True), Trial("hills", b"2")]
    )
    groups = grouped({"status": "ok", **row} for rows in results for row in rows)
    fid = Frechet([row["inception_features"] for row in groups["gaussian-shading", "none", 0]])

    clean, bright = summarize(groups, 0.01, fid)
    assert clean["fid"] < 1 and bright["fid"] > 100
    plain, shaded = quality_table(groups, fid)
    assert plain["scheme"] == PLAIN and plain["clip_score"] == shaded["clip_score"] == 4
    assert shaded["variety"] < plain["variety"]  # its images all start from the same signs


@pytest.mark.parametrize("name", [INCEPTION, ALEXNET])
def test_a_stand_in_for_published_weights_is_refused(tmp_path, name):
    torch.save({"weight": torch.zeros(1)}, tmp_path / name)
    with pytest.raises(ModelError, match="not the published file"):
        networks.load_quality(Weights.open(tmp_path), CPU)


def test_a_codecs_file_is_found_by_quality_and_checked(tmp_path):
    with pytest.raises(ModelError, match="none of the weights"):
        Weights.open(tmp_path)
    torch.save({"weight": torch.ones(1)}, tmp_path / "file")
    digest = hashlib.sha256((tmp_path / "file").read_bytes()).hexdigest()
    (tmp_path / "file").rename(tmp_path / f"cheng2020-anchor-2-{digest[:8]}.pth.tar")
    weights = Weights.open(tmp_path)
    assert weights.state(weights.codec(Condition("regen-cheng", 2)))["weight"] == 1
    assert (
        weights.codec(Condition("regen-cheng", 3))
        is weights.codec(Condition("regen-bmshj", 2))
        is None
    )


def test_clip_score_is_the_cosine_and_a_toy_is_refused(tmp_path, shared, picture, monkeypatch):
    import transformers as hf

    tokenizer = shared.pipeline.tokenizer
    tiny = {
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    }
    text = {**shared.pipeline.text_encoder.config.to_dict(), **tiny}
    config = hf.CLIPConfig(text_config=text, vision_config=tiny, projection_dim=8)
    model, images = hf.CLIPModel(config).eval(), hf.CLIPImageProcessorPil()
    for part in (model, images, tokenizer):
        part.save_pretrained(tmp_path / "clip")
    with pytest.raises(ModelError, match="smaller than any published"):
        networks.load_quality(Weights.open(tmp_path), CPU)

    monkeypatch.setattr(networks, "_NARROWEST_CLIP", 8)
    quality, prompt = networks.load_quality(Weights.open(tmp_path), CPU), "a red sea " * 50
    (row,) = quality.measure([picture], [prompt], in_full=True)
    words = tokenizer([prompt], truncation=True, return_tensors="pt")
    with torch.no_grad():
        both = model(**words, **images([as_pixels(picture).byte()], return_tensors="pt"))
    cosine = torch.cosine_similarity(both.text_embeds, both.image_embeds)
    assert row == {"clip_score": pytest.approx(float(cosine), abs=1e-4)}
