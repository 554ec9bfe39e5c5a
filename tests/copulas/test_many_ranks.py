"""Copulas of more than two ranks: their arguments, and matching them to correlations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastfgm as fgm

SOLVENCY = np.full((5, 5), 0.25) + 0.75 * np.eye(5)  # market, default, life, health, non-life
SOLVENCY[4, 1:4] = SOLVENCY[1:4, 4] = 0.5, 0, 0


def test_spearman_has_its_closed_form():
    assert_allclose(fgm.EPD(2, order=9).spearman()[0, 1], 0.8)
    assert_allclose(fgm.Markov(3, -0.5, order=7).spearman()[0], [1, -0.375, 0.1875])
    assert_allclose(fgm.Factor([0.5, -0.8], order=3).spearman()[0, 1], -0.2)


def test_order_two_is_fgm():
    loadings, point = [0.5, -0.8, 0.3, 0.9], [0.2, 0.7, 0.4, 0.9]
    factor = fgm.Factor(loadings)
    subsets = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3), (0, 1, 2, 3)]
    thetas = {own: np.take(loadings, own).prod() for own in subsets}
    assert_allclose([factor.theta(own) for own in subsets], list(thetas.values()))
    assert_allclose(factor.cdf(point), fgm.Natural(4, thetas).cdf(point))
    vectors = [[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]
    assert fgm.Bernstein(vectors).theta((0, 1, 2)) == fgm.Atoms(vectors, [0.25] * 4).theta(
        (0, 1, 2)
    )


def test_a_history_has_its_rows_as_its_order_up_to_256():
    losses = np.random.default_rng(0).random((300, 2))
    assert [fgm.Bernstein.from_losses(losses[:n]).order for n in (2, 40, 300)] == [2, 40, 256]


def test_typed_rounding_does_not_change_the_margins():
    copula = fgm.Bernstein(
        [[0, 1], [1, 2], [2, 0], [0, 0], [1, 1], [2, 2]],
        [0.222222, 0.222223, 0.222222] + [0.111111] * 3,
        3,
    )
    assert_allclose(copula.cdf([[0.3, 1], [1, 0.6]]), [0.3, 0.6], rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fgm.EPD(2, 1), "order must be at least 2"),
        (lambda: fgm.Markov(2, 0.5, 2.5), "whole number"),
        (lambda: fgm.Factor(0.5), "for each risk"),
        (lambda: fgm.Factor([0.5, 1.2]), "between -1 and 1"),
        (lambda: fgm.Bernstein([[0, 0], [1, 1], [2, 1]], order=3), "risk 1 takes rank"),
        (lambda: fgm.Bernstein([[1, 1], [2, 2], [3, 3]], order=3), "from 0 to order - 1"),
        (lambda: fgm.Bernstein([[0, 0], [1, 1]], [1.0]), "2 rows"),
        (lambda: fgm.Bernstein.from_losses([[1, 2], [3, np.nan]]), "NaN"),
        (lambda: fgm.Bernstein.from_losses([1, 2, 3]), "shape"),
        (lambda: fgm.EPD(2, 3).theta((0, 1)), "spearman"),
    ],
)
def test_bad_input_gets_a_clear_error(make, message):
    with pytest.raises(fgm.InputError, match=message):
        make()


def random_correlations(d, factors, rng):
    loadings = rng.normal(0.3, 0.5, (d, factors))
    matrix = loadings @ loadings.T + np.diag(rng.uniform(0.3, 1, d))
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def test_solvency_ii_is_met_repeatably():
    first, second = (fgm.match_spearman(SOLVENCY, order=8) for _ in range(2))
    assert_allclose(first.spearman(), SOLVENCY, atol=1e-6)
    assert_array_equal(first.cdf([0.9] * 5), second.cdf([0.9] * 5))


@pytest.mark.parametrize(
    ("d", "order"), [(2, 3), (6, 40), pytest.param(30, 8, marks=pytest.mark.slow)]
)
def test_a_valid_matrix_is_met(d, order):
    matrix = random_correlations(d, 3, np.random.default_rng(d)) * (order - 1) / (order + 1)
    np.fill_diagonal(matrix, 1)
    assert_allclose(fgm.match_spearman(matrix, order).spearman(), matrix, atol=1e-6)


def test_a_large_matrix_with_one_driver_gets_a_factor():
    known = fgm.Factor(np.linspace(-0.3, 0.9, 60), order=10).spearman()
    assert_allclose(fgm.match_spearman(known, order=10).spearman(), known, atol=1e-6)


def test_a_miss_names_an_order_that_meets_the_matrix():
    with pytest.warns(fgm.FitWarning, match=r"--order 8 \(order=8\)"):
        fgm.match_spearman(SOLVENCY)
    with pytest.warns(fgm.FitWarning, match=r"order 4 cannot pass \|ρ\| = 0.600.*--order 32"):
        assert_allclose(fgm.match_spearman([[1, 0.9], [0.9, 1]], 4).spearman()[0, 1], 0.6)
    with pytest.warns(fgm.FitWarning, match="not positive definite"):
        fgm.match_spearman(1.7 * np.eye(3) - 0.7, order=16)
