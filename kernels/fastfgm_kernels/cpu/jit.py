"""The Numba decorator that every CPU kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, flags: set[str], counts_references: bool = True) -> F:
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy"}
    options["_nrt"] = counts_references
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


def inner_kernel(function: F) -> F:
    """As `reducing_kernel`, for a function that allocates nothing.

    Numba then counts no references to array views, which in a short loop cost more than the sums.
    """
    return _compile(function, {"contract", "reassoc"}, counts_references=False)


def strict_inner_kernel(function: F) -> F:
    """As `inner_kernel`, but sums are taken in the order written."""
    return _compile(function, {"contract"}, counts_references=False)
