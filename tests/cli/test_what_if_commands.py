"""`run --sensitivities --incremental`, `quote` and `change`, as a user runs them."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm

EXAMPLES = Path(__file__).parents[2] / "examples"
OLD, NEW, OFFERS = (EXAMPLES / f"{own}.csv" for own in ("book", "book_next_year", "candidates"))
CHAIN = "--copula", "markov:0.5"


@pytest.fixture
def ran(cli):
    def run(*arguments):
        status, out, err = cli(*arguments)
        assert (status, err.count("warning")) == (0, 0), err
        return json.loads(out) if "json" in arguments else out

    return run


@pytest.fixture
def changes(ran, tmp_path):
    """The steps between two tables, after a check that they add up."""

    def run(old, new, *options):
        paths = tmp_path / "old.csv", tmp_path / "new.csv"
        for frame, path in zip((old, new), paths, strict=True):
            frame.to_csv(path, index=False)
        (found,) = ran("change", *paths, *options, "--format", "json")["levels"]
        for field in "value", "mean", "capital":
            total = found["old"][field] + sum(step[field] for step in found["steps"])
            assert total == pytest.approx(found["new"][field], rel=1e-13)
        return {step["step"]: step["value"] for step in found["steps"]}

    return run


def tvar(frame, copula="markov:0.5"):
    return fgm.Portfolio.from_frame(frame, copula).aggregate().tvar(0.99)


def drawings(path):
    images = re.findall(r'alt="([^"]*)" src="data:[^,]*,([^"]*)"', path.read_text("utf-8"))
    return {caption: base64.b64decode(image).decode() for caption, image in images}


def test_run_in_every_format(ran, tmp_path):
    total = fgm.Portfolio.from_file(OLD, "markov:0.5").aggregate()
    slopes, dropped = total.sensitivities(0.995, "var"), total.incremental(0.995, "var")
    asked = "run", OLD, *CHAIN, "--sensitivities", "--incremental", "--measure", "var"
    asked += "--level", 0.9, "--level", 0.995
    found = ran(*asked, "--format", "json")
    inputs = pd.DataFrame(found["sensitivities"]["levels"][1]["inputs"])
    assert inputs["parameter"].tolist() == slopes["parameter"].tolist()
    assert_allclose(inputs["derivative"], slopes["derivative"], 1e-5)
    assert_allclose(list(found["incremental"]["levels"][1]["risks"].values()), dropped, 1e-5)
    flat = pd.read_csv(io.StringIO(ran(*asked, "--format", "csv"))).iloc[1]
    assert_allclose(flat.filter(like="derivative:").to_numpy(float), slopes["derivative"], 1e-5)
    assert flat["incremental:Marine"] == pytest.approx(dropped[3], rel=1e-5)
    ran(*asked, "--out", tmp_path / "out.xlsx")
    sheets = pd.read_excel(tmp_path / "out.xlsx", None, engine="calamine")
    assert_allclose(sheets["Sensitivities"]["derivative"][9:], slopes["derivative"], 1e-5)
    assert_allclose(sheets["Incremental by risk"].iloc[:, 2], dropped, 1e-5)
    assert re.search(r"sensitivity of VaR 0.995 .*\nLiability: sd +70 ", ran(*asked))


def test_rows_with_counts_and_segments_are_dropped_whole(ran, tmp_path):
    frame = pd.read_csv(OLD).assign(count=[1, 3, 1, 1], unit=list("xyyx"))
    frame.to_csv(path := tmp_path / "book.csv", index=False)
    asked = "run", path, "--copula", "epd", "--incremental", "--group-by", "unit"
    (found,) = ran(*asked, "--format", "json")["incremental"]["levels"]
    whole, no_motor, only_x = (
        tvar(frame.drop(rows).drop(columns="unit"), "epd") for rows in ([], [1], [1, 2])
    )
    assert found["risks"]["Motor"] == pytest.approx(whole - no_motor, rel=1e-5)
    assert found["segments"]["y"] == pytest.approx(whole - only_x, rel=1e-5)


def test_the_report_has_a_tornado(ran, tmp_path):
    ran("run", OLD, *CHAIN, "--report", tmp_path / "run.html")
    chart = drawings(tmp_path / "run.html")["The assumptions that matter most"]
    assert chart.index("Liability: sd ± 7") < chart.index("alpha ± 0.05")


def test_a_measure_needs_its_question(cli):
    status, _, err = cli("run", OLD, "--measure", "var")
    assert (status, "--sensitivities" in err) == (1, True)


def test_quote_in_every_format(ran, tmp_path):
    book, offers = pd.read_csv(OLD), pd.read_csv(OFFERS)
    expected = [tvar(pd.concat([book, offers[k : k + 1]])) - tvar(book) for k in range(3)]
    asked = "quote", OLD, OFFERS, *CHAIN
    (found,) = ran(*asked, "--format", "json")["levels"]
    ran(*asked, "--out", tmp_path / "out.xlsx")
    flat = pd.read_csv(io.StringIO(ran(*asked, "--format", "csv")))
    for table in (
        pd.DataFrame(found["quotes"]),
        flat,
        pd.read_excel(tmp_path / "out.xlsx", engine="calamine"),
    ):
        assert table["candidate"].tolist() == offers["name"].tolist()
        assert_allclose(table["rise"], expected, 1e-5)
        assert_allclose(table["rise"] - table["capital"], offers["mean"])
    assert re.search(rf"Cyber +25.0 +{expected[0]:.3f}", ran(*asked))


def test_candidates_are_read_by_the_books_headings(ran, tmp_path):
    for path in OLD, OFFERS:
        frame = pd.read_csv(path).rename(columns={"mean": "burn"}).drop(columns="distribution")
        frame.to_csv(tmp_path / path.name, index=False)
    options = "--set", "distribution=gamma", "--map", "burn=mean", "--format", "json"
    (found,) = ran("quote", tmp_path / OLD.name, tmp_path / OFFERS.name, *options)["levels"]
    book, offers = (pd.read_csv(own).assign(distribution="gamma") for own in (OLD, OFFERS))
    expected = fgm.Portfolio.from_frame(book).aggregate().quote(offers, 0.99)
    assert_allclose([own["rise"] for own in found["quotes"]], expected, 1e-9)


@pytest.mark.parametrize("name", ["quote", "change"])
def test_two_files_must_be_in_one_unit(name, cli, tmp_path):
    for unit in "k", "m":
        frame = pd.read_csv(OLD).rename(columns={own: f"{own} ({unit})" for own in ("mean", "sd")})
        frame.to_csv(tmp_path / f"{unit}.csv", index=False)
    status, _, err = cli(name, tmp_path / "k.csv", tmp_path / "m.csv")
    assert (status, "in thousands, but" in err) == (1, True)
    status, _, err = cli(name, tmp_path / "k.csv", OLD)
    assert (status, "no unit is stated" in err) == (0, True)
    with pytest.raises(fgm.InputError, match="in thousands, but"):
        fgm.Portfolio.from_file(tmp_path / "k.csv").aggregate().quote(tmp_path / "m.csv", 0.99)


@pytest.mark.parametrize("name", ["quote", "change"])
def test_no_input_is_overwritten(name, cli, tmp_path):
    (second := tmp_path / "second.csv").write_bytes(NEW.read_bytes())
    status, _, err = cli(name, OLD, second, "--out", second)
    assert (status, "would be lost" in err, second.read_bytes()) == (1, True, NEW.read_bytes())


def test_each_step_is_a_model_that_a_user_could_write(changes):
    old, new = pd.read_csv(OLD), pd.read_csv(NEW)
    found = changes(old, new, *CHAIN, "--new-copula", "markov:0.7")
    models = old, old[:3], old[:3].assign(mean=new["mean"]), new[:3], new
    assert list(found) == ["rows dropped", "mean", "sd", "rows added", "dependence"]
    expected = np.diff([*map(tvar, models), tvar(new, "markov:0.7")])
    assert_allclose(list(found.values()), expected, 1e-6)


def test_rows_are_matched_by_name(changes):
    old = pd.read_csv(OLD)
    assert changes(old, old[::-1], "--copula", "epd") == {"dependence": pytest.approx(0, abs=1e-7)}
    found = changes(old, old.drop(1), *CHAIN)
    assert found == pytest.approx({"rows dropped": tvar(old.drop(1)) - tvar(old), "dependence": 0})
    found = changes(old.drop(1), old, *CHAIN)
    assert found == pytest.approx({"rows added": tvar(old) - tvar(old.drop(1)), "dependence": 0})
    assert list(changes(old, old.assign(name=list("abcd")))) == ["rows dropped", "rows added"]


def test_what_no_one_column_explains_is_other_terms(changes):
    old = pd.read_csv(OLD)
    new = old.assign(distribution="gamma", limit=[300, None, None, None])
    found = changes(old, new, *CHAIN)
    assert list(found) == ["limit", "other terms", "dependence"]
    assert found["limit"] == pytest.approx(tvar(old.assign(limit=new["limit"])) - tvar(old))
    new = old.assign(cv=0.5).drop(columns="sd")
    assert changes(old, new, *CHAIN)["other terms"] == pytest.approx(tvar(new) - tvar(old))


def test_added_rows_bring_their_loadings(changes):
    old = pd.read_csv(OLD).assign(loading=[0.3, 0.4, 0.5, 0.6])
    new = old.assign(loading=[0.3, 0.4, 0.8, 0.6])
    found = changes(old[1:], new, "--copula", "gaussian")
    expected = np.diff([tvar(own, "gaussian") for own in (old[1:], old, new)])
    assert found == pytest.approx({"rows added": expected[0], "dependence": expected[1]})


def test_the_dependence_comes_first_if_new_rows_have_no_place(changes):
    old = pd.read_csv(OLD)
    assert list(changes(old[:3], old, "--copula", "end")) == ["dependence", "rows added"]


def test_change_in_every_format(ran, tmp_path):
    asked = "change", OLD, NEW, "--measure", "var"
    expected = fgm.Portfolio.from_file(NEW).aggregate().value_at_risk(0.99)
    ran(*asked, "--out", tmp_path / "out.xlsx", "--report", tmp_path / "out.html")
    flat = pd.read_csv(io.StringIO(ran(*asked, "--format", "csv")))
    for table in flat, pd.read_excel(tmp_path / "out.xlsx", engine="calamine"):
        assert_allclose([table["value"][:-1].sum(), table["value"].iloc[-1]], expected)
    assert re.search(rf"\nnew +{expected:.3f}", ran(*asked))
    assert "rows dropped" in drawings(tmp_path / "out.html")["From old to new"]
