import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest

import fastfgm as fgm

EXAMPLES = Path(__file__).parents[2] / "examples"
BOOK = EXAMPLES / "book.csv"


def test_run_gives_the_librarys_numbers_in_every_format(cli):
    total = fgm.Portfolio.from_file(BOOK, "markov:0.5").aggregate()
    arguments = "run", BOOK, "--copula", "markov:0.5", "--level", "0.9", "--level", "99%"
    result = json.loads(cli(*arguments, "--format", "json")[1])
    assert list(result) == ["mean", "std", "diagnostics", "levels", "input"]
    assert (result["mean"], result["std"]) == pytest.approx((total.mean(), total.std()))
    assert result["levels"][1] == {
        "level": 0.99,
        "value_at_risk": pytest.approx(total.value_at_risk(0.99)),
        "tvar": pytest.approx(total.tvar(0.99)),
        "allocation": pytest.approx(
            dict(zip(total.names, total.tvar_allocation(0.99), strict=True)), rel=1e-5
        ),
    }
    row = list(csv.DictReader(io.StringIO(cli(*arguments, "--format", "csv")[1])))[1]
    assert float(row["share:Motor"]) == result["levels"][1]["allocation"]["Motor"]
    status, out, err = cli(*arguments)
    assert (status, err) == (0, "")
    assert f"{total.tvar(0.99):.6g}" in out and "estimated relative error" in out


def test_a_large_book_shows_its_largest_shares_by_row(cli, tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "name,distribution,mean,cv,count\n"
        + "".join(f"r{k},gamma,{k},0.7,3\n" for k in range(1, 41))
    )
    out = cli("run", path, "--span", 1)[1]
    assert "120 risks" in out and "r40 " in out and "r1 " not in out and "(25 others)" in out
    (level,) = json.loads(cli("run", path, "--span", 1, "--format", "json")[1])["levels"]
    assert sum(level["allocation"].values()) == pytest.approx(level["tvar"], rel=1e-10)


def test_compare(cli, tmp_path):
    (tmp_path / "rho.csv").write_text("1,0.5,0,0\n0.5,1,0,0\n0,0,1,0\n0,0,0,1\n")
    arguments = "compare", BOOK, "--copula", "markov:0.5", "--spearman", tmp_path / "rho.csv"
    _, out, err = cli(*arguments, "--format", "json")
    found = {own["copula"]: own["levels"][0] for own in json.loads(out)["copulas"]}
    assert list(found) == ["end", "independence", "epd", "markov:0.5", "spearman"]
    assert (
        found["end"]["tvar_effect"]
        < 0
        < found["markov:0.5"]["tvar_effect"]
        < found["epd"]["tvar_effect"]
    )
    assert found["epd"]["tvar_effect"] == found["epd"]["tvar"] / found["independence"]["tvar"] - 1
    assert "Property and Motor ask for 0.500 and get 0.333" in err
    assert f"{found['epd']['tvar_effect']:+.2%}" in cli(*arguments)[1]
    assert len(cli(*arguments, "--format", "csv")[1].splitlines()) == 9


def test_infinite_values_are_valid_json(cli, tmp_path):
    (tmp_path / "book.csv").write_text("distribution,alpha,sigma\nlomax,0.8,1\n")
    result = json.loads(
        cli("run", tmp_path / "book.csv", "--format", "json")[1], parse_constant=pytest.fail
    )
    assert result["levels"][0]["tvar"] == "inf"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "cannot read"),
        ([EXAMPLES], "cannot read"),
        ([BOOK, "--level", "99"], "write 0.99"),
        ([BOOK, "--copula", "gauss"], "unknown copula"),
        ([BOOK, "--copula", "markov"], "markov:0.5"),
        ([BOOK, "--copula", "markov:2"], "between -1 and 1"),
        ([BOOK, "--copula", "fit"], "--losses"),
        ([BOOK, "--span", "0"], "above 0"),
        ([BOOK, "--span", "1e-12"], "try a span of"),
        ([BOOK, "--span", "wide"], "not a valid"),
        ([BOOK, "--columns", "a"], "--losses"),
        ([BOOK, "--memory-limit", "lots"], "not a size"),
        ([BOOK, "--report", BOOK], ".html"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    status, out, err = cli("run", *arguments)
    assert status and not out
    assert message in err and err.count("\n") == 1


@pytest.mark.slow
def test_names_stay_text_and_the_report_stands_alone(cli, tmp_path):
    names = ["<script>alert(1)</script>", "=cmd|x", "[red]$a_{$\x1b[2J"]
    rng = np.random.default_rng(0)
    common = rng.gamma(2, size=(300, 1))
    rows = [names, *(common + rng.gamma(1, size=(300, 3))).round(1).tolist()]
    with (tmp_path / "past.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    arguments = "run", tmp_path / "past.csv", "--losses", "--copula", "fit"
    status, out, err = cli(*arguments, "--report", tmp_path / "out.html")
    assert status == 0 and "[red]$a_{$\\x1b[2J" in out and "\x1b" not in out + err
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "understated" in page
    assert re.findall(r'(?:src|href)="([^#].{4})', page) == ["data:"] * 5
    cells = [
        cell
        for row in csv.reader(io.StringIO(cli(*arguments, "--format", "csv")[1]))
        for cell in row
    ]
    assert not any(cell.startswith("=") for cell in cells)
