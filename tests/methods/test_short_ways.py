"""The quick ways to VaR and TVaR, against direct convolution and against the general methods."""

import math

import numpy as np
import pytest
import reference
from fastfgm_kernels import costs
from fastfgm_kernels.cpu.backend import CpuBackend
from fastfgm_kernels.cpu.nodes import band_limit
from fastfgm_kernels.lattice import nodes, routes, spectra, stretches
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from bench import baselines
from bench.books import book
from fastfgm.batch.work import Work
from fastfgm.methods.batched.extrapolation import SmoothBooks, extrapolated_measures
from fastfgm.methods.discretization.cells import Discretizer
from fastfgm.methods.discretization.grid import Discretization, Grid
from fastfgm.results.distribution import law_of
from fastfgm.risks.convert import as_family

LEVELS = np.array([0.03, 0.5, 0.9, 0.995])


def measures(pmf, levels):
    var = np.searchsorted(np.cumsum(pmf), levels)
    return var, var + np.maximum(np.arange(len(pmf)) - var[:, None], 0) @ pmf / (1 - levels)


@pytest.mark.parametrize("width", [7, 60, 2500])
@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_a_fast_path_matches_direct_convolution(name, width):
    rng = np.random.default_rng(width)
    copula, law = reference.structure(name, 5, rng)
    pmfs = rng.dirichlet(np.ones(width), 5) if width < 100 else book(5, width)
    found = law_of(fgm.Portfolio.from_pmfs(pmfs, copula, span=0.5).aggregate()).fast_path(LEVELS)
    var, tvar = measures(reference.total(list(pmfs), law), LEVELS)
    assert found.value_at_risk.tolist() == (var / 2).tolist()
    assert_allclose(found.tvar, tvar / 2, rtol=found.error)
    assert found.error < 1e-9


@pytest.mark.parametrize("level", [0, 0.25, 0.75, 0.9, 1])
def test_a_level_on_the_top_of_an_atom_is_left_to_the_general_way(level):
    total = fgm.Portfolio.from_pmfs([[0.5, 0.5]] * 2).aggregate()
    assert law_of(total).fast_path(np.array([level], float)) is None
    assert total.value_at_risk(level) == {0: 0, 0.25: 0, 0.75: 1}.get(level, 2)


@pytest.mark.parametrize("seed", range(8))
def test_no_frequency_past_the_band_matters(seed):
    rng = np.random.default_rng(seed)
    runs = [np.repeat(rng.random(n) ** 4, 240 // n) for n in rng.choice([1, 2, 3, 8, 40, 240], 5)]
    pmfs, repeats = np.array([own / own.sum() for own in runs]), rng.integers(30, 3000, 5)
    heights = np.abs(np.diff(pmfs, prepend=0, append=0)).sum(axis=1) / 2
    limit = band_limit(heights, repeats, math.log(1e-18))
    angles = np.geomspace(limit, math.pi, 5000)
    moduli = np.abs(pmfs @ np.exp(1j * np.outer(np.arange(240), angles))).clip(1e-300)
    assert limit < 1
    assert (repeats @ np.log(moduli) - np.log(moduli).min(axis=0)).max() < math.log(1e-18)


def test_the_band_of_even_pmfs_is_sharp():
    limit = band_limit(np.array([1 / 100]), np.array([10_000]), math.log(1e-18))
    assert limit == pytest.approx(math.sqrt(2 * math.log(1e18) / (10_000 * 100**2 / 12)), rel=0.04)


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.8, scale=30),
        stats.gamma(0.4, scale=20),
        stats.norm(200, 3),
        stats.lomax(1.5, scale=10),
        stats.triang(0.3, 5, 100),
        stats.rv_histogram(([5, 1, 4], [0, 50.003, 50.004, 120]), density=False).freeze(),
    ],
    ids=lambda law: type(law.dist).__name__,
)
def test_masses_by_tiles_are_the_differences_of_the_cdf(law):
    risk = stats.truncnorm(-40, 40, 200, 3) if law.support()[0] < 0 else law
    cells = Discretizer(as_family(risk), Grid(0.01, Discretization.ROUNDING), 1e-40)
    (masses,), (beyond,), (start,) = cells.masses(np.arange(1), 20_000)
    edges = (start + 0.5 + np.arange(20_000)) * 0.01
    cdf, sf = law.cdf(edges), law.sf(edges)
    expected = np.where(cdf < 0.5, np.diff(cdf, prepend=0), -np.diff(sf, prepend=1))
    assert_allclose(masses, expected, rtol=2e-9, atol=1e-100)
    assert_allclose(np.cumsum(masses, dtype=np.longdouble), cdf, rtol=0, atol=3e-14)
    assert beyond == pytest.approx(sf[-1], rel=1e-9, abs=1e-100)


