"""Long books, whose small rows are taken by their moments.

The books hold a few kinds of risk many times over, so that the reference can raise each to a power.
fastfgm is given them as if no two were equal.
"""

import logging
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference_long_books as reference
from forcing import by_inversion, first_plan
from numpy.testing import assert_allclose
from reference_long_books import along_a_chain, given_state, in_two_sectors, ranks
from scipy import special, stats

import fastfgm as fgm
from bench import factor_states, long_books, ordinary
from bench.common_factors import loan_tape
from bench.long_books import with_a_row_each
from fastfgm.families.gamma import GammaFamily
from fastfgm.methods.inversion.errors.claim_sample import ClaimSample, decays
from fastfgm.methods.inversion.errors.kinds import ErrorKind
from fastfgm.methods.inversion.estimate import estimate
from fastfgm.methods.inversion.evaluate import evaluate
from fastfgm.methods.inversion.pool.shapes import Shapes
from fastfgm.methods.inversion.queries.shares import SharesQuery
from fastfgm.methods.inversion.rows.small_rows import SmallRows
from fastfgm.methods.inversion.spectrum import Spectrum
from fastfgm.numerics.queries import Kind

KINDS = [
    reference.lognormal(0, 0.5),
    reference.loan(2.9, 0.15),
    reference.gamma(0.8, 1.3),
    reference.policy(0.5, 1.1, 0.3, deductible=0.4, limit=6),
    reference.lomax(3.5, 20),  # These few are too large and too heavy for their moments.
]
LOADINGS, SECTORS = np.array([0.5, 0.4, -0.2, 0.6, 0.3]), np.array([0, 0, 1, 1, 1])
FOR_RANKS, FOR_FACTORS = [3000, 3000, 3000, 3000, 2], [500, 500, 500, 500, 2]


def book(counts, copula):
    frame = pd.DataFrame([kind.row for kind in KINDS]).iloc[np.repeat(range(len(counts)), counts)]
    return fgm.Portfolio.from_frame(frame.reset_index(drop=True), copula)


def distinct(counts, copula):
    """Each risk is moved by an ulp more than the one before it."""
    frame = pd.DataFrame([kind.row for kind in KINDS]).iloc[np.repeat(range(len(counts)), counts)]
    frame = frame.reset_index(drop=True)
    for column in "sigma", "scale", "claim_probability":
        frame[column] *= 1 + 2e-16 * np.arange(len(frame))
    return fgm.Portfolio.from_frame(frame, copula)


@pytest.fixture
def trace(caplog):
    """It gives the steps that have been taken so far."""
    caplog.set_level(logging.DEBUG, "fastfgm")
    return lambda: [
        record.getMessage() for record in caplog.records if "terms" in record.getMessage()
    ]


def by_moments(steps):
    return all("by their moments" in step for step in steps) and len(steps) > 0


def each(values, counts):
    return np.repeat(values[: len(counts)], counts)


def alike(states):
    return [states] * len(KINDS), given_state(states)


def by_loading(make, contraction=given_state):
    states = [make(loading) for loading in LOADINGS]
    return states, contraction(states[0])


def gaussian_states(loading):
    """All loadings share the nodes of the greatest."""
    chances, _ = factor_states.gaussian(0.6, 1500)
    z = stats.norm.isf(1e-13) * np.linspace(-1, 1, len(chances))[:, None]
    width = math.sqrt(1 - loading**2)
    return reference.States(
        chances, lambda u: special.ndtr((special.ndtri(u) + loading * z) / width)
    )


