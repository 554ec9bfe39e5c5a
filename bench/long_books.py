"""Seeded long books, each answered with moments and then without them.

python -m bench.long_books --books 100

They mix heavy tails, atoms and rows of very different sizes. Each is drawn from a short table of
rows. It is answered as if all its risks differed, which takes them by their moments, and then with
equal risks as one row that has a rule of its own. That way is what `bench.survey` checks against a
reference.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

import fastfgm as fgm
from fastfgm.errors import collected_warnings
from fastfgm.methods.book import Book
from fastfgm.portfolio import book_of, with_book
from fastfgm.results.distribution import law_of

from .survey import RTOL, OutOfTimeError, time_limit

_KINDS = "lognormal", "gamma", "weibull", "lomax", "life", "property", "normal"
_COMPOUND_KINDS = "limited claims", "gamma claims", "lognormal claims", "life", "lognormal"
_LEVELS = 0.1, 0.9, 0.995, 0.9999, 0.99999
_DISTINCT = {False: 240, True: 27}  # The rows that a book is drawn from, without and with factors.


def _random_sums(claim: str, means: Any, cvs: Any, rng: np.random.Generator) -> pd.DataFrame:
    """With Poisson or negative binomial counts, whose means are from a hundredth to a hundred."""
    d = len(means)
    frequencies = 10 ** rng.uniform(-1.3, 1.5) * rng.lognormal(0, 0.6, d)
    frame = pd.DataFrame({"distribution": claim, "mean": means, "frequency": frequencies})
    if rng.random() < 0.3:
        frame["frequency_variance"] = frequencies * rng.uniform(1.1, 3, d)
    if claim != "limited":
        return frame.assign(cv=cvs * (0.5 if claim == "lognormal" else 0.8))
    limits = np.round(means * rng.uniform(0.3, 12, d), -2) + 100
    deductibles = np.round(means * 0.2, -1) * rng.integers(2)
    return frame.assign(distribution="lognormal", cv=cvs, limit=limits, deductible=deductibles)


def _part(kind: str, d: int, rng: np.random.Generator) -> pd.DataFrame:
    means = 10 ** rng.uniform(3, 5) * rng.lognormal(0, rng.uniform(0.1, 1.2), d)
    chances = 10 ** rng.uniform(-1.5, -0.4) * rng.uniform(0.2, 1.5, d)
    cvs = rng.uniform(0.2, rng.uniform(0.5, 2), d)
    if kind == "life":
        amounts = np.maximum(np.round(means, int(rng.integers(-3, 2))), 1000)
        return pd.DataFrame(
            {"distribution": "constant", "mean": amounts, "claim_probability": chances}
        )
    if kind == "property":
        terms = {"limit": np.round(means * rng.uniform(0.5, 8, d), -2) + 100}
        terms["deductible"] = np.round(means * 0.2, -1) * rng.integers(2)
        columns = {"mean": means, "cv": cvs, "claim_probability": chances, **terms}
        return pd.DataFrame({"distribution": "lognormal", **columns})
    if kind.endswith(" claims"):
        return _random_sums(kind.removesuffix(" claims"), means, cvs, rng)
    if kind == "lomax":
        return pd.DataFrame({"distribution": kind, "mean": means, "cv": rng.uniform(1.02, 1.2, d)})
    return pd.DataFrame({"distribution": kind, "mean": means, "cv": cvs})


def _awkward_rows(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Some of a heavy tail, a large fixed claim and a heavy gain, near the book's own spread."""
    size = float(np.linalg.norm(frame["mean"])) * 10 ** rng.uniform(-1.5, 0.3)
    rows = [
        {"distribution": "lomax", "alpha": 1.8, "sigma": size / 10},
        {"distribution": "constant", "mean": round(size, -3), "claim_probability": 0.02},
        {"distribution": "lomax", "alpha": 4, "sigma": size / 10, "multiplier": -1},
    ]
    return pd.DataFrame([row for row in rows if rng.random() < 0.25])


def _copula(places: Any, rng: np.random.Generator, has_factors: bool) -> fgm.Copula:
    """Risks of one place in the table of distinct rows have one loading and one sector."""
    d, rows = len(places), places.max() + 1
    loadings = np.round(rng.uniform(*sorted(rng.uniform(-0.2, 0.75, 2)), rows), 2)[places]
    sectors = rng.integers(rng.integers(2, 6), size=rows)[places]
    makers: list[Callable[[], fgm.Copula]] = [
        lambda: fgm.Independence(d),
        lambda: fgm.Markov(d, rng.uniform(-0.9, 0.99)),
        lambda: fgm.Markov(d, rng.uniform(0, 0.9), order=4),
        lambda: fgm.EPD(d),
        lambda: fgm.Factor(loadings, order=int(rng.choice([2, 3, 8]))),
        lambda: fgm.Mixture([fgm.EPD(d), fgm.Independence(d)], [0.3, 0.7]),
    ]
    if has_factors:
        makers = [
            lambda: fgm.GaussianCopula.from_loadings(loadings),
            lambda: fgm.GaussianCopula.from_loadings(loadings, sectors, rng.uniform(0.1, 0.7)),
            lambda: fgm.StudentTCopula.from_loadings(np.round(loadings, 1), rng.uniform(3, 20)),
            lambda: fgm.GumbelCopula(d, rng.uniform(1.05, 2)),
            lambda: fgm.ClaytonCopula(d, rng.uniform(0.2, 2), flipped=bool(rng.integers(2))),
        ]
    return makers[rng.integers(len(makers))]()


