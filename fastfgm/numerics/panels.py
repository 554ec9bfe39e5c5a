"""Piecewise polynomial fits to many distribution functions at once.

A *panel* is an interval on which a function is known at both ends and at the Gauss-Legendre nodes.
Panels are split until a polynomial through those values is good enough. Only the function itself
is needed, not its derivative, and a monotone function cannot hide a step between two nodes.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.measures import GAUSS_NODES, GAUSS_WEIGHTS, NODES, TO_LEGENDRE
from numpy.polynomial import legendre

_PLACES = np.concatenate([[-1], GAUSS_NODES, [1]])
_FRACTIONS = (_PLACES + 1) / 2
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_PLACES, NODES + 1))
_MIDDLE_AND_LAST = np.ascontiguousarray(_COEFFICIENTS[[NODES // 2, NODES // 2 + 1, -2, -1]].T)

_JUST_BEFORE = 1 - 8e-15  # It is clear of the few ulps within which an amount counts as an atom.
_CLEAR_OF_OFFSET = 2e-14  # Each of several terms may take those few ulps of an offset as slack.
_ROUND_OFF = 1e-14  # Round-off alone puts this part of the values in the last coefficients.
_SLOW_WAVE = 4.0  # Under this frequency × half-width, only a panel's low moments matter.
_NARROW_RANGE = 1e3  # If a panel's values span less, splitting it cannot lessen their round-off.
# Over the frequency, this is about the sum's spread, which a shift is judged by.
_SEEN_SPREAD = 16.0
_END_SPLIT = 1 / 8  # A singularity at the end of the support is closed in on at this rate.
_NARROWEST = 1e-12  # At this relative width, the nodes can hardly be told apart.
_MOST_ROUNDS = 400  # That is enough for _END_SPLIT to cross the range of double precision.
_MOST_SPLITS = 10_000  # For a row. A function that needs more is taken to be noisy.


def _by_parts() -> FloatArray:
    """The matrix from a function u at `_PLACES` to ∫ ℓ_i du, for each Lagrange polynomial ℓ_i."""
    lagrange = TO_LEGENDRE * GAUSS_WEIGHTS
    slopes = legendre.legval(GAUSS_NODES, legendre.legder(lagrange))
    left, right = legendre.legval(np.array([-1.0, 1.0]), lagrange).T
    matrix = np.vstack([-left, -(slopes * GAUSS_WEIGHTS).T, right])
    # The masses must add up to u(1) - u(-1). Round-off here would be the same for every risk.
    lacking = [math.fsum(row) for row in matrix] - np.array([-1, *[0] * NODES, 1])
    return np.asarray(matrix - np.outer(lacking, GAUSS_WEIGHTS / 2))


_TO_MASSES = _by_parts()


def node_masses(values: FloatArray) -> FloatArray:
    """The rise of a function over each panel, shared among its nodes: (..., 18) to (..., 16)."""
    return (values - values[..., -1:]) @ _TO_MASSES


class Panels(NamedTuple):
    rows: IntArray
    left: FloatArray
    right: FloatArray
    ends_at_atom: BoolArray
    """Whether the function jumps at `right`. If so, it is taken just before."""
    offsets: FloatArray
    """The size of what the function adds to `right`, whose round-off may move such a jump."""

    def take(self, chosen: BoolArray | IntArray) -> "Panels":
        return Panels._make(field[chosen] for field in self)

    def nodes(self) -> FloatArray:
        x: FloatArray = self.left[:, None] + (self.right - self.left)[:, None] * _FRACTIONS
        before = self.right * _JUST_BEFORE - _CLEAR_OF_OFFSET * self.offsets
        last = np.where(self.ends_at_atom, before, self.right)
        x[:, -1] = last = np.maximum(last, self.left)
        np.minimum(x, last[:, None], out=x)
        return x

    def split(self, at: FloatArray) -> "Panels":
        return Panels(
            np.concatenate([self.rows, self.rows]),
            np.concatenate([self.left, at]),
            np.concatenate([at, self.right]),
            np.concatenate([np.zeros(len(at), bool), self.ends_at_atom]),
            np.concatenate([self.offsets, self.offsets]),
        )


@dataclass(frozen=True)
class Tolerance:
    """When a panel is good enough."""

    relative: float
    """The error allowed, relative to the function's least value on the panel."""
    least_value: float
    """`relative` applies down to this."""
    frequency: float
    """The fastest wave that the fit will be integrated against."""
    shift: float
    """On a panel too narrow for that wave to see, the integral's error relative to the row's."""
    weights: FloatArray | None
    """How the states' errors count in the function's, or None if each must keep its own digits."""
    may_ripple: bool = False
    """Whether the function may have small waves, which stop the decay of its coefficients."""


