"""Moments by quadrature of the cdf and the survival function, for families with no closed form."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics.order_statistics import FGM, rank_cdfs, rank_sfs
from ..numerics.quadrature import integrate_outward
from .columns import Column
from .records import Interval

ByState: TypeAlias = Callable[[FloatArray], FloatArray]
"""From a risk's own tail probabilities to those in each hidden state, on a new first axis."""

_BULK_TAIL = 1e-3  # the quantile that sets the scale of the first interval
_FIRST_INTERVALS = 16  # into which that scale is cut
_LEFT_INTERVALS = 7  # 1 + 2 + 4: three doublings from the mean down to the lower end
_RIGHT_MASS = 1e-150  # the mass left out on the right, which a high power of x may multiply
_LEFT_MASS = 1e-40  # and on the left, where nothing does
# A heavy tail is followed for this many decades, over the order, and is then a power law.
_DECADES, _MOST_DECADES = 120, 60


class Distributions(Protocol):
    """The part of `Family` that is needed here."""

    def take(self, rows: IntArray) -> Self: ...
    def per_row(self, values: Column) -> FloatArray: ...
    def cdf(self, x: FloatArray) -> FloatArray: ...
    def sf(self, x: FloatArray) -> FloatArray: ...
    def support(self) -> Interval: ...
    def extent(self, least_mass: float) -> Interval: ...
    def rough_isf(self, q: Column) -> Column: ...
    def ppf(self, q: FloatArray) -> FloatArray: ...


class _Mirror(NamedTuple):
    """-X, apart from which side of an atom is taken, which no integral sees."""

    of: Distributions

    def take(self, rows: IntArray) -> "_Mirror":
        return _Mirror(self.of.take(rows))

    def per_row(self, values: Column) -> FloatArray:
        return self.of.per_row(values)

    def cdf(self, x: FloatArray) -> FloatArray:
        return self.of.sf(-x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self.of.cdf(-x)

    def support(self) -> Interval:
        return self.of.support().mirrored()

    def extent(self, least_mass: float) -> Interval:
        return self.of.extent(least_mass).mirrored()

    def rough_isf(self, q: Column) -> Column:
        return -self.of.ppf(np.atleast_2d(q))

    def ppf(self, q: FloatArray) -> FloatArray:
        return np.asarray(-self.of.rough_isf(q))


def _over_tail(
    family: Distributions,
    integrand: Callable[[IntArray, FloatArray, FloatArray], FloatArray],
    start: FloatArray,
    order: int,
) -> FloatArray:
    """The integral above `start` of integrand(rows, x, sf(x)), which is of that order in x."""
    low, high = map(family.per_row, family.support())
    start = family.per_row(start)
    if low.min() == -math.inf:
        low = family.per_row(family.rough_isf(0.5))
    bulk = family.per_row(family.rough_isf(_BULK_TAIL)) - low
    scale = np.maximum(bulk, _BULK_TAIL * np.abs(start)) / _FIRST_INTERVALS
    far = family.per_row(family.extent(_RIGHT_MASS).high)
    scale = np.where(scale > 0, scale, np.minimum(np.abs(far), 1.0))
    followed = (np.abs(start) + scale) * 10.0 ** min(_DECADES / order, _MOST_DECADES)
    end = np.maximum(np.minimum(far, np.where(high < math.inf, high, followed)), start)

    def function(rows: IntArray, x: FloatArray) -> FloatArray:
        return integrand(rows, x, family.take(rows).sf(x))

    with np.errstate(over="ignore", invalid="ignore"):
        return integrate_outward(function, start, end, scale, endless=high == math.inf)


def excess(family: Distributions, start: FloatArray) -> FloatArray:
    """(n,): E[(X - start)+], the integral of the survival function, where that is finite."""
    return _over_tail(family, lambda rows, x, sf: sf[None], start, 1).ravel()


def shortfall(family: Distributions, start: FloatArray) -> FloatArray:
    """(n,): E[(start - X)+], the integral of the cdf, where that is finite."""
    return excess(_Mirror(family), -start)


def rank_moments(family: Distributions, mean: FloatArray, m: int) -> FloatArray:
    """`Family.rank_moments`, about an (n,) mean."""
    tails = partial(rank_sfs, order=FGM), partial(rank_cdfs, order=FGM)
    return state_moments(family, mean, m, *tails)


def state_moments(
    family: Distributions, mean: FloatArray, m: int, sfs: ByState, cdfs: ByState
) -> FloatArray:
    """(n, states, m + 1): the moments about an (n,) mean, in the states that have those tails.

    E[(Y - c) ** j] is the integral of j (x - c) ** (j - 1) times Y's sf above c, less that of the
    same times its cdf below c. Nothing large cancels.
    """
    j = np.arange(1, m + 1)[:, None, None]

    def integrand(rows: IntArray, x: FloatArray, tails: FloatArray) -> FloatArray:
        slope = j * (x - mean[rows, None]) ** (j - 1)
        return np.asarray(slope * tails[:, None]).reshape(-1, *x.shape)

    above = _over_tail(family, lambda rows, x, sf: integrand(rows, x, sfs(sf)), mean, m)
    if np.min(family.support().low) == -math.inf:
        mirror = _Mirror(family)
        below = _over_tail(mirror, lambda rows, x, cdf: integrand(rows, -x, cdfs(cdf)), -mean, m)
    else:
        low = np.minimum(family.per_row(family.extent(_LEFT_MASS).low), mean)
        below = integrate_outward(
            lambda rows, x: integrand(rows, x, cdfs(family.take(rows).cdf(x))),
            start=mean,
            end=low,
            scale=(mean - low) / _LEFT_INTERVALS,
            endless=np.zeros(len(mean), bool),
        )
    out = np.ones((len(mean), len(above) // m, m + 1))
    out[:, :, 1:] = (above - below).reshape(-1, m, len(mean)).transpose(2, 0, 1)
    return out
