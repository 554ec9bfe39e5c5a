"""Workloads against other libraries, each of which runs only if it is installed."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import fastfgm as fgm

from . import baselines
from .baselines import THREADS
from .books import lognormal_moments
from .comparison import (
    Comparison,
    answer,
    close,
)


def peers(full: bool) -> Iterator[Comparison]:
    many, few = lognormal_moments(1000 if full else 20), lognormal_moments(100 if full else 5)

    def total(moments: Any, span: float | None) -> fgm.Distribution:
        risks = [fgm.Lognormal.from_moments(mean, (mean * cv) ** 2) for mean, cv in moments]
        return fgm.Portfolio(risks).aggregate(span, threads=THREADS)

    if importlib.util.find_spec("aggregate"):
        yield Comparison(
            "1,000 lognormals, default call",
            "aggregate",
            lambda: answer(total(many, None)),
            lambda: baselines.peer_aggregate(many, 1 / 8, False),
            close(1e-3),
            least=2000,
        )
        yield Comparison(
            "1,000 lognormals",
            "aggregate",
            lambda: answer(total(many, 1 / 8)),
            lambda: baselines.peer_aggregate(many, 1 / 8, False),
            close(1e-4),
            least=50,
        )
        yield Comparison(
            "100 lognormals, shares",
            "aggregate",
            lambda: total(few, 1 / 32).tvar_allocation(0.99),
            lambda: baselines.peer_aggregate(few, 1 / 32, True),
            close(5e-3),
            least=50,
        )
    if importlib.util.find_spec("openturns"):
        yield Comparison(
            "1,000 lognormals, default call",
            "openturns",
            lambda: answer(total(many, None))[0],
            lambda: baselines.peer_openturns(many),
            close(1e-3),
            least=500,
        )
        yield Comparison(
            "1,000 lognormals",
            "openturns",
            lambda: answer(total(many, 1 / 8))[0],
            lambda: baselines.peer_openturns(many),
            close(1e-3),
            least=20,
        )
