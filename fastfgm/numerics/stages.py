"""Mixed Erlang laws as random numbers of exponential stages (the paper's Section 4.2)."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.erlang import spread_shapes

_TERM_SHARE = 1e-3  # of the floor, for each term that is left out, since many are


class Stages(NamedTuple):
    """weights[i] is the probability of first + i stages."""

    weights: FloatArray
    first: int

    def from_one(self) -> FloatArray:
        """The weights of 1, 2, ... stages."""
        return np.pad(self.weights, (self.first - 1, 0))


def at_higher_rate(stages: Stages, ratio: float, floor: float) -> Stages:
    """The same law in stages that are `ratio` ≤ 1 times as long, but for `floor` of its mass.

    Each new stage ends an old one with probability `ratio`, so their number is negative binomial.
    """
    return stages if ratio == 1 else _spread(stages, ratio, floor, np.ones(1))


def rank_stages(weights: FloatArray, floor: float) -> list[Stages]:
    """The minimum and the maximum of two copies, at twice the rate. weights[0] is of one stage.

    The copies share one stream of events. One ends after its own a events and i of the other's,
    which is negative binomial. It is the minimum if the other copy needs more than i.
    """
    used = np.flatnonzero(weights)
    own = Stages(weights[used[0] : used[-1] + 1].copy(), int(used[0]) + 1)
    above = np.append(np.cumsum(own.weights[::-1])[::-1], 0.0)
    below = np.append(0.0, np.cumsum(own.weights))
    return [_spread(own, 0.5, floor, 2 * factor) for factor in (above, below)]


def _spread(stages: Stages, success: float, floor: float, factor: FloatArray) -> Stages:
    """`spread_shapes`, over the range that Bernstein's inequality gives."""
    first, last, depth = stages.first, stages.first + len(stages.weights) - 1, -math.log(floor)
    low = (first - math.sqrt(2 * first * depth * (1 - success))) / success
    high = (last + math.sqrt(2 * last * depth * (1 - success))) / success
    start, stop = max(first, int(low)), int(high + depth / -math.log1p(-success)) + 1
    out = np.zeros(stop - start + 1)
    spread_shapes(stages.weights, first, success, factor, floor * _TERM_SHARE, out, start)
    used = np.flatnonzero(out)
    return Stages(out[used[0] : used[-1] + 1], start + int(used[0]))
