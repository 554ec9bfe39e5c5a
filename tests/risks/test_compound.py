"""Compound risks, layers and mixtures."""

import math
import pickle

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm

COUNTS = [stats.poisson(3), stats.nbinom(2.5, 0.4), stats.binom(6, 0.3), stats.bernoulli(0.2)]
COUNTS += [stats.randint(2, 6), stats.geom(0.4)]


def by_convolution(count, claim, size):
    out, power = np.zeros(size), np.eye(1, size)[0]
    for n in range(120):
        out += count.pmf(n) * power
        power = np.convolve(power, claim)[:size]
    return out


def tweedie_sf(mean_count, shape, x, extra=0):
    """P(S > x) for Poisson many unit-scale gamma claims; with extra = 1, E[S; S > x]."""
    n = np.arange(1, 2 * mean_count + 200)
    return (stats.poisson.pmf(n, mean_count) * (n * shape) ** extra) @ stats.gamma.sf(
        x, n * shape + extra
    )


@pytest.mark.parametrize("count", COUNTS, ids=lambda count: count.dist.name)
def test_lattice_compounds_match_repeated_convolution(count):
    claim = [0.1, 0.5, 0, 0.4]
    pmf, law = by_convolution(count, claim, 360), {(0, 0): 0.5, (1, 1): 0.5}
    risk, x = fgm.Compound(count, fgm.Discrete(claim)), np.arange(360)
    portfolio = fgm.Portfolio([risk, fgm.Layer(risk, 2, 5)], fgm.EPD(2))
    layer = np.bincount(np.clip(x - 2, 0, 5), pmf)
    expected, y = reference.total([pmf, layer], law), np.arange(365)
    assert_allclose(portfolio.aggregate().cdf(y), np.cumsum(expected), rtol=0, atol=1e-13)
    for m in (1, 2, 3):
        assert portfolio.moment(m) == pytest.approx(expected @ y**m, rel=1e-10)
    assert_allclose(risk.cdf(x[:9]), np.cumsum(pmf)[:9], atol=1e-13)
    assert portfolio.laplace(0.3) == pytest.approx(expected @ np.exp(-0.3 * y), rel=1e-10)


@pytest.mark.parametrize("method", ["upper", "lower", "rounding"])
def test_the_severity_is_discretized_and_then_compounded(method):
    severity, count = stats.lomax(2.5), stats.poisson(2)
    claim = np.diff(
        severity.cdf((np.arange(-1, 400) + {"upper": 1, "lower": 0, "rounding": 0.5}[method]) / 2)
    )
    total = fgm.Portfolio([fgm.Compound(count, severity)]).aggregate(0.5, method)
    assert_allclose(
        total.cdf(np.arange(400) / 2),
        np.cumsum(by_convolution(count, claim, 400)),
        rtol=0,
        atol=1e-13,
    )
    alone = fgm.Portfolio([severity]).aggregate(0.5, method)
    assert total.mean() == pytest.approx(2 * alone.mean(), rel=1e-11)
    assert total.variance() == pytest.approx(2 * (alone.variance() + alone.mean() ** 2), rel=1e-8)


@pytest.mark.parametrize(("mean_count", "shape"), [(0.05, 2), (3, 0.5), (100, 1.5), (10_000, 2)])
def test_compound_poisson_gamma_by_inversion(mean_count, shape):
    risk = fgm.Compound(stats.poisson(mean_count), fgm.Gamma(shape, 1))
    total, level = fgm.Portfolio([risk]).aggregate(), 0.995
    var = optimize.brentq(
        lambda x: tweedie_sf(mean_count, shape, x) - (1 - level), 1e-3, 1e5, xtol=1e-12
    )
    assert total.value_at_risk(level) == pytest.approx(var, rel=1e-6)
    assert total.tvar(level) == pytest.approx(
        tweedie_sf(mean_count, shape, var, 1) / (1 - level), rel=1e-6
    )
    assert total.cdf(0) == pytest.approx(math.exp(-mean_count))
    assert total.variance() == pytest.approx(mean_count * shape * (shape + 1), rel=1e-10)
    assert risk.sf(var) == pytest.approx(1 - level, rel=1e-6)


