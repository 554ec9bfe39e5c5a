"""Far tails and heavy tails of lattice sums."""

import math

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastfgm as fgm
from fastfgm.results.distribution import law_of

TAILS = 10.0 ** -np.array([4, 10, 17, 40, 70, 100])


@pytest.mark.parametrize(
    ("risks", "law"),
    [
        ([stats.bernoulli(0.5)] * 2000, stats.binom(2000, 0.5)),
        ([stats.poisson(k) for k in (0.5, 2, 4.5)], stats.poisson(7)),
        ([stats.nbinom(1, 0.3)] * 4, stats.nbinom(4, 0.3)),
        ([fgm.Compound(stats.poisson(2e4), fgm.Discrete([0.5, 0.5]))], stats.poisson(1e4)),
        ([fgm.Discrete([1, 1e-21])] * 9, stats.binom(9, 1e-21)),
        ([stats.poisson(3e4)] * 2, stats.poisson(6e4)),
        (
            [fgm.Compound(stats.poisson(20), fgm.Discrete([0.5, 0.5])), stats.poisson(1)],
            stats.poisson(11),
        ),
    ],
)
def test_light_tails_down_to_1e_100(risks, law):
    cells = np.arange(80_000)
    pmf = law.pmf(cells)
    sf = np.append(np.cumsum(pmf[:0:-1])[::-1], 0)
    x = np.searchsorted(-sf, -TAILS)
    total = fgm.Portfolio(risks).aggregate()
    assert_allclose(total.sf(x), sf[x], rtol=1e-8)
    assert_allclose(total.pmf(x), pmf[x], rtol=1e-8)
    assert_array_equal(fgm.Portfolio(risks).aggregate().isf(TAILS), x)
    assert_array_equal(total.ppf(TAILS), np.searchsorted(np.cumsum(pmf), TAILS))


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_tilting_reweighs_the_copula(name):
    copula, law = reference.structure(name, 5, np.random.default_rng(1))
    pmfs = [stats.binom(40, p).pmf(np.arange(41)) for p in (0.1, 0.2, 0.3, 0.4, 0.5)]
    pmf, shares = reference.total(pmfs, law), reference.allocations(pmfs, law)
    total, x = fgm.Portfolio.from_pmfs(pmfs, copula).aggregate(), np.flatnonzero(pmf > 1e-100)
    assert pmf[x].min() < 1e-95
    assert_allclose(
        total.conditional_means(x[::7]), (shares[x] / pmf[x, None])[::7], rtol=1e-7, atol=1e-12
    )
    assert_allclose(total.pmf(x), pmf[x], rtol=1e-8)
    assert_allclose(total.sf(x - 1), np.cumsum(pmf[::-1])[::-1][x], rtol=1e-8)


def test_ordinary_queries_use_no_tilt():
    total = fgm.Portfolio([stats.poisson(3)] * 50, fgm.Markov(50, 0.5)).aggregate()
    total.tvar_allocation([0.9, 0.999]), total.cdf(np.arange(130, 400)), total.sf(200)
    assert len(law_of(total).sum.pmfs) == 1


def test_between_the_modes_of_epd_noise_is_not_divided_by_noise():
    total = fgm.Portfolio([stats.bernoulli(0.5)] * 2000, fgm.EPD(2000)).aggregate()
    with pytest.raises(fgm.LimitError, match="too small"):
        total.conditional_means(1000)
    with pytest.warns(fgm.AccuracyWarning):
        assert total.pmf(1000) == 0
    assert total.pmf(1900) == pytest.approx(stats.binom(2000, 0.75).pmf(1900) / 2, rel=1e-8)


def test_a_query_beyond_the_grid_extends_it():
    for risk in (fgm.Exponential(1), fgm.ParetoIV(2.5, 1)):
        total = fgm.Portfolio([risk]).aggregate(span=0.05)
        assert total.value_at_risk(1 - 1e-9) == pytest.approx(risk.isf(1e-9), abs=0.05)
    assert fgm.Exponential(1).isf(1e-9) == pytest.approx(20.7233, abs=1e-4)


def test_an_infinite_mean_gives_finite_var_and_infinite_tvar():
    portfolio = fgm.Portfolio([fgm.ParetoIV(0.5, 1), fgm.Exponential(1)], fgm.EPD(2))
    for total in (portfolio.aggregate(), portfolio.aggregate(span=0.5)):
        assert total.value_at_risk(0.99) == pytest.approx(1e4, abs=3)
        assert (
            total.tvar(0.99) == total.mean() == total.variance() == total.stop_loss(5) == math.inf
        )
        shares = total.tvar_allocation(0.99)
        assert shares[0] == math.inf
        assert shares[1] == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("method", ["upper", "lower", "rounding", "unbiased"])
def test_a_cut_heavy_tail_loses_nothing(method):
    """Below the cut the sum needs only the risks' first cells, and above it only their means."""
    lomax, span, size = stats.lomax(1.2), 2.0, 1500
    j = np.arange(4_000_000.0)
    if method == "unbiased":
        tail = -np.diff((1 + np.append(j, len(j)) * span) ** -0.2) / 0.2 / span
        mean = 5.0
    else:
        offset = {"upper": 1, "lower": 0, "rounding": 0.5}[method]
        tail = lomax.sf((j + offset) * span)
        mean = span * tail.sum() + (1 + (len(j) + offset - 0.5) * span) ** -0.2 / 0.2
    pmf = np.append(-np.diff(np.append(1, tail[:size])), tail[size - 1])
    copula, law = reference.structure("natural", 3, np.random.default_rng(0))
    body, shares = (
        reference.total([pmf] * 3, law)[:size],
        reference.allocations([pmf] * 3, law)[:size],
    )
    total = fgm.Portfolio([lomax] * 3, copula).aggregate(span, method)
    var = int(np.argmax(np.cumsum(body) >= 0.995))
    part = (np.cumsum(body)[var] - 0.995) / body[var]
    expected = (mean - span * (shares[: var + 1].sum(axis=0) - part * shares[var])) / 0.005
    assert total.value_at_risk(0.995) == var * span
    assert total.mean() == pytest.approx(3 * mean, rel=1e-12)
    assert_allclose(total.tvar_allocation(0.995), expected, rtol=1e-10)
    assert_allclose(total.cdf(np.arange(size) * span), np.cumsum(body), rtol=0, atol=1e-13)


def test_answers_do_not_depend_on_earlier_queries():
    portfolio = fgm.Portfolio([fgm.ParetoIV(1.2, 1), fgm.Lognormal(0, 1)] * 2, fgm.END(4))
    for span, rtol in ((None, 1e-6), (0.25, 1e-11)):
        fresh, used = portfolio.aggregate(span), portfolio.aggregate(span)
        used.value_at_risk([1e-3, 0.9999]), used.sf(5e4)
        assert_allclose(used.tvar([0.5, 0.995]), fresh.tvar([0.5, 0.995]), rtol=rtol)
