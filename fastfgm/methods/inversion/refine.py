"""The next plan, for an expansion whose reducible error is too large at some amounts.

Enumerating the atoms near those amounts comes first, since it removes their error outright. After
that the series is made longer, as far as the work budget and the memory limit allow.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.protocol import DEGREE

from ...numerics.queries import Status
from .. import costs
from ..budget import current_allowance
from .atoms.enumeration import smear
from .errors.kinds import ErrorKind, Errors
from .expansion import Expansion
from .lengths import (
    power_of_two,
    quadrature_for,
    series_work,
    terms_by_moments,
    with_rules,
    with_terms,
)
from .pilot import Pilot
from .plan import History, Plan, Search
from .problem import Problem

_FAST_FALL = 16.0  # An error that falls by less in one step is not that of a smooth sum.
_LONGEST_LEAP = 16  # The most by which a cheap series is lengthened at once.
_MOST_AMOUNTS = 24  # For more amounts, a longer series is cheaper than a search near each.
_USUAL_AMOUNTS = 4  # More amounts share the steps that so many would get.
_IN_VAIN = 8  # A search that got no further is followed by one with this many times fewer steps.
# The largest small row shrinks by this much more than its error asks for, but not past the second.
_SMALLER, _FAR_SMALLER = 1.5, 4.0
_PARTS_OF_A_STEP = 1, 1 / 2, 1 / 4, 1 / 16  # Of its logarithm. The last takes out only the largest.
_MOST_MOMENTS_FAILURES = 2  # After so many, the error is not due to the rows' sizes.
# A pool's table is made finer if it has this part of the small rows' error. One that misses by more
# than the second number is no table's fault: rows that are too large spoil every term.
_MOSTLY, _MOST_TABLE_EXCESS = 0.75, 1e3
# Its steps shrink by this, so many times at most. Its error falls as their 16th power, or faster.
_FINER_TABLE, _MOST_FINER_TABLES = 0.75, 2
_ALL_BUT_RIPPLES = 0.9  # If they are this part of the error, the rest is not worth more terms.
# For each of a ripple's waves in a period: the terms with which a filter passes it, and those of
# the exact series, if it may be the step of a lattice.
_TERMS_A_RIPPLE, _TERMS_A_STEP = 2.0, 0.5
_NOISY = 100.0  # Times the rules' tolerance. That is a tenth of rtol, in a probability of any size.


class Unmet(NamedTuple):
    """What a query has found wanting in an expansion."""

    amounts: FloatArray
    excesses: Errors
    """The errors at those amounts, over what is allowed."""
    uses_enumeration: bool
    """Whether enumerated atoms would be of use there."""
    reading: float
    """The time that the query takes for each term, if that is far more than a quantile's."""