def test_a_geometric_sum_of_exponentials_is_a_single_claim():
    """So everything that goes through tables can be checked against closed forms."""
    compound = fgm.Compound(stats.nbinom(1, 0.25), fgm.Exponential(1))
    single = fgm.Compound(stats.bernoulli(0.75), fgm.Exponential(0.25))

    def portfolio(risk):
        mixed = fgm.RiskMixture([risk, fgm.Gamma(2, 1)], [0.6, 0.4])
        return fgm.Portfolio(
            [risk, fgm.Layer(risk, 1.3, share=0.8), fgm.Layer(risk, 2, 7), mixed],
            fgm.Markov(4, 0.7),
        )

    one, two = portfolio(compound), portfolio(single)
    assert_allclose(one.covariance(), two.covariance(), rtol=1e-7)
    assert (one.mean(), one.skewness()) == pytest.approx((two.mean(), two.skewness()), rel=1e-7)
    assert one.aggregate().value_at_risk(0.99) == pytest.approx(
        two.aggregate().value_at_risk(0.99), rel=1e-6
    )
    assert_allclose(
        one.aggregate().tvar_allocation(0.99), two.aggregate().tvar_allocation(0.99), atol=4e-5
    )
    draws = one.sample(100_000, rng=0)
    assert_allclose(np.cov(draws.T), two.covariance(), atol=0.3)


def test_a_layer_of_a_heavy_tail_has_all_moments():
    layer = fgm.Layer(fgm.ParetoIV(0.5, 1), deductible=3, limit=5, share=0.5)
    assert layer.mean() == pytest.approx(0.5 * 2 * (3 - 2), rel=1e-10)
    assert layer.moment(2) == pytest.approx(0.25 * (4 / 3 * (27 - 8) - 16), rel=1e-10)
    assert (layer.cdf(0), layer.sf(2.4999999), layer.sf(2.5)) == pytest.approx((0.5, 1 / 3, 0))


def test_a_heavy_severity_keeps_its_mean_and_its_tail():
    risk = fgm.Compound(stats.poisson(5), fgm.ParetoIV(1.5, 1))
    portfolio = fgm.Portfolio([risk, risk])
    twin = fgm.Portfolio([fgm.Compound(stats.poisson(10), fgm.ParetoIV(1.5, 1))])
    assert (portfolio.mean(), portfolio.variance()) == (pytest.approx(20), math.inf)
    assert portfolio.aggregate().tvar(0.995) == pytest.approx(
        twin.aggregate().tvar(0.995), rel=2e-6
    )
    low, high = twin.bounds(0.02).tvar(0.995)
    assert low < portfolio.aggregate().tvar(0.995) < high < low + 0.25


@pytest.mark.parametrize("frequency", [3, stats.expon(), fgm.Discrete([0.5, 0.5], 0.5)])
def test_a_frequency_must_be_a_count(frequency):
    with pytest.raises(fgm.InputError, match="frequency must be"):
        fgm.Compound(frequency, fgm.Exponential(1))


def test_var_on_the_atom_of_a_claim_limit():
    """Exactly one claim, and that at its limit, is an atom that holds the 0.99 level."""
    capped = fgm.Compound(stats.poisson(0.05), fgm.Layer(fgm.Exponential(1), limit=1))
    other = fgm.Compound(stats.bernoulli(0.002), fgm.Gamma(2, 1))
    portfolio = fgm.Portfolio([capped, other], fgm.EPD(2))
    total, fine = portfolio.aggregate(), portfolio.aggregate(2.0**-15, "unbiased")
    assert total.value_at_risk(0.99) == 1
    assert total.diagnostics["grid"] < 100_000
    assert total.cdf(1) == pytest.approx(fine.cdf(1), rel=1e-6)
    assert_allclose(total.tvar_allocation(0.99), fine.tvar_allocation(0.99), rtol=2e-6)


def test_far_tails_under_a_count_with_a_near_pole_fit_in_little_memory(monkeypatch):
    monkeypatch.setenv("FASTFGM_MEMORY_LIMIT", "100MB")
    count = stats.nbinom(0.01, 0.02)
    total = fgm.Portfolio([fgm.Compound(count, fgm.Discrete([0, 0, 1.0]))]).aggregate()
    assert_allclose(total.sf([200, 9000]), count.sf([100, 4500]), rtol=1e-10)


def test_a_compound_risk_pickles_after_its_cdf_was_used():
    risk = fgm.Compound(stats.poisson(3), fgm.Gamma(1.5, 2))
    before = risk.cdf(5)
    assert pickle.loads(pickle.dumps(risk)).cdf(5) == pytest.approx(before)
