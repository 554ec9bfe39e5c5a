"""The number of terms in a plan, and all that follows from it.

A longer series meets faster waves, so it may need finer rules for the risks. If the sum's atoms lie
on a lattice, their own series is taken to its exact end whenever that costs little more.
"""

import math
from dataclasses import replace

import numpy as np

from ...numerics.series import Contour
from .. import costs
from .pilot import Pilot
from .plan import Plan
from .problem import Problem
from .rows.rule import FEW_RISKS, Quadrature
from .spectrum import FINEST_LATTICE

_FEWEST_TERMS = 64  # That is enough for a normal sum, on a period of sixteen standard deviations.
# If many risks share a state, the sum has a mode for each state. A series then needs two terms to
# the closest modes' spacing, on a period of three times their range. Each mode has a width of about
# 1 / √(risks × states) of that range, so if there are few risks they merge, and fewer terms do.
_TERMS_A_MODE, _TERMS_A_WIDTH = 16, 24
# An exact series of the atoms is worth this many times the work, and this much more.
_EXACT_FACTOR, _EXACT_WORK = 4, 8 * costs.SERIES_OVERHEAD
_PERIOD_STEPS = 16  # At least, so that rounding a period up to whole cells adds an eighth at most.
_UNSEEN_ATOMS = 1e-14  # As a part of the damped mass, they are then round-off.
_HEADROOM = 16.0  # On the frequency of rules that are fitted again, so that it is seldom needed.
_TABLE_STEP = 4.0  # Compound risks' tables are dear, so their frequencies are powers of this.


def power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(max(least, 1))))


def series_work(pilot: Pilot, terms: int, atoms_only: bool = False) -> float:
    """About how many nanoseconds a series takes to compute and to read, on one core."""
    return pilot.transform.work(terms, atoms_only) + costs.SERIES_TERM * terms


def terms_by_moments(pilot: Pilot, plan: Plan) -> float:
    """The most terms for which all the pilot's small rows stay small."""
    return pilot.small.frequency / plan.contour.frequency(1) if pilot.small else math.inf


def first_length(problem: Problem, plan: Plan, least_terms: float = _FEWEST_TERMS) -> Plan:
    """A plan that has only its contour, with the lattice of its atoms and its first terms."""
    pilot, modes = problem.pilot(plan.quadrature), problem.contraction.conditioning.modes
    if pilot.may_have_atoms and not pilot.hides_atoms and _atoms_matter(pilot, plan):
        plan = _with_atoms(pilot, plan)
    # A series too short to reach the modes' frequency would see a smooth sum and report no error.
    for_modes = min(_TERMS_A_MODE * modes, _TERMS_A_WIDTH * math.sqrt(problem.book.d * modes))
    # The filter is continued to complex frequencies, and with fewer terms it would swing there.
    for_filter = 2 * abs(plan.contour.damping) * plan.contour.period
    terms = power_of_two(max(least_terms, for_modes, for_filter))
    free = min(costs.MOST_FREE_TERMS, terms_by_moments(pilot, plan))
    while 2 * terms <= free and series_work(pilot, 2 * terms) < costs.SERIES_OVERHEAD:
        terms *= 2
    # A short book of long tables is rough, and each step to a longer series has a fixed cost.
    fixed = costs.NUFFT_POINT * pilot.risks.cost.nufft_points * (problem.book.d < FEW_RISKS)
    while series_work(pilot, 2 * terms) < fixed and problem.memory.fits_series(2 * terms):
        terms *= 2
    return with_terms(problem, plan, pilot, terms)


def with_terms(problem: Problem, plan: Plan, pilot: Pilot, terms: int) -> Plan:
    """`pilot` is that of the plan. Its searches are dropped, since they suit only its length."""
    quadrature = quadrature_for(pilot, plan.contour.frequency(terms))
    return with_rules(problem, replace(plan, terms=terms), pilot, quadrature)


def with_rules(problem: Problem, plan: Plan, pilot: Pilot, quadrature: Quadrature) -> Plan:
    """The same under that quadrature. Atoms that its own pilot hid may then come to light."""
    if quadrature != plan.quadrature:
        hid_atoms, pilot = pilot.hides_atoms, problem.pilot(quadrature)
        if hid_atoms and not pilot.hides_atoms and _atoms_matter(pilot, plan):
            plan = _with_atoms(pilot, plan)
    plan, terms = replace(plan, quadrature=pilot.quadrature, searches=()), plan.terms
    if plan.lattice is None:
        return plan
    exact = plan.nyquist_terms
    work = series_work(pilot, exact, atoms_only=not pilot.is_discrete)
    is_cheap = work <= _EXACT_FACTOR * series_work(pilot, terms) + _EXACT_WORK
    is_cheap &= pilot.small is None  # The waves of a whole lattice are too fast for moments.
    is_taken = exact <= terms or (is_cheap and problem.memory.fits_series(exact))
    lattice_terms = exact if is_taken else terms
    return replace(plan, is_all_on_lattice=pilot.is_discrete, lattice_terms=lattice_terms)


def quadrature_for(pilot: Pilot, frequency: float) -> Quadrature:
    """The pilot's own, or a finer one that serves waves up to that frequency."""
    quadrature, reads_tables = pilot.quadrature, pilot.risks.reads_tables
    if pilot.small and frequency > pilot.small.frequency:
        quadrature = replace(quadrature, moments_frequency=frequency)
    if frequency <= quadrature.frequency or (pilot.book.is_discrete and not reads_tables):
        return quadrature  # Atoms alone serve any frequency.
    stepped = _TABLE_STEP ** math.ceil(math.log(2 * frequency, _TABLE_STEP))
    return replace(quadrature, frequency=stepped if reads_tables else _HEADROOM * frequency)


def _atoms_matter(pilot: Pilot, plan: Plan) -> bool:
    if pilot.is_discrete or plan.quadrature.is_tilted:
        return True
    centres, origin = pilot.centres(plan.top, plan.contour.damping)
    (damped,) = pilot.transform.values(plan.contour.arguments(0, 1), centres, atoms_only=True)
    log_whole = float(plan.cumulants.exponent_at(np.array(plan.contour.damping), origin))
    return bool(abs(damped) > _UNSEEN_ATOMS * math.exp(min(log_whole, 0)))


def _with_atoms(pilot: Pilot, plan: Plan) -> Plan:
    """If they lie on a lattice, the period is lengthened to a round number of its cells."""
    lattice, period = pilot.lattice, plan.contour.period
    if lattice is None or not 1 <= period / lattice.span <= FINEST_LATTICE:
        return replace(plan, has_atoms=True)
    unit = power_of_two(period / lattice.span / _PERIOD_STEPS) * lattice.span
    contour = Contour(plan.contour.damping, math.ceil(period / unit) * unit)
    return replace(plan, has_atoms=True, lattice=lattice, contour=contour)
