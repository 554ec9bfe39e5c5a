"""A copula from a labelled table goes by the risks' names, whatever their order."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm

NAMES = ["fire", "motor", "hail", "cargo"]
RISKS = {name: fgm.Gamma(2 + k, 3.0**k) for k, name in enumerate(NAMES)}
SHUFFLED = {name: RISKS[name] for name in ("hail", "fire", "cargo", "motor")}
RHOS = np.array([[1, 0.2, 0.05, 0], [0.2, 1, 0.1, 0], [0.05, 0.1, 1, -0.1], [0, 0, -0.1, 1]])
MATRIX = pd.DataFrame(RHOS, NAMES, NAMES)
HISTORY = pd.DataFrame(fgm.match_spearman(RHOS).sample(400, 1), columns=NAMES)
LOADINGS = pd.Series([0.9, 0.5, -0.3, 0.1], NAMES)
VECTORS = pd.DataFrame([[0, 0, 1, 0], [1, 1, 0, 1]], columns=NAMES)
COPULAS = {
    "spearman": lambda: fgm.match_spearman(MATRIX),
    "rows in another order": lambda: fgm.match_spearman(MATRIX.iloc[[2, 0, 3, 1]]),
    "order 4": lambda: fgm.match_spearman(MATRIX, 4),
    "fit": lambda: fgm.fit_copula(HISTORY, "tree"),
    "ranks": lambda: fgm.Bernstein.from_losses(HISTORY, 5),
    "factor": lambda: fgm.Factor(LOADINGS, 3),
    "atoms": lambda: fgm.Atoms(VECTORS, [0.5, 0.5]),
    "blocks": lambda: fgm.Blocks([fgm.Factor(LOADINGS[:3]), fgm.Factor(LOADINGS[3:], 3)]),
    "mixture": lambda: fgm.Mixture([fgm.match_spearman(MATRIX), fgm.EPD(4, 3)], [0.6, 0.4]),
}


@pytest.mark.filterwarnings("ignore::fastfgm.FitWarning")
@pytest.mark.parametrize("name", COPULAS)
def test_the_order_of_the_risks_does_not_matter(name):
    copula, places = COPULAS[name](), [NAMES.index(own) for own in SHUFFLED]
    by_position, by_name = fgm.Portfolio(RISKS.values(), copula), fgm.Portfolio(SHUFFLED, copula)
    by_name = pickle.loads(pickle.dumps(by_name.with_copula(by_name.copula)))
    shares = by_position.aggregate().tvar_allocation(0.99)
    assert_allclose(by_name.aggregate().tvar_allocation(0.99), shares[places], rtol=1e-6)
    assert by_name.variance() == pytest.approx(by_position.variance())
    assert fgm.Sum(by_name).sf(300) == pytest.approx(fgm.Sum(by_position).sf(300))
    for method in "spearman", "kendall":
        matrix = getattr(copula, method)()
        assert_allclose(
            getattr(by_name.copula, method)(), matrix[np.ix_(places, places)], atol=1e-12
        )
    draws = pd.DataFrame(by_name.sample(20_000, 1)).corr("spearman")
    assert_allclose(draws, by_name.copula.spearman(), atol=0.03)


def test_parts_that_are_labelled_in_different_orders():
    parts = fgm.Factor(LOADINGS), fgm.Factor(LOADINGS[::-1])
    mixed = fgm.Portfolio(SHUFFLED, fgm.Mixture(parts, [0.5, 0.5]))
    assert_allclose(mixed.covariance(), fgm.Portfolio(SHUFFLED, parts[0]).covariance())


def test_a_block_with_no_labels_takes_the_other_risks():
    copula = fgm.Blocks([fgm.Factor(LOADINGS[:2]), fgm.EPD(2)])
    rhos = fgm.Portfolio(SHUFFLED, copula).copula.spearman()
    assert (rhos[1, 3], rhos[0, 2], rhos[0, 1]) == pytest.approx((0.15, 1 / 3, 0))


def test_letter_case_does_not_count():
    copula = fgm.match_spearman(MATRIX.rename(index=str.title, columns=str.upper))
    assert fgm.Portfolio(SHUFFLED, copula).copula.spearman()[1, 3] == pytest.approx(0.2)


def test_labels_that_do_not_fit():
    with pytest.raises(fgm.InputError, match="do not fit the risks: 'flood'"):
        fgm.Portfolio(RISKS, fgm.Factor(LOADINGS.rename({"hail": "flood"})))
    with pytest.raises(fgm.InputError, match="repeated"):
        fgm.Portfolio(RISKS, fgm.Factor(LOADINGS.rename({"hail": "fire"})))
    with pytest.raises(fgm.InputError, match="own columns: 'flood'"):
        fgm.match_spearman(MATRIX.rename(index={"hail": "flood"}))


def test_a_table_with_no_labels_goes_by_position():
    copula = fgm.match_spearman(pd.DataFrame(RHOS))
    assert fgm.Portfolio(SHUFFLED, copula).copula is copula
