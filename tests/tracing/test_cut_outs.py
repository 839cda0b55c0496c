"""An erased background is left out of the comparison, and hides no forgery."""

import hashlib

import pytest
from PIL import ExifTags, Image, ImageDraw, ImageFilter

from prcwm.data.locations import Location
from prcwm.tracing.copies import Copy, traced
from tests.support.outputs import generated, scanned, write_output
from tests.support.pictures import saved, texture

ORIGINAL, OTHER = texture(0, 512), texture(1, 512)
SUBJECT = (70, 40, 400, 480)  # an ellipse in this box is 43% of the picture
BACKGROUNDS = ["transparent", "white", "black", "#00b140"]


@pytest.fixture
def trace(tmp_path):
    """Gives the columns that `trace` adds for a file."""

    def columns(file, transform="none", original=ORIGINAL):
        write_output(tmp_path, "generate", [generated("a", data=saved(original))])
        digest = hashlib.sha256(file).hexdigest()
        verdict = scanned("copy", "ann", sha256=digest, transform=transform)
        return traced(Copy(verdict, ((Location.parse(tmp_path / "part-00000.parquet"), 0),)), file)

    return columns


def cut_out(image, background, box=SUBJECT):
    opacity = Image.new("L", image.size)
    ImageDraw.Draw(opacity).ellipse(box, fill=255)
    opacity = opacity.filter(ImageFilter.GaussianBlur(2))
    if background == "transparent":
        return Image.merge("RGBA", (*image.split(), opacity))
    return Image.composite(image, Image.new("RGB", image.size, background), opacity)


def lossy(image, **options):
    return saved(image, "WEBP" if image.mode == "RGBA" else "JPEG", **options)


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_an_honest_cut_out_is_the_same_trimmed_or_not(trace, background):
    copy = cut_out(ORIGINAL, background)
    whole = trace(lossy(copy))
    trimmed = trace(lossy(copy.crop(SUBJECT)), "crop 72,39,402,479")  # a little off
    assert (whole["match"], trimmed["match"]) == ("same", "same")
    assert min(whole["similarity"], trimmed["similarity"]) > 0.95


def test_transparency_follows_the_frame_and_its_orientation(trace):
    copy = cut_out(ORIGINAL, "transparent", (0, 0, 300, 512))
    hidden = Image.composite(ORIGINAL, OTHER, copy.getchannel("A").point([0] + [255] * 255))
    hidden.putalpha(copy.getchannel("A"))
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    assert trace(saved(hidden.rotate(90), exif=exif))["match"] == "same"
    pages = saved(OTHER, "TIFF", save_all=True, append_images=[hidden])
    assert trace(pages, "frame 2")["match"] == "same"


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_a_cut_out_of_another_picture_is_different(trace, background):
    found = trace(lossy(cut_out(OTHER, background)))
    assert (found["match"], found["similarity"] < 0.5) == ("different", True)


@pytest.mark.parametrize("background", ["transparent", "white"])
def test_too_little_is_left_to_vouch_for_when_most_is_blank(trace, background):
    found = trace(lossy(cut_out(ORIGINAL, background, (150, 150, 350, 350))))
    assert found["match"] == "altered" and found["changed"]
    assert trace(lossy(cut_out(ORIGINAL, background, (250, 250, 270, 270))))["match"] == "different"


def test_a_patch_on_the_subject_is_found(trace):
    patched = ORIGINAL.copy()
    patched.paste(OTHER.crop((0, 0, 100, 100)), (180, 200))
    found = trace(lossy(cut_out(patched, "white")))
    assert found["match"] == "altered"
    box = [int(edge) for edge in found["changed"].split(",")]
    assert box == pytest.approx([180, 200, 280, 300], abs=24)


def test_thin_writing_on_the_background_is_a_change(trace):
    copy = cut_out(ORIGINAL, "white")
    ImageDraw.Draw(copy).line([(420, 30), (490, 130), (420, 250), (490, 480)], "black", 5)
    assert trace(lossy(copy))["match"] == "altered"


def test_a_faint_opacity_hides_no_patch(trace):
    copy = ORIGINAL.convert("RGBA")
    patch = OTHER.crop((0, 0, 512, 200))
    patch.putalpha(64)
    copy.paste(patch)
    assert trace(saved(copy))["match"] == "altered"


@pytest.mark.parametrize("box", [(0, 0, 170, 170), (170, 170, 340, 340)], ids=["corner", "middle"])
@pytest.mark.parametrize("colour", [(255, 255, 255, 255), (0, 0, 0, 0)], ids=["white", "hole"])
def test_a_flat_patch_is_no_background(trace, box, colour):
    copy = ORIGINAL.convert("RGBA")
    copy.paste(colour, box)
    assert trace(saved(copy))["match"] == "altered"


def test_a_background_that_the_original_had_excuses_no_patch_of_its_colour(trace):
    original = cut_out(ORIGINAL, "white")
    copy = original.copy()
    copy.paste("white", (180, 200, 300, 320))
    assert trace(lossy(copy), original=original)["match"] == "altered"
