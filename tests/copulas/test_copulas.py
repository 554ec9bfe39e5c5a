import itertools
import math
import pickle

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm


@pytest.mark.parametrize("d", [1, 2, 5, 6])
@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_thetas_cdf_and_pdf_match_the_definition(name, d):
    rng = np.random.default_rng(d)
    copula, law = reference.structure(name, d, rng)
    copula = pickle.loads(pickle.dumps(copula))
    subsets = [s for size in range(d + 1) for s in itertools.combinations(range(d), size)]
    thetas = {s: sum(p * (-1) ** sum(v[k] for k in s) for v, p in law.items()) for s in subsets}
    assert_allclose([copula.theta(s) for s in subsets], list(thetas.values()), atol=1e-14)
    u = rng.random((4, d))
    cdf = u.prod(axis=1) * sum(t * (1 - u[:, s]).prod(axis=1) for s, t in thetas.items())
    pdf = sum(t * (1 - 2 * u[:, s]).prod(axis=1) for s, t in thetas.items())
    assert_allclose(copula.cdf(u), cdf, atol=1e-14)
    assert_allclose(copula.pdf(u), pdf, atol=1e-13)
    for i, j in itertools.combinations(range(d), 2):
        assert copula.spearman()[j, i] == pytest.approx(thetas[i, j] / 3, abs=1e-14)
        assert copula.kendall()[i, j] == pytest.approx(2 * thetas[i, j] / 9, abs=1e-14)


@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_samples_have_the_copulas_moments(name):
    copula, _ = reference.structure(name, 4, np.random.default_rng(3))
    z = 3 * (1 - 2 * copula.sample(200_000, rng=1))
    for size in (1, 2, 3):
        for subset in itertools.combinations(range(4), size):
            error = 4.5 * math.sqrt(3**size / len(z))
            assert z[:, subset].prod(axis=1).mean() == pytest.approx(
                copula.theta(subset), abs=error
            )


def test_theta_of_one_is_not_a_frechet_bound():
    assert fgm.Natural(2, [1]).cdf([0.5, 0.5]) == pytest.approx(0.3125)
    assert fgm.Natural(2, [-1]).cdf([0.5, 0.5]) == pytest.approx(0.1875)
    assert fgm.Natural(2, {(0, 1): 0.5}).cdf([0.3, 0.6]) == pytest.approx(0.2052)


def test_flat_theta_is_ordered_by_size_and_checked():
    copula = fgm.Natural(3, [0.2, -0.2, -0.4, 0.6])
    assert [copula.theta(s) for s in [(0, 1), (0, 2), (1, 2), (0, 1, 2)]] == [0.2, -0.2, -0.4, 0.6]
    with pytest.raises(fgm.InputError, match=r"sign pattern ε = \([+-], [+-], [+-]\)"):
        fgm.Natural(3, [1, 1, 1, 1])


def test_the_sampler_links_the_right_pair():
    rho = stats.spearmanr(fgm.Natural(3, {(0, 1): 1}).sample(100_000, rng=0)).statistic
    assert_allclose(rho, [[1, 1 / 3, 0], [1 / 3, 1, 0], [0, 0, 1]], atol=0.012)


@pytest.mark.parametrize("d", [25, 30, 1001])
def test_large_end_agrees_with_the_count_recursion(d):
    end = fgm.END(d)
    counted = fgm.Exchangeable(end.count_pmf)
    u = np.random.default_rng(d).uniform(0.6, 1, (3, d))
    assert_allclose(end.cdf(u), counted.cdf(u), rtol=1e-11)
    assert_allclose(end.pdf(u), counted.pdf(u), rtol=1e-11)
    assert end.theta(range(6)) == pytest.approx(counted.theta(range(6)), rel=1e-12)


def test_exchangeable_from_theta():
    copula = fgm.Exchangeable.from_theta(5, {2: 0.1, 3: -0.05})
    assert_allclose([copula.theta(range(k)) for k in (2, 3, 4, 5)], [0.1, -0.05, 0, 0], atol=1e-15)
    assert fgm.Exchangeable.from_theta(1000, {2: 0.001}).theta((3, 9)) == pytest.approx(0.001)


def test_typed_rounding_does_not_move_the_margins():
    atoms = fgm.Atoms([[0, 0], [0, 1], [1, 0], [1, 1]], [0.333334, 0.166667, 0.166666, 0.333333])
    counted = fgm.Exchangeable([0.333334, 0.333333, 0.333333])
    for copula in (atoms, counted):
        assert copula.cdf([0.3, 1]) == pytest.approx(0.3, abs=1e-14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fgm.Markov(3, 1.2), "alpha must be between -1 and 1"),
        (lambda: fgm.Markov(3, math.nan), "finite"),
        (lambda: fgm.EPD(0), "at least 1"),
        (lambda: fgm.END(2.5), "whole number"),
        (lambda: fgm.Atoms([[0, 0], [1, 0]], [0.5, 0.5]), r"P\(I_1 = 1\) is 0"),
        (lambda: fgm.Atoms([[0, 2], [1, 0]], [0.5, 0.5]), "only 0"),
        (lambda: fgm.Table([0.25] * 4), "reshape"),
        (lambda: fgm.Table([[0.6, 0.1], [0.1, 0.2]]), "margin"),
        (lambda: fgm.Table(np.broadcast_to(2.0**-59, (2,) * 59)), "memory limit"),
        (lambda: fgm.Exchangeable([0.5, 0.5, 0]), "d / 2"),
        (lambda: fgm.Exchangeable.from_theta(4, {2: -0.5}), "outside the valid set"),
        (lambda: fgm.Natural(60, [0.1]), "give a dict"),
        (lambda: fgm.Natural(3, {(1, 3): 0.1}), "out of range"),
        (lambda: fgm.Natural(4, {(0, 1): 0.7, (2, 3): 0.7}), "outside the valid set"),
        (lambda: fgm.Natural(40, {(k, k + 1): 0.1 for k in range(39)}), "cannot tell"),
        (lambda: fgm.Tree(3, {(0, 1): 0.1, (1, 2): 0.1, (0, 2): 0.1}), "cycle"),
        (lambda: fgm.Mixture([fgm.EPD(2), fgm.EPD(3)], [0.5, 0.5]), "one dimension"),
        (lambda: fgm.Mixture([fgm.Exponential(1)], [1]), "RiskMixture"),
        (lambda: fgm.EPD(2).cdf([0.5, 0.5, 0.5]), "last axis"),
    ],
)
def test_bad_copulas_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
