"""Books at the edges of their parameters, against enumeration in exact decimal arithmetic.

The edges are counts that are never 0, claims far from 0, probabilities of exactly 0 and 1, and
decimal amounts whose ties binary round-off would break.
"""

import collections
import functools
import math
from fractions import Fraction

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm
from bench.invariants import violations

# A law is a dict of exact amount -> probability.


def mapped(law, function):
    found = collections.defaultdict(float)
    for amount, mass in law.items():
        found[function(amount)] += mass
    return found


def convolved(one, two):
    found = collections.defaultdict(float)
    for x, p in one.items():
        for y, q in two.items():
            found[x + y] += p * q
    return found


def compounded(pmf, claim):
    found, sums = collections.defaultdict(float), {Fraction(0): 1.0}
    for chance in pmf:
        for amount, mass in sums.items() if chance else ():
            found[amount] += chance * mass
        sums = convolved(sums, claim)
    return found


def ranked(law, rank):
    """That of the lesser (0) or the greater (1) of two copies."""
    amounts = sorted(law)
    masses = np.array([law[own] for own in amounts])
    passed = np.cumsum(masses) if rank else np.cumsum(masses[::-1])[::-1]
    return dict(zip(amounts, masses * (2 * passed - masses), strict=True))


def zero_modified(chance):
    pmf = stats.poisson(0.7).pmf(np.arange(19))
    pmf = np.append(chance, (1 - chance) * pmf[1:] / pmf[1:].sum())
    return fgm.ZeroModified(stats.poisson(0.7), chance), pmf


def binomial(n, p):
    return stats.binom(n, p), stats.binom(n, p).pmf(np.arange(n + 1))


COUNTS = {
    "two for sure": binomial(2, 1),
    "one for sure": binomial(1, 1),
    "none for sure": binomial(3, 0),
    "nearly three": binomial(3, 1 - 1e-9),
    "likely": binomial(4, 0.9),
    "truncated": zero_modified(0),
    "nearly truncated": zero_modified(1e-12),
    "always zero": zero_modified(1),
    "shifted": (stats.poisson(0.5, loc=1), stats.poisson(0.5, loc=1).pmf(np.arange(18))),
    "listed": (fgm.Discrete([0, 0, 0.7, 0.3]), [0, 0, 0.7, 0.3]),
    "fixed": (fgm.Empirical([3]), [0, 0, 0, 1]),
    "unequal trials": (stats.poisson_binom([1, 0.5, 0]), [0, 0.5, 0.5]),
}


def edge_risk(rng):
    """A risk and its exact law."""
    tenth = Fraction(1, 10)
    base = int(rng.choice([0, 10, 100, 1000]))
    amounts = [base + int(k) * tenth for k in rng.integers(0, 6, 2)]
    risk = fgm.Empirical([float(own) for own in amounts])
    law = mapped(dict.fromkeys(range(2), 0.5), amounts.__getitem__)
    start, width = base + int(rng.integers(3)) * tenth, int(rng.integers(1, 4)) * tenth
    share = Fraction(rng.choice(["1", "0.5", "0.95"]))
    terms = float(start), float(width), float(share)

    def layer(x):
        return share * min(max(x - start, 0), width)

    match rng.choice(["plain", "plain", "layer", "net", "less a premium", "net of the bottom"]):
        case "layer":
            risk, law = fgm.Layer(risk, *terms), mapped(law, layer)
        case "net":
            risk, law = fgm.Net(risk, *terms), mapped(law, lambda x: x - layer(x))
        case "less a premium":
            premium = 3 * base * tenth
            risk = fgm.Scaled(risk, 0.3, -float(premium))
            law = mapped(law, lambda x: 3 * tenth * x - premium)
        case "net of the bottom":
            risk = fgm.Net(risk, 0, float(base + tenth))
            law = mapped(law, lambda x: max(x - base - tenth, 0))
    if rng.random() < 0.6:
        count, pmf = COUNTS[rng.choice(list(COUNTS))]
        risk, law = fgm.Compound(count, risk), compounded(pmf, law)
    return risk, law


class Exact:
    """The sum of discrete laws and, if it is given, one continuous risk after them."""

    def __init__(self, laws, ranks, smooth=None):
        self.smooth = smooth
        sum_of = functools.cache(
            lambda vector: functools.reduce(convolved, map(ranked, laws, vector))
        )
        by_last = [collections.defaultdict(float), collections.defaultdict(float)]
        for vector, chance in ranks.items():
            for amount, mass in sum_of(vector[: len(laws)]).items():
                by_last[vector[-1] if smooth else 0][amount] += chance * mass
        self.law = {amount: mass for amount, mass in sorted(by_last[0].items()) if mass > 0}
        self.parts = [(np.array(list(own), float), np.array(list(own.values()))) for own in by_last]

    def tail(self, x, side):
        """P(S > x) for the side "sf", and P(S ≤ x) for "cdf"."""
        total = 0.0
        for rank, (amounts, masses) in enumerate(self.parts):
            one = getattr(self.smooth, side)(x - amounts)
            total += masses @ (one**2 if rank == (side == "cdf") else one * (2 - one))
        return total

    def quantile(self, level):
        side, sign = ("cdf", 1) if level < 0.5 else ("sf", -1)
        top = max(own.max() for own, _ in self.parts) + self.smooth.isf(1e-9)
        wanted = min(level, 1 - level)
        return optimize.brentq(lambda x: sign * (self.tail(x, side) - wanted), 0, top, xtol=1e-12)


