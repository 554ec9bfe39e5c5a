"""Random sums in each rank: from their tables, and from their moments if they are small.

The reference rounds a claim to a fine lattice and compounds it by one plain FFT.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
from fastfgm_kernels.cpu.backend import CpuBackend
from forcing import by_inversion, first_plan
from numpy.testing import assert_allclose
from scipy import special, stats

import fastfgm as fgm
from bench import long_books
from bench.long_books import with_a_row_each
from fastfgm.copulas.conditioning import OrderStatistics
from fastfgm.errors import collected_warnings
from fastfgm.methods.inversion import small_choice
from fastfgm.methods.inversion.errors.kinds import ErrorKind
from fastfgm.methods.inversion.estimate import estimate
from fastfgm.methods.inversion.evaluate import evaluate
from fastfgm.methods.inversion.rows import compound_lattice
from fastfgm.methods.inversion.rows.compound_moments import compound_moments
from fastfgm.methods.inversion.rows.compound_table import CompoundTable
from fastfgm.numerics.queries import Kind
from fastfgm.portfolio import book_of


def lognormal(sigma, limit=math.inf, deductible=0.0):
    """A claim with a median of 5 before its terms, and its cdf."""
    law, claim = stats.lognorm(sigma, scale=5), fgm.Lognormal(math.log(5), sigma)
    layer = fgm.Layer(claim, deductible=deductible, limit=limit)
    return layer, lambda x: np.where(x >= limit, 1, law.cdf(x + deductible))


def two_peaks():
    parts = [fgm.Lognormal(math.log(median), 0.01) for median in (5, 7.5)]
    laws = [stats.lognorm(0.01, scale=median) for median in (5, 7.5)]
    return fgm.RiskMixture(parts, [0.6, 0.4]), lambda x: 0.6 * laws[0].cdf(x) + 0.4 * laws[1].cdf(x)


def generated(count, z):
    if count.dist.name == "poisson":
        return np.exp(count.mean() * (z - 1))
    n, p = count.args
    return (1 - p + p * z) ** n if count.dist.name == "binom" else (p / (1 - (1 - p) * z)) ** n


def rank_moments(count, cdf, top, order):
    """(order, 3): each rank's mean, and its second and third central moments."""
    span = 2.0 ** math.ceil(math.log2(top)) / 2**22
    x = span * np.arange(2**22)
    claim = np.diff(cdf(x + span / 2), prepend=0)
    below = np.cumsum(scipy.fft.irfft(generated(count, scipy.fft.rfft(claim)))).clip(0, 1)
    below[below > 1 - 1e-12] = 1.0
    out = []
    for rank in range(order):
        masses = np.diff(special.betainc(rank + 1, order - rank, below), prepend=0)
        out.append([mean := masses @ x, masses @ (x - mean) ** 2, masses @ (x - mean) ** 3])
    return np.array(out)


MANY_CLAIMS = {
    "nearly equal claims": (10, lognormal(0.11)),
    "claims of one size": (30, lognormal(0.03)),
    "a ripple that the rule must follow": (23.5, lognormal(0.123)),
    "claims that are mostly at their limit": (30, lognormal(0.5, limit=3)),
    "claims of two sizes": (40, two_peaks()),
    "a peak low in its scale": (1000, lognormal(0.5)),
}


@pytest.mark.parametrize("name", MANY_CLAIMS)
@pytest.mark.parametrize("copies", [500, 5000])
def test_the_modes_of_many_copies_lie_where_their_ranks_put_them(name, copies, stored):
    """Under EPD, each mode is a sum of independent ranks. Its median is by Cornish and Fisher."""
    mean_count, (claim, cdf) = MANY_CLAIMS[name]
    count = stats.poisson(mean_count)
    means, seconds, thirds = np.transpose(
        stored(lambda: rank_moments(count, cdf, 8 * mean_count + 400, 2))
    )
    total = fgm.Portfolio([fgm.Compound(count, claim)] * copies, fgm.EPD(copies)).aggregate()
    expected = copies * means - thirds / (6 * seconds)
    assert_allclose(total.value_at_risk([0.25, 0.75]), expected, rtol=3e-7)


