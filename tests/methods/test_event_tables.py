"""Event loss tables of fixed losses, whose sums are all atoms, against a plain lattice."""

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import fastfgm as fgm
from bench.events import event_table
from fastfgm.errors import collected_warnings
from fastfgm.results.distribution import law_of

LEVELS = np.array([0.9, 0.99, 0.999])


def table(seed, count, frequency, digits):
    """Whole amounts, with a VaR of a million or two at the last level."""
    rng = np.random.default_rng(seed)
    amounts = rng.lognormal(0, 1.5, count)
    rates = rng.lognormal(0, 1, count) / amounts**0.3
    rates *= frequency / rates.sum()
    amounts *= 6e5 / amounts[np.argsort(amounts)][-max(count // 500, 1)]
    unit = 10 ** (np.floor(np.log10(amounts)) - digits + 1)
    amounts = np.maximum(np.rint(np.rint(amounts / unit) * unit), 1).astype(int)
    return rates, amounts, np.arange(count) % 3


def on_every_unit(rates, amounts, perils, top):
    """The VaRs, and each peril's share of TVaR, by damped FFTs."""
    length = scipy.fft.next_fast_len(5 * top // 2, real=True)
    damping, held = np.exp(-22 / length * np.arange(top)), amounts < top

    def transform(weights):
        return scipy.fft.rfft(np.bincount(amounts[held], weights[held], top) * damping, length)

    whole = np.exp(transform(rates) - rates.sum())
    pmf = scipy.fft.irfft(whole, length)[:top] / damping
    var = np.cumsum(pmf).searchsorted(LEVELS)
    inside, shares = (np.cumsum(pmf)[var] - LEVELS) / pmf[var], []
    for peril in range(3):
        means = rates * amounts * (perils == peril)
        own = scipy.fft.irfft(whole * transform(means), length)[:top] / damping
        shares.append((means.sum() - np.cumsum(own)[var] + inside * own[var]) / (1 - LEVELS))
    return var, np.transpose(shares)


@pytest.mark.parametrize(
    ("seed", "count", "frequency", "digits"),
    [(0, 100, 5, 9), (1, 15, 2.5, 9), (2, 3000, 3, 9), (3, 600, 0.5, 9), (4, 300, 2, 2)],
)
def test_var_and_shares_match_a_lattice_of_every_unit(seed, count, frequency, digits, stored):
    rates, amounts, perils = table(seed, count, frequency, digits)
    risks = [fgm.Compound.from_events(rates[perils == k], amounts[perils == k]) for k in range(3)]
    total = fgm.Portfolio(risks).aggregate()
    found = total.value_at_risk(LEVELS)
    top = int(1.01 * found[-1])
    known = stored(lambda: np.column_stack(on_every_unit(rates, amounts, perils, top)))
    var, shares = known[:, 0], known[:, 1:]
    assert_allclose(found, var, rtol=1e-6)
    errors = np.abs(total.tvar_allocation(LEVELS) - shares).max(axis=1)
    assert (errors <= 1e-6 * shares.sum(axis=1)).all()


def perils_of(frame):
    return [
        fgm.Compound.from_events(own["rate"], own["mean"], own.get("sd"), own.get("exposure"))
        for _, own in frame.groupby("peril")
    ]


@pytest.mark.parametrize("count", [100, 10_000])
def test_a_short_table_needs_no_long_series(count):
    """Listed peril by peril, in a window for the whole body, these took a million terms."""
    total = fgm.Portfolio(perils_of(event_table(count, varies=False))).aggregate()
    total.value_at_risk(0.995)
    assert law_of(total).sizes().frequencies <= 2**16


def test_fixed_losses_among_varying_ones_are_their_own_perils_sum():
    frame = event_table(300, varies=True)
    frame.loc[::3, "sd"] = 0.0
    apart = [*perils_of(frame[frame["sd"] == 0]), *perils_of(frame[frame["sd"] > 0])]
    mixed, known = (fgm.Portfolio(own).aggregate(rtol=1e-5) for own in (perils_of(frame), apart))
    assert_allclose(mixed.value_at_risk(0.99), known.value_at_risk(0.99), rtol=2e-5)
    shares = known.tvar_allocation(0.99).reshape(2, 3).sum(axis=0)
    assert_allclose(mixed.tvar_allocation(0.99), shares, atol=2e-5 * shares.sum())
    assert mixed.variance() == pytest.approx(
        frame["rate"] @ (frame["mean"] ** 2 + frame["sd"] ** 2)
    )


@pytest.mark.slow
def test_under_a_copula_a_rough_table_says_once_how_near_it_came():
    portfolio = fgm.Portfolio(perils_of(event_table(100, varies=False)), fgm.EPD(3))
    total, coarse = portfolio.aggregate(), portfolio.aggregate(span=100)
    with collected_warnings() as warnings:
        var, tvar = total.value_at_risk(0.99), total.tvar(0.99)
    assert len(set(warnings)) == 1
    assert "cannot be tabulated more finely" in warnings[0]
    assert var == pytest.approx(coarse.value_at_risk(0.99), rel=6e-5)
    assert tvar == pytest.approx(coarse.tvar(0.99), rel=1e-5)
