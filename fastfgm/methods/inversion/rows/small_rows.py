"""Which of a long book's rows are small enough to be taken by their moments.

If Y is a row less its mean, its transform in any state is the series Σ E[Y ** n] (-s) ** n / n!.
What the first term that is left out does to the row's own share goes as E|Y| ** 7 / E|Y|. The sixth
root of that is the row's *size*: for a fixed claim it is the claim, and for a heavy tail it is many
times the mean. A row is *small* if the fastest wave of a series turns little across its size.

The sizes are guessed from quantiles, and only decide which rows are tried. The terms that were left
out are worked out with the transform, and go into the error estimate.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend

from ....families.base import Family
from ....families.compound import CompoundFamily
from ... import costs
from ...book import Book, Group
from .compound_moments import chances_on_atoms, has_compound_moments
from .state_moments import has_moment_rule

# In radians, across a small row's size. Its series is then good where the sum's transform matters,
# and no atom of it can turn the full circle that would make that transform come back.
_MOST_TURN = 4.0
# The size is the greatest of the quantiles at these tails, each times this power of its tail. The
# last is where the rule of `state_moments` ends. A lognormal's size then comes out within 40%.
_TAILS, _POWER = (0.1, 1e-5, 1e-11, 1e-18), 1 / 8
# A continuous state has rare values in which a heavy gain is sure, and the damping magnifies those.
_POWER_OF_FALLS = 1 / 16
# So many claims leave no outcome a chance over exp(-45), so there is no atom to be enumerated.
_FEWEST_CLAIMS = 45.0
# A continuous common state smooths the sum far more than the length of its series shows, so a row
# with no atom may be this many times larger.
_LENIENCY = 4.0
# Such a state also brings several times the usual claims into the tail, so discrete rows need only
# so many. With fewer, a query in the body would spend longer on ruling out moments than they save.
_FEWEST_UNDER_FACTORS = 20.0
# Other rows may have this many times too few. They then serve only the sums that lie far enough
# above the mean to have the claims, and at the usual levels a sum seldom lies further than this.
_MOST_CROWDING = 8.0

FINE_LATTICES = 1e-8
"""A difference of two such rows over a step of 5e-4 keeps the digits that a derivative needs."""


class RowSizes(NamedTuple):
    """One value for each row of a book."""

    sizes: FloatArray
    """Infinite if the row's moments cannot be found."""
    means: FloatArray
    """Where the size is finite."""
    claims: FloatArray
    """The chance that a discrete row is off its likeliest atom, or another off all of its atoms."""
    is_discrete: BoolArray
    upper_chances: FloatArray
    """For a row of two values, the chance of the greater. It is NaN for any other."""
    has_continuous_state: bool

    @classmethod
    def of(
        cls, book: Book, host: Backend, has_continuous_state: bool, is_independent: bool
    ) -> "RowSizes":
        count = len(book.repeats)
        means, claims = np.zeros((2, count))
        sizes, upper_chances = np.full(count, math.inf), np.full(count, math.nan)
        is_discrete = np.zeros(count, bool)
        found = cls(sizes, means, claims, is_discrete, upper_chances, has_continuous_state)

        def fill(group: Group) -> None:
            rows, family = slice(group.rows[0], group.rows[-1] + 1), group.family
            found.means[rows], found.is_discrete[rows] = family.means(), family.traits.is_discrete
            found.sizes[rows] = _sizes(family, found.means[rows], has_continuous_state)
            if has_continuous_state and not family.traits.has_atoms:
                found.sizes[rows] /= _LENIENCY
            if isinstance(family, CompoundFamily):
                found.claims[rows] = 1 - chances_on_atoms(family)
                has_many = family.per_row(family.count.mean()) >= costs.MOST_CLAIMS_ON_A_LATTICE
                found.sizes[rows][has_many & (not is_independent)] = math.inf
                return
            masses = np.ascontiguousarray(family.atoms().for_rows(family.size).masses.T)
            on_atoms = masses.max(axis=0) if family.traits.is_discrete else masses.sum(axis=0)
            found.claims[rows] = 1 - on_atoms
            if family.traits.is_discrete and len(masses) == 2:
                found.upper_chances[rows] = masses[1]

        def has_moments(family: Family) -> bool:
            return has_moment_rule(family) or has_compound_moments(family)

        # A row that differs among a book's variants is never small, so that they can share these.
        pieces, end = book.pieces(costs.SIZED_ROWS, has_moments), book.common_count
        host.map(fill, [piece for piece in pieces if piece.rows[0] < end])
        return found