class Band(NamedTuple):
    """A function's values in some hidden states, on the panels where it is not constant in them."""

    states: slice
    places: IntArray
    values: FloatArray
    """(states, places, NODES + 2)"""


class Fit(NamedTuple):
    """Panels in order of row and place, with the function's (panels, NODES + 2) values."""

    panels: Panels
    values: FloatArray
    misfits: FloatArray
    """For each row, the largest error of a panel that was left too rough."""


def _errors(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The error of the polynomial, and that of its integral by Gauss's rule, per unit of width.

    The rule is exact to twice the degree, so the coefficients' decay is carried on that far.
    """
    sizes = np.abs(values.reshape(-1, len(_PLACES)) @ _MIDDLE_AND_LAST).T.reshape(
        4, *values.shape[:-1]
    )
    middle, last = sizes[0] + sizes[1], sizes[2] + sizes[3]
    decay = np.minimum(last / np.maximum(middle, TINY), 1)
    return last, last * decay * decay


def _least(values: FloatArray, least: float) -> FloatArray:
    """Of a monotone function on each panel."""
    return np.maximum(np.minimum(values[..., 0], values[..., -1]), least)


def _over_states(bands: Iterable[Band], least: FloatArray, tolerance: Tolerance) -> FloatArray:
    """(2, panels): what the states' `_errors` come to in a function of those least values."""
    out = np.zeros((2, len(least)))
    for states, places, values in bands:
        errors, integral_errors = _errors(values)
        if tolerance.may_ripple:
            integral_errors = errors
        if tolerance.weights is None:
            scaled = errors * (least[places] / _least(values, tolerance.least_value))
            out[:, places] += scaled.max(axis=0), integral_errors.mean(axis=0)
        else:
            out[:, places] += (
                tolerance.weights[states] @ errors,
                tolerance.weights[states] @ integral_errors,
            )
    return out


def fit(
    function: Callable[[IntArray, FloatArray], FloatArray],
    panels: Panels,
    lows: FloatArray,
    tolerance: Tolerance,
    in_bands: Callable[[IntArray, FloatArray], Iterable[Band]],
) -> Fit:
    """Split `panels` until the function is fitted in each hidden state.

    `function` takes (k,) row numbers and (k, m) amounts to a cdf or a survival function. `lows`
    holds the lower end of each row's support. `in_bands` takes such rows and their values to
    those in the states.
    """
    done: list[tuple[Panels, FloatArray]] = []
    misfits, splits = np.zeros(len(lows)), np.zeros(len(lows), np.int64)
    allowed_shift = None
    for rounds in range(_MOST_ROUNDS + 1):
        values, width = function(panels.rows, panels.nodes()), panels.right - panels.left
        if allowed_shift is None:  # Any row has ∫ F (1 - F) as a measure of its spread.
            areas = (values * (1 - values))[:, 1:-1] @ GAUSS_WEIGHTS * (width / 2)
            spreads = np.bincount(panels.rows, areas, len(lows))
            allowed_shift = tolerance.shift * np.minimum(
                spreads, _SEEN_SPREAD / tolerance.frequency
            )
        least = _least(values, tolerance.least_value)
        error, integral_error = _over_states(in_bands(panels.rows, values), least, tolerance)
        most = np.maximum(values[:, 0], values[:, -1])
        good = error <= tolerance.relative * least
        good |= (error <= _ROUND_OFF * most) & (most <= _NARROW_RANGE * least)
        good |= (width * tolerance.frequency <= 2 * _SLOW_WAVE) & (
            integral_error * width <= allowed_shift[panels.rows]
        )
        good |= width <= _NARROWEST * panels.right
        if not good.all():
            splits += np.bincount(panels.rows[~good], minlength=len(lows))
            given_up = ~good & ((splits[panels.rows] > _MOST_SPLITS) | (rounds == _MOST_ROUNDS))
            seen = error * np.minimum(width * tolerance.frequency, 1)
            np.maximum.at(misfits, panels.rows[given_up], seen[given_up])
            good |= given_up
        if good.all():
            done.append((panels, values))
            break
        done.append((panels.take(good), values[good]))
        panels, width = panels.take(~good), width[~good]
        reached = panels.left - lows[panels.rows]
        # Halves that are equal in the logarithm suit a power law, and any function near the end.
        middle = np.sqrt(reached) * np.sqrt(reached + width) - reached
        middle = np.where(reached > 4 * width, width / 2, np.maximum(middle, _END_SPLIT * width))
        panels = panels.split(panels.left + middle)
    if len(done) == 1:
        return Fit(*done[0], misfits)
    joined = Panels(*map(np.concatenate, zip(*(part for part, _ in done), strict=True)))
    order = np.lexsort((joined.left, joined.rows))
    return Fit(joined.take(order), np.concatenate([values for _, values in done])[order], misfits)