def test_faint_ripples_leave_the_mean_of_a_rank_right(stored):
    """They stop the decay of the coefficients on a panel, and only some scales resolve them."""
    count, law = stats.poisson(23.5377), stats.lognorm(0.123068, scale=math.exp(11.175834))
    (least, _, _), (most, _, _) = stored(lambda: rank_moments(count, law.cdf, 8e6, 2))
    risks = [fgm.Compound(count, fgm.Lognormal(11.175834, 0.123068))] * 500 + [fgm.Gamma(5, 1e4)]
    problem, plan = first_plan(fgm.Portfolio(risks, fgm.EPD(501)), 1e9)
    gap = problem.pilot(plan.quadrature).risks.moments.state_gaps.max()
    assert gap == pytest.approx((most - least) / 2, rel=1e-7)


def test_claims_that_are_mostly_nothing_keep_their_ripples():
    """A tenth of 300 claims is the same as 30 claims."""
    claim, _ = lognormal(0.03)
    rare = fgm.RiskMixture([fgm.Empirical([0]), claim], [0.9, 0.1])
    found, expected = (
        fgm.Portfolio([fgm.Compound(stats.poisson(count), own)] * 50, fgm.EPD(50))
        .aggregate()
        .tvar(0.99)
        for count, own in ((300, rare), (30, claim))
    )
    assert found == pytest.approx(expected, rel=1e-7)


FEW_CLAIMS = {
    "a limit": (stats.poisson(1.3), lognormal(1.2, limit=12.5)),
    "a deductible": (stats.poisson(0.02), lognormal(0.8, limit=30, deductible=4)),
    "no limit": (stats.poisson(12), lognormal(0.5)),
    "a singular density": (stats.poisson(1), (fgm.Gamma(0.7, 5), stats.gamma(0.7, scale=5).cdf)),
    "a negative binomial": (stats.nbinom(1.5, 0.4), lognormal(0.7, limit=8)),
    "a binomial": (stats.binom(4, 0.9), lognormal(0.3, limit=6)),
}


@pytest.mark.parametrize("name", FEW_CLAIMS)
@pytest.mark.parametrize("order", [2, 5])
def test_a_lattice_gives_each_ranks_moments_within_its_error(name, order, stored):
    count, (claim, cdf) = FEW_CLAIMS[name]
    (family,) = book_of(fgm.Portfolio([fgm.Compound(count, claim)])).families
    expected = np.array(stored(lambda: rank_moments(count, cdf, 500, order)))
    mean, spread = expected[:, 0].mean(), math.sqrt(expected[:, 1].mean())
    gaps = expected[:, 0] - mean
    for tolerance in 1e-3, 1e-6:
        how = OrderStatistics(order), 1.0, tolerance
        coefficients, (error,) = compound_moments(CpuBackend(1, 2**26), family, *how)
        first, second = coefficients[1:3, :, 0]
        assert error <= tolerance * gaps.max()
        assert abs(first.mean()) < 1e-12 * spread  # No rule's error is left in the sum's own mean.
        assert_allclose(first, gaps, rtol=0, atol=error + 3e-8 * spread)
        assert_allclose(2 * second, expected[:, 1] + gaps**2, atol=30 * tolerance * spread**2)