def _sizes(family: Family, means: FloatArray, has_continuous_state: bool) -> FloatArray:
    chances = np.ravel(np.minimum(family.mean_claims(), 1) ** _POWER)
    sizes = np.zeros(family.size)
    for tail in _TAILS:
        weights = np.minimum(tail**_POWER / chances, 1)
        sizes = np.maximum(sizes, weights * np.abs(family.rough_quantiles(tail) - means))
    # The left tail can be the longer only if the row's least value is further from its mean. A
    # random sum's is no longer than the normal one that its guesses hold already.
    rows = np.flatnonzero(means - family.lows > sizes)
    if len(rows) and not family.traits.holds_compounds:
        tails, power = np.array([_TAILS]), _POWER_OF_FALLS if has_continuous_state else _POWER
        falls = means[rows, None] - family.take(rows).ppf(tails)
        sizes[rows] = np.maximum(sizes[rows], (tails**power * falls).max(axis=1))
    return np.where(np.isfinite(sizes) & (family.tail_indices > 2), sizes, math.inf)


def _are_many(is_small: BoolArray) -> bool:
    return bool(np.count_nonzero(is_small) >= max(_FEWEST_CLAIMS, len(is_small) / 2))


@dataclass(frozen=True, eq=False)
class SmallRows:
    book: Book
    known: RowSizes
    is_small: BoolArray
    least_sum: float = -math.inf
    """A smaller sum would have too few claims to be smooth."""
    lattice_tolerance: float = FINE_LATTICES
    """That of the random sums among them. See `compound_ranks.RankParts`."""

    @classmethod
    def at(cls, book: Book, known: RowSizes, frequency: float) -> "SmallRows | None":
        """For waves up to that frequency. None if they are too few to pay, or to smooth the sum."""
        is_small, claims = known.sizes <= _MOST_TURN / frequency, book.repeats * known.claims
        if claims @ (is_small & ~known.is_discrete) < _FEWEST_CLAIMS:
            is_small &= known.is_discrete
        fewest = _FEWEST_UNDER_FACTORS if known.has_continuous_state else _FEWEST_CLAIMS
        is_smooth = claims @ is_small >= fewest
        return cls(book, known, is_small) if _are_many(is_small) and is_smooth else None

    @classmethod
    def for_high_sums(cls, book: Book, known: RowSizes, frequency: float) -> "SmallRows | None":
        """The same under a continuous state, which brings many times the usual claims into a tail.

        The claims are taken to rise in proportion to the sum. Those of large rows smooth it too.
        """
        is_small, has_moments = known.sizes <= _MOST_TURN / frequency, known.sizes < math.inf
        off_atoms = book.total(known.claims * (has_moments & ~known.is_discrete))
        if _MOST_CROWDING * off_atoms < _FEWEST_CLAIMS or not _are_many(is_small):
            return None
        above_lows = book.total(np.where(has_moments, known.means - book.lows, 0.0))
        return cls(book, known, is_small, book.support[0] + above_lows * _FEWEST_CLAIMS / off_atoms)

    @cached_property
    def unit(self) -> float:
        """The largest size. Moments are taken in this unit, which keeps them in range."""
        return float(self.known.sizes.max(where=self.is_small, initial=0))

    @property
    def frequency(self) -> float:
        """The fastest wave for which all these rows are small."""
        return _MOST_TURN / self.unit

    @cached_property
    def has_compounds(self) -> bool:
        groups = (group for group in self.book.groups if group.family.traits.holds_compounds)
        return any(self.is_small[group.rows].any() for group in groups)

    @cached_property
    def are_discrete(self) -> bool:
        """If not, the outcomes in which all of them are on atoms are taken to have no chance."""
        return bool(self.known.is_discrete.all(where=self.is_small))
