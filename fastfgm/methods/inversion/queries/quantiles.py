"""Quantiles, which must also find the plan that covers them.

One that lies past the end of a plan moves on by Newton's method in the logs of the tail and of the
amount, which is exact for a power law. The ends that it has passed bracket it, and a step that
would leave the bracket is replaced by a bisection.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ....numerics.queries import Estimate, Kind
from ...book import Book
from ..estimate import estimate
from ..expansion import JUST_UNDER, Expansion
from ..solve import Answers
from .roots import Roots, find_roots

FARTHEST = 1e140
"""No amount beyond this is inverted, since the caps and their squares must lie well past it."""

LEAST_ERROR = 1e-280
"""Of an amount. Any less is taken as 0."""

_AT_LOWEST = 1e-3  # Times rtol. A quantile this near the lowest sum needs no closer search.
_LONGEST_STRIDE = 1e4  # The most by which one move multiplies the distance from the low end.
_LEAST_MOVE = 1 / 16  # Of a plan's range, past its top.
# A plan for the body reaches far under its top, so a move in the body aims high: outward by this
# much more, and inward by half as far, but at least to this part of the distance.
_OUTWARD, _INWARD = 1.25, 0.9


class QuantileQuery:
    """The least x with P(S ≤ x) ≥ p, or with P(S > x) ≤ p."""

    name = "quantile"
    shape: tuple[int, ...] = ()
    uses_enumeration = True

    def __init__(self, book: Book, side: Kind, p: FloatArray, rtol: float) -> None:
        self._side, self._p, self._rtol = side, p, rtol
        self._origin, (self._lowest, self._highest) = book.origin, book.support
        self._latest = Estimate(np.zeros(len(p)), np.full(len(p), math.inf))
        self._over = np.full(len(p), self._lowest)
        self._under = np.full(len(p), min(self._highest, FARTHEST))
        """Each quantile is known to lie over the one, and under the other."""

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        plan, latest = expansion.plan, self._latest
        earlier = Estimate(latest.value[chosen], latest.error[chosen])
        # A signed sum was raised, so its relative tolerance is tightest near the user's own 0.
        tightest = self._origin.tightening(np.clip([self._origin.amount], plan.bottom, plan.top))
        rtol, is_known = self._rtol * float(tightest[0]), np.isfinite(earlier.error).all()
        roots = find_roots(
            expansion, self._side, self._p[chosen], rtol, earlier if is_known else None
        )
        latest.value[chosen], latest.error[chosen] = roots.value, roots.error
        amounts = self._moved(expansion, chosen, roots, rtol)
        allowed = self._rtol * self._origin.tightening(roots.value) * roots.value
        above_lowest = roots.value - self._lowest
        is_at_lowest = above_lowest <= max(_AT_LOWEST * rtol * self._lowest, LEAST_ERROR)
        error = np.where(is_at_lowest, np.minimum(roots.error, above_lowest), roots.error)
        errors = roots.causes.scaled_to(error)
        return Answers(
            roots.value, errors, allowed.clip(LEAST_ERROR), roots.is_irreducible, amounts
        )

    def _moved(
        self, expansion: Expansion, chosen: IntArray, roots: Roots, rtol: float
    ) -> FloatArray:
        """The roots, with a next amount to try for those that lie past an end of the plan."""
        amounts, low, p = roots.value.copy(), self._lowest, self._p[chosen]
        for end, bound in (expansion.plan.top, self._over), (expansion.plan.bottom, self._under):
            if not (is_past := (roots.value == end) & (roots.error > rtol * end)).any():
                continue
            # A series that is still too short can cross a level anywhere, and must first grow.
            (tail,), errors = estimate(expansion, self._side, np.array([end]))
            is_unsure = is_past & (
                errors.reducible > np.maximum(np.abs(tail - p), errors.irreducible)
            )
            roots.is_irreducible[is_unsure], is_past[is_unsure] = False, False
            if len(moving := chosen[is_past]):
                bound[moving] = end
                step = _newton_step(expansion, self._side, p[is_past], end)
                over, under = self._over[moving], self._under[moving]
                middle = low + np.sqrt(np.maximum(over - low, 0) * (under - low))
                is_inside = ((step > over) & (step < under)) | (middle <= low)
                otherwise = np.where(step >= self._highest, self._highest, middle)
                amounts[is_past] = np.where(is_inside, step, otherwise)
        return amounts


def _newton_step(expansion: Expansion, side: Kind, p: FloatArray, end: float) -> FloatArray:
    """From that end of the plan. Where the curve is lost in its error, the distance is doubled."""
    plan, at = expansion.plan, np.array([end])
    tail, density = (estimate(expansion, kind, at) for kind in (side, Kind.DENSITY))
    low, is_outward = plan.cumulants.lower_quantile(), end == plan.top
    low = low if low < plan.bottom and side is Kind.ABOVE else expansion.pilot.lowest
    stride = np.full(len(p), 2.0 if is_outward else 0.5)
    if all(value > 2 * errors.total for value, errors in (tail, density)):
        power = density.value * (end - low) / tail.value * (1 if side is Kind.BELOW else -1)
        longest = math.log(_LONGEST_STRIDE)
        stride = np.exp(np.clip(np.log(p / tail.value) / power, -longest, longest))
    if not plan.quadrature.is_tilted:
        stride = np.maximum(stride, 1) * _OUTWARD if is_outward else np.minimum(2 * stride, _INWARD)
    amounts: FloatArray = low + (end - low) * stride
    if is_outward:
        return amounts.clip(min=end + (plan.top - plan.bottom) * _LEAST_MOVE)
    return amounts.clip(max=end * JUST_UNDER)
