"""Images in the columns of Parquet and Arrow files.

A cell is bytes, Hugging Face's struct of `bytes` and `path`, base64 text, or a list of those.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, repeat
from typing import Any, Self

import pyarrow as pa

from prcwm.data.containers.encoded import decoded_image, is_encoded_image
from prcwm.data.containers.lists import resolve
from prcwm.data.containers.names import kind_by_name
from prcwm.data.containers.refs import Choices, Fetched, ImageRef, fetch_file, sized_version
from prcwm.data.listing import InputFile, as_text
from prcwm.data.locations import Location
from prcwm.data.notes import Notes
from prcwm.data.pixels.codec import check_file_size
from prcwm.data.pixels.formats import SNIFF_BYTES, image_format
from prcwm.data.schemas import job_of
from prcwm.data.tables.cells import cell_text
from prcwm.data.tables.columnar import Table, cells_at, column_paths, is_list
from prcwm.data.tables.columns import Columns, Role, id_role, kept_cells, kept_roles
from prcwm.data.tables.folders import partitions_of
from prcwm.data.tables.parquet import PARQUET_DAMAGE
from prcwm.errors import ImageError

_IMAGE_NAMES = ("image", "images", "img", "jpg", "jpeg", "png", "webp", "image_bytes", "bytes")
_BATCH_ROWS = 16
_SAMPLED_ROWS, _SAMPLED_CELLS = 256, 4
_LEAST_TEXT_BYTES = 200  # in the mean cell of a column that is worth a look for base64
_LARGEST_SAMPLED = 2**25
_NO_IMAGES = "empty: this row's list has no image"


class NoImageColumn(Exception):
    """This table is metadata, or a list of locations."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ParquetRef(ImageRef):
    column: str
    row_group: int
    row: int  # within the row group
    place: int | None = None  # within a cell that is a list

    @property
    def group(self) -> Hashable | None:
        return self.location, self.row_group

    @classmethod
    def fetch(cls, refs: Sequence[Self]) -> Iterator[Fetched]:
        done = 0
        with refs[0].location.open() as stream:
            try:
                table = Table.open(stream)
                for _, run in groupby(refs, key=lambda ref: (ref.row_group, ref.column)):
                    for fetched in _fetch_column(table, list(run)):
                        yield fetched
                        done += 1
            except PARQUET_DAMAGE as error:
                yield from repeat(ImageError(f"damaged archive: {error}"), len(refs) - done)


@dataclass(frozen=True, slots=True, kw_only=True)
class ArrowRef(ParquetRef):
    @property
    def group(self) -> Hashable | None:
        return self.location  # a stream can only be read from its start


def _fetch_column(table: Table, refs: Sequence[ParquetRef]) -> Iterator[Fetched]:
    try:
        check_file_size(refs[0].size)
    except ImageError as error:
        yield from repeat(error, len(refs))
        return
    reached, cell = None, None
    for ref in refs:
        if reached is None or ref.row < reached:
            rows = enumerate(table.rows(ref.row_group, [ref.column], _BATCH_ROWS))
        if ref.row != reached:
            cell = next((row[ref.column] for i, row in rows if i == ref.row), None)
        reached = ref.row
        own = cell if ref.place is None else next(islice(cell or (), ref.place, None), None)
        yield _image_bytes(own, ref.location)


def _image_bytes(cell: Any, table: Location) -> Fetched:
    if isinstance(cell, dict):
        if cell["bytes"] is None and cell.get("path"):  # `datasets` does not embed local files
            try:
                return fetch_file(resolve(cell["path"], table))
            except ImageError as error:
                return error
        cell = cell["bytes"]
    if isinstance(cell, str):
        return decoded_image(cell)
    return ImageError("empty: this row has no image") if cell is None else cell


def parquet_refs(file: InputFile, notes: Notes, choices: Choices) -> Iterator[ImageRef]:
    """A ref for each image. Of a Parquet file, little more than the footer and the ids is read."""
    with file.location.open() as stream:
        kind = ParquetRef if stream.read(4) == b"PAR1" else ArrowRef
        stream.seek(0)
        try:
            yield from _refs(Table.open(stream), kind, file, notes, choices)
        except PARQUET_DAMAGE as error:
            yield ImageRef.unreadable(file, f"damaged archive: {error}")


