"""One discrete SciPy distribution, on consecutive points that are one apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..errors import InputError
from ..numerics.divisors import common_span
from ..numerics.moments import shift_moments
from ..numerics.order_statistics import rank_moments
from ..numerics.tolerances import DEEPEST, SAME_LOSS, just_above
from .base import Family, Traits
from .columns import columns
from .power_tail import power_of_decay
from .records import AtomList, Interval
from .scipy_base import ScipyObject

_TRAITS = Traits(has_atoms=True, is_discrete=True, is_table=True)
_MOST_ATOMS = 2**22  # listed when all are asked for: 32 MiB for each array
_UNLISTED_MASS = DEEPEST / 1e10  # so that a lattice's deepest cut falls within the list
_LARGEST_POINT = 1e18  # SciPy turns its argument into a 64-bit integer
_LAST_WHOLE = 2.0**52  # from here on, halving an interval of floats need not give a whole number
_PROBE_STEPS = np.unique(np.ceil(2.0 ** np.arange(0, 62, 1 / 8)))  # a tenth apart, up to that point
_TAIL_SAFETY = 10  # mass × distance × this bounds the tail past a point, for indices over 0.1


class _Probes(NamedTuple):
    """Points at growing distances on both sides of the median."""

    points: FloatArray
    tails: FloatArray
    """A bound on the mass further out than each."""
    median_at: int


@columns
class DiscreteObject(ScipyObject):
    @property
    def traits(self) -> Traits:
        return _TRAITS

    def _point_at(self, x: FloatArray) -> FloatArray:
        """The last point up to x."""
        far = min(float(self.extent(TINY).high), _LARGEST_POINT)
        return np.asarray(
            self._origin + np.floor(np.clip(just_above(x), -_LARGEST_POINT, far) - self._origin)
        )

    @cached_property
    def _origin(self) -> float:
        """One of the points: the lowest, if there is one."""
        return float(self.lows[0] if self.lows[0] > -math.inf else self.call("ppf", 0.5))

    def cdf(self, x: FloatArray) -> FloatArray:
        return super().cdf(self._point_at(x))

    def sf(self, x: FloatArray) -> FloatArray:
        return super().sf(self._point_at(x))

    @cached_property
    def _probes(self) -> _Probes:
        (low, high), median = self.support(), float(self.call("ppf", 0.5))
        left, right = median - _PROBE_STEPS[::-1], median + _PROBE_STEPS
        points = np.concatenate([left[left > low], [median], right[right < high]])
        masses = np.nan_to_num(self.call("pmf", points))
        tails = _TAIL_SAFETY * masses * (np.abs(points - median) + 1)
        return _Probes(points, tails, int((left > low).sum()))

    def extent(self, least_mass: float) -> Interval:
        points, tails, median_at = self._probes
        heavy = np.append(np.flatnonzero(tails > least_mass), median_at)
        low, high = np.append(self.lows, points), np.append(points, self.highs)
        return Interval(low[heavy.min()], high[heavy.max() + 1])

    def isf(self, q: FloatArray) -> FloatArray:
        return self._first_point(lambda x: self.sf(x) <= q * (1 + SAME_LOSS), q)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._first_point(lambda x: self.cdf(x) >= q * (1 - SAME_LOSS), 1 - q)

    def _first_point(
        self, test: Callable[[FloatArray], BoolArray], tails: FloatArray
    ) -> FloatArray:
        """By bisection, for a test that holds once the mass above is down to `tails`."""
        far = float(self.extent(max(tails.min(initial=1), TINY) / 2).high)
        low = self.lows[0] if self.lows[0] > -math.inf else float(self.extent(TINY).low)
        fails = np.full(tails.shape, max(low, -_LAST_WHOLE) - 1)
        holds = np.full(tails.shape, min(far, _LAST_WHOLE))
        while (holds - fails > 1).any():
            middle = fails + np.ceil((holds - fails) / 2)
            passed = test(middle)
            fails = np.where(passed, fails, np.minimum(middle, holds - 1))
            holds = np.where(passed, middle, holds)
        return holds

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """A frozen distribution's own draws are cast to integers, which drops a fractional loc."""
        if self._origin % 1 and not self.is_newer_kind:
            return Family.draw(self, n, rng)
        return super().draw(n, rng)

    def atoms(self, high: float = math.inf) -> AtomList:
        low, end = map(float, self.extent(_UNLISTED_MASS))
        last = min(end, low + _MOST_ATOMS if high == math.inf else max(high, low) + 1)
        points = low + np.arange(math.floor(last - low) + 2.0)
        masses = np.array(self.checked("pmf", points))
        masses[-1] = self.sf(points[None, -2:-1])[0, 0] if last < end else 0.0
        return AtomList(points[None], masses[None] / masses.sum())

    def lattice_span(self) -> float | None:
        return common_span(np.array([1.0, self._origin]))

    def tail_index(self) -> float:
        index = power_of_decay(lambda x: self.call("logpmf", self._origin + x), 1.0, less=1)
        return float(index[0, 0])

    def left_tail_index(self) -> float:
        if self.lows[0] > -math.inf:
            return math.inf
        index = power_of_decay(lambda x: self.call("logpmf", self._origin - x), 1.0, less=1)
        return float(index[0, 0])

    def mean(self) -> float:
        mean = float(self.call("mean")) if self.tail_index() > 1 else math.inf
        return float(np.sum(super().mean())) if math.isnan(mean) else mean

    def rank_moments(self, m: int) -> FloatArray:
        mean, index = self.mean(), self.tail_index()
        out = rank_moments(*self.atoms(), np.array([[mean]]), m)
        if index < math.inf:  # the list is cut short, which matters to the maximum alone
            raw = [self.call("moment", j) if j < index else math.nan for j in range(1, m + 1)]
            if np.isnan(raw[: math.ceil(index) - 1]).any():
                raise InputError(f"SciPy gives NaN for a moment of {self!r}")
            out[:, 1] = 2 * shift_moments(np.array([1.0, *raw]), -mean) - out[:, 0]
        return out
