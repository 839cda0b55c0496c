"""Edits for the image benchmarks, and a set of marked demo images to apply them to."""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageEnhance, ImageFilter

from benchmarks.code_trials import DATA, seeded_key
from prcwm.data.prompts import read_prompts
from prcwm.watermark.marking.watermarker import Watermarker

KEY = seeded_key(4)
BICUBIC = Image.Resampling.BICUBIC


def marked_images(count: int) -> list[Image.Image]:
    """Image n carries `str(n)`. The prompts are spread evenly over PartiPrompts."""
    records = list(read_prompts(DATA / "prompts" / "PartiPrompts.tsv"))
    prompts = [record.prompt for record in records[5 :: len(records) // count][:count]]
    messages = [str(n) for n in range(count)]
    return Watermarker(KEY, "demo").generate(prompts, messages, seeds=range(count))


def compressed(image: Image.Image, quality: float, format: str = "JPEG") -> Image.Image:
    buffer = io.BytesIO()
    image.save(buffer, format, quality=int(quality))
    return Image.open(buffer)


def noisy(image: Image.Image, deviation: float) -> Image.Image:
    pixels = np.asarray(image)
    noise = np.random.default_rng(int(pixels.sum())).normal(0, deviation, pixels.shape)
    return Image.fromarray((pixels + noise).round().clip(0, 255).astype(np.uint8))


PAPER_EDITS: dict[str, tuple[Callable[[Image.Image, float], Image.Image], list[int]]] = {
    "brightness": (lambda image, x: ImageEnhance.Brightness(image).enhance(x), [2, 4, 6, 8, 12]),
    "contrast": (lambda image, x: ImageEnhance.Contrast(image).enhance(x), [2, 3, 4, 5, 6, 7]),
    "blur": (lambda image, x: image.filter(ImageFilter.GaussianBlur(x)), [2, 4, 6, 8, 10, 12]),
    "noise": (noisy, [5, 10, 15, 20, 25, 30]),
    "jpeg": (compressed, [60, 50, 40, 30, 20, 10]),
}
