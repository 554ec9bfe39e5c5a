"""Sums under copulas of more than two ranks."""

import pickle

import numpy as np
import pytest
import reference
import reference_ranks as ranks
from forcing import by_inversion
from numpy.testing import assert_allclose
from scipy import special, stats

import fastfgm as fgm

structures = pytest.mark.parametrize("name", ranks.STRUCTURES)


def seeded(name):
    return np.random.default_rng(ranks.STRUCTURES.index(name))


@pytest.mark.parametrize(("d", "order"), [(1, 3), (2, 9), (4, 4)])
@structures
def test_every_lattice_query_matches_enumeration(name, d, order):
    rng = seeded(name)
    (copula, law), pmfs = ranks.structure(name, d, order, rng), reference.ragged(d, rng)
    portfolio = fgm.Portfolio([fgm.Discrete(pmf) for pmf in pmfs], copula)
    total, pmf = portfolio.aggregate(), ranks.total(pmfs, law)
    shares = np.column_stack([ranks.total(pmfs, law, (k,)) for k in range(d)])
    cells, likely = np.arange(len(pmf)), pmf > 1e-9
    assert_allclose(total.pmf(cells), pmf, rtol=1e-8, atol=1e-15)
    for level in (0.37, 0.99):
        var, weights = reference.tail_weights(pmf, level)
        assert total.value_at_risk(level) == var
        assert_allclose(total.tvar_allocation(level), weights @ shares, rtol=1e-8, atol=1e-11)
    means = total.conditional_means(cells[likely])
    assert_allclose(means, shares[likely] / pmf[likely, None], rtol=1e-6, atol=1e-8)
    centred = cells - pmf @ cells
    assert_allclose(
        [total.variance(), portfolio.variance()], pmf @ centred**2, rtol=1e-10, atol=1e-13
    )
    assert_allclose(portfolio.moment(3, central=True), pmf @ centred**3, rtol=1e-8, atol=1e-10)
    assert_allclose(portfolio.laplace(0.3), pmf @ np.exp(-0.3 * cells), rtol=1e-12)
    products = [[ranks.total(pmfs, law, (i, j)).sum() for j in range(d)] for i in range(d)]
    covariance = products - np.outer(shares.sum(axis=0), shares.sum(axis=0))
    assert_allclose(portfolio.covariance(), covariance, atol=1e-11)


@structures
def test_both_far_tails_keep_their_digits(name):
    pmfs = [stats.binom.pmf(np.arange(n + 1), n, p) for n, p in ((24, 0.3), (20, 0.5), (16, 0.8))]
    copula, law = ranks.structure(name, 3, 5, seeded(name))
    pmf = ranks.total(pmfs, law)
    cells = np.flatnonzero(pmf > 1e-100)
    total = fgm.Portfolio([fgm.Discrete(own) for own in pmfs], copula).aggregate()
    assert_allclose(total.pmf(cells), pmf[cells], rtol=1e-7)


@structures
def test_listed_outcomes_and_inversion_agree_with_enumeration_off_any_lattice(name):
    rng = seeded(name)
    copula, law = ranks.structure(name, 3, 6, rng)
    amounts = np.sort(rng.lognormal(0, 1, (3, 7)), axis=1)
    masses = ranks.exact_rank_pmfs(np.full(7, 1 / 7), 6)
    chances = np.einsum("abc,ai,bj,ck->ijk", law, masses, masses, masses).ravel()
    losses = np.array(np.meshgrid(*amounts, indexing="ij")).reshape(3, -1)
    by_size = np.argsort(losses.sum(axis=0))
    var, weights = reference.tail_weights(chances[by_size], 0.95)
    portfolio = fgm.Portfolio([fgm.Empirical(own) for own in amounts], copula)
    for method, total in ("listed", portfolio.aggregate()), ("inversion", by_inversion(portfolio)):
        assert total.diagnostics["method"] == method
        assert_allclose(total.value_at_risk(0.95), losses.sum(axis=0)[by_size][var], rtol=1e-6)
        shares = (losses * chances)[:, by_size] @ weights
        assert_allclose(total.tvar_allocation(0.95), shares, atol=2e-6 * shares.sum())


