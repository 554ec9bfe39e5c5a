"""The sum's moment generating function, and the bounds and tilts that come from it."""

import math

import numpy as np
from fastfgm_kernels.protocol import Array, Backend

from ...risks.discretize import Piece
from ..structure import Structure
from .sheet import DEEP, Sheet

_DEPTH = 41.0  # minus the log of the mass that a window may leave out


class Outline:
    """Where the sum of a sheet's rows lies, and how far its cut lets it be trusted."""

    def __init__(
        self, sheet: Sheet, structure: Structure, backend: Backend, gains: Array | None = None
    ) -> None:
        self.low, self.high, self.valid = 0.0, sheet.span, sheet.exact_to
        self.leak = 0.0
        """The most that the cut can add to a probability at or below `valid`."""
        if len(sheet.repeats) * sheet.span < 20_000 or sheet.span < 64:
            return
        for steep in (False, True):
            tilts, logs, steepest = sheet.mgf(backend, steep)
            if gains is not None:
                logs = logs + np.log(np.maximum(gains, 1e-300))[:, :, None]
            # A bound that holds for any copula shows which tilts are worth the exact contraction.
            growth = sheet.repeats @ np.maximum(logs[:, 0], logs[:, 1])
            ends, down = (growth + _DEPTH) / np.abs(tilts), tilts < 0
            bests = [np.flatnonzero(side)[ends[side].argmin()] for side in (down, ~down)]
            gains_at_ends = ends[[1, -2]] - ends[[0, -1]]
            if steepest or gains_at_ends.max() < 0.1 * ends[bests].sum():
                break
        ratio = tilts / np.where(down, *tilts[bests])
        useful = (ratio < 2.1) & (ratio > 0.24)
        growth[useful] = np.fmin(growth[useful], structure.log_expect(logs[:, :, useful])[0])
        ends = (growth + _DEPTH) / tilts
        self.low = min(max(math.floor(ends[down].max()), 0), sheet.span)
        self.high = max(min(math.ceil(ends[~down].min()), sheet.span), self.low)
        if self.valid < math.inf:
            # With one risk past its cut, the others still add at least this much.
            factor = min(1e-13 if sheet.floor <= DEEP else 1e-6, 1e-17 / sheet.lost)
            others = growth[down] - logs[:, :, down].min(axis=(0, 1))
            self.valid += max(math.floor(((others - math.log(factor)) / tilts[down]).max()), 0)
            self.leak = 2 * sheet.lost * factor


class Tilter:
    """Tilts a sheet by exp(t j), in logs, so that no scale is too large or too small."""

    def __init__(self, sheet: Sheet, structure: Structure) -> None:
        self.sheet, self.structure = sheet, structure
        self._logs = []
        for panel in sheet.stack.panels:
            pairs = panel.masses
            if pairs.ndim == 2:
                pairs = structure.host.order_pairs(pairs, panel.beyond, np.arange(len(pairs)))
            self._logs.append(np.log(pairs, out=np.full(pairs.shape, -1e9), where=pairs > 0))

    def _rows(self, tilt: float) -> tuple[list[Array], Array]:
        """Each panel's tilted pmfs, and the (rows, 2) logs of what each was divided by."""
        pmfs, sizes = [], np.empty((len(self.sheet.repeats), 2))
        for panel, logs in zip(self.sheet.stack.panels, self._logs, strict=True):
            terms = logs + tilt * np.arange(logs.shape[2])
            top = terms.max(axis=2, keepdims=True)
            np.exp(np.maximum(np.subtract(terms, top, out=terms), -600, out=terms), out=terms)
            total = terms.sum(axis=2, keepdims=True)
            pmfs.append(np.divide(terms, total, out=terms))
            sizes[panel.rows] = (top + np.log(total))[:, :, 0]
        return pmfs, np.maximum(sizes, sizes.max(axis=1, keepdims=True) - 600)

    def toward(self, target: float, guess: float) -> float:
        """The tilt that puts the mean near `target`. `guess` gives its sign and rough size."""
        from scipy.optimize import minimize_scalar

        def bound(tilt: float) -> float:
            growth = self.structure.log_expect(self._rows(tilt)[1][:, :, None])[0][0]
            return float(np.nan_to_num(growth, nan=1e300) - tilt * (target - self.sheet.offset))

        points = [0.0, 0.0, guess]
        values = [bound(0.0), bound(guess)]
        while values[-1] < values[-2] - 0.05 and abs(points[-1]) < 400:
            points.append(2 * points[-1])
            values.append(bound(points[-1]))
        if values[-1] < values[-2]:  # an end of the support, which holds nearly all the mass now
            return points[-1]
        limits = sorted((points[-3], points[-1]))
        options = {"xatol": 1e-3 * abs(points[-1])}
        return float(minimize_scalar(bound, bounds=limits, method="bounded", options=options).x)

    def apply(self, tilt: float) -> tuple[Sheet, Array, float]:
        """The tilted sheet, the gains that reweigh I, and log E[exp(t (S - offset))]."""
        pmfs, sizes = self._rows(tilt)
        (growth,), scales = self.structure.log_expect(sizes[:, :, None])
        repeats, stack = self.sheet.repeats, self.sheet.stack
        gains = np.exp(sizes - scales - (growth - repeats @ scales[:, 0]) / repeats.sum())
        pieces = [
            (panel.rows, Piece(own, np.zeros((len(own), 2)), stack.start[panel.rows]))
            for panel, own in zip(stack.panels, pmfs, strict=True)
        ]
        return Sheet(pieces, repeats, 0.0, 0.0), gains, float(growth)
