"""Tables of policies, loans, events and lines, through the default call."""

import itertools
import math
import pickle

import numpy as np
import pytest
import reference
import scipy.fft
from forcing import by_inversion
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm
from bench import ordinary, survey
from bench.generator import generate
from fastfgm.methods.inversion.rows.block import Block
from fastfgm.results.distribution import law_of

QUICK_BOOKS = [book for book in ordinary.ORDINARY if book.d <= 100_000]


@pytest.mark.parametrize("book", QUICK_BOOKS, ids=lambda book: book.name)
def test_the_known_answers(book):
    total = fgm.Portfolio.from_frame(book.make(book.d), book.copula).aggregate()
    found = total.value_at_risk(book.level), total.tvar(book.level)
    assert_allclose(found, (book.var, book.tvar), rtol=book.digits)
    assert total.diagnostics["error_estimate"] <= 1e-6


def test_the_shares_of_loans_match_the_list_of_all_outcomes():
    """The known VaR is right if a part of its own atom makes the tail up to 0.01."""
    amounts = ordinary.loans(25)["mean"].to_numpy()
    total = fgm.Portfolio.from_frame(ordinary.loans(25)).aggregate()
    var, halves = 46_035_306, []
    for own in np.array_split(amounts, 2):
        lost = np.array(list(itertools.product([0, 1], repeat=len(own))))
        halves.append((lost * own, np.where(lost, 0.1, 0.9).prod(axis=1)))
    expected = []
    for (losses, chances), (others, their_chances) in (halves, halves[::-1]):
        order = np.argsort(others.sum(axis=1))
        sums = others.sum(axis=1)[order]
        tails = np.append(np.cumsum(their_chances[order][::-1])[::-1], 0)
        reached, passed = (
            tails[sums.searchsorted(var - losses.sum(axis=1), side)] for side in ("left", "right")
        )
        part = (0.01 - chances @ passed) / (chances @ (reached - passed))
        assert 0 < part <= 1
        expected += list(chances * (passed + part * (reached - passed)) @ losses / 0.01)
    assert_allclose(total.tvar_allocation(0.99), expected, rtol=0, atol=1e-6 * sum(expected))


# Of the compositions and the prices, only quick seeds are here. The surveys take them all in turn.
SEEDED = {
    "plain": ({"most_rows": 60}, range(24)),
    "order 4": ({"most_rows": 30, "order": 4}, range(8)),
    "treaties": ({"most_rows": 30, "treaties": True}, range(12)),
    "edges": ({"most_rows": 30, "edges": True}, range(16)),
    "compositions": (
        {"most_rows": 100, "compositions": True},
        [0, 2, 3, 5, 6, 8, 11, 19, 22, 24, 25, 26, 30, 32, 33, 34],
    ),
    "prices": ({"most_rows": 100, "treaties": True}, [2, 9, 11, 12, 16, 18, 19, 21, 24, 25]),
}
MOST_DOUBT = 1e-5
"""The reference must be so sure of every book, or a test against it would prove little."""


@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind, (_, seeds) in SEEDED.items() for seed in seeds]
)
def test_seeded_books_match_the_reference_with_no_warning(kind, seed, stored):
    book, is_priced = generate(seed, **SEEDED[kind][0]), kind == "prices"
    answer = survey.answer_of(book, is_priced)

    def on_a_fine_enough_lattice():
        for cells in 2**17, 2**20, 2**22:
            referenced = survey.by_reference(book, answer, cells, is_priced)
            if max(survey.judged(book, answer, referenced).doubts) < survey.RTOL:
                break
        return referenced

    result = survey.judged(book, answer, stored(on_a_fine_enough_lattice))
    assert result.passes and max(result.doubts) < MOST_DOUBT, result


