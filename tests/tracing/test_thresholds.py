"""A case on either side of each threshold between `same`, `altered` and `different`."""

import numpy as np
import pytest
from PIL import Image

from prcwm.data.pixels.uploads import as_upload
from prcwm.tracing.align import compare_by_transform
from tests.support.pictures import texture

SIDE = 448
ORIGINAL = texture(0, SIDE)


def compared(copy):
    return compare_by_transform(as_upload(copy), "none", ORIGINAL)


def faded_under_grain(levels):
    """Other detail everywhere, and nowhere strong enough to be a changed region."""
    coarse = np.random.default_rng(1).normal(0, levels, (56, 56)).astype(np.float32)
    grain = np.asarray(Image.fromarray(coarse).resize((SIDE, SIDE), Image.Resampling.BICUBIC))
    faded = 128 + (np.asarray(ORIGINAL, float) - 128) / 10
    return Image.fromarray((faded + grain[..., None]).round().astype(np.uint8))


@pytest.mark.parametrize(("levels", "match"), [(1.5, "same"), (2.7, "different")])
def test_a_copy_with_no_changed_region_must_still_share_its_detail(levels, match):
    found = compared(faded_under_grain(levels))
    assert (found.match, found.changed) == (match, ())
    assert found.similarity == pytest.approx(0.85, abs=0.1)


@pytest.mark.parametrize(("levels", "match"), [(1.5, "altered"), (3, "different")])
def test_the_rest_of_a_patched_copy_must_share_its_detail(levels, match):
    copy = faded_under_grain(levels)
    copy.paste("black", (60, 60, 200, 200))
    assert compared(copy).match == match


@pytest.mark.parametrize(("share", "match"), [(0.6, "altered"), (0.8, "different")])
def test_a_copy_that_is_mostly_changed_is_different_though_the_rest_is_exact(share, match):
    pixels, overlay = np.asarray(ORIGINAL, float), np.asarray(texture(2, SIDE), float) - 128
    first_changed = round(SIDE * (1 - share))
    pixels[:, first_changed:] += overlay[:, first_changed:]
    assert compared(Image.fromarray(pixels.clip(0, 255).astype(np.uint8))).match == match
