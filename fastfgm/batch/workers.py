"""Spreading scenarios over local processes, an executor or a Dask cluster."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from typing import Any, TypeAlias

from ..portfolio import Portfolio, book_of, with_book
from ..settings import Settings
from .work import Chunk, Outcome, RecentBooks, Scenario, Work

ExecutorLike: TypeAlias = Any
"""A `concurrent.futures` executor, or a Dask client."""

_POOL_START = 2.0  # seconds of work done here before worker processes are worth starting
_SENDING_SECONDS = 2e-4  # a scenario that takes less is done sooner than it is pickled and sent
_CHUNK_SECONDS = 0.25  # of work, which repays sending a chunk and keeps progress moving
_SWEEP_CHUNKS = 8  # times as long for scenarios on one book, whose risks each chunk works out anew
_LARGE_BOOK = 100  # risks, from which it pays to see whether the next scenario shares them
_CHUNK_RISKS, _CHUNK_SCENARIOS = 20_000, 100  # at most, which bounds a chunk's memory
_CHUNKS_A_WORKER = 2  # out at once: one in hand, and one waiting


class _Feed:
    """Cuts scenarios into chunks that take long enough to repay sending them."""

    def __init__(self, scenarios: Iterator[Scenario]) -> None:
        self.scenarios, self.seconds_each = scenarios, math.inf

    def chunk(self) -> list[Scenario]:
        found: list[Scenario] = []
        risks, book = 0, None
        for scenario in self.scenarios:
            portfolio, seconds = scenario.portfolio, _CHUNK_SECONDS
            if not isinstance(portfolio, Portfolio):
                book = None
            elif book and book_of(portfolio).has_same_risks(book):  # so that the book is sent once
                scenario = scenario._replace(portfolio=with_book(portfolio, book))
                seconds *= _SWEEP_CHUNKS
            else:
                book, risks = book_of(portfolio), risks + portfolio.d
            found.append(scenario)
            may_share_next = len(found) == 1 and risks > _LARGE_BOOK
            is_long_enough = len(found) * self.seconds_each >= seconds and not may_share_next
            if is_long_enough or risks > _CHUNK_RISKS or len(found) >= _CHUNK_SCENARIOS:
                break
        return found


class _LocalPool:
    """Worker processes that start when first needed, and again if one of them dies."""

    def __init__(self, workers: int) -> None:
        self._workers, self._pools = workers, list[ExecutorLike]()

    def _start(self) -> None:
        import loky  # its workers start afresh and do not run the caller's script again

        pool = loky.ProcessPoolExecutor(self._workers, env={"OPENBLAS_NUM_THREADS": "1"})
        self._pools.append(pool)

    def submit(
        self, function: Callable[[list[Scenario]], Chunk], chunk: list[Scenario]
    ) -> Future[Chunk]:
        if not self._pools:
            self._start()
        try:
            future: Future[Chunk] = self._pools[-1].submit(function, chunk)
        except BrokenExecutor:
            self._start()
            future = self._pools[-1].submit(function, chunk)
        return future

    def close(self) -> None:
        for pool in reversed(self._pools):
            pool.shutdown(kill_workers=True)


def _spread(
    work: Work, feed: _Feed, pool: Executor | _LocalPool, workers: int
) -> Iterator[list[Outcome]]:
    """A failed chunk's scenarios are tried again alone, so that only the culprit is lost."""
    pending: dict[Future[Chunk], list[Scenario]] = {}
    retries: list[Scenario] = []
    try:
        while True:
            while (
                len(pending) < _CHUNKS_A_WORKER * workers
                and not retries
                and (chunk := feed.chunk())
            ):
                pending[pool.submit(work.run_chunk, chunk)] = chunk
            if is_retry := bool(retries and not pending):
                chunk = [retries.pop()]
                pending[pool.submit(work.run_chunk, chunk)] = chunk
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                try:
                    outcomes, feed.seconds_each = future.result()
                except Exception as error:  # a worker died, or a scenario could not be sent
                    if isinstance(error, BrokenExecutor) and not isinstance(pool, _LocalPool):
                        raise
                    outcomes = [work.failure(chunk[0], error)] if is_retry else []
                    retries += [] if is_retry else chunk
                yield outcomes
    finally:
        for future in pending:
            future.cancel()


def _run_here(work: Work, feed: _Feed, cores: int) -> Iterator[list[Outcome]]:
    """In this process, until it is clear that worker processes would repay their start."""
    start, recent = time.perf_counter(), RecentBooks()
    while chunk := feed.chunk():
        outcomes, feed.seconds_each = work.run_chunk(chunk, cores, recent)
        yield outcomes
        is_worth_sending = feed.seconds_each > _SENDING_SECONDS
        if cores > 1 and is_worth_sending and time.perf_counter() - start > _POOL_START:
            return


def run(
    work: Work,
    scenarios: Iterable[Scenario],
    executor: ExecutorLike | None = None,
    workers: int | None = None,
) -> Iterator[list[Outcome]]:
    """Outcomes as they finish. Given `workers`, exactly that many cores are used."""
    feed, cores = _Feed(iter(scenarios)), workers or Settings.resolve().threads
    if executor is None:
        if workers in (None, 1):
            yield from _run_here(work, feed, cores)
        with closing(_LocalPool(cores)) as pool:
            yield from _spread(work, feed, pool, cores)
    elif hasattr(executor, "get_executor"):
        threads = sum(executor.nthreads().values()) or cores
        yield from _spread(work, feed, executor.get_executor(pure=False), threads)
    else:  # executors have no public way to tell their size
        yield from _spread(work, feed, executor, getattr(executor, "_max_workers", cores))
