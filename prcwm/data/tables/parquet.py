"""Parquet, read a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from prcwm.errors import InputError

# pyarrow reports a damaged page or footer as a plain OSError.
PARQUET_DAMAGE = (pa.ArrowException, OSError, UnicodeDecodeError)


def open_parquet(file: IO[bytes]) -> pq.ParquetFile:
    """A reader that streams pages, so that a huge row group is never in memory at once."""
    return pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)


def cells(
    parquet: pq.ParquetFile, names: list[str], batch_size: int, group: int | None = None
) -> Iterator[dict[str, Any]]:
    """The named columns of each row, of one row group or of all."""
    for index in range(parquet.num_row_groups) if group is None else [group]:
        for batch in parquet.iter_batches(batch_size, [index], names, use_threads=False):
            yield from batch.to_pylist()


def mean_cell_bytes(parquet: pq.ParquetFile, group: int, name: str) -> int:
    """From the footer alone. pyarrow cannot tell one cell's size without unpacking it."""
    layout = parquet.metadata.row_group(group)
    chunks = map(layout.column, range(layout.num_columns))
    own = [c for c in chunks if c.path_in_schema == name or c.path_in_schema.startswith(f"{name}.")]
    return sum(int(c.total_uncompressed_size) for c in own) // max(int(layout.num_rows), 1)


@contextmanager
def refusing_damage(name: str, format: str = "Parquet") -> Iterator[None]:
    try:
        yield
    except PARQUET_DAMAGE as error:
        raise InputError(f"{name} cannot be read as {format} ({error}). Write it again.") from None
