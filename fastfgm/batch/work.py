"""What is computed for each scenario of a batch."""

import math
import time
from collections.abc import Hashable
from typing import NamedTuple

from fastfgm_kernels.threads import serial_blas

from ..errors import BackendError, collected_warnings
from ..methods.book import Book
from ..options import Options
from ..portfolio import Portfolio, book_of, with_book
from ..reports.measures import measures_of, shares_of

_RECENT_BOOKS = 3  # so that scenarios may take turns among a few books


class Scenario(NamedTuple):
    number: int
    portfolio: object
    """A portfolio, the error that kept one from being built, or whatever a user gave instead."""
    options: Options


class Line(NamedTuple):
    """The results at one level."""

    level: float
    value_at_risk: float = math.nan
    tvar: float = math.nan
    mean: float = math.nan
    std: float = math.nan
    error_estimate: float = math.nan
    error: str = ""
    warning: str = ""


class Outcome(NamedTuple):
    number: int
    lines: list[Line]
    allocations: list[dict[Hashable, float]] | None = None


class Chunk(NamedTuple):
    outcomes: list[Outcome]
    seconds_each: float


class RecentBooks:
    """The last few books, each with the work done on its risks so far."""

    def __init__(self) -> None:
        self._books: list[Book] = []

    def sharing(self, portfolio: Portfolio) -> Portfolio:
        given = book_of(portfolio)
        book = next((own for own in self._books if own.has_same_risks(given)), None)
        book = book or given.for_sweep()
        self._books = [book, *(own for own in self._books if own is not book)][:_RECENT_BOOKS]
        return with_book(portfolio, book)


class Work(NamedTuple):
    """It is sent to the workers with each chunk."""

    levels: tuple[float, ...]
    with_allocations: bool = False

    def failure(self, scenario: Scenario, error: Exception | str) -> Outcome:
        is_expected = isinstance(error, ValueError | BackendError | str)
        message = str(error) if is_expected else f"{type(error).__name__}: {error}"
        return Outcome(scenario.number, [Line(level, error=message) for level in self.levels])

    def run_one(self, scenario: Scenario, recent: RecentBooks, threads: int) -> Outcome:
        given = scenario.portfolio
        if not isinstance(given, Portfolio):
            wrong = f"a scenario must be a Portfolio, not {type(given).__name__}"
            return self.failure(scenario, given if isinstance(given, Exception) else wrong)
        try:
            with collected_warnings() as warnings:
                total = recent.sharing(given).aggregate(**(scenario.options | {"threads": threads}))
                mean, std, diagnostics, levels = measures_of(total, self.levels)
                shares = shares_of(total, self.levels).as_dicts() if self.with_allocations else None
        except Exception as error:  # one bad scenario must not cost the others
            return self.failure(scenario, error)
        estimate, warning = diagnostics["error_estimate"], "; ".join(warnings)
        lines = [Line(*level, mean, std, estimate, warning=warning) for level in levels]
        return Outcome(scenario.number, lines, shares)

    def run_chunk(self, scenarios: list[Scenario]) -> Chunk:
        """Each worker takes one core, so that workers do not fight for them."""
        start, recent = time.perf_counter(), RecentBooks()
        with serial_blas():
            outcomes = [self.run_one(scenario, recent, threads=1) for scenario in scenarios]
        return Chunk(outcomes, (time.perf_counter() - start) / len(scenarios))
