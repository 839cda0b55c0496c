"""The header of a safetensors file. Nothing here imports torch or reads a pickle."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from prcwm.data.locations import Location
from prcwm.errors import ModelError

_SAFETENSORS = (".safetensors", ".sft")
_PICKLES = (".ckpt", ".pt", ".pth", ".bin")
SUFFIXES = (*_SAFETENSORS, *_PICKLES, ".gguf")  # of any file of weights
_LENGTH_BYTES = 8  # before the header, which is JSON
_LONGEST_HEADER = 100_000_000  # bytes; the format's own limit
_LFS_POINTER = b"version https://git-lfs"


@dataclass(frozen=True)
class Stored:
    """One tensor."""

    dtype: str  # as the format names it, such as "F16"
    shape: tuple[int, ...]
    start: int  # in the file
    end: int


@dataclass(frozen=True)
class TensorFile:
    location: Location
    size: int
    tensors: Mapping[str, Stored]
    metadata: Mapping[str, Any]

    @classmethod
    def read(cls, location: Location, kind: str) -> Self:
        """ModelError unless the file is whole. `kind` is what the messages call it."""
        try:
            entry = location.stat()
            if entry is None:
                raise ModelError(
                    f"there is no {kind} at {location}. Give a .safetensors file, and on a "
                    "cluster one that every node can see."
                )
            _require_safetensors(location, kind)
            return cls._parsed(location, entry.size, kind)
        except OSError as error:
            raise ModelError(f"cannot read {location}: {error.strerror}.") from None

    @classmethod
    def _parsed(cls, location: Location, size: int, kind: str) -> Self:
        length = int.from_bytes(location.read_bytes(0, _LENGTH_BYTES), "little")
        if not 0 < length <= min(_LONGEST_HEADER, size - _LENGTH_BYTES):
            raise damaged(location, kind, "it has no safetensors header")
        data_start = _LENGTH_BYTES + length
        try:
            header = dict(json.loads(location.read_bytes(_LENGTH_BYTES, length)))
            metadata = dict(header.pop("__metadata__", None) or {})
            tensors = {name: _stored(about, data_start) for name, about in header.items()}
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            raise damaged(location, kind, "its header cannot be read") from None
        promised = max((tensor.end for tensor in tensors.values()), default=data_start)
        if promised != size:
            reason = f"it has {size:,} bytes, and its header promises {promised:,}"
            raise damaged(location, kind, reason)
        return cls(location, size, tensors, metadata)


def damaged(location: Location, kind: str, reason: str) -> ModelError:
    return ModelError(f"{location} is a damaged {kind}: {reason}. Download or copy it again.")


def _require_safetensors(location: Location, kind: str) -> None:
    name = location.name.lower()
    if location.read_bytes(0, len(_LFS_POINTER)) == _LFS_POINTER:
        raise ModelError(
            f"{location} is a damaged {kind}: it is only a Git LFS pointer. Run `git lfs pull`."
        )
    if name.endswith(_PICKLES):
        raise ModelError(
            f"{location} is a pickle, which can run code and is never read. "
            f"Give the .safetensors version of this {kind}."
        )
    if not name.endswith(_SAFETENSORS):
        raise ModelError(f"prcwm does not read {location}. Give the {kind} as a .safetensors file.")


def _stored(about: Mapping[str, Any], data_start: int) -> Stored:
    start, end = (data_start + int(offset) for offset in about["data_offsets"])
    return Stored(str(about["dtype"]), tuple(int(side) for side in about["shape"]), start, end)
