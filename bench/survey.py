"""Run seeded ordinary books through the default call, and check each against the reference.

python -m bench.survey --books 100
"""

import math
import os
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import click
import numpy as np

from fastfgm.errors import collected_warnings
from fastfgm.results.distribution import law_of

from . import reference
from .generator import STRUCTURES, Generated, generate
from .invariants import violations

RTOL = 1e-6
"""That of the default call."""

_ROUND_OFF = 2e-11  # in the reference's cdf and limited mean, which are divided by the tail
_SAME_SUM = 1e-13  # what round-off leaves of the rows' shifts, once they are taken off
_MOST_WORK = 2**29  # rows × cells for the reference, where no frequency dies out
# The rules take some forty queries, so they are checked on short books and to fewer digits.
_MOST_ROWS_FOR_RULES, _RULES_RTOL = 1000, 1e-3
_MOST_STATE_CELLS = 2**25  # kinds × states × cells for the reference, which then holds 1 GB
_SIZES = 1, 10, 100, 1000, 10_000, 100_001


class Result(NamedTuple):
    book: str
    rows: int
    seconds: float
    """From the table to VaR, TVaR and all shares."""
    warnings: list[str]
    violations: list[str]
    """The rules that hold for every distribution, and that this one breaks."""
    errors: reference.Measures
    """Against the reference: relative, and for the share relative to TVaR."""
    doubts: reference.Measures
    """The reference's own, likewise."""

    @property
    def is_right(self) -> bool:
        pairs = zip(self.errors, self.doubts, strict=True)
        return not self.violations and all(error <= RTOL + doubt for error, doubt in pairs)

    @property
    def passes(self) -> bool:
        return self.is_right and not self.warnings


class Answer(NamedTuple):
    """What the product makes of a book."""

    measures: np.ndarray
    """VaR, TVaR and the first share, less the rows' shifts, which the reference leaves out."""
    units: np.ndarray
    """What the error of each is relative to."""
    seconds: float
    warnings: list[str]
    violations: list[str]


def answer_of(book: Generated, is_priced: bool = False) -> Answer:
    """If `is_priced`, a distortion price and its shares take the place of TVaR and its shares."""
    start = time.perf_counter()
    with collected_warnings() as warnings:
        total = book.portfolio().aggregate()
        var, g = total.value_at_risk(book.level), reference.capped_root(book.level)
        if is_priced:
            tvar, shares = total.distorted_mean(g), total.distortion_allocation(g)
        else:
            tvar, shares = total.tvar(book.level), total.tvar_allocation(book.level)
    seconds, broken = time.perf_counter() - start, []
    if len(book.frame) <= _MOST_ROWS_FOR_RULES:
        broken = violations(book.portfolio().aggregate(rtol=_RULES_RTOL), _RULES_RTOL)
    units = np.abs([var or tvar, tvar, tvar]).clip(max(law_of(total).unit, 1e-300))
    shifts = np.array([kind.shift for kind in book.kinds])[book.kind_of_row]
    measures = np.array([var, tvar, shares[0]]) - [shifts.sum(), shifts.sum(), shifts[0]]
    measures = np.where(np.abs(measures) > _SAME_SUM * np.abs(shifts).sum(), measures, 0.0)
    return Answer(measures, units, seconds, warnings, broken)


def by_reference(book: Generated, answer: Answer, cells: int, is_priced: bool) -> np.ndarray:
    """(2, 3): the measures and their doubts. The answer only sets the lattice's reach."""
    var, tvar, _ = answer.measures
    top = 1.02 * var or (tvar or 1.0) / 1000
    parts = book.kinds, book.kind_of_row, book.contraction, book.level, top, book.unit
    return np.array(reference.measures(*parts, cells, book.order, is_priced))


def judged(book: Generated, answer: Answer, referenced: np.ndarray) -> Result:
    (expected, doubts), (measures, units, *rest) = referenced, answer
    doubts = doubts + _ROUND_OFF * np.maximum(units, measures[0]) / (1 - book.level)
    errors, doubts = (
        reference.Measures(*(row / units)) for row in (abs(measures - expected), doubts)
    )
    return Result(str(book), len(book.frame), *rest, errors, doubts)


