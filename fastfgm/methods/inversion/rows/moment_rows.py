"""Rows whose transforms are short polynomials in s, with their moments as the coefficients.

Such a row needs no exponential at a frequency and no rule fitted to it. See `small_rows` for which
rows these are.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import DEGREE, Backend, Polynomials

from ....copulas.conditioning import FewStates
from ....dispatch import Dispatcher
from ....families.base import Family
from ....families.compound import CompoundFamily
from ...book import Group
from .compound_moments import lowest_masses
from .protocol import Cost, Integrand, RowMoments, Rows
from .small_rows import SmallRows
from .state_series import series_by_state


class MomentRows(Rows):
    def __init__(
        self,
        groups: Sequence[Group],
        small: SmallRows,
        laws: FewStates,
        states: int,
        dispatcher: Dispatcher,
    ) -> None:
        """`laws` has one state if the risks are independent, and `states` is the copula's own."""
        self._groups, self._unit, self._are_discrete = groups, small.unit, small.are_discrete
        self.rows = np.concatenate([group.rows for group in groups])
        means, self._chances = small.known.means[self.rows], laws.chances
        how = small.known.means, small.unit, small.lattice_tolerance, dispatcher
        self._coefficients, omitted, misses, gap_errors = series_by_state(groups, laws, *how)
        # NumPy's own reductions are ten times as slow on so short an axis.
        largest = reduce(np.maximum, np.abs(omitted).swapaxes(0, 1))
        self.omitted = largest @ small.book.repeats[self.rows].astype(float)
        gaps = np.broadcast_to(self._unit * self._coefficients[:, :, 1], (len(means), states))
        nothing = np.broadcast_to(0.0, len(means))
        of_lattices = self._unit * gap_errors if gap_errors.any() else nothing
        self.moments = RowMoments(means, nothing, gaps, nothing, self._unit * misses, of_lattices)
        work = self._coefficients.size // 2  # The coefficients are real.
        self.cost = Cost(work, work * self._are_discrete, 0, self._coefficients.nbytes)

    def polynomials(self, s: Arguments, integrand: Integrand) -> Polynomials:
        """Its transforms about the means.

        The weighted transform is the mean times the plain one, less that one's derivative.
        """
        coefficients = self._coefficients
        if integrand.atoms_only and not self._are_discrete:
            coefficients = np.zeros(coefficients.shape)
        elif integrand.is_weighted:
            slopes = coefficients[:, :, 1:] * (self._unit * np.arange(1, DEGREE + 1))
            coefficients = coefficients * self.moments.means[:, None, None]
            coefficients[:, :, :-1] += slopes
        return Polynomials.at(coefficients, -self._unit * s.values)

    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
        negligible: float,
    ) -> DeviceArray:
        out, means = self.polynomials(s, integrand).values(backend), self.moments.means
        if not np.array_equal(centres, means):
            out *= backend.xp.exp(backend.upload(np.outer(centres - means, s.values)))[:, None]
        return out

    def variances(self) -> FloatArray:
        return np.asarray(2 * self._unit**2 * self._coefficients[:, :, 2] @ self._chances)

    def lowest_masses(self) -> FloatArray:
        return np.concatenate([_lowest_masses(group.family) for group in self._groups])


def _lowest_masses(family: Family) -> FloatArray:
    if isinstance(family, CompoundFamily):
        return lowest_masses(family)
    return family.cdf(family.lows[:, None])[:, 0]
