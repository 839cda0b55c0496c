"""Compile inner loops with numba: no GIL, and cached wherever a cache can be written.

In such a loop, never assign an array to a slice. numba takes four seconds to compile the message
for a mismatch of their shapes, so copy the values one by one.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No "nnan" or "ninf": the comparisons that guard a verdict must keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def compiled(function: Function) -> Function:
    """numba caches beside the source, else in the user's cache folder or NUMBA_CACHE_DIR."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # none of them is writable, so each process compiles for itself
        return cast(Function, numba.njit(**_OPTIONS)(function))
