"""Net sides, gains, stop losses and event loss tables in files and on the command line."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastfgm as fgm
from fastfgm.portfolio import book_of
from fastfgm.readers.choices import NO_CHOICES
from fastfgm.readers.model import load_events

EXAMPLES = Path(__file__).parents[2] / "examples"
CLAIM = fgm.Gamma(2, 3)
GAMMA = {"distribution": "gamma", "shape": 2, "scale": 3}
POISSON = stats.poisson(2)
ROWS = {
    "net": (GAMMA | {"deductible": 4, "limit": 5, "side": "Net"}, fgm.Net(CLAIM, 4, 5)),
    "ceded": (GAMMA | {"deductible": 4, "side": "ceded"}, fgm.Layer(CLAIM, 4)),
    "net of all": (GAMMA | {"deductible": 0, "share": 0.3, "side": "net"}, fgm.Scaled(CLAIM, 0.7)),
    "net of the total": (
        GAMMA | {"frequency": 2, "aggregate_deductible": 9, "aggregate_limit": 9, "side": "net"},
        fgm.Net(fgm.Compound(POISSON, CLAIM), 9, 9),
    ),
    "franchise": (
        GAMMA | {"deductible": 4, "franchise": "yes", "frequency": 2},
        fgm.Compound(POISSON, fgm.Layer(CLAIM, 4, franchise=True)),
    ),
    "result": (GAMMA | {"multiplier": -1, "shift": 8}, fgm.Scaled(CLAIM, -1, 8)),
    "normal": ({"distribution": "normal", "mean": -3, "sd": 2}, stats.norm(-3, 2)),
    "positive part": (
        {"distribution": "normal", "mean": 1, "sd": 2, "deductible": 0},
        fgm.Layer(stats.norm(1, 2)),
    ),
    "student": ({"distribution": "t", "df": 5, "scale": 2}, stats.t(5, 0, 2)),
    "rare gain": (
        {"distribution": "normal", "mean": -1, "sd": 2, "claim_probability": 0.3},
        fgm.RiskMixture([stats.norm(-1, 2), fgm.Empirical([0])], [0.3, 0.7]),
    ),
    "experts": (
        {"distribution": "lognormal", "P5": 2, "Q 99.5": 40},
        fgm.Lognormal.from_quantiles({0.05: 2, 0.995: 40}),
    ),
    "zero-modified": (
        GAMMA | {"frequency": 2, "zero_probability": 0.4},
        fgm.Compound(fgm.ZeroModified(POISSON, 0.4), CLAIM),
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_a_row_alone_in_columns_and_in_a_model_is_its_risk(name, tmp_path):
    row, risk = ROWS[name]
    frame = pd.DataFrame([row] * 9)
    nudged = next(own for own in ("scale", "sd", "P5") if own in row)
    frame[nudged] = frame[nudged] * (1 + 1e-12 * np.arange(9))
    model = tmp_path / "model.toml"
    lines = (f'"{key}" = {value!r}' for key, value in row.items())
    model.write_text("\n".join(["[[risks]]", *lines, "count = 9"]))
    expected = fgm.Portfolio([risk] * 9, fgm.EPD(9)).aggregate().tvar([0.2, 0.99])
    in_columns = fgm.Portfolio.from_frame(frame, "epd")
    for portfolio in in_columns, fgm.Portfolio.from_file(model, "epd"):
        assert_allclose(portfolio.aggregate().tvar([0.2, 0.99]), expected, rtol=2e-6)
    assert len(book_of(in_columns).families) == 1 or name in ("rare gain", "zero-modified")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (GAMMA | {"side": "net"}, "needs a layer"),
        (GAMMA | {"side": "net", "limit": 1, "aggregate_limit": 2}, "needs a frequency"),
        (GAMMA | {"side": "gross", "limit": 1}, "must be net or ceded"),
        (GAMMA | {"franchise": "yes"}, "needs a deductible"),
        (GAMMA | {"zero_probability": 0.5}, "no use for it"),
        (GAMMA | {"p5": 1, "p95": 2}, "only a lognormal"),
        ({"distribution": "lognormal", "p5": 3, "p95": 2}, "'p95': quantiles must rise"),
        ({"distribution": "normal", "mean": 1, "sd": 1, "frequency": 2}, "claims of 0 or more"),
    ],
)
def test_bad_rows(row, message):
    with pytest.raises(fgm.InputError, match=message):
        fgm.Portfolio.from_frame(pd.DataFrame([row] * 9).assign(count=np.arange(1, 10)))


GROUP = """
[[risks]]
name = "unit"
distribution = "sum"
risks = "unit.csv"
copula = "epd"
deductible = 3
limit = 2
side = "net"

