"""The sum's transform along one contour, at as many terms as have been asked for.

It depends on a plan's contour and quadrature, but not on its length or its searches. So a longer
series of the same sum takes this over, and only the new terms are computed.
"""

from functools import partial

import numpy as np
from fastfgm_kernels.arrays import ComplexArray
from fastfgm_kernels.lazy import cached_property

from ...numerics.series import Contour
from .errors.claim_sample import ClaimSample
from .errors.grain import Grain
from .errors.ripples import Ripples
from .pilot import Pilot
from .plan import Plan
from .rows.book_transforms import Centres
from .transform import SumTransform

FINEST_LATTICE = 2**40
"""The most cells in a period. With more, round-off would move amounts by whole cells."""

_GRAIN_STEPS = 32  # The grain varies slowly, so it is found at this many places in a plan's range.


class Spectrum:
    def __init__(self, pilot: Pilot, plan: Plan) -> None:
        self.pilot, self._plan = pilot, plan
        self.centres, self.origin = pilot.centres(plan.top, plan.contour.damping)
        """The transform is that of S less `origin`, which is the sum of the risks' centres."""
        self._runs: dict[bool, list[ComplexArray]] = {False: [], True: []}
        """As they were computed: of the whole sum (False), and of its atoms alone (True)."""
        self._ripples: dict[bool, Ripples] = {}

    def serves(self, plan: Plan) -> bool:
        """Whether that plan differs from its own only in its length and its searches."""
        own_plan = self._plan
        has_same_range = (plan.bottom, plan.top) == (own_plan.bottom, own_plan.top)
        is_same_sum = plan.quadrature == own_plan.quadrature and plan.lattice == own_plan.lattice
        return has_same_range and is_same_sum and plan.contour == own_plan.contour

    def __len__(self) -> int:
        return max(sum(map(len, runs)) for runs in self._runs.values())

    def values(self, terms: int, atoms_only: bool = False) -> ComplexArray:
        runs = self._runs[atoms_only]
        if (known := sum(map(len, runs))) < terms:
            s = self._plan.contour.arguments(known, terms)
            runs.append(self.pilot.transform.values(s, self.centres, atoms_only))
        return np.concatenate(runs)[:terms]

    def allocate(self, weights: ComplexArray, atoms_only: bool) -> ComplexArray:
        """As `SumTransform.allocate`, for (..., terms) weights.

        It goes by the runs in which the transform was computed, whose transfer matrices are kept.
        """
        flat, start, transform = weights.reshape(-1, weights.shape[-1]), 0, self.pilot.transform
        out = np.zeros((len(flat), transform.book.d), complex)
        for run in self._runs[atoms_only]:
            stop = min(start + len(run), flat.shape[1])
            if flat[:, start:stop].any():
                s = self._plan.contour.arguments(start, stop)
                out += transform.allocate(s, self.centres, flat[:, start:stop], atoms_only)
            start = stop
        return out.reshape(*weights.shape[:-1], -1)

    # What lies past the last term

    @cached_property
    def claims(self) -> ClaimSample | None:
        return self.pilot.claims(self._plan.top)

    @cached_property
    def grain(self) -> Grain | None:
        return self.claims and Grain(
            self.claims, (self._plan.top - self._plan.bottom) / _GRAIN_STEPS
        )

    def atoms_known_past(self, atoms_are_known: bool) -> float:
        """The term past which the atoms make no ripple, being taken care of in another way."""
        has_own_series = self._plan.lattice is not None and not self._plan.is_all_on_lattice
        return 0 if atoms_are_known else self._plan.nyquist_terms if has_own_series else np.inf

    def ripples(self, atoms_are_known: bool) -> Ripples | None:
        """If the atoms near the amounts in hand are known exactly, it is those of the rest."""
        if (atoms_are_known and self.pilot.is_discrete) or self.claims is None:
            return None
        if atoms_are_known not in self._ripples:
            plan, known_past = self._plan, self.atoms_known_past(atoms_are_known)
            last = plan.nyquist_terms if plan.is_all_on_lattice else FINEST_LATTICE
            rest = partial(_rest, self.pilot.transform, plan.contour, self.centres, known_past)
            self._ripples[atoms_are_known] = Ripples(
                self.claims, plan.contour, self.origin, last, rest
            )
        return self._ripples[atoms_are_known]


def _rest(
    transform: SumTransform,
    contour: Contour,
    centres: Centres,
    atoms_known_past: float,
    start: int,
    stop: int,
) -> ComplexArray:
    """The transform from one term up to another, less the atoms' part if they are known there."""
    s = contour.arguments(start, stop)
    values = transform.values(s, centres)
    if stop > atoms_known_past:
        values -= transform.values(s, centres, atoms_only=True)
    return values
