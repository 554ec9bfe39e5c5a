import math

import numpy as np
import pytest
from fastfgm_kernels.cpu.normal_quantiles import normal_quantiles
from fastfgm_kernels.cpu.series import steps_at
from fastfgm_kernels.protocol import LAST_MOMENT, LOST_MASS, RAW_SQUARE
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from fastfgm.numerics.interpolation import EvenTable

ORDERS = np.arange(LAST_MOMENT + 1)
FACTORIALS = special.factorial(ORDERS)


@pytest.mark.parametrize("states", [3, 7])
@pytest.mark.parametrize("rows_of_masses", [1, 300])
def test_moments_are_plain_sums(backend, states, rows_of_masses):
    rng = np.random.default_rng(0)
    offsets, masses = rng.normal(size=(5, 300)), rng.random((states, 5, rows_of_masses))
    out = backend.moment_coefficients(backend.upload(offsets), backend.upload(masses))
    expected = [(masses * offsets**n).sum(axis=1) / math.factorial(n) for n in ORDERS]
    assert_allclose(backend.download(out)[: len(ORDERS)], expected, rtol=1e-11, atol=1e-15)


def test_every_cumulant_of_a_poisson_law_is_its_mean(backend):
    means, counts = np.linspace(0.1, 2, 200), np.arange(60.0)[:, None]
    laws = counts + 0 * means - 1, stats.poisson.pmf(counts, means)[None]
    columns = backend.moment_coefficients(*map(backend.upload, laws))
    backend.cumulant_columns(columns, np.ones(200), np.ones(200))
    columns = backend.download(columns)
    assert_allclose(columns[1, 0], means - 1, atol=1e-14)
    assert_allclose(columns[2 : len(ORDERS), 0], means / FACTORIALS[2:, None], rtol=1e-9)
    assert_allclose(columns[RAW_SQUARE, 0], means + means**2, rtol=1e-12)
    assert columns[LOST_MASS].max() < 1e-14


def test_lognormal_quantiles_are_right_to_round_off(backend):
    mus, scores = np.linspace(-600, 600, 1001), np.rint(np.linspace(-9, 9, 31))
    out = backend.download(backend.lognormal_quantiles(mus, np.full(1001, 0.5), scores))
    assert_allclose(out, np.exp(mus + 0.5 * scores[:, None]), rtol=1e-15)


def test_normal_tails(backend):
    scores = np.append(np.linspace(-8.4, 8.4, 10_007), [-1e100, 1e100])
    slopes, scales, nodes = np.cos(scores), np.array([1, 0.5]), np.array([0, -1, 0.25])
    out = backend.download(backend.normal_tails(scores, slopes, scales, nodes))
    expected = special.ndtr(slopes * nodes[:, None] - scales[:, None, None] * scores)
    assert_allclose(out, expected, rtol=0, atol=1e-15)
    assert_allclose(out, expected, rtol=1e-9)


def test_exponentials_keep_to_their_ceilings_and_floors(backend):
    rng = np.random.default_rng(0)
    coefficients, t = rng.normal(size=(3, 50)), rng.normal(size=14).view(complex)
    ceilings, floors = rng.uniform(-1, 3, 50), rng.uniform(-3, 0, 50)
    exponents = coefficients.T @ t ** np.arange(1, 4)[:, None]
    sizes = np.minimum(exponents.real, ceilings[:, None])
    expected = np.exp(sizes + 1j * exponents.imag) * (sizes > floors[:, None])
    found = backend.download(backend.exponentials(coefficients, t, ceilings, floors))
    assert_allclose(found, expected, rtol=1e-12)


def test_step_functions_are_continuous_from_the_right():
    rng = np.random.default_rng(0)
    edges, heights = np.sort(rng.integers(9, size=(4, 5))) * 1.0, rng.random((4, 6))
    rows, x = rng.integers(4, size=30), rng.integers(-1, 11, (30, 20)) * 1.0
    passed = (edges[rows, None] <= x[:, :, None]).sum(axis=2)
    assert_array_equal(steps_at(edges, heights, rows, x), heights[rows[:, None], passed])


def test_interpolation_is_local_and_exact_at_the_nodes():
    table, points = EvenTable(-30, 30, 0.25), np.linspace(-25, 25, 333)
    assert_allclose(table.interpolated(np.exp(table.nodes), points, 8), np.exp(points), rtol=1e-13)
    assert_allclose(table.interpolation(table.nodes, 8), np.eye(len(table.nodes)), atol=1e-12)


@pytest.mark.parametrize(("risks", "columns"), [(1, 1), (37, 5), (18, 83)])
def test_products_of_two_valued_risks_and_their_upper_parts(backend, risks, columns):
    rng = np.random.default_rng(risks)
    chances, values = rng.random((6, risks)), np.exp(1j * rng.uniform(0, 2, (risks, 2, columns)))
    starts, floors = rng.normal(size=(6, 2 * columns)).view(complex), np.array([0.0] * 5 + [9.0])
    uppers = chances[:, :, None] * values[:, 1]
    factors = (1 - chances[:, :, None]) * values[:, 0] + uppers
    starts_kept, on_device = starts * (floors == 0)[:, None], backend.upload(chances)
    terms = backend.two_valued_products(backend.upload(starts), on_device, values, floors)
    assert_allclose(backend.download(terms), starts_kept * factors.prod(axis=1), rtol=1e-12)
    expected = [
        (starts_kept * uppers[:, k] * np.delete(factors, k, axis=1).prod(axis=1)).sum(axis=0)
        for k in range(risks)
    ]
    assert_allclose(
        backend.download(backend.upper_parts(terms, on_device, values)), expected, 1e-11
    )


@pytest.mark.parametrize("order", ["C", "F"])
def test_normal_quantiles_are_scipys(order):
    """The last levels are at the table's ends, or outside it."""
    rng = np.random.default_rng(0)
    edges = [0.5, 0.5 - 2**-54, 2.0**-129, 2.0**-130, 1 - 2**-53, 0, 1, -1, 2, np.nan]
    levels = np.concatenate([rng.random(5000), 10 ** rng.uniform(-45, 0, 5000), edges])
    levels = levels.reshape(10, -1, order=order)
    assert_allclose(normal_quantiles(levels), special.ndtri(levels), rtol=2e-15, atol=2e-15)
