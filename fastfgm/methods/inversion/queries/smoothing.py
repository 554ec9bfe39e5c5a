"""The sum's survival function through a low-pass filter, for its use as a risk in another sum.

The range is taken from the top down, one plan's stretch at a time, and each stretch is sampled
densely. A series is long enough if it has converged. It is also long enough if it passes all the
waves that the other sum can see. Its errors then swing about 0 too fast to matter, and mass is
moved in only three ways:

- where one stretch fades into the next, since the two have different errors;
- by the square of the error, since a law in a hidden state is not linear in the probability. Of
  many claims, only a lone one shows its own roughness in the law of their sum;
- by cutting off the swings at 0 and 1, for the same use.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.cpu.series import STENCIL

from ....families.records import AtomList, Smoothing, SmoothingError
from ....families.smoothed import Fade, Segment, SmoothedTail
from ....numerics.queries import Kind, Status
from ....numerics.series import GAP_TO_ERROR, Reading, Series
from ..errors.kinds import ErrorKind, Errors
from ..estimate import estimate
from ..expansion import JUST_UNDER, Expansion
from ..plan import Region
from ..planner import BODY_TAIL
from ..solve import Answers, Solver

LAST_TAIL = 1e-11
"""The range ends a little past this tail, which a plan for the body can still make out."""

_PAST_LAST_TAIL = 1.3  # Times its distance from the least value.
_FADE = 0.8 / 7  # Of a plan's range. That is four fifths of what lies under it.
_FLOOR = 1e-12  # A probability that need not be resolved. It is a few times the round-off.
_SAMPLES_A_WAVE = 8  # Of the last term. That is thirteen where the filter falls.
_MOST_ATOMS = 4096  # In a stretch. The atoms of a finer lattice are filtered with the rest.
_PROBES = 7  # The errors that vary slowly are estimated at so many amounts of a stretch.
_SEEN_PART = 1.8  # Of the other sum's last frequency, so that both filters pass all that it does.
_SHIFT_SHARE = 1 / 4  # Of the allowed shift, for each stretch. Few of them use much of it.
_MOST_TERMS = 2**15  # With more, the other sum is so rough that a table of values is as quick.
_MOST_STRETCHES = 40  # Each is an eighth of the last, so they span thirty-six decades.

_Reader: TypeAlias = Callable[[Kind, FloatArray], Reading]


class _StretchQuery:
    name = "smoothed sf"
    shape: tuple[int, ...] = ()
    uses_enumeration = False

    def __init__(
        self, right: float, higher: list[Fade], ends: AtomList, need: Smoothing, shift: float
    ) -> None:
        """`higher` are the fades of the stretches above it, and `shift` is what is allowed."""
        self._right, self._higher, self._ends = right, higher, ends
        self._need, self._allowed_shift = need, shift
        self.latest: tuple[Segment, SmoothingError] | None = None

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        """The errors are given as multiples of what is allowed."""
        plan, need, right = expansion.plan, self._need, self._right
        fade = Fade(plan.bottom - _FADE * (plan.top - plan.bottom), plan.bottom)
        step = plan.wavelength / _SAMPLES_A_WAVE
        count = math.ceil((right - fade.start) / step)
        x = fade.start + step * np.arange(-STENCIL, count + STENCIL)
        read, atoms = _less_atoms(expansion, self._ends, x[0], x[-1])
        samples, gaps = read(Kind.ABOVE, x)
        segment, tails = Segment(fade, right, x[0], step, samples, atoms), samples + atoms.above(x)
        weights = fade.at(x) * self._left_over(x) * (x <= right)
        swings = GAP_TO_ERROR * np.abs(gaps) * weights

        # The series may have converged, or else its errors may be out of the other sum's sight.
        shift, unmet = 0.0, Errors.zeros(1)
        pointwise = float(np.max(swings / (need.tolerance * np.abs(tails) + _FLOOR)))
        if pointwise > 1:
            moved = step * need.is_conditioned * (swings / need.claims) ** 2
            moved += step * need.is_clipped * weights * np.abs(tails - tails.clip(0, 1))
            shift = float(moved @ self._importance(tails)) + self._shift_at_ends(segment, read)
            # An error mostly goes as the wavelength squared, and the next length is chosen so.
            in_sight = (_SEEN_PART * need.frequency / plan.contour.frequency(plan.terms)) ** 2
            unseen = max(in_sight, shift / self._allowed_shift)
            unmet.by_kind[ErrorKind.TRUNCATION] = min(pointwise, unseen)

        probes = np.linspace(plan.bottom, right * JUST_UNDER, _PROBES)
        at_probes, errors = estimate(expansion, Kind.ABOVE, probes, with_shift=False)
        relative = need.tolerance * np.abs(at_probes)
        # A ripple could outlast the other risks, unless the sum is as rough at lower frequencies.
        hidden = errors.by_kind[ErrorKind.RIPPLES] / np.maximum(relative + _FLOOR, swings.max())
        unmet.by_kind[ErrorKind.RIPPLES] = hidden.max() * (hidden.max() > 1)
        for kind in ErrorKind.MOMENTS, ErrorKind.SMALL_TABLES:
            unmet.by_kind[kind] = (errors.by_kind[kind] / (relative + _FLOOR)).max()

        absolute = float(np.max(errors.irreducible - relative, initial=_FLOOR))
        self.latest = segment, SmoothingError(shift, absolute)
        if plan.terms >= _MOST_TERMS and unmet.total[0] > 1:  # The loop ends, with no result.
            self.latest, unmet = None, Errors.zeros(1)
        return Answers(np.zeros(1), unmet, np.ones(1), np.zeros(1, bool), probes[-1:])

    def _left_over(self, x: FloatArray) -> FloatArray:
        """The weight that the higher stretches leave."""
        weights = [np.ones(len(x)), *(1 - fade.at(x) for fade in self._higher)]
        return np.asarray(np.prod(weights, axis=0))

    def _importance(self, tails: FloatArray) -> FloatArray:
        """A rare amount counts for more, since the other sum's tail may be made of those."""
        return np.asarray(1 / np.clip(self._need.claims * np.abs(tails), BODY_TAIL, 1))

    def _shift_at_ends(self, segment: Segment, read: _Reader) -> float:
        """By parts, the weighted error of the tail is the premium's against the weight's slope."""
        step, (start, end), right = segment.step * _SAMPLES_A_WAVE / 2, segment.fade, segment.right
        x = np.arange(start, right + step, step)
        gaps, middles = read(Kind.EXCESS, np.append(x, right)).gap, x + step / 2
        rising, falling = segment.fade.at, self._left_over
        at_bottom = (rising(middles) - rising(middles - step)) * falling(x) @ gaps[:-1]
        at_top = (falling(middles) - falling(middles - step)) * rising(x) @ gaps[:-1]
        moved = GAP_TO_ERROR * np.abs([at_bottom, at_top if self._higher else gaps[-1]])
        return float(moved @ self._importance(segment.sf(np.array([end, right]))))


