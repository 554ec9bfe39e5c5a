"""What a method gives `Distribution`.

A law answers at valid arguments, and says how far off it may be. It neither checks input nor warns:
`results.queries` does both, in one way for all methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..copulas.conditioning import Conditioning
from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..families.records import AtomList, Noise, SecondMoments, Smoothing
from ..families.smoothed import SmoothedTail
from ..numerics.queries import (
    Allocation,
    DistortionRange,
    DistortionShares,
    Estimate,
    Kind,
    Standalone,
    TailMeasures,
)
from ..numerics.tolerances import DEEPEST, LEAST_TOTAL
from .book import Book
from .contraction import Contraction
from .discretization.compounds import discretized_extent
from .responses import Question, Responses

Slack: TypeAlias = FloatArray | float
"""An absolute error that is good enough: one for each amount, or one for all."""

Measure: TypeAlias = Callable[["Law"], Estimate]
"""Some values that are worked out from a law."""

Allowed: TypeAlias = Callable[[FloatArray], FloatArray]
"""From such values to the errors that they may have."""

_CLEAR_OF_ATOMS = 1e-6  # Relatively, this is past any slack within which a method sees an atom.


class Method(StrEnum):
    LATTICE = "lattice"
    LISTED = "listed"
    ERLANG = "erlang"
    INVERSION = "inversion"


class Sizes(NamedTuple):
    """For a result's diagnostics."""

    grid: int
    """The length of the transform."""
    frequencies: int
    """The part of it that was evaluated."""


