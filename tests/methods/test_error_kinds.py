"""Each kind of error is needed: on some plan, the estimate covers the true error only with it.

The true values are closed forms, or plain FFTs on a lattice that the inversion is not told of.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
from forcing import by_inversion, first_plan
from scipy import stats

import fastfgm as fgm
from fastfgm.methods.inversion.errors.kinds import ErrorKind
from fastfgm.methods.inversion.estimate import estimate
from fastfgm.methods.inversion.evaluate import evaluate
from fastfgm.numerics.queries import Kind
from fastfgm.numerics.series import Contour

X = np.linspace(6, 12, 25)


def gammas(**changes):
    problem, plan = first_plan(fgm.Portfolio([fgm.Gamma(0.3, 3), fgm.Gamma(0.4, 3)]), X[-1])
    if "tolerance" in changes:
        changes = {"terms": 4096, "quadrature": replace(plan.quadrature, **changes)}
    return problem, replace(plan, **changes), X, stats.gamma(0.7, scale=3).sf(X)


def poisson_sum_sf(claim_pmf, mean_count, length):
    spectrum = np.exp(mean_count * (scipy.fft.rfft(claim_pmf, length) - 1))
    return 1 - np.cumsum(scipy.fft.irfft(spectrum, length))


def compound(losses, mean_count, x, terms):
    """Halfway between whole amounts. The lattice is left out of the plan."""
    risk = fgm.Compound(stats.poisson(mean_count), fgm.Empirical(losses))
    problem, plan = first_plan(fgm.Portfolio([risk]), x[-1] + 0.5)
    plan = replace(plan, terms=terms, lattice=None, lattice_terms=0, is_all_on_lattice=False)
    sf = poisson_sum_sf(np.bincount(losses) / len(losses), mean_count, 2**21)
    return problem, plan, x + 0.5, sf[x]


def nearly_all_round():
    losses = np.random.default_rng(0).integers(10, 60, 400) * 100
    losses[:4] += 37
    return compound(losses, 100, np.arange(420_000, 420_100, 4), 128)


def few_unrelated_amounts():
    losses = np.round(np.random.default_rng(2).lognormal(10, 0.5, 8)).astype(int)
    return compound(losses, 12, np.arange(500_000, 550_000, 125), 1024)


def many_gammas():
    """Their shapes differ and their scales do not, so their sum is a gamma too."""
    shapes = np.linspace(0.03, 0.07, 2000)
    frame = pd.DataFrame({"distribution": "gamma", "shape": shapes, "scale": 1.0})
    x = np.linspace(110, 140, 25)
    problem, plan = first_plan(fgm.Portfolio.from_frame(frame), x[-1])
    quadrature = replace(plan.quadrature, moments_frequency=0.1)
    return problem, replace(plan, quadrature=quadrature, terms=64), x, stats.gamma(100).sf(x)


def coarse_pool():
    """The truth is from the same plan with a rule for every row, and so with no table."""
    frame = pd.DataFrame({"distribution": "gamma", "shape": np.linspace(1, 2, 200), "scale": 1.0})
    x = np.linspace(500, 700, 25)
    problem, plan = first_plan(fgm.Portfolio.from_frame(frame, "gaussian:0.6"), x[-1])
    with_rules = replace(plan, quadrature=plan.quadrature.without_moments(), terms=128)
    truth = estimate(evaluate(problem, with_rules), Kind.ABOVE, x).value
    coarse = replace(plan.quadrature, table_steps=1.5)
    return problem, replace(plan, quadrature=coarse, terms=128), x, truth


PLANS = {
    ErrorKind.TRUNCATION: lambda: gammas(terms=32),
    ErrorKind.GRAIN: few_unrelated_amounts,
    ErrorKind.RIPPLES: nearly_all_round,
    ErrorKind.MOMENTS: many_gammas,
    ErrorKind.SMALL_TABLES: coarse_pool,
    ErrorKind.ALIASING: lambda: gammas(terms=2048, contour=Contour(0.2, 16.0)),
    ErrorKind.QUADRATURE: lambda: gammas(tolerance=0.01),
    ErrorKind.ROUND_OFF: lambda: gammas(terms=2048, contour=Contour(2.2, 40.0)),
}


@pytest.mark.parametrize("kind", ErrorKind, ids=lambda kind: kind.name.lower())
def test_the_true_error_is_covered_with_this_kind_and_not_without(kind):
    problem, plan, x, truth = PLANS[kind]()
    value, errors = estimate(evaluate(problem, plan), Kind.ABOVE, x)
    true_errors = np.abs(value - truth)
    assert (true_errors <= errors.total).all()
    assert (true_errors > np.delete(errors.by_kind, kind, axis=0).sum(axis=0)).any()


def test_a_ripple_beyond_the_first_series_is_found():
    """The first series is smooth and its filters agree, yet the cdf has a step every 100."""
    losses = np.random.default_rng(0).integers(10, 60, 400) * 100
    losses[:4] += 37
    # One claim is off by a hair, which hides the lattice and moves no sum past a half.
    risk = fgm.Compound(stats.poisson(100), fgm.Empirical(losses + 1e-7 * np.pi * np.eye(400)[0]))
    expected = poisson_sum_sf(np.bincount(losses) / 400, 100, 2**21)[420_010]
    total = by_inversion(fgm.Portfolio([risk]), rtol=1e-4)
    assert total.sf(420_010.5) == pytest.approx(expected, rel=1e-4)
