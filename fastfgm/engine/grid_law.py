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
from .lattice_law import frame_sizes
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
_COARSER = 2.0 ** np.arange(4)
_Estimate = tuple[Array, Array]


def _extrapolate(levels: Array) -> _Estimate:
    """The factors make the error hold even where convergence is only linear in the span."""
    best, second, third = (4 * levels[:3] - levels[1:]) / 3
    return best, np.maximum(2 * np.abs(best - second), np.abs(second - third) / 4)


class GridLaw(Law):
    """Level k has a span of unit / 2 ** k."""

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
        ease = max(bulk / (8 * max(spread, 1e-300) * math.sqrt(self.book.d)), 1) ** 0.3
        span = np.clip(spread * ease / 20, reach / (2**14 * math.sqrt(self.book.d)), reach / 256)
        return np.asarray(np.ceil(np.log2(self.unit) - np.log2(span)).astype(int))

    def _entry(self, x: Array) -> Array:
        """The level to start from at x: one that is already there, if it is nearly the same."""
        k = self._first_level(x - self.origin)
        finest = max(self._levels, default=None)
        return k if finest is None else np.where(k == finest + 1, finest, k)

    def _stencils(self, kind: str, x: Array, k: int) -> tuple[Array, Array, Array]:
        """For each of four levels and each x: six cells, their amounts, and their weights."""
        spans, shift = (self._span(k) * _COARSER)[:, None], 0.5 * (kind in ("below", "above"))
        places = (x - self.origin) / spans - shift
        first = np.floor(places) - 2
        weights = ((places - first - 2.5)[..., None] ** _NODES) @ _LAGRANGE
        cells = first[..., None] + _NODES
        return cells, self.origin + (cells + shift) * spans[..., None], weights

    def _sample(self, kind: str, x: Array, k: int, rtol: float, atol: Any = 0.0) -> _Estimate:
        cells, amounts, weights = self._stencils(kind, x, k)
        spans = (self._span(k) * _COARSER)[:, None, None]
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
        value, error = _extrapolate(middle + ((values - middle[..., None]) * weights).sum(axis=2))
        error += np.abs(values[0] @ _ROUGHNESS).max(axis=1) + 3 * noise[:2].max(axis=(0, 2))
        slope = np.abs(values[0, :, 3] - values[0, :, 2]) / self._span(k)
        ripple = self.features.ripple(self._span(k))
        error += ripple * slope * (ripple / self._span(k) if kind == "excess" else 1)
        return value, error

    def _converge(
        self,
        k: Array,
        shape: tuple[int, ...],
        estimate: Callable[[Array, int], tuple[Array, Array, Array]],
    ) -> _Estimate:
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

    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> _Estimate:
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
        if kind == "density":  # at an end, the limit from inside
            x = np.where(x == low, low + 1e-9 * self._outline[2], x)
            inside |= x == low + 1e-9 * self._outline[2]
        own, slack = x[inside], np.maximum((atol + np.zeros(len(x)))[inside], 1e-115)

        def estimate(at: Array, k: int) -> tuple[Array, Array, Array]:
            found, off = self._sample(kind, own[at], k, rtol, slack[at])
            return found, off, np.maximum(rtol * found, slack[at])

        value[inside], error[inside] = self._converge(self._entry(own), (), estimate)
        return np.where(value > error / 2, value, 0.0), np.maximum(error, -value)

    def quantile(self, kind: str, p: Array) -> _Estimate:
        lowest, low = self.features.lowest, self.support[0]
        value, error = np.full(len(p), low), np.zeros(len(p))
        inner = np.flatnonzero(
            (lowest < p * (1 - 1e-14)) if kind == "below" else (1 - lowest > p + 2e-16)
        )
        if not len(inner) or self.support[1] == low:
            return value, error
        p = p[inner]
        reach, first = self._locate(kind, p)

        def estimate(at: Array, k: int) -> tuple[Array, Array, Array]:
            level = self._level(k)
            level.base(reach[at].max() / self._span(k))
            cell, doubt = level.quantile(kind, p[at], self.rtol / 20)
            start = self.origin + cell * self._span(k)
            found, off = self._polish(kind, p[at], start + self._span(k) / 2, k)
            if not self.features.composite:  # no risk has moved by a whole span
                sure = (doubt + self.book.d) * self._span(k)
                found, off = np.where(sure < off, start, found), np.minimum(sure, off)
            if self._span(k) <= self._sizes.get("span", math.inf):
                self._sizes = {"span": self._span(k), **frame_sizes(level)}
            return found, off, np.maximum(self.rtol * found, 1e-280)

        value[inner], error[inner] = self._converge(first, (), estimate)
        return np.clip(value, *self.support), np.where(error > 1e-280, error, 0)

    def _locate(self, kind: str, p: Array) -> _Estimate:
        """Distances from the origin that are above each quantile, but not by much, and levels."""
        guess = self._outline[0] + self.support[0] - self.origin
        reach = np.full(len(p), guess or self.unit)
        if kind == "above" and p.min() < 1e-3:
            for size in np.unique(np.floor(np.log10(p[p < 1e-3]))):
                reach[np.floor(np.log10(p)) == size] = max(
                    self.book.outline(10**size / 2)[0], reach[0]
                )
        pending = np.ones(len(p), bool)
        k = self._first_level(reach)
        while pending.any():
            k = np.where(pending, self._first_level(reach), k)
            own = int(k[pending].min())
            at, span, level = (
                np.flatnonzero(pending & (k == own)),
                self._span(own),
                self._level(own),
            )
            tail = level.values(kind, np.ceil(reach[at] / span))[0]
            short = tail < p[at] - 1e-14 if kind == "below" else tail > p[at] + 1e-14
            centre = (
                self.book.total(np.where(self.means() < math.inf, self.means(), 0)) - self.origin
            )
            reach[at[short]] += np.maximum(reach[at[short]] - centre, reach[at[short]] / 8)
            at = at[~short]
            if len(at):
                found = (level.quantile(kind, p[at], 1e-3)[0] + 2) * span
                pending[at] = (found < reach[at] / 3) & (
                    found > 1e-285 + 1e-3 * self.rtol * self.origin
                )
                reach[at] = found
        return reach, k

    def _polish(self, kind: str, p: Array, start: Array, k: int) -> _Estimate:
        """Roots of the extrapolated curve near the finest grid's own quantiles."""
        span, sign, rows = self._span(k), 1 if kind == "below" else -1, np.arange(len(p))

        def scan(x: Array) -> tuple[Array, Array, Array]:
            found = self._sample(kind, x.ravel(), k, self.rtol, self.rtol * p.min())
            value, error = np.reshape(found, (2, *x.shape))
            gap = np.maximum.accumulate(sign * (value - p[:, None]), axis=1)
            return gap, error, (gap < -4e-16 * p[:, None]).sum(axis=1)

        steps = np.linspace(-1, 1, 17)
        for width in (2, 16, 128, 1024):
            wide = start[:, None] + width * span * steps
            outer, _, cross = scan(wide)
            if ((cross > 0) & (cross < 17)).all():
                break
        missed, cross = (cross == 0) | (cross == 17), cross.clip(1, 16)
        x = wide[rows, cross - 1, None] + (wide[:, 1:2] - wide[:, :1]) * np.linspace(0, 1, 33)
        gap, noise, cross = scan(x)
        cross = cross.clip(1, 32)
        before, after, noise = gap[rows, cross - 1], gap[rows, cross], noise.max(axis=1)
        share = (-before / np.maximum(after - before, 1e-300)).clip(0, 1)
        root = x[rows, cross - 1] + share * (x[:, 1] - x[:, 0])
        # The error is how far the curve must be followed to leave the band of its own error.
        error = np.full(len(p), math.inf)
        for i in rows[~missed]:
            points, curve = np.append(wide[i], x[i]), np.append(outer[i], gap[i])
            order = np.argsort(points)
            points, curve = points[order], np.maximum.accumulate(curve[order])
            ends = np.interp([-noise[i], noise[i]], curve, points)
            inside = max(min(-curve[0], curve[-1]) / max(noise[i], 1e-300), 1e-6)
            error[i] = np.abs(ends - root[i]).max() / min(inside, 1) + 1e-6 * span
        near = self.features.nearest_atoms(root, span, self.rtol)
        if near is not None:
            atom, mass = near
            gap, noise, _ = (part[:, 0] if part.ndim > 1 else part for part in scan(atom[:, None]))
            on_it = (
                (gap >= -noise - 4e-16)
                & (gap <= mass)
                & (mass > 0)
                & (np.abs(root - atom) <= error + span / 16)
            )
            sure = on_it & (gap > noise) & (gap < mass - noise)
            root, error = np.where(on_it, atom, root), np.where(sure, 0.0, error)
        return root, np.fmin(error, np.abs(root) + 1024 * span)

    def takes(self, x: Array) -> Array:
        low, high = self.support
        found = super().takes(x)
        for end in (low, high):
            if (x == end).any() and end < math.inf:
                found |= (x == end) & (
                    self.features.lowest > 0 if end == low else self.features.atomic
                )
        return found

    def _allocated(self, kind: str, x: Array, k: int) -> tuple[Array, Array, Array]:
        """For each of four levels: allocations, the probabilities or densities, and errors."""
        cells, amounts, weights = self._stencils(kind, x, k)
        origins, shares, chances = self.features.origins, [], []
        noise = np.zeros(len(x))
        for i in range(4):
            level, span = self._level(k - i), self._span(k - i)
            own, error = level.allocate(kind, cells[i, :, 0], weights[i], self.rtol / 20)
            values = level.values(kind, cells[i].ravel(), self.rtol / 20)[0].reshape(len(x), -1)
            chance, unit = (values * weights[i]).sum(axis=1), span if kind == "mass" else 1
            shares.append((own * span + chance[:, None] * origins) / unit)
            chances.append(chance / unit)
            noise = np.maximum(noise, 3 * error * (i < 2))
        found, chance = np.array(shares), np.array(chances)
        near = self.features.nearest_atoms(x, self._span(k), self.rtol)
        if near is not None and near[1].any():
            spans = (self._span(k) * _COARSER)[:, None, None]
            shape = self.features.shape(
                "density" if kind == "mass" else kind, near[0][:, None], amounts, x[:, None], spans
            )
            blurred = (shape * weights).sum(axis=2) * near[1]
            found -= blurred[..., None] * self.features.conditional(near[0], near[1] > 0)
            chance -= blurred
        return found, chance, noise

    def _settle(self, x: Array, levels: Callable[[Array, int], _Estimate]) -> _Estimate:
        """Converge allocations, of which `levels` gives four estimates and a relative error."""
        infinite = (self.means() == math.inf)[self.book.rows]

        def estimate(at: Array, k: int) -> tuple[Array, Array, Array]:
            with np.errstate(invalid="ignore"):
                found, noise = levels(at, k)
                value, error = _extrapolate(found)
            endless = infinite & ~np.isfinite(value)
            total = np.where(endless, 0, np.abs(value)).sum(axis=1)
            off = np.where(endless, 0, error).max(axis=1) / np.maximum(total, 1e-300) + noise
            return np.where(endless, math.inf, value), off, np.where(noise < 1, self.rtol, math.inf)

        return self._converge(self._entry(x), (self.book.d,), estimate)

    def allocation(self, kind: str, x: Array) -> _Estimate:
        out, error = np.zeros((len(x), self.book.d)), np.zeros(len(x))
        lows, lowest = self.book.ends[0][self.book.rows], x <= self.support[0]
        held = lowest.copy()
        if lowest.any():
            at_lowest = self.features.lowest * lows
            out[lowest] = at_lowest if kind == "mass" else self.means()[self.book.rows] - at_lowest
        if kind == "mass" and self.features.separable:
            mass = self.features.atoms_at(x, self.rtol)[0] * ~lowest
            out += mass[:, None] * self.features.conditional(x, mass > 0)
            held |= mass > 0
        own = x[~held]

        def levels(at: Array, k: int) -> _Estimate:
            found, _, noise = self._allocated(kind, own[at], k)
            value, rough = self._sample(
                "density" if kind == "mass" else kind, own[at], k, self.rtol
            )
            return found, noise + np.minimum(rough / np.maximum(value, 1e-300), 0.5) * (noise < 1)

        out[~held], error[~held] = self._settle(own, levels)
        return out, error

    def tail_shares(self, tail: Array, at: Array) -> _Estimate:
        out, error = np.zeros((len(at), self.book.d)), np.zeros(len(at))
        low, high = self.support
        lows, lowest, highest = self.book.ends[0][self.book.rows], at <= low, at >= high
        out[lowest] = self.means()[self.book.rows] - (1 - tail[lowest, None]) * lows
        if highest.any():
            out[highest] = tail[highest, None] * self.tops()[self.book.rows]
        inner = ~lowest & ~highest
        tail, own = tail[inner], at[inner]

        def levels(at: Array, k: int) -> _Estimate:
            """What a level's tail lacks of its due is made up with the outcomes at VaR."""
            found, chance, noise = self._allocated("above", own[at], k)
            first = np.floor((own[at] - self.origin) / self._span(k)) - 1
            cells = self._level(k).allocate("mass", first, np.ones((len(at), 4)), 1e-3)[0].clip(0)
            cells *= ((own[at] - self.origin) / np.maximum(cells.sum(axis=1), 1e-300))[:, None]
            at_var = cells + self.features.origins
            near = self.features.nearest_atoms(own[at], self._span(k), self.rtol)
            if near is not None and (on_it := (near[0] == own[at]) & (near[1] > 0)).any():
                at_var[on_it] = self.features.conditional(own[at], on_it)[on_it]
            return found + (tail[at] - chance)[..., None] * at_var, noise

        out[inner], error[inner] = self._settle(own, levels)
        return out, error
