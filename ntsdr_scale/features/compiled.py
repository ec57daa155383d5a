"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile serial code that frees the GIL: dask supplies the threads.

    Multiply-adds may fuse, but sums keep their order, so a sample's result does not depend on its place in a batch.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(function)


def compiled_inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. It is cached with its caller and needs no Python entry."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)
