"""A key, and a few images that carry its mark."""

from functools import cache

from prcwm.prc.key import Key
from tests.support.pictures import saved

KEY = Key.generate()
STEPS = 10


@cache
def marked_pngs(count=2):
    """Image n holds the message "asset n"."""
    from prcwm.watermark.marking.watermarker import Watermarker

    messages = [f"asset {n}" for n in range(count)]
    images = Watermarker(KEY, "demo", steps=STEPS).generate(["a green meadow"] * count, messages)
    return [saved(image) for image in images]