D, E = sum(FOR_RANKS), sum(FOR_FACTORS)
COPULAS = {
    "independence": (FOR_RANKS, lambda: fgm.Independence(D), lambda: alike(ranks(1))),
    "epd": (FOR_RANKS, lambda: fgm.EPD(D), lambda: alike(ranks(2))),
    "markov": (FOR_RANKS, lambda: fgm.Markov(D, 0.7), lambda: ([ranks(2)] * 5, along_a_chain(0.7))),
    "markov of order 3": (
        FOR_RANKS,
        lambda: fgm.Markov(D, 0.5, order=3),
        lambda: ([ranks(3)] * 5, along_a_chain(0.5)),
    ),
    "factor": (
        FOR_RANKS,
        lambda: fgm.Factor(each(LOADINGS, FOR_RANKS), order=4),
        lambda: by_loading(lambda loading: ranks(4, loading)),
    ),
    "gaussian": (
        FOR_FACTORS,
        lambda: fgm.GaussianCopula.from_loadings(each(LOADINGS, FOR_FACTORS)),
        lambda: by_loading(gaussian_states),
    ),
    "sectors": (
        FOR_FACTORS,
        lambda: fgm.GaussianCopula.from_loadings(
            each(LOADINGS, FOR_FACTORS), each(SECTORS, FOR_FACTORS), 0.4
        ),
        lambda: by_loading(gaussian_states, lambda states: in_two_sectors(states, 0.4)),
    ),
    "t": (
        FOR_FACTORS,
        lambda: fgm.StudentTCopula.from_loadings([0.4] * E, 8),
        lambda: alike(factor_states.student(0.4, 8, 400)),
    ),
    "gumbel": (
        FOR_FACTORS,
        lambda: fgm.GumbelCopula(E, 1.4),
        lambda: alike(factor_states.gumbel(1.4, E)),
    ),
    "clayton": (
        FOR_FACTORS,
        lambda: fgm.ClaytonCopula(E, 0.6),
        lambda: alike(factor_states.clayton(0.6, E, False)),
    ),
    "flipped clayton": (
        FOR_FACTORS,
        lambda: fgm.ClaytonCopula(E, 0.6, flipped=True),
        lambda: alike(factor_states.clayton(0.6, E, True)),
    ),
}


@pytest.mark.parametrize("name", COPULAS)
def test_var_tvar_and_shares_are_those_of_plain_quadrature(name, stored, trace):
    counts, copula, model = COPULAS[name]
    total, terms = distinct(counts, copula()).aggregate(), 3000 if counts is FOR_RANKS else 384
    var, tvar, shares = total.value_at_risk(0.99), total.tvar(0.99), total.tvar_allocation(0.99)
    assert by_moments(trace())
    expected = stored(lambda: reference.measures(KINDS, counts, *model(), 0.99, var, terms))
    assert_allclose([var, tvar], expected[:2], rtol=3e-7)
    by_kind = np.add.reduceat(shares, np.cumsum([0, *counts[:-1]]))
    assert_allclose(by_kind, expected[2:], rtol=3e-6)


@pytest.mark.parametrize("name", ["epd", "markov", "factor", "gaussian", "sectors", "gumbel"])
def test_other_queries_are_those_of_the_same_book_with_a_rule_for_each_kind(name):
    counts, copula, _ = COPULAS[name]
    total, merged = distinct(counts, copula()).aggregate(), book(counts, copula()).aggregate()
    levels = [0.05, 0.6, 0.9999]
    x = merged.value_at_risk(levels)
    assert_allclose(total.value_at_risk(levels), x, rtol=1e-6)
    assert_allclose(total.sf(x), merged.sf(x), rtol=2e-6)
    assert_allclose(total.stop_loss(x[1]), merged.stop_loss(x[1]), rtol=2e-6)
    assert_allclose([total.mean(), total.std()], [merged.mean(), merged.std()], rtol=1e-7)


@pytest.mark.parametrize("seed", [2, 6, 9, 11])
def test_seeded_books_with_heavy_tails_atoms_and_gains(seed):
    result = long_books.compared(seed, 60_000)
    assert max(result.errors) < 1e-6
    assert not result.warnings


