"""Sums under copulas with common factors, against plain quadrature and against simulation."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
from forcing import by_method
from numpy.testing import assert_allclose
from reference import tail_weights
from reference_factors import CASES, EXACT, joint_law
from scipy import integrate, stats

import fastfgm as fgm
from bench import factor_states, ordinary
from fastfgm.methods.law import Method

PMFS = [
    np.array(pmf)
    for pmf in ([0.5, 0.3, 0.2], [0.9, 0, 0.09, 0.01], [0.2, 0.7, 0.1], [0.6, 0.399, 0, 0.001])
]
YEARS = 400_000


@functools.cache
def outcomes_under(name):
    return joint_law(EXACT[name], PMFS)


def discrete_book(name, shift=0):
    risks = [fgm.Scaled(fgm.Discrete(pmf), shift=shift) for pmf in PMFS]
    return fgm.Portfolio(risks, CASES[name].copula())


@pytest.mark.parametrize("method", [Method.LATTICE, Method.LISTED, Method.INVERSION])
@pytest.mark.parametrize("name", EXACT)
def test_each_method_agrees_with_quadrature(name, method):
    outcomes, chances = outcomes_under(name)
    sums, total = outcomes.sum(axis=1), by_method(discrete_book(name), method)
    pmf = np.bincount(sums, chances)
    assert_allclose(total.sf(np.arange(7)), 1 - pmf.cumsum()[:7], 1e-6)
    in_tail = chances * tail_weights(pmf, 0.99)[1][sums]
    assert_allclose(total.tvar_allocation(0.99), in_tail @ outcomes, 0, 1e-6 * in_tail @ sums)
    at_four = chances * (sums == 4)
    assert_allclose(total.conditional_means(4), at_four @ outcomes / at_four.sum(), 0, 4e-6)


@pytest.mark.parametrize("name", EXACT)
def test_moments_and_prices_with_gains(name):
    (outcomes, chances), book = outcomes_under(name), discrete_book(name, shift=-1)
    sums = outcomes.sum(axis=1) - 4
    assert_allclose(book.covariance(), np.cov(outcomes.T, aweights=chances, ddof=0), 1e-6, 1e-9)
    assert_allclose(
        [book.moment(m) for m in (2, 3, 4)], [chances @ sums**m for m in (2, 3, 4)], 1e-6
    )
    assert_allclose(book.laplace(0.7), chances @ np.exp(-0.7 * sums), 1e-6)
    above = [chances[sums > x].sum() for x in range(-4, sums.max())]
    price = book.aggregate().distorted_mean(fgm.distortions.proportional_hazard(0.8))
    assert_allclose(price, np.power(above, 0.8).sum() - 4, 1e-6, 1e-6)


PAIRS = {
    "gaussian": (
        lambda: fgm.GaussianCopula.from_loadings([0.7, 0.7]),
        lambda u, v: stats.norm.sf(
            stats.norm.isf(v), 0.49 * stats.norm.isf(u), (1 - 0.49**2) ** 0.5
        ),
    ),
    "t": (
        lambda: fgm.StudentTCopula([[1, -0.3], [-0.3, 1]], 3),
        lambda u, v: stats.t.sf(
            (stats.t.isf(v, 3) + 0.3 * stats.t.isf(u, 3))
            / np.sqrt((3 + stats.t.isf(u, 3) ** 2) * 0.91 / 4),
            4,
        ),
    ),
    "gumbel": (
        lambda: fgm.GumbelCopula(2, 2),
        lambda u, v: (
            -np.expm1(
                np.log1p(-u) * (np.hypot(1, np.log1p(-v) / np.log1p(-u)) - 1)
                - np.log1p((np.log1p(-v) / np.log1p(-u)) ** 2) / 2
            )
        ),
    ),
    "flipped clayton": (
        lambda: fgm.ClaytonCopula(2, 1, flipped=True),
        lambda u, v: (1 + u / v - u) ** -2,
    ),
}
"""With the chance that the second risk's tail is under v, given that the first's is u."""


@pytest.mark.parametrize("name", PAIRS)
def test_the_far_tail_of_a_pair(name):
    (copula, given), one, two = PAIRS[name], stats.lognorm(0.8), stats.gamma(2, scale=1.5)
    total = fgm.Portfolio([fgm.Lognormal(0, 0.8), fgm.Gamma(2, 1.5)], copula()).aggregate()
    for tail in 0.5, 1e-5, 1e-9:
        s = total.isf(tail)
        inside, _ = integrate.quad(
            lambda x, s=s: one.pdf(x) * given(*np.minimum([one.sf(x), two.sf(s - x)], 1 - 1e-15)),
            0,
            s,
            epsabs=0,
            epsrel=1e-9,
            points=s * np.array([0.25, 0.5, 0.75, 0.9]),
        )
        assert_allclose(total.sf(s), inside + one.sf(s), 1e-6)
        assert_allclose(total.sf(s), tail, 2e-5)


@pytest.mark.parametrize("name", PAIRS)
def test_a_compound_is_the_mixture_that_it_equals(name):
    """A geometric sum of exponentials is 0, or else an exponential of a larger mean."""
    compound = fgm.Compound(stats.geom(0.25, loc=-1), fgm.Gamma(1, 1))
    mixture = fgm.RiskMixture([fgm.Discrete([1]), fgm.Gamma(1, 4)], [0.25, 0.75])
    found, expected = (
        fgm.Portfolio([risk, fgm.Gamma(3, 1)], PAIRS[name][0]()).aggregate().tvar_allocation(0.995)
        for risk in (compound, mixture)
    )
    assert_allclose(found, expected, 0, 1e-6 * expected.sum())


def sample_of_every_kind(name):
    """The risks, and their losses in many years. A compound's quantiles are from its own years."""
    rng, counts = np.random.default_rng(1), stats.poisson(2)
    risks = [
        fgm.Compound(counts, fgm.Exponential(1)),
        fgm.Layer(fgm.Lognormal(1, 0.7), 2, 6),
        stats.norm(0, 2),
        stats.binom(6, 0.3),
    ]
    u = CASES[name].draw(YEARS, rng).T
    compound = np.sort(rng.gamma(counts.rvs(8 * YEARS, random_state=rng)))
    losses = [
        compound[(u[0] * len(compound)).astype(int).clip(0, len(compound) - 1)],
        (stats.lognorm(0.7, scale=np.e).ppf(u[1]) - 2).clip(0, 6),
        risks[2].ppf(u[2]),
        np.searchsorted(risks[3].cdf(np.arange(6)), u[3]),
    ]
    return risks, np.transpose(losses)


