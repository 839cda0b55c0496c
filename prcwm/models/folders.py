"""Models in diffusers' folder layout, local or on S3."""

import hashlib
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

from prcwm.data.cache import cache_folder
from prcwm.data.locations import Location
from prcwm.errors import ModelError
from prcwm.models.families import INDEX, Family, family_of

# Manifests and readers store fingerprints, so these numbers can never change.
_SAMPLES, _SAMPLE_BYTES, _LONGEST_GAP = 32, 2**15, 2**24
_COPY_BYTES = 2**24


def variant_of(
    family: Family, component: str, names: Collection[str], prefer_half: bool = False
) -> str | None:
    """Which of a component's weight files to load: the plain one (None), or "fp16"."""
    stem = f"{component}/{family.weights[component]}"
    plain = {f"{stem}.safetensors", f"{stem}.safetensors.index.json"} & set(names)
    half = {f"{stem}.fp16.safetensors", f"{stem}.safetensors.index.fp16.json"} & set(names)
    if half and (prefer_half or not plain):
        return "fp16"
    if not plain:
        raise ModelError(
            f"the model has no {stem}.safetensors. Pickled weights (.bin, .ckpt) can run code and "
            "are never read: load the model with diffusers and call save_pretrained."
        )
    return None


def needed_files(family: Family, names: Collection[str], prefer_half: bool = False) -> list[str]:
    """Of a model's files, the ones that loading reads."""
    variants = {each: variant_of(family, each, names, prefer_half) for each in family.weights}

    def needed(name: str) -> bool:
        component, _, file = name.partition("/")
        if component in variants and file.endswith(".safetensors"):
            variant = ".".join(file.split(".")[1:-1]).partition("-")[0]  # less a shard's number
            return variant == (variants[component] or "")
        known = component in (*family.weights, *family.tokenizers, "scheduler")
        return known and "/" not in file and file.endswith((".json", ".txt", "spiece.model"))

    return sorted(name for name in names if name == INDEX or needed(name))


def files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.glob("*/*")]


def fingerprint(folder: Location) -> str:
    """A hash of the settings and of evenly spaced samples of the weights, which are gigabytes."""
    digest = hashlib.sha256()
    for name, size in _sizes(folder).items():
        digest.update(f"{name}\0{size}\0".encode())
        if size <= _SAMPLES * _SAMPLE_BYTES:
            digest.update((folder / name).read_bytes())
            continue
        samples = max(_SAMPLES, size // _LONGEST_GAP)
        for sample in range(samples):
            start = sample * (size - _SAMPLE_BYTES) // (samples - 1)
            digest.update((folder / name).read_bytes(start, _SAMPLE_BYTES))
    return digest.hexdigest()


def local_copy(folder: Location, fingerprint: str) -> Path:
    if folder.is_local:
        return folder.path
    cache = cache_folder("models")
    copy = cache / fingerprint
    if copy.is_dir():
        return copy
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        draft = Path(scratch, "model")
        for name in _sizes(folder):
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open() as source, (draft / name).open("wb") as target:
                shutil.copyfileobj(source, target, _COPY_BYTES)
        try:
            draft.rename(copy)
        except OSError:
            if not copy.is_dir():  # otherwise another worker of this machine was first
                raise
    return copy


def read_file(folder: Location, name: str) -> bytes:
    try:
        return (folder / name).read_bytes()
    except FileNotFoundError:
        raise ModelError(
            f"{folder} has no {name}. Give the folder that diffusers' save_pretrained wrote, and "
            "on a cluster one that every node can see."
        ) from None


def _sizes(folder: Location) -> dict[str, int]:
    family = family_of(read_file(folder, INDEX), str(folder))
    sizes = {entry.relative: entry.size for entry in folder.walk()}
    return {name: sizes[name] for name in needed_files(family, sizes)}
