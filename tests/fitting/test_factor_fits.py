"""Fitting the copulas with common factors, and FGM's limits beside them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_factors import CASES, FULL

import fastfgm as fgm

FAMILIES = {
    "full": "gaussian",
    "full t": "t",
    "gumbel": "gumbel",
    "clayton": "clayton",
    "flipped clayton": "flipped-clayton",
}


def history(name, years=4000):
    return CASES[name].draw(years, np.random.default_rng(3))


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_finds_the_copula_that_made_the_history(name, has_ties):
    levels = history(name)
    if has_ties:  # A third of the losses are 0, and the rest are in whole units.
        levels = np.floor((12 * levels - 3).clip(0))
    fit = fgm.fit_copula(levels, FAMILIES[name])
    assert_allclose(fit.kendall(), CASES[name].copula().kendall(), 0, 0.03)
    if name == "full t":
        assert 4 < fit.df < 10


@pytest.mark.parametrize("name", FAMILIES)
def test_the_comparison_puts_the_true_family_first(name):
    table = fgm.compare_fits(history(name, 3000))
    best = table.iloc[0]
    assert best.name == FAMILIES[name]
    assert_allclose(best["joint_tail"], best["observed_joint_tail"], 0, 0.04)


def test_the_plot_has_a_line_for_each_family_and_for_the_history():
    axes = fgm.plot.joint_tails(history("gumbel", 500), ["gaussian", "gumbel"])
    assert len(axes.get_legend().get_texts()) == 3


def test_a_fit_keeps_the_names_of_its_columns():
    names = list("abcd")
    fit = fgm.fit_copula(pd.DataFrame(history("full"), columns=names), "gaussian")
    book = fgm.Portfolio({name: fgm.Gamma(50, 1) for name in reversed(names)}, fit)
    assert_allclose(book.covariance() / 50, FULL[::-1, ::-1], 0, 0.05)


def test_many_linked_risks_keep_their_strong_pairs():
    matrix = np.full((45, 45), 0.05)
    for first in range(0, 45, 3):
        matrix[first : first + 3, first : first + 3] = 0.5
    np.fill_diagonal(matrix, 1)
    with pytest.warns(fgm.FitWarning, match="ask for 0.050 and get 0.05"):
        copula = fgm.match_spearman(matrix, 8)
    assert_allclose(copula.spearman(), matrix, 0, 0.01)


def test_forty_equal_correlations_at_a_high_order():
    matrix = 0.19 + 0.81 * np.eye(40)
    assert_allclose(fgm.match_spearman(matrix, 64).spearman(), matrix, 0, 1e-3)


def test_a_matched_order_says_that_its_tail_is_thin():
    book = fgm.Portfolio([fgm.Lognormal(0, 1)] * 3, fgm.match_spearman(0.5 + 0.5 * np.eye(3), 16))
    with pytest.warns(fgm.FitWarning, match="Gaussian"):
        book.aggregate().value_at_risk(0.995)


def test_evidence_beyond_fgm_points_to_a_copula_that_meets_it():
    with pytest.warns(fgm.FitWarning, match="GaussianCopula.from_spearman"):
        fgm.match_spearman([[1, 0.6], [0.6, 1]])
