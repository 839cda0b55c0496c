"""Descriptors of images. The driver plans with them, and a worker fetches the bytes."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from prcwm.data.digests import digest_of
from prcwm.data.listing import InputFile, as_text
from prcwm.data.locations import Archived, Entry, Location
from prcwm.data.pixels.codec import check_file_size
from prcwm.errors import ImageError

Fetched = bytes | ImageError

_TIME = re.compile(r"-?\d+")
_TIME_AND_SIZE = re.compile(r"(-?\d+)-\d+")


@dataclass(frozen=True, slots=True, kw_only=True)
class ImageRef:
    """An image that is a file of its own. Subclasses point inside containers."""

    id: str
    source: str  # the location, with `#` and the place in it for a container
    location: Location
    size: int  # bytes; a guess where knowing would cost a request
    version: str = ""  # changes when the image does: an ETag, a checksum, or TIME-SIZE
    error: str | None = None  # known to be unreadable already: "cause: detail"
    kept: Sequence[str | None] = ()  # its row's cells in the columns to keep

    @staticmethod
    def of(file: InputFile) -> "ImageRef":
        source = as_text(str(file.location))
        return ImageRef(
            id=file.name,
            source=source,
            location=file.location,
            size=file.size,
            version=sized_version(file, file.size),
        )

    @staticmethod
    def unreadable(file: InputFile, error: str) -> "ImageRef":
        """Stands for a container that cannot be read to its end, so that the output says so."""
        return replace(ImageRef.of(file), error=error)

    @property
    def group(self) -> Hashable | None:
        """Equal for refs that are far cheaper to read together than apart."""
        return None

    @property
    def version_without_size(self) -> str:
        """The version as 0.1 and 0.2 wrote it, in their rows and their fingerprints."""
        sized = _TIME_AND_SIZE.fullmatch(self.version) if self.location.is_local else None
        # A listed file that is missing has its entry as its version, and that can look like one.
        if sized is None or self.source.endswith(f"/{self.version}"):
            return self.version
        return sized[1]

    @property
    def fingerprint(self) -> str:
        return digest_of(self.id, self.size, self.version_without_size, *self.kept).hex()

    @classmethod
    def fetch(cls, refs: Sequence[Self]) -> Iterator[Fetched]:
        """One result for each of these refs, which share their location and group."""
        for ref in refs:
            yield fetch_file(ref.location, ref.size)


@dataclass(frozen=True)
class Choices:
    """What the user said about the columns of tables."""

    image_columns: Sequence[str] = ()
    id_column: str | None = None
    keep_columns: Sequence[str] = ()
    encoding: str | None = None


def sized_version(file: InputFile | Entry, size: int) -> str:
    """A local file's time does not tell it from another of its name, as an ETag does."""
    is_time = file.location.is_local and _TIME.fullmatch(file.version)
    return f"{file.version}-{size}" if is_time else file.version


def fetch_file(location: Location, expected_size: int = 0) -> Fetched:
    """The bytes of an image file. Only a fault of this one file is returned and not raised."""
    try:
        check_file_size(expected_size)
        if not expected_size:
            entry = location.stat()
            if entry is None:
                return ImageError("missing: there is no file at this location")
            check_file_size(entry.size)
        return location.read_bytes()
    except ImageError as error:
        return error
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return ImageError("missing: there is no file at this location")
    except PermissionError as error:
        return ImageError(why_unreadable(error))


def why_unreadable(error: OSError) -> str:
    """As "cause: detail"."""
    if isinstance(error, Archived):
        return f"archived: {error.strerror}"
    return f"unreadable: {(error.strerror or 'permission denied').lower()}"
