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
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics import order_statistics, special
from ..numerics.panels import Band

# Up to this order, no rank's density in the normal score is much narrower than the risk's own.
_WIDEST_ORDER = 3
# Φ(-7.6) is 1e-14. The right tail goes further, for the mean's sake.
_LOWEST_SCORE, _HIGHEST_SCORE = -7.6, 8.8
# The trapezoidal rule's error for a normal law is then exp(-π² / step²), or 1e-21.
_SCORE_STEP = 0.45
_CONCORDANCE_SCORES = np.linspace(-8.5, 8.5, 2**14)  # Cells so narrow leave 1e-7 in Kendall's τ.


class ScoreRule(NamedTuple):
    """A quadrature rule for each state, over a risk's normal score."""

    scores: FloatArray
    """In rising order."""
    masses: FloatArray
    """(states, rows or 1, scores)"""


class Conditioning(ABC):
    """Arguments are (rows, m) arrays, and results are (states, rows, m).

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
    def score_rule(self, step: float) -> ScoreRule:
        """One whose scores are no further apart than `step`, where the risk has its mass."""

    @property
    def states(self) -> int:
        return len(self.chances)

    @property
    def has_rare_states(self) -> bool:
        """Whether some states have next to no chance.

        If so, no state may be found from the others, and none need be right to its own digits.
        """
        return True

    @property
    def greatest_lift(self) -> float:
        """One risk's value makes no event of the others over this many times as likely."""
        return math.inf

    @property
    def modes(self) -> int:
        """The most separate modes that the states can give a long book's sum."""
        return 1

    def take(self, rows: IntArray) -> "Conditioning":
        """For some of its rows. One that has parameters for each row must override this."""
        return self

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        """Those of atoms in each state, given the mass strictly below and above each atom."""
        from_left = self.cdfs(np.minimum(below + masses, 1)) - self.cdfs(below)
        from_right = self.sfs(np.minimum(above + masses, 1)) - self.sfs(above)
        return np.where(below < above, from_left, from_right)

    def bands(self, values: FloatArray, are_cdfs: bool) -> Iterator[Band]:
        """`cdfs` or `sfs` in some states at a time, without the rows that are constant there."""
        in_states = self.cdfs(values) if are_cdfs else self.sfs(values)
        yield Band(slice(0, self.states), np.arange(len(values)), in_states)

    def pmfs(self, masses: FloatArray) -> FloatArray:
        """`masses`, for sorted atoms that hold all of each row's mass."""
        return self.masses(masses, *order_statistics.masses_on_each_side(masses))

    def mean_of(self, values: FloatArray) -> FloatArray:
        """The mean over the first axis, by the chances of the states."""
        chances = self.chances
        return np.asarray(chances @ values / chances.sum())

    def centred(self, values: FloatArray) -> FloatArray:
        """(rows, states) values, less each row's mean."""
        return values - self.mean_of(values.T)[:, None]

    @property
    def is_complete(self) -> bool:
        """Whether it has all of its copula's states."""
        return True

    @property
    def is_min_and_max(self) -> bool:
        """Whether its states are the minimum and maximum of two copies, as closed forms need."""
        return False


class FewStates(Conditioning):
    """States that each have a fair chance, in order of the losses that they bring."""

    @abstractmethod
    def densities(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        """The density in each state over the risk's own, which is the slope of h_j at sf."""

    @property
    def narrowest(self) -> float:
        """The width of the narrowest state's density in the normal score, over the risk's own."""
        return 1.0

    @property
    def score_step(self) -> float:
        """The longest step of the trapezoidal rule in the normal score that suits every state."""
        return _SCORE_STEP * self.narrowest

    def score_rule(self, step: float) -> ScoreRule:
        """The trapezoidal rule."""
        step = min(step, self.score_step)
        scores = np.arange(_LOWEST_SCORE, _HIGHEST_SCORE + step / 2, step)
        densities = self.densities(special.ndtr(scores[None]), special.ndtr(-scores[None]))
        masses = densities * np.exp(-scores * scores / 2)
        return ScoreRule(scores, masses / masses.sum(axis=2, keepdims=True))

    @property
    def has_rare_states(self) -> bool:
        return False

    @property
    def greatest_lift(self) -> float:
        return 1 / float(self.chances.min())

    @property
    def modes(self) -> int:
        return self.states


@dataclass(frozen=True)
class Unconditional(FewStates):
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
class OrderStatistics(FewStates):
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


MIN_AND_MAX = OrderStatistics(order_statistics.FGM)
"""That of an FGM copula."""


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

    def score_rule(self, step: float) -> ScoreRule:
        scores, masses = self.whole.score_rule(step)
        return ScoreRule(scores, masses[:-1])

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        return self.whole.masses(masses, below, above)[:-1]

    @property
    def has_rare_states(self) -> bool:
        return False

    @property
    def is_complete(self) -> bool:
        return False


@dataclass(frozen=True)
class Union(Conditioning):
    """The states of several conditionings, one after another, for a copula with parts of each kind.

    Each part's states make up a risk's own law, so all together do so with the parts' chances
    shared.
    """

    parts: tuple[Conditioning, ...]

    @property
    def chances(self) -> FloatArray:
        return np.concatenate([part.chances for part in self.parts]) / len(self.parts)

    def states_of(self, part: Conditioning) -> slice:
        first = sum(earlier.states for earlier in self.parts[: self.parts.index(part)])
        return slice(first, first + part.states)

    def sfs(self, sf: FloatArray) -> FloatArray:
        return np.concatenate([part.sfs(sf) for part in self.parts])

    def cdfs(self, cdf: FloatArray) -> FloatArray:
        return np.concatenate([part.cdfs(cdf) for part in self.parts])

    def masses(self, masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
        return np.concatenate([part.masses(masses, below, above) for part in self.parts])

    def bands(self, values: FloatArray, are_cdfs: bool) -> Iterator[Band]:
        for part in self.parts:
            first = self.states_of(part).start
            for band in part.bands(values, are_cdfs):
                yield band._replace(
                    states=slice(first + band.states.start, first + band.states.stop)
                )

    def score_rule(self, step: float) -> ScoreRule:
        """Each part's states have mass at its own scores alone."""
        rules = [part.score_rule(step) for part in self.parts]
        scores = np.concatenate([rule.scores for rule in rules])
        masses, first = np.zeros((self.states, 1, len(scores))), 0
        for part, rule in zip(self.parts, rules, strict=True):
            masses[self.states_of(part), :, first : first + len(rule.scores)] = rule.masses
            first += len(rule.scores)
        order = np.argsort(scores)
        return ScoreRule(scores[order], masses[:, :, order])

    @property
    def modes(self) -> int:
        return max(part.modes for part in self.parts)


def state_concordances(conditioning: Conditioning) -> FloatArray:
    """(states, states): P(U > V) - P(U < V), for independent levels in those two states."""
    cdfs = conditioning.cdfs(np.append(0, special.ndtr(_CONCORDANCE_SCORES))[None])[:, 0]
    cdfs[:, -1] = 1.0
    return np.asarray(np.diff(cdfs) @ (cdfs[:, 1:] + cdfs[:, :-1]).T - 1)


def last_from_others(
    chances: FloatArray, overall: FloatArray | float, others: FloatArray
) -> FloatArray:
    """An expectation in the last state, from its overall value and those in the other states.

    `others` has the states on its second axis from the end. The values may be complex.
    """
    return np.asarray((overall - chances[:-1] @ others) / chances[-1])
