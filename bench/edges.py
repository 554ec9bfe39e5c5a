"""Rows of a seeded book at the edges of their parameters, each with its twin for the reference."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .reference import Kind
from .treaties import Row

_NARROW = 0.05  # Of a claim's size: a range so short that the sum's series is strongly damped.
_CENTS = 100


def at_an_edge(row: Row, kind: Kind, rng: np.random.Generator, size: float) -> tuple[Row, Kind]:
    """The row with a probability of 0 or 1, or in its place sure claims or decimal amounts."""
    match rng.choice(["as it is", "certain", "sure claims", "sure claims", "decimal"]):
        case "certain" if "claim_probability" in row:
            terms = {"claim_probability": float(rng.integers(2))}
        case "certain" if "frequency" in row:
            terms = {"zero_probability": float(rng.integers(2))}
        case "sure claims":
            terms = {"frequency": 10 ** rng.uniform(-2, 0.3), "zero_probability": 0.0}
            row = {"distribution": "uniform", "loc": size, "scale": _NARROW * size}
            kind = Kind(stats.uniform(size, _NARROW * size))
        case "decimal":
            # The reference gets what is paid, from whole cents, and not the terms.
            start, paid = int(1000 * _CENTS * size), rng.integers(int(_CENTS * size) + 2, size=4)
            losses = " ".join(f"{own / _CENTS:.2f}" for own in start + paid)
            row = {"distribution": "empirical", "losses": losses, "deductible": start / _CENTS}
            return row, Kind(paid / _CENTS)
        case _:
            terms = {}
    return row | terms, replace(kind, **terms)
