"""The law of a sum of lattice risks, by FFT convolution with exponential tilting.

An FFT gives the whole pmf with an absolute error near 1e-16, which leaves a far tail no digits.
Weighting each outcome by exp(t j) moves the bulk of the law out to that tail, where the same error
is small. So a sum is held as one plain pmf, and as many tilted ones as its queries have needed.
"""

import math
import threading
from functools import reduce

import numpy as np
from fastfgm_kernels.arrays import LEAST_MASS, FloatArray
from fastfgm_kernels.lazy import cached_property

from ...copulas.state_law import StateLaw
from ...dispatch import Dispatcher
from ...errors import LimitError
from ...numerics.queries import Estimate, Kind, TailMeasures
from ...numerics.tolerances import DEEPEST, EPSILON, HUGE, VANISHING
from .. import costs
from ..contraction import Contraction
from ..law import Sizes, Slack
from .chernoff import SumRange
from .cut_pmfs import CutPmfs
from .fast_path import DRIFT_SAFETY, MEAN_ULPS, fast_path, sums_of
from .risks import LatticeRisks
from .sum_pmf import SumPmf
from .tilting import Tilter

GOOD_ENOUGH = 1e-12
"""A premium this exact, relatively, is not worth finding again from the left."""

_KEPT_SHARE = 0.75  # The pmfs may take this part of the memory limit. The rest is for spectra.

# A wider pmf leaves room, so that the next query need not widen it again.
_FIRST_ROOM, _SPARE_CELLS, _LATER_ROOM, _LEAST_GROWTH = 1.5, 16, 1.1, 0.25
# The risks of a tilted pmf are likewise cut this many times further out than its target.
_RIGHT_ROOM, _LEFT_ROOM = 2, 1.25
# For a normal law, these levels are a standard deviation apart.
_ONE_SD = np.array([0.16, 0.5, 0.84])
# The first tilt that is tried, times the widest row's width, is no more than this.
_FIRST_EXPONENT = 100
_MOST_TILTS = 60  # One query adds no more. Each gains some five decades of the tail.


