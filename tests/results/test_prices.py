"""Distortion prices and their shares."""

import math

import numpy as np
import pytest
import reference
from forcing import by_inversion
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm
from bench.events import event_table
from fastfgm.distortions import dual_power, proportional_hazard, wang


def alone(risk):
    return fgm.Portfolio([risk]).aggregate()


@pytest.mark.parametrize(
    ("risk", "distortion", "price"),
    [
        (fgm.Lognormal(0, 1), wang(0.5), math.e),
        (fgm.Lognormal(10, 2), wang(-0.3), math.exp(11.4)),
        (fgm.Exponential(1), proportional_hazard(0.5), 2),
        (fgm.Exponential(1), proportional_hazard(0.15), 1 / 0.15),
        (fgm.Exponential(2), dual_power(3), 11 / 12),
        (fgm.ParetoIV(3, 5), proportional_hazard(0.5), 10),
        (fgm.ParetoIV(2, 1), proportional_hazard(0.55), 10),
        (fgm.ParetoIV(1.5, 1), lambda u: 1 - (1 - u) ** 2, 3.5),
        (stats.norm(-3, 2), wang(1.5), 0),
        (stats.uniform(2, 3), math.sqrt, 4),
        (fgm.Empirical([7]), wang(2), 7),
        (fgm.Scaled(fgm.Exponential(1), -1), dual_power(2), -0.5),
        (fgm.Layer(fgm.Exponential(1), 1, 2), math.sqrt, 2 * (math.exp(-0.5) - math.exp(-1.5))),
    ],
)
def test_closed_forms(risk, distortion, price):
    total = alone(risk)
    assert total.distorted_mean(distortion) == pytest.approx(price, rel=1e-6, abs=1e-6)
    assert total.distortion_allocation(distortion) == pytest.approx([price], rel=1e-6, abs=1e-6)


def test_the_shares_of_normals():
    means, sds = np.arange(-20.0, 30), np.linspace(1, 9, 50)
    total = fgm.Portfolio([stats.norm(*own) for own in zip(means, sds, strict=True)]).aggregate()
    expected = means + 0.8 * sds**2 / np.linalg.norm(sds)
    assert_allclose(total.distortion_allocation(wang(0.8)), expected, atol=1e-5)


@pytest.mark.parametrize("distortion", [wang(0.7), proportional_hazard(0.4), dual_power(5)])
@pytest.mark.parametrize("span", [0.5, math.pi])
def test_a_lattice_matches_enumeration(distortion, span):
    rng = np.random.default_rng(1)
    copula, law = reference.structure("table", 4, rng)
    pmfs = reference.ragged(4, rng, widest=90)
    total = fgm.Portfolio([fgm.Discrete(pmf, span) for pmf in pmfs], copula).aggregate()
    pmf = reference.total(pmfs, law)
    weights = -np.diff(distortion(np.append(np.cumsum(pmf[::-1])[::-1], 0).clip(0, 1)))
    shares = weights / pmf.clip(1e-300) @ reference.allocations(pmfs, law) * span
    assert total.distorted_mean(distortion) == pytest.approx(shares.sum(), rel=1e-6)
    assert_allclose(total.distortion_allocation(distortion), shares, atol=1e-6 * shares.sum())


def test_a_history_of_unrelated_amounts():
    losses = np.sort(np.random.default_rng(0).lognormal(0, 1, 200))
    weights = np.diff(wang(0.5)(np.arange(201) / 200))[::-1]
    price = alone(fgm.Empirical(losses)).distorted_mean(wang(0.5))
    assert price == pytest.approx(weights @ losses, rel=1e-12)
    pair = fgm.Portfolio([fgm.Empirical(losses), fgm.Empirical([-1])]).aggregate()
    assert_allclose(pair.distortion_allocation(wang(0.5)), [price, -1], rtol=1e-9)


def test_tvar_and_var_are_distortions():
    risks = [fgm.Lognormal(0, 1), fgm.Compound(stats.poisson(2), fgm.Gamma(2, 1)), stats.t(6)]
    total = fgm.Portfolio(risks, fgm.Markov(3, 0.5)).aggregate()
    shares = total.distortion_allocation(lambda u: min(u / 0.01, 1))
    assert_allclose(shares, total.tvar_allocation(0.99), atol=2e-6 * total.tvar(0.99))
    assert total.distorted_mean(lambda u: u > 0.01) == pytest.approx(total.ppf(0.99), rel=2e-6)


def test_shares_are_the_slopes_of_the_price():
    def total(scale):
        risks = [fgm.Scaled(fgm.Lognormal(0, 0.8), scale), fgm.Gamma(2, 1), fgm.Weibull(0.8, 2)]
        return fgm.Portfolio(risks, fgm.EPD(3)).aggregate(rtol=1e-8)

    up, down = (total(1 + step).distorted_mean(wang(0.6)) for step in (1e-3, -1e-3))
    assert total(1).distortion_allocation(wang(0.6))[0] == pytest.approx((up - down) / 2e-3, 1e-5)


