"""Seeded risks built from all the pieces at once, against draws that follow their definitions."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import fastfgm as fgm
from bench.invariants import violations
from fastfgm.errors import collected_warnings

DRAWS = 100_000


def leaf(rng, signed):
    """A risk, and a function that draws it with no help from fastfgm."""
    losses = np.round(rng.normal(2, 2, 6), 1)
    losses = losses if signed else np.abs(losses)
    frozen = [stats.gamma(2.5), stats.lognorm(0.6, scale=2), stats.poisson(2), stats.uniform(1, 3)]
    frozen += [stats.norm(1, 2), stats.t(8, 1), stats.skellam(3, 1), stats.gumbel_r()] * signed
    if (pick := rng.integers(len(frozen) + 1)) == len(frozen):
        return fgm.Empirical(losses), lambda n: rng.choice(losses, n)
    return frozen[pick], lambda n: frozen[pick].rvs(n, random_state=rng) * 1.0


def composed(rng, depth, signed=True):
    kind = rng.choice(["layer", "net", "franchise", "scaled", "mix", "claims", "sum", "max", "top"])
    if not depth:
        return leaf(rng, signed)
    risk, draw = composed(rng, depth - 1, signed and kind not in ("claims", "top"))
    start, width, share = (
        rng.choice([0, 0.5, 1, 2]),
        rng.choice([1, 2.5, math.inf]),
        rng.choice([0.5, 1]),
    )
    terms = risk, start, width, share

    def layer(x):
        return share * np.clip(x - start, 0, width)

    def each_claim(n, combine):
        out, owners = np.zeros(n), np.repeat(np.arange(n), rng.poisson(1.5, n))
        combine.at(out, owners, draw(len(owners)))
        return out

    if kind == "layer":
        return fgm.Layer(*terms), lambda n: layer(draw(n))
    if kind == "net":
        return fgm.Net(*terms), lambda n: (x := draw(n)) - layer(x)
    if kind == "franchise":
        paid = fgm.Layer(*terms, franchise=True)
        return paid, lambda n: share * np.minimum(x := draw(n), width) * (x > start + 1e-12)
    if kind == "scaled":
        factor, shift = (
            rng.choice([2, 0.5, -1, -2][: 2 + 2 * signed]),
            rng.choice([0, 1, -3][: 2 + signed]),
        )
        return fgm.Scaled(risk, factor, shift), lambda n: factor * draw(n) + shift
    if kind == "max":
        return fgm.Scaled(risk).maximum(), lambda n: np.maximum(draw(n), draw(n))
    if kind == "claims":
        return fgm.Compound(stats.poisson(1.5), risk), lambda n: each_claim(n, np.add)
    if kind == "top":
        largest = fgm.Compound(stats.poisson(1.5), risk).largest_claim()
        return largest, lambda n: each_claim(n, np.maximum)
    other, draw_other = leaf(rng, signed)
    if kind == "sum":
        return fgm.Sum(fgm.Portfolio([risk, other])), lambda n: draw(n) + draw_other(n)
    mixture = fgm.RiskMixture([risk, other], [0.6, 0.4])
    return mixture, lambda n: np.where(rng.random(n) < 0.6, draw(n), draw_other(n))


def assert_mean(found, draws, slack=0.0):
    assert abs(found - draws.mean()) <= 5 * draws.std() / math.sqrt(len(draws)) + 1e-4 + slack


@pytest.mark.parametrize("seed", range(20))
def test_a_composed_risk_matches_its_draws(seed):
    rng = np.random.default_rng(seed)
    (risk, draw), (other, draw_other) = composed(rng, 2 + seed % 2), leaf(rng, True)
    x, y = draw(DRAWS), draw_other(DRAWS)
    sums, between = np.round(x + y, 9), np.quantile(x, 0.6) + 0.0123
    portfolio = pickle.loads(pickle.dumps(fgm.Portfolio([risk, other])))
    with collected_warnings():  # draws show three digits, and a warning is about the sixth
        assert_mean(risk.mean(), x)
        assert_mean(risk.variance(), (x - x.mean()) ** 2)
        assert_mean(risk.cdf(between), x <= between)
        assert_mean(portfolio.moment(3, central=True), (sums - portfolio.mean()) ** 3)
        total = portfolio.aggregate(rtol=1e-4)
        assert not violations(total, 1e-4)
        var = round(total.value_at_risk(0.8), 9)
        assert (sums < var - 1e-3).mean() < 0.807 and (sums <= var + 1e-3).mean() > 0.793
        assert_mean(total.variance(), (sums - sums.mean()) ** 2)
        assert_mean(0.2 * (total.tvar(0.8) - var), np.maximum(sums - var, 0), 1e-3)
        assert_mean(total.tail_allocation(var - 0.0123)[0], x * (sums > var - 0.0123), 1e-3)
        assert_mean(portfolio.aggregate(span=0.025).mean(), sums, 0.01)
        low, high = portfolio.bounds(0.025).tvar(0.8)
        assert low - 1e-3 <= total.tvar(0.8) <= high + 1e-3 <= low + 1
