from itertools import product

import numpy as np
import pytest
from PIL import Image, ImageOps

from prcwm.data.pixels.uploads import as_upload
from prcwm.watermark.geometry.pose import FULL_TURN, Pose
from prcwm.watermark.geometry.raster import Raster
from prcwm.watermark.geometry.view import View

COARSE = np.random.default_rng(0).integers(0, 256, (8, 12, 3), dtype=np.uint8)
PICTURE = Image.fromarray(COARSE).resize((192, 128), Image.Resampling.BICUBIC)


def view_of(edited, pose):
    image = ImageOps.mirror(edited) if pose.mirrored else edited
    return View(Raster(as_upload(image).frames[0]), pose)


def test_the_weights_of_all_poses_sum_to_one():
    frame, offsets = (5, 3), range(-4, 5)  # one step past the reach
    boxes = [(a, b, 5 + c, 3 + d) for a, b, c, d in product(offsets, repeat=4)]
    mirrors = 2
    by_angle = {
        a: sum(Pose(frame, box, a).weight() for box in boxes) for a in (-1, 0, 7, FULL_TURN)
    }
    assert by_angle[-1] == by_angle[FULL_TURN] == 0
    assert mirrors * (by_angle[0] + (FULL_TURN - 1) * by_angle[7]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("angle", "mirrored"), [(0, True), (123, False), (900, False), (2705, True)]
)
def test_rendering_undoes_the_pose_and_erases_what_is_missing(angle, mirrored):
    box = (24, 8, 176, 104)
    edited = PICTURE.rotate(angle / 10, Image.Resampling.BICUBIC).crop(box).resize((200, 150))
    view = view_of(edited, Pose((192, 128), box, angle, mirrored))
    errors = np.abs(view.render(8, 8) - np.asarray(PICTURE, float))
    errors, shown = errors.reshape(16, 8, 24, 8, 3).mean((1, 3, 4)), view.coverage(8)
    assert np.median(errors[shown]) < 2
    assert np.median(errors[~shown]) > 15


@pytest.mark.parametrize(("quarters", "mirrored"), [*product(range(4), [False, True])])
def test_quarter_turns_are_undone_exactly(quarters, mirrored):
    edited = PICTURE.rotate(90 * quarters, expand=True)
    pose = Pose.turned(PICTURE.size, quarters, mirrored)
    assert np.array_equal(view_of(edited, pose).render(8, 8), PICTURE)


def test_a_reflected_pose_shows_the_canvas_mirrored():
    pose = Pose((192, 128), (24, 8, 170, 104), 123)
    raster = Raster(as_upload(PICTURE).frames[0])
    plain, mirrored = (View(raster, each).render(8, 8) for each in (pose, pose.reflected()))
    assert np.abs(plain.astype(int) - mirrored[:, ::-1]).max() <= 1
