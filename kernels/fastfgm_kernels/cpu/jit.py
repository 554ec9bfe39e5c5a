"""The Numba decorator that every CPU kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


_FUSED = frozenset({"contract"})
_REORDERED = _FUSED | {"reassoc"}


def _compile(function: F, flags: frozenset[str], counts_references: bool, is_inner: bool) -> F:
    options: dict[str, Any] = {"nogil": True, "fastmath": set(flags), "error_model": "numpy"}
    # The wrappers by which Python or C would call a function take much of the time to compile it.
    options |= {"_nrt": counts_references, "no_cpython_wrapper": is_inner, "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=not is_inner, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, with fused multiply-add and otherwise strict arithmetic."""
    return _compile(function, _FUSED, counts_references=True, is_inner=False)


def reducing_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorize."""
    return _compile(function, _REORDERED, counts_references=True, is_inner=False)


def lean_kernel(function: F) -> F:
    """As `kernel`, for a function that allocates nothing.

    Numba then counts no references to array views, which in a short loop cost more than the sums.
    """
    return _compile(function, _FUSED, counts_references=False, is_inner=False)


def inner_kernel(function: F) -> F:
    """As `lean_kernel`, with sums reordered, for a function that only other kernels may call."""
    return _compile(function, _REORDERED, counts_references=False, is_inner=True)


def strict_inner_kernel(function: F) -> F:
    """As `inner_kernel`, but sums are taken in the order written."""
    return _compile(function, _FUSED, counts_references=False, is_inner=True)
