"""What a pipeline returns: an object with `images`, or a tuple that begins with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image

from prcwm.errors import InputError


def images_in(result: Any) -> Any:
    """In whichever `output_type`. None for a result of another kind."""
    if isinstance(result, tuple) and result:
        return result[0]
    return getattr(result, "images", None)


def with_ids(result: Any, ids: Sequence[str]) -> Any:
    if isinstance(result, tuple):
        return (*result, list(ids))
    result.ids = list(ids)
    return result


def as_picture(image: Any) -> Image.Image:
    """One image of the `output_type` pil, np or pt."""
    if isinstance(image, Image.Image):
        return image
    if isinstance(image, torch.Tensor):
        image = image.detach().float().cpu().movedim(0, -1).numpy()
    if not isinstance(image, np.ndarray) or image.shape[2:] != (3,):
        raise InputError("only RGB images can be recorded. Give output_type='pil', 'np' or 'pt'.")
    if image.dtype != np.uint8:
        image = (image.clip(0, 1) * 255).round().astype(np.uint8)
    return Image.fromarray(image)
