"""The first plan for an amount: its quadrature, its contour and its first length.

The body of the sum takes a positive damping, which hides the right tail however heavy it is, and
has an absolute error that serves tails down to about 1e-4. A thinner tail takes a damping near its
saddle point, with rules that keep their digits all the way out.
"""

import math
from dataclasses import replace

import numpy as np
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments

from ...numerics.queries import Kind
from ...numerics.tolerances import EPSILON
from .. import costs
from .contours import body_contour, tail_contour
from .cumulants import Cumulants
from .expansion import Expansion
from .lengths import first_length
from .pilot import Pilot
from .plan import Plan, Region
from .problem import Problem
from .rows.rule import FEW_RISKS, Quadrature

BODY_TAIL = 1e-4
"""A plan for the body of the sum serves tails down to about this at `rtol`."""

# The rule for small rows' moments is fixed, so a finer `rtol` takes none if it can afford that.
_FINEST_BY_MOMENTS = 1e-8

# How the tolerance is shared among the irreducible errors.
_RULE_SHARE = 1e-3  # Of rtol, for each risk's rule.
_FINEST_RULE = 3e-14  # Round-off leaves no use for a finer one.
_ALIASING_SHARE = 0.2  # Of rtol × BODY_TAIL.
_CLOSE_ALIASING_SHARE = 0.05  # Of rtol × the one tail that a close plan serves.
_LONG_ALIASING = 0.05  # Of rtol. What wraps round is a part of a tail that is thinner still.
_ROUND_OFF_SHARE = 0.1  # Of rtol × the tail.

# The logs of the factors by which undamping may magnify round-off. The least holds whatever rtol
# asks for, since less would need a very long period. Where the period is far under the amounts, a
# longer one costs little, so less is allowed. A close plan bears far more, and needs it.
_LEAST_GAIN, _CONCENTRATED_GAIN, _BODY_GAIN, _CLOSE_GAIN = 3.0, 5.0, 8.0, 13.0

# The range of a plan, measured from the low end of the sum.
_TOP_ROOM = 1 / 16  # Its top is this much past the amount that it is made for.
_BODY_RANGE, _CLOSE_RANGE = 8.0, 2.0  # Its top over its bottom.
_TAIL_WIDTH = 2.0  # Over the damping. It reaches to where round-off has grown by e².
_CLOSE_SAVING = 2.0  # A close plan's period is at least this many times shorter, as is its budget.

# The risks' rules.
_REACH = 16.0  # Caps lie this many times further out than a query is likely to.
_CLEAR_OF_CAP = 1.3  # And at least this many times, so that a cap's mass is not smeared into it.
_FREQUENCY = 40.0  # Over the spread. It is enough for 128 terms on a period of twenty spreads.
_SHORT_HEADROOM = 64.0  # A short book's rules are made for longer series, which costs them little.
_THIN_TAILS = 1e-30, 1e-130  # The second costs four times the panels, so it is used only at need.
_CLEAR_OF_THINNEST = 20.0  # The log of how far Chernoff's bound must lie above a rule's last tail.

# The search for a saddle point. It doubles t across nine decades, and then takes even steps from
# half of the best to four times it, none of which is one of the doublings.
_DOUBLINGS = 30
_FINE_FIRST, _FINE_STEP, _FINE_COUNT = 0.51, 1 / 12, 42

# The first guess at a quantile.
_THINNEST_GUESS, _THICKEST_GUESS = 1e-8, 0.1  # Rough scales are of no use outside these tails.
_GUESS_MARGIN = 1.1  # A plan reaches far under its top and hardly past it, so the guess errs high.