def assert_within_noise(found, draws):
    noise = draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(found - draws.mean(axis=0)) < 4.5 * noise).all()


@pytest.mark.parametrize("name", [name for name in CASES if name != "singular"])
def test_every_kind_of_risk_agrees_with_a_simulation(name):
    risks, losses = sample_of_every_kind(name)
    book, sums = fgm.Portfolio(risks, CASES[name].copula()), losses.sum(axis=1)
    total = book.aggregate(rtol=2e-3)
    var = total.value_at_risk(0.95)
    assert_within_noise(0.05, sums > var)
    assert_within_noise(total.tvar_allocation(0.95), losses * (sums > var)[:, None] / 0.05)
    assert_within_noise(book.variance(), (sums - book.mean()) ** 2)
    assert_within_noise(0.05, book.sample(20_000, rng=2).sum(axis=1) > var)


@pytest.mark.parametrize("claim", [fgm.Gamma(2, 1), fgm.Layer(fgm.Gamma(2, 1), limit=2)], ids=repr)
def test_draws_of_a_compound_are_its_quantiles(claim):
    risk, copula = fgm.Compound(stats.poisson(1.5), claim), fgm.GumbelCopula(2, 2)
    draws, levels = fgm.Portfolio([risk] * 2, copula).sample(300, rng=0), copula.sample(300, rng=0)
    assert (risk.cdf(draws + 1e-6) >= levels - 1e-6).all()
    assert (risk.cdf(draws - 1e-6) <= levels + 1e-6).all()


def test_a_span_and_bounds_enclose_the_sum():
    risks = [fgm.Gamma(2, 1), fgm.Exponential(1), fgm.Gamma(3, 0.5), fgm.Weibull(1.5, 2)]
    book = fgm.Portfolio(risks, EXACT["gumbel"].copula())
    tvar, (low, high) = book.aggregate().tvar(0.99), book.bounds(0.02).tvar(0.99)
    assert low < tvar < high < low + 0.081
    assert_allclose(book.aggregate(span=0.02).tvar(0.99), tvar, 1e-4)


@pytest.mark.parametrize("name", ["gaussian", "full"])
def test_a_sum_is_a_risk_like_any_other(name):
    book = fgm.Portfolio([fgm.Gamma(2, 1), fgm.Lognormal(0, 0.5)] * 2, CASES[name].copula())
    risks, copulas = [*book.risks, fgm.Gamma(4, 1)], [book.copula, fgm.Independence(1)]
    flat = fgm.Portfolio(risks, fgm.Blocks(copulas)).aggregate()
    nested = fgm.Portfolio([fgm.Sum(book), risks[-1]]).aggregate()
    assert_allclose(nested.tvar(0.99), flat.tvar(0.99), 2e-6 if name in EXACT else 2e-3)