[[risks]]
name = "clusters"
distribution = "exponential"
mean = 0.1
frequency = { distribution = "poisson", mu = 4, frequency = 3 }

[copula]
type = "markov"
alpha = 0.5
"""
UNIT = "distribution,mean\nexponential,1\nexponential,1\n"


def test_a_group_of_units_in_a_model_file_and_a_batch(cli, tmp_path):
    (tmp_path / "unit.csv").write_text(UNIT)
    (tmp_path / "group.toml").write_text(GROUP)
    unit = fgm.Sum(fgm.Portfolio([fgm.Exponential(1)] * 2, fgm.EPD(2)))
    clusters = fgm.Compound(fgm.Compound(stats.poisson(3), stats.poisson(4)), fgm.Exponential(10))
    group = fgm.Portfolio([fgm.Net(unit, 3, 2), clusters], fgm.Markov(2, 0.5))
    (tmp_path / "all.csv").write_text("name,book,copula\na,group.toml,\nb,group.toml,epd\n")
    out = tmp_path / "out.csv"
    assert cli("batch", tmp_path / "all.csv", "--out", out, "--return-period", "200")[0] == 0
    expected = [own.aggregate().tvar(0.995) for own in (group, group.with_copula(fgm.EPD(2)))]
    assert_allclose(pd.read_csv(out)["tvar"], expected, rtol=1e-6)


def test_a_model_cannot_hold_itself(tmp_path):
    (tmp_path / "loop.toml").write_text('[[risks]]\ndistribution = "sum"\nrisks = "loop.toml"\n')
    with pytest.raises(fgm.InputError, match="a sum within itself"):
        fgm.Portfolio.from_file(tmp_path / "loop.toml")


def test_a_stop_loss_on_two_exponentials(cli, tmp_path):
    (tmp_path / "unit.csv").write_text(UNIT)
    arguments = "run", tmp_path / "unit.csv", "--stop-loss", "2 xs 3"
    found = json.loads(cli(*arguments, "--format", "json")[1])["stop_loss"]
    assert found["ceded"]["mean"] == pytest.approx(5 * math.exp(-3) - 7 * math.exp(-5))
    assert found["net"]["levels"][0]["value_at_risk"] == pytest.approx(stats.gamma(2).ppf(0.99) - 2)
    assert "stop loss 2 xs 3" in cli(*arguments)[1]


@pytest.mark.parametrize("alpha", [0.9, 3])
@pytest.mark.parametrize(
    ("text", "terms"), [("50% of 2k XS 1k", (1e3, 2e3, 0.5)), ("unlimited xs 500", (500,))]
)
def test_both_sides_match_their_own_risks(cli, tmp_path, alpha, text, terms):
    (tmp_path / "one.csv").write_text(f"distribution,alpha,sigma\nlomax,{alpha},400\n")
    levels = "--level", "0", "--level", "0.6", "--level", "0.99"
    output = cli("run", tmp_path / "one.csv", "--stop-loss", text, "--format", "csv", *levels)[1]
    found = pd.read_csv(io.StringIO(output))
    for name, build in ("ceded", fgm.Layer), ("net", fgm.Net):
        side = fgm.Portfolio([build(fgm.ParetoIV(alpha, 400), *terms)]).aggregate()
        assert_allclose(found[f"{name}_value_at_risk"], side.ppf(found["level"]), rtol=1e-5)
        assert_allclose(found[f"{name}_tvar"], side.tvar(found["level"]), rtol=1e-5)


def test_an_event_loss_table(cli, tmp_path):
    table = pd.read_csv(EXAMPLES / "events.csv")
    risks = {
        peril: fgm.Compound.from_events(own["rate"], own["mean"], own["sd"], own["exposure"])
        for peril, own in table.groupby("peril", sort=False)
    }
    vendors = table.rename(
        columns={"event": "EVENTID", "mean": "PERSPVALUE", "exposure": "EXPVALUE"}
    )
    vendors = vendors.assign(STDDEVI=0.25 * table["sd"], STDDEVC=0.75 * table["sd"], ANLSID=7)
    vendors.loc[len(table), ["EVENTID", "PERSPVALUE"]] = None, table["mean"].sum()
    vendors.assign(peril=[*table["peril"], "Total"]).drop(columns="sd").to_csv(
        tmp_path / "e.csv", index=False
    )
    (tmp_path / "e.toml").write_text('events = "e.csv"')
    for source in (EXAMPLES / "events.csv", "--events"), (tmp_path / "e.toml",):
        output = cli("run", *source, "--return-period", "200", "--format", "csv")[1]
        (found,) = csv.DictReader(io.StringIO(output))
        assert float(found["tvar"]) == pytest.approx(fgm.Portfolio(risks).aggregate().tvar(0.995))
        for peril, own in table.groupby("peril"):
            damage = own["mean"] / own["exposure"]
            size = damage * (1 - damage) / (own["sd"] / own["exposure"]) ** 2 - 1
            losses = stats.beta(size * damage, size * (1 - damage), scale=own["exposure"])
            rate = own["rate"] @ losses.sf(float(found[f"occurrence:{peril}"]))
            assert 1 - math.exp(-rate) == pytest.approx(1 / 200)
    shown = cli("run", EXAMPLES / "events.csv", "--events", "--report", tmp_path / "e.html")[1]
    assert "1 in 1,000" in shown and "1 in 1,000" in (tmp_path / "e.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,mean\n1,5\n", [], "needs this column"),
        ("rate,mean\n0.1,5\n,6\n", [], "row 3, column 'rate'"),
        ("rate,mean,sd,exposure\n0.1,5,1,9\n0.1,0,6,10\n", [], "row 3, column 'sd'"),
        ("id,region,rate,mean\n1,NA,0.1,5\n1,NA,0.1,6\n", [], "event 1 is also in row 2"),
        ("peril,rate,mean\nwind,0.1,5\n,0.1,6\n", [], "row 3, column 'peril': it is empty"),
        ("rate,mean\n0.1,5\n", ["--losses"], "not both"),
        ("rate,mean\n0.1,5\n", ["--return-period", "0.995"], "years above 1"),
        ("rate,mean\n0.1,5\n", ["--stop-loss", "2m"], 'as in "2m xs 3m"'),
        ("rate,mean\n0.1,5\n", ["--stop-loss", "30% xs 90%"], "not percentages"),
    ],
)
def test_bad_events(cli, tmp_path, text, options, message):
    (tmp_path / "e.csv").write_text(text)
    status, _, errors = cli("run", tmp_path / "e.csv", "--events", *options)
    assert status == 1 and message in errors


def test_recoveries_in_a_history_are_named():
    history = pd.DataFrame({"fire": [5.5, -1.5, 3.25, 9], "hail": [0, 2.75, 1, 0.5]})
    with pytest.warns(fgm.InputWarning, match="1 of the amounts, in 'fire', are negative"):
        assert fgm.Portfolio.from_losses(history).aggregate().ppf(0) == -1.5
    with pytest.raises(fgm.InputError, match="write losses as positive"):
        fgm.Portfolio.from_losses(-history.abs())


def test_the_report_of_a_signed_book_has_all_its_plots(cli, tmp_path):
    status, _, errors = cli("run", EXAMPLES / "treaty.csv", "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert status == 0 and "warning" not in errors
    assert page.count("<img ") == 6 and "net of a layer with deductible 500,000" in page


def test_a_workbooks_error_cell_is_no_peril(tmp_path):
    book = openpyxl.Workbook()
    for row in ["peril", "rate", "mean"], ["wind", 0.1, 100], ["#REF!", 0.2, 50]:
        book.active.append(row)
    book.save(tmp_path / "events.xlsx")
    with pytest.raises(fgm.InputError, match="A3"):
        load_events(tmp_path / "events.xlsx", NO_CHOICES)