def check(book: Generated, sizes: Sequence[int], is_priced: bool = False) -> Result:
    """The reference takes each number of cells in turn, until it is sure and agrees."""
    answer, d = answer_of(book, is_priced), len(book.frame)
    is_rough = sum(kind.claims for kind in book.kinds) * d / len(book.kinds) < 400
    if isinstance(book.order, reference.States):
        most = _MOST_STATE_CELLS // (len(book.order.chances) * (len(book.kinds) + 1))
        sizes = sorted({min(cells, most) for cells in sizes})
    for cells in sizes:
        result = judged(book, answer, by_reference(book, answer, cells, is_priced))
        is_settled = result.is_right and max(result.doubts) < RTOL
        if is_settled or (is_rough and 8 * d * cells > _MOST_WORK):
            break
    return result


def report(results: Sequence[Result]) -> str:
    lines = ["| rows | books | pass | warn | wrong | median time | slowest |", "| --- " * 7 + "|"]
    for low, high in pairwise(_SIZES):
        if own := [result for result in results if low <= result.rows < high]:
            times = [result.seconds for result in own]
            passed, warned = sum(r.passes for r in own), sum(bool(r.warnings) for r in own)
            wrong = sum(not r.is_right and not r.warnings for r in own)
            cells = f"{low:,} to {high - 1:,}", len(own), passed, warned, wrong
            cells += f"{np.median(times):.2g} s", f"{max(times):.2g} s"
            lines.append("| " + " | ".join(map(str, cells)) + " |")
    slowest, doubts = max(results, key=lambda r: r.seconds), [max(r.doubts) for r in results]
    lines.append(f"\n{np.mean([r.passes for r in results]):.1%} pass. Slowest: {slowest.book}.")
    sure = (f"{np.mean(np.array(doubts) < limit):.0%} to {limit:g}" for limit in (1e-6, 1e-5, 1e-4))
    return "\n".join([*lines, f"The reference is sure of {', '.join(sure)}."])


def _start_worker() -> None:
    os.environ["FASTFGM_THREADS"] = "1"
    for seed in range(len(STRUCTURES)):  # compile or load the kernels
        check(generate(seed, 30), [1024])


class OutOfTimeError(BaseException):
    """No handler of the product's may take it for an error of its own."""


@contextmanager
def time_limit(seconds: int) -> Iterator[None]:
    """It raises `OutOfTimeError` after so long. With 0 there is no limit."""

    def stop(*_: object) -> None:
        raise OutOfTimeError

    if seconds:
        signal.signal(signal.SIGALRM, stop)
        signal.alarm(seconds)
    try:
        yield
    finally:
        if seconds:
            signal.alarm(0)


def _check_seed(seed: int, cells: int, prices: bool, most_seconds: int, **choices: Any) -> Result:
    book = generate(seed, **choices)
    try:
        with time_limit(most_seconds):
            return check(book, [cells // 64, cells // 8, cells], prices)
    except OutOfTimeError:
        unknown = reference.Measures(math.inf, math.inf, math.inf)
        return Result(str(book), len(book.frame), most_seconds, ["stopped"], [], unknown, unknown)


@click.command()
@click.option("--books", default=100, help="How many.")
@click.option("--first", default=0, help="The first seed.")
@click.option("--most-rows", default=100_000)
@click.option("--cells", default=2**21, help="The reference's finest lattice.")
@click.option("--order", default=2, help="That of the copulas.")
@click.option("--treaties", is_flag=True, help="With gains, net sides and franchises.")
@click.option("--compositions", is_flag=True, help="With event tables, richer counts and units.")
@click.option("--edges", is_flag=True, help="With sure claims, certainties and decimal amounts.")
@click.option("--factors", is_flag=True, help="Under Gaussian, t, Gumbel and Clayton copulas.")
@click.option("--prices", is_flag=True, help="A distortion price in place of TVaR.")
@click.option("--most-seconds", default=0, help="For a book and its reference. Not on Windows.")
def main(books: int, first: int, **choices: Any) -> None:
    """Print a line for each book, and then a summary. Each core takes one book at a time."""
    results, work = [], partial(_check_seed, **choices)
    with ProcessPoolExecutor(initializer=_start_worker) as pool:
        for result in pool.map(work, range(first, first + books)):
            results.append(result)
            verdict = f"{'passes' if result.passes else 'FAILS'} in {result.seconds:.2g} s"
            figures = (f"{e:.0e} ± {doubt:.0e}" for e, doubt in zip(*result[-2:], strict=True))
            print(
                result.book,
                verdict,
                *figures,
                *result.warnings,
                *result.violations,
                sep="; ",
                flush=True,
            )
    print(f"\n{report(results)}")


if __name__ == "__main__":
    main()
