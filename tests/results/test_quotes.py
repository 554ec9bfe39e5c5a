"""Incrementals and quotes, against whole runs of the changed book and against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference_what_ifs as ref
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from fastfgm.what_ifs.subject import Subject

LEVEL = 0.99


def book(d, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"mean": rng.uniform(1, 10, d), "cv": rng.uniform(0.3, 1, d)}
    return pd.DataFrame({"distribution": "lognormal", **columns})


def with_loadings(frame):
    return frame.assign(loading=np.resize([0.3, 0.6, 0.45], len(frame)))


def measure_of(portfolio, measure, rtol=1e-8):
    total = portfolio.aggregate(rtol=rtol)
    return total.value_at_risk(LEVEL) if measure == "var" else total.tvar(LEVEL)


@pytest.fixture
def no_whole_runs(monkeypatch):
    """They would give the right answer whatever the reverse pass did."""
    monkeypatch.setattr(Subject, "rerun_rtol", lambda *_: pytest.fail("a whole run was made"))


def test_three_discrete_risks():
    masses = [0.5, 0.3, 0.2], [0.7, 0, 0, 0.3], [0.6, 0.2, 0, 0, 0, 0.2]
    total = fgm.Portfolio(map(fgm.Discrete, masses), fgm.Markov(3, 0.5)).aggregate()
    assert_allclose(total.incremental(0.9), [1.1369, 1.9769, 3.6729], atol=5e-5)


def test_against_the_reference():
    terms, nothing = [(6, 0.5), (4, 0.4), (9, 0.3)], np.zeros(ref.CELLS)
    risks, states = [ref.gamma(*own) for own in terms], ref.chain_of_three(0.5)
    each = [ref.measures([*risks[:k], nothing, *risks[k + 1 :]], states, LEVEL) for k in range(3)]
    expected = (ref.measures(risks, states, LEVEL) - each).T
    frame = pd.DataFrame(terms, columns=["mean", "cv"]).assign(distribution="gamma")
    whole, two = (fgm.Portfolio.from_frame(frame[:d], "markov:0.5").aggregate() for d in (3, 2))
    for measure, own in zip(("var", "tvar"), expected, strict=True):
        assert_allclose(whole.incremental(LEVEL, measure), own, 1e-5)
        assert_allclose(two.quote(frame[2:], LEVEL, measure), own[2:], 1e-5)


CASES = [
    (40, "markov:0.5", "var"),
    (40, "gaussian", "tvar"),
    (40, "factor", "tvar"),
    (3000, "markov:-0.5", "tvar"),
    (3000, "independence", "var"),
    (3000, "epd", "tvar"),
    (3000, "gaussian", "var"),
    (3000, "factor", "tvar"),
    (3000, "gumbel:1.3", "tvar"),
]


@pytest.mark.usefixtures("no_whole_runs")
@pytest.mark.parametrize(("d", "copula", "measure"), CASES)
def test_one_pass_agrees_with_whole_runs(d, copula, measure):
    frame = book(d + 2)
    frame = with_loadings(frame) if copula in ("gaussian", "factor") else frame
    portfolio = fgm.Portfolio.from_frame(frame[:d], copula)
    total, own = portfolio.aggregate(), measure_of(portfolio, measure)
    rest = measure_of(portfolio.select(np.arange(d) != 7), measure)
    assert total.incremental(LEVEL, measure)[7] == pytest.approx(own - rest, rel=1e-4)
    larger = measure_of(fgm.Portfolio.from_frame(frame.drop(d), copula), measure)
    assert total.quote(frame[d:], LEVEL, measure)[1] == pytest.approx(larger - own, rel=1e-4)


def test_compound_rows_gains_and_limits():
    rows = [
        {"distribution": "lognormal", "mean": 2, "cv": 1, "frequency": 3},
        {"distribution": "normal", "mean": -6, "cv": None, "sd": 2},
        {"distribution": "gamma", "mean": 9, "cv": 1, "claim_probability": 0.2, "limit": 12},
    ]
    frame = pd.concat([book(12), pd.DataFrame(rows)], ignore_index=True)
    first = fgm.Portfolio.from_frame(frame[:12], "markov:0.5")
    larger = (frame.loc[[*range(12), k]] for k in (12, 13, 14))
    expected = [measure_of(fgm.Portfolio.from_frame(own, "markov:0.5"), "tvar") for own in larger]
    found = first.aggregate().quote(frame[12:], LEVEL)
    assert_allclose(found, np.array(expected) - measure_of(first, "tvar"), 1e-4)


@pytest.mark.usefixtures("no_whole_runs")
@pytest.mark.parametrize("size", [1.0, 1e-3])
def test_a_small_policy_has_its_own_digits(size):
    """The sum is normal, and the smaller rise is far under the total's own tolerance."""
    policies = pd.DataFrame({"distribution": ["normal"], "mean": 10.0, "sd": 3.0, "count": 10**4})
    total = fgm.Portfolio.from_frame(policies, "gaussian:0.2").aggregate()
    candidate = pd.DataFrame({"distribution": ["normal"], "mean": size, "sd": 5 * size})
    variance = 9e4 * (1 + 0.04 * (10**4 - 1))
    added = 25 * size**2 + 2 * 0.04 * 3e4 * 5 * size
    spread = added / (np.sqrt(variance + added) + np.sqrt(variance))
    expected = size + stats.norm.ppf(LEVEL) * spread
    assert total.quote(candidate, LEVEL, "var")[0] == pytest.approx(expected, rel=1e-5)


