"""A depth-first search for the likely outcomes of a sum of atoms that fall in an interval."""

import numpy as np

from ..protocol import FloatArray, IntArray
from .jit import kernel


@kernel
def search(
    owners: IntArray,
    shifts: FloatArray,
    odds: FloatArray,
    least_odds: float,
    low: float,
    high: float,
    most_visits: int,
    found: IntArray,
    found_odds: FloatArray,
) -> tuple[int, int, float]:
    """List the sets of moves whose shifts add up to between `low` and `high`.

    Move i takes risk owners[i] from its likeliest atom to one that is shifts[i] higher and odds[i]
    times as likely. Moves come likeliest first. A set moves a risk once at most, and the product of
    its odds is at least `least_odds`. Each set fills a row of `found`, which ends in -1s.

    Returns the number of sets, the number visited, and the greatest odds of any set that was passed
    over. The first is -1 if `found` or `most_visits` was too small.
    """
    deepest, moves = found.shape[1], len(odds)
    # The most that the moves from i on can take off a sum, for ruling out sums that are too high.
    relief = np.zeros(moves + 1)
    for i in range(moves - 1, -1, -1):
        relief[i] = relief[i + 1] + max(-shifts[i], 0.0)
    moved = np.zeros(owners.max() + 1 if moves else 1, np.bool_)
    path = np.empty(deepest + 1, np.int64)
    sums, products = np.zeros(deepest + 1), np.ones(deepest + 1)
    count = visits = depth = i = 0
    passed = 0.0
    if low <= 0 <= high:
        found[0], found_odds[0], count = -1, 1.0, 1
    while True:
        product = products[depth] * odds[i] if i < moves else 0.0
        if product < least_odds or i == moves or depth == deepest:
            passed = max(passed, product)
            if depth == 0:
                return count, visits, passed
            depth -= 1
            moved[owners[path[depth]]] = False
            i = path[depth] + 1
            continue
        visits += 1
        total = sums[depth] + shifts[i]
        if total - relief[i + 1] <= high and not moved[owners[i]]:
            path[depth] = i
            if low <= total <= high:
                if count == len(found):
                    return -1, visits, passed
                for k in range(deepest):
                    found[count, k] = path[k] if k <= depth else -1
                found_odds[count] = product
                count += 1
            following = product * odds[i + 1] if i + 1 < moves else 0.0
            if following >= least_odds:
                if visits > most_visits:
                    return -1, visits, passed
                moved[owners[i]] = True
                depth += 1
                sums[depth], products[depth] = total, product
            else:
                passed = max(passed, following)
        i += 1
