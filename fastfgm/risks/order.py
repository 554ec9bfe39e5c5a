"""The minimum or the maximum of two independent copies of a risk."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from .base import Risk
from .erlang import order_weights
from .moments import order_masses, shift_moments
from .wrapper import Wrapper


def atom_pairs(risk: Risk, high: float) -> tuple[Array, Array]:
    """A risk's atoms, with their (rows, 2, m) masses under its minimum and its maximum."""
    points, masses = np.broadcast_arrays(*risk._atoms(high))
    if risk._discrete:
        return points, order_masses(masses)
    below = np.maximum(risk._cdf(points) - masses, 0)
    both = np.stack([2 * risk._sf(points) + masses, 2 * below + masses], axis=1)
    return points, both * masses[:, None]


class OrderStatistic(Wrapper):
    """What `Risk.minimum` and `Risk.maximum` return."""

    _fields = ("risk", "largest")
    largest: bool

    def __init__(self, risk: Risk, largest: bool) -> None:
        self._wrap(risk).__dict__.update(largest=largest, _continuous=risk._continuous)

    def __repr__(self) -> str:
        return f"{self.risk!r}.{'maximum' if self.largest else 'minimum'}()"

    def _kind(self) -> Hashable:
        kind = super()._kind()
        return kind if isinstance(kind, int) else (kind, self.largest)

    def _cdf(self, x: Array) -> Array:
        p = self.risk._cdf(x)
        return np.multiply(p, p if self.largest else 2 - p)

    def _sf(self, x: Array) -> Array:
        p = self.risk._sf(x)
        return np.asarray(np.multiply(p, 2 - p if self.largest else p))

    def _pdf(self, x: Array) -> Any:
        return 2 * self.risk._pdf(x) * (self.risk._cdf if self.largest else self.risk._sf)(x)

    def _ppf(self, q: Array) -> Array:
        return self.risk._ppf(np.sqrt(q) if self.largest else q / (1 + np.sqrt(1 - q)))

    def _isf(self, q: Array) -> Array:
        return self.risk._isf(q / (1 + np.sqrt(1 - q)) if self.largest else np.sqrt(q))

    def _rough(self, q: Any) -> Any:
        return self.risk._rough(q / 2 if self.largest else np.sqrt(q))

    def _extent(self, floor: float) -> tuple[Any, Any]:
        low, high = self.risk._extent(floor / 2)
        return low, high if self.largest else self.risk._extent(math.sqrt(floor))[1]

    def _support(self) -> tuple[Any, Any]:
        return self.risk._support()

    def _smooth_from(self) -> Any:
        return self.risk._smooth_from()

    def _tail_index(self) -> Any:
        return self.risk._tail_index() * (1 if self.largest else 2)

    def _atoms(self, high: float) -> tuple[Array, Array]:
        points, pairs = atom_pairs(self.risk, high)
        return points, pairs[:, int(self.largest)]

    def _lattice(self) -> float | None:
        return self.risk._lattice()

    def _shapes(self) -> tuple[Array, float] | None:
        own = self.risk._shapes()
        if own is None:
            return None
        weights, first = order_weights(own[0], 1e-130)[self.largest]
        return np.pad(weights, (first - 1, 0)), 2 * own[1]

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        pick = np.maximum if self.largest else np.minimum
        return np.asarray(pick(self.risk._draw(n, rng), self.risk._draw(n, rng)))

    def _mean(self) -> Any:
        if np.min(self.risk._tail_index()) <= 1:
            return super()._mean()
        return self.risk._mean() + self.risk._orders(1)[:, int(self.largest), 1:]

    def _central(self, m: int) -> Array:
        if self.risk._tail_index() <= m:
            return super()._central(m)
        about_parent = self.risk._orders(m)[0, int(self.largest)]
        return shift_moments(about_parent, -about_parent[1])