def _less_atoms(
    expansion: Expansion, ends: AtomList, first: float, last: float
) -> tuple[_Reader, AtomList]:
    """What reads the sum less some atoms that are known exactly, and those atoms."""
    plan, lattice, origin = expansion.plan, expansion.plan.lattice, expansion.spectrum.origin
    if lattice and plan.atoms_are_exact and last - first < _MOST_ATOMS * lattice.span:
        assert expansion.on_lattice is not None
        low, high = lattice.cells(np.array([first, last]))
        amounts = lattice.origin + lattice.span * np.arange(math.ceil(low), math.floor(high) + 1)
        masses = expansion.on_lattice.read(Kind.MASS, amounts, with_gap=False).value
        atoms = AtomList(amounts[masses > _FLOOR], masses[masses > _FLOOR])

        def of_both_series(kind: Kind, x: FloatArray) -> Reading:
            values, gaps = expansion.read_series(kind, x, with_gap=True, at_kink=False)
            return Reading(values - atoms.above(x), np.sum(gaps, axis=0))

        return of_both_series, atoms

    s = plan.contour.arguments(0, plan.terms).values
    of_ends = np.exp(np.log(ends.masses) - np.outer(s, ends.amounts - origin)).sum(axis=1)
    series = Series(plan.contour, origin, expansion.spectrum.values(plan.terms) - of_ends)

    def of_rest(kind: Kind, x: FloatArray) -> Reading:
        values, gaps = series.read(kind, x)
        return Reading(values + plan.contour.offset(kind, x, 1 - ends.masses.sum()), gaps)

    return of_rest, ends


def smoothed_tail(
    solver: Solver, need: Smoothing, last_quantile: float, ends: AtomList
) -> SmoothedTail | None:
    """None if some stretch cannot be made good enough within the work budget.

    `last_quantile` is about that at LAST_TAIL. `ends` is a flat list of atoms at the ends of the
    support.
    """
    low, pilot = solver.problem.book.support[0], solver.planner.body_pilot()
    lowest_mass = float(ends.masses[ends.amounts == low].sum())
    allowed = _SHIFT_SHARE * need.shift * solver.problem.scales.spread
    right = low + _PAST_LAST_TAIL * (last_quantile - low)
    segments, errors = list[Segment](), list[SmoothingError]()
    while len(segments) < _MOST_STRETCHES:
        query = _StretchQuery(right, [higher.fade for higher in segments], ends, need, allowed)
        result = solver.solve(query, np.array([right * JUST_UNDER]), Region.BODY)
        if result.status is not Status.MET or query.latest is None:
            return None
        segment, error = query.latest
        segments, errors, right = [*segments, segment], [*errors, error], segment.fade.end

        # What is left may be spread evenly, once it is too light or too narrow to be seen.
        mass = abs(1 - lowest_mass - float(segment.sf(np.array([right]))[0]))
        is_unseen = mass <= need.tolerance or (right - low) * need.frequency <= 1
        if is_unseen and mass * (right - low) <= allowed:
            shifts, absolutes = zip(*errors, strict=True)
            shift = math.hypot(*shifts, mass * (right - low), pilot.shift, pilot.small_shift)
            (beyond,) = np.abs(segments[0].sf(np.array([segments[0].right])))
            error = SmoothingError(shift, max(*absolutes, float(beyond)))
            return SmoothedTail(low, lowest_mass, segments, error)
    return None
