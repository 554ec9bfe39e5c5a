"""Sums on no lattice, and bounds."""

import functools
import math

import numpy as np
import pytest
import reference
from forcing import by_inversion
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm


def lognormals(*variances):
    return [fgm.Lognormal.from_moments(mean=10, variance=v) for v in variances]


def gamma_book(rng):
    """Independent gammas of one scale, with shapes from 0.05 up, perhaps far from 0."""
    scale, shift = 10 ** rng.uniform(-3, 6), rng.choice([0, 0, 0, 300.3])
    shapes = 10 ** rng.uniform(-1.3, 2, rng.choice([1, 2, 3, 8, 40]))
    risks = [
        stats.gamma(shapes[0], shift * scale, scale),
        *(fgm.Gamma(a, scale) for a in shapes[1:]),
    ]
    law, tilted = (stats.gamma(shapes.sum() + extra, scale=scale) for extra in (0, 1))

    def truth(level, _):
        var = law.ppf(level)
        return np.array([var, law.mean() * tilted.sf(var) / (1 - level)]) + shift * scale

    return fgm.Portfolio(risks), truth


def erlang_book(rng):
    """Erlang risks under any copula, shifted by a hair so that the exact method is not taken."""
    d = rng.integers(2, 7)
    copula, _ = reference.structure(rng.choice(reference.STRUCTURES), d, rng)
    pairs = list(zip(rng.integers(1, 6, d), 10 ** rng.uniform(-0.7, 0.7, d), strict=True))
    exact = fgm.Portfolio([fgm.Gamma(a, scale) for a, scale in pairs], copula).aggregate()
    portfolio = fgm.Portfolio([stats.gamma(a, 1e-30, scale) for a, scale in pairs], copula)
    return portfolio, lambda level, _: np.array([exact.value_at_risk(level), exact.tvar(level)])


def pair_book(rng):
    def risk():
        scale = 10 ** rng.uniform(-1, 1)
        return [
            stats.lognorm(rng.uniform(0.2, 1.5), scale=scale),
            stats.weibull_min(rng.uniform(0.5, 3), scale=scale),
            stats.lomax(rng.uniform(1.2, 4), scale=scale),
            stats.uniform(rng.random(), scale),
            stats.beta(rng.uniform(0.5, 3), rng.uniform(1, 3), scale=scale),
        ][rng.integers(5)]

    one, two, theta = risk(), risk(), rng.uniform(-1, 1)

    def truth(level, near):
        def gap(s):
            return reference.pair_sf(one, two, theta, s) - (1 - level)

        var = optimize.brentq(gap, near * 0.9999, near * 1.0001, xtol=1e-13 * near)
        return np.array([var, reference.pair_tvar(one, two, theta, level, var)])

    return fgm.Portfolio([one, two], fgm.Natural(2, [theta])), truth


@pytest.mark.parametrize(
    ("make", "seed"),
    [
        (make, seed)
        for make, n in ((gamma_book, 110), (erlang_book, 70), (pair_book, 30))
        for seed in range(n)
    ],
)
def test_the_reported_error_covers_the_true_one(make, seed, stored):
    rng = np.random.default_rng(seed)
    portfolio, truth = make(rng)
    level, rtol = rng.choice([0.1, 0.5, 0.9, 0.99, 0.995, 0.9999]), rng.choice([1e-4, 1e-6, 1e-6])
    total = portfolio.aggregate(rtol=rtol)
    found = np.array([total.value_at_risk(level), total.tvar(level)])
    true = functools.partial(truth, level, found[0])
    error = np.abs(found / (stored(true) if make is pair_book else true()) - 1).max()
    assert error <= total.diagnostics["error_estimate"] <= rtol


def test_a_continuous_pair():
    total = fgm.Portfolio(lognormals(20, 50), fgm.Natural(2, [0.5])).aggregate(rtol=1e-10)
    pair = [stats.lognorm(math.sqrt(math.log(r)), scale=10 / math.sqrt(r)) for r in (1.2, 1.5)]
    assert total.sf(30) == pytest.approx(reference.pair_sf(*pair, 0.5, 30), abs=1e-10)
    assert reference.pair_sf(*pair, 0.5, total.value_at_risk(0.99)) == pytest.approx(
        0.01, abs=1e-11
    )