def book(seed, more):
    rng = np.random.default_rng(seed)
    risks, laws = zip(*(edge_risk(rng) for _ in range(rng.integers(2 - more, 3))), strict=True)
    name = rng.choice(["independence", "independence", "epd", "end", "markov"])
    return rng, list(risks), laws, *reference.structure(name, len(risks) + more, rng)


@pytest.mark.parametrize("seed", range(40))
def test_a_discrete_book_keeps_every_tie(seed):
    _, risks, laws, copula, ranks = book(seed, 0)
    total, law = fgm.Portfolio(risks, copula).aggregate(), Exact(laws, ranks).law
    amounts, masses = np.array(list(law), float), np.array(list(law.values()))
    likely = masses > 1e-3
    assert_allclose(total.pmf(amounts[likely]), masses[likely], rtol=1e-6)
    var, weights = reference.tail_weights(masses, 0.8123)
    assert total.value_at_risk(0.8123) == pytest.approx(amounts[var], rel=1e-6)
    assert total.tvar(0.8123) == pytest.approx(weights * masses @ amounts, rel=1e-6)
    assert not violations(total)


@pytest.mark.parametrize("seed", range(40))
def test_a_narrow_density_beside_sure_claims(seed):
    rng, risks, laws, copula, ranks = book(seed, 1)
    smooth = stats.gamma(2.5, scale=rng.choice([0.5, 10]))
    total, exact = fgm.Portfolio([*risks, smooth], copula).aggregate(), Exact(laws, ranks, smooth)
    for level in 0.0512, 0.4123, 0.9876:
        var = exact.quantile(level)
        assert total.value_at_risk(level) == pytest.approx(var, rel=1e-6)
    assert not violations(total)


@pytest.mark.parametrize("shape", [30, 3e3, 1e5])  # SciPy's gamma cdf loses digits from 1e6.
@pytest.mark.parametrize("name", [own for own in COUNTS if COUNTS[own][1][0] < 0.5])
def test_claims_that_are_nearly_sure_keep_their_digits_in_both_tails(name, shape):
    """No claim is bounded away from 0, but a damped transform is as small as if it were.

    Given n claims the sum is gamma, and the claims take a fixed part of it on average.
    """
    count, pmf = COUNTS[name]
    total = fgm.Portfolio([fgm.Compound(count, fgm.Gamma(shape, 1)), fgm.Gamma(2.5, 1)]).aggregate()
    shapes = shape * np.arange(len(pmf)) + 2.5
    fewest = np.flatnonzero(np.array(pmf) > 1e-3)[0]
    for x in stats.gamma(shapes[fewest]).ppf([1e-7, 0.3, 0.99]):
        assert total.cdf(x) == pytest.approx(pmf @ stats.gamma(shapes).cdf(x), rel=1e-6)
        assert total.sf(x) == pytest.approx(pmf @ stats.gamma(shapes).sf(x), rel=1e-6)
    in_tail = pmf * stats.gamma(shapes + 1).sf(x)
    expected = np.array([in_tail @ (shapes - 2.5), in_tail.sum() * 2.5])
    assert_allclose(total.tail_allocation(x), expected, atol=1e-6 * expected.sum())


@pytest.mark.parametrize(
    ("count", "chances", "scale", "level"),
    [
        (stats.binom(2, 1), [0, 0, 1], 0.5, 0.99),
        (fgm.ZeroModified(stats.poisson(1), 0), [0, *stats.poisson(1).pmf(range(1, 20))], 10, 0.05),
    ],
)
def test_a_count_that_is_never_zero(count, chances, scale, level):
    """Of n claims, a binomial number k are the larger."""
    n, k = np.tril_indices(len(chances))
    masses = np.array(chances)[n] / sum(chances) * stats.binom(n, 0.5).pmf(k)
    sums, rest, biased = 100 * n + 10 * k, stats.gamma(2.5, 0, scale), stats.gamma(3.5, 0, scale)
    var = optimize.brentq(lambda x: masses @ rest.cdf(x - sums) - level, 0, 1e4)
    tvar = masses @ (sums * rest.sf(var - sums) + rest.mean() * biased.sf(var - sums)) / (1 - level)
    claims = fgm.Compound(count, fgm.Empirical([100, 110]))
    total = fgm.Portfolio([claims, fgm.Gamma(2.5, scale)]).aggregate()
    assert (total.value_at_risk(level), total.tvar(level)) == pytest.approx((var, tvar), rel=1e-6)


