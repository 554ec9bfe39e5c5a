"""Sums of lattice risks, against enumeration."""

import functools
import math
import pickle

import numpy as np
import pytest
import reference
from forcing import by_method
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import fastfgm as fgm
from bench.books import book
from fastfgm.methods.law import Method


def case(name, seed, widest=9):
    rng = np.random.default_rng(seed)
    d = [1, 2, 3, 5, 7, 9][seed % 6]
    copula, law = reference.structure(name, d, rng)
    pmfs = reference.ragged(d, rng, widest)
    pmfs[-1] = pmfs[0]
    return fgm.Portfolio([fgm.Discrete(pmf) for pmf in pmfs], copula), pmfs, law


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_every_query_matches_enumeration(name, seed, listed):
    portfolio, pmfs, law = case(name, seed)
    total, pmf, shares = (
        by_method(portfolio, Method.LISTED) if listed else portfolio.aggregate(),
        reference.total(pmfs, law),
        reference.allocations(pmfs, law),
    )
    x = np.arange(len(pmf))
    assert_allclose(total.pmf(x), pmf, rtol=0, atol=1e-13)
    assert_allclose(total.cdf(x + 0.5), np.cumsum(pmf), rtol=0, atol=1e-13)
    assert_allclose(total.sf(x - 1), np.cumsum(pmf[::-1])[::-1], rtol=1e-8)
    assert_allclose(
        total.stop_loss(x - 0.25), [pmf @ np.maximum(x - r, 0) for r in x - 0.25], atol=1e-12
    )
    assert total.mean() == pytest.approx(pmf @ x, abs=1e-12)
    assert total.variance() == pytest.approx(pmf @ (x - pmf @ x) ** 2, abs=1e-11)
    assert_allclose(total.expected_allocation(x), shares, atol=1e-13)
    assert_allclose(total.tail_allocation(x - 1), np.cumsum(shares[::-1], axis=0)[::-1], atol=1e-12)
    taken = pmf > 0
    assert_allclose(total.conditional_means(x[taken]), shares[taken] / pmf[taken, None], atol=1e-7)
    assert_array_equal(total.value_at_risk(total.cdf(x[pmf > 1e-12])), x[pmf > 1e-12])
    assert_array_equal(total.value_at_risk([0, 1]), x[taken][[0, -1]])
    for level in (0.1, 0.9, 0.995):
        var, weights = reference.tail_weights(pmf, level)
        assert total.value_at_risk(level) == var
        assert total.tvar(level) == pytest.approx(weights @ (pmf * x), rel=1e-11)
        assert_allclose(total.tvar_allocation(level), weights @ shares, atol=1e-10)


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_windowed_and_pruned_sums_match_enumeration(name):
    rng = np.random.default_rng(11)
    copula, law = reference.structure(name, 6, rng)
    pmfs = book(6, 1800, 1)
    total, pmf = fgm.Portfolio.from_pmfs(pmfs, copula).aggregate(), reference.total(pmfs, law)
    assert total.diagnostics["frequencies"] < total.diagnostics["grid"] / 4
    assert_allclose(total.pmf(np.arange(0, 3000)), pmf[:3000], rtol=1e-8, atol=1e-114)
    _, weights = reference.tail_weights(pmf, 0.99)
    share = weights @ reference.total(pmfs, law, (4,))
    assert total.tvar_allocation(0.99)[4] == pytest.approx(share, rel=1e-11)


@pytest.mark.parametrize("limit", ["3MB", "4GB"])
@pytest.mark.parametrize("name", ["markov", "end", "tree"])
def test_books_that_defeat_pruning_are_right_in_any_memory(name, limit):
    rng = np.random.default_rng(5)
    copula, law = reference.structure(name, 5, rng)
    pmfs = reference.ragged(5, rng, 1500)
    pmfs = [np.append(9, pmf) / 10 for pmf in pmfs]
    total = fgm.Portfolio([fgm.Discrete(p) for p in pmfs], copula).aggregate(memory_limit=limit)
    pmf = reference.total(pmfs, law)
    assert_allclose(total.cdf(np.arange(len(pmf))), np.cumsum(pmf), rtol=0, atol=1e-13)
    _, weights = reference.tail_weights(pmf, 0.99)
    assert_allclose(
        total.tvar_allocation(0.99), weights @ reference.allocations(pmfs, law), rtol=1e-10
    )


