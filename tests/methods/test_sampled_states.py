"""Quasi-random states and singular matrices, whose error is stated and not only bounded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_factors import FULL, SINGULAR
from scipy import stats

import fastfgm as fgm
from bench import full_matrices

SIZES = np.array([1, 2, 1.5, 3])


@pytest.mark.parametrize("seed", [1, 3, 5, 6, 7])
def test_the_stated_error_covers_the_true_one(seed):
    outcome = full_matrices.judge(seed, most_risks=12)
    assert outcome.true_error <= outcome.stated_error <= 1e-3
    assert outcome.share_error <= 1e-3


@pytest.mark.parametrize("matrix", [FULL, SINGULAR], ids=["full", "singular"])
def test_normal_risks_have_a_normal_sum(matrix):
    risks = [stats.norm(10, size) for size in SIZES]
    total = fgm.Portfolio(risks, fgm.GaussianCopula(matrix)).aggregate()
    std, tail_mean = np.sqrt(SIZES @ matrix @ SIZES), stats.norm.pdf(stats.norm.isf(0.01)) / 0.01
    shares = 10 + SIZES * (matrix @ SIZES) / std * tail_mean
    assert_allclose(total.tvar_allocation(0.99), shares, 0, 1e-3 * shares.sum())
    assert 0 < total.diagnostics["error_estimate"] <= 1e-3


def test_an_answer_does_not_depend_on_what_was_asked_before():
    book = fgm.Portfolio([fgm.Lognormal(0, size / 3) for size in SIZES], fgm.GaussianCopula(FULL))
    first, second = book.aggregate(), book.aggregate()
    second.value_at_risk(0.9999)
    assert first.value_at_risk(0.9) == book.aggregate().value_at_risk(0.9)
    assert_allclose(second.value_at_risk(0.9), first.value_at_risk(0.9), 2e-4)


def test_a_tolerance_that_the_user_sets_is_met_or_named():
    book = fgm.Portfolio([fgm.Lognormal(0, size / 3) for size in SIZES], fgm.GaussianCopula(FULL))
    with pytest.warns(fgm.AccuracyWarning):
        book.aggregate(rtol=1e-6, effort=0.01).value_at_risk(0.99)


@pytest.mark.parametrize("df", [None, 4])
def test_loadings_of_one_make_quantiles_add_up(df):
    family, degrees = (fgm.StudentTCopula, [df]) if df else (fgm.GaussianCopula, [])
    risks = [fgm.Lognormal(0, size / 3) for size in SIZES]
    total = fgm.Portfolio(risks, family.from_loadings([1] * 4, *degrees)).aggregate()
    assert_allclose(total.value_at_risk(0.99), stats.lognorm(SIZES / 3).ppf(0.99).sum(), 1e-3)


def test_a_matrix_of_sectors():
    sectors, loadings = np.arange(12) % 4, np.linspace(0.3, 0.8, 12)
    copula = fgm.GaussianCopula.from_loadings(loadings, sectors, FULL)
    matrix = np.outer(loadings, loadings) * FULL[np.ix_(sectors, sectors)]
    np.fill_diagonal(matrix, 1)
    total = fgm.Portfolio([stats.norm(3, 1)] * 12, copula).aggregate()
    assert_allclose(
        total.value_at_risk(0.995), stats.norm(36, matrix.sum() ** 0.5).ppf(0.995), 1e-3
    )


def test_the_convex_order_sees_stronger_correlations():
    risks = [fgm.Gamma(2, size) for size in SIZES]
    weaker, stronger = (
        fgm.Portfolio(risks, fgm.GaussianCopula(matrix)).aggregate()
        for matrix in (FULL, 0.7 * FULL + 0.3)
    )
    assert weaker.convex_order(stronger) == "smaller"
