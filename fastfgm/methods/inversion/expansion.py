"""An evaluated plan: the sum's law over a range of amounts, as a sum of parts.

Whatever is known exactly is taken out of the transform, the rest is inverted by a filtered series,
and the known part is added back. The atoms on a lattice are known through a series of their own,
which is exact once it reaches the lattice's Nyquist frequency. Atoms on no lattice are known near
the amounts where they were enumerated.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import BoolArray, ComplexArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ...numerics.queries import Kind
from ...numerics.series import Reading, Series
from ...numerics.tolerances import SAME_AMOUNT
from .atoms.enumeration import AtomCorrection, smear
from .errors.ripples import Measure, Ripples
from .pilot import Pilot
from .plan import Plan
from .spectrum import Spectrum

JUST_UNDER = 1 - 10 * SAME_AMOUNT
"""An amount times this is the nearest one under it that counts as another."""


@dataclass(frozen=True, eq=False)
class Expansion:
    plan: Plan
    spectrum: Spectrum
    rest: Series | None
    """The series of all but the atoms on the plan's lattice."""
    on_lattice: Series | None
    corrections: tuple[AtomCorrection, ...] = ()
    """One for each of the plan's searches."""

    @property
    def pilot(self) -> Pilot:
        return self.spectrum.pilot

    @property
    def series(self) -> list[Series]:
        return [series for series in (self.rest, self.on_lattice) if series is not None]

    @cached_property
    def omitted(self) -> list[Series]:
        """Those of the terms that taking rows by their moments has left out."""
        errors, origin = self.spectrum.errors(self.plan.terms), self.spectrum.origin
        return [Series(self.plan.contour, origin, term) for term in errors]

    def read(self, kind: Kind, x: FloatArray, with_gap: bool = True) -> Reading:
        """The values at x. The filter gap comes as the sum of its parts' moduli."""
        if not (is_kink := self.at_kinks(kind, x)).any():
            return self.read_alike(kind, x, with_gap, at_kink=False)
        out = Reading(np.empty(len(x)), np.empty(len(x), complex))
        for chosen, at_kink in (is_kink, True), (~is_kink, False):
            out.value[chosen], out.gap[chosen] = self.read_alike(kind, x[chosen], with_gap, at_kink)
        return out

    def read_alike(self, kind: Kind, x: FloatArray, with_gap: bool, at_kink: bool) -> Reading:
        """For amounts that are all at kinks, or are all taken not to be."""
        value, gaps = self.read_series(kind, x, with_gap, at_kink)
        for correction, served in self.corrections_near(x):
            change = correction.read(kind, x[served], with_gap, at_kink)
            value[served] += change.value
            gaps[-1][served] += change.gap  # The last series is the one that holds the atoms.
        return Reading(value, np.abs(gaps).sum(axis=0).astype(complex))

    def read_series(
        self, kind: Kind, x: FloatArray, with_gap: bool, at_kink: bool
    ) -> tuple[FloatArray, list[ComplexArray]]:
        """The values with no correction for enumerated atoms, and each series' filter gap."""
        origin = self.spectrum.origin
        value = self.plan.contour.offset(kind, x - origin, 1.0, self.pilot.mean - origin)
        readings = [series.read(kind, x, with_gap, at_kink) for series in self.series]
        for reading in readings:
            value += reading.value
        return value, [reading.gap for reading in readings]

    @np.errstate(over="ignore", invalid="ignore")
    def probabilities(self, kind: Kind, x: FloatArray) -> FloatArray:
        """P(S ≤ x) or P(S > x) alone, with no error."""
        return self.exact_outside_support(kind, x, self.read(kind, x, with_gap=False).value)

    def exact_outside_support(self, kind: Kind, x: FloatArray, values: FloatArray) -> FloatArray:
        """Those probabilities, with 0 or 1 at the amounts that the sum cannot pass."""
        at_top = float(kind is Kind.BELOW)
        values = np.where(x >= self.pilot.highest * (1 - SAME_AMOUNT), at_top, values)
        return np.where(x < self.pilot.lowest * (1 - SAME_AMOUNT), 1 - at_top, values)

    # Its atoms

    def corrections_near(self, x: FloatArray) -> list[tuple[AtomCorrection, BoolArray]]:
        """Each correction that serves some of x, with those that it is the nearest to."""
        if not self.corrections:
            return []
        distances = np.abs(x - np.array([search.centre for search in self.plan.searches])[:, None])
        nearest = distances.argmin(axis=0)
        is_near = distances.min(axis=0) <= smear(self.plan.wavelength) / 2
        return [
            (self.corrections[i], is_near & (nearest == i)) for i in np.unique(nearest[is_near])
        ]

    def nearest_atoms(self, x: FloatArray) -> FloatArray:
        """The nearest amount to each x that is known to hold an atom, or may. `inf` if none is."""
        if self.plan.lattice:
            return self.plan.lattice.nearest(x)
        nearest = np.full(len(x), math.inf)
        for correction, served in self.corrections_near(x):
            nearest[served] = correction.nearest(x[served])
        return nearest

    def at_kinks(self, kind: Kind, x: FloatArray) -> BoolArray:
        """Where all risks but one sit on atoms, the density may jump."""
        is_mixed = self.plan.has_atoms and not self.pilot.is_discrete
        if not is_mixed or kind not in (Kind.BELOW, Kind.ABOVE):
            return np.zeros(len(x), bool)
        return np.abs(self.nearest_atoms(x) - x) <= 2 * (1 - JUST_UNDER) * x

    def knows_atoms_near(self, x: FloatArray) -> bool:
        """Whether the atoms' series is exact, or every atom near these amounts is enumerated."""
        near = self.corrections_near(x)
        known = sum(served.sum() for correction, served in near if correction.outcomes.is_complete)
        return self.plan.atoms_are_exact or known == len(x)

    def ripples_near(self, x: FloatArray) -> Ripples | None:
        return self.spectrum.ripples(self.knows_atoms_near(x))

    def rest_near(self, x: FloatArray) -> Measure:
        """What those ripples are measured on."""
        return partial(self.spectrum.rest, self.knows_atoms_near(x))
