"""A detector that has the originals."""

import math
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image, ImageOps

from prcwm import Detector, InputError, Key, ModelError, Originals, Verdict, sample_latent
from prcwm.data.images import decode_image
from prcwm.data.pixels.uploads import as_upload
from prcwm.models.reader.reading import Reader
from prcwm.prc.latents import plain_latent
from prcwm.watermark.detection.estimators import Inversion
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View
from prcwm.watermark.originals import candidates
from prcwm.watermark.originals.matching import with_original
from tests.support.originals import (
    FROZEN,
    INDEXED,
    PAPER,
    ROBUST,
    SHAPE,
    blotched_parts,
    blotches,
    marked,
    row_of,
    write_originals,
)

SEEDS = [b"first", b"second"]


@pytest.fixture
def by_look_alone(monkeypatch):
    """As in a large set."""
    monkeypatch.setattr(candidates, "_MOST_SIGNS", 0)


def given(key=INDEXED):
    return Originals.from_latents(*zip(*(marked(key, s) for s in SEEDS), strict=True), "demo")


def stored(folder, key):
    rows = [
        row_of(seed.decode(), marked(key, seed)[0], key, seed, key.pack_message(seed))
        for seed in SEEDS
    ]
    return write_originals(folder, [[row_of("other", blotches(0), key)], rows], key)


def verdict(image, originals, key=INDEXED, **settings):
    return Detector(key, **{"effort": "fast", **settings}, originals=originals).detect(image)[0]


def on_a_page(image):
    page = Image.new("RGB", (900, 700), "white")
    page.paste(image.resize((400, 400)), (130, 90))
    return page


@pytest.mark.parametrize(("key", "authenticated"), [(INDEXED, True), (ROBUST, True), (PAPER, None)])
def test_a_copy_names_its_row_under_every_code(key, authenticated, tmp_path):
    found = verdict(marked(key, b"second")[0].resize((160, 160)), stored(tmp_path, key), key)
    assert (found.origin_id, found.message_text) == ("second", "second")
    assert found.origin_source == f"{tmp_path}/part-00001.parquet#image/1"
    assert (found.key_id, found.authenticated, found.model) == (key.id, authenticated, "demo")


@pytest.mark.parametrize(
    ("edit", "transform"),
    [
        (ImageOps.mirror, "mirror"),
        (lambda image: image.resize((600, 300)), "resize from 512x512"),
        (lambda image: image.crop((112, 0, 400, 512)), "crop 112,0,400,512"),
        (lambda image: image.crop((20, 0, 512, 496)).resize((700, 700)), "crop"),
        (lambda image: image.crop((0, 0, 410, 512)).resize((800, 1000)), "resize from 410x512"),
        (on_a_page, "border; at 130,90,530,490"),
    ],
    ids=["mirrored", "squashed", "centred crop", "trimmed and resized", "off-centre", "on a page"],
)
def test_looks_alone_find_edited_copies(edit, transform, by_look_alone):
    found = verdict(edit(marked(INDEXED, b"first")[0]), given())
    assert found.origin_id == "0"
    assert transform in found.transform


@pytest.mark.parametrize(
    "edit",
    [lambda image: image.crop((20, 90, 410, 480)), lambda image: image.rotate(33)],
    ids=["cropped anywhere", "turned"],
)
def test_wide_finds_what_basic_does_not(edit, by_look_alone):
    copy = edit(marked(INDEXED, b"first")[0])
    assert not verdict(copy, given()).watermarked
    assert verdict(copy, given(), geometry="wide").origin_id == "0"


def test_a_small_set_finds_a_picture_whose_look_is_lost(monkeypatch):
    latents = [marked(INDEXED, seed)[1] for seed in SEEDS]
    unlike = Originals.from_latents([blotches(0), blotches(1)], latents, "demo")
    copy = ImageOps.mirror(marked(INDEXED, b"second")[0])
    assert verdict(copy, unlike).origin_id == "1"
    monkeypatch.setattr(candidates, "_MOST_SIGNS", 0)
    assert not verdict(copy, unlike).watermarked


def test_a_decoded_message_finds_an_original_whose_look_is_lost(tmp_path, by_look_alone):
    message = ROBUST.pack_message(b"first")
    row = row_of("unlike", blotches(0, (512, 512)), ROBUST, b"first", message)
    originals = write_originals(tmp_path, [[row]], ROBUST)
    assert verdict(marked(ROBUST, b"first")[0], originals, ROBUST).origin_id == "unlike"


