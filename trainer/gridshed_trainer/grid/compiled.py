"""The decorator for loops that Numba compiles."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use. A division by zero gives inf or NaN, which the callers test for.

    Kernels spell out their loops: array expressions and slice assignments take seconds to compile.
    The cache notices a change to a kernel's own file only, so delete `__pycache__` after editing a callee.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable for the cache, as in a sandboxed service
        return cast(Function, numba.njit(**_OPTIONS)(function))
