"""The settings of detection and of generation. Importing this needs no torch.

A setting is one field here. Its flag, its keyword in every function and class, its check and its
place in a manifest all follow from that.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    ValidationError,
)

from prcwm.data.locations import Location, LocationLike
from prcwm.errors import InputError, ModelError
from prcwm.models.reader.file import ReaderFile, reader_for
from prcwm.models.registry import ModelRef, resolve_model
from prcwm.models.shapes import Size
from prcwm.prc.verdict import checked_fpr

Effort = Literal["fast", "standard", "thorough", "paper"]
Geometry = Literal["off", "basic", "wide"]
GENERATION_BATCH, DETECTION_BATCH = 4, 8  # images at once; no result depends on them
SAMPLING = ("model", "steps", "guidance")  # what a job takes that makes images for its own use
ModelLike = LocationLike | ModelRef
_Location = str | InstanceOf[PathLike] | InstanceOf[Location]

# Manifests of version 0.1 record a shipped reader as if the user had chosen it.
_SHIPPED_WITH_0_1 = (
    "9656fec37a6c212929e6fec20b9022ffc3ee891a7c746ca2181985957ec473af",
    "acd5c4d079bf9fc0aac32c5d10182a813de7b03399aada4172c3f53854189277",
)


@dataclass(frozen=True)
class Flag:
    """How the command line shows a setting."""

    help: str
    metavar: str | None = None
    name: str | None = None  # if it is not the field's own


def _as_sizes(given: Any) -> list[Size]:
    """From pairs or `WxH`, one or several. Sorted, so that their order changes nothing."""
    is_one = not isinstance(given, list | tuple | set) or any(isinstance(v, Real) for v in given)
    sizes = set()
    for size in [given] if is_one else given:
        text = "x".join(map(str, size)) if isinstance(size, list | tuple) else str(size)
        if not (match := re.fullmatch(r"(\d{1,6})[xX×](\d{1,6})", text.strip())):
            raise InputError(f"--size is a width and a height, as in 512x768, not {size!r}.")
        sizes.add((int(match[1]), int(match[2])))
    return sorted(sizes)


class Settings(BaseModel):
    """Frozen, and checked when made: a value that cannot work raises InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    model: Annotated[
        _Location | InstanceOf[ModelRef],
        Flag("sd2.1, demo, a hub id with an optional @revision, or a diffusers folder"),
    ] = "sd2.1"

    def __init__(self, **values: Any) -> None:
        """None stands for the default."""
        try:
            super().__init__(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            raise InputError(self._in_words(error.errors()[0])) from None

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> Self:
        """Remove the settings from `keywords`: single fields, and a whole object as `settings`."""
        whole = keywords.pop("settings", None)
        if not isinstance(whole, cls | None):
            raise InputError(f"`settings` must be a {cls.__name__}, not {type(whole).__name__}.")
        given = {name: keywords.pop(name) for name in cls.model_fields if name in keywords}
        return (whole or cls()).replace(**given)

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """As `take`, where every keyword must be a setting."""
        return cls.take(keywords).replace(**keywords)

    def replace(self, **changes: Any) -> Self:
        """A checked copy. A change to None is no change."""
        given = {name: value for name, value in changes.items() if value is not None}
        return type(self)(**dict(self) | given)

    @property
    def model_ref(self) -> ModelRef:
        return resolve_model(self.model)

    def pinned(self) -> Self:
        """With the model as it is now, so that every worker and every rerun gets the same one."""
        return self.replace(model=self.model_ref.pinned())

    def record(self) -> dict[str, Any]:
        """What a job's manifest holds of these settings, once they are pinned."""
        model = self.model_ref
        pin = {"model_revision": model.revision, "model_fingerprint": model.fingerprint}
        return {"model": model.name, **pin, **self._plain_fields()}

    def upgraded(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """An earlier version's record in today's terms: a field that it lacks has its default."""
        return {**type(self)()._plain_fields(), **recorded}

    def _plain_fields(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"model", "reader"})

    @classmethod
    def flag_of(cls, field: str) -> Flag:
        flag = next(each for each in cls.model_fields[field].metadata if isinstance(each, Flag))
        return Flag(flag.help, flag.metavar, flag.name or f"--{field.replace('_', '-')}")

    @classmethod
    def _in_words(cls, error: Mapping[str, Any]) -> str:
        if error["type"] == "value_error":
            return str(error["ctx"]["error"])
        field = error["loc"][0]
        if field not in cls.model_fields:
            return f"there is no setting {field!r}. Choose from {', '.join(cls.model_fields)}."
        rule = error["msg"].removeprefix("Input ").replace("should", "must").replace("'", "")
        return f"{cls.flag_of(field).name} {rule.partition(', unable')[0]}, not {error['input']!r}."


class GenerationSettings(Settings):
    """How images are made.

    Attributes:
        model: `sd2.1`, `demo`, a hub id with an optional `@revision`, or a diffusers folder.
        steps: Of the sampler.
        guidance: The classifier-free guidance scale.
        width: In pixels. The default is the model's own.
        height: Likewise.
        negative_prompt: What every image steers away from.
    """

    steps: Annotated[int, Field(ge=1, le=999), Flag("of the sampler", "N")] = 50
    guidance: Annotated[float, Field(ge=0), Flag("the guidance scale", "G")] = 3.0
    width: Annotated[int | None, Field(ge=1), Flag("default: the model's", "PIXELS")] = None
    height: Annotated[int | None, Field(ge=1), Flag("default: the model's", "PIXELS")] = None
    negative_prompt: Annotated[str | None, Flag("what to steer away from", "TEXT")] = None


class DetectionSettings(Settings):
    """How images are tested.

    Attributes:
        model: The model that made the images, as for `GenerationSettings`.
        effort: Which estimators of the initial noise run.
        geometry: Which edits are searched for.
        fpr: The false-positive rate of a whole verdict. The default is the strictest key's.
        reader: The output of `calibrate`, in place of the reader that ships for `model`.
        sizes: The (width, height) that images are generated at. No others are then tried, which
            makes a scan cheaper and its bound tighter. The default is every plausible one.
    """

    effort: Annotated[Effort, Flag("how hard to estimate the noise")] = "standard"
    geometry: Annotated[Geometry, Flag("how hard to search for flips, turns and crops")] = "basic"
    fpr: Annotated[
        Annotated[float, AfterValidator(checked_fpr)] | None,
        Flag("false-positive rate an image (default: the strictest key's)", "F"),
    ] = None
    reader: Annotated[
        _Location | InstanceOf[ReaderFile] | None, Flag("the OUTPUT of `prcwm calibrate`")
    ] = None

    sizes: Annotated[
        tuple[Size, ...],
        BeforeValidator(_as_sizes),
        Flag(
            "a size that you generate at; repeat it for several. No others are tried",
            "WxH",
            "--size",
        ),
    ] = ()

    def reader_file(self) -> ReaderFile | None:
        """The reader to use. ModelError if these settings need one and there is none."""
        model = self.model_ref
        file = reader_for(model, self.reader)
        if self.effort == "paper":
            return None
        if file is None and (self.effort == "fast" or self.geometry == "wide"):
            setting = "--effort fast" if self.effort == "fast" else "--geometry wide"
            raise ModelError(
                f"{setting} needs a reader, and none ships for {model.name}. "
                "Make one with `prcwm calibrate`; give it as --reader."
            )
        return file

    def pinned(self) -> Self:
        model, file = self.model_ref, self.reader_file()
        try:
            if self.effort != "fast" or not model.repository:  # a reader alone needs no hub
                model = model.pinned()
        except ModelError as error:
            raise with_way_out(error, file) from error
        return type(self)(**dict(self) | {"model": model, "reader": file})

    def record(self) -> dict[str, Any]:
        """A shipped reader is no setting: a job may go on with a later version's."""
        own = self._own_reader
        return {**super().record(), "reader_fingerprint": own and own.fingerprint}

    def upgraded(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        today = super().upgraded(recorded)
        if not self._own_reader and today.get("reader_fingerprint") in _SHIPPED_WITH_0_1:
            today["reader_fingerprint"] = None
        return today

    @property
    def _own_reader(self) -> ReaderFile | None:
        file = self.reader_file()
        return None if file is None or file.shipped else file


def with_way_out(error: ModelError, reader: ReaderFile | None) -> ModelError:
    hint = " --effort fast needs no diffusion model." if reader else ""
    return ModelError(f"{error}{hint}")
