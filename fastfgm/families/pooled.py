"""One risk that is a mixture of very many smooth ones, as the loss of an event in a table is.

Summing 100,000 survival functions at each amount would take minutes. So the axis of log x is cut
into intervals, and each is halved as it is asked about. On an interval, the rows whose densities a
polynomial fits are added up once, into one series. Only the others, such as those that end there,
are passed on to its halves.
"""

import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.threads import slices
from numpy.polynomial import legendre

from ..numerics.roots import first_true
from .base import Family, Traits, at_any_amount
from .columns import Column, Key, columns
from .records import Interval

_WIDTH = 4.0  # of a first interval, in log x; most events are smooth over one
_LOW_WIDTH = 16.0  # under the smaller events' means, where each cdf is all but a power of x
_SMALLER = 0.1  # the part of the events whose means lie there
_NODES, _WEIGHTS = legendre.leggauss(20)
_TO_SERIES = legendre.legvander(_NODES, len(_NODES) - 1) * _WEIGHTS[:, None]
_TO_SERIES *= np.arange(len(_NODES)) + 0.5
_PLACES = legendre.leggauss(len(_NODES) + 1)[0]
_CHECKS = np.ascontiguousarray(_TO_SERIES[:, [0, -2, -1]])
_TO_TAIL = -legendre.legint(np.eye(len(_NODES)), lbnd=1)  # a density to its integral up to 1
# A series of one more term, on each half of its interval.
_TO_HALVES = [
    np.linalg.solve(
        *(legendre.legvander(own, len(_NODES)) for own in (_PLACES, (_PLACES + side) / 2))
    )
    for side in (-1, 1)
]
_TOLERANCE = 5e-10  # of the mixture's tail: under what the rule of a default call asks
_FEW_ROWS = 24  # which are evaluated as they are
_FEW_VALUES = 2000  # rows times amounts; more cost as much as halving the interval does
_DEEPEST_HALVING = 42  # an interval is then 1e-12 wide
_ROWS_AT_ONCE = 8192  # whose densities at the nodes take 1.3 MB, and stay in a cache
_VALUES_AT_ONCE = 2**20  # rows times amounts: 8 MiB
_FAR_TAIL = 0.05  # past it, a guess allows for the rows' own spread
_SPREADS = 2.0  # of each row above its mean, in such a guess
_UNDER_MEDIAN = 1e-3  # where the search for a quantile starts, if it can


class _Rows(NamedTuple):
    """Some rows, with their survival functions at an interval's two ends."""

    numbers: IntArray
    at_left: FloatArray
    at_right: FloatArray


class _Interval:
    """The mixture's tail for log x from `left` to `right`: a series, and the rows not in it."""

    def __init__(
        self, pool: "PooledFamily", left: float, right: float, rows: _Rows, allowed: float
    ) -> None:
        """`allowed` is the error that a row may add, besides its own relative one."""
        self.pool, self.left, self.right, self.allowed = pool, left, right, allowed
        weights = pool.weights[rows.numbers]
        masses = rows.at_left - rows.at_right
        slack = allowed + _TOLERANCE * weights * rows.at_right
        is_rough = weights * masses > slack
        # What little the others have here is spread evenly.
        self.series: FloatArray = np.zeros(len(_NODES))
        self.series[0] = weights[~is_rough] @ masses[~is_rough] / 2
        x = np.exp(left + (right - left) * (_NODES + 1) / 2)
        tried = np.flatnonzero(is_rough)
        for at in (tried[part] for part in slices(len(tried), _ROWS_AT_ONCE)):
            with np.errstate(all="ignore"):
                densities = pool.rows_of.take(rows.numbers[at]).pdf(x[None])
                half, *last = ((densities @ (_CHECKS * x[:, None])) * ((right - left) / 2)).T
                errors = np.abs(2 * half - masses[at]) + np.abs(last).sum(axis=0) / len(_NODES)
            fits = weights[at] * errors <= slack[at]
            self.series += (
                weights[at][fits] @ densities[fits] * x * ((right - left) / 2)
            ) @ _TO_SERIES
            is_rough[at[fits]] = False
        self.series = _TO_TAIL @ self.series
        self.series[0] += weights[~is_rough] @ rows.at_right[~is_rough]
        self.rough = _Rows(rows.numbers[is_rough], rows.at_left[is_rough], rows.at_right[is_rough])

    @cached_property
    def halves(self) -> tuple["_Interval", "_Interval"]:
        """Each takes over this one's series, and adds the rows that it can fit."""
        middle, (numbers, at_left, at_right) = (self.left + self.right) / 2, self.rough
        between = self.pool.tails_at(numbers, middle)
        halves = (
            _Interval(self.pool, self.left, middle, _Rows(numbers, at_left, between), self.allowed),
            _Interval(
                self.pool, middle, self.right, _Rows(numbers, between, at_right), self.allowed
            ),
        )
        for half, matrix in zip(halves, _TO_HALVES, strict=True):
            half.series += matrix @ self.series
        return halves

    def leaves(self, logs: FloatArray) -> Iterator[tuple["_Interval", int]]:
        """The intervals that serve some rising logarithms, each with how many of them it takes."""
        width, rows = self.right - self.left, len(self.rough.numbers)
        is_cheap = rows <= _FEW_ROWS and rows * len(logs) <= _FEW_VALUES
        if is_cheap or width < _WIDTH / 2**_DEEPEST_HALVING:
            yield self, len(logs)
            return
        cut = int(logs.searchsorted(self.left + width / 2))
        for half, own in zip(self.halves, (logs[:cut], logs[cut:]), strict=True):
            if len(own):
                yield from half.leaves(own)


