"""Excess-of-loss treaties, against enumeration, quadrature and a simulation of their wording."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import reference_capital as definition
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm
from bench import towers
from fastfgm import ExcessOfLoss
from fastfgm.errors import collected_warnings

AMOUNTS, CHANCES = np.array([2.0, 10, 25, 40]), np.array([0.6, 0.25, 0.1, 0.05])
CLAIM = fgm.Empirical(np.repeat(AMOUNTS, [12, 5, 2, 1]))
TOWERS = {
    "paid": [ExcessOfLoss(10, 20, reinstatements=1, reinstatement_premium=4)],
    "none": [ExcessOfLoss(5, 10, 0.5, reinstatements=0)],
    "endless": [ExcessOfLoss(8, 20, 0.75, reinstatement_premium=5)],
    "deductible": [ExcessOfLoss(0, 12, reinstatements=2, aggregate_deductible=7)],
    "unlimited": [ExcessOfLoss(20, math.inf, aggregate_deductible=15)],
    "tower": [
        ExcessOfLoss(25, 10, 1, 0),
        ExcessOfLoss(5, 15, 0.8, 1, 3, 5),
        ExcessOfLoss(1, 4, 0.5),
    ],
    "shares": [ExcessOfLoss(10, 20, 0.5, 0), ExcessOfLoss(10, 20, 0.25, 2, 5)],
}


def figures(risk, level):
    total = fgm.Portfolio([risk]).aggregate()
    return total.mean(), total.value_at_risk(level), total.tvar(level)


@pytest.mark.parametrize(
    ("premium", "right"), [(4, [18.4888196, 64, 76.636245]), (0, [17.2306207, 60, 72.680385])]
)
def test_one_reinstatement(premium, right):
    treaty = ExcessOfLoss(10, 20, reinstatements=1, reinstatement_premium=premium)
    assert_allclose(
        figures(fgm.Compound(stats.poisson(3), CLAIM).net_of(treaty), 0.99), right, 1e-8
    )


@pytest.fixture(scope="module")
def years():
    """Every year of up to 15 claims, and its chance given that number."""
    counts, chances = definition.tallies(CHANCES, 15)
    number = counts.sum(axis=1)
    return definition.claims_of(counts, AMOUNTS), number, chances / stats.poisson(1).pmf(number)


@pytest.mark.parametrize(
    "count",
    [stats.poisson(0.9), stats.binom(6, 0.4), stats.randint(2, 5)],
    ids=["poisson", "binomial", "listed"],
)
@pytest.mark.parametrize("name", TOWERS)
def test_both_sides_and_the_layers_against_enumeration(name, count, years):
    (claims, number, given), treaties, gross = years, TOWERS[name], fgm.Compound(count, CLAIM)
    chances, sides = given * count.pmf(number), (gross.net_of(treaties), gross.ceded_to(treaties))
    for risk, totals in zip(sides, definition.net_and_ceded(claims, treaties), strict=True):
        mean = chances @ totals
        tails = [mean + definition.capital(totals, chances, 0.98, x) for x in ("var", "tvar")]
        assert_allclose(figures(pickle.loads(pickle.dumps(risk)), 0.98), [mean, *tails], 1e-6)
    recoveries, premiums = definition.settle(claims, treaties)
    most = [
        x.share * x.limit * (math.inf if x.reinstatements is None else x.reinstatements + 1)
        for x in treaties
    ]
    expected = [
        chances @ x for x in (recoveries, premiums, recoveries > 0, np.isclose(recoveries, most))
    ]
    assert_allclose(gross.layer_summary(treaties).T, expected, 1e-6, 1e-10)


def test_the_net_is_a_risk_like_any_other(years):
    claims, number, given = years
    totals, _ = definition.net_and_ceded(claims, TOWERS["none"])
    pmf = np.bincount(np.rint(2 * totals).astype(int), given * stats.binom(6, 0.4).pmf(number))
    other, law = np.array([0.6, *[0] * 39, 0.4]), reference.from_edges(2, {(0, 1): 0.7})
    net = fgm.Compound(stats.binom(6, 0.4), CLAIM).net_of(TOWERS["none"])
    total = fgm.Portfolio([net, fgm.Discrete(other, 0.5)], fgm.Markov(2, 0.7)).aggregate()
    losses, chances = definition.outcomes_under(law, [pmf, other])
    assert_allclose(total.tvar_allocation(0.99), definition.shares(losses / 2, chances, 0.99), 1e-8)


def two_claims_sf(claim, treaties, x):
    """P(net > x) for two sure claims. The net rises with the second, which bisection finds."""

    def given_first(levels):
        first, low, high = claim.isf(levels), np.zeros(len(levels)), np.full(len(levels), 1e7)
        for _ in range(75):
            middle = (low + high) / 2
            is_over = (
                definition.net_and_ceded(np.column_stack([first, middle]), treaties)[0] > x + 1e-11
            )
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return claim.sf(high)

    # It has jumps and kinks in the first claim, so the panels that hold them are halved many times.
    nodes, weights = np.polynomial.legendre.leggauss(5)
    nodes = np.concatenate([(1 + nodes) / 2, (1 + nodes) / 4, (3 + nodes) / 4, [1e-9, 1 - 1e-9]])
    edges, total = np.unique([0, *np.geomspace(1e-12, 1, 200), *np.linspace(0, 1, 200)]), 0.0
    lefts, widths = edges[:-1], np.diff(edges)
    for _ in range(40):
        values = given_first((lefts[:, None] + widths[:, None] * nodes).ravel()).reshape(-1, 17)
        whole, halves = values[:, :5] @ weights / 2, values[:, 5:15] @ np.tile(weights, 2) / 4
        is_rough = (
            widths * (abs(whole - halves) + abs(values[:, 15:].mean(axis=1) - halves) / 1e3) > 1e-13
        )
        total += (widths * halves)[~is_rough].sum()
        lefts, widths = lefts[is_rough], widths[is_rough] / 2
        lefts, widths = np.append(lefts, lefts + widths), np.tile(widths, 2)
    return total


@pytest.mark.parametrize("name", ["paid", "none", "deductible", "unlimited", "tower", "unround"])
def test_continuous_claims_against_quadrature(name, stored):
    treaties = TOWERS.get(name, [ExcessOfLoss(10.37, 20, 0.95, 1, 4.1234567, 3)])
    claim, x = stats.lognorm(1.1, scale=9), [2.5, 7.3, 19.7, 22.1, 33.3, 61.9, 250.5]
    right = stored(lambda: [two_claims_sf(claim, treaties, amount) for amount in x])
    assert_allclose(
        fgm.Compound(stats.binom(2, 1), claim).net_of(treaties).sf(x), right, 1e-6, 1e-13
    )


def test_var_on_an_atom_of_continuous_claims_is_that_atom():
    """The net is 10 if there is one claim within the layer, and a little more only past 30."""
    claim, treaty = stats.pareto(3, scale=10), ExcessOfLoss(10, 20, reinstatements=0)
    net = fgm.Compound(stats.poisson(0.1), claim).net_of(treaty)
    total = fgm.Portfolio([net]).aggregate()
    assert total.value_at_risk(0.95) == 10
    assert_allclose(total.pmf([0, 10]), math.exp(-0.1) * np.array([1, 0.1 * claim.cdf(30)]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", TOWERS)
def test_a_simulation_of_the_wording_under_a_copula(name):
    """The simulated years of each line are put in the order of the copula's levels."""
    rng, count, claim, n = (
        np.random.default_rng(0),
        stats.nbinom(4, 0.6),
        stats.lognorm(0.9, scale=8),
        200_000,
    )
    sides = definition.net_and_ceded(
        definition.simulated_claims(count, claim, n, rng), TOWERS[name]
    )
    levels = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, 0.64], [0.64, 1]], n))
    gross, other = fgm.Compound(count, claim), stats.gamma(3, scale=5)
    for risk, years in zip(
        (gross.net_of(TOWERS[name]), gross.ceded_to(TOWERS[name])), sides, strict=True
    ):
        totals = np.sort(years)[(n * levels[:, 0]).astype(int)] + other.ppf(levels[:, 1])
        total = fgm.Portfolio(
            [risk, other], fgm.GaussianCopula.from_loadings([0.8, 0.8])
        ).aggregate()
        tails = np.array([0.5, 0.1, 0.01])
        seen = (totals > total.isf(tails)[:, None]).mean(axis=1)
        assert (abs(seen - tails) < 5.5 * np.sqrt(tails / n)).all()
        assert abs(risk.sample(n, 1).mean() - years.mean()) < 6 * years.std() / math.sqrt(n)


