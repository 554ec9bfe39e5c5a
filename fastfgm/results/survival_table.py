"""A sum's distribution functions as piecewise polynomials, so that it can be a risk in another.

Another sum asks for them at millions of amounts, and needs them smooth from one call to the next.
Panels grow outward from the median, and hold the cdf on the left and its complement on the right.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from numpy.polynomial import chebyshev

from ..families.records import Noise
from ..methods import costs
from ..methods.budget import one_allowance
from ..methods.law import Law
from ..numerics.queries import Estimate, Kind
from ..numerics.roots import next_distance
from ..numerics.tolerances import HUGE_ROOT

_DEGREE = 16
_PLACES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # with both ends, so that panels meet
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, _DEGREE)).T
_LAST_TAILS = {Kind.BELOW: 1e-12, Kind.ABOVE: 1e-14}  # the right tail also carries the moments
_UNDER_LAST = 0.1  # of that tail: the absolute error that is good enough
_ERROR_ROOM = 4.0  # a fit cannot be better than its values, whose errors it magnifies this much
_RELIABLE = 4.0  # times its error: a last value from which the tail can be carried on
_NARROWEST = 1e-10  # of the distance from the median: a step this sharp is as good as an atom
_PARTS = 4  # of a panel that is too rough
_MOST_SLACK = 100.0  # on the tolerance, beside a kink; that is still the default of a portfolio
_MOST_PANELS = 1000  # on one side; a sum that needs more is all steps, and is smoothed
_POINTS_AT_ONCE = 2**16  # each takes a copy of its panel's series: 9 MiB
_BODY_TAIL = 1e-3  # an error counts as relative above this probability, and as absolute under it
_STRAIGHT = np.pad([[0.5, -0.5], [0.5, 0.5]], ((0, 0), (0, _DEGREE - 1)))  # two ends to a series


class _Panels(NamedTuple):
    left: FloatArray
    right: FloatArray
    series: FloatArray
    height: FloatArray
    error: FloatArray
    """Both are means over the panel."""

    def take(self, chosen: BoolArray | IntArray) -> "_Panels":
        return _Panels(*(own[chosen] for own in self))


@dataclass(frozen=True, eq=False)
class _Side:
    """A tail, by the distance from the median."""

    edges: FloatArray
    series: FloatArray
    """(panels, degree + 1)"""
    power: float
    """At which it goes on falling past the last edge."""
    noise: Noise

    def at(self, distances: FloatArray) -> FloatArray:
        found = np.empty(len(distances))
        for start in range(0, len(distances), _POINTS_AT_ONCE):
            own = np.minimum(distances[start : start + _POINTS_AT_ONCE], self.edges[-1])
            panel = (np.searchsorted(self.edges, own, "right") - 1).clip(0, len(self.series) - 1)
            places = 2 * (own - self.edges[panel]) / np.diff(self.edges)[panel] - 1
            found[start : start + len(own)] = chebyshev.chebval(places, self.series[panel].T, False)
        beyond = distances > self.edges[-1]
        found[beyond] *= (self.edges[-1] / distances[beyond]) ** self.power
        return found.clip(0, 1)

    @cached_property
    def _envelope(self) -> tuple[FloatArray, FloatArray]:
        """Distances, and the most that the tail is from each on."""
        distances = np.linspace(self.edges[:-1], self.edges[1:], _DEGREE, axis=1).ravel()
        return distances, np.maximum.accumulate(self.at(distances)[::-1])[::-1]

    def reach(self, tails: FloatArray) -> FloatArray:
        """A distance past which there is no more than each of those tails."""
        distances, heights = self._envelope
        within = distances.take(np.searchsorted(-heights, -tails), mode="clip")
        with np.errstate(over="ignore"):
            beyond = np.maximum(heights[-1] / tails.clip(TINY), 1) ** (1 / self.power)
        return np.asarray(within * beyond)


class SurvivalTable:
    def __init__(self, law: Law) -> None:
        self._median = float(law.quantile(Kind.ABOVE, np.array([0.5])).value[0])
        above = law.curve(Kind.ABOVE, np.array([self._median]), law.rtol).value
        step = law.quantile(Kind.ABOVE, above / 2).value[0] - self._median if above[0] else 0.0
        step = float(step or law.unit or abs(self._median) or 1.0)
        sides = []
        for kind in Kind.BELOW, Kind.ABOVE:
            with one_allowance(costs.BUDGETS_OF_A_TABLE):  # What that does not buy is noise.
                sides.append(_Tail(law, kind, self._median, step).fitted())
        self._left, self._right = sides
        self.noise = Noise(*map(max, self._left.noise, self._right.noise))

    def values(self, kind: Kind, x: FloatArray) -> FloatArray:
        is_left, found = x < self._median, np.empty(x.shape)
        found[is_left] = self._left.at(self._median - x[is_left])
        found[~is_left] = self._right.at(x[~is_left] - self._median)
        return np.where(is_left == (kind is Kind.BELOW), found, 1 - found)

    def rough_quantiles(self, kind: Kind, tails: FloatArray) -> FloatArray:
        """Amounts with about those tails on that side. A thin one errs outward."""
        is_left = (tails <= 0.5) == (kind is Kind.BELOW)
        thin = np.minimum(tails, 1 - tails)
        return self._median + np.where(is_left, -self._left.reach(thin), self._right.reach(thin))


class _Tail:
    """One side of the sum's law, by the distance from its median."""

    def __init__(self, law: Law, kind: Kind, median: float, step: float) -> None:
        self.law, self.kind, self.median, self.step = law, kind, median, step
        self.is_right, self.last = kind is Kind.ABOVE, _LAST_TAILS[kind]
        self.end = law.support[1] - median if self.is_right else median - law.support[0]

    def values(self, distances: FloatArray, rtol: float) -> Estimate:
        """An atom at the median, or at the upper end, lies outside the side's own panels."""
        if self.is_right:
            x = self.median + np.minimum(distances, self.end * (1 - _NARROWEST))
        else:
            x = self.median - np.maximum(distances, _NARROWEST * self.step)
        x = np.maximum(x, self.law.support[0]).ravel()
        found = self.law.curve(self.kind, x, rtol, _UNDER_LAST * self.last)
        return Estimate(found.value.reshape(distances.shape), found.error.reshape(distances.shape))

    def first_edges(self) -> tuple[FloatArray, float]:
        """They grow until the tail is spent. Also gives the power at which it then falls."""
        edges, tails = [0.0], [0.5]
        while edges[-1] < min(self.end, HUGE_ROOT) and tails[-1] > self.last:
            edges.append(min(max(next_distance(edges, tails, self.last / 2), self.step), self.end))
            (tail,), (error,), _ = self.values(np.array(edges[-1:]), self.law.rtol)
            tails.append(tail if tail > _RELIABLE * error else 0.0)
        if edges[-1] >= self.end or not tails[-1]:
            return np.array(edges), math.inf
        book = self.law.book
        index = book.tail_index if self.is_right else book.left_tail_index
        return np.array(edges), index if index < math.inf else math.log(
            tails[-2] / tails[-1]
        ) / math.log(edges[-1] / edges[-2])

    def fit(self, left: FloatArray, right: FloatArray, rtol: float) -> tuple[_Panels, BoolArray]:
        """Those panels, and whether each is too rough."""
        found, errors, _ = self.values(
            left[:, None] + np.outer(right - left, (_PLACES + 1) / 2), rtol
        )
        series = found @ _TO_SERIES
        roughness = np.abs(series[:, -2:]).sum(axis=1)
        noise = _ERROR_ROOM * np.maximum(errors.max(axis=1), _UNDER_LAST * self.last)
        is_rough = roughness > np.maximum(rtol * found.min(axis=1), noise)
        is_step = is_rough & (right - left < _NARROWEST * _PARTS * np.maximum(right, self.step))
        series[is_step] = found[is_step][:, [0, -1]] @ _STRAIGHT
        error = np.maximum(errors.mean(axis=1), roughness)
        return _Panels(left, right, series, found.mean(axis=1), error), is_rough & ~is_step

    def fitted(self) -> _Side:
        if not self.end:
            return _Side(np.array([0.0, 1.0]), np.zeros((1, _DEGREE + 1)), math.inf, Noise())
        edges, power = self.first_edges()
        left, right, done, count = edges[:-1], edges[1:], [], 0
        slack = 1 / _PARTS  # a narrow panel counts for less in the mean error
        while len(left):
            panels, is_rough = self.fit(left, right, self.law.rtol * max(slack, 1))
            slack = min(_PARTS * slack, _MOST_SLACK)
            count += len(left)
            is_rough &= count + _PARTS * is_rough.sum() <= _MOST_PANELS
            done.append(panels.take(~is_rough))
            cuts = np.linspace(left[is_rough], right[is_rough], _PARTS + 1)
            left, right = cuts[:-1].ravel(), cuts[1:].ravel()
        panels = _Panels(*map(np.concatenate, zip(*done, strict=True)))
        panels = panels.take(np.argsort(panels.left))
        noise = self._noise(panels, edges)
        return _Side(np.append(panels.left, edges[-1]), panels.series, power, noise)

    def _noise(self, panels: _Panels, edges: FloatArray) -> Noise:
        """The mean error between each two first edges, since a sum averages over such a range."""
        owners, widths = (
            np.searchsorted(edges, panels.left, "right") - 1,
            panels.right - panels.left,
        )
        heights, errors = (
            np.bincount(owners, widths * own) / np.diff(edges)
            for own in (panels.height, panels.error)
        )
        in_body = heights > _BODY_TAIL
        relative = float((errors[in_body] / heights[in_body]).max(initial=self.law.rtol))
        return Noise(relative, float((errors - relative * heights).max(initial=self.last)))
