"""What a hidden rank does to the moments of many random sums.

In a state, a risk's survival function is h(S), where S is its own. With c the slope of h at 0,

    E[f(X) | state] = c E[f(X)] + (1 - c) f(0) + ∫ f'(x) (h(S(x)) - c S(x)) dx.

The first term follows from the claim's moments. The other two are the *rank part*. Its integrand
falls as S², so a short lattice gives it, with no far tail and no relative accuracy there.
"""

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.protocol import LAST_MOMENT, Backend

from ....copulas.conditioning import FewStates
from ....families.compound import CompoundFamily
from ....numerics.moments import shifted_coefficients
from .compound_lattice import ERROR_GAUGES, ROMBERG, Depth, Lattices, Verdict, refined_lattices

# What wraps round is then 6e-6 of the tail past the range, and the round-off is 2e-11.
_DEPTH = Depth(tail=1e-5, damping=12.0)
_TAIL_SHARE = 1 / 4  # Of the tolerance, for what lies past the range.
# A small row has a variance, so S² falls faster than the fourth power of the amount.
_TAIL_DECAY = 3.0


def slopes_at_zero(laws: FewStates) -> FloatArray:
    """(states,): the c above."""
    return laws.densities(np.ones(1), np.zeros(1))[:, 0]


def _powers_by_cell(cells: int) -> FloatArray:
    """(cells, LAST_MOMENT): the rise of x ** n / n! over each cell of the range from 0 to 1."""
    points = np.arange(cells + 1)[:, None] / cells
    return np.diff(np.cumprod(points / np.arange(1, LAST_MOMENT + 1), axis=1), axis=0)


class RankParts:
    """Those of a family's rows, in one unit."""

    def __init__(
        self,
        backend: Backend,
        family: CompoundFamily,
        laws: FewStates,
        spreads: FloatArray,
        unit: float,
        tolerance: float,
    ) -> None:
        """`spreads` are the rows' standard deviations, in the unit.

        Each row is refined until its error is under `tolerance`, relative to the furthest that a
        state moves its mean. One that never gets there keeps its error.
        """
        self._laws, self._unit, self._tolerance = laws, unit, tolerance
        self._means, self._spreads = family.means() / unit, np.maximum(spreads, TINY)
        self.coefficients = np.empty((LAST_MOMENT + 1, laws.states, family.size))
        """(orders, states, rows): for f(x) = (x - mean) ** n / n!."""
        self.errors = np.empty(family.size)
        """The most by which the mean in any state is likely to be off."""
        for _ in refined_lattices(backend, family, _DEPTH, self._read, laws.states):
            pass  # Reading a row's last lattices has left its results.

    def _on_each(self, lattices: Lattices) -> FloatArray:
        """(lattices, orders, states, rows)"""
        slopes, ranges = slopes_at_zero(self._laws), lattices.ranges / self._unit
        about_zero = np.empty((LAST_MOMENT + 1, len(ROMBERG), len(slopes), len(ranges)))
        about_zero[0] = 1 - slopes[:, None]
        scales = np.vander(ranges, LAST_MOMENT + 1, True)[:, 1:]
        for number, tails in enumerate(lattices.tails):
            powers = _powers_by_cell(tails.shape[1])
            integrals = self._laws.sfs(tails) @ powers - slopes[:, None, None] * (tails @ powers)
            about_zero[1:, number] = np.moveaxis(integrals * scales, 2, 0)
        return shifted_coefficients(about_zero, -self._means[lattices.rows]).swapaxes(0, 1)

    def _read(self, lattices: Lattices) -> Verdict:
        rows, states, on_each = lattices.rows, self._laws.states, self._on_each(lattices)
        self.coefficients[:, :, rows] = coefficients = np.tensordot(ROMBERG, on_each, 1)
        first, second = np.abs(np.tensordot(ERROR_GAUGES, on_each[:, 1:3], 1)).max(axis=(0, 2))
        of_step = np.maximum(first, second / self._spreads[rows])
        of_step += states * lattices.misses / self._unit
        ends, tails = lattices.at_ends()
        pairs = states * (states - 1) / 2  # h(S) - c S is no more than so many times S².
        past_ends = pairs / (_TAIL_DECAY * self._unit) * ends * tails**2
        self.errors[rows] = of_step + past_ends[:, -1]
        allowed = np.maximum(self._tolerance * np.abs(coefficients[1]).max(axis=0), TINY)
        return Verdict(
            of_step / ((1 - _TAIL_SHARE) * allowed), past_ends > _TAIL_SHARE * allowed[:, None]
        )
