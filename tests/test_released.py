"""What was written against a release, or stored by it, still works.

The files in released/v0_1_0 were made by commit ae341d6, and those in released/v0_2_0 by 0effcc5.
Those in released/v0_3_0 were made by the commit that added them. They must never be made again by
later code.
"""

import csv
import json
import shutil

import pytest
from numpy.testing import assert_allclose
from released.v0_1_0 import program as first
from released.v0_2_0 import program as second
from released.v0_3_0 import program as third

each_release = pytest.mark.parametrize(
    "program", [first, second, third], ids=["0.1.0", "0.2.0", "0.3.0"]
)

BOTH_TOLERANCES = 2e-6
"""Both releases promise 1e-6, so they may differ by twice that."""

OF_WHAT_IFS = 2e-4
"""The same for derivatives and what-ifs, which promise 1e-4."""


def recorded(program, name):
    return json.loads((program.HERE / name).read_text("utf-8"))


@each_release
def test_every_public_name_takes_the_arguments_that_it_took(program):
    now = program.signatures()
    for name, parameters in recorded(program, "signatures.json").items():
        assert name in now
        if parameters is not None:
            assert now[name][: len(parameters)] == parameters, name
            added = now[name][len(parameters) :]
            assert all("_empty" not in default for _, _, default in added), name


@each_release
def test_a_users_program_gets_the_same_results(program):
    now = program.results()
    for case, before in recorded(program, "results.json").items():
        for name in ("moments", "capital", "curves", "standalone"):
            assert_allclose(
                now[case][name], before[name], rtol=BOTH_TOLERANCES, err_msg=f"{case}: {name}"
            )
        slack = BOTH_TOLERANCES * sum(before["shares"])
        assert_allclose(now[case]["shares"], before["shares"], rtol=0, atol=slack, err_msg=case)
        assert set(before["diagnostics"]) <= set(now[case]["diagnostics"])


def assert_keeps(now, before, place, tolerance=BOTH_TOLERANCES):
    """Every field is still there, with its figure. Sentences and diagnostics may be reworded."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert key in now, f"{place}: {key}"
            if key in ("diagnostics", "input"):
                assert set(value) <= set(now[key]), f"{place}: {key}"
            else:
                assert_keeps(now[key], value, f"{place}: {key}", tolerance)
    elif isinstance(before, list):
        for own, value in zip(now, before, strict=True):
            assert_keeps(own, value, place, tolerance)
    elif before is None or isinstance(before, str):
        assert now == before, place
    else:
        # An effect is a ratio less 1, so its error is absolute.
        assert now == pytest.approx(before, rel=tolerance, abs=tolerance), place


@pytest.mark.parametrize("program", [second, third], ids=["0.2.0", "0.3.0"])
def test_the_commands_print_the_fields_that_they_printed(program):
    assert_keeps(program.commands(), recorded(program, "commands.json"), "commands")


def test_what_ifs_give_the_figures_that_they_gave():
    assert_keeps(third.what_ifs(), recorded(third, "what_ifs.json"), "what-ifs", OF_WHAT_IFS)


@each_release
def test_a_batch_resumes_from_stored_results(program, cli, tmp_path):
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
        assert float(new["tvar"]) == pytest.approx(float(old["tvar"]), rel=BOTH_TOLERANCES)
