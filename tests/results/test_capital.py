"""Capital by risk and by segment, VaR's shares, and the margins of copulas."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
import reference_capital as definition
from numpy.testing import assert_allclose
from reference_factors import CASES, EXACT, FULL, joint_law
from scipy import integrate, stats

import fastfgm as fgm

PMFS = [[0.5, 0.3, 0.2], [0.7, 0, 0, 0.3], [0.6, 0.2, 0, 0, 0, 0.2], [0.1, 0.5, 0.4]]
ON_ATOMS = pytest.mark.filterwarnings("ignore:var_allocation.*has atoms")


def three_risks():
    return fgm.Portfolio(
        dict(zip("ABC", map(fgm.Discrete, PMFS), strict=False)), fgm.Markov(3, 0.5)
    )


def expected_table(losses, chances, level, measure, segments):
    shares = definition.shares(losses, chances, level, measure) - chances @ losses
    return [
        [
            (chances @ losses)[k].sum(),
            definition.capital(losses[:, k].sum(axis=1), chances, level, measure),
            shares[k].sum(),
        ]
        for k in segments
    ]


def test_a_segment_of_three_small_risks():
    table = three_risks().aggregate().capital(0.9, by=["AB", "AB", "C"])
    assert list(table.columns) == ["mean", "standalone", "share"]
    assert_allclose(table.loc["AB"], [1.6, 3.168, 1.8409])


@ON_ATOMS
@pytest.mark.parametrize("measure", ["var", "tvar"])
@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_each_fgm_structure_against_enumeration(name, measure):
    rng = np.random.default_rng(len(name))
    (copula, law), pmfs = reference.structure(name, 5, rng), [*PMFS, [0.3, 0, 0.3, 0.4]]
    total = fgm.Portfolio(list(map(fgm.Discrete, pmfs)), copula).aggregate()
    losses, chances = definition.outcomes_under(law, pmfs)
    for by, segments in (list("xxyxz"), [[0, 1, 3], [2], [4]]), (None, np.arange(5)[:, None]):
        expected = expected_table(losses, chances, 0.93, measure, segments)
        assert_allclose(total.capital(0.93, measure, by), expected, atol=1e-9)


@pytest.mark.parametrize("name", EXACT)
def test_each_common_factor_copula_against_enumeration(name):
    total = fgm.Portfolio(list(map(fgm.Discrete, PMFS)), EXACT[name].copula()).aggregate()
    losses, chances = joint_law(EXACT[name], list(map(np.array, PMFS)))
    expected = expected_table(1.0 * losses, chances, 0.93, "tvar", [[0, 3], [1, 2]])
    assert_allclose(total.capital(0.93, by=list("xyyx")), expected, atol=2e-6)


OF_HIGHER_ORDERS = {
    "chain": lambda: fgm.Markov(4, -0.7, order=5),
    "factor": lambda: fgm.Factor([0.9, -0.5, 0.2, 0.7], order=3),
    "history": lambda: fgm.Bernstein.from_losses(np.random.default_rng(0).random((9, 4))),
    "blocks": lambda: fgm.Blocks([fgm.EPD(1), fgm.Tree(3, {(0, 2): 0.8, (1, 2): 0.3}, order=4)]),
}


@pytest.mark.parametrize("chosen", [[0, 1, 3], [1, 3], [2, 3], [2]], ids=str)
@pytest.mark.parametrize("name", [*CASES, *OF_HIGHER_ORDERS])
def test_a_margin_is_the_copula_with_the_other_levels_at_1(name, chosen):
    copula = CASES[name].copula() if name in CASES else OF_HIGHER_ORDERS[name]()
    margin, point = fgm.Portfolio([fgm.Gamma(2, 1)] * 4, copula).select(chosen).copula, np.ones(4)
    point[chosen] = [0.6, 0.8, 0.35][: len(chosen)]
    assert_allclose(margin.cdf(point[chosen]), copula.cdf(point), atol=1e-4)
    assert_allclose(margin.spearman(), copula.spearman()[np.ix_(chosen, chosen)], atol=1e-9)


@pytest.mark.parametrize("name", [*OF_HIGHER_ORDERS, "blocks of factors", "labelled matrix"])
def test_a_selection_is_the_book_with_the_other_risks_at_0(name):
    labels = list("dcab")
    copulas = OF_HIGHER_ORDERS | {
        "blocks of factors": CASES["blocks"].copula,
        "labelled matrix": lambda: fgm.GaussianCopula(pd.DataFrame(FULL, labels, labels)),
    }
    risks = {"a": fgm.Gamma(2, 3), "b": fgm.Lognormal(1, 0.6), "c": fgm.Gamma(4, 1)}
    risks["d"] = stats.norm(0, 4)
    selected = fgm.Portfolio(risks, copulas[name]()).select(["d", "a", "c"])
    with_zero = fgm.Portfolio(risks | {"b": fgm.Empirical([0])}, copulas[name]()).aggregate()
    rtol = 3e-3 if "matrix" in name else 1e-5
    assert selected.names == ["a", "c", "d"]
    assert_allclose(selected.std(), with_zero.std(), rtol)
    shares = with_zero.tvar_allocation(0.99)[[0, 2, 3]]
    assert_allclose(selected.aggregate().tvar_allocation(0.99), shares, atol=rtol * shares.sum())


def test_the_shares_of_var_for_normals_are_the_regression_on_the_total():
    means, sds, loadings = np.array([10, -3, 4]), np.array([2, 5, 1]), np.array([0.8, 0.6, -0.3])
    copula = fgm.GaussianCopula.from_loadings(loadings)
    covariances = copula.correlation * np.outer(sds, sds)
    total = fgm.Portfolio(list(map(stats.norm, means, sds)), copula).aggregate()
    z = stats.norm.ppf(0.995)
    expected = np.column_stack([means, z * sds, z * covariances.sum(0) / covariances.sum() ** 0.5])
    with warnings.catch_warnings(action="error"):
        assert_allclose(total.capital(0.995, "var"), expected, atol=3e-5)
    assert_allclose(total.variance(), covariances.sum(), 1e-7)


def test_the_shares_of_var_against_quadrature():
    one, two = stats.gamma(2, scale=3), stats.lognorm(0.7, scale=4)
    total = fgm.Portfolio([one, two], fgm.Markov(2, 0.8)).aggregate()
    var = total.value_at_risk(0.99)

    def density(x):
        return (
            one.pdf(x)
            * two.pdf(var - x)
            * (1 + 0.8 * (1 - 2 * one.cdf(x)) * (1 - 2 * two.cdf(var - x)))
        )

    first = integrate.quad(lambda x: x * density(x), 0, var)[0] / integrate.quad(density, 0, var)[0]
    assert_allclose(total.var_allocation([0.99]), [[first, var - first]], 1e-6)


def test_var_on_an_atom_says_how_far_its_shares_move():
    with pytest.warns(fgm.InputWarning, match="right for the total 7.*differs by 28% of VaR"):
        assert_allclose(three_risks().aggregate().var_allocation(0.9), [2, 0, 5], atol=1e-12)


def test_a_fine_lattice_gets_no_such_warning():
    total = fgm.Portfolio([stats.poisson(300), stats.poisson(100)]).aggregate()
    with warnings.catch_warnings(action="error"):
        assert_allclose(
            total.var_allocation(0.99), total.value_at_risk(0.99) * np.array([0.75, 0.25])
        )


def test_a_rough_sum_gives_shares_of_var_only_with_a_warning():
    amounts = np.random.default_rng(0).lognormal(10, 1, 30)
    risks = [fgm.Compound(stats.bernoulli(0.1), fgm.Empirical([x])) for x in amounts]
    total = fgm.Portfolio(risks).aggregate(rtol=1e-4)
    with pytest.warns((fgm.AccuracyWarning, fgm.InputWarning), match="var_allocation"):
        assert_allclose(total.var_allocation(0.99).sum(), total.value_at_risk(0.99))


def labelled_frame():
    rows = {
        "entity": ["UK", "007", "UK", "007", "uk "],
        "line": ["motor", "motor", "fire", "NA", "motor"],
    }
    return pd.DataFrame(
        rows
        | {"distribution": "gamma", "mean": [9, 5, 4, 3, 2], "cv": 0.5, "count": [1, 2, 1, 1, 1]}
    )


def test_label_columns_nest():
    portfolio = fgm.Portfolio.from_frame(labelled_frame(), "markov:0.6", labels=["entity", "line"])
    total = pickle.loads(pickle.dumps(portfolio.aggregate()))
    table = total.capital(0.99, by=["Entity", "line"])
    assert list(table.index) == [("UK", "motor"), ("007", "motor"), ("UK", "fire"), ("007", "NA")]
    assert_allclose(table["share"].sum(), total.tvar(0.99) - total.mean())
    uk = portfolio.select([True, False, False, True, False, True]).aggregate()
    assert_allclose(total.capital(0.99, by="entity").loc["UK", "standalone"], uk.tvar(0.99) - 15)
    assert_allclose(uk.capital(0.99, by="line")["standalone"], table.loc["UK", "standalone"], 1e-6)


def test_labels_by_name_are_matched_by_name():
    total = three_risks().aggregate()
    by_position = total.capital(0.9, by=["x", "x", "y"])
    for by in {"C": "y", "A": "x", "B": "x"}, pd.Series(["y", "x", "x"], list("CAB")):
        pd.testing.assert_frame_equal(total.capital(0.9, by=by), by_position)
    assert three_risks().select(pd.Series([True, False, True], list("CAB"))).names == ["B", "C"]


def test_a_span_serves_the_segments_too():
    risks = [fgm.Gamma(2, 3), fgm.Lognormal(1, 0.6), fgm.Gamma(4, 1)]
    table = fgm.Portfolio(risks, fgm.EPD(3)).aggregate(span=0.5).capital(0.99, by=list("xxy"))
    for name, part in ("x", fgm.Portfolio(risks[:2], fgm.EPD(2))), ("y", fgm.Portfolio(risks[2:])):
        alone = part.aggregate(span=0.5)
        assert_allclose(table.loc[name, "standalone"], alone.tvar(0.99) - alone.mean(), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda book: book.aggregate().capital(0.9, "es"), "unknown measure"),
        (lambda book: book.aggregate().capital(1), "strictly between"),
        (lambda book: book.aggregate().capital(0.9, by="entity"), "no label column"),
        (lambda book: book.aggregate().capital(0.9, by=["x", "y"]), "2 labels, but there are 3"),
        (lambda book: book.aggregate().capital(0.9, by=["x", None, "y"]), "the risk 'B' a label"),
        (lambda book: book.aggregate().capital(0.9, by={"A": 1, "B": 1}), "for the risk 'C'"),
        (lambda book: book.aggregate().var_allocation(0), "strictly between"),
        (lambda book: book.select(["D"]), "no risk 'D'"),
        (lambda book: book.select([True, False]), "mask has 2"),
        (lambda book: book.select([]), "no risk is selected"),
        (lambda _: fgm.Portfolio([fgm.ParetoIV(0.9, 1)]).aggregate().capital(0.9), "infinite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fgm.InputError, match=message):
        call(three_risks())