def _refs(
    table: Table, kind: type[ParquetRef], file: InputFile, notes: Notes, choices: Choices
) -> Iterator[ImageRef]:
    schema, place = table.schema, as_text(str(file.location))
    job = job_of(schema, place)
    images = (
        [] if job in ("scan", "trace") else _image_columns(table, place, notes, choices, bool(job))
    )
    if not images:
        raise NoImageColumn
    for number, name in enumerate(images, 1):
        notes.columns.setdefault("image" if number == 1 else f"image {number}", name)

    roles = (
        Role("image", (), images[0]),
        id_role(choices.id_column),
        *kept_roles(choices.keep_columns),
    )
    partitions = partitions_of(file.location) if notes.rules.table_folders else {}
    columns, constants = Columns(roles, place, notes).beside(partitions)
    names = column_paths(schema, columns)
    found = columns.require(names)
    if not job:
        columns.note_unused(names, found | {name: names.index(name) for name in images})
    paths = {role: names[i] for role, i in found.items() if role != "image"}
    paths |= {"error": "error"} if job else {}

    before = 0
    for group in table.groups():
        for column in images:
            size, holds_lists = table.cell_bytes(group, column), is_list(schema.field(column).type)
            lengths = table.lengths(group, column) if holds_lists else repeat(0)
            rows = zip(cells_at(table, group, paths), lengths, strict=False)
            row = -1
            for row, (own, length) in enumerate(rows):
                cells, number = own | constants, before + row
                identifier = cell_text(cells.get("id")) or file.id_of(f"{number:06}")
                identifier += "" if column == images[0] else f"/{column}"
                for at in range(length) or [None]:
                    yield kind(
                        id=identifier if at is None else f"{identifier}/{at}",
                        source=f"{place}#{column}/{number}" + ("" if at is None else f"[{at}]"),
                        location=file.location,
                        size=size // (length or 1),
                        version=sized_version(file, file.size),
                        error=_NO_IMAGES if holds_lists and not length else cells.get("error"),
                        kept=kept_cells(cells, choices.keep_columns),
                        column=column,
                        row_group=group,
                        row=row,
                        place=at,
                    )
        before += row + 1


def _image_columns(
    table: Table, place: str, notes: Notes, choices: Choices, is_ours: bool
) -> list[str]:
    """The one with the usual name comes first, and keeps its rows' ids."""
    schema = table.schema
    binary = [field.name for field in schema if _holds_bytes(_single(field.type, notes))]
    texts = [
        f.name for f in schema if notes.rules.several_images and _is_text(_single(f.type, notes))
    ]
    if choices.image_columns:
        roles = [Role("image", (), name) for name in choices.image_columns]
        found = [[schema.names[i] for i in role.candidates(schema.names)] for role in roles]
        chosen = [
            name
            for name in (names[0] for names in found if names)
            if name in binary or (name in texts and _shows_images(table, name))
        ]
        if chosen and len(chosen) < len(roles):
            absent = next(
                r for r, names in zip(roles, found, strict=True) if not {*names} & {*chosen}
            )
            raise Columns((absent,), place, notes).missing(absent, [*binary, *chosen])
        return chosen
    role = Role("image", _IMAGE_NAMES)
    usual = [binary[i] for i in role.candidates(binary)]
    if is_ours or not notes.rules.several_images:
        return (usual or binary)[:1]
    named = [texts[i] for i in role.candidates(texts)]
    group = next(table.groups(), None)
    long = (
        []
        if group is None
        else [n for n in texts if table.cell_bytes(group, n) > _LEAST_TEXT_BYTES]
    )
    others = [name for name in dict.fromkeys([*binary, *named, *long]) if name not in usual[:1]]
    # Lists come last, so that a column of single images has its rows' own ids.
    shown = [*usual[:1], *(name for name in others if _shows_images(table, name))]
    return sorted(shown, key=lambda name: is_list(schema.field(name).type))


def _shows_images(table: Table, name: str) -> bool:
    """Going by its first cells, which tell images from hashes, sound and embeddings."""
    kind, group = table.schema.field(name).type, next(table.groups(), None)
    if group is None or table.cell_bytes(group, name) > _LARGEST_SAMPLED:
        return not _is_text(kind)
    cells = (row[name] for row in islice(table.rows(group, [name], _SAMPLED_CELLS), _SAMPLED_ROWS))
    singles = (each for cell in cells for each in (cell if isinstance(cell, list) else [cell]))
    sample = list(islice(filter(None, singles), _SAMPLED_CELLS))
    if not sample:  # a sparse column: only an image's own struct says what it is for
        return pa.types.is_struct(kind.value_type if is_list(kind) else kind)
    return any(map(_is_image, sample))


def _is_image(cell: Any) -> bool:
    if isinstance(cell, dict):
        return _is_image(cell["bytes"]) or kind_by_name(cell.get("path") or "") == "image"
    return (
        bool(image_format(cell[:SNIFF_BYTES]))
        if isinstance(cell, bytes)
        else is_encoded_image(cell)
    )


def _single(kind: pa.DataType, notes: Notes) -> pa.DataType:
    return kind.value_type if is_list(kind) and notes.rules.several_images else kind


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _holds_bytes(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind.field("bytes").type
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())
