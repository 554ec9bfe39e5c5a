"""The windows of one sum: planning a new one for an amount, and keeping those that were made."""

import math
from dataclasses import replace
from enum import Enum

import numpy as np
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments

from ...dispatch import Dispatcher
from ...numerics.order_statistics import FGM
from ...numerics.queries import Kind
from ...numerics.tolerances import EPSILON
from ..book import Book
from ..contraction import Contraction
from ..sketch import sketch_of
from .memory import Room
from .planning import LOG_NEGLIGIBLE, Growth, body_contour, tail_contour
from .rules import FEW_RISKS, Ranks, Resolution
from .survey import Survey
from .surveys import MakeTransform, Surveys
from .transform import SumTransform
from .window import Plan, Window

BODY_TAIL = 1e-4
"""A window on the body of the sum serves tails down to about this at `rtol`."""

_RULE_SHARE = 1e-3  # of rtol, for the error of each risk's rule
_FINEST_RULE = 3e-14  # round-off leaves no use for a finer one
_ALIASING_SHARE = 0.02  # of rtol × ten times BODY_TAIL
_ROUND_OFF_SHARE = 0.1  # of rtol × BODY_TAIL
_LOG_GAINS = 3.0, 8.0  # round-off is magnified by between these, whatever rtol allows
_REACH = 16.0  # caps lie this many times further out than a query is likely to
_CLEAR_OF_CAP = 1.3  # and at least this many times, so that the cap's atom is not blurred into it
_FREQUENCY = 40.0  # over the spread: enough for 128 terms on a period of twenty spreads
_SHORT_HEADROOM = 64.0  # a short book's rules are made for longer series, which costs them little
_CONCENTRATED_GAIN = 5.0  # where the period is far under the amounts, a longer one costs little
_RANGE = 8.0  # a window's top over its bottom, both measured from the low end of the sum
_TAIL_FLOORS = 1e-30, 1e-130  # the second costs four times the panels, so it is used only at need
_CLEAR_OF_FLOOR = 20.0  # the log of how far Chernoff's bound must lie above the floor
_TAIL_RUNGS = 30  # doublings of t, across nine decades
# Even steps from half of the best doubling to four times it, none of which is a doubling itself.
_FINE_FIRST, _FINE_STEP, _FINE_RUNGS = 0.51, 1 / 12, 42
_TOP_ROOM = 1 / 16  # a window's top is this much past the amount that it is made for
_TAIL_WIDTH = 2.0  # over the damping: a tail's window reaches to where round-off has grown by e²
_THINNEST_GUESS, _THICKEST_GUESS = 1e-8, 0.1  # tails for which the sketch is of any use
_GUESS_MARGIN = 1.1  # a window reaches far under its top, and hardly past it
_WIDER = 1.5  # about the spread of a risk at its highest rank, over its own
# A close window serves one tail, not all down to BODY_TAIL, so it bears far more damping.
_CLOSE_RANGE = 2.0  # as _RANGE
_CLOSE_ALIASING = 0.05  # of rtol × the tail
_CLOSE_GAIN = 13.0  # the log of the most by which its round-off is magnified
_CLOSE_SAVING = 2.0  # its period is at least this many times shorter, and its budget so much less
_MOST_WINDOWS = 12  # kept; enough for a plot's range and both tails


class Region(Enum):
    BODY = "body"
    CLOSE = "close about an amount in the body"
    LEFT_TAIL = "left tail"
    RIGHT_TAIL = "right tail"


