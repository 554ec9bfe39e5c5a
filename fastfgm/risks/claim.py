"""The policy that has at most one claim."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from .base import Risk
from .moments import shift_moments
from .wrapper import Wrapper


class Claim(Wrapper):
    """`risk` with probability `chance`, and otherwise 0. Unlike a mixture, it can be stacked."""

    _fields = ("risk", "chance")
    _continuous = False
    chance: float

    def __init__(self, risk: Risk, chance: float) -> None:
        self._wrap(risk).__dict__["chance"] = chance

    def __repr__(self) -> str:
        return f"Compound(Bernoulli({self.chance!r}), {self.risk!r})"

    def _cdf(self, x: Array) -> Array:
        return 1 - self.chance + self.chance * self.risk._cdf(x)

    def _sf(self, x: Array) -> Array:
        return self.chance * self.risk._sf(x)

    def _isf(self, q: Array) -> Array:
        inner = q / self.chance
        claims = inner < 1 - 1e-15
        return np.where(claims, self.risk._isf(np.where(claims, inner, 0.5)), 0.0)

    def _ppf(self, q: Array) -> Array:
        return self._isf(np.minimum(1 - q + 1e-16 * (q < 1 - 1e-9), 1))

    def _rough(self, q: Any) -> Any:
        return self.risk._rough(np.minimum(q / self.chance, np.maximum(q, 0.5)))

    def _support(self) -> tuple[Any, Any]:
        return 0.0, self.risk._support()[1]

    def _extent(self, floor: float) -> tuple[Any, Any]:
        return 0.0, self.risk._extent(floor)[1]

    def _smooth_from(self) -> Any:
        return self.risk._smooth_from()

    def _atoms(self, high: float) -> tuple[Array, Array]:
        points, masses = self.risk._atoms(high)
        chance = self._column(self.chance)[:, None]
        points, masses = np.broadcast_arrays(points, masses * chance)
        zero = 1 - chance + (masses * (points == 0)).sum(axis=1, keepdims=True)
        return np.hstack([0 * zero, points]), np.hstack([zero, masses * (points > 0)])

    def _lattice(self) -> float | None:
        return self.risk._lattice()

    def _pieces(self) -> Any:
        return self.chance * self.risk._pieces()

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.where(rng.random((self._size, n)) < self.chance, self.risk._draw(n, rng), 0.0)

    def _mean(self) -> Any:
        return self.chance * self.risk._mean()

    def _excess(self, start: Array) -> Array:
        return self.chance * self.risk._excess(start)

    def _orders(self, m: int) -> Array:
        """Of two copies, none, one or both have a claim."""
        p, mean = self._column(self.chance)[:, None], self._column(self._mean())[:, None]
        with np.errstate(invalid="ignore"):
            claims = shift_moments(self.risk._orders(m), mean / p - mean)
            none = (-mean) ** np.arange(m + 1)
            lower = p * p * claims[:, 0] + (1 - p * p) * none
            upper = p * p * claims[:, 1] + 2 * p * (1 - p) * claims.mean(1) + (1 - p) ** 2 * none
        return np.stack([lower, upper], axis=1)
