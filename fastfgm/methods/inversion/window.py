"""One Fourier series of the sum, for a range of amounts, and how it is made more exact.

If the sum's atoms lie on a lattice they have a series of their own, which can be exact, and the
other series is that of the rest. Atoms near a query may be listed as well.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import BoolArray, ComplexArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ... import progress
from ...numerics.order_statistics import FGM
from ...numerics.queries import Kind
from ...numerics.series import Contour, Lattice, Reading, Series
from ...numerics.tolerances import SAME_AMOUNT
from . import listing
from .grain import Grain
from .planning import Growth
from .ripples import Ripples
from .rules import FEW_RISKS
from .survey import Survey
from .surveys import Surveys

JUST_UNDER = 1 - 10 * SAME_AMOUNT
"""An amount times this is the nearest one under it that counts as another."""

BUDGET = 6e9
"""The work, in estimated nanoseconds on one core, that one series may take at an effort of 1."""

_FEWEST_TERMS = 64  # enough for a normal sum, on a period of sixteen standard deviations
# Two terms to the closest modes' spacing, on a period of three times their range. Each has a width
# of about 1 / √(d × order) of that range, so if there are few risks they merge, and fewer terms do.
_TERMS_A_MODE, _TERMS_A_WIDTH = 16, 24
_SURE_TERMS = 4096  # any book may have this many, so that the budget grows with its size
_TERM_WORK = 300.0  # nanoseconds for a term's filters and for reading it, whatever the book
_TERM_BYTES = 400  # the most that is held for a term at any moment, while shares are found
_FREE_WORK = 4e5  # nanoseconds; it takes as long to find out that a series is too short
_MOST_FREE_TERMS = 512  # in a first series, however little they cost
# An exact series of the atoms is worth this much more.
_EXACT_FACTOR, _EXACT_WORK = 4, 8 * _FREE_WORK
_PERIOD_STEPS = 16  # at least, so that rounding a period up to whole cells adds an eighth at most
_OUTCOME_BYTES = 1024  # for a listed outcome's moves, while they are searched for and sorted
_LIGHTEST_SHARE = 0.1  # of the rules' error in the tail: no lighter outcome is worth listing
_FAST_FALL = 16.0  # an error that falls by less in one step is not that of a smooth sum
_LONGEST_LEAP, _LEAP_WORK = 16, 2e7  # a factor on the terms, while overshooting would cost little
_FINEST_LATTICE = 2.0**40  # cells in a period; any finer, and round-off moves amounts by cells
_UNSEEN_ATOMS = 1e-14  # as a part of the damped mass
_MOST_LISTINGS = 24  # past this many amounts, a longer series is cheaper than a list for each
_USUAL_LISTINGS = 4  # more amounts share the effort of this many
_VISIT_WORK = 3.0  # nanoseconds for one step of the search for outcomes
_IN_VAIN = 8  # a search that got no further is followed by one with this many times less effort
_GRAIN_STEPS = 32  # places in a window at which the grain is found


class Limit(Enum):
    BUDGET = auto()
    MEMORY = auto()
    TABLES = auto()


@dataclass(frozen=True)
class Plan:
    contour: Contour
    growth: Growth
    bottom: float
    top: float
    """The window serves amounts from `bottom` to `top`."""


def _power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(max(least, 1))))


class Window:
    def __init__(
        self,
        plan: Plan,
        survey: Survey,
        surveys: Surveys,
        effort: float,
        least_terms: float = _FEWEST_TERMS,
    ) -> None:
        self.plan, self.survey, self._surveys, self._effort = plan, survey, surveys, effort
        self.contour, self.resolution = plan.contour, survey.resolution
        self.centres, self.origin = survey.centres(plan.top, plan.contour.damping)
        self.has_atoms = survey.may_have_atoms and self._atoms_matter()
        self.lattice = self._fit_lattice() if self.has_atoms else None
        self.chunks: dict[bool, list[ComplexArray]] = {False: [], True: []}
        """The transform as it was found, of the whole sum (False) and of its atoms (True)."""
        self._ripples: dict[bool, Ripples] = {}
        self._listings: list[listing.Listing] = []
        self._last_excess, self._heaviest_left, self._vain_searches = math.inf, math.inf, 0
        self.stopped_by: Limit | None = None
        """What kept the series from growing, if anything has."""
        # The filter is continued to complex frequencies, and must stay tame there.
        tame = 2 * abs(self.contour.damping) * self.contour.period
        terms = _power_of_two(max(least_terms, tame, self._terms_for_modes()))
        while terms < _MOST_FREE_TERMS and self._work(2 * terms) < _FREE_WORK:
            terms *= 2
        # A short book of long tables is rough, and each step to a longer series has a fixed cost.
        fixed = survey.risks.starting_work if survey.book.d < FEW_RISKS else 0.0
        while self._work(2 * terms) < fixed and self._fits(2 * terms):
            terms *= 2
        self._grow(terms)

    def _terms_for_modes(self) -> float:
        """If many risks share a rank, the sum has a mode for each, and they lie almost evenly.

        A series too short to reach their frequency would see a smooth sum, and report no error.
        """
        order, d = self.resolution.order, self.survey.book.d
        return min(_TERMS_A_MODE * order, _TERMS_A_WIDTH * math.sqrt(d * order))

    def _atoms_matter(self) -> bool:
        if self.survey.is_discrete:
            return True
        damped = self.survey.transform.values(self.contour.arguments(0, 1), self.centres, True)
        log_whole = float(self.plan.growth.exponent_at(np.array(self.contour.damping), self.origin))
        least = _UNSEEN_ATOMS * math.exp(min(log_whole, 0))
        return self.resolution.tilted or abs(damped[0]) > least

    def _fit_lattice(self) -> Lattice | None:
        """The atoms' lattice, with the period lengthened to a round number of its cells."""
        lattice, damping, period = self.survey.lattice, self.contour.damping, self.contour.period
        if lattice is None or not 1 <= period / lattice.span <= _FINEST_LATTICE:
            return None
        unit = _power_of_two(period / lattice.span / _PERIOD_STEPS) * lattice.span
        self.contour = Contour(damping, math.ceil(period / unit) * unit)
        return lattice

    @property
    def _is_discrete(self) -> bool:
        """Whether the lattice holds all the mass, so that there is no second series."""
        return self.lattice is not None and self.survey.is_discrete

    @property
    def atoms_are_exact(self) -> bool:
        return self.atoms is not None and self.atoms.is_exact

    @property
    def _exact_terms(self) -> int:
        return round(self.contour.period / self.lattice.span) // 2 + 1 if self.lattice else 0

    def _work(self, terms: int, atoms: bool = False) -> float:
        return self.survey.transform.work(terms, atoms) + _TERM_WORK * terms

    @property
    def nbytes(self) -> int:
        return _TERM_BYTES // 3 * max(sum(map(len, own)) for own in self.chunks.values())

    def _transform(self, terms: int, atoms: bool) -> ComplexArray:
        chunks = self.chunks[atoms]
        if (known := sum(map(len, chunks))) < terms:
            s = self.contour.arguments(known, terms)
            chunks.append(self.survey.transform.values(s, self.centres, atoms))
        return np.concatenate(chunks)[:terms]

    def _grow(self, terms: int) -> None:
        survey = self._surveys.serving(self.survey, self.contour.frequency(terms))
        if survey is not self.survey:
            self.survey, self._ripples, self.chunks = survey, {}, {False: [], True: []}
            self.centres, self.origin = survey.centres(self.plan.top, self.contour.damping)
        self.terms, self._listings = terms, []
        self.rest: Series | None = None
        """The series of all but the atoms on the lattice."""
        self.atoms: Series | None = None
        if self.lattice is None:
            self.rest = self._series(self._transform(terms, False))
            return
        whole, apart = self._exact_terms, not self._is_discrete
        affordable = self._work(whole, apart) <= _EXACT_FACTOR * self._work(terms) + _EXACT_WORK
        count = whole if whole <= terms or (affordable and self._fits(whole)) else terms
        atoms = self._transform(max(count, terms * apart), apart)
        self.atoms = self._series(atoms, self.lattice)
        if apart:
            rest = self._transform(terms, False) - atoms[:terms]
            self.rest = self._series(rest)

    def _series(self, transform: ComplexArray, lattice: Lattice | None = None) -> Series:
        keeps_grids = self._fits(2 * len(transform))
        return Series(self.contour, self.origin, transform, lattice, keeps_grids)

    @property
    def series(self) -> list[Series]:
        return [own for own in (self.rest, self.atoms) if own is not None]

    @property
    def wavelength(self) -> float:
        """That of the last term."""
        return self.contour.period / self.terms

    def close(self) -> None:
        """Ripples refer back to their window, which would keep it alive until a collection."""
        self._ripples.clear()

    def covers(self, x: FloatArray) -> BoolArray:
        return (x >= self.plan.bottom) & (x <= self.plan.top)

    # Improving it

    @property
    def is_long(self) -> bool:
        """Whether more terms would cost more than planning another window does."""
        return self.terms >= _SURE_TERMS and not (self._is_discrete and self.atoms_are_exact)

    def _fits(self, terms: int) -> bool:
        return _TERM_BYTES * terms <= self.survey.risks.room.series

    def improve(self, x: FloatArray, excess: float) -> bool:
        """Make the blur at x smaller, where it is `excess` times too large. False if it cannot."""
        if self._is_discrete and self.atoms_are_exact:
            return False
        listed = bool(self._listings)
        if self._list(x):
            return True
        factor = self._growth_factor(excess, listed)
        for terms in (self.terms << k for k in range(factor.bit_length() - 1, 0, -1)):
            if (limit := self._limit_on(terms)) is None:
                self._grow(terms)
                if listed:
                    self._list(x)
                return True
        self.stopped_by = limit
        return False

    def _limit_on(self, terms: int) -> Limit | None:
        """What keeps the series from having that many, if anything does."""
        if self._work(terms) > self._effort * max(BUDGET, self._work(_SURE_TERMS)):
            return Limit.BUDGET
        if not self._fits(terms):
            return Limit.MEMORY
        can_serve = self._surveys.can_serve(self.survey, self.contour.frequency(terms))
        return None if can_serve else Limit.TABLES

    def double(self) -> bool:
        """Take twice the terms, if they fit."""
        if fits := self._fits(2 * self.terms):
            self._grow(2 * self.terms)
        return fits

    def _growth_factor(self, excess: float, listed: bool) -> int:
        """A power of two. A smooth sum's error falls so fast that one doubling is often enough."""
        work, earlier, self._last_excess = self._work(self.terms), self._last_excess, excess
        factor = 4 if work < _FREE_WORK else 2
        if excess >= earlier:  # among atoms too many to list, the error goes as 1 / √terms
            factor = 4
        if listed or excess > earlier / _FAST_FALL:  # atoms and kinks: error about 1 / terms²
            most = _LONGEST_LEAP if work < _LEAP_WORK else 4
            factor = max(factor, _power_of_two(min(math.sqrt(excess), most)))
        return factor

    def _list(self, x: FloatArray) -> bool:
        """List the atoms near each x that has no list yet. Say whether any list was made."""
        if self.atoms_are_exact or not self.has_atoms or len(x) > _MOST_LISTINGS:
            return False
        made, contraction = False, self.survey.transform.contraction
        wavelength, work = self.wavelength, self._work(self.terms)
        distance = listing.reach(wavelength)
        most = min(self.terms // 2, contraction.host.block_bytes // _OUTCOME_BYTES)
        for centre in x.tolist():
            if any(abs(centre - own.centre) < own.radius / 2 for own in self._listings):
                continue
            moves = self.survey.moves(centre, most)
            if moves is None or len(self._listings) >= 2 * _MOST_LISTINGS:
                break
            progress.stage("listing the likeliest outcomes")
            side = Kind.BELOW if self.resolution.left_tail else Kind.ABOVE
            tail = abs(self.read(side, np.array([centre]), False).value[0])
            visits = work / _VISIT_WORK / max(len(x) / _USUAL_LISTINGS, 1)
            visits /= _IN_VAIN**self._vain_searches
            effort = listing.Effort(
                visits, most, self.resolution.tolerance * tail * _LIGHTEST_SHARE
            )
            found = listing.list_outcomes(
                moves, contraction, centre - distance, centre + distance, effort
            )
            self._listings.append(
                listing.Listing(found, centre, wavelength, self.lattice, contraction.host)
            )
            is_stuck = (
                self.resolution.order > FGM and found.heaviest_left == self._heaviest_left > 0
            )
            self._vain_searches = self._vain_searches + 1 if is_stuck else int(not len(found.sums))
            made, self._heaviest_left = True, found.heaviest_left
        return made

    def listed(self, x: FloatArray) -> list[tuple[listing.Listing, BoolArray]]:
        """Each listing that serves some of x, with those that it is the nearest to."""
        if not self._listings:
            return []
        distances = np.abs(x - np.array([own.centre for own in self._listings])[:, None])
        nearest, near = distances.argmin(axis=0), distances.min(axis=0) <= self._listings[0].radius
        return [(self._listings[i], near & (nearest == i)) for i in np.unique(nearest[near])]

    # Reading it

    def at_kinks(self, kind: Kind, x: FloatArray) -> BoolArray:
        """Where one risk sits on an atom, the density of another may jump."""
        if not self.has_atoms or self.survey.is_discrete or kind not in (Kind.BELOW, Kind.ABOVE):
            return np.zeros(len(x), bool)
        return np.abs(self.nearest_atoms(x) - x) <= 2 * (1 - JUST_UNDER) * x

    def read(self, kind: Kind, x: FloatArray, with_band: bool = True) -> Reading:
        """The band comes as the sum of its parts' moduli."""
        if not (kinks := self.at_kinks(kind, x)).any():
            return self.read_alike(kind, x, with_band, at_kink=False)
        found = Reading(np.empty(len(x)), np.empty(len(x), complex))
        for chosen, at_kink in ((kinks, True), (~kinks, False)):
            found.value[chosen], found.band[chosen] = self.read_alike(
                kind, x[chosen], with_band, at_kink
            )
        return found

    def read_series(
        self, kind: Kind, x: FloatArray, with_band: bool, at_kink: bool
    ) -> tuple[FloatArray, list[ComplexArray]]:
        """The value with every atom blurred, listed or not, and each series' band."""
        value = self.contour.offset(kind, x - self.origin, 1.0, self.survey.mean - self.origin)
        bands = []
        for series in self.series:
            own, band = series.read(kind, x, with_band, at_kink)
            value += own
            bands.append(band)
        return value, bands

    def read_alike(self, kind: Kind, x: FloatArray, with_band: bool, at_kink: bool) -> Reading:
        """For amounts that are all at kinks, or all taken not to be."""
        value, bands = self.read_series(kind, x, with_band, at_kink)
        for listed, served in self.listed(x):
            own, band = listed.correction(kind, x[served], with_band, at_kink)
            value[served] += own
            bands[-1][served] += band
        return Reading(value, np.abs(bands).sum(axis=0).astype(complex))

    @np.errstate(over="ignore", invalid="ignore")
    def probabilities(self, kind: Kind, x: FloatArray) -> FloatArray:
        """P(S ≤ x) or P(S > x) alone, with no error."""
        return self.at_ends(kind, x, self.read(kind, x, False).value)

    def at_ends(self, kind: Kind, x: FloatArray, values: FloatArray) -> FloatArray:
        below = float(kind is Kind.BELOW)
        values = np.where(x >= self.survey.highest * (1 - SAME_AMOUNT), below, values)
        return np.where(x < self.survey.lowest * (1 - SAME_AMOUNT), 1 - below, values)

    def nearest_atoms(self, x: FloatArray) -> FloatArray:
        """The nearest amount to each x that is known to hold an atom, or may. `inf` if none is."""
        found = self.lattice.nearest(x) if self.lattice else np.full(len(x), math.inf)
        for listed, served in self.listed(x) if self.lattice is None else ():
            found[served] = listed.nearest(x[served])
        return found

    # What lies past the last frequency

    def knows_atoms_near(self, x: FloatArray) -> bool:
        """Whether the atoms' series is exact, or every atom near these amounts is listed."""
        complete = sum(served.sum() for own, served in self.listed(x) if own.outcomes.complete)
        return self.atoms_are_exact or complete == len(x)

    def atoms_cover(self, stop: int) -> bool:
        """Whether the atoms' own series takes care of them at frequencies up to there."""
        return self.atoms is not None and not self._is_discrete and stop > self._exact_terms

    def ripples_near(self, x: FloatArray) -> Ripples | None:
        known = self.knows_atoms_near(x)
        claims = None if known and self.survey.is_discrete else self.survey.claims(self.plan.top)
        if claims is None:
            return None
        if known not in self._ripples:
            highest = self._exact_terms if self._is_discrete else int(_FINEST_LATTICE)
            transform = partial(self._rest_at, known)
            self._ripples[known] = Ripples(claims, self.contour, self.origin, highest, transform)
        return self._ripples[known]

    def _rest_at(self, atoms_known: bool, start: int, stop: int) -> ComplexArray:
        """The transform there, less the atoms if they are taken care of."""
        s, transform = self.contour.arguments(start, stop), self.survey.transform
        values = transform.values(s, self.centres)
        if atoms_known or self.atoms_cover(stop):
            values -= transform.values(s, self.centres, atoms=True)
        return values

    @cached_property
    def grain(self) -> Grain | None:
        claims = self.survey.claims(self.plan.top)
        return claims and Grain(claims, (self.plan.top - self.plan.bottom) / _GRAIN_STEPS)

    @property
    def outcomes_coincide(self) -> bool:
        """Whether many outcomes have one total, so that an atom outweighs any of them."""
        claims = self.survey.claims(self.plan.top)
        return claims is not None and claims.shares_amounts
