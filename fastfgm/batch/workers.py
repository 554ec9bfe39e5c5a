"""Spreading scenarios over local processes, an executor or a Dask cluster."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing, suppress
from typing import Any, TypeAlias

from ..errors import warn
from ..portfolio import Portfolio, book_of, with_book
from ..settings import Settings
from .cluster import CHECK_SECONDS, DEFAULT_WAIT, Cluster, GaveUp
from .local_pool import LocalPool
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


class _Spreader:
    """A failed chunk's scenarios are tried again alone, so that only the culprit is lost."""

    def __init__(
        self, work: Work, feed: _Feed, pool: Executor | LocalPool, cluster: Cluster | None = None
    ) -> None:
        self._work, self._feed, self._pool, self._cluster = work, feed, pool, cluster
        self._pending: dict[Future[Chunk], list[Scenario]] = {}
        self._retries: list[Scenario] = []
        self._alone: Future[Chunk] | None = None
        """A second try, which is made while nothing else is out."""

    def run(self, workers: int) -> Iterator[list[Outcome]]:
        """If the pool is lost, each scenario that is not done fails with the cause."""
        try:
            while self._top_up(max(workers, self._cluster.threads if self._cluster else 0)):
                yield from self._collect()
        except GaveUp as cause:
            warn(f"{cause}; the rows that were finished are kept", UserWarning)
            left = itertools.chain(self._retries, *self._pending.values(), self._feed.scenarios)
            for scenario in left:
                yield [self._work.failure(scenario, f"not run: {cause}")]
        finally:
            for future in self._pending if not isinstance(self._pool, LocalPool) else ():
                future.cancel()

    def _submit(self, chunk: list[Scenario]) -> Future[Chunk]:
        try:
            future = self._pool.submit(self._work.run_chunk, chunk)
        except Exception as error:
            self._retries += chunk
            raise GaveUp(f"the executor takes no more work ({error})") from None
        self._pending[future] = chunk
        return future

    def _top_up(self, workers: int) -> bool:
        """False once there is nothing more to do."""
        if self._retries and not self._pending:
            self._alone = self._submit([self._retries.pop()])
        may_add = not self._retries and self._alone not in self._pending
        while may_add and len(self._pending) < _CHUNKS_A_WORKER * workers:
            if not (chunk := self._feed.chunk()):
                break
            self._submit(chunk)
        return bool(self._pending)

    def _collect(self) -> Iterator[list[Outcome]]:
        wait(self._pending, CHECK_SECONDS, FIRST_COMPLETED)
        done = [future for future in self._pending if future.done()]  # cancelled ones too
        lost = [future for future in done if future.cancelled() or future.exception()]
        for future in (own for own in done if own not in lost):
            del self._pending[future]
            outcomes, self._feed.seconds_each = future.result()
            yield outcomes
        if self._cluster and (lost or not done):
            self._cluster.check()
        for future in lost:  # a worker died, or a scenario could not be sent
            chunk = self._pending.pop(future)
            if future is self._alone:
                yield [self._work.failure(chunk[0], _cause(future))]
            else:
                self._retries += chunk


def _cause(lost: Future[Chunk]) -> Exception | str:
    error = None if lost.cancelled() else lost.exception()
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return "its worker died, perhaps for want of memory; try a lower --memory-limit"
    return error if isinstance(error, Exception) else "it was cancelled"


def _run_here(work: Work, feed: _Feed, pool: LocalPool, cores: int) -> Iterator[list[Outcome]]:
    """In this process, until workers would repay their start, and then while they are starting."""
    start, recent, starting = time.perf_counter(), RecentBooks(), list[Future[Chunk]]()
    while chunk := feed.chunk():
        outcomes, feed.seconds_each = work.run_chunk(chunk, cores, recent)
        yield outcomes
        is_worth_sending = feed.seconds_each > _SENDING_SECONDS
        if cores > 1 and is_worth_sending and time.perf_counter() - start > _POOL_START:
            starting = starting or [pool.submit(work.run_chunk, []) for _ in range(cores)]
            if all(future.done() for future in starting):
                return


def run(
    work: Work,
    scenarios: Iterable[Scenario],
    executor: ExecutorLike | None = None,
    workers: int | None = None,
    patience: float = DEFAULT_WAIT,
    isolated: bool = False,
) -> Iterator[list[Outcome]]:
    """Outcomes as they finish. Given `workers`, exactly that many cores are used.

    `patience` is the seconds to wait for a Dask cluster that can do no work. If `isolated`, no
    scenario runs in this process, so one that kills its process fails alone.
    """
    feed, cores = _Feed(iter(scenarios)), workers or Settings.resolve().threads
    if executor is None:
        with closing(LocalPool(cores)) as pool:
            if not isolated:
                yield from _run_here(work, feed, pool, cores)
            yield from _Spreader(work, feed, pool).run(cores)
    elif hasattr(executor, "get_executor"):
        cluster = Cluster(executor, patience)
        with suppress(GaveUp):  # it is said again, for each scenario
            cluster.check()
        yield from _Spreader(work, feed, cluster.executor, cluster).run(1)
    else:  # executors have no public way to tell their size
        yield from _Spreader(work, feed, executor).run(getattr(executor, "_max_workers", cores))
