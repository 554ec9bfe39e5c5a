"""Any table reads back the same however it is written, and any bytes give a table or our error."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm
from fastfgm.readers import cells
from fastfgm.readers.choices import Choices
from fastfgm.readers.model import load_losses

pytestmark = pytest.mark.filterwarnings("ignore::fastfgm.InputWarning")

NAMES = ["Fire", "Motor, fleet", "Vol à l'étalage", "Sturm; Hagel", 'The "big" one']


def pick(rng, *options):
    return options[rng.integers(len(options))]


def way_of_writing(rng):
    """A decimal mark, and a function from a whole number of cents to text."""
    mark = pick(rng, ".", ",")
    grouping = pick(rng, "", " ", "'", "\xa0", "." if mark == "," else ",")
    around = pick(rng, "{}", "{}", "€{}", "{} €", "EUR {}", "{} eur", " {} ", "+{}")

    def written(cents):
        multiplier, places = pick(rng, ("", 2), ("", 2), ("k", 5), (" m", 8))
        whole, part = divmod(int(cents), 10**places)
        figures = f"{whole:,}".replace(",", grouping) + f"{mark}{part:0{places}}"
        return around.format(figures + multiplier)

    return mark, written


@pytest.mark.parametrize("seed", range(20))
def test_any_number_reads_back(seed):
    rng = np.random.default_rng(seed)
    mark, written = way_of_writing(rng)
    for cents in (10 ** rng.uniform(0, 14, 100)).astype(int).tolist():
        assert cells.number(written(cents), mark) == cents / 100


def as_text(rng, names, cents):
    _, written = way_of_writing(rng)
    text = io.StringIO()
    style = {"delimiter": pick(rng, *",;\t|"), "lineterminator": pick(rng, "\n", "\r\n", "\r")}
    writer = csv.writer(text, quoting=pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_ALL), **style)
    writer.writerows(pick(rng, [], [["Losses by line"], []]))
    writer.writerow(["Year", *names])
    for year, row in enumerate(cents, 1990):
        writer.writerows([[year, *map(written, row)], *[[]] * (rng.random() < 0.1)])
    data = text.getvalue().encode(pick(rng, "utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return gzip.compress(data) if rng.random() < 0.2 else data


def as_binary(rng, names, cents):
    frame, file = pd.DataFrame(cents / 100, columns=names), io.BytesIO()
    if (engine := pick(rng, "openpyxl", "xlsxwriter", "parquet")) == "parquet":
        return frame.to_parquet()
    frame.to_excel(file, engine=engine, index=pick(rng, True, False), startrow=rng.integers(3))
    return file.getvalue()


def table(rng):
    names = rng.permutation(NAMES)[: rng.integers(1, 6)].tolist()
    cents = (10 ** rng.uniform(0, 11, (rng.integers(1, 30), len(names)))).astype(int)
    return names, cents, pick(rng, as_text, as_text, as_binary)(rng, names, cents)


@pytest.mark.parametrize("seed", range(120))
def test_any_table_reads_back(seed, tmp_path):
    names, cents, data = table(np.random.default_rng(seed))
    (tmp_path / "table").write_bytes(data)
    history = load_losses(tmp_path / "table", Choices(columns=names)).history
    assert history.columns == names
    assert_allclose(history.losses, cents / 100, rtol=1e-15)


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.integers(1, 6)):
        at = rng.integers(len(data) + 1)
        new = pick(rng, rng.bytes(rng.integers(4)), b'"', b"\n", b",", b"1e999", b"-", b"\nTotal,")
        data[at : at + pick(rng, 0, 1, 1, 40)] = new
    return bytes(data)


def damaged_inside(rng, data):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        victim = pick(rng, *(name for name in old.namelist() if "theme" not in name))
        for name in old.namelist():
            new.writestr(name, damaged(rng, old.read(name)) if name == victim else old.read(name))
    return file.getvalue()


BOOK = (
    b"name,distribution,mean,sd,limit,count\na,gamma,1.5,2,9,\nb,lognormal,3,1,,2\nTotal,,4.5,,,\n"
)


@pytest.mark.parametrize("seed", range(30))
def test_any_bytes_give_a_portfolio_or_our_error(seed, tmp_path):
    rng, path, outcomes = np.random.default_rng(seed), tmp_path / "file", set()
    data = table(rng)[2]
    for _ in range(12):
        damage = damaged_inside if data.startswith(b"PK") and rng.random() < 0.7 else damaged
        for content, read in (
            (damage(rng, data), fgm.Portfolio.from_losses),
            (damaged(rng, BOOK), fgm.Portfolio.from_file),
            (rng.bytes(rng.integers(200)), fgm.Portfolio.from_losses),
        ):
            path.write_bytes(content)
            try:
                assert all(risk.ppf(0.5) >= 0 for risk in read(path).risks)
            except (fgm.InputError, fgm.LimitError) as error:
                outcomes.add(str(error))
    assert all("file" in message for message in outcomes)
