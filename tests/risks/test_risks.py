import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastfgm as fgm

TWINS = [
    (fgm.Exponential(0.5), stats.expon(scale=2)),
    (fgm.Gamma(0.4, 3), stats.gamma(0.4, scale=3)),
    (fgm.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2)),
    (fgm.Lognormal(0.3, 0.9), stats.lognorm(0.9, scale=math.exp(0.3))),
    (fgm.ParetoIV(3, 2, 0.5, 1.5), stats.burr12(2, 3, 1.5, 2)),
    (fgm.MixedErlang([0, 0, 1], 2), stats.gamma(3, scale=0.5)),
    (fgm.Layer(fgm.Gamma(2, 1), share=0.5), stats.gamma(2, scale=0.5)),
    (
        fgm.RiskMixture([stats.uniform(0, 1), stats.uniform(1, 3)], [0.25, 0.75]),
        stats.uniform(0, 4),
    ),
    (fgm.Exponential(1).minimum(), stats.expon(scale=0.5)),
    (fgm.Portfolio([stats.uniform()]).risks[0].maximum(), stats.beta(2, 1)),
    *(
        (fgm.Portfolio([law]).risks[0], law)
        for law in (stats.invgamma(6.5), stats.triang(0.3, 1, 2), stats.gompertz(0.5), stats.chi(3))
    ),
]


@pytest.mark.parametrize(("risk", "law"), TWINS, ids=[repr(risk)[:30] for risk, _ in TWINS])
class TestAgainstScipy:
    def test_the_distribution(self, risk, law):
        q = np.array([1e-6, 0.3, 0.9, 1 - 1e-6])
        x = law.ppf(q)
        assert_allclose([risk.ppf(q), risk.isf(1 - q)], [x, x], rtol=1e-8)
        assert_allclose([risk.cdf(x), risk.sf(x), risk.pdf(x)], [q, 1 - q, law.pdf(x)], rtol=1e-8)
        assert_allclose(risk.ppf([0, 1]), law.support())
        assert stats.kstest(risk.sample(5000, rng=0), law.cdf).pvalue > 1e-3

    def test_moments_of_the_risk_and_its_order_statistics(self, risk, law):
        def moment(m, weight):
            left = integrate.tanhsinh(lambda q: law.ppf(q) ** m * weight(q), 0, 0.3, rtol=1e-13)
            right = integrate.tanhsinh(
                lambda q: law.isf(q) ** m * weight(1 - q), 0, 0.7, rtol=1e-13
            )
            return left.integral + right.integral

        for m in (1, 2, 3):
            assert risk.moment(m) == pytest.approx(moment(m, np.ones_like), rel=1e-8)
            assert risk.minimum().moment(m) == pytest.approx(
                moment(m, lambda u: 2 - 2 * u), rel=1e-8
            )
            assert risk.maximum().moment(m) == pytest.approx(moment(m, lambda u: 2 * u), rel=1e-8)

    @pytest.mark.parametrize("method", ["upper", "lower", "rounding", "unbiased"])
    @pytest.mark.filterwarnings("ignore:a span of .* is coarse")  # on purpose
    def test_discretization(self, risk, law, method):
        span, j = 0.3, np.arange(30_000)
        if method == "unbiased":
            nodes, weights = np.polynomial.legendre.leggauss(8)
            tail = law.sf((j[:, None] + (nodes + 1) / 2) * span) @ weights / 2
            for i in range(20):
                tail[i] = (
                    integrate.quad(law.sf, i * span, (i + 1) * span, epsabs=1e-14, epsrel=1e-13)[0]
                    / span
                )
        else:
            tail = law.sf((j + {"upper": 1, "lower": 0, "rounding": 0.5}[method]) * span)
        total, pmf = fgm.Portfolio([risk]).aggregate(span, method), -np.diff(np.append(1, tail))
        assert_allclose(total.cdf(j[:60] * span), 1 - tail[:60], rtol=0, atol=1e-10)
        assert total.mean() == pytest.approx(span * tail.sum(), rel=1e-10)
        assert total.variance() == pytest.approx(pmf @ (j * span - total.mean()) ** 2, rel=1e-7)
        assert total.ppf(0) == span * np.flatnonzero(pmf > 1e-15)[0]


@pytest.mark.parametrize(
    ("method", "pmf"),
    [
        ("upper", [0.25, 0.5, 0.25, 0]),
        ("lower", [0, 0.5, 0.25, 0.25]),
        ("rounding", [0.25, 0.25, 0.5, 0]),
        ("unbiased", [0.15, 0.475, 0.325, 0.05]),
    ],
)
@pytest.mark.filterwarnings("ignore:a span of .* is coarse")  # on purpose
def test_atoms_move_as_the_method_says(method, pmf):
    total = fgm.Portfolio([fgm.Empirical([0.04, 0.1, 0.15, 0.22])]).aggregate(0.1, method)
    assert_allclose(total.pmf([0, 0.1, 0.2, 0.3]), pmf, atol=1e-15)
    assert total.mean() == pytest.approx(np.dot(pmf, [0, 0.1, 0.2, 0.3]))
    assert total.variance() == pytest.approx(np.dot(pmf, [0, 0.01, 0.04, 0.09]) - total.mean() ** 2)


@pytest.mark.parametrize("family", [fgm.Gamma, fgm.Weibull, fgm.Lognormal])
def test_from_moments(family):
    risk = family.from_moments(mean=10, variance=37)
    assert (risk.mean(), risk.variance()) == pytest.approx((10, 37), rel=1e-12)


