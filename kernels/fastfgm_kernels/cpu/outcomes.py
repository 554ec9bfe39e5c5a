"""A depth-first search for the likely outcomes of a sum of atoms that fall in an interval."""

import numpy as np

from ..arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def search(
    owners: IntArray,
    shifts: FloatArray,
    costs: FloatArray,
    budget: float,
    low: float,
    high: float,
    most_visits: int,
    found: IntArray,
) -> tuple[int, int]:
    """List the sets of moves whose shifts add up to between `low` and `high`.

    Move i takes owners[i] from its likeliest atom to one that is shifts[i] higher and
    exp(costs[i]) times less likely. Moves come in falling order of shift over cost. A set moves an
    owner once at most, and costs `budget` at most. Each fills a row of `found`, which ends in -1s.

    Returns the number of sets, or -1 if `found` or `most_visits` was too small, and the visits.
    """
    deepest, moves = found.shape[1], len(costs)
    # What the moves from i on can do: the most to take off a sum, and the least to cost.
    relief, cheapest = np.zeros(moves + 1), np.full(moves + 1, np.inf)
    for i in range(moves - 1, -1, -1):
        relief[i] = relief[i + 1] + max(-shifts[i], 0.0)
        cheapest[i] = min(cheapest[i + 1], costs[i])
    yields = np.maximum(shifts, 0) / costs
    moved = np.zeros(owners.max() + 1 if moves else 1, np.bool_)
    longest = min(deepest, len(moved))
    path = np.empty(deepest + 1, np.int64)
    sums, lefts = np.zeros(deepest + 1), np.full(deepest + 1, budget)
    count = visits = depth = i = 0
    if low <= 0 <= high:
        found[0], count = -1, 1
    while visits <= most_visits:
        left = lefts[depth]
        if left < cheapest[i] or depth == longest or sums[depth] + yields[i] * left < low:
            if depth == 0:
                return count, visits
            depth -= 1
            moved[owners[path[depth]]] = False
            i = path[depth] + 1
            continue
        visits += 1
        total = sums[depth] + shifts[i]
        if costs[i] <= left and total - relief[i + 1] <= high and not moved[owners[i]]:
            path[depth] = i
            if low <= total <= high:
                if count == len(found):
                    break
                for k in range(deepest):
                    found[count, k] = path[k] if k <= depth else -1
                count += 1
            if left - costs[i] >= cheapest[i + 1]:
                moved[owners[i]] = True
                depth += 1
                sums[depth], lefts[depth] = total, left - costs[i]
        i += 1
    return -1, visits
