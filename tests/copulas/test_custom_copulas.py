"""Copulas of a user's own class, against built-in ones with the same law of I."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm
from fastfgm.copulas.base import state_law_of

VECTORS = np.array([[0, 0, 0, 1], [0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 0]])
KNOWN = fgm.Atoms(VECTORS, [0.25] * 4)


class Listed(fgm.Copula):
    def __init__(self, vectors):
        super().__init__(vectors.shape[1])
        self.vectors = vectors

    def expectation(self, factors):
        return factors[np.arange(self.d), self.vectors].prod(axis=1).mean(axis=0)


class Released(fgm.Copula):
    """With the four methods that the manual of release 0.1.0 named."""

    def _form(self, rows, exact):
        return state_law_of(KNOWN).form(rows, exact)

    def _theta(self, subset):
        return KNOWN.theta(subset)

    def _pair_thetas(self):
        return 3 * KNOWN.spearman()

    def _draw(self, n, rng):
        return VECTORS[rng.integers(4, size=n)] == 1


@pytest.fixture(params=[Listed(VECTORS), Released(4)], ids=repr)
def copula(request):
    return request.param


@pytest.mark.parametrize(
    "risks",
    [
        [fgm.Lognormal(0, sigma) for sigma in (0.3, 0.5, 0.5, 1)],
        [fgm.Discrete(np.full(n, 1 / n)) for n in (2, 3, 5, 40)],
        [fgm.Exponential(rate) for rate in (1, 1, 2, 3)],
        [fgm.Empirical([1, k**0.5, k]) for k in (2, 3, 5, 7)],
    ],
    ids=["inversion", "lattice", "erlang", "listed"],
)
def test_every_method_takes_a_custom_copula(copula, risks):
    ours, known = (fgm.Portfolio(risks, own) for own in (copula, KNOWN))
    assert (ours.variance(), ours.skewness()) == pytest.approx((known.variance(), known.skewness()))
    ours, known = ours.aggregate(), known.aggregate()
    assert ours.value_at_risk(0.95) == pytest.approx(known.value_at_risk(0.95))
    assert_allclose(ours.tvar_allocation(0.95), known.tvar_allocation(0.95), rtol=1e-6)


def test_its_own_methods_follow(copula):
    u = [0.2, 0.5, 0.7, 0.9]
    assert (copula.cdf(u), copula.pdf(u)) == pytest.approx((KNOWN.cdf(u), KNOWN.pdf(u)))
    assert copula.theta((0, 1, 2)) == KNOWN.theta((0, 1, 2)) == 1
    assert_allclose(copula.spearman(), KNOWN.spearman(), atol=1e-15)
    signs = 1 - 2 * copula.sample(50_000, rng=0)
    assert signs[:, :3].prod(axis=1).mean() == pytest.approx(1 / 27, abs=0.004)
    assert np.corrcoef(signs.T)[0, 3] == pytest.approx(-1 / 3, abs=0.02)


def test_it_can_be_a_block(copula):
    risks = [fgm.Gamma(1.5, k) for k in range(1, 7)]
    ours, known = (fgm.Portfolio(risks, fgm.Blocks([own, fgm.EPD(2)])) for own in (copula, KNOWN))
    assert ours.aggregate().tvar(0.99) == pytest.approx(known.aggregate().tvar(0.99))


@pytest.mark.parametrize(
    ("copula", "message"),
    [(Listed(VECTORS[:3]), "must be 1/2"), (fgm.Copula(4), "needs a method expectation")],
)
def test_a_law_that_is_no_copula_is_refused(copula, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio([fgm.Exponential(1)] * 4, copula)
