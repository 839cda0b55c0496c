"""Folders of images with their initial noise: NAME.png beside NAME.npy or NAME.npz."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.typing import NDArray

from prcwm.data.containers.names import kind_by_name
from prcwm.data.containers.refs import ImageRef
from prcwm.data.digests import digest_of
from prcwm.data.listing import InputFile, is_system_file, list_files, suffix_of
from prcwm.data.locations import Location
from prcwm.data.notes import Notes
from prcwm.data.source import Source
from prcwm.errors import RowError

_NOISE_SUFFIXES = ("npy", "npz")
_MOST_VALUES = 2**22  # in a noise file: the longest latent that a code takes
_QUARTERS = "q"  # an array of this name holds ⌊4·noise⌋ as whole numbers


@dataclass(frozen=True, slots=True)
class PairRef:
    image: ImageRef
    noise: Location
    noise_version: str

    @property
    def id(self) -> str:
        return self.image.id

    @property
    def location(self) -> Location:
        return self.noise

    @property
    def fingerprint(self) -> str:
        return digest_of(self.image.fingerprint, self.noise_version).hex()


class PairSource(Source[PairRef]):
    noun = "pairs of NAME.png (or another image) and NAME.npy or NAME.npz"

    def _items(self, notes: Notes) -> Iterator[PairRef]:
        images, noises = list[InputFile](), dict[str, InputFile]()
        for file in list_files(self.location):
            if is_system_file(file.name):
                notes.skipped["system files"] += 1
            elif kind_by_name(file.name) == "image":
                images.append(file)
            elif suffix_of(file.name) in _NOISE_SUFFIXES and _stem(file) not in noises:
                noises[_stem(file)] = file
            else:
                notes.skipped["other files"] += 1
        if unused := noises.keys() - set(map(_stem, images)):
            notes.skipped["noises without an image"] = len(unused)
        for image in images:
            if noise := noises.get(_stem(image)):
                yield PairRef(ImageRef.of(image), noise.location, noise.version)
            else:
                notes.skipped["images without noise"] += 1


def read_noise(location: Location, shape: tuple[int, int, int]) -> NDArray[np.float32]:
    """RowError unless the file holds unit Gaussian noise of `shape`, plain or packed 2 × 2."""
    try:
        noise = _stored_array(location.read_bytes(0, 16 * _MOST_VALUES))
    except (OSError, ValueError, EOFError, RuntimeError, TokenError, zlib.error) as error:
        raise RowError(f"bad noise: {location.name} cannot be read ({error})") from None
    except zipfile.BadZipFile:
        raise RowError(f"bad noise: {location.name} is cut short or damaged") from None
    (channels, height, width), stored = shape, noise.shape
    noise = noise.squeeze()
    if noise.shape == (height * width // 4, 4 * channels) and not (height % 2 or width % 2):
        squares = noise.reshape(height // 2, width // 2, channels, 2, 2)
        noise = squares.transpose(2, 0, 3, 1, 4).reshape(shape)
    if noise.squeeze().shape != np.empty(shape, bool).squeeze().shape:
        raise RowError(
            f"wrong shape: {location.name} is {stored}, and this model makes the image from "
            f"{shape}. Check --model, and that the image was not resized"
        )
    if not np.isfinite(noise).all() or not 0.3 < noise.std() < 3:
        raise RowError(f"bad noise: {location.name} is not N(0, 1). Store it before any scaling")
    return noise.reshape(shape)


def _stored_array(data: bytes) -> NDArray[np.float32]:
    if not data.startswith(b"PK"):
        return _npy(io.BytesIO(data))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        known = [name for name in (_QUARTERS, "noise", "latent", "latents") if name in names]
        if len(names) != 1 and not known:
            raise ValueError("of its arrays, none is called `noise`")
        name = (known or names)[0]
        with archive.open(archive.namelist()[names.index(name)]) as member:
            array = _npy(member)
    return ((array + 0.5) / 4).astype(np.float32) if name == _QUARTERS else array


def _npy(file: IO[bytes]) -> NDArray[np.float32]:
    """The header is checked first, so that a small file cannot claim gigabytes, or a pickle."""
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.kind not in "fi" or math.prod(shape) > _MOST_VALUES:
        raise ValueError(f"it holds {dtype} of shape {shape}")
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False), np.float32)


def _stem(file: InputFile) -> str:
    return file.name.rpartition(".")[0]
