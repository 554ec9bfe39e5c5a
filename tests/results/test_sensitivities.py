"""Derivatives by every input: against a reference, against whole runs, and by Euler's identity."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference_what_ifs as ref
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm

LEVEL = 0.99
MEANS, CVS = [6.0, 4.0, 9.0], [0.5, 0.4, 0.3]
GAMMAS = pd.DataFrame({"name": list("abc"), "distribution": "gamma", "mean": MEANS, "cv": CVS})


def lognormals(d):
    rng = np.random.default_rng(d)
    columns = {"mean": rng.uniform(1, 10, d), "cv": rng.uniform(0.3, 1, d)}
    return pd.DataFrame({"distribution": "lognormal", **columns})


def total_of(frame, copula=None, **options):
    return fgm.Portfolio.from_frame(frame, copula).aggregate(**options)


def by_label(table):
    return {(own.risk, own.parameter): own.derivative for own in table.itertuples()}


def assert_as_promised(table, expected):
    """That is, to 1e-4 of the largest of each name."""
    table = table.assign(expected=expected)
    for name, own in table.groupby(table["parameter"].str.partition("[")[0]):
        allowed = 1e-4 * own["expected"].abs().max()
        assert_allclose(own["derivative"], own["expected"], 0, allowed, err_msg=name)


def by_whole_runs(make, value, step=2e-3):
    """`make` gives a distribution from one input."""
    low, high = (make(value * (1 + way * step)).tvar(LEVEL) for way in (-1, 1))
    return (high - low) / (2 * step * value)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("tvar", [1.285253, 7.01122, 2.410599, 27.37801, 5.866822, 66.30309, 6.270388]),
        ("var", [1.324861, 8.09284, 2.355001, 24.22537, 4.089958, 34.60941, 6.043413]),
    ],
)
def test_three_lognormals(measure, expected):
    cvs = np.sqrt([20, 50, 100]) / 10
    frame = pd.DataFrame({"name": list("abc"), "distribution": "lognormal", "mean": 10, "cv": cvs})
    table = total_of(frame, "markov:0.5").sensitivities(LEVEL, measure)
    assert list(table.columns) == ["risk", "parameter", "value", "derivative"]
    assert table["risk"].tolist() == [*"aabbcc", None]
    assert table["parameter"].tolist() == [*["mean", "cv"] * 3, "alpha"]
    assert_allclose(table["value"], [10, cvs[0], 10, cvs[1], 10, cvs[2], 0.5])
    assert_allclose(table["derivative"], expected, 1e-5)


def _matrix(r01, r02, r12):
    return np.array([[1, r01, r02], [r01, 1, r12], [r02, r12, 1]])


def _natural(t01, t012):
    return {(0, 1): t01, (0, 1, 2): t012}


def _tree(t01, t02):
    return ref.fgm_states(3, {(0, 1): t01, (0, 2): t02, (1, 2): t01 * t02})


def _factor(a, b, c):
    return ref.fgm_states(3, {(0, 1): a * b, (0, 2): a * c, (1, 2): b * c})


COPULAS = {
    "markov": ([0.5], lambda alpha: fgm.Markov(3, alpha), ref.chain_of_three),
    "natural": (
        [0.4, -0.3],
        lambda *x: fgm.Natural(3, _natural(*x)),
        lambda *x: ref.fgm_states(3, _natural(*x)),
    ),
    "tree": ([0.6, -0.4], lambda a, b: fgm.Tree(3, {(0, 1): a, (0, 2): b}), _tree),
    "factor": ([0.3, 0.9, -0.5], lambda *x: fgm.Factor(x), _factor),
    "loadings": (
        [0.3, 0.7, -0.5],
        lambda *x: fgm.GaussianCopula.from_loadings(x),
        lambda *x: ref.gaussian_states(x),
    ),
    "matrix": ([0.3, 0.2, 0.4], lambda *x: fgm.GaussianCopula(_matrix(*x)), ref.gaussian_of_three),
    "clayton": ([0.8], lambda x: fgm.ClaytonCopula(3, x), lambda x: ref.clayton_states(3, x)),
}


@pytest.mark.parametrize("name", COPULAS)
def test_copulas_against_the_reference(name, stored):
    parameters, make, states = COPULAS[name]

    def of_inputs(*x):
        risks = [ref.gamma(x[k], x[3 + k]) for k in range(3)]
        return ref.measures(risks, states(*x[6:]), LEVEL)

    expected = stored(lambda: ref.derivatives(of_inputs, [*MEANS, *CVS, *parameters]))
    total = total_of(GAMMAS, make(*parameters))
    for measure, own in zip(("var", "tvar"), expected, strict=True):
        table = total.sensitivities(LEVEL, measure)
        ranks = table["parameter"].map({"mean": 0, "cv": 1}).fillna(2)
        table = table.iloc[np.argsort(ranks.to_numpy(), kind="stable")]
        assert_allclose(table["value"], [*MEANS, *CVS, *parameters])
        assert_as_promised(table, own)


def test_terms_and_counts_against_the_reference(stored):
    rows = [
        {"mean": 5, "cv": 0.5, "frequency": 1.5, "deductible": 1.3, "limit": 6.1, "share": 0.8},
        {"mean": 12, "cv": 0.4, "claim_probability": 0.3},
        {"mean": 9, "cv": 0.3},
    ]

    def of_inputs(m0, cv0, frequency, deductible, limit, share, m1, cv1, chance, m2, cv2, alpha):
        claims = ref.poisson_sum(frequency, ref.gamma(m0, cv0, deductible, limit, share))
        risks = [claims, chance * ref.gamma(m1, cv1), ref.gamma(m2, cv2)]
        return ref.measures(risks, ref.chain_of_three(alpha), LEVEL)

    labels = [*((name, key) for name, row in zip("abc", rows, strict=True) for key in row)]
    inputs = [*(value for row in rows for value in row.values()), 0.5]
    _, expected = stored(lambda: ref.derivatives(of_inputs, inputs))
    expected = dict(zip([*labels, (None, "alpha")], expected, strict=True))
    frame = pd.DataFrame(rows).assign(name=list("abc"), distribution="gamma")
    table = total_of(frame, "markov:0.5").sensitivities(LEVEL)
    assert_as_promised(table, [expected[label] for label in by_label(table)])
    assert len(table) == len(expected)


def test_normal_gains_in_closed_form():
    means, sds, z = [-8.0, 3.0], np.array([3.0, 4.0]), stats.norm.ppf(LEVEL)
    frame = pd.DataFrame({"distribution": "normal", "mean": means, "sd": sds})
    table = total_of(frame, fgm.GaussianCopula([[1, 0.25], [0.25, 1]])).sensitivities(LEVEL, "var")
    sd = math.sqrt(sds @ sds + 0.5 * sds.prod())
    by_sds = z * (sds + 0.25 * sds[::-1]) / sd
    assert_allclose(table["derivative"], [1, by_sds[0], 1, by_sds[1], z * sds.prod() / sd], 1e-5)


@pytest.mark.parametrize("measure", ["var", "tvar"])
@pytest.mark.parametrize(
    ("d", "copula"),
    [(40, "markov:-0.4"), (7, "end"), (9000, "markov:0.5"), (3000, "epd"), (3000, "gaussian:0.4")],
)
def test_eulers_identity(d, copula, measure):
    """With its cv held, a mean is a scale, so the measure is the sum of each times its slope."""
    total = total_of(lognormals(d), copula)
    means = total.sensitivities(LEVEL, measure).query("parameter == 'mean'")
    parts = means["value"] * means["derivative"]
    value = total.value_at_risk(LEVEL) if measure == "var" else total.tvar(LEVEL)
    assert parts.sum() == pytest.approx(value, rel=1e-5)
    if measure == "tvar":
        assert_allclose(parts, total.tvar_allocation(LEVEL), 1e-4)


@pytest.mark.parametrize(
    ("d", "copula", "name", "value"),
    [
        (3000, "gumbel:{}", "theta", 1.5),
        (3000, "gaussian:{}", "loading", 0.4),
        (3000, "factor:{}", "loading", 0.6),
        (3, "t:{}:0.5", "df", 5.0),
    ],
)
def test_copulas_against_whole_runs(d, copula, name, value):
    def make(x):
        return total_of(lognormals(d), copula.format(x), rtol=1e-8)

    table = total_of(lognormals(d), copula.format(value)).sensitivities(LEVEL)
    found = table.loc[table["parameter"] == name, "derivative"].sum()
    assert found == pytest.approx(by_whole_runs(make, value), rel=1e-4)


def test_a_full_matrix_has_errors_that_hold():
    """A sum of normal risks is normal, whatever the matrix."""
    rng = np.random.default_rng(0)
    matrix, sds = np.corrcoef(rng.normal(size=(6, 12))), rng.uniform(1, 2, 6)
    frame = pd.DataFrame({"distribution": "normal", "mean": 1.0, "sd": sds})
    table = total_of(frame, fgm.GaussianCopula(matrix)).sensitivities(LEVEL)
    rate = stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL) / math.sqrt(sds @ matrix @ sds)
    of_rows = np.column_stack([np.ones(6), rate * matrix @ sds]).ravel()
    expected = [*of_rows, *(rate * np.outer(sds, sds))[np.triu_indices(6, 1)]]
    assert (np.abs(table["derivative"] - expected) <= table["error"] + 1e-6).all()
    assert table["error"].max() < 0.05 * np.abs(expected).max()


def _in_blocks(among):
    sectors = np.arange(2 * len(among) + 1) % len(among)
    return np.asarray(among)[np.ix_(sectors, sectors)]


STRUCTURED = {
    "one factor": np.outer(*2 * [[0.6, -0.3, 0.5, 0.2, 0.5]]),
    "two sectors": _in_blocks([[0.5, 0.2], [0.2, 0.3]]),
    "sectors under a full matrix": _in_blocks(
        [[0.5, 0.2, 0, 0.1], [0.2, 0.4, 0.15, 0], [0, 0.15, 0.6, 0.3], [0.1, 0, 0.3, 0.45]]
    ),
}


@pytest.mark.parametrize(
    ("name", "df"), [*((name, math.inf) for name in STRUCTURED), ("two sectors", 12)]
)
def test_each_correlation_of_a_structured_matrix(name, df):
    """A sum of elliptical risks has their own law, scaled."""
    matrix = STRUCTURED[name].copy()
    np.fill_diagonal(matrix, 1.0)
    sds = np.linspace(1, 2, len(matrix))
    copula = fgm.GaussianCopula(matrix) if df == math.inf else fgm.StudentTCopula(matrix, df)
    law = stats.norm if df == math.inf else partial(stats.t, df)
    total = fgm.Portfolio([law(scale=sd) for sd in sds], copula).aggregate()
    table = total.sensitivities(LEVEL, "var")
    found = table[table["parameter"].str.startswith("correlation")]
    rate = law().ppf(LEVEL) / math.sqrt(sds @ matrix @ sds)
    expected = (rate * np.outer(sds, sds))[np.triu_indices(len(sds), 1)]
    allowed = found["error"] if "error" in found else 1e-6 * expected.max()
    assert (np.abs(found["derivative"] - expected) <= allowed).all()


@pytest.mark.parametrize("block", [(0, 0), (0, 1)])
def test_the_correlations_of_a_block_add_up_to_its_derivative(block):
    """Unlike normal risks, skewed ones tell a pair within a sector from a pair across two."""
    moved = np.zeros((2, 2))
    moved[block] = moved[block[::-1]] = 1.0

    def total_at(change):
        matrix = STRUCTURED["two sectors"] + change * _in_blocks(moved)
        np.fill_diagonal(matrix, 1.0)
        return total_of(lognormals(5), fgm.GaussianCopula(matrix), rtol=1e-8)

    found = total_at(0.0).sensitivities(LEVEL)["derivative"][-10:]
    expected = (total_at(2e-3).tvar(LEVEL) - total_at(-2e-3).tvar(LEVEL)) / 4e-3
    assert found @ _in_blocks(moved)[np.triu_indices(5, 1)] == pytest.approx(expected, rel=1e-5)


def test_rank_correlations_are_differentiated_as_they_were_given():
    """A Gaussian copula's correlation is 2 sin(π ρ / 6), for Spearman's ρ."""
    rho, normals = 0.4, [stats.norm(), stats.norm(scale=2)]
    copula = fgm.GaussianCopula.from_spearman([[1, rho], [rho, 1]])
    table = fgm.Portfolio(normals, copula).aggregate().sensitivities(LEVEL, "var")
    sd = math.sqrt(5 + 8 * math.sin(math.pi * rho / 6))
    expected = stats.norm.ppf(LEVEL) * 2 / sd * math.pi / 3 * math.cos(math.pi * rho / 6)
    assert table["derivative"].iloc[-1] == pytest.approx(expected, rel=1e-5)


def test_the_far_tail_of_a_heavy_risk_is_in_its_derivative():
    """TVaR is homogeneous in the scales, and much of it lies past any amount that is tabulated."""
    risks = [fgm.ParetoIV(mu=0, sigma=scale, gamma=1, alpha=1.05) for scale in range(1, 13)]
    total = fgm.Portfolio(risks, fgm.EPD(12)).aggregate()
    scales = total.sensitivities(LEVEL).query("parameter == 'sigma'")
    assert scales["value"] @ scales["derivative"] == pytest.approx(total.tvar(LEVEL), rel=1e-5)


@dataclass(frozen=True)
class Uniform(fgm.Risk):
    top: float

    def cdf(self, x):
        return np.clip(np.asarray(x) / self.top, 0, 1)

    def sf(self, x):
        return 1 - self.cdf(x)


def _inner(alpha=0.4, scale=1.0):
    return fgm.Sum(
        fgm.Portfolio({"x": fgm.Gamma(2, scale), "y": fgm.Gamma(3, 1)}, fgm.Markov(2, alpha))
    )


def _claims(mu=2.0, sigma=0.5):
    return fgm.Compound(stats.poisson(mu), fgm.Lognormal(0.5, sigma))


OBJECTS = {
    "top": (4.0, Uniform),
    "severity.sigma": (0.5, lambda x: _claims(sigma=x)),
    "frequency.mu": (2.0, _claims),
    "c": (1.5, lambda x: stats.weibull_min(x, scale=3)),
    "limit": (4.0, lambda x: fgm.Layer(fgm.Gamma(2, 2), 1, x)),
    "weights[0]": (0.3, lambda x: fgm.RiskMixture([fgm.Gamma(2, 3), fgm.Gamma(2, 1)], [x, 1 - x])),
    "risk.scale": (2.0, lambda x: fgm.Scaled(fgm.Gamma(3, x), -1)),
    "copula.alpha": (0.4, _inner),
    "risks[x].scale": (1.0, lambda x: _inner(scale=x)),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_an_object_goes_by_its_arguments(name):
    value, risk = OBJECTS[name]

    def make(x, **options):
        risks = {"own": risk(x), "other": fgm.Gamma(4, 1.5)}
        return fgm.Portfolio(risks, fgm.Markov(2, 0.6)).aggregate(**options)

    found = by_label(make(value).sensitivities(LEVEL))["own", name]
    assert found == pytest.approx(by_whole_runs(lambda x: make(x, rtol=1e-7), value), rel=1e-4)


def test_a_long_sum_within_says_what_it_leaves_out():
    inner = fgm.Sum(fgm.Portfolio.from_frame(lognormals(21)))
    with pytest.warns(fgm.InputWarning, match="within a sum of over 20 risks"):
        table = fgm.Portfolio([inner, fgm.Gamma(4, 5)]).aggregate().sensitivities(LEVEL)
    assert table["parameter"].tolist() == ["shape", "scale"]


def test_the_policies_of_a_row_move_together():
    frame = GAMMAS.assign(count=[5, 1, 2])
    found = by_label(total_of(frame, "epd").sensitivities(LEVEL))
    expected = by_whole_runs(lambda x: total_of(frame.assign(cv=[x, *CVS[1:]]), "epd"), CVS[0])
    assert len(found) == 6
    assert found["a", "cv"] == pytest.approx(expected, rel=1e-4)


def test_a_side_of_a_stop_loss():
    def make(x):
        return total_of(GAMMAS.assign(mean=[x, *MEANS[1:]]), "epd", rtol=1e-8).net(25, 5, 0.8)

    found = by_label(make(6.0).sensitivities(LEVEL))["a", "mean"]
    assert found == pytest.approx(by_whole_runs(make, 6.0), rel=1e-4)


def test_a_loan_tape_goes_by_its_own_columns():
    rng = np.random.default_rng(0)
    columns = {"ead": rng.uniform(1, 9, 2000), "pd": 0.03, "lgd": 0.45, "asset_correlation": 0.12}
    tape = pd.DataFrame(columns)
    totals = total_of(tape).sensitivities(LEVEL).groupby("parameter")["derivative"].sum()
    assert set(totals.index) == set(columns)
    for name in "pd", "asset_correlation":
        expected = by_whole_runs(
            lambda x, own=name: total_of(tape.assign(**{own: x})), columns[name], 0.01
        )
        assert totals[name] == pytest.approx(expected, rel=1e-4)


def test_var_on_an_atom_has_no_derivatives():
    frame = pd.DataFrame({"distribution": "constant", "mean": [3, 7], "claim_probability": 0.2})
    with pytest.warns(fgm.InputWarning, match="on an atom"):
        table = total_of(frame).sensitivities(0.9, "var")
    assert table["derivative"].isna().all()
    # The worst tenth is a loss of 10 with chance p q, and otherwise of 7.
    assert_allclose(total_of(frame).sensitivities(0.9)["derivative"], [0.4, 6, 1, 6], 1e-6)


def test_a_short_life_book_gets_its_chances_exactly():
    rng = np.random.default_rng(0)
    columns = {"mean": rng.integers(1, 40, 25), "claim_probability": rng.uniform(0.01, 0.1, 25)}
    frame = pd.DataFrame({"distribution": "constant", **columns})
    with pytest.warns(fgm.AccuracyWarning, match="by mean of"):
        table = total_of(frame, "markov:0.5").sensitivities(LEVEL)
    chances = table.query("parameter == 'claim_probability'")
    expected = by_whole_runs(
        lambda x: total_of(
            frame.assign(claim_probability=x * chances["value"].values), "markov:0.5"
        ),
        1.0,
        1e-5,
    )
    assert chances["value"] @ chances["derivative"] == pytest.approx(expected, rel=1e-4)


def test_a_tail_that_is_all_on_the_limits_depends_on_them_alone():
    frame = pd.DataFrame({"distribution": "lognormal", "mean": [120, 80], "sd": [60, 70]})
    table = total_of(frame.assign(limit=[150, 100]), "markov:0.5").sensitivities(LEVEL)
    assert_allclose(table["derivative"], table["parameter"] == "limit", atol=1e-6)


def test_a_kink_gives_no_number():
    frame = pd.DataFrame(
        {"distribution": "constant", "mean": [5, 5], "claim_probability": [0.2, 0.3]}
    )
    with pytest.warns(fgm.InputWarning, match="no derivative by mean"):
        table = total_of(frame).sensitivities(0.9)
    assert table["derivative"].isna().tolist() == [True, False, True, False]


def test_bad_questions():
    total = total_of(GAMMAS)
    for arguments in (1.0,), (0.0,), ([0.9, 0.99],), (0.9, "mean"):
        with pytest.raises(fgm.InputError):
            total.sensitivities(*arguments)
    heavy = fgm.Portfolio([stats.pareto(0.8), fgm.Gamma(2, 1)]).aggregate()
    with pytest.raises(fgm.InputError, match="TVaR is infinite"):
        heavy.sensitivities(LEVEL)


def test_a_large_atom_among_narrow_risks_is_not_stepped_over():
    """VaR lies near the mode of the others, where a bend gives no sign of a step's error."""

    def make(chance):
        rows = [
            {"distribution": "gamma", "mean": 3000, "sd": 300, "claim_probability": chance},
            *[{"distribution": "normal", "mean": 10, "sd": 3}] * 11,
        ]
        return total_of(pd.DataFrame(rows))

    # Under the claim's amounts, the cdf is (1 - chance) times that of a normal sum.
    expected = 3 * math.sqrt(11) * 0.1 / 0.2**2 / stats.norm.pdf(0)
    found = by_label(make(0.8).sensitivities(0.1, "var"))["row 0", "claim_probability"]
    assert found == pytest.approx(expected, rel=1e-4)
