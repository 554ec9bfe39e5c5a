"""Capital and programmes on the command line, in each format."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm
from bench import ordinary
from fastfgm import ExcessOfLoss
from fastfgm.methods.inversion.pool.table import PoolTable
from fastfgm.methods.inversion.rows.block import BlockBuilder
from fastfgm.readers.programmes import read_programmes

BOOK = """name,entity,line,distribution,mean,cv,frequency
a,007,=1+1,gamma,10,0.5,
b,007,<b>1e3</b>,lognormal,3,1,4
c,UK,=1+1,gamma,20,0.3,
d,007,=1+1,gamma,5,1,
"""
TERMS = """programme,risk,limit,deductible,reinstatements,reinstatement premium,premium
low,B,10,5,,,3
tower,b,10,5,0,,2
tower,b,20,15,1,0.5,0.25
"""
OPTIONS = "--copula", "markov:0.5", "--level", "0.99", "--level", "0.9"


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path / "book.csv"


def portfolio_of(book):
    return fgm.Portfolio.from_file(book, "markov:0.5", labels=["entity", "line"])


@pytest.mark.parametrize("measure", ["var", "tvar"])
def test_every_format_has_the_same_subtotals(cli, book, tmp_path, measure):
    run = "run", book, *OPTIONS, "--group-by", "entity,line", "--capital", measure
    total = portfolio_of(book).aggregate()
    by_entity, by_line = (total.capital(0.9, measure, by) for by in ("entity", ["entity", "line"]))
    expected = [
        by_entity.loc["007"],
        by_line.loc["007", "=1+1"],
        total.capital(0.9, measure).loc["a"],
    ]

    level = json.loads(cli(*run, "--format", "json")[1])["capital"]["levels"][1]
    rows = level["rows"][:3]
    assert [(*row["labels"].values(), row["risk"]) for row in rows] == [
        ("007", None, None),
        ("007", "=1+1", None),
        ("007", "=1+1", "a"),
    ]
    assert_allclose([[row[key] for key in by_line.columns] for row in rows], expected, 1e-5)
    assert_allclose(
        level["diversification"], (by_entity["standalone"] - by_entity["share"]).sum(), 1e-5
    )

    _, flat = csv.DictReader(io.StringIO(cli(*run, "--format", "csv")[1]))
    assert float(flat["capital_standalone:007 / =1+1"]) == rows[1]["standalone"]
    assert float(flat["capital"]) == level["capital"]

    assert cli(*run, "--out", tmp_path / "out.xlsx", "--currency", "=EUR")[0] == 0
    sheets = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [row for row in sheets["Capital by segment"].rows if row[0].value == 0.9][2]
    assert [(cell.value, cell.data_type) for cell in cells[1:3]] == [("007", "s"), ("=1+1", "s")]
    assert_allclose([cell.value for cell in cells[4:7]], expected[1], 1e-5)
    assert dict(sheets["Run"].values)["currency"] == "=EUR" and sheets["Matrix"][
        "C2"
    ].value == pytest.approx(1 / 6)

    shown = cli(*run)[1]
    assert (
        shown.count("less the mean") == 2 and "\n  <b>1e3</b>  " in shown and "\n    a  " in shown
    )


def test_a_column_of_labels_is_named_as_a_way_out(command, book):
    assert '--group-by "entity"' in command.refusal(book)
    assert "no such column" in command.refusal(book, "--group-by unit")
    assert "row 4, column 'entity': it is empty" in command.refusal(
        BOOK.replace("UK", ""), "--group-by entity,line"
    )


def test_labels_in_a_model_file_and_a_loan_tape(command, tmp_path):
    risks = "".join(
        f'[[risks]]\nentity = "{label}"\ndistribution = "gamma"\nmean = {mean}\ncv = 1\n'
        for label, mean in [("x", 1), ("y", 2), ("x", 4)]
    )
    (tmp_path / "model.toml").write_text(f'labels = ["entity"]\n{risks}')
    tape = "id,sector,desk,PD,EAD,LGD\n1,s,x,0.5,2,1\n2,s,y,0.5,4,1\n3,s,x,0.5,8,1\n"
    for source, options in (tmp_path / "model.toml", "--capital tvar"), (tape, "--group-by desk"):
        rows = command.run(source, options).output["capital"]["levels"][0]["rows"]
        assert [row["mean"] for row in rows if row["risk"] is None] == pytest.approx([5, 2])


def test_the_sides_of_a_stop_loss_get_capital_of_their_own(command, book):
    options = '--copula markov:0.5 --group-by entity,line --stop-loss "20 xs 70"'
    net = command.run(book, options).output["stop_loss"]["net"]
    side = portfolio_of(book).aggregate().net(70, 20)
    assert_allclose(list(net["levels"][0]["allocation"].values()), side.tvar_allocation(0.99), 1e-5)
    row = net["capital"]["levels"][0]["rows"][0]
    assert_allclose(
        [row["mean"], row["standalone"], row["share"]],
        side.capital(0.99, by="entity").iloc[0],
        1e-5,
    )


def test_programmes_are_the_books_net_of_them(cli, book, tmp_path):
    (tmp_path / "terms.csv").write_text(TERMS)
    run = "programmes", book, tmp_path / "terms.csv", *OPTIONS, "--ignore", "entity,line"
    frame = pd.read_csv(
        io.StringIO(cli(*run, "--format", "csv")[1]), index_col=["level", "programme"]
    )
    gross, towers = portfolio_of(book), {"low": [ExcessOfLoss(5, 10)]}
    towers["tower"] = [ExcessOfLoss(5, 10, 1, 0), ExcessOfLoss(15, 20, 1, 1, 0.5)]
    for (name, tower), premium in zip(towers.items(), [3, 2.25], strict=True):
        risks = gross.risks
        net = fgm.Portfolio(
            [risks[0], risks[1].net_of(tower), *risks[2:]], gross.copula
        ).aggregate()
        row, capital = frame.loc[0.99, name], net.tvar(0.99) - net.mean()
        saved = gross.aggregate().tvar(0.99) - gross.mean() - capital
        expected = [premium + net.mean() - gross.mean(), net.mean(), capital, saved]
        assert_allclose(row[["cost", "mean", "capital", "capital_saved"]], expected, atol=1e-4)
    assert "tower, b: 20 xs 15, 1 reinstatement at 0.5" in cli(*run)[1]
    assert json.loads(cli(*run, "--format", "json")[1])["programmes"][2]["layers"][1]["risk"] == "b"
    assert cli(*run, "--out", tmp_path / "out.xlsx")[0] == 0
    assert "would be lost" in cli(*run, "--out", tmp_path / "terms.csv")[2]


def test_a_programme_on_the_events_of_a_table(command, tmp_path):
    (tmp_path / "model.toml").write_text(
        f'events = "{Path("examples/events.csv").absolute().as_posix()}"'
    )
    offers = {"cat": ExcessOfLoss(1e7, 2e7, reinstatements=1)}
    table = fgm.compare_programmes(fgm.Portfolio.from_file(tmp_path / "model.toml"), offers)
    mean, _, tvar = command.run(
        tmp_path / "model.toml", '--per-event "20m xs 10m" --reinstatements 1 --level 0.99'
    ).figures
    assert_allclose(table.loc["cat", "capital"], tvar - mean, 1e-6)
    assert np.isnan(table.loc["cat", "cost"])


@pytest.mark.parametrize("copula", ["independence", "markov:0.5", "gaussian:0.4"])
@pytest.mark.parametrize(
    "rows", [ordinary.lognormals(6000), ordinary.cells(56)], ids=["long", "compound"]
)
def test_unchanged_rows_are_prepared_once(rows, copula, monkeypatch):
    line = {
        "name": "line",
        "distribution": "lognormal",
        "mean": 2e5,
        "cv": 1,
        "frequency": 2,
    }
    frame = pd.concat([rows[:20], pd.DataFrame([line]), rows[20:]], ignore_index=True)
    portfolio, prepared, build, pool = (
        fgm.Portfolio.from_frame(frame, copula),
        [],
        BlockBuilder.build,
        PoolTable.__init__,
    )
    offers = {k: {"line": ExcessOfLoss(k * line["mean"], line["mean"])} for k in range(1, 7)}
    monkeypatch.setattr(BlockBuilder, "build", lambda *a: prepared.append(len(a[2])) or build(*a))
    monkeypatch.setattr(PoolTable, "__init__", lambda *a: prepared.append(len(rows)) or pool(*a))
    portfolio.aggregate().tvar(0.99)
    of_one_run = sum(prepared)
    table = fgm.compare_programmes(portfolio, offers)
    assert sum(prepared) - of_one_run < 2 * of_one_run + 50
    frame.loc[20, ["deductible", "limit", "side"]] = [3 * line["mean"], line["mean"], "net"]
    net = fgm.Portfolio.from_frame(frame, copula).aggregate()
    assert_allclose(table.loc[3, ["mean", "capital"]].sum(), net.tvar(0.99), 2e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low,B", "low,e", "row 2, column 'risk': the book has no risk 'e'"),
        (",premium", ",brokerage", "column 'brokerage': unknown column"),
        ("20,15", "20,14", "row 3, column 'programme': the layers .* overlap"),
        (",,,3", ",0,1,3", "row 2, column 'reinstatement premium'.*never paid"),
        (",0.25", ",", "some of its layers have a premium"),
        ("low,B,10", "low,B,", "row 2, column 'limit': it is empty"),
        ("low,B", "low,", "needs the name of its risk"),
        ("low,", "gross,", "choose another"),
    ],
)
def test_a_bad_table_of_programmes(cli, book, tmp_path, old, new, message):
    (tmp_path / "terms.csv").write_text(TERMS.replace(old, new))
    status, _, errors = cli("programmes", book, tmp_path / "terms.csv", "--ignore", "entity,line")
    assert status == 1 and re.search(message, errors)


@pytest.mark.parametrize("total", ["Total,,40,25,1,0.5,5.25", "Total,,,,,,5.25"])
def test_a_total_row_is_no_programme(tmp_path, total):
    (tmp_path / "terms.csv").write_text(f"{TERMS}{total}\n")
    with pytest.warns(fgm.InputWarning, match="row 5"):
        found = read_programmes(tmp_path / "terms.csv", ["b"])
    assert found.premiums == {"low": 3, "tower": 2.25}
