"""What is wrong with a single file that was given as a model."""

import json
from typing import Any

from prcwm.data.locations import Location

SUFFIXES = (".safetensors", ".sft", ".ckpt", ".pt", ".pth", ".bin", ".gguf")
_SAFETENSORS = (".safetensors", ".sft")
_LENGTH_BYTES = 8  # before the header, which is JSON
_LONGEST_HEADER = 100_000_000  # bytes; the format's own limit
_SMALLEST_WEIGHTS = 2**16  # bytes; no model, LoRA or reader is smaller
_LFS_POINTER = b"version https://git-lfs"
_CONVERT = (
    "Load it with the from_single_file of its diffusers pipeline, call save_pretrained, and give "
    "that folder as --model."
)


def why_no_model(file: Location, size: int) -> str:
    """For a file with one of SUFFIXES. Only a header is read, and never a pickle."""
    if file.read_bytes(0, len(_LFS_POINTER)) == _LFS_POINTER:
        return f"{file} is a damaged checkpoint: it is only a Git LFS pointer. Run `git lfs pull`."
    if not file.name.lower().endswith(_SAFETENSORS):
        return f"{file} is a single-file checkpoint, and prcwm loads only model folders. {_CONVERT}"
    header = _header(file, size)
    if isinstance(header, str):
        return f"{file} is a damaged checkpoint: {header}. Download or copy it again."
    if "prcwm_reader" in str(header.get("__metadata__")):
        return f"{file} is a reader, and no model. Give it as --reader."
    if any("lora" in name.lower() for name in header):
        return (
            f"{file} is a LoRA, and no whole model. Load it into its base pipeline, call "
            "fuse_lora, unload_lora_weights and save_pretrained, and give that folder as --model."
        )
    return f"{file} is a single-file checkpoint, and prcwm loads only model folders. {_CONVERT}"


def _header(file: Location, size: int) -> dict[str, Any] | str:
    """Or what is wrong with the file."""
    length = int.from_bytes(file.read_bytes(0, _LENGTH_BYTES), "little")
    if not 0 < length <= min(_LONGEST_HEADER, size - _LENGTH_BYTES):
        return "it has no safetensors header"
    try:
        header = dict(json.loads(file.read_bytes(_LENGTH_BYTES, length)))
        tensors = [about for name, about in header.items() if name != "__metadata__"]
        data_bytes = max((int(about["data_offsets"][1]) for about in tensors), default=0)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return "its header cannot be read"
    promised = _LENGTH_BYTES + length + data_bytes
    if promised != size:
        return f"it has {size:,} bytes, and its header promises {promised:,}"
    if size < _SMALLEST_WEIGHTS:
        return f"with {size:,} bytes it is only a stub"
    return header
