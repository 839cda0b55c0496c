"""List the parts of the outputs of `generate` that a user names as originals."""

from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from typing import TypeAlias

from prcwm.data.listing import InputFile, list_files
from prcwm.data.locations import Location, LocationLike
from prcwm.data.outputs import PART_NAME, open_part
from prcwm.data.schemas import job_of
from prcwm.errors import InputError

# Within an output. Table readers pass over a folder that starts with an underscore, and Hugging
# Face's `datasets` over one that starts with two.
INDEX_FOLDER = "__index"

Locations: TypeAlias = LocationLike | Iterable[LocationLike]


def generated_parts(originals: Locations) -> list[InputFile]:
    """Of each output, glob of outputs, or folder that holds outputs. Each part is listed once."""
    several = [originals] if isinstance(originals, str | PathLike | Location) else originals
    parts: dict[Location, InputFile] = {}
    for location in map(Location.parse, several):
        found = _parts_at(location)
        if not found:
            raise InputError(f"{location} holds no originals. Give the OUTPUT of `prcwm generate`.")
        parts |= {part.location: part for part in found}
    if not parts:
        raise InputError("give at least one OUTPUT of `prcwm generate` as the originals.")
    return sorted(parts.values(), key=lambda part: str(part.location))


def is_in_index(file: InputFile) -> bool:
    return INDEX_FOLDER in file.name.split("/")


def _parts_at(location: Location) -> list[InputFile]:
    by_folder = defaultdict[Location, list[InputFile]](list)
    for file in list_files(location):
        if PART_NAME.fullmatch(file.location.name) and not is_in_index(file):
            by_folder[file.location.parent].append(file)
    outputs = (parts for parts in by_folder.values() if _job(parts[0].location) == "generate")
    return [part for parts in outputs for part in parts]


def _job(part: Location) -> str | None:
    with open_part(part) as parquet:
        return job_of(parquet.schema_arrow, str(part))
