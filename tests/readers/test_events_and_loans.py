"""Vendors' event loss tables, loan tapes and numbered zones, read as they are."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from readers.command_line import CASES

import fastfgm as fgm

MELT = "EventId,SummaryId,SampleType,EventRate,MeanLoss,SDLoss,MaxLoss\n"


@pytest.mark.parametrize(
    ("name", "options", "figures"),
    [
        ("event_table_two_means.csv", "--events --where SampleType=1", (47.488, 842, 921.8605)),
        ("event_table_two_means.csv", "--where SampleType=1", (47.488, 842, 921.8605)),
        ("event_sd_round_off.csv", "--events", (63_983.2, 2e6, 2_096_255)),
        ("ragged_impact_table.csv", "--events", (87.88, 813, 1087.262)),
        ("loan_tape.csv", "", (7523, 37_000, 43_864.75)),
    ],
)
def test_known_tables(command, name, options, figures):
    """The mean, VaR and TVaR came with these invented tables, from outside fastfgm."""
    found = command.run(name, f"{options} --level 0.99")
    assert found.figures == pytest.approx(figures, rel=1e-6) and not found.notices


def test_two_estimates_of_each_event(command):
    name = "event_table_two_means.csv"
    frame = pd.read_csv(CASES / name)
    right = (frame.EventRate * frame.MeanLoss).groupby(frame.SampleType).sum()
    means = [
        command.run(name, f"--events {own}").mean for own in command.remedies(name, "--events")
    ]
    assert means == pytest.approx(right.tolist())
    assert "estimates" in command.refusal(name, "--events --ignore SampleType,EventId")


def test_estimates_under_any_heading(command):
    table = "id,view,rate,loss\n1,best,0.1,50\n1,high,0.1,80\n2,best,0.2,30\n2,high,0.2,45\n"
    (remedy,) = command.remedies(table, "--events")
    assert command.run(table, f"--events {remedy}").mean == pytest.approx(11)


def test_the_parts_of_one_event_come_together(command):
    table = f"{MELT}1,1,1,0.1,30,0,90\n1,2,1,0.1,50,0,90\n2,2,1,0.2,10,0,90\n"
    found = command.run(table, "--events")
    assert (found.mean, found.output["std"]) == pytest.approx((10, math.sqrt(640 + 20)))
    assert "move together" in command.run(table.replace(",0,90", ",2,90"), "--events").notices
    assert "also in row 2" in command.refusal(f"{table}1,1,1,0.1,30,0,90\n", "--events")


def test_an_sd_past_its_bound_is_repaired_with_a_notice(command):
    found = command.run("event_sd_past_bound.csv", "--events")
    variance = 0.039 * (326**2 + 220**2) + 0.01 * (336**2 + 240**2) + 0.035 * 844 * 4000
    assert (found.mean, found.output["std"] ** 2) == pytest.approx((45.614, variance))
    assert "row 4" in found.notices and "0 or its whole exposure" in found.notices


def test_round_off_in_python_too():
    assert fgm.Compound.from_events([0.5], [2e6], [0.09], [2e6 - 0.1]).mean() == 1e6
    with pytest.raises(fgm.InputError, match="its sd is 9000"):
        fgm.Compound.from_events([0.5], [2e6], [9000], [2e6])


def test_what_a_climada_file_says_of_itself(command):
    text = (CASES / "ragged_impact_table.csv").read_text()
    assert "rows may be missing" in command.run(text.replace("87.88", "99"), "--events").notices
    assert "1/month" in command.run(text.replace("1/year", "1/month"), "--events").notices


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (f"{MELT}1,1,1,nan,30,0,90\n", "--events", "period loss table"),
        ("id,RP,loss\n1,100,50\n", "--events --map RP=rate", "return period is no rate"),
        ("event_sd_round_off.csv", "--losses", "--events"),
        ("period_table_samples.csv", "--events", "--losses"),
        ("loan_tape.csv", "--losses", "loan tape"),
        ("numbered_zones.csv", "--losses", "it is a book"),
        ("SummaryId,SampleType,MeanLoss,SDLoss\n1,1,5,6\n", "--losses", "neither their periods"),
        ("Obligor,EAD,LGD,PD\na,5,1,0.1\na,6,1,0.1\n", "", "default together"),
        ("distribution,p\npoisson_binom,0.5\n", "", "its parameter is a list"),
        ("numbered_zones.csv", "--blanks zero", "term that is absent"),
    ],
)
def test_one_kind_is_never_read_as_another(command, table, options, cause):
    assert cause in command.refusal(table, options)


@pytest.mark.parametrize("seed", range(4))
def test_a_loan_tape_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    tape = pd.DataFrame({"Exposure at default": rng.integers(0, 900, 11) * 10.0})
    tape["LGD"], tape["PD"] = rng.integers(0, 11, 11) / 10, [0, 1, *rng.uniform(0, 0.4, 9)]
    defaults = np.array(list(itertools.product([0, 1], repeat=11)))
    chances = np.where(defaults, tape.PD, 1 - tape.PD).prod(axis=1)
    totals = defaults @ (tape.iloc[:, 0] * tape.LGD).to_numpy()
    x = np.quantile(totals, [0.2, 0.5]) + 0.01
    found = fgm.Portfolio.from_frame(tape).aggregate()
    assert found.sf(x) == pytest.approx([chances[totals > own].sum() for own in x])
    assert found.mean() == pytest.approx(chances @ totals)


def test_a_tape_with_its_own_headings_and_loadings(command):
    table = (
        "Balance,Exposure,LGD,PD,Loading,Currency\n100,7,0.5,0.1,0.4,EUR\n300,7,0.5,0.1,0.4,USD\n"
    )
    found = command.run(table, "--map Balance=EAD")
    assert found.mean == pytest.approx(20) and "EUR, USD" in found.notices
    assert (
        found.output["std"]
        > command.run(table, "--map Balance=EAD --copula independence").output["std"]
    )


@pytest.mark.parametrize(
    "matrix",
    [
        (CASES / "numbered_zones_matrix.csv").read_text(),
        ",3,1,2\n3,1,0,0.1\n1,0,1,0.25\n2,0.1,0.25,1\n",
        "Correlations,,,\n,,,\nzone,1.0,2.0,3.0\n1.0,1,0.25,0\n2.0,0.25,1,0.1\n3.0,0,0.1,1\n",
        "2,1,3\n1,0.25,0.1\n0.25,1,0\n0.1,0,1\n",
        "zone,1,2,3\n3,0,0.1,1\n2,0.25,1,0.1\n1,1,0.25,0\n",
    ],
)
def test_numbered_zones(command, tmp_path, matrix):
    """No FGM copula has these correlations, so order 2 warns, and order 3 meets them."""
    (tmp_path / "zones.csv").write_text(matrix)
    options = f"--spearman '{tmp_path / 'zones.csv'}'"
    assert "1 and 2 ask for 0.250" in command.run("numbered_zones.csv", options).notices
    found = command.run("numbered_zones.csv", f"{options} --order 3")
    assert found.output["std"] == pytest.approx(67.5771, abs=5e-5)