@columns
class PooledFamily(Family):
    """Row i of `rows_of` with probability weights[i]. The rows have densities on (0, ∞)."""

    rows_of: Family
    weights: FloatArray
    spreads: FloatArray
    """Each row's standard deviation."""

    @property
    def size(self) -> int:
        return 1

    def row(self, row: int) -> "PooledFamily":
        return self

    @property
    def traits(self) -> Traits:
        return Traits(has_many_kinks=len(self.weights) > _FEW_ROWS and self.highs[0] < math.inf)

    def tails_at(self, numbers: IntArray, log_x: float) -> FloatArray:
        x, found = math.exp(min(log_x, math.log(np.finfo(float).max) - 1)), np.zeros(len(numbers))
        alive = self.rows_of.highs[numbers] > x
        if alive.any():
            found[alive] = self.rows_of.take(numbers[alive]).sf(np.array([[x]]))[:, 0]
        return found

    @cached_property
    def _made(self) -> tuple[dict[int, FloatArray], dict[int, _Interval], threading.Lock]:
        """The rows' tails at the edges of the first intervals, and those intervals."""
        return {}, {}, threading.Lock()

    @cached_property
    def _low_end(self) -> float:
        """The log x under which first intervals are wide."""
        return float(np.log(np.quantile(self.rows_of.means(), _SMALLER)))

    def _edge(self, place: int) -> float:
        """The log x at which a first interval starts."""
        return self._low_end + place * (_LOW_WIDTH if place < 0 else _WIDTH)

    def _interval(self, place: int) -> _Interval:
        edges, intervals, lock = self._made
        with lock:
            if place not in intervals:
                numbers = np.arange(len(self.weights))
                for edge in {place, place + 1} - edges.keys():
                    edges[edge] = self.tails_at(numbers, self._edge(edge))
                rows = _Rows(numbers, edges[place], edges[place + 1])
                # The rows' errors are unrelated, and the tail may all but end within the interval.
                tail = max(
                    self.weights @ rows.at_right, _TOLERANCE**0.5 * (self.weights @ rows.at_left)
                )
                allowed = _TOLERANCE * float(tail) / math.sqrt(np.count_nonzero(rows.at_left) or 1)
                intervals[place] = _Interval(
                    self, self._edge(place), self._edge(place + 1), rows, allowed
                )
            return intervals[place]

    def sf(self, x: FloatArray) -> FloatArray:
        if len(self.weights) <= _FEW_ROWS:
            return (self.weights @ self.rows_of.sf(x.reshape(1, -1))).reshape(x.shape).clip(0, 1)
        found, inside = np.where(x > 0, 0.0, 1.0), (x > 0) & (x < self.highs[0])
        amounts, of_x = np.unique(x[inside], return_inverse=True)
        runs = slices(len(amounts), _VALUES_AT_ONCE // _FEW_ROWS)
        tails = np.concatenate([np.zeros(0), *(self._from_intervals(amounts[run]) for run in runs)])
        found[inside] = tails.clip(0, 1)[of_x]
        return found

    def _from_intervals(self, x: FloatArray) -> FloatArray:
        """The tail at rising amounts: all series in one pass, and all rough rows in another."""
        logs = np.log(np.maximum(x, TINY))
        widths = np.where(logs < self._low_end, _LOW_WIDTH, _WIDTH)
        places, firsts = np.unique(np.floor((logs - self._low_end) / widths), return_index=True)
        leaves = [
            leaf
            for place, own in zip(places.tolist(), np.split(logs, firsts[1:]), strict=True)
            for leaf in self._interval(int(place)).leaves(own)
        ]
        intervals = [interval for interval, _ in leaves]
        of_x = np.repeat(np.arange(len(leaves)), [count for _, count in leaves])
        left, right = np.array([(own.left, own.right) for own in intervals])[of_x].T
        series = np.array([own.series for own in intervals]).T[:, of_x]
        tails = legendre.legval(2 * (logs - left) / (right - left) - 1, series, tensor=False)

        # One pair for each amount and each rough row of its interval.
        lengths = np.array([len(own.rough.numbers) for own in intervals])
        counts, ends = lengths[of_x], np.cumsum(lengths)[of_x]
        at = np.repeat(np.arange(len(x)), counts)
        if len(at):
            listed = np.concatenate([own.rough.numbers for own in intervals])
            numbers = listed[np.arange(len(at)) + (ends - np.cumsum(counts))[at]]
            each = self.weights[numbers] * self.rows_of.take(numbers).sf(x[at, None])[:, 0]
            tails += np.bincount(at, each, len(x))
        return np.asarray(tails)

    def cdf(self, x: FloatArray) -> FloatArray:
        return 1 - self.sf(x)

    def pdf(self, x: FloatArray) -> FloatArray:
        each = [
            self.weights @ at_any_amount(self.rows_of, self.rows_of.pdf, own[None], 0.0, 0.0)
            for own in np.array_split(x.ravel(), 1 + x.size * len(self.weights) // _VALUES_AT_ONCE)
        ]
        return np.concatenate(each).reshape(x.shape)

    def isf(self, q: FloatArray) -> FloatArray:
        """The search is kept away from far amounts, each of which would make an interval."""
        start = np.full(q.shape, _UNDER_MEDIAN * float(np.min(self.rough_isf(0.5))))
        low = np.where(self.sf(start) > q, start, 0.0)
        high = np.full(q.shape, float(np.max(self.extent(max(q.min(initial=1), TINY)).high)))
        return first_true(lambda x: self.sf(x) <= q, low, high)

    @cached_property
    def _guesses(self) -> list[tuple[FloatArray, FloatArray]]:
        """Falling amounts with their tails, for the body and for a far tail."""
        found = []
        for spreads in 0.0, _SPREADS:
            amounts = np.minimum(self.rows_of.means() + spreads * self.spreads, self.rows_of.highs)
            order = np.argsort(-amounts)
            found.append((amounts[order], np.cumsum(self.weights[order])))
        return found

    def rough_isf(self, q: Column) -> Column:
        body, far = (np.interp(q, tails, amounts) for amounts, tails in self._guesses)
        return np.where(q < _FAR_TAIL, far, body)

    def support(self) -> Interval:
        return Interval(0.0, float(self.rows_of.highs.max()))

    def extent(self, least_mass: float) -> Interval:
        return Interval(0.0, float(np.max(self.rows_of.extent(least_mass).high)))

    def mean(self) -> float:
        return float(self.weights @ self.rows_of.means())

    def variance(self) -> float:
        return float(self.weights @ (self.spreads**2 + (self.rows_of.means() - self.mean()) ** 2))

    def excess(self, start: FloatArray) -> FloatArray:
        return np.array(
            [self.weights @ self.rows_of.excess(own[None]) for own in start.reshape(-1, 1)]
        )

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        picks = rng.choice(len(self.weights), n, p=self.weights)
        if len(self.weights) == 1:
            return self.rows_of.draw(n, rng)
        return self.rows_of.take(picks).draw(1, rng).T[:, :n]

    def key(self) -> Key:
        return type(self.rows_of), *(
            own.tobytes()
            for own in (self.weights, self.rows_of.means(), self.spreads, self.rows_of.highs)
        )

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        kind = type(self.rows_of).__name__.removesuffix("Family").lower()
        return f"<a mixture of {len(self.weights):,} {kind} losses>"
