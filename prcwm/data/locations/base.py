"""What every kind of storage offers."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar, TypeAlias

from prcwm.errors import InputError

URLS = "an s3://, gs:// or az:// URL"  # as messages and help texts name them
_URL = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]+)://(.*)", re.DOTALL)
_KINDS: dict[str, type["Location"]] = {}  # by URL scheme


class Archived(PermissionError):
    """An object is in a storage class from which it cannot be read."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A file, as a listing shows it."""

    location: "Location"
    relative: str  # the path below the walked root, with forward slashes
    size: int
    version: str  # an ETag or a modification time


class Location(ABC):
    """A file or folder, local or in a cloud. Frozen, hashable and picklable.

    A fault of one file raises FileNotFoundError, PermissionError or the like. A fault of the
    storage itself raises StorageError, which is no OSError, so that nobody blames a file for it.
    """

    __slots__ = ()
    is_local: ClassVar[bool]
    schemes: ClassVar[tuple[str, ...]]  # of its URLs

    def __init_subclass__(cls) -> None:
        _KINDS.update(dict.fromkeys(cls.schemes, cls))

    @staticmethod
    def parse(location: "LocationLike") -> "Location":
        """A path or a URL. InputError if it is empty, or of a kind of storage that prcwm lacks."""
        if isinstance(location, Location):
            return location
        text = os.fspath(location)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is no location. Give a path or {URLS}.")
        url = _URL.fullmatch(text)
        scheme, rest = url.groups() if url else ("file", text)
        if scheme.lower() not in _KINDS:
            raise InputError(
                f"{scheme}:// locations are not supported. Give a path or {URLS}; "
                "AWS_ENDPOINT_URL selects another S3-compatible store."
            )
        return _KINDS[scheme.lower()].from_url(rest)

    @classmethod
    @abstractmethod
    def from_url(cls, rest: str) -> "Location":
        """From what follows `SCHEME://`."""

    @property
    def path(self) -> Path:
        raise InputError(f"{self} is not a local path.")

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    @abstractmethod
    def __truediv__(self, relative: str) -> "Location": ...

    @abstractmethod
    def read_bytes(self, start: int = 0, length: int | None = None) -> bytes:
        """The content from `start` on; less than `length` only at the end of the file."""

    @abstractmethod
    def open(self) -> BinaryIO:
        """A buffered, seekable file for reading."""

    @abstractmethod
    def stat(self) -> Entry | None:
        """None unless this is a file."""

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def walk(self) -> Iterator[Entry]:
        """Every file below this folder, streamed in a fixed order; nothing if there is none."""

    @abstractmethod
    def write_bytes(self, data: bytes, *, overwrite: bool = True) -> None:
        """Publish `data` whole or not at all. FileExistsError if it may not replace a file."""

    @abstractmethod
    def write_file(self, source: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """As `write_bytes`, for a local file that need not fit in memory."""

    @abstractmethod
    def delete(self) -> None:
        """Remove this file if it is there."""


LocationLike: TypeAlias = str | os.PathLike[str] | Location
