"""Sums under copulas of an order above 2."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fastfgm as fgm

from . import simulation
from .baselines import THREADS
from .comparison import IMPORTS, Comparison, answer, python
from .ordinary import SIMULATED_CLAIMS, lognormals

_LEVEL = 0.995
_DRAWS = 400_000  # which show a tail of 1% to within 2% of itself
_FIRES = 2167  # the rows of the Danish history


def fires(rows: int) -> np.ndarray:
    """A history like the Danish one: heavy totals from 1 up, over three lines with many zeros."""
    rng = np.random.default_rng(0)
    totals = (1 - (np.arange(rows) + 0.5) / rows) ** (-1 / 1.5)
    parts = rng.exponential(size=(rows, 3)) * (rng.random((rows, 3)) < [0.9, 0.8, 0.3])
    parts[~parts.any(axis=1), 0] = 1
    return np.asarray(totals[:, None] * parts / parts.sum(axis=1, keepdims=True))


def _known(var: float, tvar: float) -> Callable[[Any, Any], None]:
    return lambda ours, _: assert_allclose(ours, (var, tvar), rtol=1e-6)


def stronger(full: bool) -> Iterator[Comparison]:
    frame, driven = lognormals(1000), fgm.Factor([0.5] * 1000, order=8)
    sample = simulation.Sample.of(frame, SIMULATED_CLAIMS if full else 1e5)

    def under(copula: Callable[[], fgm.Copula]) -> Callable[[], tuple[float, float]]:
        def measures() -> tuple[float, float]:
            total = fgm.Portfolio.from_frame(frame, copula()).aggregate(threads=THREADS)
            return total.value_at_risk(_LEVEL), total.tvar(_LEVEL)

        return measures

    yield Comparison(
        "lognormals, 1,000, order 8",
        "order 2",
        under(lambda: fgm.Markov(1000, 0.5, order=8)),
        under(lambda: fgm.Markov(1000, 0.5)),
        _known(614_455_088.6, 620_986_142.9),
        most=6,
    )
    yield Comparison(
        "lognormals, 1,000, Factor 0.5, order 8",
        simulation.described(sample, fgm.Portfolio.from_frame(frame, driven).aggregate(), _LEVEL),
        under(lambda: fgm.Factor([0.5] * 1000, order=8)),
        lambda: simulation.simulated_years(sample.frame, sample.years // 20),
        _known(898_980_908, 907_420_130),
        least=200,
        other_seconds=lambda: sample.seconds(_LEVEL),
    )
    losses = fires(_FIRES)
    table = pd.DataFrame(losses, columns=["building", "contents", "profits"])

    def of_history() -> tuple[float, float]:
        portfolio = fgm.Portfolio.from_losses(table, "bernstein", order=256)
        return answer(portfolio.aggregate(span=0.05, threads=THREADS))

    def borne_out_by_a_sample(ours: Any, _: Any) -> None:
        var, tvar = ours
        portfolio = fgm.Portfolio.from_losses(table, "bernstein", order=256)
        totals = portfolio.sample(_DRAWS, rng=0).sum(axis=1)
        for values, expected in (totals > var, 0.01), ((totals - var).clip(0), (tvar - var) / 100):
            assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(_DRAWS)

    yield Comparison(
        "a history, order 256",
        "imports",
        of_history,
        lambda: python(IMPORTS),
        borne_out_by_a_sample,
        most=1,
    )
