"""The command on a long event loss table."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from .comparison import IMPORTS, Comparison, python

_EVENTS_A_YEAR = 5
_YEARS = 400_000  # simulated, which show a tail of 1% to within 2% of itself


def event_table(n: int, varies: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    means = np.round(rng.lognormal(13, 2, n), 2)
    rates = rng.lognormal(0, 1, n) / means**0.3  # large events are rarer
    table = pd.DataFrame(
        {"event": np.arange(n), "peril": rng.choice(["wind", "quake", "flood"], n)}
    )
    table = table.assign(rate=rates * (_EVENTS_A_YEAR / rates.sum()), mean=means)
    if not varies:
        return table
    return table.assign(
        sd=means * rng.uniform(0.5, 2.5, n), exposure=means * 10 ** rng.uniform(1, 4, n)
    )


def _simulated_years(table: pd.DataFrame) -> np.ndarray:
    rng = np.random.default_rng(1)
    years = np.repeat(np.arange(_YEARS), rng.poisson(_EVENTS_A_YEAR, _YEARS))
    events = table.iloc[rng.choice(len(table), len(years), p=table["rate"] / _EVENTS_A_YEAR)]
    losses = events["mean"].to_numpy()
    if "sd" in table:
        damage = losses / events["exposure"]
        size = damage * (1 - damage) / (events["sd"] / events["exposure"]) ** 2 - 1
        losses = rng.beta(size * damage, size * (1 - damage)) * events["exposure"]
    return np.bincount(years, losses, _YEARS)


def _comparison(table: pd.DataFrame, name: str) -> Comparison:
    folder = tempfile.TemporaryDirectory()  # it lasts as long as the call that holds it
    table.to_csv(Path(folder.name, "events.csv"), index=False)

    def ours() -> str:
        path = str(Path(folder.name, "events.csv"))
        return python(["-m", "fastfgm", "run", path, "--events", "--format", "json"])

    def check(output: str, _: str) -> None:
        totals = _simulated_years(table)
        for own in json.loads(output)["levels"]:
            tail = 1 - own["level"]
            assert abs((totals > own["value_at_risk"]).mean() - tail) < 4 * np.sqrt(tail / _YEARS)

    return Comparison(name, "imports", ours, lambda: python(IMPORTS), check, most=5)


def event_tables(full: bool) -> Iterator[Comparison]:
    for count, kind in (100_000, "fixed"), (100_000, "beta"), (1000, "fixed"):
        table = event_table(count if full else 100, varies=kind == "beta")
        yield _comparison(table, f"the command on {count:,} {kind} events")
