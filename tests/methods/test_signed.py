"""Sums of risks that can be negative."""

import itertools
import logging
import math
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import fastfgm as fgm
from fastfgm.methods.lattice.risks import DiscretizedRisks
from fastfgm.methods.truncation import Scales
from fastfgm.portfolio import book_of

CLAIMS = stats.lognorm(1.0, scale=3)
PARETO = stats.lomax(2.5, scale=4)


class Result:
    """A premium less claims, written out for the reference."""

    def __init__(self, claims, premium):
        self.sf = lambda x: claims.cdf(premium - x)
        self.cdf = lambda x: claims.sf(premium - x)
        self.ppf = lambda u: premium - claims.isf(u)
        self.isf = lambda u: premium - claims.ppf(u)


PAIRS = {
    "normals": [(stats.norm(1, 2),) * 2, (stats.norm(-3, 0.5),) * 2],
    "students": [(stats.t(4),) * 2, (stats.t(2.5, 1, 3),) * 2],
    "a student of no variance": [(stats.t(1.8),) * 2, (stats.norm(),) * 2],
    "a shifted gamma": [(stats.gamma(3, loc=-5),) * 2, (stats.logistic(0, 2),) * 2],
    "premium less claims": [(fgm.Scaled(CLAIMS, -1, 6), Result(CLAIMS, 6)), (stats.norm(),) * 2],
    "heavy on both sides": [(fgm.Scaled(PARETO, -1, 2), Result(PARETO, 2)), (CLAIMS, CLAIMS)],
}


def over_first(one, two, theta, s, weight):
    """E[weight(X); X + Y > s], from the copula's conditional law, in the normal score of X."""

    def integrand(z):
        x = one.ppf(special.ndtr(z)) if z < 0 else one.isf(special.ndtr(-z))
        above = two.sf(s - x) * (1 - theta * two.cdf(s - x) * (1 - 2 * special.ndtr(z)))
        return weight(x) * above * stats.norm.pdf(z)

    edges = np.arange(-12, 12.1, 1.5)
    return sum(
        integrate.quad(integrand, a, b, epsabs=1e-13, epsrel=1e-10)[0]
        for a, b in itertools.pairwise(edges)
    )


@pytest.mark.parametrize("level", [0.005, 0.5, 0.99])
@pytest.mark.parametrize("name", PAIRS)
def test_a_pair_matches_quadrature(name, level):
    (first, one), (second, two) = PAIRS[name]
    total = fgm.Portfolio([first, second], fgm.Natural(2, {(0, 1): 0.7})).aggregate()
    var = total.value_at_risk(level)
    beyond = over_first(one, two, 0.7, var, np.ones_like)
    assert beyond == pytest.approx(1 - level, abs=2e-6 * min(level, 1 - level))
    assert total.cdf(var) == pytest.approx(1 - beyond, rel=1e-6)
    shares = np.array([over_first(*pair, 0.7, var, np.array) for pair in ((one, two), (two, one))])
    assert_allclose(total.tail_allocation(var), shares, atol=2e-6 * beyond * max(abs(var), 2))
    assert_allclose(total.tvar_allocation(level), shares / beyond, atol=2e-6 * max(abs(var), 2))
    assert total.tvar(level) == pytest.approx(shares.sum() / beyond, rel=1e-6, abs=1e-6)


def test_two_standard_normals():
    portfolio = fgm.Portfolio([stats.norm(), stats.norm()], fgm.EPD(2))
    total = portfolio.aggregate()
    assert_allclose([portfolio.variance(), total.variance()], 2 + 2 / math.pi, rtol=1e-12)
    pair = stats.norm(), stats.norm(), 1.0, total.value_at_risk(0.99)
    tvar = 2 * over_first(*pair, np.array) / 0.01
    assert over_first(*pair, np.ones_like) == pytest.approx(0.01, rel=5e-7)
    assert total.tvar(0.99) == pytest.approx(tvar, rel=1e-7)
    assert total.value_at_risk(0.5) == pytest.approx(0, abs=1e-7)
    assert (total.mean(), total.ppf(0), total.ppf(1)) == (0, -math.inf, math.inf)
    assert pickle.loads(pickle.dumps(total)).tvar(0.99) == pytest.approx(tvar)


