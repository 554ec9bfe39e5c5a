"""Quadrature rules for the Laplace transform of a risk, E[exp(-s X)].

A rule is a set of weighted points and polynomial panels, at the risk's own scale. The risk's law in
each hidden state is a function of its own cdf, so all states share the points and panels, and
differ only in their masses.

A risk is capped where any larger loss would put the sum past every amount that is asked about. The
cap changes no probability at those amounts, and what it takes off the mean is kept apart.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.cpu.laplace import means_and_variances
from fastfgm_kernels.measures import GAUSS_NODES, GAUSS_WEIGHTS, Measures

from ....copulas.conditioning import Conditioning
from ....families.base import Family
from ....families.records import AtomList
from ...discretization.summed_moments import last_kinks
from .banded_panels import BandedPanels, sums_by_row

FEW_RISKS = 100
"""A book with fewer is short: its sum may be rough, and its time goes on calls, not arithmetic."""

TABLE_ORDER = 16
"""The error of the small rows' tables falls as this power of `Quadrature.table_steps`."""

# Past its cap, a tail is integrated on this many panels of this width in log x. From there, which
# is exp(20) times the cap, it is taken to be a power law.
_FAR_PANELS, _FAR_WIDTH = 5, 4.0
_LEAST_DECAY = 1e-9  # It keeps the branch of a `where` that is not taken from dividing by 0.


@dataclass(frozen=True)
class Quadrature:
    """What a rule must get right."""

    tolerance: float
    """The relative error of each risk's tail probabilities."""
    least_probability: float
    """The tolerance applies down to this. Under it, the error is absolute."""
    frequency: float
    """The fastest wave that the rule will be integrated against."""
    reach: float
    """A risk is capped this far above its median."""
    risks: int
    """How many risks' errors add up."""
    noise: float = 0.0
    """If above 0, the risks' own probabilities are round-off under it, and their tails end there.
    """
    is_tilted: bool = False
    """Whether it serves a far tail, where the damping weighs the risks' own tails heavily."""
    is_left_tail: bool = False
    """Whether it is the cdf that must keep its digits, and not the survival function."""
    moments_frequency: float = math.inf
    """Rows that are small beside waves of this frequency are taken by their moments."""
    is_for_high_sums: bool = False
    """If so, those rows may have too few claims to smooth a sum that is near its mean."""
    table_steps: float = 1.0
    """Those of a pool's table, over the usual ones. Small random sums' lattices follow suit."""

    def without_moments(self) -> "Quadrature":
        return replace(self, moments_frequency=math.inf, is_for_high_sums=False, table_steps=1.0)

    @property
    def negligible(self) -> float:
        """A probability that may be left out."""
        return self.noise or self.tolerance * self.least_probability


class Rule(NamedTuple):
    """Some rows of a family, each capped. All but the measures have one value a row."""

    rows: IntArray
    measures: Measures
    atoms: Measures | None
    """The points that are true atoms, or None if there is none."""
    means: FloatArray
    """(states, rows), of the capped risks as the measures have them."""
    variances: FloatArray
    """Of the risks themselves. NaN where the cap has cut off too much of the tail to tell."""
    cut_off_means: FloatArray
    """What the cap takes off each mean."""
    misfits: FloatArray
    """The error in a probability, where the tolerance could not be met."""
    banded: BandedPanels | None = None
    """The panels, if some states are rare. The measures then have only the points."""

    def mixed(self, weights: FloatArray) -> Measures:
        """In one state, which mixes all with those weights."""
        measures = self.measures
        if self.banded:
            return self.banded.mixed(measures, weights)
        return measures._replace(
            totals=(weights @ measures.totals)[None],
            point_masses=(weights @ measures.point_masses)[None],
            panel_masses=np.tensordot(weights, measures.panel_masses, 1)[None],
        )

    def atom_measures(self) -> Measures:
        """Its atoms, or empty measures for the same rows and states if it has none."""
        if self.atoms is not None:
            return self.atoms
        states, size = self.measures.totals.shape
        starts, no_masses = np.zeros(size + 1, np.int64), np.zeros((states, 0))
        return Measures.of_points(starts, np.zeros(0), no_masses, np.zeros((states, size)))


def row_starts(rows: IntArray, size: int) -> IntArray:
    """Where each of `size` rows starts in a sorted list of row numbers, and then the list's end."""
    return np.searchsorted(rows, np.arange(size + 1))


