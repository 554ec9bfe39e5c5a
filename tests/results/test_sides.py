"""The net and ceded sides of a stop loss, as distributions with shares of their own."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
import reference
import reference_capital as definition
from forcing import by_inversion
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm

PMFS = [[0.5, 0.3, 0.2], [0.7, 0, 0, 0.3], [0.6, 0.2, 0, 0, 0, 0.2]]
TERMS = [(4, 3, 1), (2.5, 4, 0.6), (3, math.inf, 1), (0, 5, 1), (0, math.inf, 0.3), (20, 5, 1)]


def three_risks():
    return fgm.Portfolio(list(map(fgm.Discrete, PMFS)), fgm.Markov(3, 0.5))


def side_of(total, terms, is_net):
    return total.net(*terms) if is_net else total.ceded(*terms)


def test_the_net_of_three_small_risks():
    net = three_risks().aggregate().net(4, 3)
    assert_allclose(net.tvar(0.9), 5.4409)
    assert_allclose(net.tvar_allocation(0.9), [0.6348852, 1.8637314, 2.9422834], 1e-7)


@pytest.mark.filterwarnings("ignore:var_allocation.*has atoms")
@pytest.mark.filterwarnings("ignore:pmf.* = 0 may be off by .e-12")
@pytest.mark.parametrize("is_net", [True, False])
@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize("inverted", [False, True])
def test_every_query_against_enumeration(terms, is_net, inverted):
    law = reference.from_edges(3, {(0, 1): 0.5, (1, 2): 0.5})
    gross, chances = definition.outcomes_under(law, PMFS)
    losses = definition.side(gross, *terms, is_net)
    total = by_inversion(three_risks()) if inverted else three_risks().aggregate()
    side, totals = (
        pickle.loads(pickle.dumps(side_of(total, terms, is_net))),
        losses.sum(axis=1).round(9),
    )
    x, close = np.array([-1, 0, 0.5, 2, 3, 4, 4.6, 30]), {"rtol": 1e-6, "atol": 3e-6}
    assert_allclose(side.cdf(x), (totals <= x[:, None]) @ chances, **close)
    assert_allclose(side.pmf(x), (totals == x[:, None]) @ chances, **close)
    assert_allclose(side.stop_loss(x), np.maximum(totals - x[:, None], 0) @ chances, **close)
    assert_allclose(side.tail_allocation(x), (totals > x[:, None]) * chances @ losses, **close)
    assert_allclose(side.variance(), chances @ (totals - chances @ totals) ** 2, **close)
    for level in 0.3, 0.8, 0.97:
        assert_allclose(
            side.tvar_allocation(level), definition.shares(losses, chances, level), **close
        )
        assert_allclose(
            side.var_allocation(level), definition.shares(losses, chances, level, "var"), **close
        )
    table = side.capital(0.9, by=list("xxy"))
    assert_allclose(table["mean"].iloc[1], chances @ losses[:, 2], **close)
    for number, risks in enumerate([[0, 1], [2]]):
        alone = definition.side(gross[:, risks], *terms, is_net).sum(axis=1)
        assert_allclose(
            table["standalone"].iloc[number], definition.capital(alone, chances, 0.9), **close
        )


def first_share(one, two, theta, paid, start, kinks):
    """E[X paid(S) / S; S > start], by quadrature of the copula's own density."""
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def at_total(s):
        x = s * (1 + nodes) / 2
        density = one.pdf(x) * two.pdf(s - x)
        density *= 1 + theta * (1 - 2 * one.cdf(x)) * (1 - 2 * two.cdf(s - x))
        return paid(s) * (x * density) @ weights / 2

    ends = [start, *(x for x in [*kinks, 100, 1000] if x > start), 1e5]
    return sum(integrate.quad(at_total, a, b, epsabs=1e-11)[0] for a, b in pairwise(ends))


@pytest.mark.parametrize("is_net", [True, False])
def test_the_shares_of_a_smooth_sum_against_quadrature(is_net):
    one, two, terms = stats.gamma(3, scale=2), stats.lognorm(0.8, scale=4), (15, 20, 0.7)
    total = fgm.Portfolio([one, two], fgm.Markov(2, 0.6)).aggregate()
    side = side_of(total, terms, is_net)

    def paid(s):
        return definition.side(np.array([[s]]), *terms, is_net).item()

    for level in 0.9, 0.999 if is_net else 0.97:
        expected = first_share(one, two, 0.6, paid, total.value_at_risk(level), [15, 35])
        assert_allclose(
            side.tvar_allocation(level)[0], expected / (1 - level), atol=1e-6 * side.tvar(level)
        )
    mean = first_share(one, two, 0.6, paid, 0, [15, 35])
    assert_allclose(side.capital(0.99)["mean"].iloc[0], mean, atol=1e-6 * side.mean())


