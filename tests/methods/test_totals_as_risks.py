"""A `Sum` beside other risks and as a claim, where it is smoothed and needs no full table."""

import logging
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm
from fastfgm.methods import costs
from fastfgm.risks.base import family_of


def has_table(total):
    return "table" in vars(family_of(total).total)


def min_and_max(pmf):
    cdf = np.cumsum(pmf)
    return np.diff([np.append(0, 1 - (1 - cdf) ** 2), np.append(0, cdf**2)])


def under_epd(pmfs):
    spectra = np.fft.rfft([min_and_max(pmf) for pmf in pmfs])
    return np.fft.irfft(spectra.prod(axis=0).mean(axis=0))


UNITS = [
    [(1.5, 4.0, 5.0), (0.7, 9.0, 20.0)],
    [(2.0, 3.0, 2.0), (0.4, 12.0, 9.0)],
    [(0.9, 6.0, 7.0), (3.0, 1.0, 3.0)],
]
"""Each risk's frequency, and its exponential claims' mean and limit."""


def group_on_a_lattice(span, x):
    """Stop-loss premiums and the variance, with each claim's mean kept on the lattice."""
    amounts = span * np.arange(round(1024 / span))

    def compound(frequency, mean, limit):
        limited = mean * -np.expm1(-np.minimum(amounts, limit) / mean)
        claim = -np.diff(np.diff(limited) / span, prepend=1, append=0)
        return np.fft.irfft(np.exp(frequency * (np.fft.rfft(claim) - 1)))

    pmf = under_epd([under_epd([compound(*risk) for risk in unit]) for unit in UNITS])
    variance = pmf @ (amounts - pmf @ amounts) ** 2
    return np.append(np.maximum(amounts - np.c_[x], 0) @ pmf, variance)


def test_a_group_of_rough_units_matches_a_plain_lattice():
    def risk(frequency, mean, limit):
        return fgm.Compound(
            stats.poisson(frequency), fgm.Layer(fgm.Exponential(1 / mean), 0, limit)
        )

    units = [fgm.Sum(fgm.Portfolio([risk(*own) for own in unit], fgm.EPD(2))) for unit in UNITS]
    total, x = fgm.Portfolio(units, fgm.EPD(3)).aggregate(), [20.0, 50.0, 80.0]
    expected = (4 * group_on_a_lattice(2**-7, x) - group_on_a_lattice(2**-6, x)) / 3
    assert_allclose([*total.stop_loss(x), total.variance()], expected, rtol=1e-6)
    assert not any(map(has_table, units))


def test_claims_that_are_sums_of_three_samples_match_a_plain_fourier_series():
    samples = np.sort(np.random.default_rng(0).lognormal(0, [[1.0], [1.2], [0.6]], (3, 500)))
    claim = fgm.Sum(fgm.Portfolio(list(map(fgm.Empirical, samples)), fgm.EPD(3)))
    total = fgm.Portfolio([fgm.Compound(stats.poisson(60), claim)]).aggregate()

    period, masses = 3000.0, min_and_max(np.full(500, 1 / 500))
    waves = 2 * np.pi / period * (np.arange(1500) + 0.5)
    of_claim = (np.exp(1j * samples[:, None] * waves[:, None]) @ masses.T).prod(axis=0).mean(axis=1)
    of_sum = np.exp(60 * (of_claim - 1))

    def sf(x):
        return 0.5 + 2 / period * (of_sum * np.exp(-1j * waves * x) / waves).imag.sum()

    expected = [optimize.brentq(lambda x, q=q: sf(x) - q, 100, 900) for q in (0.5, 0.005)]
    assert_allclose(total.value_at_risk([0.5, 0.995]), expected, rtol=1e-6)
    assert not has_table(claim)


