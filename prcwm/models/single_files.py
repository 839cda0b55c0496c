"""A single-file checkpoint with its base: the diffusers model that has whatever the file lacks.

The base is the folder NAME.base beside NAME.safetensors if there is one, and otherwise a hub model.
"""

import hashlib
import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from prcwm.data.locations import Location
from prcwm.errors import ModelError
from prcwm.models import folders, hub
from prcwm.models.checkpoints import Checkpoint, read_checkpoint
from prcwm.models.families import Architecture

_SETTINGS = ("*.json", "*.txt", "*.model")  # of a hub model: all but its weights


class SingleFile:
    """ModelError if the file at `location` is damaged, or no model."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.checkpoint = read_checkpoint(location)
        self._beside = location.parent / f"{location.name.rpartition('.')[0]}.base"
        self._has_own_base = self._beside.is_dir()
        self._held = set(self.checkpoint.prefixes)
        if self._has_own_base:
            self.checkpoint = replace(self.checkpoint, side=None)  # that folder says

    def architecture(self) -> Architecture:
        """It needs no connection."""
        family = self.checkpoint.family
        if not self._has_own_base:
            side = self.checkpoint.side or family.layout.side
            return Architecture(family, replace(family.layout, side=side), family.space)
        about = Architecture.read(partial(folders.read_file, self._beside), str(self._beside))
        if about.family.name != family.name:
            raise ModelError(
                f"{self.location} is a model of {family.title}, and {self._beside} one of "
                f"{about.family.title}. Replace that folder, or remove it."
            )
        return about

    def fingerprint(self) -> str:
        """Of the file and of what lies beside it. A base on the hub is pinned by its commit."""
        digest = hashlib.sha256(json.dumps(dict(self.checkpoint.schedule)).encode())
        for piece in folders.samples(self.location, self.checkpoint.file.size):
            digest.update(piece)
        if self._has_own_base:
            digest.update(self._base_fingerprint().encode())
        return digest.hexdigest()

    def base_commit(self, revision: str | None) -> str | None:
        """None for a base beside the file. ModelError if the model could not be loaded."""
        self._require_loadable()
        if self._has_own_base:
            return None
        with self._saying_what_is_needed():
            return hub.resolve_commit(self.checkpoint.base, revision)

    def read_base_file(self, revision: str | None, name: str) -> bytes:
        if self._has_own_base:
            return folders.read_file(self._beside, name)
        return hub.read_file(self.checkpoint.base, revision, name)

    def fetch_base(self, revision: str | None, prefer_half: bool) -> Path:
        self._require_loadable()
        if self._has_own_base:
            return folders.local_copy(self._beside, self._base_fingerprint(), self._held)
        with self._saying_what_is_needed():
            return hub.download(self.checkpoint.base, revision, prefer_half, self._held)

    def local_checkpoint(self, fingerprint: str) -> Checkpoint:
        copy = Location.parse(folders.local_file(self.location, fingerprint))
        return replace(self.checkpoint, file=replace(self.checkpoint.file, location=copy))

    def _require_loadable(self) -> None:
        if self.checkpoint.obstacle:
            raise ModelError(f"{self.location} {self.checkpoint.obstacle}")

    def _base_fingerprint(self) -> str:
        try:
            return folders.fingerprint(self._beside, self._held)
        except ModelError as error:
            raise ModelError(
                f"{self._beside} is not all that {self.location.name} needs: {error} "
                f"This makes that folder: {self._download_command()}"
            ) from None

    @contextmanager
    def _saying_what_is_needed(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            *others, last = ["settings", "tokenizers", *self._lacking()]
            lacks = f"{', '.join(others)} and {last}"
            cause = str(error) if hub.is_gated(error) else "The hub does not give them."
            raise ModelError(
                f"{self.location} takes its {lacks} from {self.checkpoint.base}. {cause} To work "
                "offline, run this on a machine with a connection, and put the folder that it "
                f"makes beside the file: {self._download_command()}"
            ) from error

    def _lacking(self) -> list[str]:
        return [name for name in self.checkpoint.family.weights if name not in self._held]

    def _download_command(self) -> str:
        words = ["hf", "download", self.checkpoint.base, "--local-dir", self._beside.name]
        for pattern in (*_SETTINGS, *(f"{name}/*.safetensors" for name in self._lacking())):
            words += ["--include", pattern]
        return f"`{shlex.join(words)}`."
