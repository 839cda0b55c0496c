"""Put a listing in key order, for a store that lists in no order of its own."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

from prcwm.data.locations.paging import Object
from prcwm.errors import StorageError


def in_key_order(objects: Iterable[Object]) -> Iterator[Object]:
    """Nothing comes until all is listed. What outgrows SQLite's cache waits in a temporary file."""
    try:
        # A listing is begun by one thread and may be continued by another.
        with closing(sqlite3.connect("", check_same_thread=False)) as database:
            database.execute("CREATE TABLE objects (key TEXT, size INTEGER, version TEXT)")
            database.executemany("INSERT INTO objects VALUES (?, ?, ?)", objects)
            yield from database.execute("SELECT key, size, version FROM objects ORDER BY key")
    except sqlite3.OperationalError as error:
        raise StorageError(
            f"cannot sort a listing: {error}. Free some space, or set TMPDIR to a larger disk."
        ) from error