@pytest.mark.parametrize("d", [1, 3, pytest.param(2000, marks=pytest.mark.slow)])
def test_independent_normals_add_up_to_a_normal(d):
    rng = np.random.default_rng(d)
    means, sds = rng.normal(0, 10, d), rng.uniform(1, 30, d)
    portfolio = fgm.Portfolio([stats.norm(*own) for own in zip(means, sds, strict=True)])
    total, true = portfolio.aggregate(), stats.norm(means.sum(), np.linalg.norm(sds))
    x = true.mean() + true.std() * np.array([-12, -4, 0.1, 3, 12])
    for query in "cdf", "sf", "pdf":
        assert_allclose(getattr(total, query)(x), getattr(true, query)(x), rtol=1e-6)
    levels = np.array([1e-6, 0.3, 0.995])
    assert_allclose(total.ppf(levels), true.ppf(levels), rtol=0, atol=1e-6 * true.std())
    parts, mills = sds**2 / true.var(), stats.norm.pdf(special.ndtri(0.995)) / 0.005
    near = {"rtol": 0, "atol": 1e-6 * true.std()}
    assert_allclose(total.tvar_allocation(0.995), means + parts * true.std() * mills, **near)
    assert_allclose(total.conditional_means(x[3]), means + parts * (x[3] - true.mean()), **near)
    t = 0.5 / true.std()
    assert portfolio.laplace(t) == pytest.approx(math.exp(0.125 - t * true.mean()), rel=1e-8)
    assert portfolio.kurtosis() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", ["markov", "epd", "end", "table"])
def test_recoveries_match_enumeration(name):
    rng = np.random.default_rng(3)
    copula, law = reference.structure(name, 3, rng)
    cells = [rng.integers(0, 9, 30) for _ in range(3)]
    lows, pmfs = np.array([-7, -2, 1]), [np.bincount(own) / 30 for own in cells]
    risks = [fgm.Empirical((own + low) / 10) for own, low in zip(cells, lows, strict=True)]
    total, pmf = fgm.Portfolio(risks, copula).aggregate(), reference.total(pmfs, law)
    x = (np.arange(len(pmf)) + lows.sum()) / 10
    assert_allclose(total.pmf(x), pmf, atol=1e-13)
    assert_allclose(total.value_at_risk(total.cdf(x[pmf > 1e-9])), x[pmf > 1e-9], atol=1e-14)
    shares = (reference.allocations(pmfs, law) + np.outer(pmf, lows)) / 10
    assert_allclose(total.expected_allocation(x), shares, atol=1e-12)
    assert_allclose(total.conditional_means(0.0), (shares / pmf.clip(1e-99)[:, None])[x == 0][0])
    for level in 0.1, 0.9:
        expected = reference.tail_weights(pmf, level)[1] @ shares
        assert_allclose(total.tvar_allocation(level), expected, atol=1e-11)


def test_counts_of_either_sign():
    difference = stats.skellam(7, 5)
    pair = fgm.Portfolio([stats.poisson(7), fgm.Scaled(stats.poisson(5), -1)])
    x = np.arange(-25, 30)
    for portfolio in pair, fgm.Portfolio([stats.skellam(3, 4), stats.skellam(4, 1)]):
        assert_allclose(portfolio.aggregate().pmf(x), difference.pmf(x), rtol=1e-7)
        assert_allclose([portfolio.mean(), portfolio.variance()], [2, 12])


def test_a_premium_less_a_random_sum():
    claims = fgm.Compound(stats.poisson(4), fgm.Gamma(2, 5))
    portfolio = fgm.Portfolio([fgm.Scaled(claims, -1, 50), fgm.Scaled(claims, -1, 45)])
    total, n = portfolio.aggregate(), np.arange(1, 80)
    for level in 0.005, 0.4, 0.95:
        ruin = stats.poisson(8).pmf(n) @ stats.gamma(2 * n, scale=5).sf(95 - total.ppf(level))
        assert ruin == pytest.approx(level, rel=2e-6)
    assert_allclose([total.mean(), total.variance()], [15, 1200], rtol=1e-7)
    assert total.pmf(95) == pytest.approx(math.exp(-8), rel=1e-6)
    low, high = portfolio.bounds(0.02).value_at_risk(0.005)
    assert low < total.ppf(0.005) < high < low + 1


