"""The one set of Numba options that every kernel is compiled with."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: results must not depend on how the compiler vectorises a loop.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk where a folder is writable."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return uncached(function)


def uncached(function: _Function, check_bounds: bool = False) -> _Function:
    return cast(_Function, numba.njit(boundscheck=check_bounds, **_OPTIONS)(function))


def inline(function: _Function) -> _Function:
    """A helper that is pasted into the kernels that call it, so their loops still vectorise."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
