"""Net sides, franchises, changes of scale, and a portfolio as a risk."""

import functools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm
from fastfgm.errors import collected_warnings

TERMS = {
    "net": (lambda x: fgm.Net(x, 2, 3), lambda x: x - np.clip(x - 2, 0, 3)),
    "net of a part": (lambda x: fgm.Net(x, 1, 4, 0.6), lambda x: x - 0.6 * np.clip(x - 1, 0, 4)),
    "net of all above": (lambda x: fgm.Net(x, 3), lambda x: np.minimum(x, 3)),
    "franchise": (lambda x: fgm.Layer(x, 2, franchise=True), lambda x: x * (x > 2)),
    "capped franchise": (
        lambda x: fgm.Layer(x, 2, 5, 0.5, franchise=True),
        lambda x: 0.5 * np.minimum(x, 5) * (x > 2),
    ),
    "franchise above its limit": (lambda x: fgm.Layer(x, 3, 1, franchise=True), lambda x: x > 3),
    "scaled": (lambda x: fgm.Scaled(x, 2.5, 1), lambda x: 2.5 * x + 1),
    "profit commission": (
        lambda x: fgm.Layer(fgm.Scaled(x, -1, 4), share=0.2),
        lambda x: 0.2 * np.maximum(4 - x, 0),
    ),
}
N = np.arange(1, 60)


def poisson_gamma_pdf(x):
    return stats.poisson(2).pmf(N) @ stats.gamma(1.5 * N).pdf(x)


GROUND_UP = {
    "gamma": (fgm.Gamma(3, 1), stats.gamma(3).pdf, 0.0),
    "normal": (stats.norm(2, 2), stats.norm(2, 2).pdf, 0.0),
    "compound": (
        fgm.Compound(stats.poisson(2), fgm.Gamma(1.5, 1)),
        poisson_gamma_pdf,
        math.exp(-2),
    ),
    "sum": (
        fgm.Sum(fgm.Portfolio([fgm.Gamma(1.2, 1), fgm.Gamma(2.3, 1)])),
        stats.gamma(3.5).pdf,
        0,
    ),
}


@functools.cache
def rule_for(pdf):
    """Gauss's rule between the terms' knots, in √|x| so that a root at 0 is smooth."""
    knots = np.sqrt([0, 1, 2, 3, 4, 5, 8, 15, 30, 70])
    nodes, weights = np.polynomial.legendre.leggauss(40)
    roots = (knots[:-1, None] + np.outer(np.diff(knots), nodes + 1) / 2).ravel()
    x, masses = (
        np.append(roots**2, -(roots**2)),
        np.tile(np.outer(np.diff(knots), weights).ravel() * roots, 2),
    )
    return x, masses * [pdf(amount) for amount in x]


def expectation(function, pdf, at_zero):
    x, masses = rule_for(pdf)
    return masses @ function(x) + at_zero * function(np.zeros(1))[0]


@pytest.mark.parametrize("ground_up", GROUND_UP)
@pytest.mark.parametrize("terms", TERMS)
def test_terms_match_their_definition(terms, ground_up):
    (build, paid), (inner, pdf, at_zero) = TERMS[terms], GROUND_UP[ground_up]
    risk, noise = build(inner), stats.norm(0, 0.7)

    def mean_of(function):
        return expectation(lambda x: function(1.0 * paid(x)), pdf, at_zero)

    mean = mean_of(lambda y: y)
    assert risk.mean() == pytest.approx(mean, rel=1e-6)
    assert risk.variance() == pytest.approx(mean_of(lambda y: (y - mean) ** 2), rel=1e-5)
    assert risk.sample(50_000, rng=0).mean() == pytest.approx(mean, abs=0.02 * risk.std())
    portfolio = fgm.Portfolio([risk, noise])
    total = portfolio.aggregate()
    var = total.value_at_risk(0.95)
    assert mean_of(lambda y: noise.sf(var - y)) == pytest.approx(0.05, rel=1e-5)
    share = mean_of(lambda y: y * noise.sf(var - y)) / 0.05
    assert total.tvar_allocation(0.95)[0] == pytest.approx(share, rel=1e-5)
    low, high = portfolio.bounds(0.01).tvar(0.95)
    assert low <= total.tvar(0.95) <= high <= low + 0.3


@pytest.mark.parametrize("terms", TERMS)
def test_terms_on_a_history_are_the_history_of_what_is_paid(terms):
    build, paid = TERMS[terms]
    losses = np.random.default_rng(0).integers(-10, 80, 60) / 10
    ours, known = build(fgm.Empirical(losses)), fgm.Empirical(paid(losses))
    x, q = np.append(paid(losses), [-9, 0.123, 99]), np.arange(61) / 60
    assert_allclose(ours.cdf(x), known.cdf(x), atol=1e-14)
    assert_allclose(ours.ppf(q), known.ppf(q), atol=1e-14)
    first, second = (fgm.Portfolio([own] * 2, fgm.EPD(2)).aggregate() for own in (ours, known))
    assert_allclose(first.tvar_allocation([0.3, 0.9]), second.tvar_allocation([0.3, 0.9]))


def test_the_mean_under_a_franchise():
    assert fgm.Layer(fgm.Exponential(1), 1, franchise=True).mean() == pytest.approx(2 / math.e)