def random_risk(rng):
    size = 10 ** rng.uniform(0, 1.5)
    limit = size * (rng.uniform(1, 4) if rng.random() < 0.5 else 1) if rng.random() < 0.6 else None
    claim = [
        fgm.Lognormal(np.log(size), rng.uniform(0.3, 1.8)),
        stats.lomax(rng.uniform(1.6, 4), scale=size),
        stats.gamma(rng.uniform(0.5, 30), scale=size / 5),
    ][rng.integers(3)]
    claim = fgm.Layer(claim, 0, np.ceil(limit)) if limit else claim
    count = [None, stats.bernoulli(0.3), stats.poisson(rng.uniform(0.5, 20))][rng.integers(3)]
    return claim if count is None else fgm.Compound(count, claim)


@pytest.mark.parametrize("seed", range(6))
def test_independent_units_are_one_book_in_blocks(seed):
    rng = np.random.default_rng(seed)
    books = [
        fgm.Portfolio([random_risk(rng) for _ in range(3)], fgm.Markov(3, rng.uniform(-1, 1)))
        for _ in range(4)
    ]
    nested = fgm.Portfolio(list(map(fgm.Sum, books))).aggregate()
    risks = [risk for book in books for risk in book.risks]
    flat = fgm.Portfolio(risks, fgm.Blocks([book.copula for book in books])).aggregate()
    levels = [0.1, 0.9, 0.999]
    assert_allclose(nested.value_at_risk(levels), flat.value_at_risk(levels), rtol=2e-6)
    assert_allclose(nested.tvar(levels), flat.tvar(levels), rtol=2e-6)
    assert_allclose(nested.variance(), flat.variance(), rtol=1e-6)
    shares = flat.tvar_allocation(0.99).reshape(4, 3).sum(axis=1)
    assert_allclose(nested.tvar_allocation(0.99), shares, atol=2e-6 * shares.sum())


def test_a_lone_unit_beside_a_fixed_sum_keeps_its_atoms():
    claims = fgm.Compound(stats.poisson(1), fgm.Layer(fgm.Exponential(0.1), 0, 10))
    book = fgm.Portfolio([claims, fgm.Layer(fgm.Exponential(0.2), 0, 5)], fgm.EPD(2))
    alone, beside = book.aggregate(), fgm.Portfolio([fgm.Sum(book), fgm.Empirical([1])]).aggregate()
    on_an_atom = alone.cdf(15) - alone.pmf(15) / 2
    assert beside.value_at_risk(on_an_atom) == 16
    x = np.array([7.3, 22.5, 33.3])
    assert_allclose(beside.sf(x + 1), alone.sf(x), rtol=2e-6)


def test_a_franchise_on_a_random_sum_needs_no_table():
    claims = fgm.Compound(stats.poisson(2), fgm.Layer(fgm.Exponential(0.01), 0, 50))
    franchise = fgm.Layer(claims, 100, franchise=True)
    total, alone = (
        fgm.Portfolio([franchise, fgm.Empirical([1])]).aggregate(),
        fgm.Portfolio([claims]),
    )
    # Past the deductible, the franchise pays the whole loss.
    assert_allclose(total.tvar([0.9, 0.99]), alone.aggregate().tvar([0.9, 0.99]) + 1, rtol=1e-6)
    mean = alone.aggregate().stop_loss(100) + 100 * claims.sf(100)
    assert_allclose(total.mean(), mean + 1, rtol=1e-6)
    assert "table" not in vars(family_of(franchise).inner.total)


def test_a_price_spends_one_allowance_on_all_its_series(monkeypatch, caplog):
    """With none, no series grows past the length that any book may have, and it warns."""
    monkeypatch.setattr(costs, "BUDGETS_OF_A_TASK", 0.0)
    amounts = np.round(np.geomspace(358001, 20000003, 25))
    total = fgm.Portfolio([fgm.Empirical([0] * 9 + [own]) for own in amounts]).aggregate()
    with caplog.at_level(logging.DEBUG, "fastfgm"), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        total.distorted_mean(fgm.distortions.wang(0.5))
    steps = [record.args[0] for record in caplog.records if record.levelno == logging.DEBUG]
    assert max(step.plan.terms for step in steps) == costs.SURE_TERMS
    assert "work budget" in str(seen[0].message)
