import io
import random
import sys

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from prcwm.data.images import decode_image
from prcwm.data.pixels import jxl, uploads
from prcwm.data.pixels.uploads import as_upload, decode_upload
from prcwm.errors import ImageError
from prcwm.watermark.geometry.raster import Raster
from tests.support.pictures import distance, picture, saved

DETAILED = Image.fromarray(np.random.default_rng(0).integers(0, 256, (96, 128, 3), dtype=np.uint8))
JPEGS = [{}, {"progressive": True}, {"restart_marker_rows": 1}]


def animation(count, format):
    first, *rest = (picture(seed, (64, 64)) for seed in range(count))
    return saved(first, format, save_all=True, append_images=rest)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_reduced_jpeg_keeps_every_point_in_its_place(orientation):
    stored, exif = Image.new("RGB", (1301, 1213)), Image.Exif()
    stored.paste("white", (200, 320, 280, 400))
    exif[0x0112] = orientation
    data = saved(stored, "JPEG", exif=exif)
    (frame,), full = decode_upload(data).frames, decode_image(data)
    assert (frame.shrink, frame.size) == (4, full.size)

    def centre(pixels):
        weights = np.asarray(pixels)[..., 0].astype(float)
        return [np.average(axis + 0.5, weights=weights) for axis in np.indices(weights.shape)[::-1]]

    for shrink in (8, 4, 1):
        pixels, to_level = Raster(frame).level(shrink)
        found = np.linalg.solve(to_level, [*centre(pixels), 1])[:2]
        assert found == pytest.approx(centre(full), abs=0.6)


def test_an_opened_jpeg_is_reduced_and_left_as_it_was():
    image = Image.open(io.BytesIO(saved(picture(size=(1400, 1300)), "JPEG")))
    assert as_upload(image).frames[0].shrink == 4
    assert distance(image, picture(size=(1400, 1300))) < 2
    assert as_upload(image).frames[0].shrink == 1


@pytest.mark.parametrize("format", ["GIF", "PNG", "WEBP", "TIFF"])
def test_a_few_frames_are_sampled(format):
    upload = decode_upload(animation(10, format))
    assert (upload.frame_count, [frame.number for frame in upload.frames]) == (10, [1, 4, 7, 10])
    assert all(distance(f.image, picture(f.number - 1, (64, 64))) < 5 for f in upload.frames)


@pytest.mark.parametrize("format", ["GIF", "PNG", "WEBP", "TIFF"])
def test_the_second_of_two_frames_is_its_own_picture(format):
    second = decode_upload(animation(2, format)).frames[1]
    assert distance(second.image, picture(1, (64, 64))) < 5


def test_the_frame_that_the_caller_chose_comes_first_and_stays_chosen():
    image = Image.open(io.BytesIO(animation(10, "GIF")))
    image.seek(4)
    assert [frame.number for frame in as_upload(image).frames] == [5, 1, 4, 7, 10]
    assert image.tell() == 4


def test_frames_past_the_limits_or_past_damage_are_left_out(monkeypatch):
    data = animation(10, "PNG")
    assert [frame.number for frame in decode_upload(data[: len(data) // 2]).frames] == [1, 4]
    monkeypatch.setattr(uploads, "_SOUGHT_PIXELS", 4 * 64 * 64)
    monkeypatch.setattr(uploads, "_KEPT_PIXELS", 2 * 64 * 64)
    assert [frame.number for frame in decode_upload(data).frames] == [1, 2, 3]


@pytest.mark.parametrize("format", ["GIF", "PNG", "WEBP", "TIFF"])
@pytest.mark.filterwarnings("ignore")
def test_a_garbled_animation_gives_frames_or_an_image_error(format):
    rng, data, outcomes = random.Random(0), animation(5, format), set()
    for _ in range(40):
        garbled = bytearray(data[: rng.choice([len(data), rng.randrange(20, len(data))])])
        garbled[rng.randrange(len(garbled))] = rng.randrange(256)
        try:
            outcomes |= {frame.image.mode for frame in decode_upload(bytes(garbled)).frames}
        except ImageError:
            outcomes.add("error")
    assert {"RGB"} <= outcomes <= {"RGB", "error"}


@pytest.mark.parametrize("options", JPEGS, ids=str)
def test_a_jpeg_may_lack_its_end_marker_and_no_more(options):
    data = saved(DETAILED, "JPEG", **options)
    assert decode_image(data[:-2]) == decode_image(data)
    last = data.rindex(b"\xff\xd3") if "restart_marker_rows" in options else len(data) - 100
    for end in (len(data) // 4, len(data) // 2, last):
        with pytest.raises(ImageError, match=r"^truncated"):
            decode_image(data[:end])


@pytest.mark.parametrize("size", [(48, 32), (64, 64), (33, 701), (640, 360)])
@pytest.mark.parametrize("container", [False, True])
def test_jpeg_xl(size, container):
    data = imagecodecs.jpegxl_encode(np.asarray(picture(size=size)), usecontainer=container)
    assert jxl.declared_size(data) == size
    assert distance(decode_image(data), picture(size=size)) < 2
    with pytest.raises(ImageError):
        decode_image(data[: len(data) // 2])


@pytest.mark.parametrize(
    "values",
    [
        np.full((9, 9), 0.5, np.float32),
        np.full((9, 9, 2), 2**15, np.uint16),
        np.full((9, 9, 4), 128, np.uint8),
    ],
    ids=range(3),
)
def test_jpeg_xl_of_other_depths_and_channels(values):
    assert decode_image(imagecodecs.jpegxl_encode(values)).getpixel((4, 4)) == (128, 128, 128)


def test_jpeg_xl_is_refused_by_its_header_or_for_want_of_its_extra(monkeypatch):
    square = (3 << 1 | 99_999 << 3 | 1 << 33).to_bytes(10, "little")
    with pytest.raises(ImageError, match="too large: 100000 x 100000"):
        decode_image(b"\xff\x0a" + square)
    data = imagecodecs.jpegxl_encode(np.asarray(picture()))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(ImageError, match=r"^unsupported: JPEG XL needs .*prcwm\[jxl\]"):
        decode_image(data)