@pytest.mark.parametrize("index", [1.3, 2.5])
def test_a_heavy_tail_keeps_its_mean(index):
    """With no reinstatement the layer pays min(C, 20), and two claims give that by one integral."""
    claim, treaty = stats.pareto(index, scale=10), ExcessOfLoss(10, 20, reinstatements=0)
    net = fgm.Compound(stats.binom(2, 1), claim).net_of(treaty)

    def is_under(c):
        return integrate.quad(lambda x: claim.pdf(10 + x) * claim.cdf(10 + c - x), 0, c)[0]

    assert_allclose(net.mean(), 2 * claim.mean() - 20 + integrate.quad(is_under, 0, 20)[0], 1e-7)
    assert_allclose(net.isf(1e-20), claim.isf(0.5e-20), 1e-6)


@pytest.mark.slow
def test_unrelated_fixed_losses_are_right_or_say_so():
    rates, losses = (
        [0.3, 0.2, 0.1, 0.05],
        np.array([3.14159265, 11.7182818, 27.4142135, 44.7320508]),
    )
    counts, chances = definition.tallies(rates, 13)
    totals, _ = definition.net_and_ceded(definition.claims_of(counts, losses), TOWERS["paid"])
    net = fgm.Compound.from_events(rates, losses).net_of(TOWERS["paid"])
    right = chances @ totals + definition.capital(totals, chances, 0.99, "var")
    for risks in [net], [net, fgm.Empirical([0])]:
        with collected_warnings() as said:
            var = fgm.Portfolio(risks).aggregate().value_at_risk(0.99)
        assert abs(var / right - 1) < (1e-4 if said else 1e-6)
    other = stats.gamma(5, scale=2)
    total = fgm.Portfolio([net, other]).aggregate()
    assert_allclose(chances @ other.sf(total.value_at_risk(0.99) - totals), 0.01, 1e-6)


