"""A user's program, written against release 0.2.0. It uses the public names alone."""

import contextlib
import io
import json
import warnings
from pathlib import Path

import pandas as pd
from released.v0_1_0.program import measures, signatures
from scipy import stats

import fastfgm as fgm
from fastfgm.cli import main

__all__ = ["HERE", "commands", "results", "signatures"]

HERE = Path(__file__).parent

COMMANDS = {
    "book": "run book.csv --map Sum_insured=limit --copula factor --order 4 --keep-rows 2",
    "stop loss": "run events.csv --events --ignore Model --return-period 200 --stop-loss 500xs900",
    "history": "run history.csv --losses --copula bernstein --level 0.75 --skip-rows 3",
    "listing": "run claims.csv --period Date --amount Paid --by Line --level 0.6",
    "comparison": "compare history.csv --losses --columns Fire,Motor --copula fit --level 0.75",
}


def commands():
    """What each command prints as JSON."""
    found = {}
    with contextlib.chdir(HERE):
        for name, command in COMMANDS.items():
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*command.split(), "--format", "json"]) == 0
            found[name] = json.loads(out.getvalue())
    return found


def priced(portfolio):
    total, distortion = portfolio.aggregate(), fgm.distortions.wang(0.4)
    return measures(portfolio) | {
        "capital": [total.distorted_mean(distortion)],
        "shares": total.distortion_allocation(distortion).tolist(),
    }


def results():
    with warnings.catch_warnings(action="ignore", category=fgm.InputWarning):
        return _results()


def _results():
    smooth = [fgm.Lognormal.from_quantiles({0.5: 10, 0.99: 80}), fgm.Gamma(3, 4), stats.norm(-5, 3)]
    counts = fgm.ZeroModified(stats.poisson(2), 0.4)
    treaties = [
        fgm.Compound(counts, fgm.Net(fgm.Exponential(0.1), 15, 20, 0.8)),
        fgm.Layer(fgm.Weibull(1.3, 12), 5, 40, franchise=True),
        fgm.Scaled(fgm.Gamma(2, 3), 1.5, -4),
    ]
    storms = fgm.Compound.from_events([0.3, 0.05], [20, 200], [10, 90], [400, 900])
    unit = fgm.Sum(fgm.Portfolio([fgm.Discrete([0.5, 0.3, 0.2], 5)] * 3, fgm.EPD(3, order=5)))
    ranks = fgm.Bernstein([[0, 1], [1, 0], [2, 2]], order=3)
    frame = pd.DataFrame({"dist": ["gamma", "lomax"], "mean": [5, 9], "cv": [0.4, 1.5]})
    claims = pd.read_csv(HERE / "claims.csv")
    return {
        "factor": measures(fgm.Portfolio(smooth, fgm.Factor([0.7, 0.5, -0.3], order=6))),
        "treaties": measures(fgm.Portfolio(treaties, fgm.Markov(3, 0.5, order=4))),
        "events and a unit": measures(fgm.Portfolio([storms, unit], ranks)),
        "largest claim": measures(fgm.Portfolio([storms.largest_claim()])),
        "price": priced(fgm.Portfolio(smooth[:2], fgm.match_spearman([[1, 0.2], [0.2, 1]]))),
        "frame": measures(fgm.Portfolio.from_frame(frame, "epd", order=3)),
        "listing": measures(
            fgm.Portfolio.from_losses(claims, "epd", period="Date", amount="Paid", by="Line")
        ),
        **{
            name: measures(fgm.Portfolio.from_file(HERE / name))
            for name in ("book.toml", "events.toml", "claims.toml", "group.toml")
        },
    }
