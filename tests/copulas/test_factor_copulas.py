"""The Gaussian, t, Gumbel and Clayton copulas themselves, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_factors import CASES, FULL, SINGULAR
from scipy import stats

import fastfgm as fgm

POINT = np.array([0.6, 0.8, 0.35, 0.9])
INVALID = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize("name", CASES)
def test_the_cdf_and_the_rank_correlations_are_those_of_the_definition(name):
    copula, levels = CASES[name].copula(), CASES[name].draw(100_000, np.random.default_rng(0))
    assert_allclose(copula.cdf(POINT), (levels <= POINT).all(axis=1).mean(), 0, 0.006)
    assert_allclose(copula.spearman(), np.corrcoef(levels.T), 0, 0.013)
    assert_allclose(copula.kendall()[0, 1], stats.kendalltau(*levels.T[:2]).statistic, 0, 0.009)
    own = copula.sample(100_000, rng=1)
    assert_allclose(copula.cdf(POINT), (own <= POINT).all(axis=1).mean(), 0, 0.006)


@pytest.mark.parametrize(
    "name", ["gaussian", "t", "gumbel", "clayton", "flipped clayton", "blocks"]
)
def test_the_density_is_the_derivative_of_the_cdf(name):
    copula, signs = CASES[name].copula(), 2 * np.indices([2] * 4).reshape(4, -1).T - 1
    coarse, fine = (
        signs.prod(axis=1) @ copula.cdf(POINT + step * signs) / (2 * step) ** 4
        for step in (0.02, 0.01)
    )
    assert_allclose(copula.pdf(POINT), (4 * fine - coarse) / 3, 2e-3)


@pytest.mark.parametrize(
    "copula",
    [
        fgm.StudentTCopula([[1, 0.5], [0.5, 1]], 3),
        fgm.GumbelCopula(2, 1.7),
        fgm.ClaytonCopula(2, 2),
        fgm.ClaytonCopula(2, 2, flipped=True),
        fgm.Mixture([fgm.ClaytonCopula(2, 2), fgm.EPD(2)], [0.4, 0.6]),
        fgm.EPD(2),
    ],
    ids=repr,
)
def test_tail_dependence_is_the_limit_of_the_joint_tail(copula):
    u = 1e-6
    lower, upper = copula.cdf([u, u]) / u, (copula.cdf([1 - u, 1 - u]) - 1 + 2 * u) / u
    assert_allclose(copula.tail_dependence("lower")[0, 1], lower, 0, 2e-3)
    assert_allclose(copula.tail_dependence()[0, 1], upper, 0, 2e-3)


def test_a_matrix_that_is_not_valid_is_refused_or_repaired():
    with pytest.raises(fgm.InputError, match=r"-0\.8\b.*nearest"):
        fgm.GaussianCopula(INVALID)
    with pytest.warns(fgm.FitWarning, match="distance of 0.98"):
        repaired = fgm.GaussianCopula(INVALID, nearest=True).correlation
    assert_allclose(repaired, [[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]], 0, 1e-6)


def test_a_matrix_of_one_factor_or_of_equal_blocks_is_recognized():
    assert "one factor" in repr(fgm.GaussianCopula(CASES["gaussian"].copula().correlation))
    blocks = fgm.GaussianCopula.from_loadings([0.7] * 9, np.arange(9) % 3, 0.5).correlation
    assert "3 sectors" in repr(fgm.GaussianCopula(blocks))
    assert "full matrix" in repr(fgm.GaussianCopula(FULL))


@pytest.mark.parametrize("df", [1, 4, 30])
def test_a_copula_from_rank_correlations_has_them(df):
    ranks = np.eye(4) + (FULL - np.eye(4)) * 0.8
    copula = fgm.StudentTCopula.from_spearman(ranks, df)
    assert_allclose(stats.spearmanr(copula.sample(200_000, rng=0)).statistic, ranks, 0, 0.01)


def test_labels_are_matched_to_the_risks():
    names, order = list("abcd"), [2, 0, 3, 1]
    risks = {name: fgm.Gamma(2, size) for size, name in enumerate(names, 1)}
    matrix = pd.DataFrame(CASES["gaussian sectors"].copula().correlation, names, names)
    labelled = fgm.Portfolio(risks, fgm.GaussianCopula(matrix.iloc[order, order]))
    plain = fgm.Portfolio(risks, fgm.GaussianCopula(matrix.to_numpy()))
    assert_allclose(labelled.covariance(), plain.covariance(), 1e-6)
    with pytest.raises(fgm.InputError, match="'e'"):
        fgm.Portfolio(risks, fgm.GaussianCopula(pd.DataFrame(FULL, list("abce"), list("abce"))))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fgm.GaussianCopula([[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: fgm.GaussianCopula([[2, 0.5], [0.5, 2]]), "diagonal|between"),
        (lambda: fgm.GaussianCopula.from_loadings([0.5, 1.1]), "between -1 and 1"),
        (lambda: fgm.GaussianCopula.from_loadings([0.5] * 2, ["a", "b"]), "sector_correlation"),
        (lambda: fgm.GaussianCopula.from_loadings([0.5] * 2, ["a", None], 0.5), "no sector"),
        (lambda: fgm.StudentTCopula(FULL, 0.5), "df"),
        (lambda: fgm.GumbelCopula(3, 0.5), "theta"),
        (lambda: fgm.ClaytonCopula(3, -1), "theta"),
        (lambda: fgm.GaussianCopula(SINGULAR).pdf(POINT), "singular"),
        (lambda: fgm.GumbelCopula(3, 2).tail_dependence("both"), "tail"),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(fgm.InputError, match=words):
        make()
