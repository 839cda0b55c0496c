from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageEnhance, ImageFilter, ImageOps

from prcwm.data.pixels.uploads import as_upload, decode_upload
from prcwm.tracing.align import compare_by_transform
from prcwm.watermark.geometry.pose import Pose
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View
from tests.support.pictures import saved

FROZEN = Path(__file__).parents[1] / "frozen"
ORIGINAL = Image.open(FROZEN / "key-v1-image.png").convert("RGB")
OTHER = Image.open(FROZEN / "key-v2-image.png").convert("RGB").rotate(90)
RESIZED = "resize from 512x512"


def compared(copy, transform="none"):
    return compare_by_transform(decode_upload(saved(copy, "JPEG")), transform, ORIGINAL)


@pytest.mark.parametrize(
    ("edit", "transform"),
    [
        (lambda im: im.resize((200, 200)), RESIZED),
        (lambda im: ImageEnhance.Contrast(im).enhance(4), "none"),
        (lambda im: im.convert("L").filter(ImageFilter.GaussianBlur(6)), "none"),
        (lambda im: ImageOps.mirror(im.crop((40, 200, 300, 460))), "crop 42,199,301,461; mirror"),
        (lambda im: im.rotate(30, Image.Resampling.BICUBIC), "rotate 30.4"),
        (lambda im: ImageOps.expand(im, (90, 9, 30, 200), "white"), "border; at 88,10,604,520"),
        (lambda im: ImageOps.pad(im, (700, 400), color="black"), f"{RESIZED}; border"),
    ],
    ids=["resized", "contrast", "grey", "crop", "turned", "framed", "framed, in version 0.1"],
)
def test_an_honest_copy_is_the_same_though_its_transform_is_a_little_off(edit, transform):
    if "at" in transform:
        transform = f"{RESIZED}; {transform}"
    found = compared(edit(ORIGINAL), transform)
    assert (found.match, found.changed) == ("same", ())
    assert found.similarity > 0.9


def test_a_patch_is_found_in_both_pictures():
    copy = ORIGINAL.copy()
    copy.paste(OTHER.resize((160, 160)), (64, 256))
    found = compared(ImageOps.mirror(copy).resize((256, 256)), f"mirror; {RESIZED}")
    assert found.match == "altered"
    assert found.changed[0] == pytest.approx((64, 256, 224, 416), abs=24)
    assert found.changed_in_copy[0] == pytest.approx((144, 128, 224, 208), abs=12)


@pytest.mark.parametrize("copy", [OTHER, Image.new("RGB", (512, 512), "grey")], ids=range(2))
def test_another_picture_is_different(copy):
    found = compared(copy)
    assert (found.match, found.similarity < 0.5) == ("different", True)


def test_the_frame_that_held_the_mark_is_the_one_compared():
    data = saved(OTHER, "TIFF", save_all=True, append_images=[ORIGINAL])
    assert compare_by_transform(decode_upload(data), "frame 2", ORIGINAL).match == "same"
    with pytest.raises(ValueError, match="no frame 3"):
        compare_by_transform(decode_upload(data), "frame 3", ORIGINAL)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    edges=st.tuples(*[st.sampled_from([0, 0, -16, 8, 40])] * 4),
    angle=st.sampled_from([0, 0, 15, 900, 1800, 2700, 3555]),
    mirrored=st.booleans(),
    region=st.sampled_from([None, (3, 4, 323, 516)]),
    is_turned=st.booleans(),
)
def test_a_transforms_words_give_its_view_back(edges, angle, mirrored, region, is_turned):
    raster = Raster(as_upload(Image.new("RGB", (512, 640))).frames[0])
    pose = Pose((512, 640), tuple(np.add(edges, (0, 0, 512, 640)).tolist()), angle, mirrored)
    view = View(
        raster, Pose.turned((512, 640), angle // 900, mirrored) if is_turned else pose, region
    )
    assert View.described(view.describe(), raster, (512, 640)) == view
