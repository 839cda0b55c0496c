"""Parquet and Arrow files behind one interface, read a group of rows at a time."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count, repeat
from typing import IO, Any, NamedTuple

import pyarrow as pa

from prcwm.data.compression import MAGIC_BYTES, Borrowed
from prcwm.data.limits import MAX_ARROW_BATCH_BYTES, MAX_RECORD_CHARS
from prcwm.data.tables.cells import dig
from prcwm.data.tables.columns import OTHER, Columns, Row
from prcwm.data.tables.leaves import Leaf, is_list, leaves_of
from prcwm.data.tables.parquet import (
    BATCH_ROWS,
    BATCH_ROWS_OF_FILES,
    cells,
    mean_cell_bytes,
    open_parquet,
    refusing_damage,
)
from prcwm.errors import InputError

PARQUET_START = b"PAR1"
_PARQUET_STARTS = (PARQUET_START + b"\x15", PARQUET_START + b"\0")  # text may start "PAR1" too
_ARROW_FILE = b"ARROW1\0\0"  # how an Arrow file starts
# A stream's marker, its schema's length, which is below 2²⁴, and the offset of that schema's root.
_ARROW_STREAM = re.compile(rb"\xff{4}...\0\x10\0\0\0", re.DOTALL)


class Extent(NamedTuple):
    """Of one leaf in one group of rows."""

    rows: int
    cell_bytes: int  # the mean over the rows
    values: int | None  # that are not null, if the file says


def columnar_format(start: bytes) -> str | None:
    if start.startswith(_PARQUET_STARTS):
        return "Parquet"
    return "Arrow" if _ARROW_STREAM.match(start) or start.startswith(_ARROW_FILE) else None


class Table(ABC):
    """Its methods raise `parquet.PARQUET_DAMAGE`."""

    schema: pa.Schema

    @staticmethod
    def open(file: IO[bytes]) -> "Table":
        start = file.read(MAGIC_BYTES)
        file.seek(0)
        return _Arrow(file) if columnar_format(start) == "Arrow" else _Parquet(file)

    @abstractmethod
    def groups(self) -> Iterator[int]: ...

    @abstractmethod
    def rows(
        self, group: int, names: list[str], batch_size: int = BATCH_ROWS
    ) -> Iterator[dict[str, Any]]:
        """The named columns of each row."""

    @abstractmethod
    def cell_bytes(self, group: int, name: str) -> int:
        """The mean, found without unpacking the column."""

    @abstractmethod
    def lengths(self, group: int, name: str) -> Iterator[int]:
        """Of each list in this column."""

    @abstractmethod
    def extent(self, group: int, leaf: Leaf) -> Extent: ...

    @abstractmethod
    def batches(self, group: int, leaf: Leaf, rows: int) -> Iterator[pa.Array]:
        """The cells of the leaf's column, which may lack their other fields."""

    def values(self, group: int, leaf: Leaf) -> Iterator[list[Any]]:
        """The leaf's values in each row."""
        for batch in self.batches(group, leaf, BATCH_ROWS_OF_FILES):
            yield from map(leaf.values, batch.to_pylist())


