"""Small copies of the images that a report shows, as data URIs."""

import base64
import hashlib
import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from PIL import ImageDraw

from prcwm.data.images import decode_image
from prcwm.data.refetch import refetch
from prcwm.errors import ImageError, StorageError

_SIZE = (320, 320)
_OUTLINE = (255, 64, 32)


@dataclass(frozen=True)
class Wanted:
    source: str | None
    sha256: str | None
    boxes: Sequence[Sequence[int]] = ()  # to outline, in the image's own pixels


def thumbnails(wanted: Sequence[Wanted]) -> list[str | None]:
    """One for each; None where the image has moved, changed or cannot be reached."""
    listed = sorted((each.source, index) for index, each in enumerate(wanted) if each.source)
    made: dict[int, str] = {}
    for group in _by_store(listed).values():
        # A scan's input may be out of reach by now, and the rest of its report is still of use.
        with suppress(StorageError):
            for (_, index), data in zip(group, refetch(s for s, _ in group), strict=True):
                # Going by the digest, a picture is never shown beside another picture's verdict.
                if (
                    isinstance(data, bytes)
                    and hashlib.sha256(data).hexdigest() == wanted[index].sha256
                ):
                    with suppress(ImageError):
                        made[index] = _data_uri(data, wanted[index].boxes)
    return [made.get(index) for index in range(len(wanted))]


def _by_store(listed: Sequence[tuple[str, int]]) -> Mapping[str, list[tuple[str, int]]]:
    groups: dict[str, list[tuple[str, int]]] = {}
    for source, index in listed:
        groups.setdefault("/".join(source.split("/")[:3]), []).append((source, index))
    return groups


def _data_uri(data: bytes, boxes: Sequence[Sequence[int]]) -> str:
    image = decode_image(data)
    width = image.width
    image.thumbnail(_SIZE)
    for box in boxes:
        ImageDraw.Draw(image).rectangle(
            [edge * image.width / width for edge in box], None, _OUTLINE, 3
        )
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=80, comment=b"")
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"
