"""What a reviewer reads, and what Excel and Windows make of it."""

import base64
import gc
import io
import json
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import click.core
import numpy as np
import openpyxl
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.stats import spearmanr

import fastfgm as fgm
from fastfgm.cli import main
from fastfgm.readers.outcomes import History
from fastfgm.reports.measures import observed_of
from fastfgm.reports.tables import Percent, Table

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def book(tmp_path):
    text = "name,distribution,mean,cv\nZürich,gamma,100,0.5\n火災,gamma,50,1\n=1+1,gamma,5,1\n"
    (tmp_path / "book.csv").write_text(text, "utf-8")
    return tmp_path / "book.csv"


@pytest.mark.parametrize("level", [0, 0.3, 0.7, 0.75, 0.99, 1])
def test_observed_figures_follow_the_models_definitions(level):
    losses = np.random.default_rng(0).integers(0, 9, (10, 2)).astype(float)
    total = fgm.Portfolio([fgm.Empirical(losses.sum(axis=1))]).aggregate()
    (found,) = observed_of(History(losses, ["a", "b"]), [level])
    assert found[1:] == pytest.approx((total.value_at_risk(level), total.tvar(level)))


def test_decimals_line_up():
    rows = [["a", 1234.5678, 2.5, Percent(0.25)], ["b", 0.5, 10.0, Percent(np.nan)]]
    expected = [["a", "1,234.57", "2.5", "25.0%"], ["b", "0.50", "10.0", "n/a"]]
    assert Table("", [], rows).texts() == expected


def test_the_report_of_a_history(cli, tmp_path):
    rng = np.random.default_rng(0)
    losses = (rng.pareto(2, (400, 1)) * rng.uniform(0.8, 1.2, (400, 2))).round(3)
    losses[losses[:, 0] < 0.8, 1] = 0
    lines = [f"C{k},{a},{b}" for k, (a, b) in enumerate(losses)]
    (tmp_path / "past.csv").write_text("\n".join(["Ref,火災,Flood", *lines]), "utf-8")
    arguments = "run", tmp_path / "past.csv", "--losses", "--copula", "fit"
    _, out, err = cli(*arguments, "--report", tmp_path / "out.html")
    page, var = (tmp_path / "out.html").read_text("utf-8"), np.sort(losses.sum(axis=1))[395]
    assert all("observed VaR" in text and f"{var:g}" in text for text in (out, page))
    assert all(own in page for own in ("400 rows, from 2 to 401", "&#x27;Ref&#x27;", "100.0%"))
    assert "well under" in page and "span can move" not in page
    assert f"the history's own is {spearmanr(*losses.T)[0]:.3f}" in err
    drawings = [base64.b64decode(own).decode() for own in re.findall(r'base64,([^"]+)', page)]
    assert sum("火災" in own for own in drawings) == 2
    assert json.loads(cli(*arguments, "--format", "json")[1])["observed"][0]["value_at_risk"] == var


@pytest.mark.slow
def test_the_report_says_in_words_what_each_risk_is(cli, tmp_path):
    cli("run", EXAMPLES / "insurer.csv", "--span", 2, "--report", tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "negative binomial number of claims of mean 900 and variance 2,700, each gamma" in page
    assert "deviation 144, with deductible 10, limit 1,500, share 60%" in page
    assert "span can move" in page


@pytest.mark.parametrize("d", [3, 30])
def test_a_risk_has_one_colour_in_all_plots(d):
    risks = {f"r{k}": fgm.Lognormal(k % 4 / 4, 0.3 + k % 7 / 10) for k in range(d)}
    total = fgm.Portfolio(risks).aggregate()
    bars = fgm.plot.allocation(total, 0.9, Figure().subplots(), top=8)
    names = [own.get_text() for own in bars.get_yticklabels()]
    of_bars = dict(zip(names, bars.patches[len(names) :], strict=True))
    lines = fgm.plot.conditional_means(total, Figure().subplots())
    of_lines = dict(zip((t.get_text() for t in lines.get_legend().texts), lines.lines, strict=True))
    both = of_bars.keys() & of_lines.keys()
    colours = {to_hex(of_bars[name].get_facecolor()) for name in both}
    assert len(colours) == len(both) >= 3
    assert all(to_hex(of_bars[name].get_facecolor()) == of_lines[name].get_color() for name in both)


def test_a_workbook_of_results(cli, book, tmp_path):
    (level,) = json.loads(cli("run", book, "--format", "json")[1])["levels"]
    assert cli("run", book, "--format", "xlsx", "--out", tmp_path / "out.xlsx")[:2] == (0, "")
    sheets = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert list(sheets["Results"].values)[1][:3] == pytest.approx(
        (0.99, level["value_at_risk"], level["tvar"]), rel=1e-15
    )
    shares = {name: share for name, share, _ in list(sheets["Shares"].values)[1:]}
    assert shares == pytest.approx(level["allocation"]) and sheets["Shares"]["A4"].data_type == "s"
    assert "used 3 rows" in sheets["Notes"]["A3"].value
    assert cli("compare", book, "--out", tmp_path / "out.xlsx")[0] == 0
    assert openpyxl.load_workbook(tmp_path / "out.xlsx")["Results"]["A4"].value == "epd"


def test_an_output_that_cannot_be_is_refused(cli, book, tmp_path):
    before = book.read_bytes()
    (tmp_path / "model.toml").write_text('risks = "book.csv"')
    assert "would be lost" in cli("run", tmp_path / "model.toml", "--out", book)[2]
    assert "--out FILE.xlsx" in cli("run", book, "--format", "xlsx")[2]
    assert "folder that exists" in cli("run", book, "--out", tmp_path / "no" / "x.csv")[2]
    assert book.read_bytes() == before


@pytest.mark.parametrize("style", ["csv", "json"])
def test_redirected_output_under_a_windows_code_page(book, style, monkeypatch):
    out = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", out)
    assert main(["run", str(book), "--format", style]) == 0
    data = out.buffer.getvalue()
    if style == "json":
        assert "火災" in json.loads(data)["levels"][0]["allocation"]
    else:
        assert data.startswith(b"\xef\xbb\xbf") and "Zürich,share:火災" in data.decode()


def test_a_csv_file_is_marked_for_excel_only_if_it_needs_to_be(cli, book, tmp_path):
    for source, start in (book, b"\xef\xbb\xbflevel"), (EXAMPLES / "book.csv", b"level"):
        assert "used " in cli("run", source, "--out", tmp_path / "out.csv")[2]
        assert (tmp_path / "out.csv").read_bytes().startswith(start)


def test_a_star_is_not_expanded_on_windows(tmp_path, monkeypatch):
    (tmp_path / "past.csv").write_text("*,b\n1,2\n5,3\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**{**vars(os), "name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["fastfgm", "run", "past.csv", "--losses", "--columns", "*"])
    monkeypatch.setattr(gc, "freeze", lambda: None)
    assert main() == 0


def test_results_outlive_a_file_that_excel_holds_open(cli, book, tmp_path, monkeypatch):
    (held := tmp_path / "out.csv").write_text("old")
    replace = Path.replace

    def as_on_windows(spare, target):
        if target == held:
            raise PermissionError(13, "Access is denied")
        return replace(spare, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    status, _, err = cli("run", book, "--out", held)
    assert status == 1 and "such as Excel" in err and "results are in out (2).csv" in err
    assert held.read_text() == "old" and "tvar" in (tmp_path / "out (2).csv").read_text("utf-8")
    assert len(list(tmp_path.iterdir())) == 3
