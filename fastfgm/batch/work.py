"""What is computed for each scenario of a batch."""

import itertools
import math
import time
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
from fastfgm_kernels.threads import serial_blas

from ..copulas.base import state_law_of
from ..dispatch import Dispatcher
from ..errors import BackendError, collected_warnings
from ..methods.batched.together import Figures, Problem, is_small, solve_together
from ..methods.book import Book
from ..options import UNSET_RTOL, Options, grid_of
from ..portfolio import Portfolio, book_of, with_book
from ..reports.measures import measures_of, shares_of
from ..results.level_limits import beyond_history
from ..settings import Settings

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

    def _shared(self, given: Book) -> Book:
        book = next((own for own in self._books if own.has_same_risks(given)), None)
        book = book or given.for_sweep()
        self._books = [book, *(own for own in self._books if own is not book)][:_RECENT_BOOKS]
        return book

    def runs(self, scenarios: list[Scenario]) -> Iterator[list[Scenario]]:
        """Neighbours that have the same options and the same book, or only small books.

        Each run is put on a shared book only when it is reached, so that few are alive at once.
        """
        for (given, _), run in itertools.groupby(scenarios, _book_and_options):
            if given is None:
                yield list(run)
            else:
                book = self._shared(given)
                yield [_on_book(scenario, book) for scenario in run]


def _book_and_options(scenario: Scenario) -> tuple[Book | None, Options]:
    """A small book has no work worth sharing, and counts as None."""
    _, portfolio, options = scenario
    book = book_of(portfolio) if isinstance(portfolio, Portfolio) else None
    return None if book and is_small(book, options.get("span")) else book, options


def _on_book(scenario: Scenario, book: Book) -> Scenario:
    return scenario._replace(portfolio=with_book(cast(Portfolio, scenario.portfolio), book))


class Work(NamedTuple):
    """It is sent to the workers with each chunk."""

    levels: tuple[float, ...]
    with_allocations: bool = False

    def failure(self, scenario: Scenario, error: Exception | str) -> Outcome:
        is_expected = isinstance(error, ValueError | BackendError | str)
        message = str(error) if is_expected else f"{type(error).__name__}: {error}"
        return Outcome(scenario.number, [Line(level, error=message) for level in self.levels])

    def _run_one(self, scenario: Scenario, threads: int) -> Outcome:
        given = scenario.portfolio
        if not isinstance(given, Portfolio):
            wrong = f"a scenario must be a Portfolio, not {type(given).__name__}"
            return self.failure(scenario, given if isinstance(given, Exception) else wrong)
        try:
            with collected_warnings() as warnings:
                total = given.aggregate(**(scenario.options | {"threads": threads}))
                mean, std, diagnostics, levels = measures_of(total, self.levels)
                shares = shares_of(total, self.levels).as_dicts() if self.with_allocations else None
        except Exception as error:  # one bad scenario must not cost the others
            return self.failure(scenario, error)
        estimate, warning = diagnostics["error_estimate"], "; ".join(warnings)
        lines = [Line(*level, mean, std, estimate, warning=warning) for level in levels]
        return Outcome(scenario.number, lines, shares)

    def _run_together(self, scenarios: list[Scenario], threads: int) -> Iterator[Outcome]:
        """Those that can be, of some scenarios that have the same options."""
        options = scenarios[0].options
        grid = grid_of(options.get("span"), options.get("discretization"))
        settings = Settings.resolve(
            options.get("backend", "auto"), threads, options.get("memory_limit")
        )
        problems = {
            number: Problem(book_of(portfolio), state_law_of(portfolio.copula))
            for number, portfolio, _ in scenarios
            if type(portfolio) is Portfolio  # a subclass may aggregate in its own way
        }
        if settings.backend == "gpu":
            return
        levels, rtol = np.array(self.levels), options.get("rtol", UNSET_RTOL)
        with collected_warnings() as warnings:  # only a book that is shared gives any
            found = solve_together(
                list(problems.values()), levels, grid, rtol, Dispatcher(settings)
            )
        numbers = list(problems)
        for place, figures in found.items():
            beyond = beyond_history(problems[numbers[place]].book, self.levels)
            warning = "; ".join([*warnings, beyond] if beyond else warnings)
            yield Outcome(numbers[place], self._lines(figures, warning))

    def _lines(self, figures: Figures, warning: str) -> list[Line]:
        (var, tvar, error), mean, std = figures.measures, figures.mean, math.sqrt(figures.variance)
        levels = zip(self.levels, var.tolist(), tvar.tolist(), strict=True)
        return [Line(*level, mean, std, error, warning=warning) for level in levels]

    def run_chunk(
        self, scenarios: list[Scenario], threads: int = 1, recent: RecentBooks | None = None
    ) -> Chunk:
        """A worker takes one core, so that workers do not fight for them."""
        start, recent, found = time.perf_counter(), recent or RecentBooks(), dict[int, Outcome]()
        with serial_blas():
            for run in recent.runs(scenarios):
                if not self.with_allocations:
                    with suppress(Exception):  # alone, each will say what is wrong with it
                        found.update((own.number, own) for own in self._run_together(run, threads))
                for own in run:
                    found[own.number] = found.get(own.number) or self._run_one(own, threads)
        outcomes = [found[scenario.number] for scenario in scenarios]
        return Chunk(outcomes, (time.perf_counter() - start) / max(len(scenarios), 1))
