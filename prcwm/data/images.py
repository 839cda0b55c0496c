"""Image sources: descriptors for the driver, and the loading of them for a worker."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from PIL import Image

from prcwm.data.containers.contents import refs_at
from prcwm.data.containers.fetching import fetch_images
from prcwm.data.containers.refs import Choices, ImageRef
from prcwm.data.containers.stored import dump_refs, load_refs
from prcwm.data.covered import not_covered
from prcwm.data.limits import USUAL_FRAMES
from prcwm.data.listing import as_text
from prcwm.data.locations import LocationLike
from prcwm.data.notes import Notes
from prcwm.data.outputs import Output
from prcwm.data.pixels.codec import IMAGE_FORMATS, Loaded, decode_image, encode_image
from prcwm.data.pixels.colour import to_rgb
from prcwm.data.pixels.uploads import USUAL_SIDE, Upload, decode_upload
from prcwm.data.source import Codec, Source
from prcwm.data.tables.columns import chosen_name
from prcwm.errors import ImageError, RowError

__all__ = [
    "IMAGE_FORMATS",
    "ImageRef",
    "ImageSource",
    "LoadedImage",
    "LoadedUpload",
    "decode_image",
    "encode_image",
    "fetch_images",
    "load_images",
    "load_uploads",
    "to_rgb",
]


class ImageSource(Source[ImageRef]):
    """The images of a folder, glob, tar, zip, Parquet file or list of locations.

    An id is the input's own where it has one, and otherwise its path below `location`.
    """

    noun = "images"
    codec = Codec(dump_refs, load_refs)

    def __init__(
        self,
        location: LocationLike,
        *,
        image_column: str | Sequence[str] | None = None,
        id_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        keep_columns: Sequence[str] = (),
        skip_done: Sequence[Output] = (),
    ) -> None:
        super().__init__(location, limit)
        several = image_column if isinstance(image_column, list | tuple) else [image_column]
        images = tuple(dict.fromkeys(str(name) for name in several if name not in (None, "")))
        self._choices = Choices(images, chosen_name(id_column), keep_columns, encoding)
        self.skip_done = skip_done

    def _items(self, notes: Notes) -> Iterator[ImageRef]:
        refs = refs_at(self.location, self._choices, notes)
        return not_covered(refs, self.skip_done, notes) if self.skip_done else refs


@dataclass(frozen=True, slots=True)
class LoadedImage:
    ref: ImageRef
    image: Image.Image | None  # upright sRGB, mode RGB
    sha256: str | None  # of the file's bytes
    error: str | None = None  # "cause: detail"


@dataclass(frozen=True, slots=True)
class LoadedUpload:
    upload: Upload
    sha256: str  # of the file's bytes
    cells: Mapping[str, Any] = field(default_factory=dict)  # what else was read from those


def load_images(refs: Iterable[ImageRef]) -> Iterator[LoadedImage]:
    """Fetch and decode, in order. A bad file gives an error, and a storage outage raises."""
    return (LoadedImage(*loaded) for loaded in _load(refs, decode_image))


def load_uploads(
    refs: Iterable[ImageRef],
    side: int = USUAL_SIDE,
    frames: int = USUAL_FRAMES,
    read_cells: Callable[[bytes], Mapping[str, Any]] | None = None,
) -> Iterator[LoadedUpload | RowError]:
    """As `load_images`, for a scan. `side` and `frames` are those of `decode_upload`.

    `read_cells` gets the bytes of each file that decodes, which are not kept.
    """

    def decode(data: bytes) -> tuple[Upload, Mapping[str, Any]]:
        return decode_upload(data, side, frames), read_cells(data) if read_cells else {}

    for _, decoded, sha256, error in _load(refs, decode):
        if decoded and sha256:
            upload, cells = decoded
            yield LoadedUpload(upload, sha256, cells)
        else:
            yield RowError(error)


def _load(
    refs: Iterable[ImageRef], decode: Callable[[bytes], Loaded]
) -> Iterator[tuple[ImageRef, Loaded | None, str | None, str | None]]:
    for ref, data in fetch_images(refs):
        if isinstance(data, ImageError):
            yield ref, None, None, as_text(str(data))
            continue
        sha256 = hashlib.sha256(data).hexdigest()
        loaded = None
        error = None
        try:
            loaded = decode(data)
        except ImageError as failure:
            error = as_text(str(failure))
        yield ref, loaded, sha256, error
