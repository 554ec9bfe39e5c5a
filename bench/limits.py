"""Long books against the limit: the time of one random draw for each row, on one thread.

No method that reads each row can cost much less, so "draws a row" shows how near that limit it is.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fastfgm as fgm

from .baselines import THREADS
from .common_factors import loan_tape
from .comparison import Comparison
from .ordinary import life, lognormals, property_policies

_MILLION = 1_000_000
_SHORTER = 50  # The tests run each book with so many times fewer rows.
# A book with no known answer is checked by a second query: the chance of passing VaR. A long book's
# tail falls by this fraction within about a millionth of VaR.
_TAIL_RTOL = 1e-2


def compound(d: int) -> pd.DataFrame:
    """The property book, with a Poisson number of claims for each policy."""
    frame = property_policies(d)
    return frame.assign(frequency=20 * frame.pop("claim_probability"))


def with_awkward_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """One Pareto loss, one fixed loss of 5e7 and one heavy gain are added."""
    rows = [
        {"distribution": "lomax", "alpha": 2.5, "sigma": 1e6},
        {"distribution": "constant", "mean": 5e7, "claim_probability": 0.01},
        {"distribution": "lomax", "alpha": 3, "sigma": 1e6, "multiplier": -1},
    ]
    return pd.concat([frame, pd.DataFrame(rows)], ignore_index=True)


class LongBook(NamedTuple):
    name: str
    make: Callable[[int], pd.DataFrame]
    copula: str
    most_draws: float | None
    rows: int = _MILLION
    level: float = 0.995
    known: tuple[float, float] | None = None
    """VaR and TVaR, where they came with the workload's definition."""

    def measures(self, frame: pd.DataFrame, threads: int = 1) -> tuple[Any, float, float]:
        copula = fgm.Factor([0.5] * len(frame), 8) if self.copula == "factor" else self.copula
        total = fgm.Portfolio.from_frame(frame, copula).aggregate(threads=threads)
        return total, total.value_at_risk(self.level), total.tvar(self.level)

    def check(self, ours: Any, _: Any) -> None:
        total, *found = ours
        if self.known and len(total.names) == self.rows:
            assert_allclose(found, self.known, rtol=1e-6)
        assert total.mean() < found[0] < found[1]
        assert_allclose(total.sf(found[0]), 1 - self.level, rtol=_TAIL_RTOL)


_MARKOV = LongBook(
    "lognormals", lognormals, "markov:0.5", 30, known=(551_387_515_704, 551_540_522_948)
)
_GAUSSIAN = LongBook(
    "lognormals, Gaussian 0.5",
    lognormals,
    "gaussian:0.5",
    60,
    known=(1.131750313e12, 1.252425055e12),
)
_EPD = LongBook("lognormals, EPD", lognormals, "epd", 45)
_PROPERTY = LongBook("property", property_policies, "markov:0.5", 100)
_COMPOUND = LongBook("compound", compound, "markov:0.5", 5000, 50_000)
_BOOKS = (
    _MARKOV,
    _EPD,
    LongBook("lognormals, Factor 0.5 at order 8", lognormals, "factor", 60),
    _GAUSSIAN,
    LongBook("loan tape, Gaussian", loan_tape, "gaussian", 60, level=0.999),
    LongBook("loan tape, t of 4 degrees", loan_tape, "t:4", 600, level=0.999),
    LongBook("life", life, "markov:0.5", 30),
    _PROPERTY,
    _COMPOUND,
    LongBook("compound, independent", compound, "independence", None, 50_000),
    LongBook("compound, t of 4 degrees", compound, "t:4:0.3", None, 10_000),
)


def draws_a_row(full: bool) -> Iterator[Comparison]:
    for book in _BOOKS:
        rows = book.rows if full else book.rows // _SHORTER
        if full or (book.rows == _MILLION and not book.copula.startswith("t:")):
            ours, draws = partial(book.measures, book.make(rows)), partial(_draws, rows)
            name = f"{book.name}, {book.rows:,} rows"
            yield Comparison(name, "a draw a row", ours, draws, book.check, most=book.most_draws)


def _draws(rows: int) -> Any:
    return np.random.default_rng().lognormal(size=rows)


def long_book_ratios(full: bool) -> Iterator[Comparison]:
    """What more rows, awkward rows, shares and a second thread do to a long book's time."""
    for book in _MARKOV, _EPD, _GAUSSIAN, _PROPERTY, _COMPOUND:
        rows = book.rows if full else book.rows // _SHORTER
        frame, name, check = book.make(rows), book.name, book.check
        alone, tenth = partial(book.measures, frame), partial(book.measures, book.make(rows // 10))
        awkward = partial(book.measures, with_awkward_rows(frame))
        shared, two = partial(_with_shares, book, frame), partial(alone, threads=THREADS)
        yield Comparison(name, "a tenth of the rows", alone, tenth, check, most=12)
        yield Comparison(f"{name}, three awkward rows", "none", awkward, alone, check, most=3)
        yield Comparison(f"{name}, shares", "no shares", shared, alone, check, most=3)
        yield Comparison(f"{name}, two threads", "one thread", two, alone, check, least=1.7)


def _with_shares(book: LongBook, frame: pd.DataFrame) -> tuple[Any, float, float]:
    total, var, _ = book.measures(frame)
    return total, var, total.tvar_allocation(book.level).sum()
