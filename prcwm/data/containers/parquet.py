"""Images in the columns of Parquet and Arrow files.

A cell is bytes, Hugging Face's struct of `bytes` and `path`, base64 text, or a list of those. It
may also be a field of a struct, or of a list of structs.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, repeat
from typing import Any, Self

import pyarrow as pa

from prcwm.data.containers.encoded import decoded_image
from prcwm.data.containers.entries import file_at, resolve, respelled
from prcwm.data.containers.image_columns import ImageColumns, has_usual_name
from prcwm.data.containers.refs import Choices, Fetched, ImageRef, fetch_file, sized_version
from prcwm.data.listing import InputFile, as_text
from prcwm.data.locations import Location
from prcwm.data.notes import Notes
from prcwm.data.pixels.codec import check_file_size
from prcwm.data.schemas import job_of
from prcwm.data.tables.cells import cell_text
from prcwm.data.tables.columnar import PARQUET_START, Table, cells_at, column_paths
from prcwm.data.tables.columns import Columns, Role, id_role, kept_cells, kept_roles
from prcwm.data.tables.folders import partitions_of
from prcwm.data.tables.leaves import Leaf, leaf_at, leaves_of
from prcwm.data.tables.parquet import PARQUET_DAMAGE
from prcwm.errors import ImageError

_NO_IMAGES = "empty: this row's list has no image"
_SPARSE = 0.5  # a column that fills less than this share of its rows may leave any of them empty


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
    leaf = leaf_at(leaves_of(table.schema), refs[0].column)
    if leaf is None:
        raise pa.ArrowInvalid(f"it no longer has the column {refs[0].column!r}")
    reached: int | None = None
    values: list[Any] = []
    for ref in refs:
        if reached is None or ref.row < reached:
            rows = enumerate(table.values(ref.row_group, leaf))
        if ref.row != reached:
            values = next((own for i, own in rows if i == ref.row), [])
        reached = ref.row
        place = ref.place or 0
        yield _image_bytes(values[place] if place < len(values) else None, ref.location)


def _image_bytes(cell: Any, table: Location) -> Fetched:
    if isinstance(cell, dict):
        if cell["bytes"] is None and cell.get("path"):  # `datasets` does not embed local files
            return _file_beside(table, cell["path"])
        cell = cell["bytes"]
    if isinstance(cell, str):
        return decoded_image(cell)
    return ImageError("empty: this row has no image") if cell is None else cell


def _file_beside(table: Location, path: str) -> Fetched:
    try:
        location = resolve(path, table)
    except ImageError as error:
        return error
    fetched = fetch_file(location)
    if isinstance(fetched, ImageError) and not file_at(path, table):
        other = respelled(path, table)
        return fetch_file(other[1].location) if other else fetched
    return fetched


def parquet_refs(file: InputFile, notes: Notes, choices: Choices) -> Iterator[ImageRef]:
    """A ref for each image. Of a Parquet file, little more than the footer and the ids is read."""
    with file.location.open() as stream:
        kind = ParquetRef if stream.read(len(PARQUET_START)) == PARQUET_START else ArrowRef
        stream.seek(0)
        try:
            yield from _refs(Table.open(stream), kind, file, notes, choices)
        except PARQUET_DAMAGE as error:
            yield ImageRef.unreadable(file, f"damaged archive: {error}")


def _refs(
    table: Table, kind: type[ParquetRef], file: InputFile, notes: Notes, choices: Choices
) -> Iterator[ImageRef]:
    place = as_text(str(file.location))
    job = job_of(table.schema, place)
    images = _image_columns(ImageColumns(table, file.location, notes), job, notes, choices)
    if not images:
        raise NoImageColumn
    for number, leaf in enumerate(images, 1):
        notes.columns.setdefault("image" if number == 1 else f"image {number}", leaf.name)

    roles = (
        Role("image", (), images[0].name),
        id_role(choices.id_column),
        *kept_roles(choices.keep_columns),
    )
    partitions = partitions_of(file.location) if notes.rules.table_folders else {}
    columns, constants = Columns(roles, place, notes).beside(partitions)
    names = column_paths(table.schema, columns)
    names += [leaf.name for leaf in images if leaf.name not in names]
    found = columns.require(names)
    if not job:
        columns.note_unused(names, found | {leaf.name: names.index(leaf.name) for leaf in images})
    paths = {role: names[i] for role, i in found.items() if role != "image"}
    if job:  # a row that failed there has no image
        paths["error"] = "error"

    before = 0
    version = sized_version(file, file.size)
    for group in table.groups():
        for leaf in images:
            size = _cell_bytes(table, group, leaf)
            ending = "" if leaf is images[0] else f"/{leaf.name}"
            rows = zip(
                cells_at(table, group, paths), _places(table, group, leaf, notes), strict=False
            )
            row = -1
            for row, (own, places) in enumerate(rows):
                cells = own | constants
                number = before + row
                identifier = cell_text(cells.get("id")) or file.id_of(f"{number:06}")
                identifier += ending
                for at in places:
                    in_list = "" if at is None else f"[{at}]"
                    yield kind(
                        id=identifier if at is None else f"{identifier}/{at}",
                        source=f"{place}#{leaf.name}/{number}{in_list}",
                        location=file.location,
                        size=size // len(places),
                        version=version,
                        error=_NO_IMAGES if leaf.lists and at is None else cells.get("error"),
                        kept=kept_cells(cells, choices.keep_columns),
                        column=leaf.name,
                        row_group=group,
                        row=row,
                        place=at,
                    )
        before += row + 1


def _image_columns(
    columns: ImageColumns, job: str | None, notes: Notes, choices: Choices
) -> list[Leaf]:
    if job in ("scan", "trace"):
        return []
    if choices.image_columns:
        return columns.chosen(choices.image_columns)
    return columns.first() if job or not notes.rules.several_images else columns.all()


def _cell_bytes(table: Table, group: int, leaf: Leaf) -> int:
    if leaf.is_nested:
        return table.extent(group, leaf).cell_bytes
    return table.cell_bytes(group, leaf.name)


def _places(table: Table, group: int, leaf: Leaf, notes: Notes) -> Iterator[Sequence[int | None]]:
    """For each row, the places in its list that get a ref. None stands for the whole cell."""
    if notes.rules.hidden_columns and _is_optional(table, group, leaf):
        return _filled_places(table, group, leaf, notes)
    if leaf.lists:
        return (range(length) or [None] for length in table.lengths(group, leaf.name))
    return repeat([None])


def _is_optional(table: Table, group: int, leaf: Leaf) -> bool:
    """Whether an empty cell is no fault. Finding those takes a reading of the whole column."""
    if has_usual_name(leaf) and not leaf.is_nested:
        return False
    rows, _, values = table.extent(group, leaf)
    if leaf.is_nested and (leaf.lists or values is None):
        return True
    return values is not None and values < _SPARSE * rows


def _filled_places(
    table: Table, group: int, leaf: Leaf, notes: Notes
) -> Iterator[Sequence[int | None]]:
    for values in table.values(group, leaf):
        filled = [at for at, value in enumerate(values) if _is_filled(value)]
        if not filled:
            notes.skipped["empty cells"] += 1
        yield [at if leaf.lists else None for at in filled]


def _is_filled(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value["bytes"] or value.get("path"))
    return bool(value)