def test_sure_claims_far_from_zero_need_only_a_short_lattice():
    claims = fgm.Compound(stats.binom(2, 1), fgm.Empirical([1e9, 1e9 + 1]))
    total = fgm.Portfolio([claims, fgm.Empirical([0, 1])]).aggregate(memory_limit="20MB")
    assert_allclose(total.pmf(2e9 + np.arange(4)), stats.binom(3, 0.5).pmf(range(4)))


def test_the_largest_of_sure_claims_keeps_its_left_tail():
    largest = fgm.Compound(stats.binom(2, 1), fgm.Exponential(1)).largest_claim()
    assert largest.cdf(1e-20) == pytest.approx(1e-40, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "tenth",
    [
        fgm.Layer(fgm.Empirical([0, 1000.1]), 1000),
        fgm.Net(fgm.Empirical([0, 1000.1]), 0, 1000),
        fgm.Net(fgm.Empirical([0, 1000]), share=0.9999),
        fgm.Scaled(fgm.Empirical([1000, 1000.1]), 1, -1000),
        fgm.Scaled(fgm.Empirical([1000, 1000.1]), -1, 1000.1),
        fgm.Layer(fgm.Layer(fgm.Empirical([0, 7_654_321.1]), 7_654_000), 321),
    ],
)
def test_decimal_terms_keep_a_tie(tenth):
    total = fgm.Portfolio([tenth, fgm.Empirical([0, 0.1])]).aggregate()
    assert total.pmf(0.1) == pytest.approx(0.5)
    assert_allclose(total.tvar_allocation(0.5), [0.075, 0.075])


CLAIMS = fgm.Compound(stats.poisson(2), fgm.Empirical([100, 251]))


@pytest.mark.parametrize(
    ("risk", "span"),
    [
        (CLAIMS, None),
        (fgm.Compound(stats.nbinom(2, 0.1), CLAIMS), None),
        (fgm.Layer(CLAIMS, 100), None),
        (fgm.Compound(stats.poisson(2), fgm.Gamma(2, 5)), 0.1),
        (fgm.Compound(stats.poisson(2), fgm.Gamma(2, 5)), None),
        (stats.norm(), None),
    ],
)
def test_a_query_far_past_the_mass_needs_no_grid(risk, span):
    portfolio = fgm.Portfolio([risk, fgm.Empirical([0, 1])], fgm.EPD(2))
    total, far = portfolio.aggregate(span, memory_limit="100MB"), np.array([-1e9, 1e9])
    assert total.sf(far).tolist() == [1, 0] and total.cdf(far).tolist() == [0, 1]
    assert not total.pmf(far).any() and not total.expected_allocation(far).any()
    assert total.stop_loss(far).tolist() == [total.mean() + 1e9, 0]
    assert_allclose(total.tail_allocation(far).sum(axis=1), [total.mean(), 0])
    with pytest.raises(fgm.LimitError, match="too small"):
        total.conditional_means(1e9)


def test_the_far_tail_that_is_cut_off_is_truly_empty():
    """Rounding up moves each of some 400 claims, so the bound must allow for their number."""
    claims = fgm.Compound(stats.poisson(400), fgm.Empirical([0.001]))
    total = fgm.Portfolio([claims]).aggregate(1.0, "lower")
    assert total.sf(800) == pytest.approx(stats.poisson(400).sf(800), rel=1e-6, abs=0)


def test_a_random_sum_as_a_gain_beside_a_far_larger_loss():
    assert CLAIMS.sf(1e9) == 0
    total = fgm.Portfolio([fgm.Scaled(CLAIMS, -1), fgm.Lognormal(18, 1)]).aggregate()
    alone = math.exp(18.5) * stats.norm.cdf(1 - stats.norm.ppf(0.99)) / 0.01
    assert total.tvar(0.99) == pytest.approx(alone - 351, rel=1e-8)


def test_a_mean_that_rounds_to_under_the_lowest_value():
    always_one = fgm.Layer(fgm.Empirical([2, 3, 3, 4, 5, 6]), 0.5, 1, franchise=True)
    risks = [always_one, fgm.Layer(stats.uniform(1, 3), limit=1), stats.norm()]
    assert fgm.Portfolio(risks).aggregate(0.01).value_at_risk(0.5) == pytest.approx(2)


def test_a_poisson_binomial_from_scipy():
    chances = [0.1, 0.5, 1e-30, 1]
    total = fgm.Portfolio([stats.poisson_binom(chances, loc=2)]).aggregate()
    assert_allclose(total.pmf([2, 3, 4, 5, 6]), [0, 0.45, 0.5, 0.05, 5e-32], rtol=1e-8)
