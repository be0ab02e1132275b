"""The decorator for loops that Numba compiles."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use. A division by zero gives inf or NaN, which the callers test for."""
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # no folder is writable for the cache, as in a sandboxed service
        return cast(Function, numba.njit(error_model="numpy")(function))