def test_a_look_alike_with_other_noise_is_not_flagged():
    image, _ = marked(INDEXED, b"first")
    originals = Originals.from_latents([image], [plain_latent(SHAPE, seed=0)], "demo")
    for geometry in ("basic", "wide"):
        found = verdict(image, originals, geometry=geometry)
        assert (found.watermarked, found.origin_id, found.authenticated) == (False, None, None)


def test_the_right_one_of_identical_looks_is_named(by_look_alone):
    image, latent = marked(INDEXED, b"first")
    latents = [*(plain_latent(SHAPE, seed=seed) for seed in range(9)), latent]
    assert verdict(image, Originals.from_latents([image] * 10, latents, "demo")).origin_id == "9"


def test_the_look_decides_between_originals_of_one_noise():
    image, latent = marked(INDEXED, b"first")
    originals = Originals.from_latents([blotches(0), image], [latent, latent], "demo")
    assert verdict(image, originals).origin_id == "1"


def test_no_network_runs_when_nothing_looks_alike(by_look_alone, monkeypatch):
    originals, readings = given(), []
    features = Reader.features
    monkeypatch.setattr(Reader, "features", lambda *own: readings.append(1) or features(*own))
    detector = Detector(INDEXED, effort="standard", originals=originals)
    (found,) = detector.detect(on_a_page(blotches(0)))
    assert (found.watermarked, found.stage, readings) == (False, "reader", [])
    assert detector.detect(marked(INDEXED, b"first")[0])[0].watermarked
    assert readings


def test_an_inversion_is_tested_against_a_look_alike(by_look_alone, monkeypatch):
    soft_signs = Reader.soft_signs
    monkeypatch.setattr(Reader, "soft_signs", lambda *own: 0 * soft_signs(*own))
    found = verdict(marked(INDEXED, b"second")[0], given(), effort="standard")
    assert (found.origin_id, found.stage) == ("1", "inversion")


def test_without_a_reader_each_view_is_inverted_once(monkeypatch):
    inverted = []

    def blank(_, views):
        inverted.extend(views)
        return np.zeros((len(views), *SHAPE), np.float32)

    monkeypatch.setattr(Inversion, "observe", blank)
    verdict(marked(PAPER, b"first")[0], given(PAPER), PAPER, effort="paper")
    assert len(inverted) == 1


def test_decoding_finds_an_image_that_is_not_among_the_originals(tmp_path):
    found = verdict(marked(ROBUST, b"third")[0], stored(tmp_path, ROBUST), ROBUST)
    assert (found.message_text, found.origin_id) == ("third", None)


@pytest.mark.parametrize(
    ("decoded", "origin_id"),
    [
        (Verdict(False, 0.0), "first"),
        (Verdict(True, -100.0, ROBUST.pack_message(b"first"), ROBUST.id), "first"),
        (Verdict(True, -100.0, ROBUST.pack_message(b"another"), ROBUST.id), None),
        (Verdict(True, -4000.0, None, ROBUST.id, authenticated=False), None),
    ],
    ids=["nothing", "its message", "another message", "a far stronger forgery"],
)
def test_what_was_decoded_overrules_a_leaning_to_an_original(decoded, origin_id, tmp_path):
    image, latent = marked(ROBUST, b"first")
    (model,) = Detector(ROBUST, effort="fast", originals=stored(tmp_path, ROBUST)).models
    view = View(Raster(as_upload(image).frames[0]), Pose.turned(image.size))
    leanings = latent + 3 * plain_latent(SHAPE, seed=0)
    found = with_original(decoded, model.proposer, view, leanings, 1e-9, 1.0)
    assert (found.watermarked, found.origin_id) == (True, origin_id)


def test_every_original_is_paid_for(tmp_path):
    image, _ = marked(INDEXED, b"first")
    others = write_originals(tmp_path, blotched_parts(6))
    alone, among = (verdict(image, o, sizes=(512, 512)) for o in (given(), [given(), others]))
    assert among.log10_p - alone.log10_p == pytest.approx(math.log10(20 / 2))


