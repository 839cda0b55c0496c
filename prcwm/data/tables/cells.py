"""Cells of any type, as the text that ids, prompts and messages are."""

import json
import math
from dataclasses import dataclass
from typing import Any

from prcwm.data.listing import as_text


@dataclass(frozen=True)
class JsonConstant:
    """NaN or Infinity, as Python writes them into JSON. Except as a setting, it is a null."""

    shown: str

    def __bool__(self) -> bool:
        return False


class ExcelError(str):
    """A cell that shows #N/A or the like. Except as a setting, it is blank."""

    shown: str

    @staticmethod
    def of(shown: str) -> "ExcelError":
        cell = ExcelError()
        cell.shown = shown
        return cell


def is_null(value: Any) -> bool:
    return value is None or isinstance(value, JsonConstant)


def not_a_number(value: Any) -> str | None:
    """How a cell is shown that counts as blank only because no number could be computed for it."""
    if isinstance(value, JsonConstant | ExcelError):
        return value.shown
    return "NaN" if isinstance(value, float) and math.isnan(value) else None


def cell_text(value: Any) -> str | None:
    """A scalar as text, "" for an empty cell, and None for a list or an object."""
    if isinstance(value, ExcelError):
        return ""
    if isinstance(value, str):
        return as_text(value)
    if is_null(value) or value != value:  # NaN is pandas' empty cell
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, float) and value.is_integer():  # pandas' integers, once one is missing
        return str(int(value))
    return None if isinstance(value, list | dict) else str(value)


def carried_text(value: Any) -> str | None:
    """Any cell as text: bytes in hex, and a list or an object as JSON. None stays None."""
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return as_text(json.dumps(value, ensure_ascii=False, default=carried_text))
    return None if is_null(value) else cell_text(value)


def dig(value: Any, path: str) -> Any:
    """What a dotted path leads to, as in `meta.prompt` or `captions.0`; None if nothing does."""
    for step in path.split("."):
        if isinstance(value, list) and step.isdecimal():
            value = value[int(step)] if int(step) < len(value) else None
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value
