"""Exact sums of mixed Erlang risks."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import fastfgm as fgm


@pytest.mark.parametrize("shapes", [[1], [1] * 7, [3, 40, 1], [1] * 1000, [400_000, 600_000]])
def test_independent_erlangs_sum_to_a_gamma(shapes):
    total = fgm.Portfolio([fgm.Gamma(shape, 0.3) for shape in shapes]).aggregate()
    gamma, q = stats.gamma(sum(shapes), scale=0.3), np.array([1e-4, 0.01, 0.5, 0.995, 1 - 1e-6])
    x = gamma.ppf(q)
    assert total.diagnostics["method"] == "erlang"
    assert_allclose(total.value_at_risk(q), x, rtol=1e-10)
    assert_allclose(total.cdf(x), gamma.cdf(x), rtol=1e-10)
    assert_allclose(total.sf(x[:-1]), gamma.sf(x[:-1]), rtol=1e-10)
    tail_mean = gamma.mean() * stats.gamma(sum(shapes) + 1, scale=0.3).sf(x[:-1])
    assert_allclose(total.tvar(q[:-1]), tail_mean / (1 - q[:-1]), rtol=1e-10)
    assert_allclose(total.conditional_means(x), np.outer(x, shapes) / sum(shapes), rtol=1e-9)
    assert total.weights.sum() == pytest.approx(1, abs=1e-12)
    assert total.weights @ np.arange(1, len(total.weights) + 1) / total.rate == pytest.approx(
        gamma.mean()
    )


@pytest.mark.parametrize("d", [1, 3, 200])
def test_far_tails_keep_their_relative_accuracy(d):
    total, gamma = fgm.Portfolio([fgm.Exponential(2)] * d).aggregate(), stats.gamma(d, scale=0.5)
    q = 10.0 ** -np.array([3, 9, 20, 50, 100])
    x = gamma.isf(q)
    assert_allclose(total.sf(x), q, rtol=1e-10)
    assert_allclose(total.pdf(x), gamma.pdf(x), rtol=1e-10)
    assert_allclose(total.cdf(gamma.ppf(q)), q, rtol=1e-10)
    fresh = fgm.Portfolio([fgm.Exponential(2)] * d).aggregate()
    assert_allclose(fresh.isf(q[::-1]), x[::-1], rtol=1e-10)
    assert_allclose(fresh.ppf(q), gamma.ppf(q), rtol=1e-10)
    assert_allclose(fresh.conditional_means(x)[:, 0], x / d, rtol=1e-9)


@pytest.mark.parametrize("rate", [1, 1 + 1e-9, 1.7, 300, 1e6])
def test_any_two_rates(rate):
    total = fgm.Portfolio(
        [fgm.Exponential(rate), fgm.Exponential(1)], fgm.Natural(2, [0.8])
    ).aggregate()
    exact = rate < 1e6
    assert total.diagnostics["method"] == ("erlang" if exact else "inversion")
    assert ("too far apart" in total.diagnostics["note"]) != exact
    x = [0.3, 2, 7]
    expected = [reference.pair_sf(stats.expon(scale=1 / rate), stats.expon(), 0.8, s) for s in x]
    assert_allclose(total.sf(x), expected, rtol=1e-10 if exact else 1e-6)


def test_allocations_match_quadrature_of_the_joint_density():
    weights = [0.2, 0, 0.8]
    total = fgm.Portfolio(
        [fgm.MixedErlang(weights, 1.5), fgm.Exponential(0.4)], fgm.Natural(2, [-0.7])
    ).aggregate()

    def joint(x, s):
        laws = [stats.gamma(n, scale=1 / 1.5) for n in (1, 2, 3)]
        pdf, cdf = (
            sum(w * getattr(g, f)(x) for w, g in zip(weights, laws, strict=True))
            for f in ("pdf", "cdf")
        )
        tail = np.exp(-0.4 * (s - x))
        return pdf * 0.4 * tail * (1 - 0.7 * (1 - 2 * cdf) * (2 * tail - 1))

    def over(power, s):
        return integrate.tanhsinh(
            lambda x, s: x**power * joint(x, s), 0, s, args=(s,), rtol=1e-13
        ).integral

    s = np.array([0.5, 5, 60])
    assert_allclose(total.pdf(s), over(0, s), rtol=1e-10)
    assert_allclose(total.expected_allocation(s)[:, 0], over(1, s), rtol=1e-10)
    var = total.value_at_risk(0.99)
    nodes, steps = special.roots_legendre(200)
    share = over(1, var + 50 * (nodes + 1)) @ steps * 50 / 0.01
    assert total.tvar_allocation(0.99)[0] == pytest.approx(share, rel=1e-9)


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_every_structure_agrees_with_the_product_of_laplace_transforms(name):
    copula, law = reference.structure(name, 5, np.random.default_rng(2))
    rates, t = np.array([1, 1, 0.5, 2.2, 3]), 0.7
    portfolio = fgm.Portfolio([fgm.Exponential(rate) for rate in rates], copula)
    expected = sum(
        p * np.prod(2 * rates / (2 * rates + t) * (rates / (rates + t)) ** np.array(v))
        for v, p in law.items()
    )
    total = portfolio.aggregate()
    stage = total.rate / (total.rate + t)
    assert total.weights @ stage ** np.arange(1, len(total.weights) + 1) == pytest.approx(
        expected, rel=1e-12
    )
    assert portfolio.laplace(t) == pytest.approx(expected, rel=1e-10)


def test_a_thousand_different_erlang_risks():
    rng = np.random.default_rng(0)
    risks = [fgm.MixedErlang(rng.dirichlet([1, 1, 1]), rng.uniform(1, 3)) for _ in range(1000)]
    portfolio = fgm.Portfolio(risks, fgm.END(1000))
    total = portfolio.aggregate()
    shapes = np.arange(1, len(total.weights) + 1)
    spread = total.weights @ (shapes + (shapes - total.weights @ shapes) ** 2) / total.rate**2
    assert spread == pytest.approx(portfolio.variance(), rel=1e-9)
    assert total.tvar_allocation(0.99).sum() == pytest.approx(total.tvar(0.99), rel=1e-10)
