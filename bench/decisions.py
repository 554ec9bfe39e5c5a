"""The calls that decisions rest on, each against one plain run of its book."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fastfgm as fgm

from .baselines import THREADS
from .comparison import IMPORTS, Comparison, python
from .ordinary import lognormals

_LEVEL, _COPULA = 0.995, "markov:0.5"
_ACCOUNTS, _HIT = 50, 10  # Each event hits so many of so many accounts.


def _total(frame: pd.DataFrame, **options: Any) -> fgm.Distribution:
    return fgm.Portfolio.from_frame(frame, _COPULA, **options).aggregate(threads=THREADS)


def _one_run(frame: pd.DataFrame) -> float:
    total = _total(frame)
    return float(total.tvar(_LEVEL) - total.mean())


def _segments(rows: int, count: int) -> Comparison:
    frame = lognormals(rows)
    labelled = frame.assign(unit=np.arange(rows) * count // rows)

    def ours() -> Any:
        return _total(labelled, labels=["unit"]).capital(_LEVEL, by="unit")

    def check(table: Any, capital: float) -> None:
        assert_allclose(table["share"].sum(), capital, 1e-3)
        assert_allclose(table["standalone"].iloc[0], _one_run(frame[: rows // count]), 1e-3)

    name = f"capital by {count} segments, {rows:,} lognormals"
    return Comparison(name, "one run", ours, partial(_one_run, frame), check, most=5)


def _treaties(rows: int, count: int) -> Comparison:
    line = {"name": "line", "distribution": "lognormal", "mean": 2e7, "cv": 2, "frequency": 3}
    frame = pd.concat([lognormals(rows), pd.DataFrame([line])], ignore_index=True)
    offers = {
        k: {"line": fgm.ExcessOfLoss(1e7 * (1 + k % 5), 5e7 * (1 + k // 5), 1, 1, 1e7)}
        for k in range(count)
    }

    def ours() -> Any:
        portfolio = fgm.Portfolio.from_frame(frame, _COPULA)
        return fgm.compare_programmes(portfolio, offers, _LEVEL, threads=THREADS)

    def check(table: Any, capital: float) -> None:
        assert_allclose(table["capital"].iloc[0], capital, 1e-3)
        ceded = table["expected_recovery"] - table["expected_reinstatement_premium"]
        assert_allclose(table["mean"].iloc[0] - table["mean"], ceded, 1e-4)

    name = f"{count} treaties with a reinstatement, on one line of those"
    return Comparison(
        name, "one run", ours, partial(_one_run, frame), check, most=10, warm_up=False
    )


def shared_events(events: int, has_spread: bool) -> pd.DataFrame:
    """Five events a year, whose totals are lognormal."""
    rng, rows = np.random.default_rng(0), events * _HIT
    accounts = (rng.integers(_ACCOUNTS, size=(events, 1)) + np.arange(_HIT)) % _ACCOUNTS
    means = (rng.lognormal(12, 1.5, (events, 1)) * rng.uniform(0.2, 2, accounts.shape)).ravel()
    rates = np.repeat(rng.dirichlet(np.ones(events)) * 5, _HIT).round(12)
    columns = {"id": np.arange(rows) // _HIT, "account": accounts.ravel(), "rate": rates}
    frame = pd.DataFrame(columns | {"mean": means.round(2)})
    if has_spread:
        sds = (means * rng.uniform(0.3, 1, (2, rows))).round(2)
        frame = frame.assign(sdi=sds[0], sdc=sds[1], exposure=(means * 50).round())
    return frame


def _accounts(events: int, has_spread: bool) -> Comparison:
    frame = shared_events(events, has_spread)
    folder = tempfile.TemporaryDirectory()  # It lasts as long as the call that holds it.
    frame.to_csv(Path(folder.name, "events.csv"), index=False)

    def ours() -> str:
        path = str(Path(folder.name, "events.csv"))
        return python(["-m", "fastfgm", "run", path, "--events", "--format", "json"])

    def check(output: str, _: Any) -> None:
        found = json.loads(output)
        assert_allclose(found["mean"], frame["rate"] @ frame["mean"], 1e-7)
        assert len(found["levels"][0]["allocation"]) == _ACCOUNTS

    kind, imports = "beta" if has_spread else "fixed", partial(python, IMPORTS)
    name = f"the command on {events:,} {kind} events in {_HIT} accounts each"
    return Comparison(name, "imports", ours, imports, check, most=15, warm_up=False)


def decisions(full: bool) -> Iterator[Comparison]:
    yield _segments(*((100_000, 100) if full else (1000, 4)))
    yield _treaties(*((100_000, 20) if full else (1000, 1)))
    for has_spread in (False, True) if full else (True,):
        yield _accounts(100_000 if full else 60, has_spread)