def test_a_batch_and_a_pickle_give_the_same_numbers():
    risks = [fgm.Gamma(2, 1), fgm.Lognormal(0, 0.5)] * 2
    copulas = {name: CASES[name].copula() for name in ("gaussian", "gumbel", "full", "blocks")}
    copulas["fgm"] = fgm.Markov(4, 0.5)
    books = {name: fgm.Portfolio(risks, copula) for name, copula in copulas.items()}
    table = fgm.aggregate_many(books, allocations=True)
    assert not table["error"].any() and not table["warning"].any()
    totals = [pickle.loads(pickle.dumps(book.aggregate())) for book in books.values()]
    assert_allclose(table["tvar"], [total.tvar(0.99) for total in totals], 2e-6)
    assert_allclose(table["std"], [total.std() for total in totals], 2e-6)


@pytest.mark.parametrize("name", ["t", "gaussian sectors", "gumbel", "full", "blocks"])
def test_both_back_ends_agree(gpu, name):
    book = fgm.Portfolio([fgm.Gamma(2, 1), fgm.Lognormal(0, 0.5)] * 2, CASES[name].copula())
    on_cpu, on_gpu = (book.aggregate(rtol=1e-2, backend=backend) for backend in ("cpu", "gpu"))
    assert_allclose(on_gpu.tvar_allocation(0.99), on_cpu.tvar_allocation(0.99), 1e-8)
    assert on_gpu.diagnostics["backend"] == "gpu"


# These were worked out by plain quadrature outside this project.
@pytest.mark.parametrize(
    ("copula", "var", "tvar"),
    [
        (fgm.GaussianCopula.from_loadings([0.6] * 12), 17_497_299.7, 20_194_430),
        (fgm.StudentTCopula.from_loadings([0.6] * 12, 4), 19_372_177.4, 23_875_517),
        (fgm.GumbelCopula(12, 1.5), 23_442_456.9, 29_332_695),
        (fgm.ClaytonCopula(12, 1), 14_992_319.4, 16_524_841),
        (fgm.ClaytonCopula(12, 1, flipped=True), 23_955_465.5, 29_915_593),
        (
            fgm.GaussianCopula.from_loadings([0.7] * 48, np.arange(48) % 12, 0.4),
            58_427_061.6,
            65_009_287,
        ),
    ],
    ids=repr,
)
def test_lognormal_lines(copula, var, tvar):
    total = fgm.Portfolio.from_frame(ordinary.lognormals(copula.d), copula).aggregate()
    assert_allclose([total.value_at_risk(0.995), total.tvar(0.995)], [var, tvar], 1e-6)


def test_the_paretos_of_arbenz_embrechts_and_puccetti():
    risks = [fgm.ParetoIV(0.9, 1), fgm.ParetoIV(1.8, 1)]
    total = fgm.Portfolio(risks, fgm.ClaytonCopula(2, 1.2)).aggregate()
    assert_allclose(total.cdf([1, 100, 1e4]), [0.3158350414, 0.9836903989, 0.9997487192], 1e-7)


@pytest.mark.parametrize(
    ("copula", "states"),
    [
        (fgm.GaussianCopula.from_loadings([0.45] * 500), lambda: factor_states.gaussian(0.45, 500)),
        (fgm.GumbelCopula(500, 1.2), lambda: factor_states.gumbel(1.2, 500)),
        (fgm.ClaytonCopula(500, 0.5), lambda: factor_states.clayton(0.5, 500, False)),
    ],
    ids=["gaussian", "gumbel", "clayton"],
)
def test_many_equal_loans_are_a_mixture_of_binomials(copula, states):
    (chances, tails), counts = states(), np.array([0, 5, 20, 35])
    expected = chances @ stats.binom.sf(counts, 500, tails(np.array([0.01])))
    total = fgm.Portfolio([stats.bernoulli(0.01)] * 500, copula).aggregate()
    assert_allclose(total.sf(counts), expected, 1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_states():
    book = fgm.Portfolio.from_frame(ordinary.lognormals(40), fgm.GumbelCopula(40, 1.5))
    book.aggregate().tvar(0.9)  # This loads the kernels.

    def tvar_and_peak(limit):
        tracemalloc.start()
        try:
            return book.aggregate(memory_limit=limit).tvar(0.99), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (free, free_peak), (bounded, bounded_peak) = map(tvar_and_peak, [None, "48MB"])
    assert bounded_peak < 48e6 < free_peak
    assert_allclose(bounded, free, 2e-6)


def test_a_density_and_conditional_means_meet_the_default_tolerance():
    copula = fgm.GaussianCopula.from_loadings([0.8, 0.5])
    total = fgm.Portfolio([stats.norm(30, 3), stats.norm(40, 4)], copula).aggregate()
    covariances = np.array([9, 16]) + 0.4 * 12
    assert_allclose(total.pdf(80), stats.norm.pdf(80, 70, covariances.sum() ** 0.5), 1e-6)
    expected = [30, 40] + 10 * covariances / covariances.sum()
    assert_allclose(total.conditional_means(80), expected, 1e-6)
