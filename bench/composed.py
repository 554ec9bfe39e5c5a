"""Risks that no row of a book can hold, each with its twin for the reference.

They are event loss tables, random sums with compound or mixed counts, and units of a group.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import fastfgm as fgm

from .reference import Array, Contraction, Kind, Unit

_MOST_FIXED, _MOST_VARYING = 3000, 60  # events; the reference evaluates each that varies in turn


class Twins(NamedTuple):
    risk: Any
    kind: Kind | Unit


@dataclass(frozen=True)
class _AnyEvent:
    """A mixture of SciPy's distributions, with the methods that the reference calls."""

    losses: Sequence[Any]
    weights: Array

    @property
    def knots(self) -> list[float]:
        """Edges that close in on each exposure, where a density may be infinite."""
        ends = [end for loss in self.losses if (end := loss.support()[1]) < math.inf]
        return np.outer(ends, np.append(1 - 0.8 ** np.arange(10, 90), 1)).ravel().tolist()

    def sf(self, x: Array) -> Array:
        return np.asarray(
            sum(w * own.sf(x) for w, own in zip(self.weights, self.losses, strict=True))
        )

    def isf(self, q: list[float]) -> Array:
        """No less than the true values, which is all that the reference needs."""
        return np.asarray(np.max([loss.isf(q) for loss in self.losses], axis=0))

    def support(self) -> Array:
        return np.array([0, max(loss.support()[1] for loss in self.losses)])


def event_table(rng: np.random.Generator, size: float, rounded: Callable[[Any], Any]) -> Twins:
    """Of fixed, beta or gamma losses. Large events are rarer."""
    style = rng.choice(["fixed", "beta", "gamma"])
    count = int(2 * ((_MOST_FIXED if style == "fixed" else _MOST_VARYING) / 2) ** rng.random())
    means = rounded(size * rng.lognormal(0, rng.uniform(0.5, 2), count))
    weights = rng.lognormal(0, 1, count) / means ** rng.uniform(0, 0.5)
    weights, frequency = weights / weights.sum(), 10 ** rng.uniform(-1.3, 1.2)
    if style == "fixed":
        risk = fgm.Compound.from_events(frequency * weights, means)
        return Twins(risk, Kind(means, frequency=frequency, weights=weights))
    cvs, damages = rng.uniform(0.3, 2, count), 10 ** -rng.uniform(1, 3, count)
    losses, exposures = map(stats.gamma, cvs**-2, 0 * cvs, means * cvs**2), None
    if style == "beta":
        a, exposures = (1 - damages) / cvs**2 - damages, means / damages
        losses = map(stats.beta, a, a * (1 - damages) / damages, 0 * a, exposures)
    risk = fgm.Compound.from_events(frequency * weights, means, means * cvs, exposures)
    return Twins(risk, Kind(_AnyEvent(list(losses), weights), frequency=frequency))


def richer_count(rng: np.random.Generator, severity: Any) -> Twins:
    """Claims that come in clusters, or at one of two rates. `severity` is one of SciPy's."""
    rate, factor, is_clustered = 10 ** rng.uniform(-1, 1), rng.uniform(1.5, 5), rng.random() < 0.5

    def pgf(z: Array) -> Array:
        if is_clustered:
            return np.asarray(np.exp(rate * (np.exp(factor * (z - 1)) - 1)))
        return np.asarray(0.8 * np.exp(rate * (z - 1)) + 0.2 * np.exp(rate * factor * (z - 1)))

    count: Any = fgm.Compound(stats.poisson(rate), stats.poisson(factor))
    mean, variance = rate * factor, rate * factor * (1 + factor)
    if not is_clustered:
        count = fgm.RiskMixture([stats.poisson(rate), stats.poisson(rate * factor)], [0.8, 0.2])
        mean = rate * (0.8 + 0.2 * factor)
        variance = mean + 0.8 * 0.2 * (rate * factor - rate) ** 2
    if (at_zero := 0.5 if rng.random() < 0.3 else None) is not None:
        count = fgm.ZeroModified(count, at_zero)
    terms = {"frequency": mean, "frequency_variance": variance, "zero_probability": at_zero}
    return Twins(fgm.Compound(count, severity), Kind(severity, count_pgf=pgf, **terms))


def unit(
    rng: np.random.Generator,
    portfolio: fgm.Portfolio,
    kinds: Sequence[Kind],
    contraction: Contraction,
    rounded: Callable[[Any], Any],
) -> Twins:
    """A portfolio's total: gross, net of a stop loss, or ceded to it."""
    side, total = rng.choice(["gross", "net", "ceded"]), fgm.Sum(portfolio)
    if side == "gross":
        return Twins(total, Unit(kinds, contraction))
    mean = sum(risk.mean() for risk in portfolio.risks)
    terms = [float(rounded(own or 1.0)) for own in mean * rng.uniform(0.5, 2, 2)]
    risk = (fgm.Layer if side == "ceded" else fgm.Net)(total, *terms)
    return Twins(risk, Unit(kinds, contraction, *terms, is_ceded=side == "ceded"))
