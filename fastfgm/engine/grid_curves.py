"""The automatic grid: lattice sums at four spans, extrapolated to a span of 0.

Each risk's minimum and maximum are discretized so that their means are kept. The error is then
close to a multiple of span², which two spans remove. Three such estimates, and the roughness of
the finest grid, give the error that is left; the spans are halved until it is small enough.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ..copulas.base import Copula
from ..dispatch import Dispatcher
from ..errors import LimitError
from .book import Book
from .features import Features
from .lattice import LatticeSum
from .law import Law
from .sources import Level

_NODES = np.arange(6.0)
_LAGRANGE = np.linalg.inv(np.vander(_NODES - 2.5, increasing=True))
_ROUGHNESS = (
    np.array(
        [[-1, 5, -10, 10, -5, 1], [0.3, -1.2, 1.8, -1.2, 0.3, 0], [0, 0.3, -1.2, 1.8, -1.2, 0.3]]
    ).T
    / 10
)
COARSER = 2.0 ** np.arange(4)
Estimate = tuple[Array, Array]


def extrapolate(levels: Array) -> Estimate:
    """The factors make the error hold even where convergence is only linear in the span."""
    best, second, third = (4 * levels[:3] - levels[1:]) / 3
    return best, np.maximum(2 * np.abs(best - second), np.abs(second - third) / 4)


class GridCurves(Law):
    """The levels and the values read from them. Level k has a span of unit / 2 ** k."""

    method = "grid"

    def __init__(self, book: Book, copula: Copula, dispatcher: Dispatcher, rtol: float) -> None:
        super().__init__(book, copula, dispatcher)
        self.rtol, self.features = rtol, Features(book, copula, dispatcher)
        self.origin, self.unit = self.features.origin, self.features.span or 1.0
        self._outline = book.outline(2e-3)
        self._levels: dict[int, LatticeSum] = {}
        self._sizes: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_levels": {}}

    def describe(self) -> dict[str, Any]:
        return {"span": None, "grid": 0, "frequencies": 0, **self._sizes}

    def _span(self, k: Any) -> Any:
        return self.unit * 2.0**-k

    def _level(self, k: int) -> LatticeSum:
        levels = dict(self._levels)
        level = levels.pop(k, None)
        if level is None:
            owner = weakref.ref(self)  # a cycle would keep large arrays alive

            def neighbour(step: int) -> Any:
                law = owner()
                own = law._levels.get(k + step) if law and not law.features.composite else None
                return own and own.built()

            source = Level(self.book, self._span(k), self.dispatcher.settings, neighbour)
            level = LatticeSum(source, self.copula, self.dispatcher)
            room = self.dispatcher.settings.memory_limit / 200
            while len(levels) > 4 and sum(own.cells for own in levels.values()) > room:
                del levels[next(iter(levels))]
        self._levels = {**levels, k: level}
        return level

    def _first_level(self, reach: Array) -> Array:
        """Where to start for amounts this far above the origin."""
        reach = np.maximum(reach, 1e-290)
        bulk, _, spread = self._outline
        # A large book's quantile is many of its standard deviations, so it needs fewer digits.
        ease = max(bulk / (8 * spread * math.sqrt(self.book.pieces)), 1) ** 0.3 if spread else 1
        span = np.clip(spread * ease / 20, reach / (2**14 * math.sqrt(self.book.d)), reach / 256)
        return np.asarray(np.ceil(np.log2(self.unit) - np.log2(span)).astype(int))

    def _entry(self, x: Array) -> Array:
        """The level to start from at x: one that is already there, if it is nearly the same."""
        k = self._first_level(x - self.origin)
        finest = max(self._levels, default=None)
        return k if finest is None else np.where(k == finest + 1, finest, k)

    def _stencils(self, kind: str, x: Array, k: int) -> tuple[Array, Array, Array]:
        """For each of four levels and each x: six cells, their amounts, and their weights."""
        spans, shift = (self._span(k) * COARSER)[:, None], 0.5 * (kind in ("below", "above"))
        places = (x - self.origin) / spans - shift
        first = np.floor(places) - 2
        breaks = self.features.nearest_breaks(x, self._span(k))
        if breaks is not None and kind not in ("mass", "density"):  # stay on x's own side
            edge, past = np.rint((breaks - self.origin) / spans), x >= breaks * (1 - 4e-15)
            first = np.where(past, np.maximum(first, edge), np.minimum(first, edge - 5 - 2 * shift))
        weights = ((places - first - 2.5)[..., None] ** _NODES) @ _LAGRANGE
        cells = first[..., None] + _NODES
        return cells, self.origin + (cells + shift) * spans[..., None], weights

    def _sample(self, kind: str, x: Array, k: int, rtol: float, atol: Any = 0.0) -> Estimate:
        cells, amounts, weights = self._stencils(kind, x, k)
        spans = (self._span(k) * COARSER)[:, None, None]
        units = spans ** {"density": -1, "excess": 1}.get(kind, 0)
        own, least = "mass" if kind == "density" else kind, np.min(atol) / 20
        found = [
            self._level(k - i).values(own, cells[i].ravel(), rtol / 20, least / units[i, 0, 0])
            for i in range(4)
        ]
        values, noise = np.reshape(found, (4, 2, *cells.shape[1:])).swapaxes(0, 1) * units
        near = self.features.nearest_atoms(x, self._span(k), rtol)
        if near is not None:  # an atom's known shape is taken out, so that the rest is smooth
            atom, mass = near[0][:, None], near[1][:, None]
            values = values - mass * self.features.shape(kind, atom, amounts, x[:, None], spans)
        middle = values[:, :, 2]
        value, error = extrapolate(middle + ((values - middle[..., None]) * weights).sum(axis=2))
        rough = np.abs(values[0] @ _ROUGHNESS).max(axis=1) + 2 * noise[:2].max(axis=(0, 2))
        error += rough * np.abs(weights[0]).sum(axis=1)
        slope = np.abs(values[0, :, 3] - values[0, :, 2]) / self._span(k)
        ripple = self.features.ripple(self._span(k))
        error += ripple * slope * (ripple / self._span(k) if kind == "excess" else 1)
        return value, error

    def _converge(
        self,
        k: Array,
        shape: tuple[int, ...],
        estimate: Callable[[Array, int], tuple[Array, Array, Array]],
    ) -> Estimate:
        """Refine each query from level k. `estimate` gives values, errors and allowed errors."""
        value, error = np.zeros((len(k), *shape)), np.full(len(k), math.inf)
        pending, stalls = np.ones(len(k), bool), np.zeros(len(k))
        k = k.copy()
        while pending.any():
            level = int(k[pending].min())
            at = np.flatnonzero(pending & (k == level))
            try:
                found, off, allowed = estimate(at, level)
            except LimitError:
                if np.isinf(error[at]).any() and stalls[at].min() < -8:
                    raise
                # Step back: once if there is an answer already, else until something fits.
                pending[at] = np.isinf(error[at]) | (stalls[at] >= 0)
                k[at], stalls[at] = level - 1, np.minimum(stalls[at], 0) - 1
                continue
            better = off <= error[at]
            stuck = (off > 0.7 * error[at]) & (self._level(level).cells > 2**19)
            stalls[at] += stuck * (stalls[at] >= 0) * (self.features.ripple(self._span(level)) == 0)
            value[at[better]], error[at[better]] = found[better], off[better]
            excess = np.nan_to_num(off / np.maximum(allowed, 1e-300), nan=1e9).clip(1, 1e9)
            pending[at] = (
                (excess > 1)
                & (stalls[at] >= 0)
                & (stalls[at] < 2)
                & (self._span(level) > 1e-15 * self.origin + 1e-295)
            )
            k[at] += np.ceil(np.log2(excess) / 3.5).clip(1, 3).astype(int)
        return value, error

    def _first_density(self, rtol: float) -> tuple[float, float]:
        """The limit at the lowest sum, near which the density goes as a power of the distance."""
        low, spread = self.support[0], self._outline[2] or self.unit
        steps = max(1e-10 * spread, 1e-9 * low) * np.array([1, 10])
        (near, far), error = self.curve("density", low + steps, rtol)
        if abs(near - far) > 0.01 * near or not near:
            return (math.inf if near > far else 0.0), 0.0
        return near, error[0] + abs(near - far) / 4

    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> Estimate:
        if kind == "mass":
            return self.features.atoms_at(x, rtol)
        low, high = self.support
        value, error = np.zeros((2, len(x)))
        if kind == "excess":
            value = np.where(x <= low, self.book.total(self.means()) - x, 0.0)
        elif kind != "density":
            value = np.where(
                x < low * (1 - 4e-15),
                0.0,
                np.where(
                    x < high * (1 - 4e-15), self.features.lowest if (x <= low).any() else 0, 1.0
                ),
            )
            value = value if kind == "below" else 1 - value
        inside = (x > low) & (x < high * (1 - 4e-15))
        if kind == "density" and (x == low).any():
            value[x == low], error[x == low] = self._first_density(rtol)
        own, slack = x[inside], np.maximum((atol + np.zeros(len(x)))[inside], 1e-115)

        def estimate(at: Array, k: int) -> tuple[Array, Array, Array]:
            found, off = self._sample(kind, own[at], k, rtol, slack[at])
            return found, off, np.maximum(rtol * found, slack[at])

        value[inside], error[inside] = self._converge(self._entry(own), (), estimate)
        return np.where(value > error / 2, value, 0.0), np.maximum(error, -value)