class LatticeSum:
    """A first, plain pmf serves ordinary queries, and is widened if one lies past its cut.

    A tilted pmf is added where a value's error is over the relative tolerance asked for.
    """

    def __init__(self, risks: LatticeRisks, state_law: StateLaw, dispatcher: Dispatcher) -> None:
        self.risks, self.dispatcher, book = risks, dispatcher, risks.book
        self._contraction = Contraction(state_law, book.rows, book.repeats, dispatcher.host)
        self.tie = state_law.resolution.relative if state_law.resolution else 2 * EPSILON
        """A probability and a level that are this near, relatively, cannot be told apart."""
        self.pmfs: list[SumPmf] = []
        """The plain one, and then the tilted ones. The list is replaced, never changed."""
        self.cut = 0.0
        """The width at which the plain pmf's risks are cut."""
        self._tried: list[tuple[float, float]] = []
        """Ranges of cells that a further tilt would not help."""
        self._tilter: Tilter | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        return LatticeSum, (self.risks, self._contraction.state_law, self.dispatcher)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The least sum and the greatest."""
        first, last = self.risks.cells
        return self.risks.book.total(first), self.risks.book.total(last)

    @cached_property
    def mean(self) -> float:
        return self.risks.book.total(self.risks.means)

    def sizes(self) -> Sizes:
        return Sizes(self.plain().length, self.plain().frequencies)

    # Making pmfs

    def _kept_bytes(self) -> int:
        return sum(pmf.nbytes for pmf in self.pmfs)

    def _reserve(self, size: float) -> None:
        """Make room for that many bytes, by dropping the oldest tilted pmfs, or refuse them."""
        settings = self.dispatcher.settings
        while (
            len(self.pmfs) > 1 and size + self._kept_bytes() > _KEPT_SHARE * settings.memory_limit
        ):
            self.pmfs, self._tried = [self.pmfs[0], *self.pmfs[2:]], self._tried[-2:]
        size = (size + self._kept_bytes()) / _KEPT_SHARE
        if size > settings.memory_limit:
            advice = self.risks.advice(2 * size / settings.memory_limit)
            settings.reserve(size, "the sum's grid", advice)

    def _convolve(self, risks: CutPmfs, tilting: tuple[Tilter, float] | None = None) -> SumPmf:
        return SumPmf(risks, self._contraction, self.dispatcher, self._reserve, tilting)

    def _make_plain(self, cut: float) -> None:
        pmf = self._convolve(self.risks.pmfs(cut, self.risks.least_mass, self._kept_bytes()))
        self.cut, self.pmfs = cut, [pmf, *self.pmfs[1:]]

    def plain(self, reach: float | None = None) -> SumPmf:
        """The pmf with no tilt, right up to cell `reach` at least."""
        with self._lock:
            if not self.pmfs:
                cut = self.risks.first_cut()
                if reach is not None:
                    cut = min(cut, math.ceil(_FIRST_ROOM * max(reach, 0)) + _SPARE_CELLS)
                self._make_plain(cut)
            while reach is not None and (short := reach - self.pmfs[0].valid_to) > 0:
                more = max(_LATER_ROOM * short, _LEAST_GROWTH * self.cut)
                self._make_plain(math.ceil(self.cut + more))
            return self.pmfs[0]

    def _tilter_to(self, target: float, is_right: bool) -> Tilter:
        """One whose risks are not cut short of the target."""
        if self._tilter is None or self._tilter.pmfs.exact_to < math.inf:
            if is_right:
                cut = _RIGHT_ROOM * (target - self.plain().first) + _SPARE_CELLS
            else:
                cut = _LEFT_ROOM * (target - self.ends[0]) + _SPARE_CELLS // 4
            risks = self.risks.pmfs(math.ceil(cut), DEEPEST, self._kept_bytes())
            self._reserve(costs.TILTED_CELL_BYTES * risks.states * risks.pmfs.cells)
            self._tilter = Tilter(risks, self._contraction)
        return self._tilter

    def tilt_to(self, target: float) -> bool:
        """Add a pmf centred on `target`, unless one was tried there. Say whether it was added."""
        with self._lock:
            if any(low <= target <= high for low, high in self._tried):
                return False
            plain = self.plain()
            lower, median, upper = plain.search(Kind.BELOW, plain.total * _ONE_SD)
            # This is the tilt that would centre a normal sum on the target.
            guess = (target - median or -1) / max((upper - lower) / 2, 0.5) ** 2
            self._tried.append((target, target))
            try:
                tilter = self._tilter_to(target, target > median)
                steepest = _FIRST_EXPONENT / tilter.pmfs.pmfs.width.max()
                tilt = tilter.toward(target, min(max(guess, -steepest), steepest))
                pmf = self._convolve(tilter.pmfs, (tilter, tilt))
            except (LimitError, FloatingPointError):
                self._tried.append((target, math.inf) if target > median else (-math.inf, target))
                return False
            self._tried.append(pmf.bulk())
            self.pmfs = [*self.pmfs, pmf]
            return True

    # Values at cells

    def fast_path(self, levels: FloatArray, span: float) -> TailMeasures | None:
        plain = self.plain()
        low = plain.first - plain.risks.offset
        cells = SumRange(low, low + plain.size - 1, plain.valid_to, plain.leak)
        sums = sums_of(self.risks, plain.risks, [cells], plain.spectrum[None], plain.length)
        return fast_path(sums, levels, span)[0]

    def lost_mean(self, pmf: SumPmf) -> float:
        """About the most that E[S] loses when a pmf leaves out what lies beyond its rows."""
        return pmf.risks.lost_mean(pmf.first + pmf.size, self.risks.book.tail_index)

    def attainable(self, rtol: float) -> float:
        """No tilt removes the round-off of a very large book, so it is not asked to."""
        return max(rtol, DRIFT_SAFETY * self.pmfs[0].drift)

    def values(
        self, kind: Kind, j: FloatArray, rtol: float = math.inf, atol: Slack = 0.0
    ) -> Estimate:
        """At whole cells j. With no `rtol`, no tilted pmf is added for them."""
        low, high = self.ends
        inside = (j >= low) & (j < high + (kind is Kind.MASS))
        if inside.all():
            return self._refined(kind, j, rtol, atol)
        value, error = np.zeros((2, len(j)))
        if kind is Kind.BELOW:
            value[j >= low] = 1.0
        elif kind is not Kind.MASS and (under := j < low).any():
            value[under] = self.mean - j[under] if kind is Kind.EXCESS else 1.0
        if inside.any():
            slack = np.broadcast_to(atol, j.shape)[inside]
            value[inside], error[inside], _ = self._refined(kind, j[inside], rtol, slack)
        return Estimate(value, error)

    def _best(self, kind: Kind, j: FloatArray) -> Estimate:
        """Each value from the pmf that has it with the least error."""

        def read(pmf: SumPmf) -> Estimate:
            lost = self.lost_mean(pmf) if kind is Kind.EXCESS else 0
            return Estimate(pmf.values(kind, j), pmf.errors(kind, j) + lost)

        return reduce(_better, (read(pmf) for pmf in self.pmfs if pmf.serves(kind)))

    def _excess_from_left(self, plain: SumPmf, j: FloatArray) -> Estimate:
        """E[(S - j)+] = E[S] - j + E[(j - S)+]. A heavy tail's mean is known whole."""
        round_off = MEAN_ULPS * (self.mean + j) if self.mean < math.inf else 0.0
        value = self.mean - j + plain.values(Kind.SHORTFALL, j)
        return Estimate(value, plain.errors(Kind.SHORTFALL, j) + round_off)

    def _refined(self, kind: Kind, j: FloatArray, rtol: float, atol: Slack) -> Estimate:
        plain = self.plain(j.max())
        best, rtol = self._best(kind, j), self.attainable(min(rtol, HUGE))
        atol = np.maximum(atol, VANISHING if plain.risks.error else LEAST_MASS)
        # A premium goes into a TVaR, so it is taken to well within the slack.
        if (
            kind is Kind.EXCESS
            and (best.error > np.maximum(GOOD_ENOUGH * best.value, atol / 100)).any()
        ):
            best = _better(best, self._excess_from_left(plain, j))
        for _ in range(_MOST_TILTS if rtol < 1 else 0):
            wanted = j[best.error > np.maximum(rtol * best.value, atol)]
            for low, high in self._tried if len(wanted) else ():
                wanted = wanted[(wanted < low) | (wanted > high)]
            if not len(wanted):
                break
            median = plain.search(Kind.BELOW, np.array(plain.total / 2))
            nearest = wanted[np.abs(wanted - median).argmin()]
            if self.tilt_to(nearest + (kind in (Kind.ABOVE, Kind.EXCESS))):
                best = _better(best, self._best(kind, j))
            self._tried.append((nearest, nearest))
        value, error, _ = best
        return Estimate(np.where(value > error / 2, value, 0.0), np.maximum(error, -value))


def _better(first: Estimate, second: Estimate) -> Estimate:
    value = np.where(second.error < first.error, second.value, first.value)
    return Estimate(value, np.minimum(first.error, second.error))