def test_the_papers_lognormals_undiscretized():
    """The values were computed outside fastfgm. They lie between the paper's printed bounds."""
    total = fgm.Portfolio(lognormals(20, 50, 100), fgm.Markov(3, 0.5)).aggregate()
    levels = [0.9, 0.99, 0.999]
    assert_allclose(total.value_at_risk(levels), [47.412887, 77.698199, 119.596050], rtol=1e-6)
    assert_allclose(total.tvar(levels), [60.578303, 95.626739, 145.915716], rtol=1e-6)
    assert_allclose(total.tvar_allocation(levels).sum(axis=1), total.tvar(levels), rtol=1e-10)


def test_a_lattice_risk_plus_a_continuous_one():
    total, x = (
        fgm.Portfolio([stats.bernoulli(0.5), stats.uniform()]).aggregate(),
        np.linspace(0, 2, 9),
    )
    assert_allclose(total.cdf(x), x / 2, rtol=1e-6)
    assert_allclose(total.value_at_risk(x / 2), x, rtol=1e-6)
    assert_allclose(total.tvar(x / 2), 1 + x / 2, rtol=1e-6)
    assert_allclose(total.conditional_means([0.3, 1.6]), [[0, 0.3], [1, 0.6]], atol=1e-6)


def test_queries_agree_with_the_exact_erlang_sum():
    pairs, copula = [(1, 2.0), (3, 0.5), (2, 1.0)], fgm.Natural(3, {(0, 1, 2): 0.6, (0, 2): 0.4})
    exact = fgm.Portfolio([fgm.Gamma(*pair) for pair in pairs], copula).aggregate()
    total = fgm.Portfolio([stats.gamma(a, 1e-30, scale) for a, scale in pairs], copula).aggregate()
    x = np.array([0.05, 1, 5, 20, 120])
    for query in ("cdf", "sf", "pdf", "stop_loss"):
        assert_allclose(getattr(total, query)(x), getattr(exact, query)(x), rtol=1e-6)
    for query, at in (
        ("conditional_means", x),
        ("tail_allocation", x),
        ("tvar_allocation", [0.3, 0.99]),
    ):
        expected = getattr(exact, query)(at)
        assert (
            np.abs(getattr(total, query)(at) - expected).max(axis=1) < 1e-6 * expected.sum(axis=1)
        ).all()
    assert total.isf(1e-30) == pytest.approx(exact.isf(1e-30), rel=1e-6)


@pytest.mark.slow
def test_lomax_with_alpha_near_one(stored):
    one, two = stats.lomax(1.2), stats.lomax(1.2, scale=3)
    total = fgm.Portfolio([one, two], fgm.EPD(2)).aggregate()
    var = total.value_at_risk(0.995)
    assert reference.pair_sf(one, two, 1, var) == pytest.approx(0.005, rel=1e-6)
    assert total.tvar(0.995) == pytest.approx(
        stored(lambda: reference.pair_tvar(one, two, 1, 0.995, var)), rel=1e-6
    )

    def kept(x):  # x f(x) P(Y ≤ var - x | X = x)
        v = two.cdf(var - x)
        return x * one.pdf(x) * v * (1 + (1 - 2 * one.cdf(x)) * (1 - v))

    below = reference.integrate.quad(
        kept, 0, var, points=[1, 30, var - 30], epsrel=1e-12, limit=200
    )[0]
    assert total.tvar_allocation(0.995)[0] == pytest.approx((5 - below) / 0.005, rel=1e-6)


def test_scales_a_million_apart():
    small, large = stats.lognorm(0.5, scale=1e-3), stats.weibull_min(1.5, scale=1e3)
    total = fgm.Portfolio([small, large], fgm.EPD(2)).aggregate(rtol=1e-8)
    assert reference.pair_sf(small, large, 1, total.value_at_risk(0.99)) == pytest.approx(
        0.01, rel=1e-7
    )


def test_atoms_of_capped_risks_are_exact():
    risks = [fgm.Layer(fgm.Exponential(1), limit=1), fgm.Layer(fgm.Exponential(0.5), 1, 2.5)]
    total = fgm.Portfolio(risks, fgm.Natural(2, [0.5])).aggregate()
    u, v, w = math.exp(-1), math.exp(-1.75), 1 - math.exp(-0.5)
    top, first = u * v * (1 + 0.5 * (1 - u) * (1 - v)), u * w * (1 - 0.5 * (1 - u) * (1 - w))
    assert_allclose(total.pmf([1, 2, 3.5]), [first, 0, top], rtol=1e-12)
    assert total.value_at_risk(0.99) == total.tvar(0.99) == 3.5
    assert total.value_at_risk(total.cdf(1)) == total.value_at_risk(total.cdf(1) - first / 2) == 1
    assert total.cdf(1) - total.cdf(1 - 1e-9) == pytest.approx(first, abs=1e-6)
    assert_allclose(total.conditional_means([1, 3.5]), [[1, 0], [1, 2.5]], atol=1e-12)
    level = total.cdf(1) - first / 2
    fine = fgm.Portfolio(risks, fgm.Natural(2, [0.5])).aggregate(2.0**-16)
    assert_allclose(total.tvar_allocation(level), fine.tvar_allocation(level), rtol=1e-4)


