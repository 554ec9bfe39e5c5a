"""The moments of a discretized family that holds no random sum, in cells and with whole tails.

They are sums over all cells, such as E[X] = Σ P(X > j), and a heavy tail has too many cells to add.
So the first cells are added, and the Euler-Maclaurin formula turns the rest into an integral.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ...copulas.conditioning import Conditioning
from ...families.base import Family
from ...families.claim import ClaimFamily
from ...families.layer import LayerFamily
from ...families.order import OrderFamily
from ...families.piecewise import PiecewiseFamily
from ...families.records import AtomList, SecondMoments
from ...families.scaled import NegatedFamily
from ...numerics.order_statistics import masses_on_each_side
from ...numerics.quadrature import integrate_outward
from ...numerics.tolerances import UNSEEN_MASS
from .cells import Discretizer
from .grid import NUDGE, Discretization, Grid, move

# Cells that are summed past the last kink. The Euler-Maclaurin formula's error falls as their sixth
# power, so a family of many rows can do with fewer.
_SMOOTH_CELLS, _SMOOTH_CELLS_OF_MANY, _MANY_ROWS = 4096, 512, 64
# At most so many cells are summed up to the last kink, in 64 MiB for each array.
_MOST_CELLS = 2**23
_STATE_CELLS = 2**20  # So many cells times states are held at once, in 8 MiB.
_STENCIL = 4  # The formula's third difference takes four cells.
_GAUSS_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5  # Gauss's rule of two points gives a cell's average.
# A tail is integrated to this probability or this many times its start, and is then taken as a
# power law.
_THINNEST_TAIL, _LONGEST_TAIL = 1e-150, 1e40
# The first interval of that integral is the width of the summed cells over this.
_FIRST_INTERVALS = 16


def atom_moments(
    atoms: AtomList, centres: FloatArray, m: int, conditioning: Conditioning
) -> FloatArray:
    """(n, states, m + 1): the moments about n centres, of sorted atoms that hold all the mass."""
    amounts, masses = atoms.for_rows(len(centres))
    below, above = masses_on_each_side(masses)
    out = np.zeros((len(centres), conditioning.states, m + 1))
    cells = _STATE_CELLS // conditioning.states
    for rows in slices(len(out), cells // masses.shape[1]):
        for columns in slices(masses.shape[1], cells):
            at = rows, columns
            weighted = conditioning.masses(masses[at], below[at], above[at])
            offsets = amounts[at] - centres[rows, None]
            for j in range(1, m + 1):
                weighted = weighted * offsets
                out[rows, :, j] += weighted.sum(axis=2).T
    out[:, :, 0] = 1.0
    return out


def of_atoms(
    family: Family, grid: Grid, true: SecondMoments, conditioning: Conditioning
) -> SecondMoments:
    """The `true` moments, in cells, plus what moving the atoms adds. Unlisted atoms count too."""
    amounts, masses = np.broadcast_arrays(*family.atoms())
    before = AtomList(amounts / grid.span, masses)
    moved = move(*before, grid.rule)
    by_size = np.argsort(moved.amounts, axis=1, kind="stable")
    after = AtomList(*(np.take_along_axis(column, by_size, 1) for column in moved))

    def moment(atoms: AtomList, j: int) -> FloatArray:
        return np.asarray(((atoms.amounts - true.means[:, None]) ** j * atoms.masses).sum(axis=1))

    shift, widening = (moment(after, j) - moment(before, j) for j in (1, 2))
    centres = (before.amounts * before.masses).sum(axis=1)
    gaps_after, gaps_before = (
        conditioning.centred(atom_moments(atoms, centres, 1, conditioning)[:, :, 1])
        for atoms in (after, before)
    )
    gaps = true.gaps + (gaps_after - gaps_before)
    return SecondMoments(true.means + shift, true.variances + widening - shift**2, gaps)


def of_density(
    family: Family, grid: Grid, means_only: bool, conditioning: Conditioning
) -> SecondMoments:
    """Sums over the first cells, and the Euler-Maclaurin formula for the smooth tail after."""
    cells, n = Discretizer(family, grid, UNSEEN_MASS), family.size
    out = SecondMoments(np.empty(n), np.empty(n), np.empty((n, conditioning.states)))
    rough = (last_kinks(family) / grid.span - cells.start).clip(0, _MOST_CELLS)
    smooth = _SMOOTH_CELLS_OF_MANY if family.size > _MANY_ROWS else _SMOOTH_CELLS
    cells.width = np.minimum(cells.width + _STENCIL, np.ceil(rough) + smooth)
    for rows, width in cells.groups():
        for whole, part in zip(
            out, _of_rows(cells, rows, width, means_only, conditioning), strict=True
        ):
            whole[rows] = part
    return out


def last_kinks(family: Family) -> FloatArray:
    """For each row, the last amount at which the survival function may jump or bend."""
    if isinstance(family, LayerFamily):
        inner = np.where(family.limit < math.inf, math.inf, last_kinks(family.inner)[:, None])
        return family.per_row(family.paid(inner))
    if isinstance(family, PiecewiseFamily):
        knots = last_kinks(family.inner)[:, None]
        for piece in family.pieces[1:]:
            knots = np.maximum(knots, piece.start + np.abs(piece.start) * NUDGE)
        return family.per_row(family.paid(knots))
    # A negated risk with no upper end has all of its kinks at or under 0.
    if isinstance(family, NegatedFamily):
        return np.where(family.highs < math.inf, family.highs, 0.0)
    if isinstance(family, ClaimFamily | OrderFamily):
        return family.per_row(last_kinks(family.inner))
    if family.parts:
        return np.array([max(last_kinks(part).max() for part in family.parts)])
    return np.where(family.highs < math.inf, family.highs, family.lows)


def _sum_to_border(terms: FloatArray) -> FloatArray:
    """All but the last two terms, and what the terms after them add to their own integral."""
    first, third = terms[:, -2] - terms[:, -3], np.diff(terms[:, -_STENCIL:], 3)[:, 0]
    return np.asarray(terms[:, :-2].sum(axis=1) + first / 24 - 17 * third / 5760)


def _of_rows(
    cells: Discretizer, rows: IntArray, width: int, means_only: bool, conditioning: Conditioning
) -> SecondMoments:
    family, (span, rule) = cells.family.take(rows), cells.grid
    masses, beyond, start = cells.masses(rows, width)
    sf = np.pad(np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1))) + beyond[:, None]
    offsets = _GAUSS_POINTS if rule is Discretization.UNBIASED else (rule.edge,)
    # The border is halfway between the last cell that is summed and the next.
    border = start + width - 2.5

    past_border = sum(family.excess(((border + c) * span)[:, None])[:, 0] for c in offsets)
    from_start = _sum_to_border(sf) + past_border / (span * len(offsets))
    means = start + from_start
    if means_only:
        return SecondMoments(means, np.zeros(len(rows)), np.zeros((len(rows), conditioning.states)))

    def far_terms(at: IntArray, j: FloatArray) -> FloatArray:
        chosen = family.take(at)
        tail = sum(chosen.sf((j + c) * span) for c in offsets) / len(offsets)
        return np.stack(
            [(2 * (j - means[at, None]) + 1) * tail, *conditioning.sfs(np.asarray(tail))]
        )

    end = family.per_row(family.extent(_THINNEST_TAIL).high) / span
    end, scale = (
        np.clip(end, border, _LONGEST_TAIL * border),
        np.full(len(rows), width / _FIRST_INTERVALS),
    )
    far_variance, *far_means = integrate_outward(
        far_terms, border, end, scale, family.highs == math.inf
    )
    # Below the mean the sum runs over the cdf, so nothing large cancels.
    j, centre = np.arange(float(width)), np.minimum(np.floor(from_start), width - _STENCIL)
    cdf = np.cumsum(masses, axis=1)
    terms = (2 * (j - from_start[:, None]) + 1) * np.where(j < centre[:, None], -cdf, sf)
    variances = (from_start - centre) ** 2 + _sum_to_border(terms) + far_variance
    gaps = conditioning.centred(np.transpose(far_means))
    for part in slices(width, _STATE_CELLS // (conditioning.states * len(rows))):
        gaps += (conditioning.sfs(sf[:, part]) - sf[:, part]).sum(axis=2).T
    # The last cells are summed with the formula's own weights instead.
    last = (conditioning.sfs(sf[:, -_STENCIL:]) - sf[:, -_STENCIL:]).reshape(-1, _STENCIL)
    gaps += (_sum_to_border(last) - last.sum(axis=1)).reshape(gaps.shape[::-1]).T
    return SecondMoments(means, variances, gaps)