PAIRS = [
    (stats.lognorm(0.8), stats.gamma(2.5)),
    (stats.lomax(2.5), stats.weibull_min(1.7)),
    (stats.expon(), stats.gamma(2)),  # at order 2 this would be an Erlang sum
]


@pytest.mark.parametrize(("pair", "order"), list(zip(PAIRS, (16, 5, 8), strict=True)))
@pytest.mark.parametrize("name", ["epd", "factor", "history", "mixture"])
def test_continuous_pairs_match_quadrature(name, pair, order):
    copula, law = ranks.structure(name, 2, order, seeded(name))
    portfolio = fgm.Portfolio(pair, copula)
    total = portfolio.aggregate()
    for level in (0.2, 0.995):
        var = total.value_at_risk(level)
        assert_allclose(ranks.pair_tail(*pair, law, var), 1 - level, rtol=3e-6)
        first = ranks.pair_tail(*pair, law, var, lambda x: x)
        second = ranks.pair_tail(*pair[::-1], law.T, var, lambda x: x)
        assert_allclose(total.tvar_allocation(level) * (1 - level), [first, second], rtol=5e-6)
    assert_allclose(total.variance(), portfolio.variance(), rtol=1e-6)
    low, high = portfolio.bounds(0.02).tvar(0.995)
    assert low < total.tvar(0.995) < high < low + 0.05


@pytest.mark.parametrize("alpha", [1, -1])
def test_a_far_tail_that_needs_the_middle_ranks(alpha):
    pair, law = (stats.weibull_min(3), stats.weibull_min(2.5)), np.eye(12)[::alpha] / 12
    total = fgm.Portfolio(pair, fgm.Markov(2, alpha, order=12)).aggregate()
    far = total.isf(1e-25)
    assert_allclose(total.sf(far), ranks.pair_tail(*pair, law, far), rtol=1e-6)


def shared_rank_pmf(cdf, count, order, length):
    """Of that many identical risks under EPD, by one FFT for each rank."""
    r = np.arange(order)[:, None]
    by_rank = np.diff(special.betainc(r + 1, order - r, cdf), prepend=0)
    return np.fft.irfft((np.fft.rfft(by_rank, length) ** count).mean(axis=0), length)


@pytest.mark.parametrize(("count", "order"), [(400, 8), (400, 100), (30, 200)])
def test_the_modes_of_a_shared_rank_are_not_smoothed_over(count, order, stored):
    risk, span = stats.gamma(9), 0.01

    def on_a_lattice():
        pmf = shared_rank_pmf(risk.cdf((np.arange(6000) + 0.5) * span), count, order, 2600 * count)
        cells = np.searchsorted(np.cumsum(pmf), np.array([0.3, 0.55, 0.8, 0.93]) + 0.37 / order)
        return cells, np.cumsum(pmf)[cells]

    cells, below = stored(on_a_lattice)
    total = fgm.Portfolio([risk] * count, fgm.EPD(count, order)).aggregate()
    assert_allclose(total.cdf((cells + 0.5) * span), below, atol=4e-6)


@pytest.mark.parametrize("mean_count", [0.3, 12])
def test_compound_risks_match_the_poisson_gamma_series(mean_count):
    span, n = 0.002, np.arange(1, 70)[:, None]
    edges = (np.arange(60_000) + 0.5) * span
    cdf = np.exp(-mean_count) + stats.poisson.pmf(n[:, 0], mean_count) @ special.gammainc(
        2 * n, edges
    )
    pmf = shared_rank_pmf(cdf.clip(0, 1), 3, 6, 180_000)
    var, weights = reference.tail_weights(pmf, 0.995)
    risk = fgm.Compound(stats.poisson(mean_count), fgm.Gamma(2, 1))
    portfolio, x = fgm.Portfolio([risk] * 3, fgm.EPD(3, 6)), np.arange(len(pmf)) * span
    total = portfolio.aggregate()
    assert abs(total.value_at_risk(0.995) - var * span) < span
    assert_allclose(total.tvar(0.995), (weights * pmf) @ x, rtol=1e-6)
    variances = total.variance(), portfolio.variance(), portfolio.moment(2, central=True)
    assert_allclose(variances, pmf @ (x - pmf @ x) ** 2, rtol=2e-6)
    assert_allclose(portfolio.aggregate(0.02, "unbiased").variance(), variances[0], rtol=1e-3)


