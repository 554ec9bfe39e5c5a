"""A long book is read a column at a time. It must mean just what its rows mean one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm
from bench import ordinary
from bench.generator import generate
from fastfgm.readers import book_building, book_rows


def row_by_row(frame, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(book_building, "families_of", lambda *_: [])
        return fgm.Portfolio.from_frame(frame)


@pytest.mark.parametrize("seed", range(12))
def test_columns_give_the_risks_that_rows_give(seed, monkeypatch):
    kinds = pd.concat([generate(40 * seed + k, 12).frame for k in range(4)], ignore_index=True)
    frame = kinds.loc[kinds.index.repeat(9)].sample(frac=1, random_state=seed, ignore_index=True)
    for column in {"mean", "scale", "sigma"} & set(frame):
        frame[column] *= np.random.default_rng(seed).uniform(1, 1.1, len(frame))
    stacked, plain = fgm.Portfolio.from_frame(frame), row_by_row(frame, monkeypatch)
    assert stacked.names == plain.names
    number = r"\d+\.?\d*(?:e[-+]\d+)?"
    ours, theirs = (pd.Series(map(repr, own.risks)) for own in (stacked, plain))
    assert ours.str.replace(number, "", regex=True).equals(
        theirs.str.replace(number, "", regex=True)
    )
    values = [np.array(own.str.findall(number).sum(), float) for own in (ours, theirs)]
    assert_allclose(*values, rtol=1e-12)


def test_a_long_book_builds_no_object_a_row(monkeypatch):
    built, severity_from = [], book_rows.severity_from
    monkeypatch.setattr(
        book_rows, "severity_from", lambda row: built.append(row) or severity_from(row)
    )
    frame = pd.concat(
        [make(3000) for make in (ordinary.property_policies, ordinary.life, ordinary.cells)],
        ignore_index=True,
    )
    portfolio = fgm.Portfolio.from_frame(frame)
    assert len(built) < 10
    first, last = frame.iloc[0], frame.iloc[-1]
    claim = fgm.Lognormal.from_moments(first["mean"], (first["mean"] * first["cv"]) ** 2)
    risks = portfolio.risks
    assert len(risks) == 9000
    assert risks[0].mean() == pytest.approx(
        first["claim_probability"] * fgm.Layer(claim, limit=first["limit"]).mean(), rel=1e-12
    )
    assert risks[-1].mean() == pytest.approx(
        last["frequency"] * np.exp(last["mu"] + last["sigma"] ** 2 / 2), rel=1e-12
    )


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("mean", -5),
        ("mean", np.nan),
        ("mean", np.inf),
        ("cv", 0),
        ("cv", 1e200),
        ("limit", 0),
        ("claim_probability", 1.5),
        ("claim_probability", -0.1),
        ("deductible", -1),
        ("share", 2),
        ("frequency", 3),
        ("count", 1.5),
        ("distribution", "lognromal"),
    ],
)
@pytest.mark.parametrize("row", [0, 77])
def test_one_bad_cell_among_many_is_named_as_it_would_be_alone(column, value, row, monkeypatch):
    frame = ordinary.property_policies(100).assign(deductible=10.0, share=0.5)
    frame.loc[row, column] = value
    with pytest.raises(fgm.InputError) as alone:
        row_by_row(frame, monkeypatch)
    with pytest.raises(fgm.InputError) as among_many:
        fgm.Portfolio.from_frame(frame)
    assert str(among_many.value) == str(alone.value)
    assert f"row {row}" in str(alone.value)
