"""Image locations, or base64 images: one a line, or a column of any table of prompts' kinds."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from prcwm.data.containers.encoded import decoded_image, is_encoded_image
from prcwm.data.containers.names import CONTAINERS, is_document, kind_by_name
from prcwm.data.containers.refs import Choices, Fetched, ImageRef, sized_version
from prcwm.data.listing import InputFile, as_text
from prcwm.data.locations import Entry, Location
from prcwm.data.notes import Notes
from prcwm.data.rules import Rules, is_too_new
from prcwm.data.tables.cells import cell_text
from prcwm.data.tables.columns import Columns, Role, Row, id_role, kept_cells, kept_roles
from prcwm.data.tables.folders import SeenTexts
from prcwm.data.tables.rows import read_rows
from prcwm.errors import ImageError, InputError
from prcwm.threads import ordered_map

_LOCATION_NAMES = (
    *("image", "images", "image_path", "path", "paths", "file", "file_name", "filename"),
    *("file_path", "filepath", "location", "source", "uri", "url", "image_url"),
)
_MAX_LOCATION_CHARS = 4096
_LOOKUPS_AT_ONCE, _THREADS = 1024, 64


@dataclass(frozen=True, slots=True, kw_only=True)
class EncodedRef(ImageRef):
    """An image in a cell of a text table, which can only be read from its start."""

    column: str
    encoding: str | None
    row: int  # among the rows that are not blank
    place: int  # within a cell that is a list

    @property
    def group(self) -> Hashable | None:
        return self.location

    @classmethod
    def fetch(cls, refs: Sequence[Self]) -> Iterator[Fetched]:
        first, names = refs[0], list(dict.fromkeys(ref.column for ref in refs))
        columns = Columns(_image_roles([*filter(None, names)]), str(first.location), Notes())
        reached, done = None, 0
        try:
            for ref in refs:
                if reached is None or ref.row < reached:
                    rows = enumerate(read_rows(first.location, columns, first.encoding))
                if ref.row != reached:
                    cells, reached = (
                        next((row.cells for i, row in rows if i == ref.row), {}),
                        ref.row,
                    )
                entries = _entries(cells.get(columns.roles[names.index(ref.column)].name))
                yield decoded_image(next(islice(entries, ref.place, None), ""))
                done += 1
        except InputError as error:
            yield from repeat(ImageError(f"damaged archive: {error}"), len(refs) - done)


def listed_refs(
    file: InputFile,
    choices: Choices,
    notes: Notes,
    open_container: Callable[[InputFile, str], Iterator[ImageRef]],
) -> Iterator[ImageRef]:
    """A ref for each entry. Each file is looked up, so that a rerun can tell if it has changed."""
    refs = _unchecked_refs(file, choices, notes)
    for batch in iter(lambda: list(islice(refs, _LOOKUPS_AT_ONCE)), []):
        look_up, is_local = partial(_look_up, notes.rules), all(r.location.is_local for r in batch)
        entries = map(look_up, batch) if is_local else ordered_map(look_up, batch, _THREADS)
        for ref, found in zip(batch, entries, strict=True):
            if found is None:
                yield ref
            elif (kind := _container(ref, notes.rules)) is None:
                yield replace(ref, size=found.size, version=sized_version(found, found.size))
            else:
                inner = open_container(
                    InputFile(ref.location, ref.version, found.size, found.version), kind
                )
                yield from (replace(each, kept=ref.kept) for each in inner)


def _container(ref: ImageRef, rules: Rules) -> str | None:
    if rules.documents and is_document(ref.version):
        return "document"
    kind = kind_by_name(ref.version)
    return kind if kind in CONTAINERS and not is_too_new(ref.version, rules) else None


def _look_up(rules: Rules, ref: ImageRef) -> Entry | None:
    if ref.error or isinstance(ref, EncodedRef):
        return None
    if not rules.listed_versions and not _container(ref, rules):
        return None
    with suppress(PermissionError):  # its worker will say so
        return ref.location.stat()
    return None


def _image_roles(chosen: Sequence[str]) -> tuple[Role, ...]:
    first, *others = chosen or [""]
    later = (Role(f"image {number}", (), name) for number, name in enumerate(others, 2))
    return Role("image", _LOCATION_NAMES, first or None), *later


def _entries(cell: Any) -> list[str]:
    """A cell can be a list, and an entry the `path` or the base64 `bytes` of an object."""
    several = cell if isinstance(cell, list) and cell else [cell]
    singles = (c.get("bytes") or c.get("path") if isinstance(c, dict) else c for c in several)
    return [cell_text(each) or "" for each in singles]


def _unchecked_refs(file: InputFile, choices: Choices, notes: Notes) -> Iterator[ImageRef]:
    """Those of files have their entry as their version."""
    place, images, seen = (
        as_text(str(file.location)),
        _image_roles(choices.image_columns),
        SeenTexts(),
    )
    roles = (*images, id_role(choices.id_column), *kept_roles(choices.keep_columns))
    rows = read_rows(file.location, Columns(roles, place, notes), choices.encoding)
    for index, row in enumerate(rows):
        own_id, kept = cell_text(row.cells.get("id")), kept_cells(row.cells, choices.keep_columns)
        for role in images:
            cell = row.cells.get(role.name)
            entries = _entries(cell) if notes.rules.several_images else [cell_text(cell) or ""]
            for at, entry in enumerate(entries):
                is_several = isinstance(cell, list) and notes.rules.several_images
                ending = ("" if role is images[0] else f"/{role.chosen}") + f"/{at}" * is_several
                if notes.rules.several_images and not row.error and is_encoded_image(entry):
                    yield EncodedRef(
                        id=(own_id or file.id_of(f"{index:06}")) + ending,
                        source=f"{place}#{role.chosen or ''}/{index}" + f"[{at}]" * is_several,
                        location=file.location,
                        size=len(entry),
                        version=sized_version(file, len(entry)),
                        kept=kept,
                        column=role.chosen or "",
                        encoding=choices.encoding,
                        row=index,
                        place=at,
                    )
                    continue
                name = entry[:_MAX_LOCATION_CHARS]
                if name and not own_id and seen.before(name) is not None:
                    notes.skipped["repeated entries"] += 1
                    continue
                identifier = own_id + ending if own_id else name or f"row-{row.number}{ending}"
                yield replace(_file_ref(identifier, entry, row, file), kept=kept)


def _file_ref(identifier: str, entry: str, row: Row, file: InputFile) -> ImageRef:
    try:
        if row.error or not entry:
            raise ImageError(f"bad row: row {row.number} {row.error or 'names no image'}")
        location = resolve(entry, file.location)
    except ImageError as error:
        source = f"{as_text(str(file.location))}#{row.number}"
        return ImageRef(
            id=identifier, source=source, location=file.location, size=0, error=str(error)
        )
    source = as_text(str(location))
    return ImageRef(id=identifier, source=source, location=location, size=0, version=entry)


def resolve(entry: str, table: Location) -> Location:
    """Where an entry points. A relative path is sought beside its table, then in the cwd."""
    if entry.lower().startswith(("http://", "https://")):
        raise ImageError("web address: prcwm does not download; fetch it with img2dataset first")
    if "\0" in entry or len(entry) > _MAX_LOCATION_CHARS:
        raise ImageError("bad row: this is not a path or an s3:// URL")
    if entry.startswith("file://"):
        entry = unquote(urlsplit(entry).path)
    try:
        if "://" in entry or entry.startswith("~/") or Path(entry).is_absolute():
            return Location.parse(entry)
        beside = table.parent / entry.removeprefix("./")
        if beside.is_local and not beside.path.exists():
            # COCO keeps the images of annotations/instances_val2017.json in val2017/.
            split = table.parent.parent / table.name.partition(".")[0].rpartition("_")[2]
            for other in (Path(entry), split.path / entry):
                if other.exists():
                    return Location.parse(other)
    except (InputError, OSError) as error:
        raise ImageError(f"bad row: {error}") from None
    return beside