def compare_with_single_runs(portfolios, monkeypatch, rtol, **options):
    """Also gives the number of scenarios that were run alone."""
    alone, run_one = [], Work._run_one
    monkeypatch.setattr(Work, "_run_one", lambda *own: alone.append(1) or run_one(*own))
    monkeypatch.setenv("FASTFGM_THREADS", "1")
    frame = fgm.aggregate_many(portfolios, [0.9, 0.995], **options)
    totals = [portfolio.aggregate(**options) for portfolio in portfolios]
    expected = [
        [total.value_at_risk(level), total.tvar(level), total.mean(), total.std()]
        for total in totals
        for level in (0.9, 0.995)
    ]
    assert_allclose(frame[["value_at_risk", "tvar", "mean", "std"]], expected, rtol=rtol)
    assert not frame["error"].any() and not frame["warning"].any()
    return len(alone)


def test_short_books_go_together(monkeypatch):
    rng = np.random.default_rng(0)
    copulas = [reference.structure(name, 4, rng)[0] for name in reference.STRUCTURES]
    risks = [fgm.Discrete(rng.dirichlet(np.ones(n)), 2.5) for n in rng.integers(9, 40, 12)]
    portfolios = [
        fgm.Portfolio([risks[k] for k in rng.integers(12, size=4)], copulas[i % len(copulas)])
        for i in range(150)
    ]
    tied = fgm.Portfolio.from_pmfs([[0.9, 0.1]])
    assert compare_with_single_runs([*portfolios, tied], monkeypatch, 1e-11) == 1


@pytest.mark.parametrize(
    ("risks", "span", "rtol"),
    [
        ([fgm.Discrete(pmf) for pmf in book(120, 500)], None, 1e-11),
        ([fgm.Lognormal(k / 60, 0.5 + k / 200) for k in range(120)], 0.05, 1e-9),
        ([fgm.Lognormal(k / 60, 0.3 + k / 200) for k in range(120)], None, 2e-6),
        ([fgm.Weibull(1.5, 1 + k) for k in range(4)], None, 2e-6),
    ],
    ids=["lattice", "span", "smooth", "few"],
)
@pytest.mark.slow
def test_a_sweep_of_copulas_goes_together(risks, span, rtol, monkeypatch):
    d, portfolio = len(risks), fgm.Portfolio(risks)
    copulas = [fgm.Markov(d, alpha) for alpha in np.linspace(-1, 1, 21)]
    copulas += [fgm.END(d), fgm.Tree(d, {(0, k): 0.4 for k in range(1, d)}), fgm.Independence(d)]
    portfolios = [portfolio.with_copula(copula) for copula in copulas]
    assert compare_with_single_runs(portfolios, monkeypatch, rtol, span=span) <= 4


def test_a_coarse_span_warns_in_every_row_of_a_sweep():
    portfolio = fgm.Portfolio([fgm.Lognormal(0, 0.5 + k / 1000) for k in range(200)])
    sweep = [portfolio.with_copula(fgm.Markov(200, k / 10)) for k in range(10)]
    assert fgm.aggregate_many(sweep, span=3)["warning"].str.contains("coarse").all()


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "NaN at index 700, 3"), (-1e-9, "negative"), (0.5, "row 700")]
)
def test_a_fault_deep_in_a_large_array_is_named(value, message):
    pmfs = book(900, 400)
    pmfs[700, 3] = value
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio.from_pmfs(pmfs)
    assert pmfs.flags.writeable


