"""One thread pool for serial `nogil` kernels.

Numba's own `parallel=True` breaks in a forked child or under concurrent callers, depending on its
threading layer. A plain pool has neither fault, provided that a child starts with a new one.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from .protocol import R, T

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# This is more than any machine in view has cores. Threads start only on demand.
_MOST_THREADS = 256
# This is just under the largest size that glibc's mmap threshold adapts to.
_LARGEST_REUSED = 31 << 20


class _Shared:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="fastfgm")
        self.inside = threading.local()
        self.blas: ThreadpoolController | None = None
        self.restore_blas: Callable[[], None] = lambda: None
        self.users = 0
        """The callers that are inside `serial_blas`."""


_shared = _Shared()


def _restart() -> None:
    global _shared
    _shared = _Shared()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread for as long as any caller is inside, so it cannot fight the pool."""
    shared = _shared
    with shared.lock:
        if shared.blas is None:
            from threadpoolctl import ThreadpoolController

            shared.blas = ThreadpoolController().select(user_api="blas")
        if not shared.users:
            shared.restore_blas = shared.blas.limit(limits=1).restore_original_limits
        shared.users += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.users -= 1
            if not shared.users:
                shared.restore_blas()


def _started(work: Callable[[], None], pool: ThreadPoolExecutor) -> Future[None]:
    """The work on a thread of the pool, or else on a thread of its own.

    Every pool of `concurrent.futures` shuts down when the main thread ends, though other threads
    may still be computing. If no thread can start at all, the future stays pending, and the caller
    cancels it once it has done the work itself.
    """
    future: Future[None] = Future()
    unclaimed = threading.Lock()

    def run() -> None:
        # A pool that fails to start a thread has queued the call already, so it may come twice.
        if unclaimed.acquire(blocking=False) and future.set_running_or_notify_cancel():
            try:
                work()
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)

    try:
        pool.submit(run)
    except RuntimeError:
        with suppress(RuntimeError):
            threading.Thread(target=run, name="fastfgm").start()
    return future


def is_inside_a_map() -> bool:
    """Whether this thread is working on an item of `parallel_map`, beside other threads."""
    return bool(getattr(_shared.inside, "flag", False))


def parallel_map(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """Map on up to `threads` threads. The caller is one, so Ctrl-C lands between two items."""
    shared = _shared
    if min(threads, len(items)) < 2 or is_inside_a_map():
        return [function(item) for item in items]
    results: dict[int, R] = {}
    pending = list(range(len(items)))[::-1]

    def work() -> None:
        shared.inside.flag = True
        try:
            while True:
                try:
                    i = pending.pop()
                except IndexError:
                    return
                results[i] = function(items[i])
        finally:
            pending.clear()
            shared.inside.flag = False

    with serial_blas():
        helpers = [_started(work, shared.pool) for _ in range(min(threads, len(items)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[i] for i in range(len(items))]


def slices(total: int, size: float) -> list[slice]:
    """Consecutive slices of at most `size` items that cover range(total)."""
    size = max(1, int(size))
    return [slice(i, min(i + size, total)) for i in range(0, total, size)]


@cache
def keep_freed_memory() -> None:
    """Let the C allocator reuse arrays of a few megabytes, rather than fault them in afresh.

    glibc hands freed memory back to the system until it has seen a block this large come and go.
    The block is never touched, so it takes no memory. Other allocators are not affected.
    """
    np.empty(_LARGEST_REUSED, np.uint8)