@pytest.mark.slow
def test_many_rows_of_a_few_amounts_claim_no_accuracy_finer_than_their_atoms():
    book = generate(56, 2000, order=8)  # 249 rows of ten amounts, whose VaR steps by some 1e-6
    total = fgm.Portfolio.from_frame(book.frame, book.copula).aggregate(rtol=1e-8, effort=0.1)
    with pytest.warns(fgm.AccuracyWarning):
        var = total.value_at_risk(book.level)
    by_reference = 67_075_715_000  # This is from bench/reference.py, and in doubt by 1e-6.
    assert abs(var / by_reference - 1) < total.diagnostics["error_estimate"]


def test_shares_are_cut_at_an_atom_however_fine_the_lattice():
    book = generate(2099, most_rows=300)
    total = fgm.Portfolio.from_frame(book.frame, book.copula).aggregate()
    var, tail = np.array([total.value_at_risk(book.level)]), np.array([1 - book.level])
    unscaled = law_of(total).tail_shares(tail, var)[0].sum() / tail[0]
    assert unscaled == pytest.approx(total.tvar(book.level), rel=1e-7)


def test_var_on_an_atom_of_unrelated_limits():
    risks = [
        fgm.Layer(fgm.Exponential(0.1), limit=math.pi),
        fgm.Layer(fgm.Gamma(2, 5), limit=math.e**2),
        fgm.Compound(stats.bernoulli(0.0005), fgm.Exponential(1)),
    ]
    total = fgm.Portfolio(risks, fgm.Markov(3, 0.5)).aggregate()
    assert total.value_at_risk(0.99) == pytest.approx(math.pi + math.e**2, rel=1e-14)


def test_an_atom_of_a_compound_sum():
    capped = fgm.Compound(stats.poisson(3), fgm.Layer(fgm.Lognormal(6, 1.5), limit=1000))
    one_claim_at_the_limit = 3 * math.exp(-3) * stats.lognorm(1.5, scale=math.exp(6)).sf(1000)
    found = fgm.Portfolio([capped]).aggregate().pmf(1000)
    assert found == pytest.approx(one_claim_at_the_limit, rel=1e-9)


@pytest.mark.parametrize("claims", [20, 2000])
def test_a_query_near_zero_pays_for_no_tail(claims):
    portfolio = fgm.Portfolio(
        [fgm.Compound(stats.poisson(claims), stats.levy(scale=400 / claims**2))]
    )
    severity = np.diff(stats.levy(scale=400 / claims**2).cdf(np.arange(1002) - 0.5))
    panjer = [math.exp(claims * (severity[0] - 1))]
    for n in range(1, 1001):
        panjer.append(claims / n * (np.arange(1, n + 1) * severity[1 : n + 1]) @ panjer[::-1])
    total = portfolio.aggregate(1, memory_limit="30MB")
    assert_allclose(total.pmf([10, 1000]), [panjer[10], panjer[1000]], rtol=1e-8)


@pytest.mark.parametrize(
    ("seed", "amounts", "mean_count", "level"),
    [(0, 25, 6, 0.99), (1, 25, 3, 0.9), (2, 8, 12, 0.99), (3, 8, 6, 0.999), (4, 60, 3, 0.995)],
)
def test_the_estimate_covers_many_claims_of_a_few_unrelated_amounts(
    seed, amounts, mean_count, level
):
    """The amounts are small enough for one FFT to give the truth, which fastfgm is denied."""
    losses, p = (
        np.round(np.random.default_rng(seed).lognormal(10, 0.5, amounts)),
        4 / (4 + mean_count),
    )
    risk = fgm.Compound(stats.nbinom(4, p), fgm.Empirical(losses))
    total = by_inversion(fgm.Portfolio([risk]), rtol=1e-4)
    var, length = total.value_at_risk(level), 2**22
    damping = np.exp(-20 / length * np.arange(length))
    claim = scipy.fft.rfft(np.bincount(losses.astype(int), minlength=length) / amounts * damping)
    below = np.cumsum(scipy.fft.irfft((p / (1 - (1 - p) * claim)) ** 4) / damping)
    assert abs(var - np.argmax(below >= level)) <= total.diagnostics["error_estimate"] * var