def test_a_discretized_heavy_tail_keeps_its_variance():
    portfolio = fgm.Portfolio([stats.lomax(2.6), stats.lognorm(1)], fgm.EPD(2, 20))
    assert_allclose(portfolio.aggregate(0.002).variance(), portfolio.variance(), rtol=1e-6)


@structures
def test_samples_and_correlations_follow_the_definition(name):
    rng, n = seeded(name), 40_000
    copula, law = ranks.structure(name, 3, 5, rng)
    defined, point = ranks.levels(law, n, rng), np.array([0.3, 0.8, 0.6])
    risks = stats.lognorm(1), stats.gamma(2), fgm.Compound(stats.poisson(30), fgm.Gamma(2, 1))
    for drawn in (defined, copula.sample(n, rng), fgm.Portfolio(risks, copula).sample(n, rng)):
        assert_allclose(stats.spearmanr(drawn).statistic, copula.spearman(), atol=0.02)
    taus = [[stats.kendalltau(a, b).statistic for a in defined.T] for b in defined.T]
    assert_allclose(copula.kendall(), taus, atol=0.015)
    assert_allclose(
        (copula.sample(n, rng) <= point).all(axis=1).mean(), copula.cdf(point), atol=0.01
    )
    for ours, known in ((copula.cdf, stats.beta.cdf), (copula.pdf, stats.beta.pdf)):
        factors = known(point[:, None], np.arange(1, 6), np.arange(5, 0, -1))
        assert_allclose(ours(point), np.einsum("abc,a,b,c", law, *factors), rtol=1e-12)


@structures
def test_the_gpu_and_a_pickle_give_the_same_numbers(name, gpu):
    copula = ranks.structure(name, 3, 4, seeded(name))[0]
    portfolio = fgm.Portfolio([fgm.Gamma(k + 2.5, 1) for k in range(3)], copula)
    for span in (None, 0.25):
        total = pickle.loads(pickle.dumps(portfolio.aggregate(span)))
        found = portfolio.aggregate(span, backend="gpu").tvar_allocation(0.99)
        assert_allclose(found, total.tvar_allocation(0.99), rtol=1e-8)


def test_a_sweep_may_mix_orders():
    smooth = fgm.Portfolio([fgm.Lognormal(k / 20, 0.5) for k in range(20)])
    short = fgm.Portfolio.from_pmfs(np.random.default_rng(0).dirichlet(np.ones(9), 20))
    for book in (smooth, short):
        scenarios = [book.with_copula(fgm.Markov(20, a, k)) for k in (2, 5, 3) for a in (0.2, 0.9)]
        totals = [own.aggregate() for own in scenarios]
        known = [(own.tvar(0.99), own.std()) for own in totals]
        assert_allclose(fgm.aggregate_many(scenarios)[["tvar", "std"]], known, rtol=2e-6)


def test_an_order_too_large_for_memory_is_refused():
    with pytest.raises(fgm.LimitError, match="lower order"):
        fgm.EPD(3, 10**6)
    portfolio = fgm.Portfolio([fgm.Lognormal(0, 1)] * 3, fgm.EPD(3, 3000))
    for span in (None, 0.001):
        with pytest.raises(fgm.LimitError, match="lower the copula's order"):
            portfolio.aggregate(span, memory_limit="50MB").tvar(0.99)
