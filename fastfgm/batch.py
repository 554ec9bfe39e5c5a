"""Many portfolios at once, on local cores, an executor or a Dask cluster."""

import copy
import math
import time
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from fastfgm_kernels.threads import serial_blas
from numpy.typing import ArrayLike

from . import checks
from .errors import BackendError, InputError, collected_warnings
from .methods.book import Book
from .portfolio import Portfolio, check_grid
from .results.summary import by_name
from .settings import Settings

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    "name",
    "level",
    "value_at_risk",
    "tvar",
    "mean",
    "std",
    "error_estimate",
    "error",
    "warning",
)
_POOL_START = 2.0  # seconds of work done here before worker processes are worth starting
_CHUNK_SECONDS = 0.25
_CHUNK_RISKS = 20_000


class Scenario(NamedTuple):
    key: Any
    portfolio: Any
    """A portfolio, or the error that kept one from being built."""
    options: Mapping[str, Any]


class Outcome(NamedTuple):
    key: Any
    rows: list[list[Any]]
    """One for each level: the columns after "name", and then any allocation."""


class _Recent:
    """The last few books, each with the marginal work done on it so far."""

    def __init__(self) -> None:
        self._books: list[tuple[Book, Book]] = []

    def sharing(self, portfolio: Portfolio) -> Portfolio:
        book = portfolio._book
        pair = next((pair for pair in self._books if pair[0].same(book)), None)
        if pair is None:
            pair = book, copy.copy(book)
            pair[1].shared = {}
        self._books = [pair, *(own for own in self._books if own is not pair)][:3]
        return copy.copy(portfolio)._join(pair[1], portfolio._names, portfolio.copula)


class Work(NamedTuple):
    """What to compute for each scenario. It is sent to the workers with each chunk."""

    levels: tuple[float, ...]
    allocations: bool = False

    def failure(self, scenario: Scenario, error: object) -> Outcome:
        known = isinstance(error, ValueError | BackendError | str)
        message = str(error) if known else f"{type(error).__name__}: {error}"
        rest = [*[math.nan] * 5, message, "", *[None] * self.allocations]
        return Outcome(scenario.key, [[level, *rest] for level in self.levels])

    def one(self, scenario: Scenario, recent: _Recent, threads: int) -> Outcome:
        given = scenario.portfolio
        if not isinstance(given, Portfolio):
            wrong = f"a scenario must be a Portfolio, not {type(given).__name__}"
            return self.failure(scenario, given if isinstance(given, Exception) else wrong)
        try:
            with collected_warnings() as warnings:
                total = recent.sharing(given).aggregate(**scenario.options, threads=threads)
                measures = np.stack([total.value_at_risk(self.levels), total.tvar(self.levels)], 1)
                extra: list[list[Any]] = [[] for _ in self.levels]
                if self.allocations:
                    names, shares = by_name(total.names, total.tvar_allocation(self.levels))
                    extra = [[dict(zip(names, row, strict=True))] for row in shares.tolist()]
                common = [total.mean(), total.std(), total._law.worst, "", "; ".join(warnings)]
        except Exception as error:  # one bad scenario must not cost the others
            return self.failure(scenario, error)
        lines = zip(self.levels, measures.tolist(), extra, strict=True)
        return Outcome(scenario.key, [[level, *pair, *common, *own] for level, pair, own in lines])

    def chunk(self, scenarios: list[Scenario]) -> tuple[list[Outcome], float]:
        """Each worker takes one core, so that workers do not fight for them."""
        start, recent = time.perf_counter(), _Recent()
        with serial_blas():
            outcomes = [self.one(scenario, recent, 1) for scenario in scenarios]
        return outcomes, (time.perf_counter() - start) / len(scenarios)


class _Feed:
    """Cuts scenarios into chunks that take long enough to repay sending them."""

    def __init__(self, scenarios: Iterator[Scenario]) -> None:
        self.scenarios, self.seconds = scenarios, math.inf
        self.retries: list[Scenario] = []

    def chunk(self) -> list[Scenario]:
        found: list[Scenario] = []
        risks, book = 0, None
        for scenario in self.scenarios:
            own = getattr(scenario.portfolio, "_book", None)
            shares = own is not None and book is not None and own.same(book)
            if shares:  # so that the book is sent once
                twin = copy.copy(scenario.portfolio)
                scenario = scenario._replace(portfolio=twin._join(book, twin._names, twin.copula))
            else:
                book, risks = own, risks + getattr(own, "d", 0)
            found.append(scenario)
            enough = len(found) * self.seconds >= _CHUNK_SECONDS * (8 if shares else 1)
            if (enough and len(found) > (risks > 100)) or risks > _CHUNK_RISKS or len(found) >= 100:
                break
        return found