def test_lognormal_parameters():
    risk = fgm.Lognormal.from_moments(mean=10, variance=100)
    assert (risk.sigma, risk.ppf(0.5)) == pytest.approx((0.832555, 7.071068), abs=1e-6)


@pytest.mark.slow
def test_stacked_risks_give_what_single_ones_do():
    def risks(k):
        plain = [
            fgm.Gamma(k, 2),
            fgm.Weibull(k, 1),
            fgm.ParetoIV(3 + k, 1, mu=k),
            stats.invgauss(k / 3),
        ]
        layers = [fgm.Layer(fgm.Lognormal(0, k / 2), k / 4, 3 * k), fgm.Exponential(k).maximum()]
        claims = [fgm.Compound(stats.bernoulli(k / 4), risk) for risk in (layers[0], plain[0])]
        return [*plain, *layers, *claims, fgm.Discrete(stats.binom(4 * k, 0.3).pmf(range(20)))]

    for group in zip(risks(1), risks(2), risks(3), strict=True):
        alone = [fgm.RiskMixture([risk], [1]) for risk in group]
        one, two = (fgm.Portfolio(own, fgm.Markov(3, 0.5)) for own in (group, alone))
        assert one.skewness() == pytest.approx(two.skewness(), rel=1e-7)
        assert_allclose(
            one.aggregate(0.1).tvar_allocation(0.9),
            two.aggregate(0.1).tvar_allocation(0.9),
            rtol=1e-9,
        )
        assert one.aggregate().tvar(0.9) == pytest.approx(two.aggregate().tvar(0.9), rel=1e-6)
        assert_allclose(
            one.sample(40_000, 0).mean(axis=0), [risk.mean() for risk in alone], rtol=0.06
        )
        assert [risk.mean() for risk in one.risks] == pytest.approx([risk.mean() for risk in alone])


@pytest.mark.parametrize(
    "law",
    [
        stats.geom(0.3),
        stats.poisson(4, loc=0.5),
        stats.hypergeom(20, 7, 12),
        stats.zipf(4.5),
        stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.5, 0.3])),
        stats.rv_histogram(([1, 3, 0, 2], [0, 1, 2, 4, 5]), density=False),
        stats.halfcauchy(),
        stats.betaprime(2, 2.5),
        stats.truncnorm(-1, np.inf, 1),
        stats.recipinvgauss(1),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
@pytest.mark.slow
def test_any_frozen_distribution(law):
    total = fgm.Portfolio([law]).aggregate()
    assert_allclose(total.value_at_risk([0.15, 0.99]), law.ppf([0.15, 0.99]), rtol=1e-6)
    assert (total.mean(), total.variance()) == pytest.approx((law.mean(), law.var()), rel=1e-8)


def test_scipys_newer_random_variables():
    risks = [stats.Uniform(a=0.0, b=1.0), stats.exp(stats.Normal(mu=0.0, sigma=0.5))]
    twin = fgm.Portfolio([stats.uniform(), fgm.Lognormal(0, 0.5)], fgm.EPD(2))
    portfolio = pickle.loads(pickle.dumps(fgm.Portfolio(risks, fgm.EPD(2))))
    assert portfolio.aggregate().tvar(0.99) == pytest.approx(twin.aggregate().tvar(0.99), rel=1e-6)
    assert portfolio.sample(20_000, 0).sum(axis=1).std() == pytest.approx(twin.std(), rel=0.03)
    if hasattr(stats, "Binomial"):
        assert fgm.Portfolio([stats.Binomial(n=5, p=0.5)] * 2).aggregate().pmf(10) == pytest.approx(
            2**-10
        )


def test_risks_cannot_be_changed():
    with pytest.raises(AttributeError):
        fgm.Gamma(1, 1).shape = 2
    with pytest.raises(ValueError, match="read-only"):
        fgm.Discrete([0.5, 0.5]).pmf[0] = 1


def test_a_gamma_of_huge_shape_is_right_in_its_lower_tail():
    assert fgm.Gamma(1e6, 1).cdf(992_000) == pytest.approx(
        fgm.MixedErlang(np.eye(1, 10**6, 10**6 - 1)[0], 1).cdf(992_000), rel=1e-9, abs=0
    )
    assert fgm.Portfolio([fgm.Gamma(1e8, 1)]).skewness() == pytest.approx(2e-4, rel=1e-5)


def with_nan(low, high):
    """An exponential whose sf is NaN there, as that of `invgauss` is far out in SciPy 1.15."""

    class Faulty(type(stats.expon)):
        def _sf(self, x):
            return np.where((x > low) & (x < high), np.nan, np.exp(-x))

    return Faulty(a=0, name="faulty")()


@pytest.mark.parametrize("span", [None, 0.05])
def test_a_nan_from_scipy_never_reaches_an_answer(span):
    faulty, sound = (fgm.Portfolio([own] * 2) for own in (with_nan(400, np.inf), stats.expon()))
    assert faulty.aggregate(span).tvar(0.99) == pytest.approx(sound.aggregate(span).tvar(0.99))
    assert faulty.risks[0].sf([500, 1e20]).tolist() == [0, 0]
    with pytest.raises(fgm.InputError, match=r"sf of .* is NaN at"):
        fgm.Portfolio([with_nan(3, 5)] * 2).aggregate(span).tvar(0.99)
