"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # There is no folder in which a cache may be written.
        return numba.njit(function, nogil=True)
