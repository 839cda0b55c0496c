"""What is inverted, in which batches, and that no verdict depends on them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

import prcwm
from prcwm.data.images import ImageSource
from prcwm.engine.runner import Runner, Work
from prcwm.errors import NonFiniteError
from prcwm.models.diffusion import DiffusionModel, load_model
from prcwm.models.reader.reading import Reader
from prcwm.models.registry import resolve_model
from prcwm.overlap import Overlap
from prcwm.pipelines.scan import ScanStage
from prcwm.prc.detect import Finding
from prcwm.watermark.detection import suspected_model
from prcwm.watermark.detection.batched_reader import BatchedReader
from prcwm.watermark.detection.detector import Detector

FROZEN = Path(__file__).parents[1] / "frozen"
KEY = prcwm.Key.generate(code="robust", message_bits=16)


def grey(*size, level=128):
    return Image.new("RGB", size, (level,) * 3)


@pytest.fixture
def batches(monkeypatch):
    """The count, width and height of each batch. Black pictures give NaN, and others nothing."""
    seen = []

    def record(model, pixels):
        count, _, height, width = pixels.shape
        seen.append((count, width, height))
        if not pixels.flatten(1).any(1).all():
            raise NonFiniteError("not finite: the inversion")
        return torch.zeros(count, *model.layout.latent_shape((width, height)))

    monkeypatch.setattr(DiffusionModel, "invert_quickly", record)
    return seen


@pytest.fixture
def readerless(monkeypatch):
    monkeypatch.setattr("prcwm.models.reader.file._shipped_for", lambda _: None)


@pytest.fixture
def untested(monkeypatch):
    """Decoding a large latent is slow."""
    nothing = Finding(prcwm.Verdict(False, 0.0), -np.inf)
    monkeypatch.setattr(Detector, "_test", lambda *_: nothing)


def test_the_batch_size_holds_at_1024_px(batches, readerless, untested):
    prcwm.Detector(KEY, "demo", geometry="off", batch_size=3).detect([grey(1024, 1024)] * 3)
    assert batches == [(3, 1024, 1024)]


def test_a_worker_fills_batches_across_its_files_and_blames_one_row(batches, tmp_path):
    for number in range(16):
        size = 128 + 16 * (number % 4), 128
        grey(*size, level=0 if number == 15 else 128).save(tmp_path / f"{number:02}.png")
    refs = list(ImageSource(tmp_path))
    rows = Runner(ScanStage(KEY, "demo", geometry="off")).run(Work(refs, batch_size=4))
    assert [row["id"] for row in rows] == [ref.id for ref in refs]
    assert [row["status"] for row in rows] == ["ok"] * 15 + ["error"]
    assert batches[:4] == [(4, width, 128) for width in (128, 144, 160, 176)]


def assert_same(alone, together):
    for one, other in zip(alone, together, strict=True):
        assert replace(one, log10_p=0) == replace(other, log10_p=0)
        assert one.log10_p == pytest.approx(other.log10_p, rel=1e-3, abs=1e-3)


def test_no_inverted_verdict_depends_on_the_batches(readerless):
    marker = prcwm.Watermarker(KEY, "demo", steps=6, width=192, height=192)
    first, second = marker.generate(["hills", "sea"], ["a", "b"], seeds=[1, 2])
    images = [first, grey(192, 192), ImageOps.mirror(second), second.resize((240, 240))]
    detector = prcwm.Detector(KEY, "demo", sizes=(192, 192), diffusion_model=marker.diffusion_model)
    together = detector.detect(images)
    assert [verdict.message_text for verdict in together] == ["a", None, "b", "b"]
    assert_same([detector.detect(image)[0] for image in images], together)


def test_the_reader_of_an_accelerator_takes_several_images_at_once(monkeypatch):
    key, image = prcwm.Key.load(FROZEN / "key-v1.key"), Image.open(FROZEN / "key-v1-image.png")
    images = [image, ImageOps.mirror(image), image.resize((400, 400)), image.rotate(180)]
    alone = prcwm.Detector(key, "demo", "fast", sizes=(512, 512)).detect(images)
    counts, soft_signs = [], Reader.soft_signs

    def counted(reader, features):
        counts.append(len(features))
        return soft_signs(reader, features)

    monkeypatch.setattr(Reader, "soft_signs", counted)
    monkeypatch.setattr(suspected_model, "Reader", BatchedReader)
    detector = prcwm.Detector(key, "demo", "fast", sizes=(512, 512))
    assert detector.overlap is None  # a CPU's reader waits for nothing
    detector.overlap = Overlap(batch_size=8, is_all_brief=True)
    assert_same(alone, detector.detect(images))
    assert max(counts) >= 3
    assert [verdict.message_text for verdict in alone] == ["frozen"] * 3 + [None]


@pytest.mark.parametrize(
    ("size", "named", "is_inverted"),
    [
        ((640, 368), (), True),
        ((648, 360), (), False),
        ((1600, 1200), (), False),
        ((648, 360), (648, 360), True),
    ],
)
def test_only_sizes_that_people_generate_are_guessed(batches, size, named, is_inverted):
    prcwm.Detector(KEY, "demo", geometry="off", sizes=named).detect(grey(*size))
    assert batches == [(1, *size)] * is_inverted


@pytest.mark.parametrize("has_reader", [True, False])
def test_a_photograph_is_inverted_at_a_usual_size_alone(
    batches, shrunk_folder, untested, has_reader, request
):
    if not has_reader:
        request.getfixturevalue("readerless")
    model = load_model(resolve_model(shrunk_folder("flux")), torch.device("cpu"))
    detector = prcwm.Detector(KEY, "flux", diffusion_model=model)
    detector.detect(grey(4032, 3024))
    assert batches
    assert max(width * height for _, width, height in batches) <= 2.25 * 1024**2


def test_a_side_beyond_the_models_positions_is_not_inverted(shrunk_folder, readerless):
    """The real transformer has 96 patches of 16 pixels, and raises beyond them."""
    detector = prcwm.Detector(KEY, shrunk_folder("sd3"), geometry="off")
    verdicts = detector.detect([grey(1536, 64), grey(1552, 64)])
    assert [verdict.stage for verdict in verdicts] == ["inversion", "size"]
