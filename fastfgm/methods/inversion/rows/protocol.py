"""What every kind of row gives the inversion. A new kind is one more subclass of `Rows`.

One that can list its atoms and its claims is a subclass of `FittedRows`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.measures import (
    NODES,
    NUFFT_PANELS,
    NUFFT_POINTS,
    NUFFT_STATES,
    Arguments,
    Measures,
)
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT, Backend

from ....copulas.conditioning import last_from_others
from ....families.base import Family
from ...discretization import moments
from ..atoms.components import Components
from .rule import Rule

_MANY_POINTS = 200  # In a row. Its sum needs a long series, which takes them by matrix products.


class RowMoments(NamedTuple):
    """One value for each row, but for `state_gaps`."""

    means: FloatArray
    """Of the capped risk, as its transform has it."""
    cut_off_means: FloatArray
    """The rest of the true mean."""
    state_gaps: FloatArray
    """(rows, states): the mean in each state less the risk's, or 0 if the risks are independent.

    If some states are rare, both are those of the capped risk.
    """
    misfits: FloatArray
    """The error in a probability that could not be brought within the tolerance."""
    shifts: FloatArray
    """About how far the errors of a table move its mass, or the signed error of a moment rule."""
    gap_errors: FloatArray
    """The most by which a small random sum's lattices are likely to miss one of its state gaps."""

    @classmethod
    def joined(cls, parts: Iterable["RowMoments"]) -> "RowMoments":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Claims(NamedTuple):
    """The single losses that some rows are made of."""

    rows: IntArray
    measures: Measures
    atoms: Measures | None
    counts: FloatArray | None
    """The mean number of them in each row, if it is a random sum."""


class Cost(NamedTuple):
    """The work of a transform, counted in points, and the memory that the rows take."""

    points: int
    """For one frequency."""
    atom_points: int
    """The same, for the transform of the atoms alone."""
    nufft_points: int
    """Each of these is worked on once for a run of frequencies, however long."""
    nbytes: int

    @classmethod
    def of_rules(cls, rules: list[Rule]) -> "Cost":
        bands = [band.measures for rule in rules if rule.banded for band in rule.banded.bands]
        all_measures = [rule.measures for rule in rules] + bands
        return cls(
            sum(map(_points, all_measures)),
            sum(_points(rule.atoms) for rule in rules if rule.atoms),
            sum(nufft_points(rule.measures) for rule in rules),
            sum(2 * measures.nbytes for measures in all_measures),
        )

    @classmethod
    def total(cls, parts: Iterable["Cost"]) -> "Cost":
        return cls(*map(sum, zip(cls(0, 0, 0, 0), *parts, strict=True)))


class Integrand(NamedTuple):
    """Which transform is wanted. The plain one is E[exp(-s (X - centre))]."""

    atoms_only: bool = False
    """Whether it is over the outcomes in which the risk is on an atom."""
    is_weighted: bool = False
    """Whether it has a further factor X, as a share needs."""


class Rows(ABC):
    """Some of a book's rows, all of one kind. Every array follows the order of `rows`."""

    rows: IntArray
    moments: RowMoments
    cost: Cost
    omitted: FloatArray = np.zeros(LAST_MOMENT - DEGREE)
    """If its transforms are cut-off series, the sums of the coefficients that come next."""

    @abstractmethod
    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
        negligible: float,
    ) -> DeviceArray:
        """(rows, states, F). Terms of a modulus under `negligible` may be left out."""

    @abstractmethod
    def variances(self) -> FloatArray:
        """Of the risks themselves, with no cap."""

    @abstractmethod
    def lowest_masses(self) -> FloatArray:
        """The probability of each row's least value."""


class FittedRows(Rows):
    """Rows with rules of their own, which serve any frequency that their quadrature allows."""

    @abstractmethod
    def claims(self, state_weights: FloatArray) -> Claims:
        """For the error models, and to find the lattice of the sum's atoms.

        Their measures have one state, as if each risk were in each with the chance that is given.
        """

    @abstractmethod
    def components(self, most_atoms: int) -> Components:
        """The rows' atoms, for enumeration. A row with endless atoms gives about that many."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether the measures of `claims` are atoms alone.

        Those of discrete risks need not be. A table of a random sum lists only its heaviest atoms,
        and a rule takes the others as a density.
        """

    @property
    def has_endless_atoms(self) -> bool:
        """Whether `components` would give more atoms if it were allowed more."""
        return False

    @property
    def reads_tables(self) -> bool:
        """Whether its transforms rest on the table of a random sum, and so on that one's error."""
        return False


def state_gaps(chances: FloatArray, means: FloatArray, in_other_states: FloatArray) -> FloatArray:
    """(rows, states), from the true means and those in all states but the last, if there are any.

    What a cap cuts off a mean is put down to the last state, which has the heaviest tail.
    """
    gaps = np.zeros((len(chances), len(means)))
    gaps[: len(in_other_states)] = in_other_states - means
    gaps[-1] = last_from_others(chances, 0.0, gaps[:-1])
    return gaps.T


def true_variances(rule: Rule, family: Family) -> FloatArray:
    """Those of the rule, or of the risks themselves where the rule's caps hide them."""
    variances = rule.variances.copy()
    if len(unknown := np.flatnonzero(np.isnan(variances))):
        rest = family.take(unknown)
        if rest.traits.holds_compounds or rest.size == 1:
            variances[unknown] = [moments.variance(risk) for risk in rest.rows()]
        else:
            variances[unknown] = moments.second_moments(rest).variances
    return variances


def nufft_points(measures: Measures) -> int:
    return measures.terms * measures.states * measures.uses_nufft


def _points(measures: Measures) -> int:
    """The work of one frequency, which depends on the kernel that the CPU picks."""
    has_panels = bool(len(measures.panel_radii))
    if measures.uses_nufft or (measures.states <= NUFFT_STATES and not has_panels):
        points = np.minimum(np.diff(measures.point_starts), NUFFT_POINTS)
        panels = np.minimum(np.diff(measures.panel_starts), NUFFT_PANELS)
        return int((points + NODES * panels).sum()) * measures.states
    if measures.states <= 2:
        return measures.terms * measures.states
    # Among many states, each point has mass in only a few.
    of_points = int(np.count_nonzero(measures.point_masses))
    if len(measures.points) >= _MANY_POINTS * measures.rows:
        of_points = of_points // 2 + len(measures.points)
    return of_points + int(np.count_nonzero(measures.panel_masses))