@pytest.mark.parametrize("name", PAIRS)
def test_bounds_and_spans_hold_for_either_sign(name):
    portfolio = fgm.Portfolio([risk for risk, _ in PAIRS[name]], fgm.EPD(2))
    total, bounds, rounded = (
        portfolio.aggregate(),
        portfolio.bounds(0.05),
        portfolio.aggregate(0.05),
    )
    for query, at in ("value_at_risk", [0.01, 0.9]), ("tvar", [0.01, 0.9]), ("cdf", [-3, 2]):
        (low, high), true = getattr(bounds, query)(at), getattr(total, query)(at)
        assert (low <= true).all() and (true <= high).all() and (high - low < 0.11).all()
        assert_allclose(getattr(rounded, query)(at), true, atol=0.03)
    assert rounded.mean() == pytest.approx(portfolio.mean(), abs=1e-4)
    assert rounded.variance() == pytest.approx(portfolio.variance(), rel=1e-3)


@pytest.mark.parametrize("order", [2, 5])
def test_moments_and_samples_agree(order):
    risks = [
        stats.t(9),
        fgm.Scaled(fgm.Gamma(2, 1), -2, 3),
        fgm.RiskMixture([stats.norm(-4, 1), fgm.Exponential(1)], [0.3, 0.7]),
        fgm.Layer(stats.laplace(0.5), limit=2),
        fgm.Scaled(fgm.Compound(stats.poisson(2), fgm.Exponential(1)), -1),
    ]
    portfolio = fgm.Portfolio(risks, fgm.EPD(5, order))
    draws, total = portfolio.sample(200_000, rng=0), portfolio.aggregate()
    sums = draws.sum(axis=1)
    assert_allclose(portfolio.covariance(), np.cov(draws.T), rtol=0.03, atol=0.02)
    assert portfolio.skewness() == pytest.approx(stats.skew(sums), abs=0.03)
    assert portfolio.mean() == pytest.approx(sums.mean(), abs=0.05)
    assert (sums <= total.value_at_risk(0.1)).mean() == pytest.approx(0.1, abs=0.003)
    tail = draws[sums > total.value_at_risk(0.9)].mean(axis=0)
    assert_allclose(total.summary(0.9)["allocated_tvar"], tail, atol=0.04)
    own = np.sort(draws, axis=0)[-20_000:].mean(axis=0)
    assert_allclose(total.summary(0.9)["standalone_tvar"], own, atol=0.04)


def test_a_custom_risk_on_the_whole_line():
    @dataclass(frozen=True)
    class Logistic(fgm.Risk):
        loc: float

        def cdf(self, x):
            return special.expit(x - self.loc)

        def sf(self, x):
            return special.expit(self.loc - x)

        def support(self):
            return -math.inf, math.inf

    pairs = [Logistic(-1), Logistic(-2)], [stats.logistic(-1), stats.logistic(-2)]
    ours, known = (fgm.Portfolio(pair, fgm.EPD(2)).aggregate() for pair in pairs)
    assert_allclose(ours.tvar([0, 0.01, 0.99]), known.tvar([0, 0.01, 0.99]), rtol=1e-6)


def test_a_left_tail_with_no_mean_is_refused():
    with pytest.raises(fgm.InputError, match="left tail is so heavy"):
        fgm.Portfolio([stats.cauchy(), stats.norm()]).aggregate()
    with pytest.raises(fgm.InputError, match="both tails"):
        fgm.Portfolio([stats.t(2.5)]).moment(3)
    with pytest.raises(fgm.LimitError, match="infinite or out of reach"):
        fgm.Portfolio([stats.t(5)]).laplace(0.1)
    with pytest.raises(fgm.InputError, match="claims of 0 or more"):
        fgm.Compound(stats.poisson(1), stats.norm())
    assert fgm.Scaled(fgm.ParetoIV(0.9, 1), -1).mean() == -math.inf
    assert fgm.Portfolio([stats.t(1.8)]).variance() == math.inf


