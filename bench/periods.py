"""The command on a long table of simulated years."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from .comparison import IMPORTS, Comparison, python
from .simulation import tail_measures

_EVENTS_A_YEAR = 10


def period_table(years: int) -> pd.DataFrame:
    """With all the columns of a sample period loss table, as Oasis writes one."""
    rng, rows = np.random.default_rng(0), _EVENTS_A_YEAR * years
    periods = np.sort(rng.integers(1, years + 1, rows))
    table = pd.DataFrame({"Period": periods, "PeriodWeight": 1 / years})
    table = table.assign(EventId=rng.integers(1, 50_000, rows), Year=periods)
    table = table.assign(Month=rng.integers(1, 13, rows), Day=rng.integers(1, 29, rows), Hour=0)
    losses = rng.lognormal(12, 2, rows).round(2)
    return table.assign(Minute=0, SummaryId=1, SampleId=1, Loss=losses, ImpactedExposure=3.4e9)


def _comparison(table: pd.DataFrame, years: int, kind: str, options: list[str]) -> Comparison:
    folder = tempfile.TemporaryDirectory()  # It lasts as long as the call that holds it.
    if kind == "Parquet":
        table.to_parquet(Path(folder.name, "years"))
    else:
        table.to_csv(Path(folder.name, "years"), index=False)

    def ours() -> str:
        path = str(Path(folder.name, "years"))
        return python(["-m", "fastfgm", "run", path, *options, "--format", "json"])

    def check(output: str, _: str) -> None:
        (found,) = json.loads(output)["levels"]
        totals = np.bincount(table["Period"] - 1, table["Loss"], years)
        assert_allclose((found["value_at_risk"], found["tvar"]), tail_measures(totals, 0.99), 1e-6)

    name = f"the command on 100,000 years in a million rows, {kind}"
    return Comparison(name, "imports", ours, lambda: python(IMPORTS), check, most=8)


def period_tables(full: bool) -> Iterator[Comparison]:
    table = period_table(years := 100_000 if full else 500)
    for kind in "Open Results Data", "Parquet":
        yield _comparison(table, years, kind, ["--losses"])
    options = ["--period", "Period", "--amount", "Loss", "--periods", str(years)]
    yield _comparison(table[["Period", "EventId", "Loss"]], years, "three columns", options)