class Law(ABC):
    """The law of the sum S, in the user's units. A new method must give the abstract four."""

    method: Method
    rtol: float
    """The relative error above which a query warns."""
    round_off = 0.0
    """The relative error that any answer has."""
    span: float | None = None
    """The step of the lattice that the sum lies on, if the method uses one."""
    note = ""
    """Why an exact method was passed over."""
    unit = 0.0
    """An error is relative to this, for an amount that is nearer to 0. A signed sum has one."""

    def __init__(self, book: Book, state_law: StateLaw, dispatcher: Dispatcher) -> None:
        self.book, self.state_law, self.dispatcher = book, state_law, dispatcher
        self.origin = book.origin
        self.contraction = Contraction(state_law, book.rows, book.repeats, dispatcher.host)

    @abstractmethod
    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        """Values at finite amounts, which may lie outside the support."""

    @abstractmethod
    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        """The least x with BELOW ≥ p, or with ABOVE ≤ p, for 0 < p ≤ 1/2."""

    @abstractmethod
    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        """E[X_k; S > x] for ABOVE, or E[X_k; S = x] for MASS, inside the support (Section 8).

        Where the sum has no atom at x, the second is a density.
        """

    @abstractmethod
    def sizes(self) -> Sizes: ...

    # The defaults below suit a continuous sum of the risks as they were given.

    def fast_path(self, levels: FloatArray) -> TailMeasures | None:
        """VaR and TVaR together, if there is a short way to them that surely meets `target`."""
        return None

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        """E[X_k; S is in its top `tail`], given the VaR there. An atom at VaR counts in part."""
        return self.allocation(Kind.ABOVE, var)

    def conditional_means(self, x: FloatArray) -> Allocation:
        """E[X_k | S = x], where `takes` holds. The error is infinite if they are lost in it."""
        out = Allocation(np.zeros((len(x), self.d)), np.zeros(len(x)))
        if (positive := x > 0).any():
            shares, error, _ = self.allocation(Kind.MASS, x[positive])
            totals = shares.sum(axis=1)
            is_known = (totals > LEAST_TOTAL) & (error < 1)
            parts = np.maximum(shares, 0) / np.where(is_known, totals, np.inf)[:, None]
            out.shares[positive] = parts * x[positive, None]
            out.error[positive] = np.where(is_known, error, np.inf)
        return out

    @property
    def has_distortion_shares(self) -> bool:
        """Whether it has a quicker way to a price's shares than an `allocation` for each cell."""
        return False

    def distortion_shares(self, whole: DistortionRange) -> DistortionShares:
        """That way, where `has_distortion_shares` holds."""
        raise NotImplementedError

    def atoms(self) -> AtomList | None:
        """All values of a discrete sum but those of far tails, if the method can list them."""
        return None

    def smoothed_tail(self, need: Smoothing) -> SmoothedTail | None:
        """Its survival function as another sum needs it, if the method has a quick way to that."""
        return None

    def standalone(self, level: float, var: float) -> Standalone | None:
        """Each row's own figures, if the method has changed the risks. `var` is the sum's."""
        return None

    def responses(self, question: Question) -> Responses | None:
        """The answer of a `Probe`, if the method has one."""
        return None

    def takes(self, x: FloatArray) -> BoolArray:
        """False where the sum surely cannot be x."""
        low, high = self.support
        return (x > low) & (x < high)

    @property
    def target(self) -> float:
        """The relative error that is aimed for. An exact method aims well under `rtol`."""
        return self.rtol

    def loosened(self, rtol: float) -> "Law":
        """The same law, for queries that need only that tolerance. An exact one is no quicker."""
        return self

    @property
    def coarsest(self) -> "Law":
        """For guesses and pictures. If its states are approximate, it never refines them."""
        return self

    def settled(self, measure: Measure, allowed: Allowed) -> Estimate:
        """The measure of this law. One whose states are approximate adds their error to it."""
        return measure(self)

    @property
    def noise(self) -> Noise:
        """The error that comes with the risks and the copula's states, and is in no estimate."""
        (relative, absolute, in_amounts), states = self.book.noise, self.state_law.resolution
        if states is None:
            return self.book.noise
        return Noise(relative + states.relative, absolute + states.absolute, in_amounts)

    @property
    def support(self) -> tuple[float, float]:
        return self.book.support

    @cached_property
    def extent(self) -> tuple[float, float]:
        """Amounts beyond which the sum has less than DEEPEST of its mass, under any copula.

        They come from the risks alone, by the union bound, so a query beyond them needs no
        transform. An end is infinite if its tail is a power law, whose mean out there can matter.
        """
        book, span = self.book, self.span or 0.0
        if any(book.noise):  # The table of a `Sum` ends sooner than the risk does.
            return -math.inf, math.inf
        low = high = size = 0.0
        for rows, family in book.groups:
            ends = map(family.per_row, discretized_extent(family, span, DEEPEST / book.d))
            lows, highs = (float(book.repeats[rows] @ end) for end in ends)
            low, high = low + lows, high + highs
            size += sum(abs(end) for end in (lows, highs) if math.isfinite(end))
        return (
            low - _CLEAR_OF_ATOMS * size if book.left_tail_index == math.inf else -math.inf,
            high + _CLEAR_OF_ATOMS * size if book.tail_index == math.inf else math.inf,
        )

    def highs(self) -> FloatArray:
        """Each row's greatest value."""
        return self.book.highs

    def means(self) -> FloatArray:
        """Each row's."""
        return self.book.means

    # A law that is built on another, such as a side of a stop loss, overrides the next six.

    def mean(self) -> float:
        return self.book.total(self.means())

    @property
    def tail_index(self) -> float:
        """Its right tail has moments below this order."""
        return self.book.tail_index

    @property
    def left_tail_index(self) -> float:
        return self.book.left_tail_index

    @property
    def d(self) -> int:
        """The number of shares in an allocation."""
        return self.book.d

    def mean_shares(self) -> FloatArray:
        """(d,): the shares of the mean."""
        return self.means()[self.book.rows]

    def highest_shares(self) -> FloatArray:
        """(d,): the shares of the greatest sum."""
        return self.highs()[self.book.rows]

    def variance(self) -> float | None:
        """The sum's, if there is a shorter way to it than `second_moments`."""
        return None

    def variance_before(self, uncut: Book, cuts: FloatArray) -> float | None:
        """The same for the book that this one was cut from.

        `cuts` bounds the standard deviation of what was cut from each row's risks together.
        """
        return None

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        """Each row's, in the states of its own copula at any resolution."""
        return self.book.second_moments(conditioning)


def is_complement(p: FloatArray) -> BoolArray:
    """Whether each tail is 1 less a level, and so only as exact as a number near 1."""
    return np.asarray(1 - (1 - p) == p)
