"""A lattice, and the rule by which mass is moved on to it."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...families.records import AtomList

NUDGE = 1e-12
"""An amount this near a cell's edge, relatively, is on it: 0.3 / 0.1 is not quite 3."""

_TIE = 1e-15  # An amount halfway between two cells goes up, whatever its round-off.


class Discretization(StrEnum):
    UPPER = "upper"
    """Mass moves down, so the cdf lies above the true one (Definition 5)."""
    LOWER = "lower"
    """Mass moves up (Definition 4)."""
    ROUNDING = "rounding"
    UNBIASED = "unbiased"
    """Mass is split between two cells, so that the mean stays."""

    @property
    def edge(self) -> float:
        """How far past a cell the amounts that go to it end, in spans. UNBIASED has no edge."""
        return {self.UPPER: 1.0, self.ROUNDING: 0.5, self.LOWER: 0.0}[self]

    @property
    def mirrored(self) -> "Discretization":
        """The rule for -X that moves X by this one."""
        swapped = {"upper": "lower", "lower": "upper"}
        return Discretization(swapped.get(self, self))


class Grid(NamedTuple):
    span: float
    rule: Discretization


def move(places: FloatArray, masses: FloatArray, rule: Discretization) -> AtomList:
    """The cells that atoms at fractional places go to, with their masses. They are not sorted."""
    nearest = np.rint(places)
    places = np.where(np.abs(places - nearest) <= NUDGE * nearest, nearest, places)
    if rule is Discretization.LOWER:
        return AtomList(np.ceil(places), masses)
    if rule is not Discretization.UNBIASED:
        return AtomList(np.floor(places * (1 + _TIE) + 1 - rule.edge), masses)
    below = np.floor(places)
    share = masses * (places - below)
    return AtomList(np.hstack([below, below + 1]), np.hstack([masses - share, share]))