class Case(NamedTuple):
    portfolio: fgm.Portfolio
    level: float
    name: str


def generate(seed: int, most_rows: int, has_factors: bool = False, has_sums: bool = False) -> Case:
    rng = np.random.default_rng([seed, has_factors])
    d, distinct = int(most_rows * 10 ** rng.uniform(-1.3, 0)), _DISTINCT[has_factors]
    kinds = rng.choice(_KINDS, rng.integers(1, 4), replace=False).tolist()
    if has_sums:
        kinds = [str(rng.choice(_COMPOUND_KINDS[:3])), *rng.choice(_COMPOUND_KINDS, len(kinds) - 1)]
    rows = pd.concat([_part(kind, distinct // len(kinds), rng) for kind in kinds])
    places = rng.integers(len(rows), size=d)
    awkward = _awkward_rows(rows.iloc[places], rng)
    places = rng.permutation(np.append(places, len(rows) + np.arange(len(awkward))))
    frame = pd.concat([rows, awkward]).iloc[places].reset_index(drop=True)
    copula, level = _copula(places, rng, has_factors), float(rng.choice(_LEVELS))
    name = f"seed {seed}: {len(frame):,} of {', '.join(kinds)}, {len(awkward)} awkward"
    with collected_warnings():  # A reader may ask whether a row is the total of others.
        portfolio = fgm.Portfolio.from_frame(frame, copula, keep_rows=frame.index.tolist())
    return Case(portfolio, level, f"{name}, {copula!r:.50}, {level}")


def with_a_row_each(portfolio: fgm.Portfolio) -> fgm.Portfolio:
    """The same risks, as if no two were equal. Only a stacked family's rows can be told apart."""
    book, parts = book_of(portfolio), []
    for rows, family in book.groups:
        places = np.flatnonzero((book.rows >= rows[0]) & (book.rows <= rows[-1]))
        own = book.rows[places] - rows[0]
        part = Book.of_family(family.take(own)) if family.size > 1 else Book([family], own)
        parts.append((places, part))
    return with_book(portfolio, Book.interleaved(parts))


def _answers(total: fgm.Distribution, level: float, var: float | None = None) -> list[Any]:
    own = total.value_at_risk(level)
    return [own, total.tvar(level), total.sf(var or own), total.tvar_allocation(level)]


class Result(NamedTuple):
    name: str
    seconds: tuple[float, float]
    """With moments, and without."""
    warnings: list[str]
    errors: list[float]
    """Of VaR, TVaR, the tail at VaR and the worst share, which is relative to TVaR."""
    stopped: str = ""
    """Which of the two ways passed the limit of time or memory, if one did. There are no errors."""

    @property
    def is_wrong(self) -> bool:
        return max(self.errors, default=0) > RTOL and not self.warnings


def compared(
    seed: int, most_rows: int, factors: bool = False, most_seconds: int = 0, compounds: bool = False
) -> Result:
    portfolio, level, name = generate(seed, most_rows, factors, compounds)
    start = time.perf_counter()
    try:
        with collected_warnings() as warnings, time_limit(most_seconds):
            total = with_a_row_each(portfolio).aggregate(threads=1)
            found = _answers(total, level)
    except (OutOfTimeError, fgm.LimitError):
        return Result(name, (math.nan, math.nan), [], [], "stopped with moments")
    middle = time.perf_counter()
    try:
        with collected_warnings(), time_limit(most_seconds):
            finer = portfolio.aggregate(rtol=RTOL / 5, threads=1)
            expected = _answers(finer, level, found[0])
    except (OutOfTimeError, fgm.LimitError):
        return Result(name, (middle - start, math.nan), warnings, [], "stopped without moments")
    unit = law_of(total).unit
    units = max(abs(found[0]), unit), max(abs(found[1]), unit), found[2], max(abs(found[1]), unit)
    errors = [
        float(np.abs(a - b).max() / c) for a, b, c in zip(found, expected, units, strict=True)
    ]
    return Result(name, (middle - start, time.perf_counter() - middle), warnings, errors)


@click.command()
@click.option("--books", default=100, help="How many.")
@click.option("--first", default=0, help="The first seed.")
@click.option("--most-rows", default=100_000)
@click.option("--factors", is_flag=True, help="Under Gaussian, t, Gumbel and Clayton copulas.")
@click.option("--compounds", is_flag=True, help="With random sums among the rows.")
@click.option("--most-seconds", default=0, help="For each way. Not on Windows.")
def main(books: int, first: int, **choices: Any) -> None:
    """Print a line for each book, and then a summary. Each core takes one book at a time."""
    results = []
    with ProcessPoolExecutor() as pool:
        for result in pool.map(partial(compared, **choices), range(first, first + books)):
            results.append(result)
            times = "{:.2g} s, and {:.2g} s without moments".format(*result.seconds)
            errors = " ".join(f"{error:.0e}" for error in result.errors)
            verdict = ["WRONG"] * result.is_wrong + result.warnings + [result.stopped]
            print(result.name, times, errors, *filter(None, verdict), sep="; ", flush=True)
    wrong, warned = sum(r.is_wrong for r in results), sum(bool(r.warnings) for r in results)
    worst = max(max(r.errors, default=0) for r in results if not r.warnings)
    print(f"\n{wrong} wrong and {warned} warn, of {books}. The worst silent error is {worst:.1e}.")
    for reason, count in Counter(r.stopped for r in results if r.stopped).items():
        print(f"{count} were {reason}.")


if __name__ == "__main__":
    main()