def test_many_loadings_are_interpolated():
    total = fgm.Portfolio.from_frame(with_loadings(book(30)), "gaussian").aggregate()
    candidates = book(120, 1).assign(loading=np.linspace(-0.2, 0.8, 120))
    found, some = total.quote(candidates, LEVEL), [0, 31, 77, 119]
    assert_allclose(found[some], total.quote(candidates.iloc[some], LEVEL), 1e-5)


def test_segments():
    frame = book(30).assign(unit=np.resize(["north", "south", "east"], 30))
    portfolio = fgm.Portfolio.from_frame(frame, "markov:0.6", labels=["unit"])
    found = portfolio.aggregate().incremental(LEVEL, by="unit")
    rest = measure_of(portfolio.select((frame["unit"] != "south").to_numpy()), "tvar")
    assert found.index.tolist() == ["north", "south", "east"]
    assert found["south"] == pytest.approx(measure_of(portfolio, "tvar") - rest, rel=1e-4)
    whole = portfolio.aggregate().incremental(LEVEL, by=["all"] * 30)
    assert whole["all"] == pytest.approx(measure_of(portfolio, "tvar"))


@pytest.mark.parametrize("d", [30, 3000])
def test_a_pickled_book_quotes_without_being_solved(d, monkeypatch):
    total = fgm.Portfolio.from_frame(book(d), "markov:0.5").aggregate()
    expected = total.quote(book(5, 1), LEVEL)
    stored = pickle.loads(pickle.dumps(total))
    for way in "probed", "law_of":
        monkeypatch.setattr(Subject, way, lambda *_: pytest.fail("the book was solved again"))
    assert_allclose(stored.quote(book(5, 1)[::-1], LEVEL), expected[::-1], 1e-9)


def test_candidates_in_each_form(tmp_path):
    total, frame = fgm.Portfolio.from_frame(book(12), "epd").aggregate(), book(2, 1)
    frame.to_csv(tmp_path / "new.csv", index=False)
    portfolio = fgm.Portfolio.from_frame(frame)
    for given in tmp_path / "new.csv", portfolio, portfolio.risks:
        assert_allclose(total.quote(given, LEVEL), total.quote(frame, LEVEL), 1e-9)


def test_a_candidate_needs_a_place():
    with pytest.raises(fgm.InputError, match=r"no place.*Markov chain at its end"):
        fgm.Portfolio.from_frame(book(4), "end").aggregate().quote(book(1), LEVEL)
    frame = with_loadings(book(4)).assign(sector=list("xxyy"))
    copula = fgm.GaussianCopula.from_loadings(frame["loading"], list("xxyy"), 0.5)
    total = fgm.Portfolio.from_frame(book(4), copula).aggregate()
    with pytest.raises(fgm.InputError, match="has no loading"):
        total.quote(book(1), LEVEL)
    with pytest.raises(fgm.InputError, match="is in the sector 'z'"):
        total.quote(frame[:1].assign(sector="z"), LEVEL)


def test_a_gain_may_fall_further_than_any_in_the_book():
    risks = [*fgm.Portfolio.from_frame(book(30)).risks, stats.norm(3, 0.2)]
    gains = [stats.norm(-4, 5), stats.t(4, 1, 2), fgm.Scaled(fgm.Lognormal(0, 1), -1)]
    own, *larger = (
        measure_of(fgm.Portfolio(each, fgm.Markov(len(each), 0.5)), "tvar", 1e-7)
        for each in (risks, *([*risks, gain] for gain in gains))
    )
    found = fgm.Portfolio(risks, fgm.Markov(31, 0.5)).aggregate().quote(gains, LEVEL)
    assert_allclose(found, np.array(larger) - own, 1e-4)