class Windows:
    def __init__(
        self,
        book: Book,
        contraction: Contraction,
        dispatcher: Dispatcher,
        rtol: float,
        effort: float,
        transform: MakeTransform = SumTransform,
    ) -> None:
        self.book, self.contraction, self.dispatcher = book, contraction, dispatcher
        self.rtol, self.effort = rtol, effort
        self._room = Room.of(book, dispatcher.settings)
        self.sketch = sketch_of(book)
        self._surveys = Surveys(
            book, contraction, dispatcher, self.sketch, self._room.kept, transform
        )
        self._windows: list[tuple[Region, Window]] = []
        self.latest: Window | None = None

    @cached_property
    def _body_resolution(self) -> Resolution:
        d, sketch, headroom = self.book.d, self.sketch, 1.0
        if d < FEW_RISKS:
            tables = self.book.holds_compounds
            headroom = math.sqrt(_SHORT_HEADROOM) if tables else _SHORT_HEADROOM
        return Resolution(
            ranks=Ranks.RISK if self.contraction.is_independent else Ranks.ALL,
            tolerance=max(_RULE_SHARE * self.rtol, _FINEST_RULE),
            floor=BODY_TAIL / d,
            frequency=_FREQUENCY / sketch.spread * headroom,
            reach=_REACH * (sketch.typical + sketch.spread + sketch.largest_loss(10 * BODY_TAIL)),
            risks=d,
            order=self.contraction.order,
        )

    def body(self, x: float = 0.0) -> Survey:
        """A survey whose caps are well clear of x, and of the usual levels."""
        resolution = self._body_resolution
        while resolution.reach < 2 * _CLEAR_OF_CAP * (x - self.book.support[0]):
            resolution = replace(resolution, reach=_REACH * resolution.reach)
        return self._surveys.at(resolution)

    def guess(self, kind: Kind, p: float) -> float:
        """An amount that is likely to be a little above that quantile."""
        body, sketch = self.body(), self.sketch
        tail = p if kind is Kind.ABOVE else 0.5
        tail = min(max(tail, _THINNEST_GUESS), _THICKEST_GUESS)
        normal = math.sqrt(-2 * math.log(tail)) * sketch.spread
        if len(body.growth.t) > 1:
            normal = body.mean - body.growth.lower_quantile(math.log(tail))
        jump = sketch.largest_loss(tail)
        centre = min(body.mean, body.lowest + 4 * (sketch.typical + sketch.spread) + jump)
        guess = centre + math.hypot(min(normal, centre - body.lowest), jump) * _GUESS_MARGIN
        if self.contraction.order > FGM and kind is Kind.ABOVE and body.mean < 2 * centre:
            # High ranks lie further above the mean than low ones do below it, and are wider.
            within = math.hypot(_WIDER * math.sqrt(-2 * math.log(tail)) * sketch.spread, jump)
            guess = max(guess, body.mean + body.shared_rise(tail) + within)
        return min(guess, body.highest)

    def kept(self, x: float, region: Region) -> Window | None:
        """The latest window on that region that covers x."""
        for own, window in reversed(self._windows):
            if own is region and window.plan.bottom <= x <= window.plan.top:
                self.latest = window
                return window
        return None

    def at(self, x: float, region: Region) -> Window | None:
        """A window that covers x. None if a tail's window would be no better than the body's."""
        if window := self.kept(x, region):
            return window
        self._make_room()
        planned = self._plan_body(x) if region is Region.BODY else self._plan_tail(x, region)
        if planned is None:
            return None
        self.latest = Window(*planned, self._surveys, self.effort)
        self._windows.append((region, self.latest))
        return self.latest

    def close_in(self, wide: Window, x: float) -> bool:
        """Say whether a close window covers x, having made one if it would save terms.

        A rough sum needs short waves, and their number goes as the period. That of a window on
        the body is three to thirty times the amount, where one and a half would do.
        """
        if self.kept(x, Region.CLOSE):
            return True
        above = float(wide.probabilities(Kind.ABOVE, np.array([x]))[0])
        tail, survey, growth = min(above, 1 - above), wide.survey, wide.plan.growth
        low = growth.lower_quantile(LOG_NEGLIGIBLE)
        if not (tail >= BODY_TAIL and x > low):
            return False
        top = x + (x - low) * _TOP_ROOM
        aliasing = max(_CLOSE_ALIASING * self.rtol * tail / above, EPSILON)
        gain = min(self._log_gain(survey, tail), _CLOSE_GAIN)
        contour = body_contour(growth, top, math.log(aliasing), gain)
        if contour.period * _CLOSE_SAVING > wide.contour.period:
            return False
        self._make_room()
        plan = Plan(contour, growth, low + (top - low) / _CLOSE_RANGE, top)
        terms = contour.period / wide.wavelength / 2  # which are rounded up, to no shorter a wave
        self.latest = Window(plan, survey, self._surveys, self.effort / _CLOSE_SAVING, terms)
        self._windows.append((Region.CLOSE, self.latest))
        return True

    def _make_room(self) -> None:
        while len(self._windows) >= _MOST_WINDOWS or (
            sum(window.nbytes for _, window in self._windows) > self._room.windows
        ):
            self._windows.pop(0)[1].close()
        self.latest = None

    def _log_gain(self, survey: Survey, tail: float) -> float:
        """How far round-off may be magnified, if a tail that thin is to meet the tolerance."""
        round_off = EPSILON * math.sqrt(survey.round_off_growth)
        return max(math.log(_ROUND_OFF_SHARE * self.rtol * tail / round_off), _LOG_GAINS[0])

    def _plan_body(self, x: float) -> tuple[Plan, Survey]:
        survey = self.body(x)
        growth = survey.growth
        low = growth.lower_quantile(LOG_NEGLIGIBLE)
        if x <= low:  # nothing is there, but a query must be told so
            low = max(survey.lowest, x - (growth.origin - low))
        top = x + (x - low) * _TOP_ROOM
        aliasing = max(_ALIASING_SHARE * self.rtol * 10 * BODY_TAIL, EPSILON)
        most = _CONCENTRATED_GAIN if top - low < low - survey.lowest else _LOG_GAINS[1]
        gain = min(self._log_gain(survey, BODY_TAIL), most)
        contour = body_contour(growth, top, math.log(aliasing), gain)
        return Plan(contour, growth, low + (top - low) / _RANGE, top), survey

    def _plan_tail(self, x: float, region: Region) -> tuple[Plan, Survey] | None:
        """Near the saddle point, with rules that keep their digits all the way out."""
        body, left = self.body(x), region is Region.LEFT_TAIL
        distance = x - (body.lowest if left else body.growth.lower_quantile(LOG_NEGLIGIBLE))
        if distance <= 0:
            return None
        # Caps are set from guessed medians, which the means can only put right upward.
        guess_error = (body.risks.summary.means - self.sketch.medians).clip(0, distance).max()
        reach = _CLEAR_OF_CAP * (1 + 1 / _RANGE) * distance + float(guess_error)
        reach = body.resolution.reach if left else reach
        resolution = replace(
            body.resolution,
            frequency=max(body.resolution.frequency, _SHORT_HEADROOM * _FREQUENCY / distance),
            reach=reach,
            left_tail=left,
            tilted=True,
        )
        for floor in _TAIL_FLOORS:
            survey = self._surveys.at(replace(resolution, floor=floor))
            growth = self._tail_growth(survey, x, (1 if left else -1) / (4 * distance))
            if growth.exponents(x).min() > math.log(floor) + _CLEAR_OF_FLOOR:
                break
        contour = tail_contour(growth, x, left)
        if contour is None:
            return None
        width = min(_TAIL_WIDTH / abs(contour.damping), distance / _RANGE)
        return Plan(contour, growth, x - width, x + width), survey

    @staticmethod
    def _tail_growth(survey: Survey, x: float, gentlest: float) -> Growth:
        """By doubling, and then in even steps about the best t."""
        centres, origin = survey.centres(x)
        growth, s = Growth.at_zero(origin, survey.lowest), Arguments(gentlest, None, _TAIL_RUNGS)
        growth = growth.extended(s.values, survey.transform.values(s, centres))
        best = float(growth.t[growth.exponents(x).argmin()]) or gentlest
        s = Arguments(_FINE_FIRST * best, _FINE_STEP * best, _FINE_RUNGS)
        return growth.extended(s.values, survey.transform.values(s, centres))
