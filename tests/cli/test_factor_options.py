"""Copulas with common factors on the command line and in model files."""

import json
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_factors import CASES
from scipy import stats

import fastfgm as fgm

BOOK = "name,distribution,mean,cv\na,lognormal,10,0.5\nb,gamma,20,0.3\nc,gamma,5,0.8\n"
LOADINGS = [0.6, -0.5, 0.8]
MATRIX = ",c,a,b\nc,1,0.48,-0.4\na,0.48,1,-0.3\nb,-0.4,-0.3,1\n"
TAPE = (
    "PD,EAD,LGD,asset correlation,sector\n"
    "1%,100,0.5,0.25,x\n2%,200,0.5,0.16,y\n5%,300,0.4,0.36,x\n3%,100,0.4,0.09,z\n"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {"book.csv": BOOK, "matrix.csv": MATRIX, "tape.csv": TAPE}
    texts["invalid.csv"] = "1,0.9,-0.9\n0.9,1,0.9\n-0.9,0.9,1\n"
    texts["sectors.csv"] = ",z,x,y\nz,1,0.2,0.3\nx,0.2,1,0.24\ny,0.3,0.24,1\n"
    for name, text in texts.items():
        (tmp_path / name).write_text(text)


def result(cli, line):
    status, out, errors = cli(*shlex.split(line), "--format", "json")
    assert status == 0, errors
    return json.loads(out)


def tvar_under(copula):
    return fgm.Portfolio.from_file("book.csv", copula).aggregate().tvar(0.99)


@pytest.mark.parametrize(
    ("options", "table", "copula"),
    [
        ("--copula gumbel:1.5", 'type = "gumbel"\ntheta = 1.5', fgm.GumbelCopula(3, 1.5)),
        (
            "--copula flipped-clayton:2",
            'type = "clayton"\ntheta = 2\nflipped = true',
            fgm.ClaytonCopula(3, 2, flipped=True),
        ),
        (
            "--copula t:6:0.5",
            'type = "t"\ndf = 6\nloadings = 0.5',
            fgm.StudentTCopula.from_loadings([0.5] * 3, 6),
        ),
        (
            "--correlation matrix.csv",
            'type = "gaussian"\ncorrelation = "matrix.csv"',
            fgm.GaussianCopula.from_loadings(LOADINGS),
        ),
        (
            "--copula gaussian --spearman matrix.csv",
            'type = "gaussian"\nspearman = "matrix.csv"',
            fgm.GaussianCopula.from_spearman([[1, -0.3, 0.48], [-0.3, 1, -0.4], [0.48, -0.4, 1]]),
        ),
    ],
    ids=lambda own: own if str(own).startswith("--") else "",
)
def test_options_and_model_files_give_the_same_copula(cli, tmp_path, options, table, copula):
    (tmp_path / "model.toml").write_text(f'risks = "book.csv"\n[copula]\n{table}\n')
    for line in f"run book.csv {options}", "run model.toml":
        assert_allclose(result(cli, line)["levels"][0]["tvar"], tvar_under(copula), 2e-6)


@pytest.mark.parametrize(
    ("option", "among"),
    [("0.5", 0.5), ("sectors.csv", [[1, 0.24, 0.2], [0.24, 1, 0.3], [0.2, 0.3, 1]])],
)
def test_a_loan_tape_runs_as_it_is_saved(cli, option, among):
    terms = zip([0.01, 0.02, 0.05, 0.03], [50, 100, 120, 40], strict=True)
    loans = [fgm.Scaled(stats.bernoulli(chance), loss) for chance, loss in terms]
    copula = fgm.GaussianCopula.from_loadings([0.5, 0.4, 0.6, 0.3], [0, 1, 0, 2], among)
    found = result(cli, f"run tape.csv --sector-correlation {option}")["levels"][0]["tvar"]
    assert_allclose(found, fgm.Portfolio(loans, copula).aggregate().tvar(0.99), 1e-6)


def test_sectors_that_are_not_used_are_named(cli):
    assert "--sector-correlation" in cli("run", "tape.csv")[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--copula gaussian", "needs a loading"),
        ("--copula gumbel", "gumbel:1.5"),
        ("--copula t:4 --correlation invalid.csv", "--nearest"),
        ("--copula gumbel:2 --correlation matrix.csv", "--correlation"),
        ("--copula gaussian:0.5 --correlation matrix.csv", "not both"),
        ("--copula gaussian:0.5 --sector-correlation 0.5", "column sector"),
    ],
)
def test_options_that_do_not_fit_are_refused(cli, options, words):
    status, out, errors = cli("run", "book.csv", *options.split())
    assert status and not out and words in errors


def test_compare_shows_the_other_families_and_the_true_worst_case(cli):
    output = result(cli, "compare book.csv --copula markov:0.6")
    found = {own["copula"]: own["levels"][0]["tvar"] for own in output["alternatives"]}
    ranks, book = fgm.Markov(3, 0.6).spearman(), fgm.Portfolio.from_file("book.csv")
    expected = {
        "gaussian": tvar_under(fgm.GaussianCopula.from_spearman(ranks)),
        "t:4": tvar_under(fgm.StudentTCopula.from_spearman(ranks, 4)),
        "comonotonic": sum(fgm.Portfolio([risk]).aggregate().tvar(0.99) for risk in book.risks),
    }
    assert found == pytest.approx(expected, rel=2e-3)


def test_fit_ranks_the_families_and_draws_their_tails(cli, tmp_path):
    levels = CASES["gumbel"].draw(1500, np.random.default_rng(0))
    np.savetxt("past.csv", -np.log1p(-levels), delimiter=",", header="a,b,c,d", comments="")
    status, out, _ = cli("fit", "past.csv", "--plot", "tails.png")
    assert status == 0 and "--copula fit:gumbel" in out
    assert (tmp_path / "tails.png").read_bytes().startswith(b"\x89PNG")
