"""The law of a sum of risks on one lattice, whether they were given so or discretized."""

from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ...copulas.base import Copula
from ...dispatch import Dispatcher
from ...errors import InputError, LimitError
from ..law import Law
from .sources import Discretized
from .sum import LatticeSum
from .support import possible


def snap(places: Array) -> Array:
    """Places in cells, made whole where only round-off says that they are not."""
    nearest = np.rint(places)
    return np.where(np.abs(places - nearest) <= 1e-9 + 4e-15 * np.abs(places), nearest, places)


def frame_sizes(total: LatticeSum) -> dict[str, Any]:
    frame = total.base()
    return {"grid": frame.length, "frequencies": frame.frequencies}


class LatticeLaw(Law):
    method = "lattice"
    rtol = 1e-6
    takes_text = "a sum of values that the risks take; those run"

    def __init__(self, source: Discretized, copula: Copula, dispatcher: Dispatcher) -> None:
        super().__init__(source.book, copula, dispatcher)
        self.source, self.span = source, source.span
        self.sum = LatticeSum(source, copula, dispatcher)
        self.worst = self.sum.base().drift
        if self.sum.base().first > 2**50:
            raise LimitError(
                f"a span of {self.span:g} is too fine for amounts this large; use a larger one"
            )

    @property
    def target(self) -> float:
        return 2e-9

    @property
    def support(self) -> tuple[float, float]:
        return self.sum.ends[0] * self.span, self.sum.ends[1] * self.span

    def means(self) -> Array:
        return self.source.means * self.span

    def tops(self) -> Array:
        return self.source.ends[1] * self.span

    def second_moments(self) -> Array:
        return np.asarray(
            self.source.second_moments * np.array([[self.span], [self.span**2], [self.span]])
        )

    def describe(self) -> dict[str, Any]:
        return {"span": self.span, **frame_sizes(self.sum)}

    def _places(self, x: Array) -> Array:
        return snap(np.minimum(np.maximum(x, -self.span * 1e150), self.span * 1e150) / self.span)

    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> tuple[Array, Array]:
        if kind == "density":
            raise InputError("this sum lies on a lattice, so it has no pdf; use pmf")
        places, rtol = self._places(x), self.target if rtol <= self.rtol else rtol
        j = np.floor(places)
        if kind == "excess":
            if (places == j).all():
                value, error = self.sum.values(kind, j, rtol, atol / self.span)
                return value * self.span, error * self.span
            both = np.concatenate([j, np.ceil(places)])
            slack = np.tile(atol, 2) if np.ndim(atol) else atol
            found = np.reshape(self.sum.values(kind, both, rtol, slack / self.span), (2, 2, -1))
            value, error = (found[:, 0] + (places - j) * (found[:, 1] - found[:, 0])) * self.span
            return value, error
        if kind != "mass":
            return self.sum.values(kind, j, rtol, atol)
        j = np.where(places == j, j, -1.0)
        value, error = self.sum.values(kind, j)
        doubtful = np.flatnonzero(error > np.maximum(rtol * value, atol))
        if len(doubtful):
            real = possible(self.sum, j[doubtful])
            value[doubtful], error[doubtful] = 0.0, 0.0
            if real.any():
                value[doubtful[real]], error[doubtful[real]] = self.sum.values(
                    kind, j[doubtful[real]], rtol, atol
                )
        return value, error

    def quantile(self, kind: str, p: Array) -> tuple[Array, Array]:
        j, off = self.sum.quantile(kind, p, self.target)
        return j * self.span, off * self.span

    def takes(self, x: Array) -> Array:
        places = self._places(x)
        found = (places == np.floor(places)) & np.isfinite(x)
        doubtful = found.copy()
        if found.any():
            value, error = self.sum.values("mass", places[found])
            doubtful[found] = value <= 10 * error
        found[doubtful] = possible(self.sum, places[doubtful])
        return np.asarray(found)

    def allocation(self, kind: str, x: Array) -> tuple[Array, Array]:
        j = np.floor(self._places(x))
        shares, error = self.sum.allocate(kind, j, np.ones((len(j), 1)), self.target)
        return shares * self.span, error

    def tail_shares(self, tail: Array, at: Array) -> tuple[Array, Array]:
        """The atom at VaR counts in part, which blends the tails from the cells on either side."""
        j = self._places(at)
        before, after = self.sum.values("above", np.concatenate([j - 1, j]), self.target)[
            0
        ].reshape(2, -1)
        part = np.clip((tail - after) / np.maximum(before - after, 1e-300), 0, 1)
        shares, error = self.sum.allocate(
            "above", j - 1, np.stack([part, 1 - part], 1), self.target
        )
        return shares * self.span, error
