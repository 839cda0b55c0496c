"""What a `--model` name stands for. Nothing here imports torch or loads a weight."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from prcwm.data.locations import Location, LocationLike
from prcwm.errors import ModelError
from prcwm.models import checkpoints, folders, hub
from prcwm.models.families import FAMILIES, INDEX, SHORT_NAMES, Architecture

SHIPPED = Path(__file__).parent / "weights"
SD21 = SHORT_NAMES["sd2.1"]
_SD21_ALIASES = ("sd2.1", "stabilityai/stable-diffusion-2-1-base")
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


@dataclass(frozen=True)
class ModelRef:
    """A hub model if it has a `repository`, and otherwise a diffusers folder."""

    name: str
    repository: str | None = None
    revision: str | None = None
    fingerprint: str | None = None  # set by `pinned`

    def pinned(self) -> "ModelRef":
        """This model as it is now, so that every worker and every rerun gets the same one."""
        if self.fingerprint:
            return self
        if self.repository:
            commit = hub.resolve_commit(self.repository, self.revision)
            return replace(self, revision=commit, fingerprint=commit)
        pinned = replace(self, fingerprint=folders.fingerprint(self._location))
        vars(pinned)["architecture"] = self.architecture  # a reader's workers need no model files
        return pinned

    def as_begun(self, name: str, commit: str | None) -> "ModelRef":
        """The hub model that a job was begun with, if this names it. The hub may have moved on."""
        begun = _on_hub(name)
        if not (commit and self.repository and begun and begun.identity == self.identity):
            return self
        is_same = self.revision in (None, begun.revision) or commit.startswith(str(self.revision))
        if is_same or self.pinned().revision == commit:
            return replace(begun, revision=commit, fingerprint=commit)
        return self

    @cached_property
    def architecture(self) -> Architecture:
        """It needs no weights, and for a family's usual model no connection either."""
        if not self.repository:
            return Architecture.read(partial(folders.read_file, self._location), self.name)
        for family in FAMILIES:
            if self.identity in family.models.values():
                return Architecture.usual(family)
        return Architecture.read(partial(hub.read_file, self.repository, self.revision), self.name)

    @property
    def identity(self) -> str:
        """A folder keeps it when it is copied or moved."""
        if self.repository:
            return SD21 if self.repository in _SD21_ALIASES else self.repository
        return str(self.pinned().fingerprint)

    def fetch(self, prefer_half: bool = False) -> Path:
        """The model as a local folder, downloaded first if need be."""
        if self.repository:
            return hub.download(self.repository, self.revision, prefer_half)
        fingerprint = folders.fingerprint(self._location)
        if self.fingerprint not in (None, fingerprint):
            raise ModelError(f"{self.name} changed after the job began. Put the old files back.")
        return folders.local_copy(self._location, fingerprint)

    @property
    def _location(self) -> Location:
        # Looked up on each use, because a worker may have the package at another path.
        return Location.parse(SHIPPED / "demo" if self.name == "demo" else self.name)


def resolve_model(model: "LocationLike | ModelRef") -> ModelRef:
    if isinstance(model, ModelRef):
        return model
    if model == "demo":
        return ModelRef("demo")
    on_hub = _on_hub(model) if isinstance(model, str) else None
    if on_hub and on_hub.name.partition("@")[0] == "sd2.1":
        return on_hub
    location = Location.parse(model)
    # A folder of pairs or of images may well be named after its family.
    is_short = on_hub and on_hub.name.partition("@")[0] in SHORT_NAMES
    if (location / INDEX).stat() if is_short else location.is_dir():
        return ModelRef(str(location))
    if location.name.lower().endswith(checkpoints.SUFFIXES):
        _refuse_checkpoint(location, may_be_on_hub=bool(on_hub))
    if on_hub and (is_short or not location.stat()):
        return on_hub
    raise ModelError(
        f"{location} is no model folder. --model takes {', '.join(SHORT_NAMES)}, demo, a hub id "
        "such as owner/name@revision, or a folder written by diffusers' save_pretrained."
    )


def _refuse_checkpoint(location: Location, may_be_on_hub: bool) -> None:
    if entry := location.stat():
        try:
            raise ModelError(checkpoints.why_no_model(location, entry.size))
        except OSError as error:
            raise ModelError(f"cannot read {location}: {error.strerror}.") from None
    if not may_be_on_hub or location.parent.is_dir():
        raise ModelError(f"{location} does not exist. Give --model a model folder or a hub id.")


def _on_hub(model: str) -> ModelRef | None:
    name, _, revision = model.partition("@")
    repository = SHORT_NAMES.get(name, name)
    return ModelRef(model, repository, revision or None) if _HUB_ID.fullmatch(repository) else None
