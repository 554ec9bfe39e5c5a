"""Stronger dependence on the command line and in files."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfgm as fgm

RISKS = [fgm.Gamma.from_moments(mean, (mean / 2.2) ** 2) for mean in (10, 20, 20)]
BOOK = "name,distribution,mean,cv,count,loading\na,gamma,10,{0},1,90%\nb,gamma,20,{0},2,0.4\n"


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK.format(1 / 2.2))
    return tmp_path / "book.csv"


@pytest.fixture
def history(tmp_path):
    rng = np.random.default_rng(0)
    losses = np.exp(rng.normal(size=(60, 1)) + rng.normal(size=(60, 2)) / 2).round(3)
    pd.DataFrame(losses, columns=["fire", "storm"]).to_csv(tmp_path / "losses.csv", index=False)
    return tmp_path / "losses.csv", losses


def tvar(cli, *arguments):
    status, out, err = cli("run", *arguments, "--format", "json")
    assert status == 0, err
    return json.loads(out)["levels"][0]["tvar"], err


@pytest.mark.parametrize(
    ("arguments", "copula"),
    [
        ([], fgm.Factor([0.9, 0.4, 0.4])),
        (["--copula", "factor", "--order", 6], fgm.Factor([0.9, 0.4, 0.4], 6)),
        (["--copula", "factor:0.7", "--order", 6], fgm.Factor([0.7] * 3, 6)),
        (["--copula", "markov:0.7", "--order", 6], fgm.Markov(3, 0.7, 6)),
        (["--copula", "epd", "--order", 3], fgm.EPD(3, 3)),
    ],
)
def test_a_book_takes_its_loadings_and_an_order(cli, book, arguments, copula):
    found, err = tvar(cli, book, *arguments)
    assert_allclose(found, fgm.Portfolio(RISKS, copula).aggregate().tvar(0.99), rtol=1e-6)
    assert ("loadings are not used" in err) == (arguments[1:2] not in ([], ["factor"]))


def test_a_history_keeps_its_own_ranks_and_fgm_names_that_way_out(cli, history, tmp_path):
    path, losses = history
    risks = [fgm.Empirical(column) for column in losses.T]
    for more, order in ((["--report", tmp_path / "page.html"], None), (["--order", 7], 7)):
        known = fgm.Portfolio(risks, fgm.Bernstein.from_losses(losses, order)).aggregate()
        assert_allclose(
            tvar(cli, path, "--losses", "--copula", "bernstein", *more)[0], known.tvar(0.99)
        )
    assert "At order 60" in (tmp_path / "page.html").read_text("utf-8")
    assert fgm.Portfolio.from_losses(path, "bernstein", order=7).copula.order == 7
    assert "--copula bernstein" in tvar(cli, path, "--losses", "--copula", "fit")[1]


def test_compare_shows_fgm_beside_the_stronger_model(cli, history):
    out = cli("compare", history[0], "--losses", "--copula", "bernstein", "--format", "json")[1]
    found = {own["copula"]: own["levels"][0]["tvar"] for own in json.loads(out)["copulas"]}
    assert found["bernstein, order 2"] < found["epd"] < found["bernstein, order 60"]


def test_model_files_and_batches_take_orders(cli, book, tmp_path):
    (tmp_path / "model.toml").write_text(
        'risks = "book.csv"\n[copula]\ntype = "mixture"\nparts = [\n'
        '{weight = 0.5, type = "factor", order = 4},\n{weight = 0.2, type = "end"},\n'
        '{weight = 0.3, type = "bernstein", order = 3, ranks = [[0, 0, 1], [1, 1, 0], [2, 2, 2]]}]'
    )
    listed = fgm.Bernstein([[0, 0, 1], [1, 1, 0], [2, 2, 2]], order=3)
    mixture = fgm.Mixture([fgm.Factor([0.9, 0.4, 0.4], 4), fgm.END(3), listed], [0.5, 0.2, 0.3])
    (tmp_path / "list.csv").write_text("name,book,copula,order\nx,model.toml,,\ny,book.csv,epd,5\n")
    assert (
        cli("batch", tmp_path / "list.csv", "--out", tmp_path / "out.csv", "--workers", 1)[0] == 0
    )
    rows = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    known = [fgm.Portfolio(RISKS, own).aggregate().tvar(0.99) for own in (mixture, fgm.EPD(3, 5))]
    assert_allclose([float(row["tvar"]) for row in rows], known, rtol=1e-6)


def test_correlations_are_matched_at_an_order(cli, book, tmp_path):
    (tmp_path / "rho.csv").write_text("1,0.6,0.6\n0.6,1,0.5\n0.6,0.5,1\n")
    weak, err = tvar(cli, book, "--spearman", tmp_path / "rho.csv")
    assert "--order 8" in err
    strong, err = tvar(cli, book, "--spearman", tmp_path / "rho.csv", "--order", 8)
    assert strong > weak and "Spearman" not in err


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (("", ""), ["--copula", "end", "--order", 4], "cannot be given the order 4"),
        (("", ""), ["--copula", "bernstein"], "add --losses"),
        (("", ""), ["--copula", "epd:4"], "--order"),
        (("", ""), ["--order", 1], "at least 2"),
        (("90%", ""), [], "'a' has no loading"),
        (("90%", "1.2"), [], "between -1 and 1"),
        (("loading", "notes"), ["--copula", "factor"], "factor:0.5"),
    ],
)
def test_what_cannot_be_done_is_named(cli, book, change, arguments, message):
    book.write_text(book.read_text().replace(*change))
    status, _, err = cli("run", book, *arguments)
    assert status == 1 and message in err
