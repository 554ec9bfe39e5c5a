"""The masses of a family's cells, for a family that holds no random sum.

A row starts where its mass does, and ends where all but `least_mass` of it is in, or sooner if it
is cut. The mass past its end is returned beside it, never dropped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...families.base import Family
from ...families.mixture import MixtureFamily
from ...families.table import DiscreteFamily
from ...families.wrapper import RisingFunction
from ...numerics.quadrature import integrate
from .. import costs
from .grid import NUDGE, Discretization, Grid, move
from .smooth import SHORTEST_ROW, masses_by_tiles

_SHORT_ROW = 64  # Padding a row to so many cells costs less than giving it a matrix of its own.
_SPARE_CELLS = 4096  # A table is not copied to save fewer cells of padding.

_FEW_ATOMS = 4  # With more atoms, the survival function is seldom smooth over six cells.
# Six edges give a cell's average if their higher differences are under this part of its mass.
_STRAIGHT = 1e-6
_ROUND_OFF = 1e-14  # This is the relative round-off in a survival function.
# It is the tolerance of Simpson's rule, which leaves Lobatto's right to some ten digits.
_AVERAGE_RTOL = 1e-5
# Within this factor of the least probability, a cell's own digits cannot matter.
_AVERAGE_ATOL = 1e4
_UNSEEN_TAIL = 1e-22  # With that factor, it leaves errors well under the round-off of 1.

_SAME_END = 1e-13  # An atom this near an end of the support, relatively, is at that end.
_JUST_INSIDE = 1e-10  # This moves an end off a cell's edge by more than `NUDGE`.


class CellMasses(NamedTuple):
    """n rows of one width."""

    masses: FloatArray
    """(n, width), or (n, ranks, width) if they are those of minima and maxima already."""
    beyond: FloatArray
    """(n,) or (n, ranks): the mass past the last column."""
    start: FloatArray
    """(n,): the cell that the first column stands for."""


class CellRange(NamedTuple):
    """The first and the last cell that each row can take."""

    first: FloatArray
    last: FloatArray


def width_class(width: FloatArray | float) -> FloatArray:
    """Rows of one class differ in width by a factor of √2 at most, or are all short."""
    return np.asarray(np.ceil(2 * np.log2(np.maximum(width, _SHORT_ROW))))


class Discretizer:
    """A family on a grid. It knows each row's `start` and `width` before it allocates a cell."""

    def __init__(self, family: Family, grid: Grid, least_mass: float) -> None:
        self.family, self.grid, self.least_mass = family, grid, least_mass
        low, high = map(family.per_row, family.extent(least_mass))
        self.start = np.maximum(np.floor(low / grid.span * (1 + NUDGE)), 0)
        with np.errstate(over="ignore"):
            self.width = np.maximum(np.ceil(high / grid.span * (1 - NUDGE)) - self.start, 0) + 1

    def cap(self, end: float) -> None:
        """Let no row reach cell `end`."""
        self.start = np.minimum(self.start, end - 1)
        self.width = np.minimum(self.width, end - self.start)

    def as_given(self) -> CellMasses | None:
        """The family's own pmfs, if those will do as they are. It saves copying a large book."""
        pmfs = _pmfs_on(self.family, self.grid.span)
        if pmfs is None or self.width.max() < 2:
            return None
        if pmfs.masses.size > 2 * self.width.sum() + _SPARE_CELLS:
            return None
        return CellMasses(pmfs.masses, np.zeros(pmfs.size), np.zeros(pmfs.size))

    def groups(self, cut: float = math.inf) -> Iterator[tuple[IntArray, int]]:
        """Cache-sized sets of rows of similar width, each with that width, of `cut` at most."""
        width = np.minimum(self.width, cut)
        classes = width_class(width)
        for of_class in np.unique(classes):
            rows = np.flatnonzero(classes == of_class)
            widest = int(width[rows].max())
            at_once = costs.CACHED_TILED_CELLS if self._is_tiled(widest) else costs.CACHED_CELLS
            for part in slices(len(rows), at_once // widest):
                yield rows[part], widest

    def _is_tiled(self, width: int) -> bool:
        is_plain = (
            not self.family.traits.has_atoms and self.grid.rule is not Discretization.UNBIASED
        )
        return is_plain and width >= SHORTEST_ROW

    def masses(self, rows: IntArray, width: int) -> CellMasses:
        """The first `width` cells of those rows."""
        (span, rule), start = self.grid, self.start[rows]
        if (pmfs := _pmfs_on(self.family, span)) and (self.width[rows] <= width).all():
            cells = start[:, None].astype(np.int64) + np.arange(width)
            last = pmfs.masses.shape[1] - 1
            masses = pmfs.masses[rows[:, None], np.minimum(cells, last)] * (cells <= last)
            return CellMasses(masses, np.zeros(len(rows)), start)
        family = self.family.take(rows)
        if family.traits.is_discrete:
            return _binned(family, self.grid, start, width)
        if rule is Discretization.UNBIASED:
            left_edges = (start[:, None] + np.arange(width)) * span
            cdf, sf = _cell_averages(family, left_edges, span, self.least_mass)
        elif self._is_tiled(width):
            masses = masses_by_tiles(family, start + rule.edge, span, width)
            beyond = family.sf((start[:, None] + (width - 1 + rule.edge)) * span)
            return CellMasses(masses, beyond[:, 0], start)
        else:
            edges = start[:, None] + (np.arange(width) + rule.edge)
            edges *= span
            if family.traits.has_atoms:
                edges *= 1 + (NUDGE if rule is Discretization.LOWER else -NUDGE)
            sf = family.sf(edges)
            cdf = family.cdf(edges[:, : np.count_nonzero(sf.max(axis=0) > 0.5) + 1])
        return CellMasses(_differences(cdf, sf), sf[:, -1], start)


def unbiased_tails(family: Family, span: float, width: int) -> FloatArray:
    """The mean of a single risk's survival function over each of the first cells from 0.

    Those are the tails of its unbiased discretization.
    """
    # The atoms and the densities of a mixture each have a quick way, but not the two together.
    if isinstance(family, MixtureFamily):
        return family.average(lambda part: unbiased_tails(part, span, width))
    if isinstance(family, RisingFunction) and isinstance(family.inner, MixtureFamily):
        return family.inner.average(lambda x: unbiased_tails(family.with_parts([x]), span, width))
    if family.traits.is_discrete:
        masses, beyond, _ = _binned(family, Grid(span, Discretization.UNBIASED), np.zeros(1), width)
        return np.cumsum(np.append(masses[0, 1:], beyond)[::-1])[::-1]
    edges = span * np.arange(width)[None]
    return np.asarray(_cell_averages(family, edges, span, _UNSEEN_TAIL, needs_cdf=False)[1][0])


def _pmfs_on(family: Family, span: float) -> DiscreteFamily | None:
    return family if isinstance(family, DiscreteFamily) and family.span == span else None


def _binned(family: Family, grid: Grid, start: FloatArray, width: int) -> CellMasses:
    amounts, masses = family.atoms(float((start.max() + width + 1) * grid.span))
    cells, masses = move(amounts / grid.span, masses, grid.rule)
    # The last bin takes all the mass beyond the row.
    bins = np.clip(cells - start[:, None], 0, width).astype(np.int64)
    bins += (width + 1) * np.arange(len(start))[:, None]
    weights = np.broadcast_to(masses, bins.shape).ravel()
    binned = np.asarray(np.bincount(bins.ravel(), weights, len(start) * (width + 1)), float)
    binned = binned.reshape(len(start), -1)
    return CellMasses(binned[:, :-1], binned[:, -1], start)


def _differences(cdf: FloatArray, sf: FloatArray) -> FloatArray:
    """Cell masses from the cdf, known up to the median at least, or the sf: the smaller of them."""
    masses, left = np.empty(sf.shape), cdf.shape[1]
    np.subtract(sf[:, :-1], sf[:, 1:], out=masses[:, 1:])
    np.copyto(masses[:, 1:left], cdf[:, 1:] - cdf[:, :-1], where=sf[:, 1:left] > 0.5)
    masses[:, 0] = cdf[:, 0]
    return np.maximum(masses, 0, out=masses)


def _cell_averages(
    family: Family, left_edges: FloatArray, span: float, least_mass: float, needs_cdf: bool = True
) -> tuple[FloatArray, FloatArray]:
    """The averages between each two cells of the cdf, up to the median at least, and of the sf.

    A cdf that keeps its digits takes a quadrature in each cell, so it is found only at need.
    """
    n, width = left_edges.shape
    sf = family.sf(left_edges)
    is_left = (sf > 0.5) & needs_cdf
    averages, rough = np.empty((n, width)), np.ones((n, width), bool)
    if width > _SHORT_ROW and family.atoms().masses.shape[1] < _FEW_ATOMS:
        # Where the tail is smooth, the polynomial through six edges gives the average.
        pairs = [sf[:, i : width - 5 + i] + sf[:, 5 - i : width - i] for i in range(3)]
        averages[:, 2:-3] = (11 * pairs[0] - 93 * pairs[1] + 802 * pairs[2]) / 1440
        drops = -np.diff(sf)
        # The lower difference catches a kink that the higher one happens to miss.
        bends = np.abs(np.diff(drops, 4)) + np.abs(np.diff(drops[:, 1:], 3)) / 30
        allowed = _STRAIGHT * drops[:, 2:-2] + _ROUND_OFF * sf[:, 2:-3]
        rough[:, 2:-3] = is_left[:, 2:-3] | (bends > allowed)

    def smaller_side(cells: IntArray, x: FloatArray) -> FloatArray:
        out, left = np.empty((1, *x.shape)), is_left.ravel()[cells]
        if left.any():
            out[0, left] = family.take(cells[left] // width).cdf(x[left])
        if not left.all():
            out[0, ~left] = family.take(cells[~left] // width).sf(x[~left])
        return out

    cells = np.flatnonzero(rough)
    intervals = left_edges[rough], np.full(len(cells), span), np.arange(len(cells))
    sums = integrate(
        smaller_side, cells, *intervals, rtol=_AVERAGE_RTOL, atol=_AVERAGE_ATOL * least_mass
    )
    averages[rough] = sums[0] / span
    split = int(np.count_nonzero(is_left.any(axis=0))) + 1
    cdf = np.where(is_left[:, :split], averages[:, :split], 1 - averages[:, :split])
    return cdf, np.where(is_left, 1 - averages, averages)


def plain_cell_range(family: Family, grid: Grid) -> CellRange:
    span, rule = grid
    if pmfs := _pmfs_on(family, span):
        return CellRange(pmfs.used.first.astype(float), pmfs.used.last.astype(float))
    is_bounded = family.highs < math.inf
    low = family.lows[:, None] / span
    high = np.where(is_bounded, family.highs, family.lows)[:, None] / span
    # An end of the support that holds no atom is never taken, so its cell may be empty.
    if not family.traits.is_discrete:
        amounts, masses = family.atoms(0.0)

        def holds_atom(end: FloatArray) -> BoolArray:
            return np.asarray((masses * np.isclose(amounts / span, end, _SAME_END, 0)).any(axis=1))

        low = np.where(holds_atom(low)[:, None], low, low * (1 + _JUST_INSIDE) + _JUST_INSIDE)
        high = np.where(holds_atom(high)[:, None], high, high * (1 - _JUST_INSIDE))
    down = up = rule
    if rule is Discretization.UNBIASED:
        down, up = Discretization.UPPER, Discretization.LOWER
    first, last = move(low, np.ones(1), down).amounts, move(high, np.ones(1), up).amounts
    return CellRange(first[:, 0], np.where(is_bounded, last[:, 0], math.inf))
