"""Books under their users' own headings, and workbooks from several writers."""

import re
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import fastfgm as fgm

SAVED = Path(__file__).parent / "libreoffice"


@pytest.fixture
def read(tmp_path):
    def read(text, **choices):
        (tmp_path / "book.csv").write_text(text, "utf-8")
        return fgm.Portfolio.from_file(tmp_path / "book.csv", **choices)

    return read


BOOK = "name,distribution,mean,sd,frequency\nFire,gamma,100,30,2\nMotor,gamma,250,40,4\n"


@pytest.mark.parametrize(
    "total", ["Total,gamma,350,50,", "TOTAL,,350,,", "Grand total,,,,6", "All lines,gamma,1200,9,"]
)
def test_a_total_is_no_risk(read, total):
    with pytest.warns(fgm.InputWarning, match="left out row 4"):
        assert read(BOOK + total).mean() == pytest.approx(1200)


def test_a_risk_may_be_called_a_total(read):
    assert read(BOOK + "Total Energies,gamma,70,9,").d == 3
    assert read(BOOK + "Contractors all risks,gamma,350,9,").d == 3
    assert read(BOOK + "Total,gamma,350,50,", keep_rows=[4]).d == 3
    assert read("name,distribution,rate\nTotal,exponential,2").d == 1
    with pytest.warns(fgm.InputWarning, match="read as a risk"):
        assert read(BOOK + "Total,gamma,70,9,").d == 3


def test_an_amount_in_percent(read, tmp_path):
    with pytest.raises(fgm.InputError, match=r"column 'sd'.*cv"):
        read("distribution,mean,sd\ngamma,200,20%")
    with pytest.raises(fgm.InputError, match=r"column 'deductible'.*percent"):
        read("distribution,mean,deductible\nexponential,200,10%")
    assert read("distribution,mean,sd\ngamma,65%,10%").std() == pytest.approx(0.1)
    (tmp_path / "m.toml").write_text('[[risks]]\ndistribution = "gamma"\nmean = 200\nsd = "20%"')
    with pytest.raises(fgm.InputError, match=r"key 'sd'.*cv"):
        fgm.Portfolio.from_file(tmp_path / "m.toml")


def test_a_books_own_headings(read, tmp_path, cli):
    text = "Line,Distribution,Mean,Std dev,Claim count,Sum insured,Region\nFire,gamma,10,5,3,20,N\n"
    expected = read("name,distribution,mean,sd,frequency,limit\nFire,gamma,10,5,3,20\n")
    with pytest.raises(fgm.InputError, match=r'--map "Sum insured=COLUMN".*--ignore "Sum insured"'):
        read(text)
    choices = {"map": {"sum insured": "limit"}, "ignore": ["Region"]}
    model = 'risks = "book.csv"\nignore = ["Region"]\nmap = { "Sum insured" = "limit" }'
    (tmp_path / "model.toml").write_text(model)
    for found in (
        read(text, **choices),
        fgm.Portfolio.from_frame(pd.read_csv(tmp_path / "book.csv"), **choices),
        fgm.Portfolio.from_file(tmp_path / "model.toml"),
    ):
        assert (found.names, found.risks) == (expected.names, expected.risks)
    out = cli("run", tmp_path / "book.csv", "--map", "Sum insured=limit", "--ignore", "Region")[1]
    assert "Claim count as frequency, Sum insured as limit" in out and "left out 'Region'" in out
    with pytest.raises(fgm.InputError, match="did you mean 'limit'"):
        read(text, map={"Sum insured": "limt"})
    with pytest.raises(fgm.InputError, match="Line=share"):
        read("Line,distribution,mean\n0.25,exponential,4\n")


def by_openpyxl(path, limit, style):
    book = openpyxl.Workbook()
    for row in ["distribution", "mean", "limit", "notes"], ["exponential", 4, limit, "#REF!"]:
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = "[$€-407]#,##0", style
    book.save(path)


def by_xlsxwriter(path, limit, style):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["distribution", "mean", "limit"])
        sheet.write(1, 0, "exponential")
        sheet.write(1, 1, 4, book.add_format({"num_format": '#,##0 "€"'}))
        own = book.add_format({"num_format": style})
        if limit == "#N/A":
            sheet.write_formula(1, 2, "=NA()", own, limit)
        else:
            sheet.write(1, 2, limit, own)


def by_another_writer(path, limit, style):
    """With a prefix on each element, attributes in another order, and no references."""
    by_openpyxl(path, limit, style)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    xml = re.sub(r' r="[A-Z]*\d+"', "", parts["xl/worksheets/sheet1.xml"])
    xml = re.sub(r'( s="\d+")( t="\w+")', r"\2\1", xml).replace('t="e"', "t='e'")
    parts["xl/worksheets/sheet1.xml"] = re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace(
        "xmlns=", "xmlns:x="
    )
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


CELLS = {
    "error": ("#N/A", "General", "cell C2: it holds an error"),
    "formula": ("=1+2", "General", "cell C2: .*never calculated"),
    "percent": (0.1, "0.0%", "in percent"),
    "dollars": (3, "[$$-409]#,##0", "is in €, but .* is in \\$"),
    "number": (3, "#,##0.00", None),
}


def check(path, message):
    if message:
        with pytest.raises(fgm.InputError, match=message):
            fgm.Portfolio.from_file(path)
    else:
        assert fgm.Portfolio.from_file(path).risks == [fgm.Layer(fgm.Exponential(0.25), limit=3)]


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter, by_another_writer])
def test_what_a_cell_holds_is_seen_whoever_wrote_it(tmp_path, write, name):
    limit, style, message = CELLS[name]
    write(tmp_path / "book.xlsx", limit, style)
    check(tmp_path / "book.xlsx", message)


@pytest.mark.parametrize("name", CELLS)
def test_workbooks_from_libreoffice(name):
    """It has calculated the formula. libreoffice/README.md says how the files were made."""
    check(SAVED / f"{name}.xlsx", None if name == "formula" else CELLS[name][2])


def test_a_far_cell_is_refused_before_the_sheet_is_filled(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        book.add_worksheet().write("XFD1048576", 1)
    with pytest.raises(fgm.LimitError, match="stray cells"):
        fgm.Portfolio.from_file(tmp_path / "far.xlsx")


def test_the_choice_of_sheet(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        book.add_worksheet("Cover").write(0, 0, "Our book")
        for name, mean in ("2030", 4), ("Next year", 5):
            sheet = book.add_worksheet(name)
            for i, row in enumerate([["distribution", "mean"], *[["exponential", mean]] * 2]):
                sheet.write_row(i, 0, row)
    with pytest.warns(fgm.InputWarning, match="'2030' was read.*'Next year' with --sheet"):
        assert fgm.Portfolio.from_file(path).mean() == 8
    means = [fgm.Portfolio.from_file(path, sheet=own).mean() for own in ("next year", 3, "2030")]
    assert means == [10, 10, 8]
    with pytest.raises(fgm.InputError, match="did you mean 'Next year'"):
        fgm.Portfolio.from_file(path, sheet="Nxt year")