def refined(problem: Problem, expansion: Expansion, unmet: Unmet) -> Plan | Status:
    """Or why there is no better plan."""
    plan, pilot, (amounts, excesses, _, reading) = expansion.plan, expansion.pilot, unmet
    x = amounts if unmet.uses_enumeration else amounts[:0]
    excess, of_table = float(excesses.total.max()), excesses.by_kind[ErrorKind.SMALL_TABLES]
    of_small_rows = excesses.by_kind[ErrorKind.MOMENTS] + of_table
    if ((of_small_rows > 0) & (of_small_rows >= excesses.reducible / 2)).any():
        is_mostly_tables = of_table.max() > _MOSTLY * of_small_rows.max()
        if is_mostly_tables and pilot.has_rough_lattices:  # They are as fine as they can be.
            spent = plan.history._replace(moments_failures=_MOST_MOMENTS_FAILURES)
            plan = replace(plan, history=spent)
        elif is_mostly_tables and (retabled := _with_finer_tables(plan, float(of_table.max()))):
            return retabled
        return _with_fewer_small_rows(problem, plan, pilot, float(of_small_rows.max()))
    if plan.is_exact:
        return Status.IRREDUCIBLE
    plan = replace(plan, history=_after_searches(expansion))
    if searches := _searches(plan, pilot, x):
        return replace(plan, searches=plan.searches + searches)
    if not plan.searches and _has_only_ripples_out_of_reach(expansion, unmet):
        return Status.OVER_BUDGET
    terms = plan.terms * _growth(plan, pilot, excess)
    while terms / 2 > plan.terms and terms > terms_by_moments(pilot, plan):
        terms //= 2  # A leap that is too long would take rows out of their moments in vain.
    while limit := _limit_on(problem, plan, pilot, terms, reading):
        if (terms := terms // 2) == plan.terms:
            return limit
    history = plan.history._replace(excess=excess, searches_seen=0)
    longer = replace(with_terms(problem, plan, pilot, terms), history=history)
    if not plan.searches:
        return longer
    finer = pilot if longer.quadrature == plan.quadrature else problem.pilot(longer.quadrature)
    return replace(longer, searches=_searches(longer, finer, x))


def _has_only_ripples_out_of_reach(expansion: Expansion, unmet: Unmet) -> bool:
    """A longer series would then spend the budget, and leave the error just as it is."""
    plan, (x, excesses, _, _) = expansion.plan, unmet
    of_ripples = excesses.by_kind[ErrorKind.RIPPLES]
    if (of_ripples <= _ALL_BUT_RIPPLES * excesses.reducible).any():
        return False
    model, transform = expansion.ripples_near(x), expansion.spectrum.for_ripples
    if transform is None or model is None:
        return transform is None
    wavelength = model.longest_wavelength(plan.terms, float(x.min()) - expansion.pilot.lowest)
    terms_a_wave = _TERMS_A_STEP if plan.lattice else _TERMS_A_RIPPLE
    terms = math.ceil(terms_a_wave * plan.contour.period / wavelength) if wavelength else 0
    return transform.work(terms) + costs.SERIES_TERM * terms > transform.budget(plan.effort)


def _with_finer_tables(plan: Plan, excess: float) -> Plan | None:
    """None if they are no use, as they have shown if the last ones left the error as it was."""
    steps = plan.quadrature.table_steps
    if excess > min(_MOST_TABLE_EXCESS, plan.history.table_excess / 2):
        return None
    if steps <= _FINER_TABLE**_MOST_FINER_TABLES:
        return None
    quadrature = replace(plan.quadrature, table_steps=_FINER_TABLE * steps)
    return replace(plan, quadrature=quadrature, history=plan.history._replace(table_excess=excess))


def _with_fewer_small_rows(
    problem: Problem, plan: Plan, pilot: Pilot, excess: float
) -> Plan | Status:
    """Their error goes as the sixth power of their sizes. If that does not hold, none is left.

    A step that is too dear is shortened, since one row that stands out may bring all of the error.
    """
    assert pilot.small is not None
    failures, steps = plan.history.moments_failures + 1, [math.inf]
    if failures <= _MOST_MOMENTS_FAILURES:
        wanted = min(_SMALLER * excess ** (1 / DEGREE), _FAR_SMALLER)
        steps = [wanted**part for part in _PARTS_OF_A_STEP]
    for step in steps:
        quadrature = replace(plan.quadrature, moments_frequency=step * pilot.small.frequency)
        if problem.choice.affords(quadrature, plan.effort):
            plan = replace(plan, history=plan.history._replace(moments_failures=failures))
            return with_rules(problem, plan, pilot, quadrature)
    return Status.OVER_BUDGET


def _growth(plan: Plan, pilot: Pilot, excess: float) -> int:
    """A power of two, from how fast the error has been falling.

    That of a smooth sum falls so fast that one doubling is often enough. At atoms and kinks it goes
    as 1 / terms², and among atoms that are too many to enumerate as 1 / √terms.
    """
    work, earlier = series_work(pilot, plan.terms), plan.history.excess
    factor = 4 if work < costs.SERIES_OVERHEAD or excess >= earlier else 2
    if plan.searches or excess > earlier / _FAST_FALL:
        most = _LONGEST_LEAP if work < costs.CHEAP_OVERSHOOT else 4
        factor = max(factor, power_of_two(min(math.sqrt(excess), most)))
    return factor


def part_of_budget(plan: Plan, pilot: Pilot, terms: int, reading: float) -> float:
    """The part of its budget that a series of that many terms takes."""
    budget = pilot.transform.budget(plan.effort)
    return (series_work(pilot, terms) + reading * max(terms - costs.SURE_TERMS, 0)) / budget


def _limit_on(
    problem: Problem, plan: Plan, pilot: Pilot, terms: int, reading: float
) -> Status | None:
    """What keeps the series from having that many terms, if anything does."""
    allowance = current_allowance()
    most = min(allowance.left, 1) if allowance and terms > costs.SURE_TERMS else 1
    if part_of_budget(plan, pilot, terms, reading) > most:
        return Status.OVER_BUDGET
    if not problem.memory.fits_series(terms):
        return Status.OUT_OF_MEMORY
    finer = quadrature_for(pilot, plan.contour.frequency(terms))
    has_fewer_small_rows = finer.moments_frequency > plan.quadrature.moments_frequency
    if has_fewer_small_rows and not problem.choice.affords(finer, plan.effort):
        return Status.OVER_BUDGET
    if finer == plan.quadrature or not pilot.risks.reads_tables:
        return None
    # Faster waves may only show the noise in the tables of rough compound risks.
    allowed = max(_NOISY * finer.tolerance, 2 * pilot.risks.moments.misfits.max())
    return None if problem.fits_within(finer, allowed) else Status.NOISY_TABLES


def _after_searches(expansion: Expansion) -> History:
    """The plan's history, with what its latest searches have found."""
    history = expansion.plan.history
    # Among many states the outcomes' masses are dear to find, so a search that reaches no lighter
    # ones than the last counts as vain too.
    counts_repeats = expansion.pilot.risks.conditioning.states > 2
    vain, heaviest_left = history.vain_searches, history.heaviest_left
    for correction in expansion.corrections[history.searches_seen :]:
        outcomes = correction.outcomes
        is_repeat = counts_repeats and outcomes.heaviest_left == heaviest_left > 0
        vain = vain + 1 if is_repeat else int(not len(outcomes.sums))
        heaviest_left = outcomes.heaviest_left
    seen = len(expansion.corrections)
    return history._replace(searches_seen=seen, vain_searches=vain, heaviest_left=heaviest_left)


def _searches(plan: Plan, pilot: Pilot, x: FloatArray) -> tuple[Search, ...]:
    """One near each amount that has none yet. Each may take as long as the series has."""
    if plan.atoms_are_exact or not plan.has_atoms or len(x) > _MOST_AMOUNTS:
        return ()
    steps = series_work(pilot, plan.terms) / costs.SEARCH_STEP / max(len(x) / _USUAL_AMOUNTS, 1)
    steps /= _IN_VAIN**plan.history.vain_searches
    fitting = pilot.transform.contraction.host.block_bytes // costs.OUTCOME_BYTES
    outcomes, searches = min(plan.terms // 2, fitting), list(plan.searches)
    for centre in x.tolist():
        if any(abs(centre - other.centre) < smear(plan.wavelength) / 4 for other in searches):
            continue
        if len(searches) >= 2 * _MOST_AMOUNTS or pilot.deviations(centre, outcomes) is None:
            break
        searches.append(Search(centre, steps, outcomes))
    return tuple(searches[len(plan.searches) :])
