"""Moments and sampling."""

import math

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_moments_and_covariances_match_enumeration(name):
    rng = np.random.default_rng(7)
    (copula, law), pmfs = reference.structure(name, 5, rng), reference.ragged(5, rng)
    portfolio, pmf = (
        fgm.Portfolio([fgm.Discrete(p) for p in pmfs], copula),
        reference.total(pmfs, law),
    )
    x = np.arange(len(pmf), dtype=float)
    for m in (0, 1, 2, 3, 6, 15):
        assert portfolio.moment(m) == pytest.approx(pmf @ x**m, rel=1e-11)
    z = (x - pmf @ x) / math.sqrt(pmf @ (x - pmf @ x) ** 2)
    assert (portfolio.skewness(), portfolio.kurtosis()) == pytest.approx(
        (pmf @ z**3, pmf @ z**4 - 3), abs=1e-11
    )
    means = np.array([p @ np.arange(len(p)) for p in pmfs])
    products = [[reference.total(pmfs, law, (i, j)).sum() for i in range(5)] for j in range(5)]
    assert_allclose(portfolio.covariance(), products - np.outer(means, means), atol=1e-12)
    assert_allclose(portfolio.laplace([0, 0.4]), [1, pmf @ np.exp(-0.4 * x)], rtol=1e-12)


@pytest.mark.parametrize("risk", [fgm.Exponential(1), fgm.Weibull(1, 1), stats.gamma(1, 1e-30)])
def test_odd_order_signs(risk):
    assert fgm.Portfolio([risk] * 3, fgm.Natural(3, {(0, 1, 2): 1})).moment(3) == pytest.approx(
        59.25, rel=1e-10
    )


@pytest.mark.parametrize("d", [1000, 100_000])
def test_central_moments_keep_their_digits_in_a_large_book(d):
    risks = [stats.expon(loc=1e6)] * d
    portfolio = fgm.Portfolio(risks)
    assert (portfolio.variance(), portfolio.skewness()) == pytest.approx(
        (d, 2 / math.sqrt(d)), rel=1e-7
    )
    risks = [fgm.Exponential(1)] * d
    assert fgm.Portfolio(risks).kurtosis() == pytest.approx(6 / d, abs=1e-12 * d / 100)
    assert fgm.Portfolio(risks, fgm.EPD(d)).variance() == pytest.approx(
        d + d * (d - 1) / 4, rel=1e-10
    )
    assert fgm.Portfolio(risks, fgm.END(d)).variance() == pytest.approx(0.75 * d, rel=1e-10)


def test_moments_that_do_not_exist():
    portfolio = fgm.Portfolio([fgm.ParetoIV(3, 1, mu=2), stats.invgamma(4)], fgm.END(2))
    assert portfolio.variance() < math.inf
    assert portfolio.moment(3) == portfolio.skewness() == portfolio.kurtosis() == math.inf
    heavy = fgm.Portfolio([fgm.ParetoIV(2, 1), fgm.Exponential(1)], fgm.EPD(2))
    assert_allclose(heavy.covariance(), [[math.inf, 1 / 3], [1 / 3, 1]])
    with pytest.raises(fgm.InputError, match="undefined"):
        heavy.skewness()
    with pytest.raises(fgm.InputError, match="undefined"):
        fgm.Portfolio([stats.halfcauchy()]).covariance()
    assert fgm.ParetoIV(0.75, 1).minimum().mean() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_simulation_agrees_within_its_standard_error(name):
    copula, _ = reference.structure(name, 4, np.random.default_rng(4))
    risks = [fgm.Gamma(2, 1), fgm.Lognormal(0, 0.5), fgm.Discrete([0.2, 0.5, 0.3]), fgm.Gamma(2, 1)]
    portfolio = fgm.Portfolio(risks, copula)
    total, draws = portfolio.aggregate(), portfolio.sample(200_000, rng=5)
    terms = draws * (draws.sum(axis=1, keepdims=True) > total.value_at_risk(0.9)) / 0.1
    errors = terms.std(axis=0) / math.sqrt(len(terms))
    assert (np.abs(terms.mean(axis=0) - total.tvar_allocation(0.9)) < 4 * errors).all()


@pytest.mark.parametrize(
    "copula", [fgm.END(1000), fgm.Markov(1000, 0.9), fgm.Natural(1000, {(0, 999): 1})]
)
def test_sampling_a_thousand_risks(copula):
    portfolio = fgm.Portfolio([fgm.Gamma(1 + k / 500, 1) for k in range(1000)], copula)
    assert portfolio.sample(3000, rng=1).sum(axis=1).var() == pytest.approx(
        portfolio.variance(), rel=0.1
    )