class _Parquet(Table):
    def __init__(self, file: IO[bytes]) -> None:
        self._parquet = open_parquet(file)
        self.schema = self._parquet.schema_arrow

    def groups(self) -> Iterator[int]:
        return iter(range(self._parquet.num_row_groups))

    def rows(
        self, group: int, names: list[str], batch_size: int = BATCH_ROWS
    ) -> Iterator[dict[str, Any]]:
        if not names:
            return repeat({}, self._parquet.metadata.row_group(group).num_rows)
        return cells(self._parquet, names, batch_size, group)

    def cell_bytes(self, group: int, name: str) -> int:
        return mean_cell_bytes(self._parquet, group, name)

    def lengths(self, group: int, name: str) -> Iterator[int]:
        """The `path` beside each image tells, and is far smaller."""
        paths = (column.path for column in self._parquet.schema)
        small = [path for path in paths if path.startswith(f"{name}.") and path.endswith(".path")]
        cheapest = small[0] if small else name
        return (len(row[name] or ()) for row in self.rows(group, [cheapest], BATCH_ROWS_OF_FILES))

    def extent(self, group: int, leaf: Leaf) -> Extent:
        layout = self._parquet.metadata.row_group(group)
        chunks = [layout.column(number) for number in leaf.stored]
        size = sum(int(chunk.total_uncompressed_size) for chunk in chunks)
        counts = [_count_of_values(chunk) for chunk in chunks]
        values = None if None in counts else max(filter(None, counts), default=0)
        return Extent(layout.num_rows, size // max(layout.num_rows, 1), values)

    def batches(self, group: int, leaf: Leaf, rows: int) -> Iterator[pa.Array]:
        paths = [self._parquet.schema.column(number).path for number in leaf.stored]
        for batch in self._parquet.iter_batches(rows, [group], paths, use_threads=False):
            yield batch[leaf.column]


def _count_of_values(chunk: Any) -> int | None:
    if chunk.physical_type != "BYTE_ARRAY":  # such as a `path` that has the type null
        return 0
    statistics = chunk.statistics
    if statistics is None or not statistics.has_null_count:
        return None
    return int(chunk.num_values - statistics.null_count)


class _Arrow(Table):
    """A group is a record batch. A stream can only be read from its start."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rewind()

    def groups(self) -> Iterator[int]:
        for group in count():
            if self._batch(group) is None:
                return
            yield group

    def rows(
        self, group: int, names: list[str], batch_size: int = BATCH_ROWS
    ) -> Iterator[dict[str, Any]]:
        batch = self._whole_batch(group)
        for start in range(0, batch.num_rows, batch_size):
            rows = batch.select(names).slice(start, batch_size)
            yield from rows.to_pylist() if names else repeat({}, rows.num_rows)

    def cell_bytes(self, group: int, name: str) -> int:
        batch = self._batch(group)
        return int(batch[name].nbytes // max(batch.num_rows, 1))

    def lengths(self, group: int, name: str) -> Iterator[int]:
        return (length or 0 for length in self._batch(group)[name].value_lengths().to_pylist())

    def extent(self, group: int, leaf: Leaf) -> Extent:
        column = self._whole_batch(group)[leaf.column]
        values = None if leaf.is_nested else len(column) - column.null_count
        return Extent(len(column), self.cell_bytes(group, leaf.column), values)

    def batches(self, group: int, leaf: Leaf, rows: int) -> Iterator[pa.Array]:
        column = self._whole_batch(group)[leaf.column]
        return (column.slice(start, rows) for start in range(0, len(column), rows))

    def _whole_batch(self, group: int) -> Any:
        if (batch := self._batch(group)) is None:
            raise pa.ArrowInvalid("the file ends early")
        return batch

    def _rewind(self) -> None:
        self._file.seek(0)
        is_file = self._file.read(len(_ARROW_FILE)) == _ARROW_FILE
        self._file.seek(0)
        bounded = pa.PythonFile(_Bounded(self._file), mode="r")
        reader = pa.ipc.open_file(bounded) if is_file else pa.ipc.open_stream(bounded)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        self.schema = reader.schema
        self._batches = iter(batches)
        self._group = -1
        self._current = None

    def _batch(self, group: int) -> Any:
        if group < self._group:
            self._rewind()
        while self._group < group:
            self._current = None  # so that two batches are never held at once
            self._current = next(self._batches, None)
            self._group += 1
            if self._current is not None:
                self._current.validate(full=True)  # pyarrow trusts a file's offsets otherwise
        return self._current


class _Bounded(Borrowed):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.seek = file.seek
        self.tell = file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_ARROW_BATCH_BYTES:
            raise pa.ArrowInvalid(f"a batch is over the limit of {MAX_ARROW_BATCH_BYTES >> 20} MiB")
        return super().read(size)


def column_paths(schema: pa.Schema, columns: Columns) -> list[str]:
    """Its columns, its structs' fields as `meta.prompt`, and the paths that the user chose."""
    structs = (field for field in schema if pa.types.is_struct(field.type))
    nested = [f"{field.name}.{inner.name}" for field in structs for inner in field.type]
    chosen = (role.chosen or "" for role in columns.roles)
    deeper = [path for path in chosen if _leads_somewhere(schema, path.split("."))]
    return list(dict.fromkeys([*schema.names, *nested, *deeper]))


def cells_at(
    table: Table, group: int, paths: dict[str, str], batch_size: int = BATCH_ROWS
) -> Iterator[dict[str, Any]]:
    """For each row, the cell at each role's path."""
    own = set(table.schema.names)
    for row in table.rows(group, _columns_holding(paths, table), batch_size):
        yield {role: row[path] if path in own else dig(row, path) for role, path in paths.items()}


def read_columnar(file: IO[bytes], columns: Columns, format: str) -> Iterator[Row]:
    with refusing_damage(columns.file, format):
        table = Table.open(file)
        numbers = count(1)
        names = column_paths(table.schema, columns)
        found = columns.require(names)
        columns.note_unused(names, found)
        paths = _without_textless_others({role: names[i] for role, i in found.items()}, table)
        wanted = _columns_holding(paths, table)
        for group in table.groups():
            sizes = {name: table.cell_bytes(group, name) for name in wanted}
            for name, size in sizes.items():
                if size > MAX_RECORD_CHARS:
                    raise InputError(
                        f"{columns.file}: the cells of column {name!r} are too long (the limit is "
                        f"{MAX_RECORD_CHARS:,} characters). Put one record in each row."
                    )
            row_bytes = sum(sizes.values())
            batch_size = min(BATCH_ROWS, 1 + MAX_RECORD_CHARS // (1 + row_bytes))
            for row in cells_at(table, group, paths, batch_size):
                yield Row(next(numbers), row)


def _columns_holding(paths: dict[str, str], table: Table) -> list[str]:
    """Each once. A dot leads into a column, unless it is a part of one's name."""
    own = set(table.schema.names)
    columns = [path if path in own else path.partition(".")[0] for path in paths.values()]
    return list(dict.fromkeys(columns))


def _without_textless_others(paths: dict[str, str], table: Table) -> dict[str, str]:
    """Another column is only wanted for the locations that it may hold, so no bytes are read."""
    leaves = leaves_of(table.schema).values()
    with_bytes = {leaf.column for leaf in leaves if not leaf.is_text}
    with_text = {leaf.column for leaf in leaves if leaf.is_text} - with_bytes
    return {
        role: path
        for role, path in paths.items()
        if not role.startswith(OTHER) or path in with_text or path.partition(".")[0] in with_text
    }


def _leads_somewhere(kind: Any, steps: list[str]) -> bool:
    if not steps:
        return True
    if isinstance(kind, pa.Schema | pa.StructType):
        index = kind.get_field_index(steps[0])
        return index >= 0 and _leads_somewhere(kind.field(index).type, steps[1:])
    return is_list(kind) and steps[0].isdecimal() and _leads_somewhere(kind.value_type, steps[1:])
