"""Cells of any type, as the text that ids, prompts and messages are."""

import json
from typing import Any

from prcwm.data.listing import as_text


def cell_text(value: Any) -> str | None:
    """A scalar as text, "" for an empty cell, and None for a list or an object."""
    if isinstance(value, str):
        return as_text(value)
    if value is None or value != value:  # NaN is pandas' empty cell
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
    return None if value is None else cell_text(value)


def dig(value: Any, path: str) -> Any:
    """What a dotted path leads to, as in `meta.prompt` or `captions.0`; None if nothing does."""
    for step in path.split("."):
        if isinstance(value, list) and step.isdecimal():
            value = value[int(step)] if int(step) < len(value) else None
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value