@pytest.mark.parametrize(
    ("copula", "var", "tvar"),
    [(fgm.Markov(1000, 0.5), 117305, 118207.912), (fgm.END(1000), 115626, 116283.007)],
)
def test_the_large_heterogeneous_book(copula, var, tvar):
    total = fgm.Portfolio.from_pmfs(book(1000, 1000, 0), copula).aggregate()
    assert total.value_at_risk(0.99) == var
    assert total.tvar(0.99) == pytest.approx(tvar, abs=1e-3)
    assert total.tvar_allocation(0.99).sum() == pytest.approx(total.tvar(0.99), rel=1e-10)


def test_structures_that_describe_one_law_agree_at_a_thousand_risks():
    d, pmfs = 1000, book(1000, 40, 2)
    twins = [
        (fgm.END(d), fgm.Exchangeable(fgm.END(d).count_pmf)),
        (fgm.EPD(d), fgm.Atoms([[0] * d, [1] * d], [0.5, 0.5])),
        (fgm.Markov(d, -0.6), fgm.Tree(d, {(k, k + 1): -0.6 for k in range(d - 1)})),
        (
            fgm.Natural(d, {(2 * k, 2 * k + 1): 0.1 for k in range(10)}),
            fgm.Mixture([fgm.Tree(d, {(2 * k, 2 * k + 1): 1}) for k in range(10)], [0.1] * 10),
        ),
    ]
    for pair in twins:
        one, two = (fgm.Portfolio.from_pmfs(pmfs, copula).aggregate() for copula in pair)
        assert one.variance() == pytest.approx(two.variance(), rel=1e-11)
        assert_allclose(one.tvar_allocation(0.99), two.tvar_allocation(0.99), rtol=1e-9)


@pytest.mark.parametrize("copula", [fgm.Markov, lambda d, _: fgm.END(d), lambda d, _: fgm.EPD(d)])
def test_identical_risks_give_what_nearly_identical_ones_do(copula):
    pmfs = np.repeat(book(3, 30, 4), [100, 1, 60], axis=0)
    nudged = pmfs * (1 + 1e-14 * np.random.default_rng(0).random(pmfs.shape))
    one, two = (fgm.Portfolio.from_pmfs(p, copula(161, 0.7)).aggregate() for p in (pmfs, nudged))
    assert_allclose(one.tvar_allocation(0.99), two.tvar_allocation(0.99), rtol=1e-10)


def test_round_off_is_not_shown_as_probability():
    total = fgm.Portfolio([fgm.Discrete([0, 1])] * 100, fgm.EPD(100)).aggregate()
    assert_allclose(total.pmf(np.arange(102)), np.arange(102) == 100, rtol=1e-15, atol=0)
    assert total.sf(100) == 0


def test_a_large_book_does_not_underflow():
    assert fgm.Portfolio([stats.bernoulli(0.5)] * 2000).aggregate().value_at_risk(0.99) == 1052


def test_a_level_on_a_jump_and_an_atom_at_var():
    total = fgm.Portfolio([stats.randint(1, 11)]).aggregate()
    assert (total.value_at_risk(0.9), total.tvar(0.9)) == (9, pytest.approx(10))
    assert fgm.Portfolio([fgm.Discrete([0.2] * 5)]).aggregate().tvar(0.75) == pytest.approx(3.8)


def test_lattices_with_different_spans_are_summed_exactly():
    risks = [fgm.Discrete([0.5, 0.3, 0.2], 0.1), fgm.Discrete([0.4, 0.6], 0.25)]
    total = fgm.Portfolio(risks, fgm.EPD(2)).aggregate()
    pmf = reference.total(
        [[0.5, 0, 0.3, 0, 0.2], [0.4, 0, 0, 0, 0, 0.6]], {(0, 0): 0.5, (1, 1): 0.5}
    )
    assert total.diagnostics["span"] == 0.05
    assert_allclose(
        total.pmf([0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]), pmf, atol=1e-15
    )


def test_an_impossible_sum_cannot_be_conditioned_on():
    total = fgm.Portfolio([fgm.Discrete([0.5, 0, 0, 0.5]), fgm.Discrete([0.5, 0.5])]).aggregate()
    for s in (2, 0.5, 5, -1, math.inf):
        with pytest.raises(fgm.InputError, match="cannot take"):
            total.conditional_means(s)


