"""What was written against release 0.1.0, or stored by it, still works.

The files in released/ were made by commit ae341d6, and must never be made again by later code.
"""

import csv
import json
import shutil

import pytest
from numpy.testing import assert_allclose
from released import program


def recorded(name):
    return json.loads((program.HERE / name).read_text("utf-8"))


def test_every_public_name_takes_the_arguments_that_it_took():
    now = program.signatures()
    for name, parameters in recorded("signatures.json").items():
        assert name in now
        if parameters is not None:
            assert now[name][: len(parameters)] == parameters, name
            added = now[name][len(parameters) :]
            assert all("_empty" not in default for _, _, default in added), name


def test_a_users_program_gets_the_same_results():
    """Both releases promise 1e-6, so they may differ by twice that."""
    now = program.results()
    for case, before in recorded("results.json").items():
        for name in ("moments", "capital", "curves", "standalone"):
            assert_allclose(now[case][name], before[name], rtol=2e-6, err_msg=f"{case}: {name}")
        slack = 2e-6 * sum(before["shares"])
        assert_allclose(now[case]["shares"], before["shares"], rtol=0, atol=slack, err_msg=case)
        assert set(before["diagnostics"]) <= set(now[case]["diagnostics"])


def test_a_batch_resumes_from_stored_results(cli, tmp_path):
    folder = shutil.copytree(program.HERE, tmp_path / "released")
    out = folder / "batch_results.csv"
    before = list(csv.DictReader(out.read_text("utf-8").splitlines()))
    levels = "--level", 0.99, "--level", 0.995
    assert cli("batch", folder / "scenarios.csv", "--out", out, *levels)[0] == 0
    after = list(csv.DictReader(out.read_text("utf-8").splitlines()))
    assert [(row["name"], row["level"]) for row in after] == [
        (row["name"], row["level"]) for row in before
    ]
    for old, new in zip(before, after, strict=True):
        assert float(new["tvar"]) == pytest.approx(float(old["tvar"]), rel=2e-6)