def policies(count, kinds=6):
    """Of a few kinds, with Poisson and negative binomial counts."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "distribution": "lognormal",
            "mean": rng.uniform(2, 9, kinds),
            "cv": rng.uniform(0.5, 1.5, kinds),
            "frequency": rng.uniform(0.2, 3, kinds),
            "limit": rng.uniform(5, 20, kinds),
        }
    )
    frame["frequency_variance"] = frame["frequency"] * np.resize([math.nan, 1.5], kinds)
    return frame.iloc[rng.integers(kinds, size=count)].reset_index(drop=True)


def steps_of(caplog):
    return [record.getMessage() for record in caplog.records if "terms" in record.getMessage()]


@pytest.mark.parametrize("copula", ["independence", "markov:0.6", "epd", "factor:0.5", "end"])
def test_a_long_book_of_them_is_that_with_a_table_for_each_kind(copula, caplog):
    portfolio = fgm.Portfolio.from_frame(policies(3000), copula)
    merged = portfolio.aggregate(rtol=3e-7)
    x, tvar, shares = (
        merged.value_at_risk([0.1, 0.99]),
        merged.tvar(0.99),
        merged.tvar_allocation(0.99),
    )
    tails, spread = merged.sf(x), merged.std()
    caplog.set_level(logging.DEBUG, "fastfgm")
    total = with_a_row_each(portfolio).aggregate()
    assert_allclose([*total.value_at_risk([0.1, 0.99]), total.tvar(0.99)], [*x, tvar], rtol=5e-7)
    assert_allclose(total.tvar_allocation(0.99), shares, rtol=2e-6)
    assert all("by their moments" in step for step in steps_of(caplog))
    assert steps_of(caplog)
    assert_allclose([*total.sf(x), total.std()], [*tails, spread], rtol=1e-6)


def with_loadings(count, step):
    """Of six kinds, whose loadings are so far apart. There are two sectors."""
    frame = policies(count)
    kinds = frame.groupby("mean").ngroup().to_numpy()
    return frame, fgm.GaussianCopula.from_loadings(0.3 + step * kinds, kinds % 2, 0.5)


UNDER_FACTORS = {
    "a few loadings": lambda: with_loadings(400, 0.07),
    "too few rows to share a loading": lambda: with_loadings(66, 0.1),
    "t": lambda: (policies(300, kinds=4), "t:8:0.4"),
    "gumbel": lambda: (policies(300, kinds=4), "gumbel:1.4"),
    "clayton": lambda: (policies(300, kinds=4), "clayton:0.7"),
}


@pytest.mark.parametrize("name", UNDER_FACTORS)
def test_a_pool_of_them_under_common_factors(name, stored, caplog):
    frame, copula = UNDER_FACTORS[name]()
    portfolio = fgm.Portfolio.from_frame(
        frame.assign(
            frequency=3 * frame["frequency"], frequency_variance=3 * frame["frequency_variance"]
        ),
        copula,
    )

    def answers(total):
        shares = total.tvar_allocation(0.995)[:12]
        return [total.value_at_risk(0.995), total.tvar(0.995), total.std(), *shares]

    with collected_warnings():  # The tables' noise is counted in full for each copy of a kind.
        expected = stored(lambda: answers(portfolio.aggregate(rtol=2e-7)))
    caplog.clear()
    caplog.set_level(logging.DEBUG, "fastfgm")
    assert_allclose(answers(with_a_row_each(portfolio).aggregate()), expected, rtol=1e-6)
    assert "by their moments" in steps_of(caplog)[-1]


@pytest.mark.parametrize(
    ("copula", "terms"), [("markov:0.9", 128), ("epd", 1024), ("gaussian:0.4", 128)]
)
def test_the_error_of_coarse_lattices_is_in_the_estimate(copula, terms, monkeypatch):
    portfolio = fgm.Portfolio.from_frame(policies(3000), copula)
    merged = portfolio.aggregate()
    x = merged.value_at_risk([0.99, 0.995])
    monkeypatch.setattr(small_choice, "_LATTICE_SLACK", 1e8)
    monkeypatch.setattr(small_choice, "_ROUGHEST_LATTICES", 1.0)
    problem, plan = first_plan(with_a_row_each(portfolio), x[-1])
    coarse = replace(plan, terms=terms)
    value, errors = estimate(evaluate(problem, coarse), Kind.ABOVE, x)
    with collected_warnings():  # Its own error is a thousandth of these.
        true_errors = np.abs(value - merged.sf(x))
    assert (true_errors <= errors.total).all()
    assert (true_errors > errors.total - errors.by_kind[ErrorKind.SMALL_TABLES]).all()


@pytest.mark.parametrize("copula", ["independence", "markov:0.6", "epd", "gaussian:0.4"])
def test_their_derivatives_and_incrementals_are_those_of_whole_runs(copula, stored):
    count = 200 if copula.startswith("gaussian") else 1500
    frame = policies(count, kinds=count).drop(columns="frequency_variance").drop_duplicates()
    frame = frame.reset_index(drop=True)

    def tvar(column, factor):
        moved = frame.assign(**{column: frame[column] * np.where(frame.index == 7, factor, 1)})
        with collected_warnings():  # So fine a tolerance takes tables, and may be missed a little.
            return fgm.Portfolio.from_frame(moved, copula).aggregate(rtol=1e-9).tvar(0.99)

    total = fgm.Portfolio.from_frame(frame, copula).aggregate()
    table = total.sensitivities(0.99)
    found = table.query("parameter == 'limit'")["derivative"].iloc[7]
    by_limit, by_dropping = stored(
        lambda: [
            (tvar("limit", 1.005) - tvar("limit", 0.995)) / (0.01 * frame["limit"][7]),
            tvar("limit", 1) - tvar("frequency", 1e-12),
        ]
    )
    assert found == pytest.approx(by_limit, rel=1e-4)
    assert total.incremental(0.99)[7] == pytest.approx(by_dropping, rel=1e-4)


def test_the_mass_at_the_least_sum_of_small_ones():
    frame = policies(400, kinds=400).drop(columns="frequency_variance").drop_duplicates()
    frame = frame.assign(frequency=frame["frequency"] / 5, deductible=1.0)
    portfolio = fgm.Portfolio.from_frame(frame.reset_index(drop=True), "markov:0.3")
    problem, plan = first_plan(portfolio, portfolio.mean())
    with_rules = problem.pilot(plan.quadrature.without_moments())
    pilot = problem.pilot(replace(plan.quadrature, moments_frequency=1e-3))
    assert pilot.small.is_small.all()
    assert pilot.lowest_mass == pytest.approx(with_rules.lowest_mass, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", [18, 32, 36])
def test_seeded_books_of_them(seed):
    result = long_books.compared(seed, 30_000, compounds=True)
    assert max(result.errors) < 1e-6
    assert not result.warnings


@pytest.mark.parametrize("copula", ["markov:0.5", "epd", "gaussian:0.3"])
def test_small_ones_on_a_gpu(gpu, copula, caplog):
    caplog.set_level(logging.DEBUG, "fastfgm")
    portfolio = with_a_row_each(fgm.Portfolio.from_frame(policies(1000), copula))
    on_gpu, on_cpu = (portfolio.aggregate(backend=own, rtol=1e-3) for own in ("gpu", "cpu"))
    assert_allclose(on_gpu.tvar_allocation(0.99), on_cpu.tvar_allocation(0.99), rtol=1e-9)
    assert "by their moments" in steps_of(caplog)[-1]


def test_small_ones_with_loadings_of_their_own_on_a_gpu(gpu):
    copula = fgm.GaussianCopula.from_loadings(np.linspace(0.3, 0.6, 150))
    portfolio = with_a_row_each(fgm.Portfolio.from_frame(policies(150), copula))
    on_gpu, on_cpu = (portfolio.aggregate(backend=own, rtol=1e-3) for own in ("gpu", "cpu"))
    assert on_gpu.tvar(0.99) == pytest.approx(on_cpu.tvar(0.99), rel=1e-9)


@pytest.mark.parametrize("copula", ["markov:0.5", "epd"])
def test_the_variance_does_not_rest_on_lattices_that_fell_short(copula, monkeypatch):
    """Those of nearly fixed claims do so, but their tables would take far longer."""
    monkeypatch.setattr(compound_lattice, "_CELLS", np.array([32]))
    portfolio = fgm.Portfolio.from_frame(policies(400), copula)
    found = with_a_row_each(portfolio).aggregate().std()
    assert found == pytest.approx(portfolio.aggregate().std(), rel=1e-7)


def test_the_steps_of_nearly_fixed_claims_count_by_their_squares():
    """The gap is that of the count, but for the years in which two copies have the same count."""
    counts, claim = np.arange(60), fgm.Lognormal.from_moments(5, 25e-8)
    risks = [fgm.Compound(stats.poisson(1.3), claim)] * 50
    below, masses = stats.poisson.cdf(counts, 1.3), stats.poisson.pmf(counts, 1.3)
    expected = 5 * (below @ (1 - below) + 1e-4 * masses**2 @ np.sqrt(counts / np.pi))
    problem, plan = first_plan(fgm.Portfolio(risks, fgm.EPD(50)), 500)
    moments = problem.pilot(plan.quadrature).risks.moments
    assert abs(moments.state_gaps[0, 1] - expected) < max(moments.shifts[0], 3e-7 * expected)


@pytest.mark.parametrize("copula", ["epd", "gaussian:0.4"])
def test_the_variance_of_a_pool_needs_tables_only_for_its_large_rows(copula, monkeypatch):
    frame = policies(600)
    frame.loc[:1, ["mean", "limit"]] *= 300
    portfolio = fgm.Portfolio.from_frame(frame, copula)
    expected, tabulated, make = portfolio.aggregate().std(), [], CompoundTable.__init__
    monkeypatch.setattr(
        CompoundTable,
        "__init__",
        lambda own, sums, *rest: tabulated.append(sums.size) or make(own, sums, *rest),
    )
    assert with_a_row_each(portfolio).aggregate(rtol=1e-3).std() == pytest.approx(
        expected, rel=2e-7
    )
    assert 0 < sum(tabulated) < 100


def test_a_table_read_by_many_copies_does_not_put_their_tvar_in_doubt(caplog):
    """Its noise moves mass within one layer, and not across the whole of the sum."""
    caplog.set_level(logging.DEBUG, "fastfgm")
    amounts, copies, level, cells = [70, 131, 251, 97], 100_000, 0.999, 2**19
    claim = np.bincount(amounts, minlength=2**14) / len(amounts)
    of_one = scipy.fft.irfft(np.exp(0.5 * (scipy.fft.rfft(claim) - 1)))
    layer = np.bincount((np.arange(2**14) - 50).clip(0, 400), of_one, cells)
    first = round(copies * (layer @ np.arange(cells))) - cells // 2
    masses = np.roll(scipy.fft.irfft(scipy.fft.rfft(layer) ** copies), -first)
    var = np.searchsorted(np.cumsum(masses), level)
    expected = first + var + masses[var:] @ np.arange(cells - var) / (1 - level)

    terms = {"frequency": 0.5, "aggregate_deductible": 50, "aggregate_limit": 400, "count": copies}
    row = {"distribution": "empirical", "losses": " ".join(map(str, amounts)), **terms}
    total = by_inversion(fgm.Portfolio.from_frame(pd.DataFrame([row])))
    assert total.tvar(level) == pytest.approx(expected, rel=1e-8)
    assert_allclose(total.tvar_allocation(level), expected / copies, rtol=1e-8)
    assert all(": body from" in step for step in steps_of(caplog))


@pytest.mark.parametrize(("copies", "as_a_claim"), [(1, False), (2, False), (1, True)])
def test_a_layer_on_unrounded_losses_has_mass_between_its_two_ends(copies, as_a_claim):
    """No atom inside it is heavy enough to be listed, and its ends alone lie on a lattice."""
    losses, span, cells = np.random.default_rng(0).lognormal(5, 1, 40), 1 / 32, 2**21
    below, part = np.divmod(losses / span, 1)
    claim = np.bincount(np.append(below, below + 1).astype(int), np.append(1 - part, part), cells)
    of_sum = scipy.fft.irfft(np.exp(20 * (scipy.fft.rfft(claim / len(losses)) - 1)))
    paid = (np.arange(cells) - round(4000 / span)).clip(0, round(3000 / span))
    transform = scipy.fft.rfft(np.bincount(paid, of_sum, cells)) ** copies
    masses = scipy.fft.irfft(np.exp(transform - 1) if as_a_claim else transform)
    var = np.searchsorted(np.cumsum(masses), 0.8)
    tvar = var + masses[var:] @ np.arange(cells - var) / 0.2

    year = fgm.Compound(stats.poisson(20), fgm.Empirical(losses))
    risk = fgm.Layer(year, deductible=4000, limit=3000)
    risk = fgm.Compound(stats.poisson(1), risk) if as_a_claim else risk
    total = fgm.Portfolio([risk] * copies).aggregate(rtol=1e-5)
    assert total.value_at_risk(0.8) == pytest.approx(span * var, abs=span)
    assert total.tvar(0.8) == pytest.approx(span * tvar, rel=1e-5)
