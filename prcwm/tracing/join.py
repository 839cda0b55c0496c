"""Find the originals that carry given messages. Arrow joins them, on two small columns alone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prcwm.data.listing import list_files
from prcwm.data.locations import Location, LocationLike
from prcwm.data.outputs import PART_NAME, open_part
from prcwm.data.schemas import GENERATE_SCHEMA, job_of
from prcwm.errors import InputError
from prcwm.threads import ordered_map

MOST_CANDIDATES = 16  # originals with one message, each of which is compared with the copy
_KEYS = ["key_id", "message"]
_ROWS_AT_ONCE = 2**19  # of the originals, in one join
_READERS = 8  # threads, which hide the storage's latency

Mark = tuple[str, bytes]  # a key's id, and a message
Place = tuple[Location, int]  # a part, and a row of it


def parts_of(originals: "LocationLike | Iterable[LocationLike]") -> list[Location]:
    """Of each output, glob of outputs, or folder that holds outputs."""
    several = [originals] if isinstance(originals, str | PathLike | Location) else originals
    parts: dict[Location, None] = {}
    for location in map(Location.parse, several):
        files = (file.location for file in list_files(location))
        by_folder = defaultdict[Location, list[Location]](list)
        for part in (file for file in files if PART_NAME.fullmatch(file.name)):
            by_folder[part.parent].append(part)
        found = [part for own in by_folder.values() if _job(own[0]) == "generate" for part in own]
        if not found:
            raise InputError(f"{location} holds no originals. Give the OUTPUT of `prcwm generate`.")
        parts |= dict.fromkeys(found)
    if not parts:
        raise InputError("give at least one OUTPUT of `prcwm generate` as the originals.")
    return sorted(parts, key=str)


def kept_columns_of(parts: Sequence[Location]) -> list[str]:
    """The columns that any of the originals' jobs carried over from its prompts."""
    one_of_each_output = {part.parent: part for part in parts}
    names: dict[str, None] = {}
    for part in one_of_each_output.values():
        with open_part(part) as parquet:
            names |= dict.fromkeys(parquet.schema_arrow.names)
    return [name for name in names if name not in GENERATE_SCHEMA.names]


def find_originals(marks: Iterable[Mark], parts: Sequence[Location]) -> dict[Mark, list[Place]]:
    """For each mark, its first originals: at most one more than MOST_CANDIDATES."""
    found: dict[Mark, list[Place]] = {mark: [] for mark in marks}
    if not found:
        return found
    key_ids, messages = zip(*found, strict=True)
    wanted = pa.table([pa.array(key_ids, pa.string()), pa.array(messages, pa.binary())], _KEYS)
    for table in _gathered(ordered_map(_marks_in, enumerate(parts), _READERS)):
        joined = table.join(wanted, _KEYS, join_type="left semi").sort_by("place")
        grouped = joined.group_by(_KEYS, use_threads=False).aggregate([("place", "list")])
        firsts = pc.list_slice(grouped["place_list"], 0, MOST_CANDIDATES + 1).to_pylist()
        for mark, places in zip(grouped.select(_KEYS).to_pylist(), firsts, strict=True):
            own = found[mark["key_id"], mark["message"]]
            room = MOST_CANDIDATES + 1 - len(own)
            own += [(parts[place >> 32], place & 0xFFFFFFFF) for place in places[:room]]
    return found


def _job(part: Location) -> str | None:
    with open_part(part) as parquet:
        return job_of(parquet.schema_arrow, str(part))


def _marks_in(numbered: tuple[int, Location]) -> pa.Table:
    with open_part(numbered[1]) as parquet:
        table = parquet.read(_KEYS, use_threads=False)
    return table.append_column("place", pa.array((numbered[0] << 32) + np.arange(len(table))))


def _gathered(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """A join has a fixed cost, and a part can be small."""
    held: list[Any] = []
    rows = 0
    for table in tables:
        held.append(table)
        if (rows := rows + len(table)) >= _ROWS_AT_ONCE:
            yield pa.concat_tables(held)
            held, rows = [], 0
    if held:
        yield pa.concat_tables(held)
