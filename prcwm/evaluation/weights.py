"""The user's folder of published weights. Nothing is downloaded, and nothing stands in for them."""

import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from prcwm.data.locations import Location, LocationLike
from prcwm.errors import InputError, ModelError
from prcwm.evaluation.attacks.catalogue import CODECS, Condition

INCEPTION = "weights-inception-2015-12-05-6726825d.pth"
ALEXNET = "alexnet-owt-7be5be79.pth"
CLIP = "clip/model.safetensors"
_HASH_IN_NAME = re.compile(r"-([0-9a-f]{8})\.pth")  # the start of the file's SHA-256


@dataclass(frozen=True)
class Weights:
    folder: Location | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def open(cls, folder: "LocationLike | None") -> Self:
        if folder is None:
            return cls()
        location = Location.parse(folder)
        found = sorted(e.relative for e in location.walk()) if location.is_dir() else []
        known = (INCEPTION, ALEXNET, "clip/", *CODECS.values())
        if not (names := tuple(name for name in found if name.startswith(known))):
            raise ModelError(
                f"{location} holds none of the weights that evaluate reads. "
                "docs/evaluation.md lists their file names."
            )
        return cls(location, names)

    def codec(self, condition: Condition) -> str | None:
        """The file of a CompressAI attack, if it is there."""
        pattern = rf"{CODECS[condition.attack]}-{int(condition.strength)}-[0-9a-f]{{8}}\.pth\.tar"
        return next((name for name in self.names if re.fullmatch(pattern, name)), None)

    def read(self, name: str | None) -> bytes:
        assert self.folder and name
        data = (self.folder / name).read_bytes()
        promised = _HASH_IN_NAME.search(name)
        if promised and not hashlib.sha256(data).hexdigest().startswith(promised[1]):
            raise ModelError(
                f"{self.folder / name} is not the published file: its SHA-256 does not start "
                f"with {promised[1]}. Download it again."
            )
        return data

    def state(self, name: str | None) -> dict[str, Any]:
        import torch

        return torch.load(io.BytesIO(self.read(name)), "cpu", weights_only=True)


@contextmanager
def needing_extra(what: str) -> Iterator[None]:
    """Wrap the imports of an optional library."""
    try:
        yield
    except (ImportError, RuntimeError) as error:  # the latter from a mismatched torchvision
        raise InputError(
            f"a package for {what} does not load ({error}). See docs/evaluation.md for its install."
        ) from error
