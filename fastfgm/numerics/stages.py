"""Mixed Erlang laws as random numbers of exponential stages (the paper's Section 4.2).

Risks can be added stage by stage only if all stages have one rate. A stage of rate β is a geometric
number of stages of a higher rate γ, with success probability β / γ. So k stages become a negative
binomial number, which is uniformization. The minimum and the maximum of two copies are mixed Erlang
at twice the rate, by the same spreading with a further weight.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.erlang import spread_shapes

# Many terms are left out, so each must be under this part of the least probability.
_TERM_SHARE = 1e-3


class Stages(NamedTuple):
    """weights[i] is the probability of first + i stages."""

    weights: FloatArray
    first: int

    def from_one(self) -> FloatArray:
        """The weights of 1, 2, ... stages."""
        return np.pad(self.weights, (self.first - 1, 0))


def at_higher_rate(stages: Stages, ratio: float, least_mass: float) -> Stages:
    """The same law in stages that are `ratio` ≤ 1 times as long, but for `least_mass`.

    Each new stage ends an old one with probability `ratio`, so their number is negative binomial.
    """
    return stages if ratio == 1 else _spread(stages, ratio, least_mass, np.ones(1))


def rank_stages(weights: FloatArray, least_mass: float) -> list[Stages]:
    """The minimum and the maximum of two copies, at twice the rate. weights[0] is of one stage.

    The copies share one stream of events. One ends after its own a events and i of the other's,
    which is negative binomial. It is the minimum if the other copy needs more than i.
    """
    used = np.flatnonzero(weights)
    stages = Stages(weights[used[0] : used[-1] + 1].copy(), int(used[0]) + 1)
    above = np.append(np.cumsum(stages.weights[::-1])[::-1], 0.0)
    below = np.append(0.0, np.cumsum(stages.weights))
    return [_spread(stages, 0.5, least_mass, 2 * factor) for factor in (above, below)]


def _spread(stages: Stages, success: float, least_mass: float, factor: FloatArray) -> Stages:
    """`spread_shapes`, over the range that Bernstein's inequality gives."""
    first, last, depth = stages.first, stages.first + len(stages.weights) - 1, -math.log(least_mass)
    low = (first - math.sqrt(2 * first * depth * (1 - success))) / success
    high = (last + math.sqrt(2 * last * depth * (1 - success))) / success
    start, stop = max(first, int(low)), int(high + depth / -math.log1p(-success)) + 1
    out = np.zeros(stop - start + 1)
    spread_shapes(stages.weights, first, success, factor, least_mass * _TERM_SHARE, out, start)
    used = np.flatnonzero(out)
    return Stages(out[used[0] : used[-1] + 1], start + int(used[0]))
