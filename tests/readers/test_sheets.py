"""Quotes, merged cells, units and total rows give the right result or a stop."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.styles.numbers import FORMAT_DATE_YYYYMMDD2

import fastfgm as fgm

HEADER = ["name", "distribution", "mean"]


@pytest.fixture
def workbook(tmp_path):
    def save(rows, merged=(), formats=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        for cell, code in dict(formats).items():
            book.active[cell].number_format = code
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    ("name", "options", "mean", "notice"),
    [
        ("unclosed_quote.csv", "", 12_300, "quotation mark"),
        ("merged_share.xlsx", "", 2580, ""),
        ("percent_heading.csv", "", 900, "0.5 is 0.005"),
        ("percent_heading.csv", "--map 'Claim probability (%)=claim_probability'", 900, ""),
        ("percent_as_text_format.xlsx", "", 900, "0.5 is 0.005"),
        ("units_row.xlsx", "", 900, "0.5 is 0.005"),
        ("millions_heading.csv", "--map 'Limit ($m)=limit'", 2e6, "from millions"),
        ("sum_formula_row.xlsx", "", 5160, "by its formula"),
        ("event_subtotal.csv", "--events", 2400, "row 4"),
        ("hidden_row.xlsx", "", 5160, "row 3: hidden"),
    ],
)
def test_known_sheets(command, name, options, mean, notice):
    found = command.run(name, options)
    assert found.mean == pytest.approx(mean) and notice in found.notices
    assert "as asked" not in str(found.output["input"])


@pytest.mark.parametrize(
    "notes",
    [
        ['"open', "b", "c"],
        ["a", '"6 inch', 'pipe"'],
        ['"', '"', "c"],
        ['"two\nlines, 2 of them"', "b", "c"],
        ["a", "b", '"last'],
    ],
)
def test_no_row_is_lost_to_a_quote(command, notes):
    rows = "".join(f"r{k},constant,{10**k},{own}\n" for k, own in enumerate(notes))
    assert command.run(f"name,distribution,mean,notes\n{rows}").mean == 111


def test_merged_cells(command, workbook):
    rows = [[*HEADER, "limit"], ["a", "constant", 50, 20], ["b", None, 70, 30]]
    assert command.run(workbook(rows, ["B2:B3"])).mean == 50
    assert "D2:D3 are merged" in command.refusal(workbook(rows, ["B2:B3", "D2:D3"]))
    assert "across" in command.refusal(workbook(rows, ["B2:B3", "C2:D2"]))
    listing = [["Year", "Loss"], [2020, 5], [None, 8], [2021, 9]]
    assert command.run(workbook(listing, ["A2:A3"]), "--period Year --amount Loss").mean == 11


def test_number_formats(command, workbook):
    rows = [[*HEADER, "share"], ["a", "constant", 4000, 0.25]]
    assert command.run(workbook(rows, formats={"D2": "0%", "C2": '0.0,"k"'})).mean == 1000
    rows = [[*HEADER, "limit"], ["a", "constant", 5e6, 2]]
    assert command.run(workbook(rows, formats={"D2": '0"m"'})).mean == 2e6


def test_a_cell_that_makes_the_workbook_reader_panic(command, workbook):
    path = workbook([HEADER, ["a", "constant", -1e300]], formats={"C2": FORMAT_DATE_YYYYMMDD2})
    assert "cannot be read" in command.refusal(path)


@pytest.mark.parametrize(
    ("table", "options", "mean"),
    [
        ("distribution,Mean (€k),Limit (€m)\nconstant,5000,2\n", "", 2e6),
        ("distribution,Mean (€m),Limit (€m)\nconstant,5,2\n", "", 2),
        ("distribution,Mean £'000,Limit (£)\nconstant,5,2000\n", "", 2000),
        ("distribution,mean,Share %\nconstant,80,25\n", "", 20),
        ("distribution,mean,Share %\nconstant,80,25%\n", "", 20),
        ("distribution,mean,Frequency per 1000\nconstant,80,250\n", "", 20),
        ("distribution,mean,claim probability\n,$,bps\nconstant,80,2500\n", "", 20),
        ("distribution,mean,limit\nconstant,5000,2\n", "--unit mean=1 --unit limit=k", 2000),
        ("Rate (%),Loss ($m)\n10,7\n20,9\n", "--events", 2.5),
        ("a (€m),b (€k)\n1.5,5\n2.5,8\n", "--losses", 2_006_500),
        ("k,b\n1.5,5\n2.5,8\n", "--losses", 8.5),
        ("Name,EAD (000s),LGD %,PD (bps)\nx,200,45,100\ny,100,50,200\n", "", 1.9),
    ],
)
def test_units(command, table, options, mean):
    assert command.run(table, options).mean == pytest.approx(mean)


@pytest.mark.parametrize(
    ("table", "means"),
    [
        ("distribution,mean,Share %\nconstant,80,0.5\n", [0.4, 40]),
        ("distribution,mean,Limit (k)\nconstant,50,3\n", [50, 3]),
        ("EAD,PD,LGD\n200,0.1,45\n", [9]),
        ("EAD,PD\n200,0.1\n", [9]),
    ],
)
def test_a_unit_in_doubt_is_asked_for(command, table, means):
    assert [command.run(table, own).mean for own in command.remedies(table)] == pytest.approx(means)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("distribution,mean,Deductible (%)\nconstant,80,10\n", "read as an amount"),
        ("distribution,losses,Limit ($m)\nempirical,1 2 3,2\n", "cannot be converted"),
        ("distribution,mu,sigma,Limit ($m)\nlognormal,12,1,2\n", "states no unit"),
        ("distribution,mean,Line %\nconstant,80,10\n", "unknown column"),
    ],
)
def test_units_that_cannot_be_settled(command, table, cause):
    assert cause in command.refusal(table)


BOOK = "name,distribution,mean\nfire,constant,1213\nmotor,constant,2550\nhail,constant,977\n"
EVENTS = "id,rate,loss\n1,0.013,1213\n2,0.21,2550\n3,0.044,977\n"
LOANS = "name,EAD,LGD,PD\na,1213,1,0.013\nb,2550,1,0.21\nc,977,1,0.044\n"
EXPECTED = 0.013 * 1213 + 0.21 * 2550 + 0.044 * 977


@pytest.mark.parametrize(
    ("table", "options", "mean"),
    [
        (BOOK + "Portfolio,constant,4740", "", 4740),
        (BOOK + ",,4740", "", 4740),
        (BOOK + ",constant,4740", "", 4740),
        (BOOK + "fire total,constant,4740", "", 4740),
        (BOOK.replace("motor", "fire total,constant,1213\nmotor"), "", 4740),
        (EVENTS + ",0.267,4740", "--events", EXPECTED),
        (EVENTS + ",,4740", "--events", EXPECTED),
        (EVENTS + f",0.267,{EXPECTED}", "--events", EXPECTED),
        (EVENTS + "All events,0.267,1580", "--events", EXPECTED),
        (EVENTS + "Total,1,1", "--events", EXPECTED),
        (LOANS + "Total,4740,1,0.125", "", EXPECTED),
        (LOANS + ",4740,,", "", EXPECTED),
    ],
)
def test_total_rows_in_any_kind_of_table(command, table, options, mean):
    found = command.run(table, options)
    assert found.mean == pytest.approx(mean) and "the total of other rows" in found.notices


@pytest.mark.parametrize(
    ("table", "options", "without", "with_it"),
    [
        ("event_total_unlabelled.csv", "--events", 2400, 14_400),
        ("id,rate,loss\n1,0.5,1000\n2,0.2,5000\n,0.7,6000\n3,0.1,9000\n", "--events", 2400, 6600),
        (BOOK + "Acme plc,constant,4740", "", 4740, 9480),
        (EVENTS + "Overall,0.5,10", "--events", EXPECTED, EXPECTED + 5),
    ],
)
def test_a_total_in_doubt_is_asked_about(command, table, options, without, with_it):
    means = [
        command.run(table, f"{options} {own}").mean for own in command.remedies(table, options)
    ]
    assert means == pytest.approx([without, with_it])


def test_round_numbers_are_no_total(command):
    found = command.run("name,distribution,mean\na,constant,100\nb,constant,200\nc,constant,300\n")
    assert found.mean == 600 and not found.notices
    kinds = "id,region,rate,loss\n1,All,0.1,10\n2,All,0.3,30\n3,All,0.2,70\n4,EU,0.1,20\n"
    assert command.run(kinds, "--events").mean == pytest.approx(26)


@pytest.mark.parametrize(
    ("table", "options", "places"),
    [
        (
            "name,distribution,mean,cv,share,Colour\na,gamma,x,1,2,red\na,gamma,-5,0,1,red\n",
            "",
            [
                *("column 'Colour'", "row 2, column 'mean'", "row 3, column 'name'"),
                *("row 3, column 'mean'", "row 3, column 'cv'"),
            ],
        ),
        (
            "distribution,mean,cv,share\ngamma,5,-1,2\nlognromal,5,1,1\n",
            "",
            ["row 2, column 'cv'", "row 2, column 'share'", "row 3, column 'distribution'"],
        ),
        (
            "rate,loss,max loss\nx,5,9\n0.1,,9\n-1,5,9\n0.1,50,9\n",
            "--events",
            ["row 2, column 'rate'", "row 3, column 'loss'", "row 4, column", "row 5, column"],
        ),
        (
            "Year,Line,Loss\n2020,,5\n2021,a,x\n1/2/21,a,6\n",
            "--period Year --amount Loss --by Line",
            ["row 2, column 'Line'", "row 3, column 'Loss'", "row 4, column 'Year'"],
        ),
        (
            "EAD,PD\n-5,0.1\n7,1.5\n8,0.1\n",
            "",
            ["'LGD'", "row 2, column 'EAD'", "row 3, column 'PD'"],
        ),
    ],
)
def test_all_faults_are_reported_at_once(command, table, options, places):
    lines = command.refusal(table, options).splitlines()[1:]
    assert len(lines) >= len(places)
    assert all(any(place in line for line in lines) for place in places)


def test_a_misspelt_term_is_not_to_be_ignored(command):
    assert "--ignore" not in command.refusal("distribution,mean,deductable\nconstant,80,10\n")


def test_a_book_with_no_column_of_distributions(tmp_path):
    (tmp_path / "b.csv").write_text("Probability,Low_loss,High_loss\n0.1,100,10000\n")
    given = {"map": {"Low_loss": "p5", "High_loss": "p95"}}
    with pytest.raises(fgm.InputError, match="--set distribution"):
        fgm.Portfolio.from_file(tmp_path / "b.csv", **given)
    book = fgm.Portfolio.from_file(tmp_path / "b.csv", **given, set={"distribution": "lognormal"})
    claim = fgm.Lognormal.from_quantiles({0.05: 100, 0.95: 10_000})
    assert book.mean() == pytest.approx(0.1 * claim.mean())


def test_round_policies_that_add_up_by_chance_are_kept_among_unrounded_ones():
    means = np.random.default_rng(0).uniform(500, 9000, 200)
    means[90:93] = 4000, 3000, 7000
    frame = pd.DataFrame({"distribution": "gamma", "mean": means, "cv": 0.5})
    assert fgm.Portfolio.from_frame(frame).mean() == pytest.approx(means.sum(), rel=1e-12)
