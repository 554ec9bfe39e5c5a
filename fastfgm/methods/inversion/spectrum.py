"""The sum's transform along one contour, at as many terms as have been asked for.

It depends on a plan's contour and quadrature, but not on its length or its searches. So a longer
series of the same sum takes this over, and only the new terms are computed.
"""

import itertools
from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import ComplexArray
from fastfgm_kernels.lazy import cached_property

from .errors.claim_sample import ClaimSample
from .errors.grain import Grain
from .errors.ripples import Ripples
from .pilot import Pilot
from .plan import Plan
from .rows.rule import Quadrature
from .transform import SumTransform

FINEST_LATTICE = 2**40
"""The most cells in a period. With more, round-off would move amounts by whole cells."""

_GRAIN_STEPS = 32  # The grain varies slowly, so it is found at this many places in a plan's range.


class Spectrum:
    def __init__(
        self, pilot: Pilot, plan: Plan, without_moments: Callable[[Quadrature, float], Pilot | None]
    ) -> None:
        self.pilot, self._plan, self._without_moments = pilot, plan, without_moments
        self.centres, self.origin = pilot.centres(plan.top, plan.contour.damping)
        """The transform is that of S less `origin`, which is the sum of the risks' centres."""
        self._runs: dict[bool, list[ComplexArray]] = {False: [], True: []}
        """As they were computed: of the whole sum (False), and of its atoms alone (True)."""
        self._errors: list[ComplexArray] = []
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
            values, errors = self.pilot.transform.with_errors(s, self.centres, atoms_only)
            runs.append(values)
            if not atoms_only:
                self._errors.append(errors)
        return np.concatenate(runs)[:terms]

    def runs(self, terms: int) -> list[slice]:
        """Those in which the first terms were computed, for which the transform may keep work."""
        ends = itertools.accumulate(map(len, self._runs[False]), initial=0)
        return [slice(a, min(b, terms)) for a, b in itertools.pairwise(ends) if a < terms]

    def errors(self, terms: int) -> ComplexArray:
        """See `Transformed.errors`. The values must have been asked for."""
        return np.concatenate(self._errors, axis=1)[:, :terms]

    def allocate(self, weights: ComplexArray, atoms_only: bool) -> ComplexArray:
        """As `SumTransform.allocate`, for (..., terms) weights.

        It goes by the runs in which the transform was computed, whose transfer matrices are kept.
        """
        flat, start, transform = weights.reshape(-1, weights.shape[-1]), 0, self.pilot.transform
        out = np.zeros((len(flat), transform.book.d), complex)
        lengths = [len(run) for run in self._runs[atoms_only]]
        for length in lengths if transform.keeps_runs else [sum(lengths)]:
            stop = min(start + length, flat.shape[1])
            if flat[:, start:stop].any():
                s = self._plan.contour.arguments(start, stop)
                out += transform.allocate(s, self.centres, flat[:, start:stop], atoms_only)
            start = stop
        return out.reshape(*weights.shape[:-1], -1)

    # What lies past the last term

    @cached_property
    def for_ripples(self) -> SumTransform | None:
        """Ripples are too fast for moments, so they are measured with a rule for every row.

        It is None if the book is too long for that.
        """
        if self.pilot.small is None:
            return self.pilot.transform
        exact = self._without_moments(self._plan.quadrature, self._plan.effort)
        return exact.transform if exact else None

    def can_measure(self, terms: int) -> bool:
        """Whether probes of so many terms in all are within the budget of a series."""
        transform = self.for_ripples
        return transform is not None and transform.work(terms) <= transform.budget(
            self._plan.effort
        )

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
            plan = self._plan
            last = plan.nyquist_terms if plan.is_all_on_lattice else FINEST_LATTICE
            self._ripples[atoms_are_known] = Ripples(self.claims, plan.contour, self.origin, last)
        return self._ripples[atoms_are_known]

    def rest(self, atoms_are_known: bool, start: int, stop: int) -> ComplexArray:
        """The transform from one term up to another, less the atoms' part if they are known."""
        s, transform = self._plan.contour.arguments(start, stop), self.for_ripples
        assert transform is not None
        values = transform.values(s, self.centres)
        if stop > self.atoms_known_past(atoms_are_known):
            values -= transform.values(s, self.centres, atoms_only=True)
        return values