@pytest.mark.slow
def test_steps_finer_than_the_series_are_not_smoothed_away():
    counts, noise = stats.poisson(1e4), stats.uniform(0, 0.01)
    var = counts.ppf(0.99)
    expected = var + 0.01 * (0.99 - counts.cdf(var - 1)) / counts.pmf(var)
    assert fgm.Portfolio([counts, noise]).aggregate().value_at_risk(0.99) == pytest.approx(
        expected, rel=1e-6
    )


def test_losses_on_no_lattice():
    rng = np.random.default_rng(0)
    one, two = rng.lognormal(size=40), rng.lognormal(size=30)
    sums = np.sort(np.add.outer(one, two).ravel())
    total = by_inversion(fgm.Portfolio([fgm.Empirical(one), fgm.Empirical(two)]), rtol=1e-5)
    assert total.value_at_risk(0.9504) == pytest.approx(sums[1140], rel=1e-5)
    assert total.tvar(0.95) == pytest.approx(sums[1140:].mean(), rel=1e-5)


def test_a_tolerance_out_of_reach_is_reported():
    total = fgm.Portfolio(lognormals(20, 50)).aggregate(rtol=1e-13, memory_limit="2MB")
    with pytest.warns(fgm.AccuracyWarning, match="may be off by"):
        total.tvar(0.99)
    assert 1e-13 < total.diagnostics["error_estimate"] < 1e-6


@pytest.mark.parametrize("span", [0.07, 1.0])
@pytest.mark.parametrize(
    "other",
    [
        fgm.ParetoIV(1.3, 2),
        fgm.Discrete([0.3, 0.7], 0.25),
        fgm.Layer(
            fgm.Compound(stats.poisson(2), fgm.Layer(fgm.Weibull(0.8, 1), 0.2, 3)), 1, 6, 0.7
        ),
    ],
)
def test_bounds_enclose_the_true_values(other, span):
    portfolio = fgm.Portfolio([fgm.Gamma(0.6, 2), other], fgm.END(2))
    total, bounds = portfolio.aggregate(rtol=1e-5), portfolio.bounds(span)
    levels, x = [0.2, 0.9, 0.9995], [0.4, 3, 25]
    for query, at in (
        ("value_at_risk", levels),
        ("tvar", levels),
        ("cdf", x),
        ("sf", x),
        ("stop_loss", x),
    ):
        (low, high), true = getattr(bounds, query)(at), getattr(total, query)(at)
        assert (low <= true).all() and (true <= high).all() and (low < high).all(), query


def test_var_on_an_atom_between_two_samples_of_the_curve():
    counted = fgm.Compound(stats.binom(5, 0.5), fgm.Discrete([0.1, 0.2, 0.3, 0.4], 0.001))
    rare = fgm.Compound(stats.bernoulli(0.05), stats.uniform(0, 3e-4))
    levels = np.linspace(0.1, 0.9, 9)
    fine = fgm.Portfolio([counted, rare]).aggregate(1e-7).value_at_risk(levels)
    assert_allclose(
        fgm.Portfolio([counted, rare]).aggregate().value_at_risk(levels), fine, atol=1e-7, rtol=0
    )


def test_the_density_at_the_lowest_sum():
    found = [
        fgm.Portfolio([fgm.Gamma(shape, 1)] * 2).aggregate().pdf(0) for shape in (0.3, 0.5, 0.7)
    ]
    assert found == [math.inf, pytest.approx(1, rel=1e-6), 0]


def test_a_tail_index_of_a_fifth():
    risk = fgm.ParetoIV(0.2, 1)
    assert_allclose(fgm.Portfolio([risk]).aggregate().ppf([0.5, 0.9999]), [31, 1e20], rtol=1e-6)


def test_a_far_quantile_of_a_tail_that_is_nearly_exponential():
    total = fgm.Portfolio([stats.invgauss(0.5)] * 3).aggregate()
    assert stats.invgauss(0.5 / 3, scale=9).sf(total.isf(1e-20)) == pytest.approx(1e-20, 1e-4, 0)
