"""One copy of a large index on each machine, in files that all its workers map."""

import json
import shutil
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from prcwm.data.cache import cache_folder
from prcwm.errors import StorageError
from prcwm.watermark.originals.entries import Entries, Index
from prcwm.watermark.originals.look import EXTENTS
from prcwm.watermark.originals.lookup import LookTable

# For each part, the number of its first row; and the index of all their rows.
Numbered = tuple[NDArray[np.int64], Index]

_LAYOUT = 1  # of the files here. Raise it when they, or a `LookTable`, change
_FEWEST_SHARED = 50_000  # originals; each worker keeps a smaller index, under 10 MB, for itself
_RECORD = "record.json"  # written last
_TABLE_ARRAYS = [field.name for field in fields(LookTable)]


def shared_index(name: str, version: str, read: Callable[[], list[Entries]]) -> Numbered:
    """`read` gives each part's entries. It is called unless this `version` is on the machine.

    A machine keeps one version under each `name`.
    """
    folder = cache_folder("originals") / name
    with _lock_of(folder):
        if mapped := _mapped(folder, version):
            return mapped
        firsts, index = _numbered(read())
        if len(index.entries) < _FEWEST_SHARED:
            return firsts, index
        _write(folder, version, (firsts, index))
        del index  # before the files take its place in memory
        if mapped := _mapped(folder, version):
            return mapped
    raise StorageError(f"{folder} does not keep what is written to it. Check its disk.")


def _lock_of(folder: Path) -> AbstractContextManager[object]:
    """So that one worker builds while the others wait. A small index needs no cache folder."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.with_suffix(".lock"))
        Path(lock.lock_file).touch()
    except OSError:
        return nullcontext()
    return lock


def _numbered(by_part: list[Entries]) -> Numbered:
    firsts = np.cumsum([0, *map(len, by_part)])[:-1]
    entries = np.concatenate(by_part)
    by_part.clear()
    return firsts, Index.of(entries)


def _write(folder: Path, version: str, numbered: Numbered) -> None:
    """Workers that still map an older version keep it, since its files are only unlinked."""
    firsts, index = numbered
    arrays: dict[str, NDArray] = {"firsts": firsts, "entries": index.entries}
    for extent, table in index.tables.items():
        arrays |= {f"{extent}-{name}": getattr(table, name) for name in _TABLE_ARRAYS}
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    record = {"layout": _LAYOUT, "version": version, "checksums": checksums}
    shutil.rmtree(folder, ignore_errors=True)
    try:
        folder.mkdir()
        for name, array in arrays.items():
            np.save(folder / f"{name}.npy", array)
        (folder / _RECORD).write_text(json.dumps(record))
    except OSError as error:
        raise StorageError(
            f"cannot keep the index of the originals in {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder with 200 bytes free for each original."
        ) from None


def _mapped(folder: Path, version: str) -> Numbered | None:
    """None if the files are missing, damaged or of another version."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        if (record["layout"], record["version"]) != (_LAYOUT, version):
            return None
        arrays = {}
        for name, checksum in record["checksums"].items():
            arrays[name] = np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r"))
            if _checksum(arrays[name]) != checksum:
                return None
        tables = {
            extent: LookTable(*(arrays[f"{extent}-{name}"] for name in _TABLE_ARRAYS))
            for extent in EXTENTS
        }
        return arrays["firsts"], Index(arrays["entries"], tables)
    except (OSError, ValueError, KeyError, TypeError, EOFError):
        return None


def _checksum(array: NDArray) -> int:
    header = f"{array.dtype}{array.shape}".encode()
    return zlib.crc32(array.reshape(-1).view(np.uint8).data, zlib.crc32(header))