@pytest.mark.parametrize("is_net", [True, False])
@pytest.mark.parametrize("terms", [(12, 6, 1), (25, math.inf, 0.8), (-2, 9, 0.5)], ids=str)
@pytest.mark.parametrize("name", ["gamma", "normal", "lomax"])
def test_moments_and_a_price_against_quadrature(name, terms, is_net):
    parts, law = {
        "gamma": ([fgm.Gamma(1.5, 2), fgm.Gamma(2.5, 2)], stats.gamma(4, scale=2)),
        "normal": ([stats.norm(1, 3), stats.norm(4, 4)], stats.norm(5, 5)),
        "lomax": ([fgm.ParetoIV(2.6, 9)], stats.lomax(2.6, scale=9)),
    }[name]
    side, (start, limit, share) = side_of(fgm.Portfolio(parts).aggregate(), terms, is_net), terms

    def paid(s):
        ceded = share * np.clip(s - start, 0, limit)
        return s - ceded if is_net else ceded

    def mean_of(function):
        ends = sorted({*law.support(), *np.clip([start, start + limit, 60], *law.support())})
        pairs = pairwise(ends)
        return sum(
            integrate.quad(lambda s: function(s) * law.pdf(s), a, b, epsabs=0)[0] for a, b in pairs
        )

    mean = mean_of(paid)
    assert_allclose(side.mean(), mean, 1e-6)
    assert_allclose(side.variance(), mean_of(lambda s: (paid(s) - mean) ** 2), 2e-6)
    assert_allclose(side.value_at_risk(0.999), paid(law.ppf(0.999)), 1e-6)
    price = mean_of(lambda s: paid(s) * 3 * law.cdf(s) ** 2)
    assert_allclose(
        side.distorted_mean(lambda p: -np.expm1(3 * np.log1p(-p.clip(0, 1 - 1e-16)))), price, 2e-6
    )


def test_a_small_ceded_var_keeps_its_own_digits():
    law = stats.gamma(4, scale=2)
    total = fgm.Portfolio([fgm.Gamma(1.5, 2), fgm.Gamma(2.5, 2)]).aggregate()
    assert_allclose(total.ceded(law.ppf(0.99) - 0.1).value_at_risk(0.99), 0.1, 1e-6)


def test_a_side_of_a_side():
    law = reference.from_edges(3, {(0, 1): 0.5, (1, 2): 0.5})
    gross, chances = definition.outcomes_under(law, PMFS)
    losses = definition.side(definition.side(gross, 2, 3, 0.5, True), 3, 4, 1, False)
    side = three_risks().aggregate().net(2, 3, 0.5).ceded(3, 4)
    assert_allclose(side.tvar_allocation(0.85), definition.shares(losses, chances, 0.85))


def test_the_sides_shares_add_up_to_the_gross_under_sampled_states():
    matrix = [[1, 0.5, 0.1, 0.3], [0.5, 1, 0.4, 0], [0.1, 0.4, 1, 0.2], [0.3, 0, 0.2, 1]]
    risks = [fgm.Gamma(2, 3), fgm.Lognormal(1, 0.6), fgm.Gamma(4, 1), stats.norm(0, 2)]
    total = fgm.Portfolio(risks, fgm.GaussianCopula(matrix)).aggregate()
    sides = [
        side_of(total, (10, 60, 0.5), is_net).tvar_allocation(0.99) for is_net in (True, False)
    ]
    assert_allclose(sum(sides), total.tvar_allocation(0.99), atol=2e-3 * total.tvar(0.99))


def test_a_layer_on_an_infinite_mean():
    ceded = fgm.Portfolio([fgm.ParetoIV(0.5, 1), fgm.Empirical([0])]).aggregate().ceded(3, 96)
    assert_allclose(ceded.mean(), 2 * (10 - 2), 1e-6)
    with pytest.raises(fgm.LimitError, match="gross mean is infinite"):
        ceded.tvar_allocation(0.7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [((1, 0), "limit"), ((1, 2, 1.5), "share"), ((math.nan,), "deductible"), ((-1, 2), "under 0")],
)
def test_bad_terms(terms, message):
    with pytest.raises(fgm.InputError, match=message):
        three_risks().aggregate().net(*terms).tvar_allocation(0.9)


@pytest.mark.parametrize("is_net", [True, False])
@pytest.mark.parametrize(
    "terms", [(30, 3, 1), (30, math.inf, 1), (0, 25, 0.5), (44, 5, 1)], ids=str
)
def test_shares_wherever_var_falls_beside_the_layer(terms, is_net):
    """Given a total s of these two normals, the first has the mean 10 + 0.36 (s - 30)."""
    total = fgm.Portfolio([stats.norm(10, 3), stats.norm(20, 4)]).aggregate()
    side, (start, limit, share), law = side_of(total, terms, is_net), terms, stats.norm(30, 5)

    def paid(s):
        ceded = share * np.clip(s - start, 0, limit)
        return s - ceded if is_net else ceded

    def of_first(low, high):
        """E[its part of the side; low < S < high]. The total is all but never outside 2 to 70."""
        ends = np.unique(np.clip([2, start, start + limit, 70], max(low, 2), min(high, 70)))

        def density(s):
            return (10 + 0.36 * (s - 30)) * paid(s) / s * law.pdf(s)

        return sum(integrate.quad(density, a, b, epsabs=0)[0] for a, b in pairwise(ends))

    for level in 0.1, 0.6, 0.99:
        at, flat = law.ppf(level), (start, start + limit)
        if not is_net:
            flat = (-math.inf, start) if at < start else (start + limit, math.inf)
        if flat[0] < at < flat[1] and (share == 1 or not is_net):
            of_var, top = of_first(*flat) / np.diff(law.cdf(flat))[0], flat[1]
        else:
            of_var, top = (10 + 0.36 * (at - 30)) * paid(at) / at, at
        of_tvar = (of_first(top, math.inf) + of_var * (law.cdf(top) - level)) / (1 - level)
        assert_allclose(side.var_allocation(level)[0], of_var, 3e-6, 1e-12)
        assert_allclose(side.tvar_allocation(level)[0], of_tvar, 3e-6)