class Planner:
    def __init__(self, problem: Problem, rtol: float, effort: float) -> None:
        self._problem, self._rtol, self._effort = problem, rtol, effort

    def first_plan(self, x: float, region: Region) -> Plan | None:
        """For the body or a tail. None if a tail's plan would be no better than the body's."""
        if region is Region.LONG_PERIOD:
            return self._long_plan(x)
        if region is not Region.BODY:
            return self._tail_plan(x, region)
        pilot = self.body_pilot(x)
        low = pilot.cumulants.lower_quantile()
        if x <= low:  # There is no mass so far down, but a query must be told so.
            low = max(pilot.lowest, x - (pilot.mean - low))
        is_concentrated = (x - low) * (1 + _TOP_ROOM) < low - pilot.lowest
        gain = min(
            self._gain(pilot, BODY_TAIL), _CONCENTRATED_GAIN if is_concentrated else _BODY_GAIN
        )
        plan = self._damped_plan(region, pilot, low, x, _ALIASING_SHARE * BODY_TAIL, gain)
        return first_length(self._problem, plan)

    def close_plan(self, wide: Expansion, x: float) -> Plan | None:
        """For one amount of a rough sum, if that would save terms.

        Such a sum needs short waves, and their number goes as the period. That of a plan for the
        whole body is three to thirty times the amount, where one and a half would do.
        """
        above = float(wide.probabilities(Kind.ABOVE, np.array([x]))[0])
        tail, low = min(above, 1 - above), wide.plan.cumulants.lower_quantile()
        if not (tail >= BODY_TAIL and x > low):
            return None
        aliasing, gain = _CLOSE_ALIASING_SHARE * tail / above, self._gain(wide.pilot, tail)
        how = low, x, aliasing, min(gain, _CLOSE_GAIN), wide.plan.cumulants
        plan = self._damped_plan(Region.CLOSE, wide.pilot, *how)
        if plan.contour.period * _CLOSE_SAVING > wide.plan.contour.period:
            return None
        # The terms are rounded up to a power of two, so half as many give no longer a wave.
        least_terms = plan.contour.period / wide.plan.wavelength / 2
        plan = replace(plan, effort=self._effort / _CLOSE_SAVING)
        return first_length(self._problem, plan, least_terms)

    def tail_region(self, x: float) -> Region:
        """The tail that x is in. A heavy one takes the mean far out, and must not take this too."""
        body = self.body_pilot()
        middle = min(body.mean, 2 * (body.lowest + self._problem.scales.typical))
        if x < middle:
            return Region.LEFT_TAIL
        return Region.LONG_PERIOD if body.small else Region.RIGHT_TAIL

    def guess(self, side: Kind, p: float) -> float:
        """An amount that is likely to be a little above that quantile.

        It is the mean, plus a normal deviation and one large loss taken in quadrature.
        """
        body, scales = self.body_pilot(), self._problem.scales
        tail = min(max(p if side is Kind.ABOVE else 0.5, _THINNEST_GUESS), _THICKEST_GUESS)
        normal = deviation = math.sqrt(-2 * math.log(tail)) * scales.spread
        if len(body.cumulants.t) > 1:  # The left tail's bound shows what dependence adds.
            deviation = body.mean - body.cumulants.lower_quantile(math.log(tail))
        jump = scales.largest_loss(tail)
        centre = min(body.mean, body.lowest + 4 * (scales.typical + scales.spread) + jump)
        guess = centre + math.hypot(min(deviation, centre - body.lowest), jump) * _GUESS_MARGIN
        if side is Kind.ABOVE and body.mean < 2 * centre:
            guess = max(guess, body.past_the_states(tail, normal, jump) or guess)
        return min(guess, body.highest)

    def body_pilot(self, x: float | None = None) -> Pilot:
        """Under a quadrature that serves the usual levels and any x, with caps well past them."""
        quadrature = self._body_quadrature
        if x is None:
            return self._problem.pilot(quadrature)
        if (small := self._problem.choice.under(quadrature)) and x < small.least_sum:
            quadrature = quadrature.without_moments()
        while quadrature.reach < 2 * _CLEAR_OF_CAP * (x - self._problem.book.support[0]):
            quadrature = replace(quadrature, reach=_REACH * quadrature.reach)
        return self._problem.pilot(quadrature)

    @cached_property
    def _body_quadrature(self) -> Quadrature:
        book, scales, headroom = self._problem.book, self._problem.scales, 1.0
        if book.d < FEW_RISKS:  # The table of a compound or a total does cost more for more terms.
            has_tables = book.holds_compounds or book.holds_totals
            headroom = math.sqrt(_SHORT_HEADROOM) if has_tables else _SHORT_HEADROOM

        def rounded(value: float) -> float:
            """Variants of one book share their rules only if they ask for the very same."""
            return 2.0 ** math.ceil(math.log2(value)) if book.common else value

        size = scales.typical + scales.spread + scales.largest_loss(10 * BODY_TAIL)
        quadrature = Quadrature(
            tolerance=max(_RULE_SHARE * self._rtol, _FINEST_RULE),
            least_probability=BODY_TAIL / book.d,
            frequency=rounded(_FREQUENCY / scales.spread * headroom),
            reach=rounded(_REACH * size),
            risks=book.d,
        )
        if self._rtol < _FINEST_BY_MOMENTS and self._problem.choice.affords(
            quadrature, self._effort
        ):
            return quadrature
        choice = self._problem.choice
        frequency = rounded(_FREQUENCY / choice.smooth_spread(scales))
        quadrature = replace(quadrature, moments_frequency=frequency)
        if choice.has_few_states or choice.under(quadrature):
            return quadrature
        return replace(quadrature, is_for_high_sums=True)

    def _gain(self, pilot: Pilot, tail: float) -> float:
        """The log of how far round-off may be magnified, if that tail is to meet the tolerance."""
        round_off = EPSILON * math.sqrt(pilot.transform_ulps)
        return max(math.log(_ROUND_OFF_SHARE * self._rtol * tail / round_off), _LEAST_GAIN)

    def _damped_plan(
        self,
        region: Region,
        pilot: Pilot,
        low: float,
        x: float,
        aliasing: float,
        gain: float,
        cumulants: Cumulants | None = None,
    ) -> Plan:
        """With a positive damping, for a sum that starts at `low`. `aliasing` is over rtol."""
        cumulants, top = cumulants or pilot.cumulants, x + (x - low) * _TOP_ROOM
        contour = body_contour(cumulants, top, math.log(max(aliasing * self._rtol, EPSILON)), gain)
        bottom = low + (top - low) / (_CLOSE_RANGE if region is Region.CLOSE else _BODY_RANGE)
        bottom = max(bottom, pilot.small.least_sum) if pilot.small else bottom
        return Plan(region, bottom, top, contour, cumulants, pilot.quadrature, self._effort)

    def _long_plan(self, x: float) -> Plan:
        body, region = self.body_pilot(x), Region.LONG_PERIOD
        low = body.cumulants.lower_quantile()
        plan = self._damped_plan(region, body, low, x, _LONG_ALIASING, _LEAST_GAIN)
        return first_length(self._problem, plan)

    def _tail_plan(self, x: float, region: Region) -> Plan | None:
        body, is_left = self.body_pilot(x), region is Region.LEFT_TAIL
        distance = x - (body.lowest if is_left else body.cumulants.lower_quantile())
        if distance <= 0:
            return None
        with_rules, effort = body.quadrature.without_moments(), self._effort / costs.TAIL_POINTS
        if body.small and not self._problem.choice.affords(with_rules, effort):
            return None
        # The caps of a right tail lie just past x, so that a heavy tail has a saddle point at all.
        # They are set from guessed medians, which the means can only put right upward.
        means, medians = body.risks.moments.means, self._problem.scales.medians
        reach = _CLEAR_OF_CAP * (1 + 1 / _BODY_RANGE) * distance
        reach += float((means - medians).clip(0, distance).max())
        quadrature = replace(
            with_rules,
            frequency=max(body.quadrature.frequency, _SHORT_HEADROOM * _FREQUENCY / distance),
            reach=body.quadrature.reach if is_left else reach,
            is_left_tail=is_left,
            is_tilted=True,
        )
        for thinnest in _THIN_TAILS:
            pilot = self._problem.pilot(replace(quadrature, least_probability=thinnest))
            cumulants = _cumulants_about_saddle(pilot, x, (1 if is_left else -1) / (4 * distance))
            if cumulants.exponents(x).min() > math.log(thinnest) + _CLEAR_OF_THINNEST:
                break
        contour = tail_contour(cumulants, x, is_left)
        if contour is None:
            return None
        width = min(_TAIL_WIDTH / abs(contour.damping), distance / _BODY_RANGE)
        plan = Plan(
            region, x - width, x + width, contour, cumulants, pilot.quadrature, self._effort
        )
        return first_length(self._problem, plan)


def _cumulants_about_saddle(pilot: Pilot, x: float, gentlest: float) -> Cumulants:
    centres, origin = pilot.centres(x)
    cumulants, s = Cumulants.at_zero(origin, pilot.lowest), Arguments(gentlest, None, _DOUBLINGS)
    cumulants = cumulants.extended(s.values, pilot.transform.values(s, centres))
    best = float(cumulants.t[cumulants.exponents(x).argmin()]) or gentlest
    s = Arguments(_FINE_FIRST * best, _FINE_STEP * best, _FINE_COUNT)
    return cumulants.extended(s.values, pilot.transform.values(s, centres))
