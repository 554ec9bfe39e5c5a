"""The sequence of rules over the factors that a long book's contraction tries in turn.

The joint density of many risks is a narrow peak in the factors, whose *precision* is one over its
variance. A rule that resolves the peak is right for any function of the risks, but its nodes grow
as the root of their number. A sum's transform is far smoother, so coarser rules are tried first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from fastfgm_kernels.arrays import EPSILON
from fastfgm_kernels.factor_forms import Refined
from fastfgm_kernels.forms import Form

from ..state_law import Resolution

MOST_EXACT_STATES = 1500
"""A risk's rule grows as the square of the states. With more, a copula is regularized."""

_GROWTH = 2.25  # In the precision from one rule to the next, which is 1.5 in the nodes of a factor.
_FIRST_PRECISION = 12.0  # No coarser rule is good enough for any sum's transform.
_FEWEST_RULES = 4  # Two at least must be compared, so with fewer the last one alone is cheaper.
# The irrational part of the golden ratio. Its multiples keep any two rules' nodes out of step.
_GOLDEN = (math.sqrt(5) - 1) / 2
# Of the states' relative error, for the difference of two rules. The finer one's own error is that
# difference to the power 1.5 at most, which at the default tolerance is round-off.
_AGREEMENT = 2e-4
_ULPS_A_RISK = 4  # The round-off that a product of identical risks gains with each.


class Fineness(NamedTuple):
    share: float = 1.0
    """The part of the risks' precision that the rule resolves."""
    offset: float = 0.0
    """Of its nodes, in steps."""


def precision_of(number: int) -> float:
    """That of a rule in a sequence that starts from the coarsest."""
    return _FIRST_PRECISION * _GROWTH**number


def rules_up_to(precision: float) -> int:
    """The length of such a sequence, if its last two rules must both resolve that precision."""
    return 2 + math.ceil(math.log(max(precision / _FIRST_PRECISION, 1), _GROWTH))


def shifted_by(number: int) -> float:
    """The offset of a rule's nodes, in steps."""
    return number * _GOLDEN % 1


def refined(
    rule: Callable[[Fineness], Form], precision: float, resolution: Resolution, d: int, exact: bool
) -> Form:
    """`precision` is the greatest that the `d` risks give any factor."""
    count = 1 + math.floor(math.log(max(precision / _FIRST_PRECISION, 1), _GROWTH))
    if count < _FEWEST_RULES:
        return rule(Fineness())

    def numbered(number: int) -> Form:
        return rule(Fineness(_GROWTH ** (number + 1 - count), shifted_by(number)))

    tolerance = max(_AGREEMENT * resolution.relative, _ULPS_A_RISK * EPSILON * d)
    return Refined(numbered, count, tolerance, is_relative=exact)
