"""The moments of many rows in each of some states, by one quadrature rule for them all.

A discrete row is its own atoms. Any other may have an atom at each end of its support, of the
masses p and q, and must have an analytic quantile function Q between them. That part is integrated
as

    ∫ f(Q(u)) h(u) du,    u = p + (1 - p - q) Φ(z),

by the trapezoidal rule in z, where h is the state's density over the row's own. The rule converges
geometrically. A row with no atom has the same levels u as any other, and so the same weights.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, DeviceArray, FloatArray
from fastfgm_kernels.protocol import Backend

from ....copulas.common_state import StateLaws
from ....families.base import Family
from ....families.claim import ClaimFamily
from ....families.exponential import ExponentialFamily
from ....families.gamma import GammaFamily
from ....families.layer import LayerFamily
from ....families.lognormal import LognormalFamily
from ....families.normal import NormalFamily
from ....families.pareto import ParetoIVFamily
from ....families.scaled import NegatedFamily, ScaledFamily, TruncatedFamily
from ....families.table import table_length
from ....families.weibull import WeibullFamily
from ....numerics import special

_LAST_SCORE = 8.7  # Past it lies 2e-18 of the mass.
# An atom at a row's limit puts a singularity of its quantile near the levels. With none, a step so
# much longer leaves an error of 1e-12 in the minimum's or the maximum's moments.
_LONGER_WITHOUT_ATOMS = 4 / 3
_LEAST_SHAPE = 0.01  # A gamma of a smaller one would take over 300 nodes, and is left its error.
_MOST_ATOMS = 256  # A longer table is the quicker by its non-uniform FFT.
_UNDER_ONE = 1 - 2**-53  # At the level 1 itself, a quantile may be infinite.


def _is_analytic(family: Family) -> bool:
    if isinstance(
        family, ClaimFamily | LayerFamily | ScaledFamily | NegatedFamily | TruncatedFamily
    ):
        return _is_analytic(family.inner)
    kinds = LognormalFamily, GammaFamily, WeibullFamily, ExponentialFamily, ParetoIVFamily
    return isinstance(family, (*kinds, NormalFamily))


def has_moment_rule(family: Family) -> bool:
    """Whether `MomentRule` suits its rows."""
    if not family.traits.lists_all_mass:
        return _is_analytic(family)
    return family.highs.max() < math.inf and table_length(family) <= _MOST_ATOMS


class Levels(NamedTuple):
    """Where a rule's points lie in some rows' own laws. Each is (points, rows) or (points, 1)."""

    between_atoms: FloatArray
    """The survival function on each side of each atom, without the 1 and the 0 at the two ends."""
    cdfs: FloatArray
    sfs: FloatArray
    weights: FloatArray
    """These three are for the points that are no atoms."""

    def masses(self, backend: Backend, laws: StateLaws) -> DeviceArray:
        """(states, points, rows or 1), with the atoms first."""
        if not len(self.weights):
            return self.atom_masses(backend, laws)
        between = laws.densities(backend, self.cdfs, self.sfs) * backend.upload(self.weights)
        if not len(self.between_atoms):
            return between
        return backend.xp.concatenate([self.atom_masses(backend, laws), between], axis=1)

    def atom_masses(self, backend: Backend, laws: StateLaws) -> DeviceArray:
        """The same for the atoms alone. There must be some."""
        sfs = laws.sfs(backend, self.between_atoms)
        # The points that are no atoms have all the mass between the first atom and the second.
        inner = [] if len(self.weights) else [sfs[:, :-1] - sfs[:, 1:]]
        return backend.xp.concatenate([1 - sfs[:, :1], *inner, sfs[:, -1:]], axis=1)


def _narrowing(family: Family) -> float:
    """A gamma's quantile goes as the level to the power 1 / shape, which a small shape steepens."""
    if isinstance(family, GammaFamily):
        return math.sqrt(min(max(float(np.min(family.shape)), _LEAST_SHAPE), 1))
    return min(map(_narrowing, family.parts), default=1.0)


def scores_of(family: Family, step: float) -> FloatArray:
    """The nodes of its trapezoidal rule, where `step` is that which suits any risk."""
    if family.traits.is_discrete:
        return np.zeros(0)
    step *= _narrowing(family) * (1.0 if family.traits.has_atoms else _LONGER_WITHOUT_ATOMS)
    count = math.ceil(_LAST_SCORE / step)
    return step * np.arange(-count, count + 1.0)


class MomentRule(NamedTuple):
    """For a family whose risks are 0 or more."""

    levels: Levels
    amounts: DeviceArray
    """(points, rows)"""

    @classmethod
    def of(cls, backend: Backend, family: Family, scores: FloatArray) -> "MomentRule":
        """The scores are from `scores_of`, for this family or for one that it was taken from."""
        if family.traits.is_discrete:
            return cls._of_atoms(backend, family)
        scores = scores[:, None]
        weights = np.exp(-(scores**2) / 2)
        cdfs, sfs = special.ndtr(scores), special.ndtr(-scores)
        levels = Levels(np.zeros((0, 1)), cdfs, sfs, weights / weights.sum())
        if family.traits.has_atoms:
            return cls._between_atoms(backend, family, levels)
        if isinstance(family, LognormalFamily):
            parameters = family.per_row(family.mu), family.per_row(family.sigma)
            return cls(levels, backend.lognormal_quantiles(*parameters, scores[:, 0].copy()))
        return cls(levels, backend.upload(family.isf(sfs.T.clip(max=_UNDER_ONE)).T))

    @classmethod
    def _of_atoms(cls, backend: Backend, family: Family) -> "MomentRule":
        """A sure loss is given a second atom of no mass, so that there is a level between two."""
        amounts, masses = (part.T for part in family.atoms().for_rows(family.size))
        if len(amounts) == 1:
            amounts, masses = np.vstack([amounts, amounts]), np.vstack([masses, 0 * masses])
        above = masses[1:] if len(masses) == 2 else np.cumsum(masses[:0:-1], axis=0)[::-1]
        none = np.zeros((0, 1))
        return cls(Levels(above.clip(0, 1), none, none, none), backend.upload(amounts))

    @classmethod
    def _between_atoms(cls, backend: Backend, family: Family, whole: Levels) -> "MomentRule":
        """`whole` are the levels of a row that has no atom."""
        (amounts, masses), lows = family.atoms().for_rows(family.size), family.lows
        at_top = (masses * (amounts > lows[:, None])).sum(axis=1)
        above_low = np.maximum(family.sf(lows[:, None])[:, 0], at_top)
        between = above_low - at_top
        levels = Levels(
            np.stack([above_low, at_top]),
            (1 - above_low + between * whole.cdfs).clip(TINY),
            (at_top + between * whole.sfs).clip(TINY, _UNDER_ONE),
            between * whole.weights,
        )
        tops = np.where(at_top > 0, amounts.max(axis=1), lows)
        return cls(levels, backend.upload(np.vstack([lows, tops, family.isf(levels.sfs.T).T])))

    def offsets(self, backend: Backend, means: FloatArray, unit: float) -> DeviceArray:
        """(points, rows): the amounts less the rows' means, in that unit."""
        offsets = backend.xp.ascontiguousarray(self.amounts - backend.upload(means))
        offsets *= 1 / unit
        return offsets
