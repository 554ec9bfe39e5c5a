"""The two sides of a stop loss on the whole book.

Each is a rising function of the total, so its VaR is that function of the total's. Its mean and
TVaR are areas under the total's survival function.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..numerics.quadrature import integrate_outward
from ..numerics.tolerances import HUGE
from ..readers.stop_loss import StopLoss
from ..results.distribution import Distribution
from .measures import Level, Measures, Side, Sides

_LEFT_OUT = 1e-12  # of a left tail, where a mean must be integrated from below
_FIRST_INTERVAL = 1e-3  # of a range that is integrated


def _area(total: Distribution, start: float, end: float) -> float:
    """∫ P(S > x) dx."""
    if end <= start:
        return 0.0
    if end == math.inf:
        return float(total.stop_loss(start))
    if total.mean() < math.inf:
        return max(float(total.stop_loss(start) - total.stop_loss(end)), 0.0)

    def tail(_: IntArray, x: FloatArray) -> FloatArray:
        return np.asarray(total.sf(x))[None]

    starts, ends, endless = np.array([start]), np.array([end]), np.array([False])
    return float(
        integrate_outward(tail, starts, ends, _FIRST_INTERVAL * (ends - starts), endless)[0, 0]
    )


class _Part(NamedTuple):
    """A range of the total, of which a side takes that share."""

    share: float
    start: float
    end: float


def _excess(total: Distribution, parts: list[_Part], x: float) -> float:
    """The side's mean amount above what it is when the total is x."""
    return sum(share * _area(total, max(x, start), end) for share, start, end in parts if share)


def _side(
    total: Distribution,
    gross: Measures,
    parts: list[_Part],
    paid: Callable[[float], float],
    mean: float,
) -> Side:
    levels = []
    for level, var, _ in gross.levels:
        tvar = paid(var) + _excess(total, parts, var) / (1 - level) if 0 < level < 1 else paid(var)
        levels.append(Level(level, paid(var), tvar if level else mean))
    return Side(mean, levels)


def sides_of(total: Distribution, gross: Measures, terms: StopLoss) -> Sides:
    start, end, share = terms.deductible, terms.deductible + terms.limit, terms.share
    layer = [_Part(share, start, end)]
    rest = [_Part(1.0, -math.inf, start), _Part(1 - share, start, end), _Part(1.0, end, math.inf)]

    def ceded(x: float) -> float:
        return share * (min(max(x, start), end) - start)

    def net(x: float) -> float:
        return min(x, start) if (share, end) == (1, math.inf) else x - ceded(min(x, HUGE))

    ceded_mean = _excess(total, layer, start)
    net_mean = gross.mean - ceded_mean
    if gross.mean == math.inf:
        lowest = float(total.ppf(_LEFT_OUT if total.ppf(0) == -math.inf else 0))
        net_mean = net(lowest) + _excess(total, rest, lowest)
    return Sides(
        terms,
        _side(total, gross, layer, ceded, ceded_mean),
        _side(total, gross, rest, net, net_mean),
    )
