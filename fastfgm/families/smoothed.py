"""A portfolio's total, known only as finely as the sum that it is a part of can see.

Another sum needs only the total's transform, up to the last frequency of its own series. So the
total's survival function may pass through a low-pass filter, which is far quicker to find than its
values at each kink and atom. The filtered function swings about the true one, and need not fall
everywhere. `methods.inversion.queries.smoothing` makes it, and bounds what the swings can do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.series import interpolate

from ..numerics import special
from ..numerics.tolerances import SAME_LOSS, just_above
from .base import Family, Traits
from .columns import Column, columns
from .records import AtomList, Interval, SmoothingError

# A fade is a normal cdf over so many deviations on each side, where it is within 3e-7 of its ends.
_STEEPNESS = 5.0
_UNDER_AN_ATOM = 3 * SAME_LOSS  # Relatively, it is clear of the amounts that count as the atom.


class Fade(NamedTuple):
    """A smooth step from 0 at `start` to 1 at `end`."""

    start: float
    end: float

    def at(self, x: FloatArray) -> FloatArray:
        places = np.clip(2 * (x - self.start) / (self.end - self.start) - 1, -1, 1)
        least, most = special.ndtr(np.array([-_STEEPNESS, _STEEPNESS]))
        return np.asarray((special.ndtr(_STEEPNESS * places) - least) / (most - least))


class Segment(NamedTuple):
    """The survival function up to `right`: a smooth part, and the steps of some atoms."""

    fade: Fade
    """Over which it takes over from the segments under it."""
    right: float
    first: float
    step: float
    samples: FloatArray
    """Of the smooth part, at first + k × step. They reach a little past both ends."""
    atoms: AtomList
    """Flat. They too may lie past the ends."""

    def sf(self, x: FloatArray) -> FloatArray:
        places = (x - self.first) / self.step
        return interpolate(self.samples, np.zeros(len(x), np.int64), places) + self.atoms.above(x)


@dataclass(frozen=True, eq=False)
class SmoothedTail:
    """Segments that fade into each other. It is straight under the lowest, and 0 past them all."""

    low: float
    lowest_mass: float
    segments: Sequence[Segment]
    """From the highest down."""
    error: SmoothingError

    @property
    def end(self) -> float:
        return self.segments[0].right

    def sf(self, x: FloatArray) -> FloatArray:
        out, left_over = np.zeros(x.shape), 1.0 * (x < self.end)
        for segment in self.segments:
            inside = (x > segment.fade.start) & (x < segment.right)
            weights = left_over[inside] * segment.fade.at(x[inside])
            out[inside] += weights * segment.sf(x[inside])
            left_over[inside] *= 1 - segment.fade.at(x[inside])
        lowest = self.segments[-1]
        ends = [1 - self.lowest_mass, *lowest.sf(np.array([lowest.fade.end]))]
        out += left_over * np.interp(x, [self.low, lowest.fade.end], ends)
        return np.where(just_above(x) < self.low, 1.0, out)

    def atoms(self) -> AtomList:
        """Each has the mass of the step that `sf` takes there."""
        listed = (segment.atoms.amounts for segment in self.segments)
        amounts = np.unique(np.concatenate([[self.low], *listed]))
        amounts = amounts[(amounts >= self.low) & (amounts < self.end)]
        masses = self.sf(amounts * (1 - _UNDER_AN_ATOM)) - self.sf(amounts)
        masses[0] = self.lowest_mass
        return AtomList(amounts[None], masses.clip(0)[None])


@columns
class SmoothedFamily(Family):
    exact: Family
    tail: SmoothedTail
    is_clipped: bool
    """Whether the swings are cut off at 0 and 1, as a law in a hidden state needs."""

    @property
    def traits(self) -> Traits:
        return self.exact.traits

    def sf(self, x: FloatArray) -> FloatArray:
        values = self.tail.sf(x)
        return values.clip(0, 1) if self.is_clipped else values

    def cdf(self, x: FloatArray) -> FloatArray:
        return 1 - self.sf(x)

    def atoms(self, high: float = math.inf) -> AtomList:
        return self.tail.atoms() if self.traits.has_atoms else super().atoms(high)

    def support(self) -> Interval:
        """The filter spreads the greatest values a little further."""
        return Interval(self.tail.low, max(self.exact.highs[0], self.tail.end))

    def extent(self, least_mass: float) -> Interval:
        return Interval(self.tail.low, self.tail.end)

    def rough_isf(self, q: Column) -> Column:
        return self.exact.rough_isf(q)

    def rough_ppf(self, q: Column) -> Column:
        return self.exact.rough_ppf(q)

    def tail_index(self) -> Column:
        return self.exact.tail_index()

    def mean(self) -> Column:
        return self.exact.mean()

    def excess(self, start: FloatArray) -> FloatArray:
        return self.exact.excess(start)
