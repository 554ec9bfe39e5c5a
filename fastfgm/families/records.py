"""The records that a family's methods return."""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..numerics.tolerances import just_above
from .columns import Column


class Interval(NamedTuple):
    low: Column
    high: Column

    def mirrored(self) -> "Interval":
        return Interval(0.0 - self.high, 0.0 - self.low)


class AtomList(NamedTuple):
    """(n or 1, m) amounts, sorted along each row, and their masses. A mass may be 0."""

    amounts: FloatArray
    masses: FloatArray

    def for_rows(self, n: int) -> "AtomList":
        """Both as (n, m), with nothing copied."""
        shape = n, self.amounts.shape[1]
        return AtomList(np.broadcast_to(self.amounts, shape), np.broadcast_to(self.masses, shape))

    def above(self, x: FloatArray) -> FloatArray:
        """For a flat list, the mass above each amount."""
        tails = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)
        return np.asarray(tails[self.amounts.searchsorted(just_above(x), "right")])


class Noise(NamedTuple):
    """The error in a probability p that is read from a table: relative × p + absolute."""

    relative: float = 0.0
    absolute: float = 0.0
    in_amounts: float = 0.0
    """The relative error of a quantile, if it is known. Otherwise `relative` stands for it."""


class Smoothing(NamedTuple):
    """What a sum needs of a total that is one of its risks, or a claim of one."""

    frequency: float
    """The last of the sum's series."""
    tolerance: float
    """The relative error of a tail probability that is as good as none."""
    shift: float
    """How far the total's mass may be moved, as a part of its spread."""
    claims: float
    """How many times it is added up, on average, or 1 if that is more."""
    is_conditioned: bool
    """Whether the risks depend on each other, so that a law in each hidden state is needed."""
    is_clipped: bool
    """Whether its probabilities must lie between 0 and 1."""


class SmoothingError(NamedTuple):
    shift: float = 0.0
    """About how far it may move a sum."""
    absolute: float = 0.0
    """The error in a probability that is not in proportion to it."""


class RawMoments(NamedTuple):
    """(n, orders) moments about 0."""

    of_risk: FloatArray
    of_minimum: FloatArray

    def by_rank(self) -> FloatArray:
        """(n, ranks, orders). A risk is an even mixture of its minimum and its maximum."""
        return np.stack([self.of_minimum, 2 * self.of_risk - self.of_minimum], axis=1)


class SecondMoments(NamedTuple):
    """All that the variance of a sum needs, for each of n risks."""

    means: FloatArray
    variances: FloatArray
    gaps: FloatArray
    """(n, states): the mean in each state less the risk's. Two risks covary as their gaps do."""

    def scaled(self, factor: float) -> "SecondMoments":
        """Those of factor × X."""
        return SecondMoments(self.means * factor, self.variances * factor**2, self.gaps * factor)

    @classmethod
    def joined(cls, parts: "list[SecondMoments]") -> "SecondMoments":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))
