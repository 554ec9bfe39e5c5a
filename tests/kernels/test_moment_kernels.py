import math

import numpy as np
import pytest
from fastfgm_kernels.cpu import moments
from fastfgm_kernels.cpu.lognormals import lognormal_quantiles
from fastfgm_kernels.cpu.normal_tails import fill_upper_tails
from numpy.testing import assert_allclose
from scipy import special, stats

from fastfgm.numerics.interpolation import EvenTable

ORDERS = np.arange(moments.LAST_MOMENT + 1)
FACTORIALS = special.factorial(ORDERS)


@pytest.mark.parametrize("rows_of_masses", [1, 300])
def test_moments_are_plain_sums(rows_of_masses):
    rng = np.random.default_rng(0)
    offsets, masses = rng.normal(size=(5, 300)), rng.random((3, 5, rows_of_masses))
    out = np.empty((moments.COLUMNS, 3, 300))
    moments.moment_coefficients(offsets, masses, out)
    expected = [(masses * offsets**n).sum(axis=1) / math.factorial(n) for n in ORDERS]
    assert_allclose(out[: len(ORDERS)], expected, rtol=1e-11, atol=1e-15)


def test_every_cumulant_of_a_poisson_law_is_its_mean():
    means, columns = np.linspace(0.1, 2, 200), np.empty((moments.COLUMNS, 1, 200))
    counts = np.arange(60.0)[:, None]
    moments.moment_coefficients(
        counts + 0 * means - 1, stats.poisson.pmf(counts, means)[None], columns
    )
    moments.cumulant_columns(columns, np.ones(200), np.ones(200))
    assert_allclose(columns[1, 0], means - 1, atol=1e-14)
    assert_allclose(columns[2 : len(ORDERS), 0], means / FACTORIALS[2:, None], rtol=1e-9)
    assert_allclose(columns[moments.RAW_SQUARE, 0], means + means**2, rtol=1e-12)
    assert columns[moments.LOST_MASS].max() < 1e-14


def test_lognormal_quantiles_are_right_to_round_off():
    mus, scores = np.linspace(-600, 600, 1001), np.linspace(-9, 9, 31)
    out = np.empty((31, 1001))
    lognormal_quantiles(mus, np.full(1001, 0.5), np.rint(scores), out)
    assert_allclose(out, np.exp(mus + 0.5 * np.rint(scores)[:, None]), rtol=1e-15)


def test_the_table_of_normal_tails():
    scores, out = np.append(np.linspace(-9.4, 9.4, 10_007), [-1e100, 1e100]), np.empty((1, 10_009))
    fill_upper_tails(scores, np.ones(len(scores)), np.zeros(1), out)
    assert_allclose(out[0], special.ndtr(-scores), rtol=0, atol=1e-15)
    assert_allclose(out[0], special.ndtr(-scores), rtol=1e-9)


def test_interpolation_is_local_and_exact_at_the_nodes():
    table, points = EvenTable(-30, 30, 0.25), np.linspace(-25, 25, 333)
    assert_allclose(table.interpolated(np.exp(table.nodes), points, 8), np.exp(points), rtol=1e-13)
    assert_allclose(table.interpolation(table.nodes, 8), np.eye(len(table.nodes)), atol=1e-12)
