"""The integral that gives the price of a sum under a distortion g of its survival function.

The line is cut into cells. Each adds its mean amount times the rise of g over its probability,
which is exact if g is straight there or the cell holds one atom. A cell's mean comes from two
stop-loss premiums, and its shares from two tail allocations, so the shares add up to the price.

A *panel* is taken as 1, 2, 4 and 8 cells, and Romberg's rule extrapolates to cells of no width, or
of one span on a lattice. Panels are halved until the extrapolations agree.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..numerics.queries import Estimate, Kind, Status
from ..numerics.roots import next_distance
from ..numerics.tolerances import HUGE_ROOT, SAME_LOSS
from .distortion import CheckedDistortion
from .queries import Queries

_CELLS = np.array([1, 2, 4, 8])
FINEST = int(_CELLS[-1])
# For each of a panel's 15 cells: which cut it belongs to, and its two ends among the 9 points.
_CUT = np.repeat(np.arange(len(_CELLS)), _CELLS)
_LEFT = np.concatenate([np.arange(0, FINEST, FINEST // cells) for cells in _CELLS])
_RIGHT = _LEFT + FINEST // _CELLS[_CUT]

PART = 1 / 8  # of the tolerance, for each of the sources of error
_UNSEEN = 1e-2  # of that part, for what a probability too faint to ask for can add
ROUGH = 0.1  # the relative tolerance of a first look at a probability
_LEFT_OUT = 1e-3  # times the tolerance: the mass under the first panel, taken as one cell
_LADDER = 10.0 ** np.arange(-100, -7)  # from the last tail that the methods promise
_RELIABLE = 0.5  # the relative error past which a far tail is not followed
_LONGEST_REST = 20.0  # in distances from the median, at the last height: that of a power of 1.05
_CLUSTER = 0.9  # of a panel's mass; smooth tails are never so steep on a panel that fits them
_DEEPER = 10.0 ** -np.arange(0, 31, 2)  # parts of a tail, at which g is seen to be straight or not
_STRAIGHT = 1e-2  # the most by which its slope may then vary
_NARROW, _JUMP = 1e-4, 1e-2  # parts of u and of g(u), over one cell


class PriceRule(NamedTuple):
    """The shares are Σ weights × E[X_k; S > amounts] + of_means × E[X_k]."""

    price: float
    error: float
    amounts: FloatArray
    weights: FloatArray
    of_means: float
    sizes: FloatArray
    """About each term's total."""
    tails: FloatArray
    """P(S > amounts)"""
    status: Status = Status.IRREDUCIBLE


class _Tail(NamedTuple):
    """∫ g(P(S > x)) dx past the last panel."""

    integral: float
    error: float


def _romberg(widths: FloatArray, span: float, cuts: slice) -> FloatArray:
    """(panels, 15): each cell's weight, by Lagrange's rule in the square of the cells' width."""
    squares, goal = 1.0 / _CELLS[cuts] ** 2, (span / widths) ** 2
    weights = np.zeros((len(widths), len(_CELLS)))
    for i, own in enumerate(squares):
        others = np.delete(squares, i)
        weights[:, cuts][:, i] = np.prod((goal[:, None] - others) / (own - others), axis=1)
    return weights[:, _CUT]


