"""Order statistics and numbers of stages, against their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fastfgm.numerics import order_statistics
from fastfgm.numerics.stages import Stages, at_higher_rate, rank_stages


@pytest.mark.parametrize("order", [2, 3, 5])
def test_the_ranks_of_atoms_match_all_outcomes_of_the_copies(order):
    masses, expected = np.array([0.5, 1e-40, 0.2, 0.3]), np.zeros((order, 4))
    for copies in itertools.product(range(4), repeat=order):
        expected[np.arange(order), sorted(copies)] += masses[list(copies)].prod()
    assert_allclose(order_statistics.rank_pmfs(masses[None], order)[0], expected, rtol=1e-13)


@pytest.mark.parametrize("order", [2, 7, 60])
def test_a_rank_of_uniforms_is_a_beta_in_both_tails(order):
    u, rank = np.array([1e-4, 0.3, 0.9]), np.arange(order)[:, None]
    beta = stats.beta(rank + 1, order - rank)
    assert_allclose(order_statistics.rank_cdfs(u, order), beta.cdf(u), rtol=1e-11)
    assert_allclose(order_statistics.rank_sfs(u, order), beta.cdf(u)[::-1], rtol=1e-11)
    assert_allclose(order_statistics.rank_densities(u, 1 - u, order), beta.pdf(u), rtol=1e-11)


def test_a_rank_among_few_copies_is_a_mixture_of_those_among_more():
    u = np.linspace(0.05, 0.95, 7)
    mixed = order_statistics.rank_mixing(3, 8) @ order_statistics.rank_cdfs(u, 8)
    assert_allclose(mixed, stats.beta([[1], [2], [3]], [[3], [2], [1]]).cdf(u), rtol=1e-12)


def sf_of(stages, rate, x):
    shapes = stages.first + np.arange(len(stages.weights))
    return stages.weights @ stats.gamma(shapes[:, None], scale=1 / rate).sf(x)


def test_stages_at_a_higher_rate_have_the_same_law():
    stages, x = Stages(np.array([0.2, 0.0, 0.8]), 2), np.array([0.1, 3, 30])
    assert_allclose(
        sf_of(at_higher_rate(stages, 0.3, 1e-40), 1 / 0.3, x), sf_of(stages, 1, x), 1e-11
    )


def test_the_stages_of_a_minimum_and_a_maximum():
    weights, x = np.array([0.1, 0.0, 0.6, 0.3]), np.array([0.1, 3, 20])
    sf, (minimum, maximum) = sf_of(Stages(weights, 1), 1, x), rank_stages(weights, 1e-40)
    assert_allclose(sf_of(minimum, 2, x), sf**2, rtol=1e-11)
    assert_allclose(sf_of(maximum, 2, x), sf * (2 - sf), rtol=1e-11)