def _spread(
    work: Work, feed: _Feed, pool: Any, workers: int, own_pool: bool
) -> Iterator[list[Outcome]]:
    """At most two chunks a worker are out at once, which bounds the memory."""
    pending: dict[Future[Any], list[Scenario]] = {}
    try:
        while True:
            while len(pending) < 2 * workers and not feed.retries and (chunk := feed.chunk()):
                pending[pool().submit(work.chunk, chunk)] = chunk
            alone = not pending and bool(feed.retries)
            if alone:
                chunk = [feed.retries.pop()]
                pending[pool().submit(work.chunk, chunk)] = chunk
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                try:
                    outcomes, feed.seconds = future.result()
                except Exception as error:  # a worker died, or a scenario could not be sent
                    if isinstance(error, BrokenExecutor) and not own_pool:
                        raise
                    feed.retries += [] if alone else chunk
                    outcomes = [work.failure(chunk[0], error)] if alone else []
                yield outcomes
    finally:
        for future in pending:
            future.cancel()


def run(
    work: Work, scenarios: Iterable[Scenario], executor: Any = None, workers: int | None = None
) -> Iterator[list[Outcome]]:
    """Outcomes as they finish. Given `workers`, exactly that many cores are used."""
    feed, cores = _Feed(iter(scenarios)), workers or Settings.resolve().threads
    if executor is not None:
        count = getattr(executor, "_max_workers", cores)
        if hasattr(executor, "get_executor"):
            count = sum(executor.nthreads().values()) or cores
            executor = executor.get_executor(pure=False)
        yield from _spread(work, feed, lambda: executor, count, False)
        return
    start, recent = time.perf_counter(), _Recent()
    for done, scenario in enumerate(feed.scenarios if workers in (None, 1) else (), 1):
        with serial_blas():
            outcome = work.one(scenario, recent, cores)
        yield [outcome]
        if cores > 1 and (elapsed := time.perf_counter() - start) > _POOL_START:
            feed.seconds = elapsed / done
            break
    with ExitStack() as cleanup:
        pools: list[Any] = []

        def pool() -> Any:
            import loky  # its workers start afresh and do not run the caller's script again

            if not pools or pools[-1]._flags.broken:
                pools.append(loky.ProcessPoolExecutor(cores, env={"OPENBLAS_NUM_THREADS": "1"}))
                cleanup.callback(pools[-1].shutdown, kill_workers=True)
            return pools[-1]

        yield from _spread(work, feed, pool, cores, True)


def aggregate_many(
    portfolios: Mapping[Any, Portfolio] | Iterable[Portfolio],
    levels: ArrayLike = (0.99,),
    executor: Any = None,
    *,
    allocations: bool = False,
    span: float | None = None,
    discretization: str | None = None,
    rtol: float = 1e-6,
    backend: str = "auto",
    memory_limit: float | str | None = None,
    effort: float = 1.0,
) -> "pd.DataFrame":
    """A DataFrame with a row for each portfolio and level, in input order.

    Its columns are name, level, value_at_risk, tvar, mean, std, error_estimate, error and warning;
    the last two are empty text where all went well. `allocations` adds a column of dicts of risk
    name -> share. A portfolio's name is its key in a dict, or else its position.

    `executor` is any `concurrent.futures` executor or a Dask `Client`; by default the local cores
    are used. Neighbouring portfolios with the same risks share the work on those risks. The other
    arguments are those of `Portfolio.aggregate`.
    """
    import pandas as pd

    if not (
        executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    ):
        raise InputError("executor must be a concurrent.futures executor or a Dask Client")
    if not isinstance(portfolios, Iterable):
        raise InputError("portfolios must be a dict or an iterable of portfolios")
    work = Work(tuple(checks.levels(levels).ravel().tolist()), bool(allocations))
    if not work.levels:
        raise InputError("levels must hold at least one level")
    check_grid(span, discretization, rtol, effort)
    limit = Settings.resolve(backend, None, memory_limit).memory_limit
    options = {"span": span, "discretization": discretization, "rtol": rtol}
    options |= {"backend": backend, "memory_limit": limit, "effort": effort}
    names: list[Hashable] = []

    def scenarios() -> Iterator[Scenario]:
        named = portfolios.items() if isinstance(portfolios, Mapping) else enumerate(portfolios)
        for name, portfolio in named:
            names.append(name)
            yield Scenario(len(names) - 1, portfolio, options)

    found = {own.key: own.rows for outcomes in run(work, scenarios(), executor) for own in outcomes}
    rows = [[name, *row] for key, name in enumerate(names) for row in found[key]]
    return pd.DataFrame(rows, columns=[*COLUMNS, *["allocation"] * work.allocations])