def test_the_originals_give_the_model_and_sizes_unless_the_settings_do():
    detector = Detector(ROBUST, effort="fast", originals=given(ROBUST))
    (model,) = detector.models
    assert (model.name, model.context.sizes) == ("demo", ((512, 512),))
    (told,) = Detector(ROBUST, "sd2.1", "fast", originals=given(ROBUST), sizes="640x640").models
    assert (told.name, told.proposer.sizes) == ("sd2.1", ((640, 640),))
    assert not verdict(marked(INDEXED, b"first")[0], given(), sizes="640x640").watermarked


def test_a_key_without_originals_is_still_sought_at_every_size(tmp_path):
    originals = write_originals(tmp_path, blotched_parts(1))
    found = verdict(marked(ROBUST, b"first")[0], originals, [INDEXED, ROBUST])
    assert (found.key_id, found.message_text) == (ROBUST.id, "first")


def test_each_original_is_tested_under_its_own_model():
    other = Originals.from_latents([blotches(0)], [plain_latent((16, 16, 16))], "flux")
    detector = Detector(INDEXED, effort="fast", originals=[other, given()])
    assert [model.name for model in detector.models] == ["flux", "demo"]
    (found,) = detector.detect(marked(INDEXED, b"second")[0])
    assert (found.origin_id, found.model) == ("1", "demo")


@pytest.mark.parametrize(
    ("name", "key"),
    [("generated-0.1", PAPER), ("generated-0.2", ROBUST), ("generated-indexed", INDEXED)],
)
def test_frozen_outputs_are_originals(name, key, tmp_path):
    output = shutil.copytree(FROZEN / name, tmp_path / "images")
    pieces = list(output.glob("__index/*/*"))
    rows = pq.read_table(output).to_pylist()
    detector = Detector(key, effort="fast", originals=output)
    verdicts = detector.detect([decode_image(row["image"]["bytes"]) for row in rows])
    assert [(v.origin_id, v.message) for v in verdicts] == [(r["id"], r["message"]) for r in rows]
    if key.needs_originals:  # its frozen index served as it is
        assert list(output.glob("__index/*/*")) == pieces != []


def test_a_frozen_index_holds_todays_looks(tmp_path, by_look_alone):
    output = shutil.copytree(FROZEN / "generated-indexed", tmp_path / "images")
    frozen = Originals.open(output).catalogues[0].index.entries
    shutil.rmtree(output / "__index")
    fresh = Originals.open(output).catalogues[0].index.entries
    for extent in ("whole", "centre"):
        assert np.bitwise_count(frozen[extent] ^ fresh[extent]).sum(axis=1).max() <= 8
    assert frozen[["message", "width"]].tolist() == fresh[["message", "width"]].tolist()


def test_what_cannot_work_is_refused_with_its_fix(tmp_path, caplog):
    with pytest.raises(InputError, match=r"indexed code.*none were given.*--originals"):
        Detector(INDEXED, "demo", "fast")
    output = write_originals(tmp_path / "images", blotched_parts(1), model="/moved/away")
    with pytest.raises(InputError, match="marked none of those"):
        Detector(Key.generate(code="indexed"), "demo", "fast", originals=output)
    assert f"its key, {INDEXED.id}, was not given" in caplog.text
    with pytest.raises(ModelError, match=r"made with /moved/away.*--model"):
        Detector(INDEXED, effort="fast", originals=output)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no originals"):
        Detector(ROBUST, originals=tmp_path / "empty")
    with pytest.raises(InputError, match="from_latents"):
        Detector(ROBUST, originals=[blotches(0)])


@pytest.mark.parametrize(
    ("images", "latents", "words"),
    [
        ([blotches(0)], [], "one PIL image for each"),
        (["a.png"], [np.ones(SHAPE)], "one PIL image for each"),
        ([], [], "at least one"),
        ([blotches(0)], [np.ones((1024, 64))], "Unpack it"),
        ([blotches(0)], [np.full(SHAPE, np.nan)], "zeros or NaN"),
    ],
)
def test_latents_that_cannot_be_an_images_noise_are_refused(images, latents, words):
    with pytest.raises(InputError, match=words):
        Originals.from_latents(images, latents, "demo")


def test_any_key_serves_for_given_noise():
    image, _ = marked(INDEXED, b"first")
    key = Key.generate(code="robust")
    originals = Originals.from_latents([image], [sample_latent(INDEXED, seed=b"first")], "demo")
    found = verdict(image, originals, [key, ROBUST])
    assert (found.origin_id, found.key_id, found.message) == ("0", key.id, None)