def test_too_many_claims_in_a_layer_are_refused():
    net = fgm.Compound(stats.poisson(1e5), fgm.Gamma(2, 10)).net_of(TOWERS["tower"])
    with pytest.raises(fgm.LimitError, match="cannot be summed"):
        net.mean()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExcessOfLoss(-1, 5), "deductible"),
        (lambda: ExcessOfLoss(1, 0), "limit"),
        (lambda: ExcessOfLoss(1, 5, 1.2), "share"),
        (lambda: ExcessOfLoss(1, 5, reinstatements=1.5), "whole number"),
        (lambda: ExcessOfLoss(1, math.inf, reinstatements=1), "needs a limit"),
        (lambda: ExcessOfLoss(1, math.inf, reinstatement_premium=1), "needs a limit"),
        (lambda: ExcessOfLoss(1, 5, reinstatements=0, reinstatement_premium=1), "never paid"),
        (lambda: [ExcessOfLoss(1, 5), ExcessOfLoss(4, 5)], "overlap"),
        (lambda: [ExcessOfLoss(1, 5, 0.6), ExcessOfLoss(1, 5, 0.5)], "add up to 1.1"),
        (list, "must be an ExcessOfLoss"),
    ],
)
def test_terms_that_contradict_each_other(make, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Compound(stats.poisson(3), CLAIM).net_of(make())


ROW = {
    "distribution": "empirical",
    "losses": "2 2 10 25 40",
    "frequency": 2,
    "deductible": 10,
    "limit": 20,
}


@pytest.mark.parametrize("side", ["net", "ceded"])
def test_a_row_of_a_book(side):
    terms = {
        "share": 0.5,
        "reinstatements": 1,
        "reinstatement_premium": 4,
        "aggregate_deductible": 5,
    }
    gross = fgm.Compound(stats.poisson(2), fgm.Empirical([2, 2, 10, 25, 40]))
    risk = (gross.net_of if side == "net" else gross.ceded_to)(ExcessOfLoss(10, 20, **terms))
    frame = pd.DataFrame([ROW | terms | {"side": side}] * 9)
    assert fgm.Portfolio.from_frame(frame).risks == [risk] * 9


def test_a_net_row_with_aggregate_terms_is_the_gross_less_the_same_row_ceded():
    row = ROW | {"share": 0.5, "aggregate_deductible": 5, "aggregate_limit": 12}
    net, ceded = (
        fgm.Portfolio.from_frame(pd.DataFrame([row | {"side": x}])) for x in ("net", "ceded")
    )
    assert_allclose(net.mean() + ceded.mean(), 2 * 79 / 5)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            {"reinstatements": 1, "aggregate_limit": 50},
            "'aggregate_limit': the reinstatements set it",
        ),
        ({"reinstatements": 1, "frequency": None}, "'reinstatements'.*needs a frequency"),
        ({"reinstatements": 1, "limit": None}, "'reinstatements'.*needs a limit"),
        ({"reinstatements": -1}, "'reinstatements'.*at least 0"),
        ({"reinstatements": 1, "franchise": "yes"}, "'franchise'"),
        ({"reinstatements": 1, "reinstatement_premium": "100%"}, "'reinstatement_premium'"),
    ],
)
def test_a_row_that_contradicts_itself(cells, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio.from_frame(pd.DataFrame([ROW | cells]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 5, 8, 101, 102, 116])  # Those that take about a second.
def test_seeded_towers_have_their_layers_means_and_the_simulated_tails(seed):
    assert towers.is_right(towers.examine(seed))
