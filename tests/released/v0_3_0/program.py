"""A user's program, written against release 0.3.0. It uses the public names alone."""

import contextlib
import io
import json
from pathlib import Path

from released.v0_1_0.program import measures, signatures
from scipy import stats

import fastfgm as fgm
from fastfgm.cli import main

__all__ = ["HERE", "commands", "results", "signatures", "what_ifs"]

HERE = Path(__file__).parent

COMMANDS = {
    "capital": "run units.csv --copula gaussian --sector-correlation 0.4 --group-by unit"
    " --capital tvar --level 0.995",
    "loans": "run tape.csv --copula gaussian --level 0.999",
    "per event": "run regions.csv --events --return-period 200 --per-event 500xs200",
    "programmes": "programmes lines.csv programmes.csv --copula markov:0.5 --level 0.995",
}
WHAT_IFS = {
    "sensitivities": "run book.csv --copula markov:0.5 --sensitivities --incremental",
    "quote": "quote book.csv candidates.csv --copula markov:0.5",
    "change": "change book.csv book_next_year.csv --copula markov:0.5 --new-copula markov:0.7",
}


def _printed(lines):
    found = {}
    with contextlib.chdir(HERE):
        for name, command in lines.items():
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*command.split(), "--format", "json"]) == 0
            found[name] = json.loads(out.getvalue())
    return found


def commands():
    """What each command prints as JSON."""
    return _printed(COMMANDS)


def what_ifs():
    """The same for those that have the tolerance of a derivative, and their like in Python."""
    total = fgm.Portfolio.from_file(HERE / "book.csv", "gaussian:0.5").aggregate()
    units = ["short", "long", "long", "short"]
    in_python = {
        "sensitivities": total.sensitivities(0.99).to_dict("list"),
        "incremental": total.incremental(0.99, by=units).to_dict(),
        "quote": total.quote([fgm.Gamma(4, 5)], 0.99).tolist(),
        "capital": total.capital(0.995, "var", by=units)["share"].to_dict(),
    }
    return _printed(WHAT_IFS) | {"in Python": in_python}


def results():
    risks = [fgm.Lognormal(2, 0.6), fgm.Gamma(3, 4), fgm.Weibull(1.5, 9)]
    claims = fgm.Compound(stats.poisson(3), fgm.Empirical([2, 2, 10, 25, 40]))
    tower = [fgm.ExcessOfLoss(deductible=10, limit=20, reinstatements=1, reinstatement_premium=4)]
    copulas = {
        "gaussian": fgm.GaussianCopula.from_loadings([0.7, 0.5, -0.3]),
        "t": fgm.StudentTCopula.from_loadings([0.5] * 3, 6),
        "gumbel": fgm.GumbelCopula(3, 1.5),
        "clayton": fgm.ClaytonCopula(3, 0.8, flipped=True),
    }
    sectors = fgm.Portfolio.from_file(HERE / "sectors.toml")
    return {name: measures(fgm.Portfolio(risks, copula)) for name, copula in copulas.items()} | {
        "net of a tower": measures(fgm.Portfolio([claims.net_of(tower), risks[1]], fgm.EPD(2))),
        "ceded": measures(fgm.Portfolio([claims.ceded_to(tower), risks[1]], fgm.Markov(2, 0.4))),
        "sectors": measures(sectors),
        "a selection": measures(sectors.select(["Motor", "Marine"])),
    }