def point_measures(rows: IntArray, amounts: FloatArray, masses: FloatArray, size: int) -> Measures:
    """From points in order of row, with (states, points) masses."""
    starts = row_starts(rows, size)
    return Measures.of_points(
        starts, amounts, np.ascontiguousarray(masses), sums_by_row(masses, starts)
    )


def measures_of_atoms(atoms: AtomList, masses: FloatArray | None = None) -> Measures:
    """The atoms that have mass, each once. `masses` is (states, n, m), and replaces their own."""
    masses = atoms.masses[None] if masses is None else masses
    rows, columns = np.nonzero(masses.any(axis=0))
    amounts, masses = atoms.amounts[rows, columns], masses[:, rows, columns]
    is_repeat = (amounts[1:] == amounts[:-1]) & (rows[1:] == rows[:-1])
    if is_repeat.any():
        firsts = np.flatnonzero(np.append(True, ~is_repeat))
        rows, amounts, masses = rows[firsts], amounts[firsts], np.add.reduceat(masses, firsts, 1)
    return point_measures(rows, amounts, masses, len(atoms.amounts))


class Caps(NamedTuple):
    amounts: FloatArray
    is_cut: BoolArray
    """Whether each row has a tail past its cap that matters."""
    are_far_out: bool = False
    """Whether they cut off only the ends of long tails, which are then smooth."""


def _excess_moments(family: Family, caps: FloatArray) -> tuple[FloatArray, FloatArray]:
    """E[(X - cap)+] and E[(X - cap)+ ** 2], by Gauss's rule in log x and then as a power law."""
    logs = (np.arange(_FAR_PANELS)[:, None] + (GAUSS_NODES + 1) / 2).ravel() * _FAR_WIDTH
    x = caps[:, None] * np.exp(np.append(logs, _FAR_PANELS * _FAR_WIDTH))
    weights, index = np.tile(GAUSS_WEIGHTS, _FAR_PANELS) * (_FAR_WIDTH / 2), family.tail_indices

    def integral(values: FloatArray, power: int) -> FloatArray:
        """Over log x, of values that are x ** power times the survival function."""
        rest = values[:, -1] / (index - power).clip(_LEAST_DECAY)
        return np.where(index > power, values[:, :-1] @ weights + rest, np.inf)

    weighted = family.sf(x) * x
    first, second = integral(weighted, 1), integral(weighted * x, 2)
    return first, 2 * np.where(index > 2, second - caps * np.where(index > 2, first, 0), np.inf)


def with_moments(
    family: Family,
    conditioning: Conditioning,
    measures: Measures,
    atoms: Measures | None,
    caps: Caps,
    misfits: FloatArray,
    banded: BandedPanels | None = None,
) -> Rule:
    """The rule of those measures, with what their caps leave out of the mean and the variance."""
    measures = measures._replace(totals=np.ones_like(measures.totals))
    if banded:
        measures = measures._replace(totals=1 - banded.totals(conditioning.states))
        state_means = banded.state_means(measures)
        (means,), (variances,) = means_and_variances(banded.mixed(measures, conditioning.chances))
    else:
        state_means, state_variances = means_and_variances(measures)
        means = conditioning.mean_of(state_means)
        variances = conditioning.mean_of(state_variances + (state_means - means) ** 2)
    cut_off_means, is_smooth = np.zeros(family.size), np.zeros(family.size, bool)
    if caps.are_far_out and caps.is_cut.any():
        is_smooth = caps.is_cut & (family.highs == math.inf) & (last_kinks(family) <= caps.amounts)
    if len(rows := np.flatnonzero(is_smooth)):
        first, second = _excess_moments(family.take(rows), caps.amounts[rows])
        with np.errstate(invalid="ignore"):
            cross_terms = (2 * (caps.amounts[rows] - means[rows]) - first) * first
            variances[rows] += np.where(second < math.inf, second + cross_terms, math.inf)
        cut_off_means[rows] = first
    is_rough = caps.is_cut & ~is_smooth
    variances[is_rough] = math.nan
    # A closed form for the excess over the cap goes before the quadrature above.
    if len(rows := np.flatnonzero(caps.is_cut if family.traits.has_quick_mean else is_rough)):
        cut = family.take(rows)
        cut_off_means[rows] = cut.per_row(cut.excess(caps.amounts[rows, None]))
    every_row = np.arange(family.size)
    return Rule(every_row, measures, atoms, state_means, variances, cut_off_means, misfits, banded)
