"""The false-positive bound rests on these sums."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

import prcwm
from prcwm.models.shapes import Layout
from prcwm.prc.detect import Finding
from prcwm.watermark.estimators import Inversion, Reading
from prcwm.watermark.geometry.families import Context, ListedFamily
from prcwm.watermark.geometry.pose import FULL_TURN, Pose
from prcwm.watermark.geometry.search import SearchedPoses
from prcwm.watermark.geometry.view import View

FROZEN = Path(__file__).parents[1] / "frozen"
KEY = prcwm.Key.load(FROZEN / "key-v1.key")
IMAGE = Image.open(FROZEN / "key-v1-image.png").convert("RGB")
NOISE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (512, 512, 3), dtype=np.uint8))


@pytest.mark.parametrize("geometry", ["off", "basic", "wide"])
@pytest.mark.parametrize("image", [NOISE, ImageOps.expand(NOISE, (0, 64), "white")], ids=range(2))
def test_each_listed_family_sums_to_one(geometry, image):
    families = prcwm.Detector(KEY, "demo", "fast", geometry).plan.families(image)
    listed = [family for family in families if isinstance(family, ListedFamily)]
    assert len(listed) == len(families) - (geometry == "wide")
    for family in listed:
        assert sum(map(family.prior, family.views)) == pytest.approx(1)
        assert family.prior(View(image, Pose.centred((512, 512), angle=7))) == 0


def test_the_searched_family_sums_to_one_over_every_pose_that_it_could_reach():
    image, layout = Image.new("RGB", (5, 4)), Layout(4, 1, 4)
    family = SearchedPoses(image, Context(layout, [KEY], None))
    assert len(family.frames) > 1

    def total(angle):
        offsets, frames = range(-4, 5), {*family.frames, (3, 3)}  # each goes past the family
        return sum(
            family.prior(View(image, Pose((w, h), (a, b, w + c, h + d), angle, mirrored)))
            for (w, h), mirrored in product(frames, (False, True))
            for a, b, c, d in product(offsets, repeat=4)
        )

    assert total(-1) == total(FULL_TURN) == 0
    assert total(0) + (FULL_TURN - 1) * total(7) == pytest.approx(1)


@pytest.mark.parametrize(
    ("effort", "geometry"), [("fast", "off"), ("standard", "basic"), ("standard", "wide")]
)
def test_every_test_gets_the_share_that_its_family_gives_it(effort, geometry, monkeypatch):
    shares = []

    def recording(estimator, keys, observed, fpr, share):
        shares.append((estimator.name, share))
        return Finding(prcwm.Verdict(False, 0.0), -1.0)

    monkeypatch.setattr(Reading, "test", recording)
    monkeypatch.setattr(Inversion, "test", recording)
    detector = prcwm.Detector(KEY, "demo", effort, geometry)
    detector.detect(NOISE)
    families = detector.plan.families(NOISE)
    priors = [
        family.prior(view) / len(families) / len(detector.plan.estimators)
        for family in families
        for view in family.proposals()
    ]
    assert [share for name, share in shares if name == "reader"] == priors
    assert all(share in priors for _, share in shares)
    assert sum(share for _, share in shares) <= 1


@pytest.mark.parametrize(
    ("effort", "geometry", "edit", "log10_p"),
    [
        ("fast", "off", lambda image: image, -2285.109),
        ("fast", "basic", lambda image: image, -2284.808),
        ("standard", "basic", ImageOps.mirror, -2284.507),
        ("fast", "wide", lambda image: image.rotate(90), -2283.905),
        ("fast", "wide", lambda image: image.crop((131, 22, 490, 381)), -914.720),
    ],
    ids=range(5),
)
def test_known_answers(effort, geometry, edit, log10_p):
    detector = prcwm.Detector(
        KEY, "demo", effort, geometry, reader=FROZEN / "reader-v1.safetensors"
    )
    assert detector.detect(edit(IMAGE))[0].log10_p == pytest.approx(log10_p, abs=0.05)
