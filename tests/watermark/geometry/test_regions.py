import io

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps

from prcwm.data.pixels.uploads import as_upload
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.regions import find_regions
from tests.support.pictures import saved

COARSE = np.random.default_rng(0).integers(40, 216, (16, 16, 3), dtype=np.uint8)
PICTURE = Image.fromarray(COARSE).resize((256, 256), Image.Resampling.BICUBIC)


def regions(image):
    return find_regions(Raster(as_upload(image).frames[0]), [(512, 512)])


def test_a_picture_without_borders_is_left_alone():
    assert regions(PICTURE) == []
    assert regions(Image.linear_gradient("L").convert("RGB")) == []
    assert regions(Image.new("RGB", (99, 99), "red")) == []


@pytest.mark.parametrize("colour", ["black", "white", "#3050a0"])
def test_borders_are_found_through_jpeg(colour):
    framed = saved(ImageOps.expand(PICTURE, (37, 13, 0, 50), colour), "JPEG", quality=60)
    assert regions(Image.open(io.BytesIO(framed)))[0] == pytest.approx((37, 13, 293, 269), abs=1)


def test_a_sky_of_the_borders_colour_is_not_the_only_guess():
    picture = PICTURE.copy()
    picture.paste("white", (0, 0, 256, 60))
    assert (20, 20, 276, 276) in regions(ImageOps.expand(picture, 20, "white"))


def test_three_sides_and_a_likely_shape_give_the_fourth():
    page = Image.new("RGB", (900, 700), "white")
    page.paste(PICTURE, (301, 155))
    ImageDraw.Draw(page).polygon([(0, 0), (900, 0), (900, 260), (0, 160)], "white")
    assert (301, 155, 557, 411) in regions(page)


def test_a_picture_of_another_shape_needs_all_four():
    page = Image.linear_gradient("L").resize((900, 700)).convert("RGB")
    page.paste(ImageOps.invert(PICTURE).resize((430, 250)), (101, 55))
    assert (101, 55, 531, 305) in regions(page)


def test_a_picture_with_straight_lines_of_its_own_is_found_whole():
    picture, page = PICTURE.resize((512, 512)), Image.new("RGB", (900, 700), "white")
    for place in (140, 290, 420):
        picture.paste("black", (place, 0, place + 6, 512))
        picture.paste("black", (0, place, 512, place + 6))
    page.paste(picture, (201, 55))
    assert (201, 55, 713, 567) in regions(page)


def grid_of_tiles(columns, rows, size):
    """A page of different pictures that touch, and the box of each."""
    page, boxes = Image.new("RGB", (900, 900), "white"), set()
    for number, (column, row) in enumerate(np.ndindex(columns, rows)):
        coarse = np.random.default_rng(number).integers(40, 216, (12, 12, 3), dtype=np.uint8)
        left, top = 41 + column * size[0], 55 + row * size[1]
        page.paste(Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC), (left, top))
        boxes.add((left, top, left + size[0], top + size[1]))
    return page, boxes


def test_every_tile_of_a_grid_comes_before_the_squares_that_several_tiles_make():
    page, tiles = grid_of_tiles(4, 4, (200, 200))
    assert set(regions(page)[: len(tiles)]) == tiles


def test_tiles_of_another_shape_are_not_crowded_out_by_their_unions():
    page, tiles = grid_of_tiles(1, 3, (430, 250))
    assert tiles <= set(regions(page))
