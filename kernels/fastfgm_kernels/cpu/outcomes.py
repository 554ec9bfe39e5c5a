"""The likely outcomes of a sum of atoms that fall in an interval, by branch and bound.

There are far too many outcomes to list. So the search goes depth first, and leaves a branch as soon
as it cannot reach the interval, or its probability has become too small to matter.
"""

import numpy as np

from ..arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def search(
    components: IntArray,
    shifts: FloatArray,
    costs: FloatArray,
    budget: float,
    low: float,
    high: float,
    most_visits: int,
    sets: IntArray,
) -> tuple[int, int]:
    """List the sets of deviations whose shifts add up to between `low` and `high`.

    Deviation i takes components[i] from its likeliest atom to one that is shifts[i] higher and
    exp(costs[i]) times less likely. They come in falling order of shift over cost. A set has one
    deviation of a component at most, and costs `budget` at most. Each fills a row of `sets`, which
    ends in -1s.

    Returns the number of sets, or -1 if `sets` or `most_visits` was too small, and the visits.
    """
    deepest, deviations = sets.shape[1], len(costs)
    # What the deviations from i on can do: the most to take off a sum, and the least to cost.
    relief, cheapest = np.zeros(deviations + 1), np.full(deviations + 1, np.inf)
    for i in range(deviations - 1, -1, -1):
        relief[i] = relief[i + 1] + max(-shifts[i], 0.0)
        cheapest[i] = min(cheapest[i + 1], costs[i])
    yields = np.maximum(shifts, 0) / costs
    has_deviated = np.zeros(components.max() + 1 if deviations else 1, np.bool_)
    longest = min(deepest, len(has_deviated))
    path = np.empty(deepest + 1, np.int64)
    sums, lefts = np.zeros(deepest + 1), np.full(deepest + 1, budget)
    count = visits = depth = i = 0
    if low <= 0 <= high:
        sets[0], count = -1, 1
    while visits <= most_visits:
        left = lefts[depth]
        if left < cheapest[i] or depth == longest or sums[depth] + yields[i] * left < low:
            if depth == 0:
                return count, visits
            depth -= 1
            has_deviated[components[path[depth]]] = False
            i = path[depth] + 1
            continue
        visits += 1
        total = sums[depth] + shifts[i]
        if costs[i] <= left and total - relief[i + 1] <= high and not has_deviated[components[i]]:
            path[depth] = i
            if low <= total <= high:
                if count == len(sets):
                    break
                for k in range(deepest):
                    sets[count, k] = path[k] if k <= depth else -1
                count += 1
            if left - costs[i] >= cheapest[i + 1]:
                has_deviated[components[i]] = True
                depth += 1
                sums[depth], lefts[depth] = total, left - costs[i]
        i += 1
    return -1, visits
