"""Read through gzip, xz, bzip2 or Zstandard, by a file's first bytes and in bounded memory."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, cast

import pyarrow as pa

from prcwm.data.limits import MAX_WINDOW_BYTES
from prcwm.data.locations import Location

SUFFIXES = (".gz", ".xz", ".zst", ".zstd", ".bz2")
DAMAGE = (gzip.BadGzipFile, EOFError, zlib.error)
_BLOCK = 2**18  # bytes at once: few calls, and little memory
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\0)|(?P<bzip2>BZh[1-9]1AY&SY)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18)"
)


def compression_of(start: bytes) -> str | None:
    return match.lastgroup if (match := _MAGIC.match(start)) else None


@contextmanager
def open_unzipped(location: Location) -> Iterator[IO[bytes]]:
    """The file's content. Seeking back in a compressed one starts it over."""
    with location.open() as file:
        kind = compression_of(file.read(10))
        file.seek(0)
        if kind is None:
            yield file
        elif kind == "gzip":
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
        else:
            yield io.BufferedReader(_Seekable(partial(_BLOCKS[kind], file)), _BLOCK)


def _streams(new: Callable[[], Any], file: IO[bytes]) -> Iterator[bytes]:
    """Parallel compressors write one stream after another."""
    file.seek(0)
    data = file.read(_BLOCK)
    while data := data.lstrip(b"\0"):
        stream = new()
        while not stream.eof:
            if stream.needs_input and not (data := data or file.read(_BLOCK)):
                raise EOFError("the compressed data ends early")
            try:
                block, data = stream.decompress(data, _BLOCK), b""
            except (lzma.LZMAError, OSError) as error:
                raise EOFError(str(error)) from None
            yield block
        data = stream.unused_data + file.read(_BLOCK)


class Borrowed:
    """pyarrow closes what it is given, and this file is needed again."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        return self._file.read(size)

    def close(self) -> None:
        pass


def _zstd(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    stream = pa.CompressedInputStream(pa.PythonFile(Borrowed(file), mode="r"), "zstd")
    try:
        yield from iter(partial(stream.read, _BLOCK), b"")
    except (OSError, pa.ArrowException) as error:
        raise EOFError(str(error)) from None


_BLOCKS: dict[str, Callable[[IO[bytes]], Iterator[bytes]]] = {
    "xz": partial(_streams, partial(lzma.LZMADecompressor, memlimit=MAX_WINDOW_BYTES + 2**20)),
    "bzip2": partial(_streams, bz2.BZ2Decompressor),
    "zstd": _zstd,  # its library has the same limit
}


class _Seekable(io.RawIOBase):
    def __init__(self, start: Callable[[], Iterator[bytes]]) -> None:
        self._start, self._blocks = start, start()
        self._block = b""
        self._block_start = 0
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            raise EOFError("this kind of file cannot be read while it is compressed")
        self._position = max(offset + self._position * whence, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position < self._block_start:
            self._blocks = self._start()
            self._block = b""
            self._block_start = 0
        while self._position >= (end := self._block_start + len(self._block)):
            try:
                block = next(self._blocks, None)
            except EOFError:  # a generator that has raised would look like a clean end
                self._blocks = self._start()
                self._block = b""
                self._block_start = 0
                raise
            if block is None:
                return 0
            self._block, self._block_start = block, end
        offset = self._position - self._block_start
        data = memoryview(self._block)[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
