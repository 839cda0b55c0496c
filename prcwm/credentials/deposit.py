"""Keep the manifests that an export signs beside its output, whose own images lack them."""

import logging
import secrets
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from prcwm.data.locations import Location
from prcwm.data.schemas import MANIFESTS_SCHEMA
from prcwm.errors import StorageError

MANIFESTS_FOLDER = "__manifests"  # table readers pass over it, as they do over the index
_ROWS_A_FILE = 8192  # about 25 MB in memory
_ROWS_A_GROUP = 64  # fetching one manifest reads its whole group

_log = logging.getLogger(__name__)


class Deposit:
    """Each file has a random name, so that exports of one output never replace each other's."""

    def __init__(self, output: Location) -> None:
        self._folder = output / MANIFESTS_FOLDER
        self._rows: list[dict[str, Any]] = []
        self.lost = 0  # manifests that could not be written

    def add(self, **row: Any) -> None:
        """A row of MANIFESTS_SCHEMA."""
        self._rows.append(row)
        if len(self._rows) >= _ROWS_A_FILE:
            self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, []
        if not rows:
            return
        table = pa.Table.from_pylist(rows, MANIFESTS_SCHEMA)
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, row_group_size=_ROWS_A_GROUP, compression="zstd")
        file = self._folder / f"_{secrets.token_hex(16)}.parquet"  # a scan skips such a name
        try:
            file.write_bytes(sink.getvalue().to_pybytes(), overwrite=False)
        except (OSError, StorageError) as error:
            if not self.lost:
                _log.warning("the manifests cannot be kept in %s (%s)", self._folder, error)
            self.lost += len(rows)
