"""Gains and treaty terms for the rows of a seeded book, each with its twin for the reference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from .reference import Array, Kind

Row = dict[str, Any]
_DEEPEST = 1e-15  # the mass that the reference leaves off a left tail


@dataclass(frozen=True)
class _Paid:
    """A rising function of a SciPy distribution, with the methods that the reference calls."""

    inner: Any
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    knots: list[float]

    def sf(self, y: Array) -> Array:
        return np.asarray(self.inner.sf(self.inverse(y)))

    def isf(self, q: list[float]) -> Array:
        return self.forward(self.inner.isf(q))

    def support(self) -> Array:
        return self.forward(np.array(self.inner.support()))


@dataclass(frozen=True)
class _Reflected:
    """top - X"""

    inner: Any
    top: float

    def sf(self, y: Array) -> Array:
        return np.asarray(self.inner.cdf(self.top - y))

    def isf(self, q: list[float]) -> Array:
        return np.asarray(self.top - self.inner.ppf(q))

    def support(self) -> Array:
        return np.array([0, self.top])


def _with_terms(row: Row, kind: Kind, is_net: bool) -> tuple[Row, Kind]:
    start, limit, share = kind.deductible, kind.limit, kind.share

    def net(x: Array) -> Array:
        return x - share * np.clip(x - start, 0, limit)

    def gross_of_net(y: Array) -> Array:
        through = start + (y - start) / ((1 - share) or 1)
        return np.where(y < start, y, np.where(y < net(start + limit), through, y + share * limit))

    def franchise(x: Array) -> Array:
        return share * np.minimum(x, limit) * (x > start)

    def gross_of_franchise(y: Array) -> Array:
        return np.where(y < share * limit, np.maximum(y / share, start), math.inf)

    forward, inverse = (net, gross_of_net) if is_net else (franchise, gross_of_franchise)
    knots = [start, start + (1 - share) * limit] if is_net else [share * start, share * limit]
    severity = kind.severity
    paid = (
        forward(severity)
        if isinstance(severity, np.ndarray)
        else _Paid(severity, forward, inverse, knots)
    )
    plain = replace(kind, severity=paid, deductible=0.0, limit=math.inf, share=1.0)
    return row | ({"side": "net"} if is_net else {"franchise": "yes"}), plain


def varied(
    row: Row, kind: Kind, rng: np.random.Generator, size: float, rounded: Callable[[Any], Any]
) -> tuple[Row, Kind]:
    """The row with some terms more, or in its place a risk that can be negative."""
    pick, mean, sd = rng.random(), size * rng.normal(), size * 10 ** rng.uniform(-0.7, 0.3)
    if pick < 0.1:
        depth = stats.norm.isf(_DEEPEST) * sd
        normal = {"distribution": "normal", "mean": mean, "sd": sd}
        return normal, Kind(stats.norm(depth, sd), shift=mean - depth)
    if pick < 0.2:
        claims = stats.gamma(shape := rng.uniform(1, 9), scale=sd / 2)
        result = {"distribution": "gamma", "shape": shape, "scale": sd / 2, "multiplier": -1}
        top = float(claims.isf(_DEEPEST))
        return result | {"shift": mean}, Kind(_Reflected(claims, top), shift=mean - top)
    if row["distribution"] == "lognormal" and rng.random() < 0.5:
        low, high = kind.severity.ppf([0.1, 0.99])
        row = {key: own for key, own in row.items() if key not in ("mean", "cv")}
        row |= {"p10": low, "p99": high}
    if "limit" in row and "aggregate_limit" not in row and rng.random() < 0.7:
        row, kind = _with_terms(row, kind, "deductible" not in row or rng.random() < 0.5)
    if "frequency" in row and rng.random() < 0.3:
        chance = rng.choice([0, 0.3, 0.8])
        row, kind = row | {"zero_probability": chance}, replace(kind, zero_probability=chance)
    if rng.random() < 0.3:
        premium = -float(rounded(size * rng.uniform(0.1, 3)))
        row, kind = row | {"shift": premium}, replace(kind, shift=premium)
    return row, kind