@pytest.mark.parametrize("first_cut", [None, 256])
def test_premiums_less_fixed_sums_are_the_mirror_of_the_sums(first_cut, monkeypatch):
    """A lattice that is first cut far too short must grow, since most risks lie past the cut."""
    amounts = 1000.0 * np.random.default_rng(0).integers(10, 500, 300)
    claims = [fgm.Compound(stats.bernoulli(0.01), fgm.Empirical([own])) for own in amounts]
    expected = 300 * 3000 - fgm.Portfolio(claims, fgm.Markov(300, 0.5)).aggregate().ppf([0.9, 0.3])
    if first_cut:
        monkeypatch.setattr(DiscretizedRisks, "first_cut", lambda _: first_cut)
    results = fgm.Portfolio([fgm.Scaled(own, -1, 3000) for own in claims], fgm.Markov(300, 0.5))
    assert_allclose(results.aggregate(span=1000).ppf([0.1, 0.7]), expected, rtol=1e-12)


@pytest.mark.parametrize("losses", [[0.1, 0.7, 1.3], [0.1, math.e, math.pi], None])
def test_a_large_premium_moves_no_atom(losses):
    claim = fgm.Empirical(losses) if losses else fgm.Layer(fgm.Exponential(1), limit=0.7)
    plain = fgm.Portfolio([claim] * 2).aggregate()
    total = fgm.Portfolio([claim, claim, fgm.Empirical([-7_654_321.1])]).aggregate()
    atoms = np.add.outer(*[losses or [0.7]] * 2).ravel()
    for query in "pmf", "cdf":
        assert_allclose(getattr(total, query)(atoms - 7_654_321.1), getattr(plain, query)(atoms))
    assert_allclose(total.tvar_allocation(0.8)[:2], plain.tvar_allocation(0.8), rtol=1e-5)


def test_a_long_book_does_not_deepen_the_cut_of_its_one_heavy_gain():
    """A series must span the depth of the cut, so a deep one would spend the work budget."""
    shapes, (gain, loss) = np.linspace(1, 2, 20_000), (stats.lomax(3, scale=30), stats.lomax(2.5))
    rows = [
        {"distribution": "lomax", "alpha": 3, "sigma": 30, "multiplier": -1},
        {"distribution": "lomax", "alpha": 2.5, "sigma": 1},
    ]
    small = pd.DataFrame({"distribution": "gamma", "shape": shapes, "scale": 1.0})
    portfolio = fgm.Portfolio.from_frame(pd.concat([small, pd.DataFrame(rows)], ignore_index=True))
    assert Scales.of(book_of(portfolio)).depth < 2 * gain.isf(3e-7)
    var, scores = portfolio.aggregate().value_at_risk(0.995), np.arange(-8, 8, 0.02)
    weights, tails = 0.02 * stats.norm.pdf(scores), stats.norm.sf(scores)
    given = stats.gamma(shapes.sum()).sf(var + gain.isf(tails)[:, None] - loss.isf(tails))
    assert weights @ given @ weights == pytest.approx(0.005, rel=1e-4)


def test_a_truncation_that_is_sure_to_be_too_shallow_is_not_summed(caplog):
    """Under a common factor its error is bounded by the gain's own tail, which needs no sum."""
    risks = [fgm.Lognormal(0, 0.5), fgm.Scaled(stats.lomax(4, scale=0.1), -1)]
    portfolio = fgm.Portfolio(risks, fgm.GaussianCopula.from_loadings([0.5, 0.5]))
    caplog.set_level(logging.DEBUG, "fastfgm")
    found = portfolio.aggregate().sf(7.0)
    assert caplog.text.count("method inversion") == 2
    scores, weights = np.polynomial.hermite_e.hermegauss(80)
    gains = stats.lomax(4, scale=0.1).isf(stats.norm.cdf(scores))
    given = stats.norm.sf((np.log(7 + gains) / 0.5 - 0.25 * scores) / math.sqrt(1 - 0.25**2))
    assert found == pytest.approx(weights @ given / weights.sum(), rel=1e-6)
