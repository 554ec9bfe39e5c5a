"""The atoms of some risks, as those of independent components that add up to them.

Most risks are one component. A Poisson number of claims from many amounts, such as a peril of an
event loss table, has endless atoms of its own. But by Poisson thinning each amount comes an
independent Poisson number of times. So it is a component with a few atoms, and the likely outcomes
are quick to search for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.measures import Measures

_LIGHTEST = 1e-11  # An outcome less likely than this is not seen at any usual tolerance.

MOST_CLAIMS = 40.0
"""With a higher Poisson mean, no outcome of many different amounts is likely enough to list."""


class Components(NamedTuple):
    """A row of the book is the sum of its components, which are independent."""

    rows: IntArray
    """The row that each belongs to."""
    atoms: Measures
    is_complete: BoolArray
    """Whether each has all of its atoms, and not only the heaviest."""

    @classmethod
    def joined(cls, each: Sequence["Components"]) -> "Components":
        rows, atoms, is_complete = zip(*each, strict=True)
        return cls(np.concatenate(rows), Measures.joined(atoms), np.concatenate(is_complete))


def poisson_components(rows: IntArray, means: FloatArray, claims: Measures) -> Components:
    """Of Poisson numbers of claims with those `means`, where `claims` holds one claim's atoms.

    Each row has one more component, which is 0. Its mass is the chance that no claim is off the
    atoms.
    """
    owners = np.repeat(np.arange(len(rows)), np.diff(claims.point_starts))
    rates = means[owners] * claims.point_masses[0]
    none_off = np.exp(np.minimum(np.bincount(owners, rates, len(rows)) - means, 0))
    held = (claims.points > 0) & (rates > 0)
    owners, amounts, rates = owners[held], claims.points[held], rates[held]

    # Round k finds the chance of k claims, for each amount whose counts still matter.
    numbers, masses = [np.arange(len(rates))], [np.exp(-rates)]
    # An outcome has that chance times the chance of no other claim, which is allowed for in part.
    least = _LIGHTEST * np.exp(means[owners] - rates).clip(max=1 / np.sqrt(_LIGHTEST))
    while len(numbers[-1]):
        k, last = len(numbers), numbers[-1]
        goes_on = (masses[-1] > least[last]) | (k <= rates[last] + 1)
        numbers.append(last[goes_on])
        masses.append(masses[-1][goes_on] * rates[numbers[-1]] / k)

    counts = np.append(np.bincount(np.concatenate(numbers)), np.ones(len(rows), np.int64))
    starts = np.append(0, np.cumsum(counts))
    points, point_masses = np.zeros((2, starts[-1]))
    for k, (chosen, chances) in enumerate(zip(numbers, masses, strict=True)):
        points[starts[chosen] + k] = k * amounts[chosen]
        point_masses[starts[chosen] + k] = chances
    point_masses[starts[len(rates) : -1]] = none_off
    totals = np.add.reduceat(point_masses, starts[:-1])
    atoms = Measures.of_points(starts, points, point_masses[None], totals[None])
    return Components(np.append(rows[owners], rows), atoms, np.arange(len(counts)) >= len(rates))
