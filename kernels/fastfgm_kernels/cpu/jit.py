"""The Numba decorator that every CPU kernel uses, and the cache of what it compiles.

Numba takes a cached kernel to be fresh if the kernel's own file is unchanged. But a kernel has the
functions and constants of other files compiled into it, so after an upgrade it could go on running
their old code. Each kernel is therefore cached under a digest of this whole package.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

F = TypeVar("F", bound=Callable[..., Any])

_FUSED = frozenset({"contract"})
_REORDERED = _FUSED | {"reassoc"}
_DIGEST_DIGITS = 12  # 48 bits tell any two releases apart, and keep paths short enough for Windows.

# A child that was forked in the middle of a compilation would wait forever for the compiler's lock,
# which is held by a thread that the child does not have. So a fork waits for the compiler.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@cache
def _package_digest() -> str | None:
    """None if the sources cannot be read, as in a zipped install."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in sources))
    return digest.hexdigest()[:_DIGEST_DIGITS] if sources else None


@cache
def _remove_stale_kernels(folder: str, digest: str) -> None:
    """pip leaves them behind. The folder holds the kernels of this install and of no other."""
    for path in Path(folder).glob("*.nb[ci]"):
        if digest not in path.name:
            with suppress(OSError):  # Another process may have removed it first.
                path.unlink()


def _compile(
    function: F,
    flags: frozenset[str],
    counts_references: bool,
    is_inner: bool,
    is_inlined: bool = False,
) -> F:
    options: dict[str, Any] = {"nogil": True, "fastmath": set(flags), "error_model": "numpy"}
    # The wrappers by which Python or C would call a function take much of the time to compile it.
    options |= {"_nrt": counts_references, "no_cpython_wrapper": is_inner, "no_cfunc_wrapper": True}
    options["forceinline"] = is_inlined
    if not is_inner and (digest := _package_digest()):
        function.__qualname__ += f"_{digest}"  # Numba names the cache's files after this.
        # It raises if neither the install folder nor the user's cache folder is writable.
        with suppress(RuntimeError):
            compiled = numba.njit(cache=True, **options)(function)
            if compiled is not function:  # NUMBA_DISABLE_JIT leaves the function as it is.
                _remove_stale_kernels(compiled.stats.cache_path, digest)
            return cast(F, compiled)
    return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, with fused multiply-add and otherwise strict arithmetic."""
    return _compile(function, _FUSED, counts_references=True, is_inner=False)


def reducing_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorize."""
    return _compile(function, _REORDERED, counts_references=True, is_inner=False)


def allocation_free_kernel(function: F) -> F:
    """As `kernel`, for a function that allocates nothing.

    Numba then counts no references to array views, which in a short loop cost more than the sums.
    """
    return _compile(function, _FUSED, counts_references=False, is_inner=False)


def inner_kernel(function: F) -> F:
    """As `allocation_free_kernel`, with sums reordered, for a function that only other kernels may
    call.
    """
    return _compile(function, _REORDERED, counts_references=False, is_inner=True)


def strict_inner_kernel(function: F) -> F:
    """As `inner_kernel`, but sums are taken in the order written."""
    return _compile(function, _FUSED, counts_references=False, is_inner=True)


def inlined_kernel(function: F) -> F:
    """As `strict_inner_kernel`, for a step so short that passing its arrays would take longer.

    Each caller then compiles it again, which a first use has to wait for.
    """
    return _compile(function, _FUSED, counts_references=False, is_inner=True, is_inlined=True)
