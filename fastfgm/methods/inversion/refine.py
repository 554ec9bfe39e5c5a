"""The next plan, for an expansion whose reducible error is too large at some amounts.

Enumerating the atoms near those amounts comes first, since it removes their error outright. After
that the series is made longer, as far as the work budget and the memory limit allow.
"""

import math
from dataclasses import replace

from fastfgm_kernels.arrays import FloatArray

from ...numerics.queries import Status
from .. import costs
from .atoms.enumeration import smear
from .expansion import Expansion
from .lengths import power_of_two, quadrature_for, series_work, with_terms
from .pilot import Pilot
from .plan import History, Plan, Search
from .problem import Problem

_FAST_FALL = 16.0  # An error that falls by less in one step is not that of a smooth sum.
_LONGEST_LEAP = 16  # The most by which a cheap series is lengthened at once.
_MOST_AMOUNTS = 24  # For more amounts, a longer series is cheaper than a search near each.
_USUAL_AMOUNTS = 4  # More amounts share the steps that so many would get.
_IN_VAIN = 8  # A search that got no further is followed by one with this many times fewer steps.
_NOISY = 100.0  # Times the rules' tolerance. That is a tenth of rtol, in a probability of any size.


def refined(problem: Problem, expansion: Expansion, x: FloatArray, excess: float) -> Plan | Status:
    """Or why there is no better plan. The error is up to `excess` times too large.

    `x` holds the amounts near which enumerated atoms would be of use.
    """
    plan, pilot = expansion.plan, expansion.pilot
    if plan.is_exact:
        return Status.IRREDUCIBLE
    plan = replace(plan, history=_after_searches(expansion))
    if searches := _searches(plan, pilot, x):
        return replace(plan, searches=plan.searches + searches)
    terms = plan.terms * _growth(plan, pilot, excess)
    while limit := _limit_on(problem, plan, pilot, terms):
        if (terms := terms // 2) == plan.terms:
            return limit
    history = plan.history._replace(excess=excess, searches_seen=0)
    longer = replace(with_terms(problem, plan, pilot, terms), history=history)
    if not plan.searches:
        return longer
    finer = pilot if longer.quadrature == plan.quadrature else problem.pilot(longer.quadrature)
    return replace(longer, searches=_searches(longer, finer, x))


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


def _limit_on(problem: Problem, plan: Plan, pilot: Pilot, terms: int) -> Status | None:
    """What keeps the series from having that many terms, if anything does."""
    budget = plan.effort * max(costs.WORK_BUDGET, series_work(pilot, costs.SURE_TERMS))
    if series_work(pilot, terms) > budget:
        return Status.OVER_BUDGET
    if not problem.memory.fits_series(terms):
        return Status.OUT_OF_MEMORY
    finer = quadrature_for(pilot, plan.contour.frequency(terms))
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
    return History(history.excess, len(expansion.corrections), vain, heaviest_left)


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