def test_the_published_answers_of_long_books(trace):
    """They came with the definitions of these workloads."""
    total = fgm.Portfolio.from_frame(ordinary.lognormals(1000), "gaussian:0.5").aggregate()
    found = total.value_at_risk(0.995), total.tvar(0.995)
    assert_allclose(found, [1_150_479_522, 1_271_569_020], rtol=1e-6)
    total = fgm.Portfolio.from_frame(loan_tape(10_000), "gaussian").aggregate()
    found = total.value_at_risk(0.999), total.tvar(0.999)
    assert_allclose(found, [53_919_507.3, 65_301_562], rtol=1e-6)
    total = fgm.Portfolio.from_frame(ordinary.life(100_000), "markov:0.5").aggregate()
    assert total.value_at_risk(0.995) == 262_603_000
    assert by_moments(trace())


def test_a_heavy_gain_is_not_taken_as_small():
    """Its right tail is short, and only its left tail makes it large."""
    gain = pd.DataFrame([{"distribution": "lomax", "alpha": 4, "sigma": 30, "multiplier": -1}] * 8)
    losses = pd.DataFrame([KINDS[0].row] * 4000)
    frame = pd.concat([losses.assign(mu=np.arange(4000) % 8 / 8), gain.assign(sigma=range(30, 38))])
    portfolio = fgm.Portfolio.from_frame(frame.reset_index(drop=True), "markov:0.5")
    found, expected = (
        own.aggregate().tvar(0.99) for own in (with_a_row_each(portfolio), portfolio)
    )
    assert found == pytest.approx(expected, rel=1e-6)


