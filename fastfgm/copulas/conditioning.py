"""A risk's law in each hidden state of a copula.

Given the hidden state, the risks are independent (the paper's Theorem 2). In state j, a risk whose
own survival function is u has the survival function h_j(u), for a rising function h_j from [0, 1]
onto itself. The states have chances c_j, and Σ c_j h_j(u) = u, so that the risk keeps its own law.

Under an FGM copula the state is the rank that a risk takes among two independent copies, with
h_0(u) = u² and h_1(u) = 2u - u². A method asks a `Conditioning` for these functions, and so need
not know which copula it serves.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics import order_statistics

# Up to this order, no rank's density in the normal score is much narrower than the risk's own.
_WIDEST_ORDER = 3


class Conditioning(ABC):
    """Arguments are (rows, m) arrays, and results are (states, rows, m).

    The states are in order of the losses that they bring, so the last one has the heaviest tail.
    An instance must be hashable, since the risks' quadrature rules are kept by it.
    """

    @property
    @abstractmethod
    def chances(self) -> FloatArray:
        """(states,): the probability of each state, which is the same for all rows."""

    @abstractmethod
    def sfs(self, sf: FloatArray) -> FloatArray:
        """The survival function in each state, h_j(sf). It must keep its digits near 0."""

    @abstractmethod
    def cdfs(self, cdf: FloatArray) -> FloatArray:
        """The cdf in each state, 1 - h_j(1 - cdf). It must keep its digits near 0."""

    @abstractmethod
    def densities(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        """The density in each state over the risk's own, which is the slope of h_j at sf."""

    @property
    def states(self) -> int:
        return len(self.chances)

    def take(self, rows: IntArray) -> "Conditioning":
        """For some of its rows. One that has parameters for each row must override this."""
        return self

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        """Those of atoms in each state, given the mass strictly below and above each atom."""
        from_left = self.cdfs(np.minimum(below + masses, 1)) - self.cdfs(below)
        from_right = self.sfs(np.minimum(above + masses, 1)) - self.sfs(above)
        return np.where(below < above, from_left, from_right)

    def pmfs(self, masses: FloatArray) -> FloatArray:
        """`masses`, for sorted atoms that hold all of each row's mass."""
        return self.masses(masses, *order_statistics.masses_on_each_side(masses))

    def mean_of(self, values: FloatArray) -> FloatArray:
        """The mean over the first axis, by the chances of the states."""
        chances = self.chances
        return np.asarray(chances @ values / chances.sum())

    @property
    def narrowest(self) -> float:
        """The width of the narrowest state's density in the normal score, over the risk's own."""
        return 1.0

    @property
    def is_complete(self) -> bool:
        """Whether it has all of its copula's states."""
        return True

    @property
    def is_min_and_max(self) -> bool:
        """Whether its states are the minimum and maximum of two copies, as closed forms need."""
        return False


@dataclass(frozen=True)
class Unconditional(Conditioning):
    """One state, in which a risk has its own law. It serves independent risks and single claims."""

    @property
    def chances(self) -> FloatArray:
        return np.ones(1)

    def sfs(self, sf: FloatArray) -> FloatArray:
        return sf[None]

    def cdfs(self, cdf: FloatArray) -> FloatArray:
        return cdf[None]

    def densities(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return np.ones((1, *cdf.shape))

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        return masses[None]

    def pmfs(self, masses: FloatArray) -> FloatArray:
        return masses[None]


UNCONDITIONAL = Unconditional()


@dataclass(frozen=True)
class OrderStatistics(Conditioning):
    """The state is the rank that a risk takes among `order` independent copies."""

    order: int

    @property
    def chances(self) -> FloatArray:
        return np.full(self.order, 1 / self.order)

    @property
    def states(self) -> int:
        return self.order

    def sfs(self, sf: FloatArray) -> FloatArray:
        return order_statistics.rank_sfs(sf, self.order)

    def cdfs(self, cdf: FloatArray) -> FloatArray:
        return order_statistics.rank_cdfs(cdf, self.order)

    def densities(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return order_statistics.rank_densities(cdf, sf, self.order)

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        return order_statistics.rank_masses(masses, below, above, self.order).swapaxes(0, 1)

    @property
    def narrowest(self) -> float:
        return min(math.sqrt(_WIDEST_ORDER / self.order), 1.0)

    @property
    def is_min_and_max(self) -> bool:
        return self.order == order_statistics.FGM


@dataclass(frozen=True)
class AllButLast(Conditioning):
    """The other states of a conditioning, from which the last follows by `last_from_others`.

    Those states have light tails, so a table with an absolute error is good enough for them.
    """

    whole: Conditioning

    @property
    def chances(self) -> FloatArray:
        return self.whole.chances[:-1]

    def take(self, rows: IntArray) -> "AllButLast":
        return AllButLast(self.whole.take(rows))

    def sfs(self, sf: FloatArray) -> FloatArray:
        return self.whole.sfs(sf)[:-1]

    def cdfs(self, cdf: FloatArray) -> FloatArray:
        return self.whole.cdfs(cdf)[:-1]

    def densities(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return self.whole.densities(cdf, sf)[:-1]

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        return self.whole.masses(masses, below, above)[:-1]

    @property
    def narrowest(self) -> float:
        return self.whole.narrowest

    @property
    def is_complete(self) -> bool:
        return False


def last_from_others(
    chances: FloatArray, overall: FloatArray | float, others: FloatArray
) -> FloatArray:
    """An expectation in the last state, from its overall value and those in the other states.

    `others` has the states on its second axis from the end. The values may be complex.
    """
    return np.asarray((overall - chances[:-1] @ others) / chances[-1])
