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


def _eulers_identity(table: Any, total: fgm.Distribution, rtol: float) -> None:
    means = table[table["parameter"] == "mean"]
    assert_allclose(means["value"] @ means["derivative"], total.tvar(_LEVEL), rtol)


def _sensitivities(rows: int) -> Comparison:
    frame = lognormals(rows)

    def ours() -> Any:
        return _total(frame).sensitivities(_LEVEL)

    def check(table: Any, _: float) -> None:
        _eulers_identity(table, _total(frame), 1e-5)

    name = f"sensitivities of {rows:,} lognormals"
    return Comparison(name, "one run", ours, partial(_one_run, frame), check, most=12)


def _incremental(rows: int) -> Comparison:
    frame = lognormals(rows)

    def ours() -> Any:
        return _total(frame).incremental(_LEVEL)

    def check(changes: Any, _: float) -> None:
        first, whole = (_total(own).tvar(_LEVEL) for own in (frame[:-1], frame))
        assert_allclose(changes[-1], whole - first, 1e-3)

    name = f"incrementals of {rows:,} lognormals"
    return Comparison(name, "one run", ours, partial(_one_run, frame), check, most=12)


def _with_a_matrix(rows: int) -> Comparison:
    """A quarter of the rows each are lognormal, gamma, compound and normal."""
    rng, kinds = np.random.default_rng(0), np.arange(rows) % 4
    frame = lognormals(rows).assign(
        distribution=np.array(["lognormal", "gamma", "lognormal", "normal"])[kinds],
        frequency=np.where(kinds == 2, 3.0, np.nan),
    )
    matrix = np.corrcoef(rng.normal(size=(rows, 3 * rows)) + 0.6 * rng.normal(size=3 * rows))

    def total() -> fgm.Distribution:
        portfolio = fgm.Portfolio.from_frame(frame, fgm.GaussianCopula(matrix))
        return portfolio.aggregate(threads=THREADS)

    def ours() -> Any:
        return total().sensitivities(_LEVEL)

    def one_run() -> Any:
        (solved := total()).tvar(_LEVEL)
        return solved

    name = f"sensitivities of {rows} mixed rows and their matrix"
    check = partial(_eulers_identity, rtol=3e-3)
    return Comparison(name, "one run", ours, one_run, check, most=12, warm_up=False)


def _quotes(rows: int, count: int) -> Iterator[Comparison]:
    """Each book has given one quote, and so is solved."""
    candidates, short_rows = lognormals(count), 1000
    long, short = (_total(lognormals(own)) for own in (rows, short_rows))
    for total in long, short:
        total.quote(candidates[:1], _LEVEL)

    def check(rises: Any, _: Any) -> None:
        larger = _total(pd.concat([lognormals(rows), candidates[:1]], ignore_index=True))
        assert_allclose(rises[0], larger.incremental(_LEVEL)[-1], 2e-4)

    name = f"quotes of {count:,} candidates against {rows:,} lognormals"
    ours, on_short = (partial(own.quote, candidates, _LEVEL) for own in (long, short))
    yield Comparison(name, f"{short_rows:,} rows", ours, on_short, check, most=2)
    yield Comparison(f"{name}, alone", "imports", ours, partial(python, IMPORTS), check, most=1)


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
    yield from (own(100_000 if full else 1000) for own in (_sensitivities, _incremental))
    yield _with_a_matrix(48 if full else 4)
    yield from _quotes(*((1_000_000, 10_000) if full else (2000, 20)))
    yield _treaties(*((100_000, 20) if full else (1000, 1)))
    for has_spread in (False, True) if full else (True,):
        yield _accounts(100_000 if full else 60, has_spread)
