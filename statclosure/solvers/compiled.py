"""How every loop is compiled."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    plain = numba.njit(function, nogil=True)
    try:
        cached = numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # There is no folder in which a cache may be written.
        return plain

    def call(*arguments: Any) -> Any:
        if not plain.signatures:
            # numba opens its cache at the first call, which may find it damaged or the disk full.
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return cached(*arguments)
        return plain(*arguments)

    return call
