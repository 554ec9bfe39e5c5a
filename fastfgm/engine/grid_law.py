"""Quantiles and allocations on the automatic grid."""

import math
from collections.abc import Callable

import numpy as np
from fastfgm_kernels.protocol import Array

from .grid_curves import COARSER, Estimate, GridCurves, extrapolate
from .lattice_law import frame_sizes, snap


class GridLaw(GridCurves):
    def quantile(self, kind: str, p: Array) -> Estimate:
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

    def _locate(self, kind: str, p: Array) -> Estimate:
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

    def _polish(self, kind: str, p: Array, start: Array, k: int) -> Estimate:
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
        # A jump or a bend between two samples makes the straight line between them unsafe.
        rises = np.diff(gap)
        beside = np.stack([rises[rows, (cross - 2).clip(0)], rises[rows, cross.clip(max=31)]])
        bend = np.abs(beside - (after - before)).max(axis=0) / np.maximum(after - before, 1e-300)
        error += (x[:, 1] - x[:, 0]) * bend.clip(max=1)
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
        elif (breaks := self.features.nearest_breaks(root, span)) is not None:
            atom = breaks
            gap, noise, _ = scan(np.stack([atom - 1e-6 * span, atom], axis=1))
            margin = np.minimum(-gap[:, 0], gap[:, 1]) - noise.max(axis=1)
            # By Markov's inequality, mass that is only near the atom would have shown as noise.
            off = 10 * span * noise.max(axis=1) / np.maximum(margin, 1e-150)
            root, error = np.where(off < error, atom, root), np.minimum(off, error)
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
            spans = (self._span(k) * COARSER)[:, None, None]
            shape = self.features.shape(
                "density" if kind == "mass" else kind, near[0][:, None], amounts, x[:, None], spans
            )
            blurred = (shape * weights).sum(axis=2) * near[1]
            found -= blurred[..., None] * self.features.conditional(near[0], near[1] > 0)
            chance -= blurred
        return found, chance, noise

    def _settle(self, x: Array, levels: Callable[[Array, int], Estimate]) -> Estimate:
        """Converge allocations, of which `levels` gives four estimates and a relative error."""
        infinite = (self.means() == math.inf)[self.book.rows]

        def estimate(at: Array, k: int) -> tuple[Array, Array, Array]:
            with np.errstate(invalid="ignore"):
                found, noise = levels(at, k)
                value, error = extrapolate(found)
            endless = infinite & ~np.isfinite(value)
            total = np.where(endless, 0, np.abs(value)).sum(axis=1)
            off = np.where(endless, 0, error).max(axis=1) / np.maximum(total, 1e-300) + noise
            return np.where(endless, math.inf, value), off, np.where(noise < 1, self.rtol, math.inf)

        return self._converge(self._entry(x), (self.book.d,), estimate)

    def allocation(self, kind: str, x: Array) -> Estimate:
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

        def levels(at: Array, k: int) -> Estimate:
            found, _, noise = self._allocated(kind, own[at], k)
            value, rough = self._sample(
                "density" if kind == "mass" else kind, own[at], k, self.rtol
            )
            return found, noise + np.minimum(rough / np.maximum(value, 1e-300), 0.5) * (noise < 1)

        out[~held], error[~held] = self._settle(own, levels)
        return out, error

    def tail_shares(self, tail: Array, at: Array) -> Estimate:
        out, error = np.zeros((len(at), self.book.d)), np.zeros(len(at))
        low, high = self.support
        lows, lowest, highest = self.book.ends[0][self.book.rows], at <= low, at >= high
        out[lowest] = self.means()[self.book.rows] - (1 - tail[lowest, None]) * lows
        if highest.any():
            out[highest] = tail[highest, None] * self.tops()[self.book.rows]
        inner = ~lowest & ~highest
        tail, own = tail[inner], at[inner]

        def levels(at: Array, k: int) -> Estimate:
            """What a level's tail lacks of its due is made up with the outcomes at VaR."""
            found, chance, noise = self._allocated("above", own[at], k)
            first = np.floor(snap((own[at] - self.origin) / self._span(k))) - 1
            breaks, weights = (
                self.features.nearest_breaks(own[at], self._span(k)),
                np.ones((len(at), 4)),
            )
            if breaks is not None:  # an atom is what its cell holds over its neighbours
                weights[breaks == own[at]] = -0.5, 1, -0.5, 0
            cells = self._level(k).allocate("mass", first, weights, 1e-3)[0].clip(0)
            cells *= ((own[at] - self.origin) / np.maximum(cells.sum(axis=1), 1e-300))[:, None]
            at_var = cells + self.features.origins
            near = self.features.nearest_atoms(own[at], self._span(k), self.rtol)
            if near is not None and (on_it := (near[0] == own[at]) & (near[1] > 0)).any():
                at_var[on_it] = self.features.conditional(own[at], on_it)[on_it]
            return found + (tail[at] - chance)[..., None] * at_var, noise

        out[inner], error[inner] = self._settle(own, levels)
        return out, error
