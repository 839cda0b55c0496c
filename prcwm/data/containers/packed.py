"""A list or an object that was saved as text, as a CSV must and a Parquet file may."""

import json
import re
from contextlib import suppress
from typing import Any

# pandas writes a list as Python prints it, and an array without the commas.
_PRINTED_LIST = re.compile(r"\[(?:'[^'\\]*',?\s*)+\]")
_PRINTED_TEXT = re.compile(r"'([^']*)'")


def unpacked(cell: Any) -> Any:
    """The list or the object that a cell spells, or else the cell itself."""
    if not isinstance(cell, str) or not cell.startswith(("[", "{")):
        return cell
    if _PRINTED_LIST.fullmatch(cell):
        return _PRINTED_TEXT.findall(cell)
    with suppress(ValueError, RecursionError):
        return json.loads(cell)
    return cell