def test_a_stop_loss_on_two_exponentials():
    book = fgm.Sum(fgm.Portfolio([fgm.Exponential(1)] * 2))
    assert fgm.Layer(book, 3, 2).mean() == pytest.approx(5 * math.exp(-3) - 7 * math.exp(-5))
    net = pickle.loads(pickle.dumps(fgm.Portfolio([fgm.Net(book, 3, 2)]))).aggregate()
    assert net.value_at_risk([0.9, 0.99]) == pytest.approx(
        [3, stats.gamma(2).ppf(0.99) - 2], rel=1e-7
    )
    gross = stats.gamma(2)
    assert net.pmf(3) == pytest.approx(gross.cdf(5) - gross.cdf(3))
    assert net.tvar(0.99) == pytest.approx(gross.expect(lb=gross.ppf(0.99)) / 0.01 - 2)
    assert_allclose(net.tvar_allocation(0.9), [net.tvar(0.9)])
    kept = integrate.quad(
        lambda x: (x - np.clip(x - 3, 0, 2)) ** 2 * gross.pdf(x), 0, 60, points=[3, 5]
    )
    assert net.variance() == pytest.approx(kept[0] - net.mean() ** 2)


UNITS = {
    "lognormals": [fgm.Lognormal(0, 1), fgm.Lognormal(1, 0.5), fgm.Lognormal(-1, 1.5)],
    "heavy": [fgm.ParetoIV(1.5, 1), fgm.ParetoIV(2.5, 3)],
    "signed": [stats.t(5), stats.norm(-2, 1), fgm.Exponential(1)],
    "counts": [stats.poisson(3), stats.nbinom(2, 0.3)],
    "histories": [fgm.Empirical([0.5, math.pi, 7]), fgm.Empirical([-1, 0, math.e])],
    "claims": [fgm.Compound(stats.poisson(mean), fgm.Lognormal(0, 1)) for mean in (0.5, 2)],
    "limits": [fgm.Layer(fgm.Lognormal(0, 1), limit=limit) for limit in (2, 3.5)],
}


@pytest.mark.parametrize("name", UNITS)
def test_independent_units_are_blocks(name):
    risks, d = UNITS[name], len(UNITS[name])
    others = [fgm.Gamma(2, 1), fgm.Lognormal(0, 0.5)]
    units = fgm.Portfolio(risks, fgm.EPD(d)), fgm.Portfolio(others, fgm.Markov(2, -0.5))
    group = fgm.Portfolio([fgm.Sum(unit) for unit in units])
    flat = fgm.Portfolio(risks + others, fgm.Blocks([unit.copula for unit in units]))
    ours, known, levels = group.aggregate(), flat.aggregate(), [0.1, 0.9, 0.999]
    assert_allclose(ours.value_at_risk(levels), known.value_at_risk(levels), rtol=2e-6, atol=2e-6)
    shares = np.add.reduceat(known.tvar_allocation(levels), [0, d], axis=1)
    assert_allclose(ours.tvar_allocation(levels), shares, rtol=3e-6, atol=3e-6)
    assert_allclose([group.mean(), group.std()], [flat.mean(), flat.std()], rtol=1e-6)


def test_a_copula_joins_units_as_it_joins_risks():
    pairs = [fgm.Gamma(1.5, 2), fgm.Gamma(2, 2)], [stats.norm(1, 3), stats.norm(0, 4)]
    group = fgm.Portfolio([fgm.Sum(fgm.Portfolio(pair)) for pair in pairs], fgm.EPD(2, order=6))
    known = fgm.Portfolio([fgm.Gamma(3.5, 2), stats.norm(1, 5)], fgm.EPD(2, order=6))
    assert_allclose(*(own.aggregate().tvar_allocation(0.995) for own in (group, known)), rtol=1e-6)
    assert_allclose(group.covariance(), known.covariance(), rtol=1e-7)


def test_a_tail_past_a_units_table_warns():
    unit = fgm.Sum(fgm.Portfolio([fgm.Gamma(1.5, 1), fgm.Gamma(2, 1)]))
    with collected_warnings() as warnings:
        fgm.Portfolio([unit, unit]).aggregate().isf(1e-13)
    assert "misses the tolerance" in warnings[0]


def test_one_reinstatement():
    """Each claim exhausts the layer, so it pays for the first two."""
    each = fgm.Layer(fgm.Scaled(fgm.Exponential(1), shift=10), 4, 5)
    ceded = fgm.Layer(fgm.Compound(stats.poisson(1.5), each), limit=2 * 5)
    assert ceded.mean() == pytest.approx(5 * stats.poisson(1.5).sf([0, 1]).sum())


def test_bad_terms():
    risk = fgm.Exponential(1)
    for build, message in [
        (lambda: fgm.Net(risk, -1), "deductible must be at least 0"),
        (lambda: fgm.Net(risk, share=2), "share must be between"),
        (lambda: fgm.Layer(risk, franchise="yes"), "True or False"),
        (lambda: fgm.Scaled(risk, math.inf), "factor must be a finite"),
        (lambda: fgm.Sum([risk]), "takes a Portfolio"),
    ]:
        with pytest.raises(fgm.InputError, match=message):
            build()


def test_a_layer_far_past_any_query_still_counts_in_the_net_moments():
    gross, start, width = stats.invgamma(2.2), 3e4, 1e6
    total = fgm.Portfolio([fgm.Net(gross, start, width), fgm.Exponential(1)]).aggregate()

    def over(weight, low, high):
        return integrate.quad(
            lambda t: weight(x := math.exp(t)) * gross.sf(x) * x, *np.log([low, high])
        )[0]

    mean = gross.mean() - over(lambda x: 1, start, start + width)
    square = gross.moment(2) - over(lambda x: 2 * x, start, start + width)
    square -= over(lambda x: 2 * width, start + width, 1e40)
    assert total.mean() == pytest.approx(mean + 1, rel=1e-9)
    assert total.variance() == pytest.approx(square - mean**2 + 1, rel=1e-6)