def test_a_sweep_transforms_each_risk_once_for_each_window(monkeypatch):
    calls, transforms = [], Block.transforms
    monkeypatch.setattr(Block, "transforms", lambda *own: calls.append(own[2]) or transforms(*own))
    portfolio = fgm.Portfolio.from_frame(ordinary.property_policies(120))
    sweep = [portfolio.with_copula(fgm.Markov(120, a)) for a in np.linspace(0.3, 0.5, 20)]
    results = fgm.aggregate_many(sweep, levels=[0.995])
    shared, alone = len(calls), [own.aggregate().tvar(0.995) for own in sweep]
    assert 5 * shared < len(calls) - shared
    assert_allclose(results["tvar"], alone, rtol=1e-6)


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_atoms_and_shares_under_every_structure_match_enumeration(name):
    rng = np.random.default_rng(3)
    copula, law = reference.structure(name, 6, rng)
    amounts, chances = rng.lognormal(size=6), rng.uniform(0.1, 0.4, 6)
    risks = [
        fgm.Compound(stats.bernoulli(q), fgm.Empirical([x]))
        for x, q in zip(amounts, chances, strict=True)
    ]
    lost = np.array(list(itertools.product([0, 1], repeat=6)))
    masses = 0
    for ranks, weight in law.items():
        q = np.where(ranks, 1 - (1 - chances) ** 2, chances**2)
        masses = masses + weight * np.where(lost, q, 1 - q).prod(axis=1)
    sums, total = lost @ amounts, by_inversion(fgm.Portfolio(risks, copula))
    at = np.sort(sums)[[9, 30]]
    assert total.diagnostics["method"] == "inversion"
    assert_allclose(total.pmf(at), (sums == at[:, None]) @ masses, rtol=1e-6)
    assert_allclose(total.sf(at), (sums > at[:, None]) @ masses, rtol=1e-6)
    expected = (sums > at[:, None]) * masses @ (lost * amounts)
    assert_allclose(total.tail_allocation(at), expected, rtol=0, atol=1e-6 * expected[1].sum())


def test_the_own_tvars_of_many_compound_risks():
    counts = np.linspace(0.5, 30, 120)
    risks = [fgm.Compound(stats.poisson(mean), fgm.Gamma(2, 3)) for mean in counts]
    found = fgm.Portfolio(risks).aggregate().summary(0.99)["standalone_tvar"]
    for k in (0, 60, 119):
        n = np.arange(1, 200)
        weights = stats.poisson(counts[k]).pmf(n)
        var = optimize.brentq(
            lambda x, w=weights, n=n: w @ stats.gamma(2 * n, scale=3).sf(x) - 0.01, 1, 1e3
        )
        tvar = weights * 6 * n @ stats.gamma(2 * n + 1, scale=3).sf(var) / 0.01
        assert found[k] == pytest.approx(tvar, rel=1e-6)


def test_a_result_pickles_without_its_series():
    total = fgm.Portfolio.from_frame(ordinary.loans(25)).aggregate()
    tvar, stored = total.tvar(0.99), pickle.dumps(total)
    assert len(stored) < 20_000
    assert pickle.loads(stored).tvar(0.99) == pytest.approx(tvar, rel=1e-9)


@pytest.mark.parametrize("round_share", [0, 0.97])
def test_a_pmf_is_not_smoothed_over_its_lattice(round_share):
    rng = np.random.default_rng(0)
    losses = np.round(rng.lognormal(8.5, 0.4, 12 + int(100 * round_share)))
    losses = np.where(rng.random(len(losses)) < round_share, np.round(losses, -1), losses)
    portfolio = fgm.Portfolio([fgm.Compound(stats.poisson(40), fgm.Empirical(losses))])
    x = np.round(portfolio.mean()) + np.arange(5)
    expected = portfolio.aggregate(1).pmf(x)
    assert_allclose(by_inversion(portfolio).pmf(x), expected, rtol=1e-6, atol=1e-13)
