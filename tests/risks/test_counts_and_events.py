"""Compound, mixed and zero-modified counts, event loss tables, and the largest claim."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from fastfgm.families.pooled import PooledFamily
from fastfgm.risks.base import family_of

N = np.arange(400)
COUNTS = {
    "compound": (
        lambda: fgm.Compound(stats.poisson(3), stats.poisson(4)),
        stats.poisson(3).pmf(N) @ stats.poisson(4 * N[:, None]).pmf(N),
    ),
    "mixed": (
        lambda: fgm.RiskMixture([stats.poisson(2), stats.nbinom(3, 0.2)], [0.7, 0.3]),
        0.7 * stats.poisson(2).pmf(N) + 0.3 * stats.nbinom(3, 0.2).pmf(N),
    ),
    "zero-modified": (
        lambda: fgm.ZeroModified(stats.poisson(2), 0.4),
        np.where(N, 0.6 * stats.poisson(2).pmf(N) / (1 - math.exp(-2)), 0.4),
    ),
    "truncated": (
        lambda: fgm.ZeroModified(stats.binom(6, 0.1), 0),
        np.where(N, stats.binom(6, 0.1).pmf(N) / (1 - 0.9**6), 0),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_of_gamma_claims_matches_the_series(name):
    build, pmf = COUNTS[name]
    claims = fgm.Compound(build(), fgm.Gamma(1.5, 2))
    assert build().mean() == pytest.approx(pmf @ N)
    total = fgm.Portfolio([claims]).aggregate()
    for level in 0.6, 0.995, 1 - 1e-9:
        beyond = pmf[1:] @ stats.gamma(1.5 * N[1:], scale=2).sf(total.value_at_risk(level))
        assert beyond == pytest.approx(1 - level, rel=2e-5)
    assert claims.variance() == pytest.approx(6 * pmf @ N + 9 * (pmf @ N**2 - (pmf @ N) ** 2))
    largest, x = claims.largest_claim(), np.array([0, 1, 5, 30.0])
    assert_allclose(
        largest.cdf(x), stats.gamma(1.5, scale=2).cdf(x)[:, None] ** N @ pmf, atol=1e-13
    )
    assert largest.sf(200) == pytest.approx(pmf @ N * stats.gamma(1.5, scale=2).sf(200))
    assert largest.sf(largest.isf(0.01)) == pytest.approx(0.01)


def test_a_poisson_number_of_poisson_counts():
    count = fgm.Compound(stats.poisson(10), stats.poisson(4))
    total = fgm.Compound(count, fgm.Discrete([0, 0.75, 0.25], span=5))
    n, streams = np.arange(400), np.arange(80)
    chances = stats.poisson(4 * streams).pmf(n[:, None]) @ stats.poisson(10).pmf(streams)
    assert total.sf(400) == pytest.approx(chances @ stats.binom(n, 0.25).sf(80 - n), abs=5e-8)


def test_two_fixed_events():
    year = fgm.Compound.from_events([0.1, 0.05], [100, 200])
    largest = year.largest_claim()
    assert year.mean() == pytest.approx(20)
    assert largest.sf(150) == pytest.approx(1 - math.exp(-0.05))
    assert largest.ppf([0.8, 0.9, 0.99]).tolist() == [0, 100, 200]
    mean = 200 * (1 - math.exp(-0.05)) + 100 * (math.exp(-0.05) - math.exp(-0.15))
    assert largest.mean() == pytest.approx(mean)
    assert fgm.Portfolio([largest] * 2, fgm.EPD(2)).aggregate().tvar(0) == pytest.approx(2 * mean)


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    means, cvs = rng.lognormal(10, 1.5, n), np.exp(rng.uniform(-4, 1, n))
    exposures = means * (1 + cvs**2) * (1 + 10 ** rng.uniform(-1, 3, n))
    return rng.uniform(0, 6 / n, n), means, means * cvs, exposures


@pytest.mark.parametrize("n", [1, 5, 3000])
@pytest.mark.parametrize("has_exposures", [True, False])
def test_an_events_loss_is_the_mixture_of_all(n, has_exposures):
    rates, means, sds, exposures = table(n)
    year = fgm.Compound.from_events(rates, means, sds, exposures if has_exposures else None)
    assert isinstance(family_of(year.severity), PooledFamily)
    each = stats.gamma((means / sds) ** 2, scale=sds**2 / means)
    if has_exposures:
        total = means * (exposures - means) / sds**2 - 1
        each = stats.beta(total * means / exposures, total * (1 - means / exposures), 0, exposures)
    x = np.append(
        np.geomspace(1e-3, means.max(), 150), np.minimum(exposures[:9] * 0.999, means.max())
    )
    passing = each.sf(x[:, None]) @ rates
    assert_allclose(year.largest_claim().sf(x), -np.expm1(-passing), rtol=2e-9, atol=1e-16)
    assert_allclose(
        [year.mean(), year.variance()], [rates @ means, rates @ (means**2 + sds**2)], 1e-7
    )


def test_a_table_is_the_sum_of_its_events_one_by_one():
    rates, means, sds, exposures = table(40, seed=1)
    sds[:5], exposures[-5:] = 0, math.inf
    columns = rates, means, sds, exposures
    singles = [fgm.Compound.from_events(*(own[[k]] for own in columns)) for k in range(40)]
    whole = fgm.Compound.from_events(*columns)
    ours, known = (fgm.Portfolio(risks).aggregate() for risks in ([whole], singles))
    assert_allclose(ours.tvar([0.9, 0.995]), known.tvar([0.9, 0.995]), rtol=2e-6)
    draws = whole.sample(100_000, rng=0)
    assert (draws > ours.value_at_risk(0.9)).mean() == pytest.approx(0.1, abs=0.004)


def test_a_lognormal_from_two_quantiles():
    risk = fgm.Lognormal.from_quantiles({0.99: 5e6, 0.1: 2e4})
    assert_allclose(stats.lognorm(risk.sigma, scale=math.exp(risk.mu)).ppf([0.1, 0.99]), [2e4, 5e6])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fgm.ZeroModified(stats.poisson(0), 0.5), "never above 0"),
        (lambda: fgm.ZeroModified(stats.gamma(1), 0.5), "count must be a distribution on"),
        (lambda: fgm.ZeroModified(stats.poisson(1), 1.5), "zero_probability must be between"),
        (lambda: fgm.Compound(stats.skellam(1, 1), stats.expon()), "on 0, 1, 2"),
        (lambda: fgm.Compound.from_events([1, 1], [5]), "2 rates but 1 means"),
        (lambda: fgm.Compound.from_events([1, -1], [5, 5]), "event 1: its rate must be"),
        (lambda: fgm.Compound.from_events([1], [5], [1], [4]), "above its exposure"),
        (lambda: fgm.Compound.from_events([1], [5], [6], [10]), "is under 5"),
        (lambda: fgm.Lognormal.from_quantiles({0.5: 1}), "two levels"),
        (lambda: fgm.Lognormal.from_quantiles({5: 1, 95: 2}), "for 5% write 0.05"),
        (lambda: fgm.Lognormal.from_quantiles({0.1: 2, 0.9: 1}), "must rise"),
        (lambda: fgm.Lognormal.from_quantiles({0: 1, 0.9: 2}), "strictly between"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(fgm.InputError, match=message):
        build()