def smooth_risk(rng):
    scale = 10 ** rng.uniform(0, 1)
    return [
        fgm.Lognormal(np.log(scale), rng.uniform(0.1, 1.5)),
        fgm.Gamma(rng.uniform(0.5, 20), scale),
        fgm.Weibull(rng.uniform(0.6, 5), scale),
        fgm.ParetoIV(alpha=rng.uniform(3, 6), sigma=scale, gamma=rng.uniform(0.3, 1), mu=3),
    ][rng.integers(4)]


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_extrapolated_lattices_agree_with_inversion_within_their_estimate(name):
    rng, extrapolated = np.random.default_rng(reference.STRUCTURES.index(name)), 0
    for d in (2, 2, 3, 3, 4):
        copula = reference.structure(name, d, rng)[0]
        portfolio = fgm.Portfolio([smooth_risk(rng) for _ in range(d)], copula)
        finer, levels = portfolio.aggregate(rtol=1e-8), np.array([0.6, 0.995])
        law = law_of(finer)
        (found,) = extrapolated_measures(SmoothBooks.of([law.book]), levels, 1e-6, law.contraction)
        if found:
            known = finer.value_at_risk(levels), finer.tvar(levels)
            assert_allclose(found[:2], known, rtol=found.error + 1e-8)
            extrapolated += 1
    assert extrapolated >= 2


def test_small_smooth_books_go_through_a_batch_together(monkeypatch):
    rng, copula = np.random.default_rng(0), fgm.Markov(2, 0.7)
    books = [
        fgm.Portfolio([fgm.Lognormal(m, s), fgm.Gamma(2.5 + s, m)], copula)
        for m, s in rng.uniform(0.3, 1, (30, 2))
    ]
    totals = [own.aggregate(rtol=1e-8) for own in books]
    known = [(own.value_at_risk(0.99), own.tvar(0.99), own.mean(), own.std()) for own in totals]
    monkeypatch.setattr(fgm.Portfolio, "aggregate", None)  # so that none can go alone
    found = fgm.aggregate_many(books)
    assert_allclose(found[["value_at_risk", "tvar", "mean", "std"]], known, rtol=1e-6)


def test_a_series_that_is_too_short_does_not_send_the_search_astray():
    risks = stats.lognorm(1.59055, scale=np.exp(2.29045)), stats.weibull_min(3.82397, scale=8.69463)
    var = fgm.Portfolio(risks, fgm.EPD(2)).aggregate(rtol=1e-8).value_at_risk(0.9999)
    assert_allclose(reference.pair_sf(*risks[::-1], 1, var), 1e-4, rtol=1e-7)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_stretches_on_short_circles_give_the_chain(start, monkeypatch):
    """Half of the mass on a far cell moves each stretch's sum away from 0."""
    pmfs, plans = book(600, 300, no_claim=0.98), []
    pmfs[:, 40] += start * pmfs[:, 0]
    pmfs[:, 0] *= 1 - start

    def planned(chain, mgfs, length, workers):
        plans.append(stretches.plan_stretches(chain, mgfs, 8 * length, workers))
        return plans[-1]

    monkeypatch.setattr(spectra, "plan_stretches", planned)
    monkeypatch.setattr(routes.Router, "beats_fft", lambda *_, **__: False)
    monkeypatch.setattr(costs, "CHEAP_TO_KEEP", 0)
    known = baselines.expert(pmfs, 0.5, 2**15)
    total = fgm.Portfolio.from_pmfs(pmfs, fgm.Markov(600, 0.5)).aggregate()
    cells = np.flatnonzero(known > 1e-7)
    assert_allclose(total.pmf(cells), known[cells], rtol=1e-8, atol=1e-15)
    assert plans[0]


@pytest.mark.parametrize(
    "size, length, count", [(128, 2**16, 900), (256, 36864, 30), (64, 2**13, 280)]
)
def test_spreading_nodes_gives_the_low_frequencies_to_round_off(size, length, count):
    masses = np.random.default_rng(0).dirichlet(np.full(40_000, 0.01), (3, 2))
    backend, frequencies = CpuBackend(1, 1 << 26), np.arange(count)
    held = nodes.gather(backend, size)(masses)
    found = nodes.waves(backend, size, 40_000, frequencies, length)(held)
    wrapped = np.pad(masses, ((0, 0), (0, 0), (0, -40_000 % length))).reshape(3, 2, -1, length)
    assert_allclose(found, np.fft.rfft(wrapped.sum(axis=2))[:, :, :count], rtol=0, atol=3e-15)