class FirstPanels:
    """The first panels, which double in width from the median outward."""

    def __init__(self, queries: Queries, g: CheckedDistortion) -> None:
        self.law, self.g, self.mean = queries.law, g, queries.mean()
        self.centre = float(self.law.quantile(Kind.ABOVE, np.array([0.5])).value[0])
        self.step = self._first_step()
        self.allowed = PART * self.law.rtol * max(abs(self.mean), self.law.unit, TINY)
        """For each source of error, until the price is known."""
        right, self.tail = self._right_edges()
        self.edges = np.unique([*self._left_edges(), *right])

    def _at(
        self, kind: Kind, x: float, atol: float = 0.0, closely: bool = False
    ) -> tuple[float, float]:
        rtol = PART * self.law.rtol if closely else ROUGH
        (value,), (error,), _ = self.law.curve(kind, np.array([x]), rtol, atol)
        return float(value), float(error)

    def faint(self, x: FloatArray) -> FloatArray:
        """A probability at each amount that is too small to matter."""
        height = _UNSEEN * self.allowed / (np.abs(x - self.centre) + self.step)
        return np.asarray(_LADDER[(np.searchsorted(self.g(_LADDER), height) - 1).clip(0)])

    def _first_step(self) -> float:
        """About the distance from the median to the amounts above it."""
        above, _ = self._at(Kind.ABOVE, self.centre)
        step = self.centre - self.mean
        if above:
            step = self.law.quantile(Kind.ABOVE, np.array([above / 4])).value[0] - self.centre
        if span := self.law.span:
            return FINEST * span * 2.0 ** math.ceil(math.log2(max(step / (FINEST * span), 1)))
        return float(step if step > 0 else abs(self.centre) or 1.0)

    def _next(self, distances: list[float], tails: list[float], goal: float) -> float:
        """On a lattice each panel must halve into whole cells, and a power is read by doubling."""
        if not distances:
            return self.step
        if self.law.span or self.law.tail_index < math.inf:
            return 2 * distances[-1]
        return next_distance(distances, tails, goal / 2)

    def _left_edges(self) -> list[float]:
        low, wanted = self.law.support[0], _LEFT_OUT * self.law.rtol
        edges, distances, tails = [self.centre], list[float](), [0.5]
        while edges[-1] > low and tails[-1] > wanted:
            distances.append(self._next(distances, tails[1:], wanted))
            edge = self.centre - distances[-1]
            edges.append(edge if self.law.span else max(edge, low))
            tails.append(self._at(Kind.BELOW, edges[-1], wanted / 2)[0])
        return edges

    def _right_edges(self) -> tuple[list[float], _Tail]:
        """Until the rest is nothing, or a power law is good enough for it, or no more is known."""
        high, is_power = self.law.support[1], self.law.tail_index < math.inf
        edges, distances, tails = list[float](), list[float](), list[float]()
        tail, faint = _Tail(0.0, math.inf), 1.0
        while (distance := self._next(distances, tails, faint)) < HUGE_ROOT:
            edges.append(self.centre + distance)
            if edges[-1] >= high:
                return edges if self.law.span else [*edges[:-1], high], _Tail(0.0, 0.0)
            faint = float(self.faint(np.array(edges[-1:]))[0])
            above, error = self._at(Kind.ABOVE, edges[-1], faint / 4, is_power)
            at_most = float(self.g(np.array([above + error]))[0])
            if above <= faint or error > _RELIABLE * above:
                return edges, _Tail(0.0, _LONGEST_REST * at_most * distance)
            distances, tails = [*distances, distance], [*tails, above]
            if is_power and len(tails) > 2:
                tail = self._power_tail(np.array(tails[-3:]), distance, at_most)
                straight = self._straight_tail(edges[-1], above)
                tail = min(tail, straight, key=lambda own: own.error)
                if tail.error <= self.allowed + PART * self.law.rtol * tail.integral:
                    break
        return edges, tail

    def _straight_tail(self, x: float, above: float) -> _Tail:
        """Where g has one slope from that tail down, the rest is a stop-loss premium."""
        slopes = self.g(above * _DEEPER) / (above * _DEEPER)
        if np.ptp(slopes) > _STRAIGHT * slopes[0]:
            return _Tail(0.0, math.inf)
        slope = max(float(slopes[0]), TINY)
        excess, error = self._at(Kind.EXCESS, x, self.allowed / slope / 2, closely=True)
        return _Tail(slope * excess, float(np.ptp(slopes)) * excess + slope * error)

    def _power_tail(self, tails: FloatArray, distance: float, at_most: float) -> _Tail:
        """From the tails at three doubling distances, of which that is the last."""
        heights = self.g(tails)
        before, last = -np.diff(np.log2(np.maximum(heights, TINY)))
        # A light body can hide a heavy tail for a while, but in the end the tail index rules.
        final = last * min(self.law.tail_index / max(math.log2(tails[1] / tails[2]), TINY), 1)
        if min(before, final) <= 1:
            return _Tail(0.0, math.inf)
        integral, earlier, most = heights[-1] * distance / (np.array([last, before, final]) - 1)
        # A power that still drifts goes on drifting, over ever more of the integral.
        drift = max(abs(integral - earlier) * (1 + 2 / (last - 1)), most - integral)
        return _Tail(integral, drift + (at_most - heights[-1]) * distance / (last - 1))


