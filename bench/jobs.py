"""Workloads of the command, and of batches."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fastfgm as fgm
from fastfgm.batch.work import Scenario, Work
from fastfgm.batch.workers import run

from . import baselines
from .baselines import THREADS, measures
from .books import book, lognormal_moments
from .comparison import (
    IMPORTS,
    Comparison,
    answer,
    close,
    markov,
    python,
    timed,
)


def command_line(full: bool) -> Iterator[Comparison]:
    file = Path(__file__).parent.parent / "examples" / "book.csv"
    arguments = [
        "-m",
        "fastfgm",
        "run",
        str(file),
        "--copula",
        "markov:0.5",
        "--level",
        "0.99",
        "--level",
        "0.995",
    ]

    def first_use() -> str:
        with tempfile.TemporaryDirectory() as cache:
            return python(arguments, NUMBA_CACHE_DIR=cache)

    def check(ours: str, _: str) -> None:
        assert (
            f"{fgm.Portfolio.from_file(file, 'markov:0.5').aggregate().tvar(0.99):.5g}"[:4] in ours
        )

    for name, ours, most in (("warm", lambda: python(arguments), 3), ("first use", first_use, 30)):
        yield Comparison(
            f"the command, {name}",
            "imports",
            ours,
            lambda: python(IMPORTS),
            check,
            most=most,
        )


def batches(full: bool) -> Iterator[Comparison]:
    d = 1000 if full else 60
    pmfs = book(d, d)

    def sweep() -> Any:
        portfolio = fgm.Portfolio.from_pmfs(pmfs)
        scenarios = (portfolio.with_copula(fgm.Markov(d, k / 100)) for k in range(100))
        return fgm.aggregate_many(scenarios).loc[50, ["value_at_risk", "tvar"]].tolist()

    yield Comparison("100 values of alpha", "one run", sweep, timed(pmfs), close(1e-10), most=10)
    risks = [fgm.Lognormal.from_moments(m, (m * cv) ** 2) for m, cv in lognormal_moments(d)]
    smooth = fgm.Portfolio(risks)

    def smooth_sweep() -> Any:
        scenarios = (smooth.with_copula(fgm.Markov(d, k / 100)) for k in range(100))
        return fgm.aggregate_many(scenarios).loc[50, ["value_at_risk", "tvar"]].tolist()

    def smooth_run() -> Any:
        return answer(fgm.Portfolio(risks, markov(d)).aggregate(threads=THREADS))

    name = "100 values of alpha, 1,000 lognormals"
    yield Comparison(name, "one run", smooth_sweep, smooth_run, close(2e-6), most=10)
    books = book(30_000 if full else 30, 32).reshape(-1, 3, 32)

    def one_by_one() -> Any:
        return list(enumerate(measures(baselines.expert(own, 0.5, 96), 0.99)[1] for own in books))

    def together() -> Any:
        return _tvars((fgm.Portfolio.from_pmfs(own, markov(3)) for own in books), workers=1)

    yield Comparison(
        "10,000 small portfolios", "plain NumPy", together, one_by_one, close(1e-10), least=0
    )
    pairs = np.reshape(lognormal_moments(4000 if full else 20), (-1, 2, 2)).tolist()

    def smooth_on(workers: int) -> Any:
        risks = ([fgm.Lognormal.from_moments(m, (m * cv) ** 2) for m, cv in own] for own in pairs)
        return _tvars((fgm.Portfolio(own, markov(2)) for own in risks), workers)

    yield Comparison(
        "2,000 pairs of lognormals, two workers",
        "one worker",
        lambda: smooth_on(2),
        lambda: smooth_on(1),
        close(1e-12),
        least=1,
        warm_up=False,
    )


def _tvars(portfolios: Iterator[fgm.Portfolio], workers: int) -> Any:
    scenarios = (Scenario(key, own, {}) for key, own in enumerate(portfolios))
    done = run(Work((0.99,)), scenarios, workers=workers)
    return sorted((own.number, own.lines[0].tvar) for outcomes in done for own in outcomes)
