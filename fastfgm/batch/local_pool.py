"""Worker processes on this machine, which end when the process that started them does.

Each worker watches a pipe whose other end only its parent holds. The system closes that end however
the parent dies, and closing it is also how the parent stops them, with no tool to find processes.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import TypeVar, cast

T = TypeVar("T")
R = TypeVar("R")


def _watch(lifeline: Connection) -> None:
    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


class _Worker:
    """One process. With a pool of its own, its death breaks no other's work."""

    def __init__(self) -> None:
        import loky  # its workers start afresh and do not run the caller's script again

        theirs, self._lifeline = Pipe(duplex=False)
        self.pool = loky.ProcessPoolExecutor(
            1, initializer=_watch, initargs=(theirs,), env={"OPENBLAS_NUM_THREADS": "1"}
        )
        self.futures: list[Future[object]] = []

    def load(self) -> int:
        self.futures = [own for own in self.futures if not own.done()]
        return len(self.futures)

    def stop(self) -> None:
        if self.load():
            self._lifeline.close()
        self.pool.shutdown()
        self._lifeline.close()


class LocalPool:
    """Workers start when first needed, and again if they die. If none can, the caller works."""

    def __init__(self, size: int) -> None:
        self._size, self._workers = size, list[_Worker]()

    def submit(self, function: Callable[[T], R], argument: T) -> Future[R]:
        try:
            return self._sent(function, argument)
        except RuntimeError:  # Executors take no work once the main thread has ended.
            done: Future[R] = Future()
            done.set_result(function(argument))
            return done

    def _sent(self, function: Callable[[T], R], argument: T) -> Future[R]:
        if len(self._workers) < self._size and all(own.load() for own in self._workers):
            self._workers.append(_Worker())
        worker = min(self._workers, key=_Worker.load)
        try:
            future = worker.pool.submit(function, argument)
        except BrokenExecutor:
            self._workers.remove(worker)
            worker.stop()
            return self._sent(function, argument)
        worker.futures.append(future)
        return cast(Future[R], future)

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