def test_loans_of_one_grade_share_their_cumulants(monkeypatch):
    """Some are sure to default, and some can lose nothing."""
    tape = loan_tape(4000).round({"PD": 2, "loading": 1}).assign(sector=np.arange(4000) % 3)
    tape.loc[:5, "PD"], tape.loc[6:9, "LGD"] = 1.0, 0.0
    copula = fgm.GaussianCopula.from_loadings(tape.pop("loading"), tape.pop("sector"), 0.4)
    portfolio, models, find = fgm.Portfolio.from_frame(tape, copula), [], Shapes.of
    monkeypatch.setattr(Shapes, "of", lambda *own: models.append(find(*own)) or models[-1])
    merged = portfolio.aggregate().tvar_allocation(0.99)
    assert len(models[0].models.rows) < len(models[0].of_members) / 4
    monkeypatch.setattr(Shapes, "of", lambda _, members: Shapes.apart(members))
    assert_allclose(merged, portfolio.aggregate().tvar_allocation(0.99), rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("scale", [2e5, 2e9], ids=["small", "large"])
def test_the_variance_of_a_long_book_with_a_heavy_gain_needs_little_memory(scale):
    """The gain's covariances are by Gauss-Hermite quadrature over the factor and its residual."""
    frame = ordinary.lognormals(20_000).assign(cv=0.5)
    gain = {"distribution": "lomax", "alpha": 3, "sigma": scale, "multiplier": -1}
    portfolio = fgm.Portfolio.from_frame(
        pd.concat([frame, pd.DataFrame([gain])], ignore_index=True), "gaussian:0.5"
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    weights, scores = weights / weights.sum(), np.add.outer(nodes / 2, nodes * 0.75**0.5)
    of_gain = scale * (0.5 - np.expm1(-special.log_ndtr(scores) / 3) @ weights)
    of_losses = np.exp(nodes * math.log(1.25) ** 0.5 / 2) / 1.25**0.125 - 1
    total, squares = frame["mean"].sum(), (frame["mean"] ** 2).sum()
    expected = 0.25 * squares + (1.25**0.25 - 1) * (total**2 - squares) + 0.75 * scale**2
    expected += 2 * total * (weights @ (of_gain * of_losses))
    assert portfolio.aggregate(memory_limit=1e8).variance() == pytest.approx(expected, rel=1e-7)


def test_rows_that_are_too_large_for_the_query_go_back_to_their_rules(trace):
    """The sum of these gammas is a gamma, and its far left tail is on a far smaller scale."""
    frame = pd.DataFrame(
        {"distribution": "gamma", "shape": np.linspace(0.5, 1.5, 10_000), "scale": 1}
    )
    total, law = fgm.Portfolio.from_frame(frame).aggregate(), stats.gamma(10_000)
    assert total.sf(10_200) == pytest.approx(law.sf(10_200), rel=1e-6)
    assert by_moments(trace())
    assert_allclose(total.cdf([8800, 9400]), law.cdf([8800, 9400]), rtol=1e-6)
    assert total.sf(11_000) == pytest.approx(law.sf(11_000), rel=1e-6)


def poisson_binomial_cdf(amounts, chances, length):
    waves, spectrum = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length), 1.0
    for amount, chance in zip(amounts, chances, strict=True):
        spectrum = spectrum * (1 - chance + chance * waves**amount)
    return np.cumsum(np.fft.irfft(spectrum, length))


def test_a_ripple_is_found_though_moments_cannot_see_it(stored):
    """All claims but a few are of 64, so the cdf rises in steps that far apart."""
    amounts, chances = np.full(12_000, 64), np.linspace(0.3, 0.5, 12_000)
    amounts[:2] = 37, 5
    frame = pd.DataFrame(
        {"distribution": "constant", "mean": amounts, "claim_probability": chances}
    )
    # One claim is off by a hair, which hides the lattice and moves no sum past a half.
    frame["mean"] += 1e-7 * math.pi * (frame.index == 1)
    x = np.arange(312_000, 312_064, 16)
    expected = stored(lambda: poisson_binomial_cdf(amounts, chances, 2**19)[x])
    expansion = evaluate(*first_plan(fgm.Portfolio.from_frame(frame), 313_000))
    value, errors = estimate(expansion, Kind.BELOW, x + 0.5)
    assert expansion.pilot.small is not None
    assert 1e-4 < np.abs(value - expected).max() < errors.by_kind[ErrorKind.RIPPLES].min()


def test_a_ripple_that_is_too_dear_to_measure_is_in_the_error():
    tape = loan_tape(20_000).assign(EAD=64_000.0, LGD=1.0)
    tape.loc[0, "EAD"] = 12_345.678
    total = fgm.Portfolio.from_frame(tape, "gaussian").aggregate(effort=0.01)
    with pytest.warns(fgm.AccuracyWarning, match="may be off by"):
        total.value_at_risk(0.99)


def test_an_atom_under_a_pool_of_policies_is_not_hidden():
    """With one hidden rank, a year of next to no claims is as likely as not."""
    frame = ordinary.property_policies(2500).assign(limit=1e5)
    portfolio = fgm.Portfolio.from_frame(frame, "epd")
    p, at_limit = (
        frame["claim_probability"],
        np.array([risk.sf(1e5 - 1e-3) for risk in portfolio.risks]),
    )
    none = np.prod(1 - p**2) / 2
    expected = [none, none * np.sum(at_limit**2 / (1 - p**2))]
    assert_allclose(portfolio.aggregate().pmf([0, 1e5]), expected, rtol=1e-5)


def test_the_threads_do_not_change_the_answer_and_a_result_can_be_stored():
    portfolio = fgm.Portfolio.from_frame(loan_tape(20_000), "gaussian")
    one, two = (portfolio.aggregate(threads=threads) for threads in (1, 2))
    assert_allclose(one.tvar_allocation(0.99), two.tvar_allocation(0.99), rtol=1e-9)
    assert pickle.loads(pickle.dumps(one)).tvar(0.995) == pytest.approx(one.tvar(0.995), rel=1e-9)


@pytest.mark.parametrize("copula", ["markov:0.5", "epd", "gaussian:0.2", "t:30:0.1", "gumbel:1.1"])
def test_small_rows_on_a_gpu(gpu, copula, trace):
    count = 1000 if copula in ("markov:0.5", "epd") else 50
    portfolio = distinct([2 * count, count, count, 0, 1], copula)
    on_gpu, on_cpu = (portfolio.aggregate(backend=own, rtol=1e-3) for own in ("gpu", "cpu"))
    assert_allclose(on_gpu.tvar_allocation(0.99), on_cpu.tvar_allocation(0.99), rtol=1e-9)
    assert by_moments(trace())


@pytest.mark.parametrize("shape", [(0.1, 3), (2, 1e5)])
def test_the_table_of_gamma_quantiles_is_scipys(shape):
    shapes, tails = np.geomspace(*shape, 500)[:, None], np.array([[1e-18, 1e-5, 0.5, 1 - 1e-12]])
    expected = 3 * special.gammainccinv(shapes, tails)
    assert_allclose(GammaFamily(shapes, 3.0).isf(tails), expected, rtol=1e-12)


def test_the_last_cells_of_a_table_keep_the_tolerance(trace):
    """Under Clayton's copula the upper tail lies within two cells of the table's end."""
    count, level = 12_000, 0.9999
    frame = pd.DataFrame({"distribution": "constant", "mean": [1.0], "claim_probability": 0.005})
    frame = frame.iloc[np.zeros(count, int)].reset_index(drop=True)
    frame["claim_probability"] *= 1 + 2e-16 * frame.index
    total = by_inversion(fgm.Portfolio.from_frame(frame, "clayton:0.5"))
    states, defaults = factor_states.clayton(0.5, 3000, False), np.arange(2000)
    pmf = states.chances @ stats.binom.pmf(defaults, count, states.tails(np.array([0.005])))
    var = np.argmax(pmf.cumsum() >= level)
    assert total.tvar(level) == pytest.approx(var + pmf @ (defaults - var).clip(0) / 1e-4, rel=1e-6)
    assert by_moments(trace())


def test_a_table_that_is_too_coarse_for_a_far_tail_is_made_finer(trace):
    """Taking fewer rows as small would not help, and would take a hundred times as long."""
    portfolio, level, _ = long_books.generate(15, 30_000, has_factors=True)
    with_a_row_each(portfolio).aggregate().value_at_risk(level)
    assert by_moments(trace())


def test_too_few_claims_for_the_body_may_be_enough_for_the_tail(trace, monkeypatch, stored):
    """The expected shares are those of a rule for every row."""
    portfolio = fgm.Portfolio.from_frame(ordinary.property_policies(300), "gumbel:1.3")
    found = portfolio.aggregate().tvar_allocation(0.995)[:5]
    assert by_moments(trace())
    _, at_mean = first_plan(portfolio, portfolio.aggregate().mean())
    assert at_mean.quadrature == at_mean.quadrature.without_moments()
    monkeypatch.setattr(SmallRows, "for_high_sums", lambda *_: None)
    assert_allclose(found, stored(lambda: portfolio.aggregate().tvar_allocation(0.995)[:5]), 1e-6)


def test_the_rough_corner_of_a_table_does_not_swamp_the_sum(trace):
    """Where the t copula's scale is least and its factor greatest, the table is far off."""
    portfolio, level, _ = long_books.generate(38, 30_000, has_factors=True)
    with_a_row_each(portfolio).aggregate().value_at_risk(level)
    assert by_moments(trace())
    assert len(trace()) == 2


def test_the_shares_of_a_tvar_count_the_error_of_the_moments():
    """Gammas of one scale share in proportion to their shapes. Every row is forced to be small."""
    shapes = np.linspace(0.03, 0.07, 2000)
    frame = pd.DataFrame({"distribution": "gamma", "shape": shapes, "scale": 1.0})
    var, tail = np.array([stats.gamma(100).isf(0.01)]), np.array([0.01])
    problem, plan = first_plan(fgm.Portfolio.from_frame(frame), var[0])
    plan = replace(plan, quadrature=replace(plan.quadrature, moments_frequency=0.1), terms=64)
    query = SharesQuery(problem.book, Kind.ABOVE, var, 1e-6, tail)
    errors = query.read(evaluate(problem, plan), np.zeros(1, int)).errors
    assert errors.by_kind[ErrorKind.MOMENTS] > 1e-6


def test_a_heavy_gain_is_left_out_of_a_pool_from_the_start(trace):
    portfolio, level, _ = long_books.generate(21, 30_000, has_factors=True)
    with_a_row_each(portfolio).aggregate().value_at_risk(level)
    assert by_moments(trace())
    assert "moments inf" not in " ".join(trace())


def test_a_step_to_fewer_small_rows_is_shortened_to_fit_the_budget(trace):
    """The whole step cannot be afforded, and with none the answer would warn."""
    portfolio = fgm.Portfolio.from_frame(ordinary.property_policies(600), "t:4:0.3")
    portfolio.aggregate().value_at_risk(0.9)
    assert by_moments(trace())


@pytest.mark.parametrize("name", ["epd", "factor", "gaussian"])
def test_a_finer_table_gives_the_same_sum(name):
    """Where the states are ranks, they stay as they are."""
    counts, copula, _ = COPULAS[name]
    portfolio = distinct(counts, copula())
    x = np.array([portfolio.aggregate().value_at_risk(0.99)])
    problem, plan = first_plan(portfolio, x[0])
    finer = replace(plan, quadrature=replace(plan.quadrature, table_steps=0.5))
    usual, found = (estimate(evaluate(problem, own), Kind.ABOVE, x).value for own in (plan, finer))
    assert_allclose(found, usual, rtol=1e-6)


def test_a_series_is_not_lengthened_for_a_ripple_that_it_cannot_reach(trace):
    """The ripple leaves the same error at 128 terms as at the 8,192 that the budget would buy."""
    portfolio, level, _ = long_books.generate(19, 30_000, has_factors=True)
    with pytest.warns(fgm.AccuracyWarning, match="may be off by 1e.02.*work budget"):
        with_a_row_each(portfolio).aggregate().value_at_risk(level)
    assert (
        max(int(re.search(r"([\d,]+) terms", step)[1].replace(",", "")) for step in trace()) <= 512
    )


def test_ripples_are_measured_only_within_the_budget(monkeypatch):
    tape = loan_tape(60).assign(EAD=64_000.0, LGD=1.0, PD=np.linspace(0.3, 0.5, 60))
    tape.loc[0, "EAD"] = 12_345.678
    problem, plan = first_plan(fgm.Portfolio.from_frame(tape, "gaussian"), 3e6)
    measured, rest = [], Spectrum.rest
    monkeypatch.setattr(Spectrum, "rest", lambda *own: measured.append(own) or rest(*own))
    errors = []
    for effort in 1e-6, 1:
        expansion = evaluate(problem, replace(plan, terms=64, effort=effort))
        errors.append(estimate(expansion, Kind.ABOVE, np.array([3e6])).errors.by_kind)
        assert bool(measured) == (effort == 1)
    assert errors[0][ErrorKind.RIPPLES] > errors[1][ErrorKind.RIPPLES] / 2 > 0


def test_no_ripple_is_suspected_on_waves_far_longer_than_any_claim():
    """Measuring one would take a rule for every row, which is ten times the work of the query."""
    distances = np.minimum(np.random.default_rng(0).lognormal(11, 1, 1024), 5e5)
    none = np.zeros(1024)
    sample = ClaimSample(distances, 1e5, none, 1e10, [], none > 0, False)
    period, terms = 2.0**35, np.arange(1, 2**14, 97)
    exact = 1e5 * (1 - np.cos(2 * np.pi * np.outer(terms, distances) / period)).mean(axis=1)
    assert (decays(sample, period, 2**14)[terms] > 0.4 * exact).all()