def test_an_infinite_price_says_so():
    heavy = fgm.Portfolio([fgm.ParetoIV(2, 1), fgm.Exponential(1)]).aggregate()
    assert heavy.distorted_mean(proportional_hazard(0.5)) == math.inf
    assert alone(fgm.ParetoIV(1, 1)).distorted_mean(wang(0.1)) == math.inf
    assert alone(fgm.Exponential(1)).distorted_mean(lambda u: u > 0) == math.inf
    assert alone(fgm.Scaled(fgm.ParetoIV(2, 1), -1)).distorted_mean(dual_power(0.4)) == -math.inf
    with pytest.raises(fgm.InputError, match="infinite, so it has no shares"):
        heavy.distortion_allocation(proportional_hazard(0.4))


@pytest.mark.parametrize(
    ("distortion", "message"),
    [
        (0.5, "must be a function"),
        (lambda u: 1 - u, "must take 0 to 0 and 1 to 1"),
        (lambda u: u + np.sin(2 * np.pi * u), "must never fall"),
        (lambda u: u * np.log(u), "no finite value at 0"),
    ],
)
def test_bad_distortions(distortion, message):
    with pytest.raises(fgm.InputError, match=message):
        alone(fgm.Exponential(1)).distorted_mean(distortion)


@pytest.mark.parametrize("distortion", [lambda u: np.minimum(u / 1e-3, 1), dual_power(1000)])
def test_a_heavy_tail_that_a_light_body_hides_is_priced(distortion):
    """The tail falls as a normal's at first, which once passed for a steep power."""
    total = fgm.Portfolio([stats.norm(0, 1), fgm.ParetoIV(1.5, 1e-5)]).aggregate()
    slope, start = 1e3, 12.0

    def tail(x):
        return float(distortion(total.sf(x)))

    body = integrate.quad(tail, -start, start, points=[2, total.ppf(0.999), 4], epsabs=1e-9)[0]
    expected = body - start + slope * total.stop_loss(start)
    assert total.distorted_mean(distortion) == pytest.approx(expected, rel=1e-6)


def loans(seed, d):
    rng = np.random.default_rng(seed)
    return rng.lognormal(10, 1, d), rng.integers(4, 15, d) / 40


def shares_by_enumeration(amounts, chances, distortion):
    lost = (np.arange(2 ** len(amounts))[:, None] >> np.arange(len(amounts))) & 1
    lost = lost[np.argsort(lost @ amounts)]
    masses = np.where(lost, chances, 1 - chances).prod(axis=1)
    reached = np.append(np.cumsum(masses[::-1])[::-1], 0).clip(0, 1)
    return -np.diff(distortion(reached)) @ lost * amounts


@pytest.fixture
def inverted():
    """Loans less a premium, by the method that a longer book would get."""

    def total(amounts, chances, premium=0.0, **options):
        risks = [fgm.Discrete([1 - p, p], span) for span, p in zip(amounts, chances, strict=True)]
        return by_inversion(fgm.Portfolio([*risks, fgm.Empirical([-premium])]), **options)

    return total


@pytest.mark.slow
@pytest.mark.parametrize(("distortion", "premium"), [(wang(0.5), 0), (dual_power(3), 1e4)])
def test_the_shares_of_loans_match_enumeration(inverted, distortion, premium):
    amounts, chances = loans(0, 6)
    expected = np.append(shares_by_enumeration(amounts, chances, distortion), -premium)
    shares = inverted(amounts, chances, premium).distortion_allocation(distortion)
    assert_allclose(shares, expected, rtol=0, atol=1e-6 * np.abs(expected).sum())


def test_the_shares_of_an_event_table_are_slopes_of_its_price():
    frame = event_table(3000, varies=False)

    def total(scale):
        perils = [own for _, own in frame.groupby("peril")]
        losses = [own["mean"] * factor for own, factor in zip(perils, (scale, 1, 1), strict=True)]
        risks = map(fgm.Compound.from_events, (own["rate"] for own in perils), losses)
        return fgm.Portfolio(list(risks)).aggregate(rtol=1e-5)

    up, down = (total(1 + step).distorted_mean(dual_power(4)) for step in (0.02, -0.02))
    share = total(1).distortion_allocation(dual_power(4))[0]
    assert share == pytest.approx((up - down) / 0.04, rel=1e-3)


@pytest.mark.slow
def test_outcomes_too_close_to_put_in_order_give_a_warning(inverted):
    amounts, chances = loans(1, 6)
    amounts[1] = amounts[0] * (1 + 1e-9)
    total = inverted(amounts, chances, effort=0.02)
    with pytest.warns(fgm.AccuracyWarning) as caught:
        total.distortion_allocation(wang(0.5))
    assert any("distortion_allocation" in str(own.message) for own in caught)
