"""From a plan to its expansion. Every choice has been made, so this only computes."""

from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import ComplexArray

from ... import progress
from ...numerics.queries import Kind
from ...numerics.series import Lattice, Series
from .atoms.enumeration import AtomCorrection, SearchLimits, enumerate_outcomes, smear
from .expansion import Expansion
from .plan import Plan, Search
from .problem import Problem
from .spectrum import Spectrum

# Of the error that the risks' rules leave in the tail. No lighter outcome is worth enumerating.
_LIGHTEST_SHARE = 0.1


def evaluate(problem: Problem, plan: Plan, earlier: Expansion | None = None) -> Expansion:
    """The result depends on the problem and the plan alone, but for round-off.

    An `earlier` expansion only saves time, by lending the terms and the searches that it shares.
    """
    if earlier is None or not earlier.spectrum.serves(plan):
        spectrum = Spectrum(problem.pilot(plan.quadrature), plan, problem.without_moments)
        expansion = _series_of(problem, plan, spectrum)
    elif (earlier.plan.terms, earlier.plan.lattice_terms) != (plan.terms, plan.lattice_terms):
        expansion = _series_of(problem, plan, earlier.spectrum)
    else:
        expansion = earlier
    known = dict(zip(expansion.plan.searches, expansion.corrections, strict=False))
    corrections = (known.get(search) or _corrected(expansion, search) for search in plan.searches)
    return replace(expansion, plan=plan, corrections=tuple(corrections))


def _series_of(problem: Problem, plan: Plan, spectrum: Spectrum) -> Expansion:
    def series(transform: ComplexArray, lattice: Lattice | None = None) -> Series:
        keeps_grids = problem.memory.fits_series(2 * len(transform))
        return Series(plan.contour, spectrum.origin, transform, lattice, keeps_grids)

    if plan.lattice is None:
        return Expansion(plan, spectrum, series(spectrum.values(plan.terms)), None)
    if plan.is_all_on_lattice:
        on_lattice = series(spectrum.values(plan.lattice_terms), plan.lattice)
        return Expansion(plan, spectrum, None, on_lattice)
    atoms = spectrum.values(max(plan.lattice_terms, plan.terms), atoms_only=True)
    rest = spectrum.values(plan.terms) - atoms[: plan.terms]
    return Expansion(plan, spectrum, series(rest), series(atoms, plan.lattice))


def _corrected(expansion: Expansion, search: Search) -> AtomCorrection:
    progress.stage("listing the likeliest outcomes")
    plan, pilot, centre = expansion.plan, expansion.pilot, search.centre
    side = Kind.BELOW if plan.quadrature.is_left_tail else Kind.ABOVE
    (tail,), _ = expansion.read_series(side, np.array([centre]), with_gap=False, at_kink=False)
    lightest = _LIGHTEST_SHARE * plan.quadrature.tolerance * abs(tail)
    deviations, contraction = pilot.deviations(centre, search.outcomes), pilot.transform.contraction
    assert deviations is not None  # The planner asks for a search only where there are some.
    limits, distance = SearchLimits(search.steps, search.outcomes, lightest), smear(plan.wavelength)
    outcomes = enumerate_outcomes(
        deviations, pilot.outcome_masses, centre - distance, centre + distance, limits
    )
    return AtomCorrection(outcomes, centre, plan.wavelength, plan.lattice, contraction.host)
