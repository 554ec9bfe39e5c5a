"""The Numba decorator that every CPU kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, flags: set[str]) -> F:
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, with fused multiply-add and otherwise strict arithmetic."""
    return _compile(function, {"contract"})


def reducing_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorize."""
    return _compile(function, {"contract", "reassoc"})
