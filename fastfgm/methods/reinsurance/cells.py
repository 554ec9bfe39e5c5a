"""A survival function from its means over cells, by the piecewise parabolic method.

Each cell takes the values at its ends from the parabola that has the means of three neighbouring
cells. Of the three such parabolas it takes the straightest, which keeps clear of any atom or kink
(essentially non-oscillatory reconstruction). A parabola that would rise within its cell is replaced
by a power with the same ends and mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property

from ...families.records import AtomList
from ...numerics.tolerances import just_above

NOISE = 1e-13
"""The absolute round-off in a tail of the chain, with a margin of about five."""

# Each row gives a parabola's value at one of the four edges of its three cells, from their means.
_AT_EDGES = np.array([[11, -7, 2], [2, 5, -1], [-1, 5, 2], [2, -7, 11]]) / 6
_FAINTEST_ATOM = 1e-7  # Of the tail beside it. A smaller step may be the parabolas' own error.
_LEAST_FULLNESS = 0.02  # It keeps a power under 50, and moves a mean by 2% of a cell's mass.
_ON_A_NODE = 1e-6  # Of a cell, for an edge that is a multiple of the atoms' span.


class Cells(NamedTuple):
    lefts: FloatArray
    """Where each starts. It ends where the next does."""
    widths: FloatArray
    means: FloatArray
    firsts: FloatArray
    lasts: FloatArray
    """The values just inside its two ends."""

    @classmethod
    def of(cls, means: FloatArray, span: float) -> "Cells":
        """Equal cells from 0. Each has its own ends, which need not meet its neighbours'."""
        count, cell = len(means), np.arange(len(means))
        bends = np.pad(np.abs(np.diff(means, 2)), 2, constant_values=np.inf)
        # The centred parabola is the best where the function is smooth, so it is favoured.
        choices = np.stack([bends[1 : count + 1] / 2, bends[:count], bends[2:]])
        start = cell - np.take([1, 2, 0], choices.argmin(axis=0))
        stencils = means[start[:, None] + np.arange(3)]
        firsts, lasts = ((_AT_EDGES[cell - start + k] * stencils).sum(axis=1) for k in (0, 1))
        return cls(span * cell, np.full(count, span), means, firsts, lasts)

    def take(self, chosen: slice | BoolArray | IntArray) -> "Cells":
        return Cells(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """It never rises, and is continuous but for its atoms. It ends with its last cell."""

    cells: Cells

    @classmethod
    def of(cls, parts: list[Cells], atom_span: float | None) -> "SurvivalCurve":
        """From cells in order. It may have an atom at 0, and at each multiple of `atom_span`."""
        lefts, widths, means, firsts, lasts = map(np.concatenate, zip(*parts, strict=True))
        means = np.minimum.accumulate(means.clip(0, 1))
        firsts = firsts.clip(means, np.append(1.0, means[:-1]))
        lasts = lasts.clip(np.append(means[1:], 0.0), means)
        is_atom = lasts[:-1] - firsts[1:] > _FAINTEST_ATOM * means[:-1] + 10 * NOISE
        nodes = np.rint(lefts[1:] / atom_span) * atom_span if atom_span else 0.0
        is_atom &= np.abs(lefts[1:] - nodes) < _ON_A_NODE * widths[1:]
        between = (lasts[:-1] + firsts[1:]) / 2
        lasts[:-1], firsts[1:] = np.where(is_atom, [lasts[:-1], firsts[1:]], between)
        return cls(Cells(lefts, widths, means, firsts, lasts))

    @property
    def end(self) -> float:
        return float(self.cells.lefts[-1] + self.cells.widths[-1])

    def _place(self, x: FloatArray) -> tuple[IntArray, Cells, FloatArray, FloatArray]:
        """Each amount's cell by number and itself, how far through it lies, and its *fullness*.

        That is the cell's mean, on a scale from 0 at its last value to 1 at its first.
        """
        number = (self.cells.lefts.searchsorted(just_above(x), "right") - 1).clip(0)
        cell = self.cells.take(number)
        fullness = (cell.means - cell.lasts) / (cell.firsts - cell.lasts).clip(TINY)
        passed = ((x - cell.lefts) / cell.widths).clip(0, 1)
        return number, cell, passed, fullness.clip(_LEAST_FULLNESS, 1 - _LEAST_FULLNESS)

    def sf(self, x: FloatArray) -> FloatArray:
        _, cell, t, full = self._place(x)
        shape = (1 - t) * (1 + (6 * full - 3) * t)
        if (is_low := full < 1 / 3).any():
            shape[is_low] = (1 - t[is_low]) ** (1 / full[is_low] - 1)
        if (is_high := full > 2 / 3).any():
            shape[is_high] = 1 - t[is_high] ** (1 / (1 - full[is_high]) - 1)
        return np.asarray(cell.lasts + (cell.firsts - cell.lasts) * shape)

    @cached_property
    def _areas_past(self) -> FloatArray:
        """For each cell, the area from its end on."""
        return np.append(np.cumsum((self.cells.means * self.cells.widths)[:0:-1])[::-1], 0.0)

    def area_above(self, x: FloatArray) -> FloatArray:
        """The integral of `sf` from x to the end."""
        number, cell, t, full = self._place(x)
        u = 1 - t
        by_parabola = u**2 / 2 + (6 * full - 3) * (u**2 / 2 - u**3 / 3)
        by_powers = full * u ** (1 / full), u - (1 - full) * (1 - t ** (1 / (1 - full)))
        shape = np.select([full < 1 / 3, full > 2 / 3], by_powers, by_parabola)
        within = cell.widths * (cell.lasts * u + (cell.firsts - cell.lasts) * shape)
        return np.asarray(self._areas_past[number] + within)

    def rough_isf(self, q: FloatArray) -> FloatArray:
        """The end of the cell in which it falls to q."""
        number = np.searchsorted(-self.cells.lasts, -q).clip(max=len(self.cells.lefts) - 1)
        return np.asarray(self.cells.lefts[number] + self.cells.widths[number])

    def as_atoms(self, spacing: float, least: float) -> AtomList:
        """Its unbiased discretization, on nodes that are `spacing` of their amount apart.

        Under the amount `least`, they are as far apart as they are there.
        """
        even = np.arange(0, least, spacing * least)
        growing = least * np.exp(np.arange(0, np.log(self.end / least), spacing))
        nodes = np.union1d(np.append(even, growing), self.atoms.amounts)
        nodes = np.append(nodes[nodes < self.end], self.end)
        # An area loses its digits between two close nodes, so each mean is held to its two ends.
        tails, ends = -np.diff(self.area_above(nodes)) / np.diff(nodes), self.sf(nodes)
        masses = -np.diff(tails.clip(ends[1:], ends[:-1]), prepend=1.0, append=0.0)
        return AtomList(nodes[None, masses > 0], masses[None, masses > 0])

    @cached_property
    def atoms(self) -> AtomList:
        masses = np.append(1.0, self.cells.lasts[:-1]) - self.cells.firsts
        return AtomList(self.cells.lefts[None, masses > 0], masses[None, masses > 0])
