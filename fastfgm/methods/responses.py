"""How one VaR or TVaR responds to a change in the risks or the copula, as a method gives it.

Subtracting two answers would lose a small change in their errors. A `Probe` inverts the difference
of two transforms instead, so its errors are relative to the change itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..copulas.newcomers import Places
from ..copulas.state_law import StateLaw
from .book import Book


class Stencil(NamedTuple):
    """The two steps from each parameter's value at which a function is taken, besides there.

    They are on both sides, or else on the one that is allowed. Each method takes the function's
    changes over those steps.
    """

    first: FloatArray
    second: FloatArray

    def slopes(self, over_first: FloatArray, over_second: FloatArray) -> FloatArray:
        """Those of the parabola through the three points."""
        a, b = self
        return np.asarray((over_first * (b / a) - over_second * (a / b)) / (b - a))

    def curvatures(self, over_first: FloatArray, over_second: FloatArray) -> FloatArray:
        a, b = self
        return np.asarray(2 * (over_second / b - over_first / a) / (b - a))


class RowChange(NamedTuple):
    """One parameter of each of some risks, moved by each step of a stencil."""

    risks: IntArray
    """In rising order."""
    books: tuple[Book, Book]
    """Each has one risk for each of those."""
    stencil: Stencil
    moves_amounts: bool
    """If not, it changes only the probabilities, and leaves the sum's atoms where they are."""


class Responses(NamedTuple):
    """An item that could not be found is NaN, with an infinite error."""

    values: FloatArray
    """(replicates, items). Only quasi-random states have more than one replicate."""
    errors: FloatArray
    """(items,)"""

    @classmethod
    def unknown(cls, count: int, replicates: int = 1) -> "Responses":
        return cls(np.full((replicates, count), math.nan), np.full(count, math.inf))

    @classmethod
    def joined(cls, parts: Sequence["Responses"]) -> "Responses":
        """A part with one replicate has that value in all of them."""
        count = max(len(part.values) for part in parts)
        values = [np.broadcast_to(part.values, (count, len(part.errors))) for part in parts]
        return cls(np.hstack(values), np.concatenate([part.errors for part in parts]))

    def take(self, items: IntArray | slice) -> "Responses":
        return Responses(self.values[:, items], self.errors[items])

    def times(self, factors: FloatArray | float) -> "Responses":
        values = self.values * factors
        return Responses(
            values, np.where(np.isnan(values[0]), math.inf, self.errors * np.abs(factors))
        )


class Margin(Protocol):
    """All that quotes need of a solved book. Its size does not grow with the book."""

    def rises(self, candidates: Book, places: IntArray, weights: FloatArray) -> Responses:
        """In the measure, if each candidate alone joins.

        Both arrays are (candidates, n). A candidate's place in the copula is the blend of those
        places of this margin, with those weights.
        """


class Probe(Protocol):
    """It is for one measure at one level."""

    @property
    def replicates(self) -> int: ...

    def row_slopes(self, changes: Sequence[RowChange]) -> list[Responses]:
        """The derivatives by those parameters, from one reverse pass."""

    def copula_slope(self, laws: tuple[StateLaw, StateLaw], stencil: Stencil) -> Responses:
        """That by one parameter, from the copula at each step."""

    def loading_slopes(self) -> Responses | None:
        """One for each risk."""

    def correlation_slopes(self) -> Responses | None:
        """The whole matrix, flattened."""

    def each_dropped(self) -> Responses:
        """The measure less that of the book without each risk."""

    def dropped(self, risks: IntArray) -> Responses:
        """The same for those risks together."""

    def margin(self, places: Places) -> Margin | None:
        """For new risks in those places, if the work that has been done on the book gives it."""

    def margin_of_last(self, count: int) -> Margin | None:
        """For the places of the book's last risks, which must be sure to be 0."""


class Question(NamedTuple):
    level: float
    is_var: bool
    ask: Callable[[Probe], Responses]
    allowed: Callable[[FloatArray], FloatArray]
    """From the values to the errors that are good enough."""
    replicates: Sequence[StateLaw] = ()
    """The copula with each scramble of its quasi-random states, if it has those."""
    points: FloatArray | float = 0.0
    """Each row's truncation point, if the sum has been raised from one that can be negative."""
    depth: float = math.inf
    """See `truncation.Scales.depth`."""