def test_inputs_are_neither_changed_nor_kept():
    pmfs = book(12, 20, 0) * (1 + 1e-7)
    before = pmfs.copy()
    portfolio = fgm.Portfolio.from_pmfs(pmfs, fgm.EPD(12))
    assert_array_equal(pmfs, before)
    pmfs[:] = 0
    assert portfolio.aggregate().tvar(0.9) == fgm.Portfolio.from_pmfs(
        before, fgm.EPD(12)
    ).aggregate().tvar(0.9)


@pytest.mark.parametrize("span", [None, 0.5])
@pytest.mark.parametrize(
    "risk",
    [
        fgm.Discrete([0.2, 0.8]),
        fgm.Exponential(2),
        stats.invgauss(1),
        fgm.Layer(fgm.Compound(stats.poisson(2), fgm.Gamma(2, 1)), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:a span of .* is coarse")  # on purpose
def test_portfolios_and_results_pickle(risk, span):
    portfolio = pickle.loads(pickle.dumps(fgm.Portfolio({"a": risk, "b": risk}, fgm.END(2))))
    total = portfolio.aggregate(span)
    copy = pickle.loads(pickle.dumps(total))
    assert copy.names == ["a", "b"]
    assert copy.tvar(0.95) == pytest.approx(total.tvar(0.95), rel=1e-6)


def test_queries_keep_the_shape_of_their_argument():
    for risk in (fgm.Discrete([0.5, 0.5]), fgm.Exponential(1), fgm.Lognormal(0, 1)):
        total = fgm.Portfolio([risk] * 3).aggregate()
        for query in (
            total.cdf,
            total.sf,
            total.pmf,
            total.ppf,
            total.isf,
            total.tvar,
            total.stop_loss,
        ):
            assert type(query(0.5)) is float
            assert query(np.full((2, 1), 0.5)).shape == (2, 1)
            assert query([]).shape == (0,)
        assert total.tvar_allocation([[0.5, 0.9]]).shape == (1, 2, 3)
        assert total.conditional_means([]).shape == (0, 3)
        assert_array_equal(total.cdf([-math.inf, -1, 1e300, math.inf]), [0, 0, 1, 1])
        assert total.stop_loss(-2) == pytest.approx(total.mean() + 2)


@pytest.mark.parametrize("seed", range(6))
def test_every_route_to_the_spectra_agrees_on_rows_of_any_width(seed):
    rng = np.random.default_rng(seed)
    widths = np.rint(10 ** rng.uniform(0.5, 4.7, rng.choice([3, 12, 40]))).astype(int)
    pmfs = [stats.beta(6, 9).pdf((np.arange(width) + 0.5) / width) for width in widths]
    pmfs = [pmf / pmf.sum() for pmf in pmfs]
    total = fgm.Portfolio([fgm.Discrete(pmf) for pmf in pmfs]).aggregate()
    others = functools.reduce(signal.fftconvolve, pmfs[1:])
    pmf = signal.fftconvolve(others, pmfs[0])
    assert_allclose(
        total.sf(np.arange(-1, len(pmf) // 3)),
        np.cumsum(pmf[::-1])[::-1][: len(pmf) // 3 + 1],
        atol=1e-13,
        rtol=0,
    )
    share = reference.tail_weights(pmf, 0.9)[1] @ signal.fftconvolve(
        others, pmfs[0] * np.arange(widths[0])
    )
    assert total.tvar_allocation(0.9)[0] == pytest.approx(share, rel=1e-10)


@pytest.mark.parametrize("spans", [(1e6, 1e-3), (math.sqrt(2), 1)])
def test_a_few_risks_on_no_usable_lattice_are_still_exact(spans):
    total = fgm.Portfolio([fgm.Discrete([0.5, 0.5], span) for span in spans]).aggregate()
    assert total.value_at_risk([0.25, 0.3, 0.75, 0.99]).tolist() == [
        0,
        spans[1],
        spans[0],
        sum(spans),
    ]


@pytest.mark.parametrize("copula", [fgm.Markov(1500, 0.3), fgm.END(1500)])
def test_shares_of_many_policies_of_a_few_kinds(copula):
    rng = np.random.default_rng(0)
    pmfs = book(5, 40, no_claim=0.9)[rng.integers(5, size=1500)]
    nudged = pmfs * (1 + 1e-14 * rng.random(pmfs.shape))
    one, two = (fgm.Portfolio.from_pmfs(own, copula).aggregate() for own in (pmfs, nudged))
    assert_allclose(one.tvar_allocation(0.99), two.tvar_allocation(0.99), rtol=1e-10)
