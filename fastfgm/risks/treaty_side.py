"""One side of a programme of layers with aggregate terms, as a family of one row."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..errors import AccuracyWarning, warn
from ..families.base import Family, Traits
from ..families.columns import Column, Key, columns
from ..families.records import AtomList, Interval, Noise
from ..families.table import EmpiricalFamily
from ..methods.reinsurance.cells import NOISE, SurvivalCurve
from ..methods.reinsurance.side import Side
from ..numerics.roots import first_true
from ..numerics.tolerances import DEFAULT_RTOL, just_above

_LEVEL_SLACK = 1e-12  # So that a level on the top of an atom has that atom as its quantile.


@columns
class TreatySideFamily(Family):
    side: Side
    title: str
    """Which side it is, and of what."""
    is_direct: bool = False
    """Whether it answers the user itself. Each value is then checked against a coarser table."""

    @property
    def _listed(self) -> EmpiricalFamily | None:
        return self.side.listed if self.is_direct else self.side.stand_in

    @cached_property
    def traits(self) -> Traits:
        if self._listed:
            return Traits(has_atoms=True, is_discrete=True, is_table=True)
        return Traits(has_atoms=True, is_unimodal=False)

    @property
    def has_direct_form(self) -> bool:
        return self.side.exact_lattice is None

    def direct(self) -> "TreatySideFamily":
        return replace(self, is_direct=True)

    def noise(self) -> Noise:
        within = self.side.gross.noise()
        own = Noise(absolute=NOISE) if self.side.exact_lattice else self.side.table.noise
        return Noise(*np.add(own, within).tolist())

    def blur(self) -> float:
        return self.side.blur

    def is_approximate(self) -> bool:
        return self.side.gross.severity.is_approximate()

    def thinnest_tail(self) -> float:
        return self.side.gross.thinnest_tail()

    def support(self) -> Interval:
        return Interval(*self.side.support)

    def tail_index(self) -> Column:
        return self.side.huge_claim.tail_index()

    def _checked(
        self, name: str, of_curve: Callable[[SurvivalCurve], FloatArray], atol: float
    ) -> FloatArray:
        values = of_curve(self.side.table.curve)
        if self.is_direct:
            with np.errstate(invalid="ignore"):  # An infinite value is right.
                errors = np.abs(of_curve(self.side.table.coarser) - values)
            for k in np.flatnonzero(errors > DEFAULT_RTOL * values + atol)[:1]:
                warn(
                    f"{name} of {values.flat[k]:.9g} may be off by {errors.flat[k]:.1g}, which "
                    f"misses the tolerance of {DEFAULT_RTOL:g}; a side of a treaty with aggregate "
                    "terms is tabulated no closer, as its amounts share no short lattice or this "
                    "is far out",
                    AccuracyWarning,
                )
        return values

    def _sf_by(self, curve: SurvivalCurve, x: FloatArray) -> FloatArray:
        (low, high), tails = self.side.support, curve.sf(x)
        if (is_far := x > curve.end).any():
            tails[is_far] = np.minimum(self.side.far_tail(x[is_far]), tails[is_far])
        return np.where(just_above(x) < low, 1.0, np.where(just_above(x) < high, tails, 0.0))

    def sf(self, x: FloatArray) -> FloatArray:
        if self._listed:
            return self._listed.sf(x)
        return self._checked("a probability", lambda curve: self._sf_by(curve, x), NOISE)

    def cdf(self, x: FloatArray) -> FloatArray:
        if self._listed:
            return self._listed.cdf(x)
        return self._checked("a probability", lambda curve: 1 - self._sf_by(curve, x), NOISE)

    def _isf_by(self, curve: SurvivalCurve, q: FloatArray) -> FloatArray:
        low, high, q = np.broadcast_arrays(*self.side.support, q)
        found = first_true(lambda x: self._sf_by(curve, x) <= q * (1 + _LEVEL_SLACK), low, high)
        # An amount that is an atom but for round-off is given as that atom.
        atoms = np.union1d(curve.atoms.amounts, [*self.side.support, math.inf])
        nearest = atoms[atoms.searchsorted(found)]
        return np.where(nearest <= just_above(just_above(found)), nearest, found)

    def isf(self, q: FloatArray) -> FloatArray:
        if self._listed:
            return self._listed.isf(q)
        return self._checked("a quantile", lambda curve: self._isf_by(curve, q), 0.0)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._listed.ppf(q) if self._listed else self.isf(1 - q)

    def rough_isf(self, q: Column) -> Column:
        """A side that seldom has anything gives its median amount at least."""
        q = np.atleast_2d(q)
        if self._listed:
            return self._listed.isf(q)
        curve, side = self.side.table.curve, self.side
        guesses = curve.rough_isf(
            np.minimum(q, np.maximum(curve.cells.firsts[0] / 2, q * (q > 0.5)))
        )
        if (q < curve.cells.lasts[-1]).any():
            far = side.huge_claim.rough_isf(np.minimum(q / side.gross.count.mean(), 0.5))
            guesses = np.where(q < curve.cells.lasts[-1], np.maximum(guesses, far), guesses)
        return np.asarray(guesses.clip(*side.support))

    def extent(self, least_mass: float) -> Interval:
        if self._listed:
            return self._listed.extent(least_mass)
        (low, high), claims = self.side.support, max(float(self.side.gross.count.mean()), 1.0)
        of_curve = float(self.side.table.curve.rough_isf(np.array(least_mass)))
        far = float(np.max(self.side.huge_claim.extent(least_mass / claims).high))
        return Interval(low, min(max(of_curve, far), high))

    def atoms(self, high: float = math.inf) -> AtomList:
        return self._listed.atoms() if self._listed else self.side.table.curve.atoms

    def lattice_span(self) -> float | None:
        return self.side.listed.lattice_span() if self.side.listed else None

    def _excess_by(self, curve: SurvivalCurve, start: FloatArray) -> FloatArray:
        far = (
            self.side.huge_claim.excess(x) for x in np.maximum(start, curve.end).reshape(-1, 1, 1)
        )
        beyond = self.side.gross.count.mean() * np.reshape(list(far), start.shape)
        return np.asarray(curve.area_above(start) + beyond + np.maximum(-start, 0))

    def excess(self, start: FloatArray) -> FloatArray:
        if self._listed:
            return self._listed.excess(start)
        atol = NOISE * float(np.max(start))
        return self._checked("a stop-loss premium", lambda c: self._excess_by(c, start), atol)

    def mean(self) -> Column:
        return self._listed.mean() if self._listed else self.excess(np.zeros((1, 1)))

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        out = np.empty((1, n))
        for part, years, claims in self.side.gross.draw_claims(n, rng):
            out[0, part] = self.side.terms.of_years(claims, years, part.stop - part.start)
        return out

    def key(self) -> Key:
        return self.side

    def stacking_key(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"{self.side.gross!r} {self.title}"