class Panels:
    """The sum's values on some panels, and the price that they give."""

    def __init__(
        self, over: FirstPanels, edges: FloatArray, is_jumpy: bool, earlier: "Panels | None"
    ) -> None:
        """If g `is_jumpy`, an error in a probability counts in full, and not by its square."""
        self.over, self.widths, law = over, np.diff(edges), over.law
        steps = np.outer(self.widths, np.arange(FINEST) / FINEST)
        self.x = x = np.append(edges[:-1, None] + steps, edges[-1])
        self.left, self.right = (
            FINEST * np.arange(len(self.widths))[:, None] + own for own in (_LEFT, _RIGHT)
        )
        self._values: FloatArray = np.empty((4, len(x)))
        is_new = np.ones(len(x), bool)
        if earlier:  # half of each new panel's points are its parent's, but for round-off
            near = np.rint(np.interp(x, earlier.x, np.arange(len(earlier.x)))).astype(np.int64)
            is_new = np.abs(earlier.x[near] - x) > SAME_LOSS * (np.abs(x) + abs(over.centre))
            self._values[:, ~is_new] = earlier._values[:, near[~is_new]]
            x[~is_new] = earlier.x[near[~is_new]]
        widths = np.append(np.repeat(self.widths, FINEST), self.widths[-1])
        above, excess = self._asked(x[is_new], widths[is_new], is_jumpy)
        self._values[:, is_new] = above.value, above.error, excess.value, excess.error
        status = max(above.status, excess.status, earlier.above.status if earlier else Status.MET)
        self.above: Estimate = Estimate(self._values[0], self._values[1], status)
        self.excess = Estimate(self._values[2], self._values[3], status)
        self.weights = _romberg(self.widths, law.span or 0.0, slice(None))
        self.parts, self.slopes, self.integral = self._cells(self.above.value)

    def _asked(
        self, x: FloatArray, widths: FloatArray, is_jumpy: bool
    ) -> tuple[Estimate, Estimate]:
        """Probabilities and premiums, each only as closely as its part in the price needs."""
        over, law, rtol = self.over, self.over.law, PART * self.over.law.rtol
        faint, slack = over.faint(x), over.allowed / math.sqrt(len(self.widths))
        rough = law.curve(Kind.ABOVE, x, ROUGH, faint).value + faint
        heights = over.g(rough)
        excess = law.curve(Kind.EXCESS, x, rtol, slack * rough / heights.clip(TINY))
        loose = 0.0 if is_jumpy else np.sqrt(PART * slack / (heights * widths).clip(slack))
        return law.curve(Kind.ABOVE, x, rtol, np.maximum(loose * rough, faint)), excess

    @cached_property
    def _at_jump(self) -> BoolArray:
        """Cells so narrow, across a jump of g, that their middles are nearer than their means."""
        upper, lower = self.above.value[self.left], self.above.value[self.right]
        rise = self.over.g(upper) - self.over.g(lower)
        return np.asarray((upper - lower < _NARROW * upper) & (rise > _JUMP * self.over.g(upper)))

    def _cells(self, u: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Each one's part of the price, g's slope over it, and ∫ g(u) - [x < centre] over all."""
        x, left, right, g = self.x - self.over.centre, self.left, self.right, self.over.g
        heights, slopes, excess = g(u), g.chords(u[left], u[right]), self.excess.value
        beyond = excess[left] - excess[right] - (x[right] - x[left]) * u[right]
        rises = heights[left] - heights[right]
        within = np.where(self._at_jump, rises * (x[right] - x[left]) / 2, slopes * beyond)
        parts = rises * x[left] + within
        ends = (1 - heights[0]) * x[0] + heights[-1] * x[-1]
        return parts, slopes, float((self.weights * parts).sum() + ends)

    @cached_property
    def errors(self) -> FloatArray:
        """For each panel, from the gaps between extrapolations. Steps could hide in any one gap."""
        law = self.over.law
        span, pairs = law.span or 0.0, [(slice(None), slice(None, -1))]
        if not span and all(own.traits.has_atoms for own in law.book.families):
            pairs.append((slice(1, None), slice(2, None)))
        gaps = [
            ((_romberg(self.widths, span, one) - _romberg(self.widths, span, other)) * self.parts)
            for one, other in pairs
        ]
        is_exact = np.isclose(self.widths, FINEST * span, atol=0)
        errors = np.maximum(np.abs(np.sum(gaps, axis=2)).max(axis=0), self._in_one_cell())
        return np.where(is_exact, 0.0, errors)

    def _in_one_cell(self) -> FloatArray:
        """A bound for each panel whose mass is all but in one cell, where every cut agrees."""
        u, g = self.above.value, self.over.g
        masses = -np.diff(u).reshape(-1, FINEST)
        heaviest = FINEST * np.arange(len(masses)) + masses.argmax(axis=1)
        upper, lower = u[heaviest], u[heaviest + 1]
        bend = np.abs(g((upper + lower) / 2) - (g(upper) + g(lower)) / 2)
        is_cluster = upper - lower > _CLUSTER * masses.sum(axis=1)
        return np.asarray(is_cluster * bend * self.widths / FINEST)

    @cached_property
    def error_of_tails(self) -> float:
        above, error, _ = self.above
        return abs(self._cells(np.minimum(above + error, 1))[2] - self.integral)

    @cached_property
    def rule(self) -> PriceRule:
        over, x, above, (excess, excess_error, _) = self.over, self.x, self.above.value, self.excess
        # All that lies under the first panel is one more cell, and so is all above the last.
        first_slope, under = float(over.g.chords(np.ones(1), above[:1])[0]), 0.0
        if x[0] > over.law.support[0]:
            under = first_slope * max(excess[0] - over.mean + x[0], 0.0)
        price = over.centre + self.integral + over.tail.integral - under
        weights: FloatArray = np.zeros(len(x))
        np.add.at(weights, self.left, self.weights * self.slopes)
        np.subtract.at(weights, self.right, self.weights * self.slopes)
        # Neighbouring premiums err alike, so their weights' signs are kept.
        drops = (excess_error[self.left] - excess_error[self.right]) * ~self._at_jump
        of_premiums = abs(
            float((self.weights * self.slopes * drops).sum() - weights[0] * excess_error[0])
        )
        weights[0] -= first_slope
        if last := float(excess[-1] + x[-1] * above[-1]):
            weights[-1] += (over.g(above[-1:])[0] * x[-1] + over.tail.integral) / last
        sizes = np.abs(weights) * (np.abs(excess + x * above) + over.law.unit * above)
        noise = (over.law.noise.in_amounts or over.law.noise.relative) * abs(
            price
        ) + self._error_of_noise()
        error = self.errors.sum() + self.error_of_tails + of_premiums + over.tail.error + noise
        return PriceRule(price, error, x, weights, first_slope, sizes, above, self.above.status)

    def _error_of_noise(self) -> float:
        above, g = self.above.value[1:], self.over.g
        return float((g(above + self.over.law.noise.absolute) - g(above)) @ np.diff(self.x))
