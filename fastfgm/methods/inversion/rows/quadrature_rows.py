"""Rows whose transforms are sums over the points and panels of a quadrature rule.

That is any risk but a bare random sum. A layer on a random sum, or a portfolio's total, is read
from a table of its survival function and is then a risk like any other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments, Measures, Placement
from fastfgm_kernels.protocol import Backend

from ....copulas.conditioning import Conditioning
from ....families.base import Family
from ..atoms.components import Components
from .compound_table import CompoundTable
from .protocol import Claims, Cost, FittedRows, Integrand, RowMoments, state_gaps, true_variances
from .rule import Rule


class Fitted(NamedTuple):
    """One rule, and the risks that it was fitted to."""

    rows: IntArray
    family: Family
    tabulated: Family
    """The same risks, with any random sums in them read from tables."""
    rule: Rule
    means: FloatArray
    """Of the capped risks, over all states."""
    shifts: FloatArray
    """See `RowMoments.shifts`."""


class QuadratureRows(FittedRows):
    """The rules are joined, so that one call of a kernel takes them all."""

    def __init__(
        self, fitted: Sequence[Fitted], conditioning: Conditioning, tables: Sequence[CompoundTable]
    ) -> None:
        """`conditioning` is the copula's, and `tables` are all that the rules read."""
        self._fitted, self._tables = fitted, tables
        self._measures = Measures.joined([part.rule.measures for part in fitted])
        self.rows = np.concatenate([part.rows for part in fitted])
        self.moments = RowMoments.joined(_moments(part, conditioning) for part in fitted)
        self.cost = Cost.of_rules([part.rule for part in fitted])

    @cached_property
    def _atoms(self) -> Measures:
        return Measures.joined([part.rule.atom_measures() for part in self._fitted])

    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
        negligible: float,
    ) -> DeviceArray:
        measures = self._atoms if integrand.atoms_only else self._measures
        placement = Placement.about(centres, negligible)
        out, first = backend.transforms(measures, placement, s, integrand.is_weighted), 0
        for part in () if integrand.atoms_only else self._fitted:
            rows, first = slice(first, first + len(part.rows)), first + len(part.rows)
            for states, _, of_band in part.rule.banded.bands if part.rule.banded else ():
                placement, so_far = Placement.about(centres[rows], negligible), out[rows, states]
                so_far += backend.transforms(of_band, placement, s, integrand.is_weighted)
        return out

    def variances(self) -> FloatArray:
        return np.concatenate([true_variances(part.rule, part.family) for part in self._fitted])

    def lowest_masses(self) -> FloatArray:
        families = (part.tabulated for part in self._fitted)
        return np.concatenate([family.cdf(family.lows[:, None])[:, 0] for family in families])

    def claims(self, state_weights: FloatArray) -> Claims:
        measures = self._measures
        if measures.states > 1:
            measures = Measures.joined([part.rule.mixed(state_weights) for part in self._fitted])
        return Claims(self.rows, measures, self._atoms, None)

    def components(self, most_atoms: int) -> Components:
        is_complete = all(table.lists_all_atoms for table in self._tables)
        return Components(self.rows, self._atoms, np.full(len(self.rows), is_complete))

    @property
    def is_discrete(self) -> bool:
        return all(part.tabulated.traits.is_discrete for part in self._fitted)

    @property
    def reads_tables(self) -> bool:
        return bool(self._tables)


def _moments(fitted: Fitted, conditioning: Conditioning) -> RowMoments:
    rule, true_means = fitted.rule, fitted.means + fitted.rule.cut_off_means
    gaps: FloatArray
    if conditioning.has_rare_states:
        gaps = np.zeros((len(true_means), conditioning.states)) + (rule.means - fitted.means).T
    else:
        gaps = state_gaps(conditioning.chances, true_means, rule.means[:-1])
    errors = rule.misfits, fitted.shifts, np.zeros(len(gaps))
    return RowMoments(fitted.means, rule.cut_off_means, gaps, *errors)
