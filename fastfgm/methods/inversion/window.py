"""One Fourier series of the sum, for a range of amounts, and the error of all that it gives.

If the sum's atoms lie on a lattice they have a series of their own, which can be exact, and the
other series is that of the rest. Atoms near a query may be listed as well.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.protocol import BoolArray, ComplexArray, FloatArray

from ... import progress
from ...numerics.series import (
    BAND,
    BAND_TO_ERROR,
    EPSILON,
    SAME_AMOUNT,
    Contour,
    Kind,
    Lattice,
    Reading,
    Series,
)
from . import listing
from .grain import Grain
from .planning import Growth
from .ripples import Ripples
from .rules import Resolution
from .survey import Survey

JUST_UNDER = 1 - 10 * SAME_AMOUNT
"""An amount times this is the nearest one under it that counts as another."""

BUDGET = 6e9
"""The work, in estimated nanoseconds on one core, that one series may take at an effort of 1."""

_FEWEST_TERMS = 64  # enough for a normal sum, on a period of sixteen standard deviations
_SURE_TERMS = 4096  # any book may have this many, so that the budget grows with its size
_TERM_WORK = 300.0  # nanoseconds for a term's filters and for reading it, whatever the book
_TERM_BYTES = 400  # the most that is held for a term at any moment, while shares are found
_FREE_WORK = 4e5  # nanoseconds; it takes as long to find out that a series is too short
_FAST_FALL = 16.0  # an error that falls by less in one step is not that of a smooth sum
_LONGEST_LEAP, _LEAP_WORK = 16, 2e7  # a factor on the terms, while overshooting would cost little
_FINEST_LATTICE = 2.0**40  # cells in a period; any finer, and round-off moves amounts by cells
_UNSEEN_ATOMS = 1e-14  # as a part of the damped mass
_HEADROOM = 16.0  # on the frequency of a rule that has to be made again
_MOST_LISTINGS = 24  # past this many amounts, a longer series is cheaper than a list for each
_VISIT_WORK = 3.0  # nanoseconds for one step of the search for outcomes
_IN_VAIN = 8  # a search that found nothing is followed by one with this many times less effort
_LARGEST_SHIFT = 1e-3  # of an amount; a table's errors on longer scales do not reach down to it
_NEARBY = 2.5  # last wavelengths; the band forgets its value over twice this
_GRAIN_STEPS = 32  # places in a window at which the grain is found
_RESOLVED = 0.25  # last wavelengths; the band sees atoms with a coarser grain one by one
_GRAIN_SAFETY = 3.5  # standard deviations
_DERIVATIVE_LOSS = 30.0  # a panel's density is this much less exact than its cdf


class Estimate(NamedTuple):
    value: FloatArray
    blur: FloatArray
    """The error that more terms would shrink."""
    floor: FloatArray
    """The error that only another window could."""

    @property
    def error(self) -> FloatArray:
        return self.blur + self.floor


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
        self, plan: Plan, survey: Survey, surveys: Callable[[Resolution], Survey], effort: float
    ) -> None:
        """`surveys` gives the survey at another resolution, should the series outgrow this one."""
        self.plan, self.survey, self._surveys, self._effort = plan, survey, surveys, effort
        self.contour, self.resolution = plan.contour, survey.resolution
        self._centres, self.origin = survey.centres(plan.top, plan.contour.damping)
        self.has_atoms = survey.may_have_atoms and self._atoms_matter()
        self.lattice = self._fit_lattice() if self.has_atoms else None
        self._pieces: dict[bool, list[ComplexArray]] = {False: [], True: []}
        self._ripples: dict[bool, Ripples] = {}
        self._listings: list[listing.Listing] = []
        self._last_excess, self._searched_in_vain = math.inf, False
        self.stopped_by = ""
        """What kept the series from growing, if anything has."""
        # The filter is continued to complex frequencies, and must stay tame there.
        terms = max(
            _FEWEST_TERMS, _power_of_two(2 * abs(self.contour.damping) * self.contour.period)
        )
        while terms < 8 * _FEWEST_TERMS and self._work(2 * terms) < _FREE_WORK:
            terms *= 2
        self._grow(terms)

    def _atoms_matter(self) -> bool:
        if self.survey.is_discrete:
            return True
        damped = self.survey.transform.values(self.contour.arguments(0, 1), self._centres, True)
        log_whole = float(self.plan.growth.exponent_at(np.array(self.contour.damping), self.origin))
        return self.resolution.tilted or abs(damped[0]) > _UNSEEN_ATOMS * math.exp(
            min(log_whole, 0)
        )

    def _fit_lattice(self) -> Lattice | None:
        """The atoms' lattice, with the period lengthened to a round number of its cells."""
        lattice, damping, period = self.survey.lattice, self.contour.damping, self.contour.period
        if lattice is None or not 1 <= period / lattice.span <= _FINEST_LATTICE:
            return None
        unit = _power_of_two(period / lattice.span / 16) * lattice.span
        self.contour = Contour(damping, math.ceil(period / unit) * unit)
        return lattice

    @property
    def _is_discrete(self) -> bool:
        """Whether the lattice holds all the mass, so that there is no second series."""
        return self.lattice is not None and self.survey.is_discrete

    @property
    def _atoms_are_exact(self) -> bool:
        return self._atoms is not None and self._atoms.is_exact

    @property
    def _exact_terms(self) -> int:
        return round(self.contour.period / self.lattice.span) // 2 + 1 if self.lattice else 0

    def _work(self, terms: int, atoms: bool = False) -> float:
        return self.survey.transform.work(terms, atoms) + _TERM_WORK * terms

    @property
    def nbytes(self) -> int:
        return _TERM_BYTES // 3 * max(sum(map(len, own)) for own in self._pieces.values())

    def _transform(self, terms: int, atoms: bool) -> ComplexArray:
        pieces = self._pieces[atoms]
        if (known := sum(map(len, pieces))) < terms:
            s = self.contour.arguments(known, terms)
            pieces.append(self.survey.transform.values(s, self._centres, atoms))
        return np.concatenate(pieces)[:terms]

    def _grow(self, terms: int) -> None:
        if (frequency := self.contour.frequency(terms)) > self.survey.resolution.frequency:
            finer = replace(self.survey.resolution, frequency=_HEADROOM * frequency)
            if not self.survey.is_discrete or self.survey.risks.reads_tables:
                self.survey, self._ripples = self._surveys(finer), {}
                self._pieces = {False: [], True: []}
                self._centres, self.origin = self.survey.centres(
                    self.plan.top, self.contour.damping
                )
        self.terms, self._listings = terms, []
        self._rest: Series | None = None
        self._atoms: Series | None = None
        if self.lattice is None:
            self._rest = Series(self.contour, self.origin, self._transform(terms, False))
            return
        whole, apart = self._exact_terms, not self._is_discrete
        affordable = self._work(whole, apart) <= 4 * self._work(terms) + 8 * _FREE_WORK
        count = whole if whole <= terms or (affordable and self._fits(whole)) else terms
        atoms = self._transform(max(count, terms * apart), apart)
        self._atoms = Series(self.contour, self.origin, atoms, self.lattice)
        if apart:
            rest = self._transform(terms, False) - atoms[:terms]
            self._rest = Series(self.contour, self.origin, rest)

    @property
    def _series(self) -> list[Series]:
        return [own for own in (self._rest, self._atoms) if own is not None]

    def covers(self, x: FloatArray) -> BoolArray:
        return (x >= self.plan.bottom) & (x <= self.plan.top)

    # Improving it

    def _fits(self, terms: int) -> bool:
        return _TERM_BYTES * terms <= self.survey.risks.room.series

    def improve(self, x: FloatArray, excess: float) -> bool:
        """Make the blur at x smaller, where it is `excess` times too large. False if it cannot."""
        if self._is_discrete and self._atoms_are_exact:
            return False
        listed = bool(self._listings)
        if self._list(x):
            return True
        factor = self._growth_factor(excess, listed)
        for terms in (self.terms << k for k in range(factor.bit_length() - 1, 0, -1)):
            affordable = self._work(terms) <= self._effort * max(BUDGET, self._work(_SURE_TERMS))
            if affordable and self._fits(terms):
                self._grow(terms)
                if listed:
                    self._list(x)
                return True
        self.stopped_by = "memory" if affordable else "budget"
        return False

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
        if self._atoms_are_exact or not self.has_atoms or len(x) > _MOST_LISTINGS:
            return False
        made, structure = False, self.survey.transform.structure
        wavelength, work = self.contour.period / self.terms, self._work(self.terms)
        distance = listing.reach(wavelength)
        most = min(self.terms // 2, structure.host.block_bytes // 1024)
        for centre in x.tolist():
            if any(abs(centre - own.centre) < own.radius / 2 for own in self._listings):
                continue
            moves = self.survey.moves(centre, most)
            if moves is None or len(self._listings) >= 2 * _MOST_LISTINGS:
                break
            progress.stage("listing the likeliest outcomes")
            tail = self._tail(self._read(Kind.ABOVE, np.array([centre]), False).value)[0]
            visits = work / _VISIT_WORK / (_IN_VAIN if self._searched_in_vain else 1)
            effort = listing.Effort(visits, most, self.resolution.tolerance * tail / 10)
            found = listing.list_outcomes(
                moves, structure, centre - distance, centre + distance, effort
            )
            self._listings.append(
                listing.Listing(found, centre, wavelength, self.lattice, structure.host)
            )
            made, self._searched_in_vain = True, not len(found.sums)
        return made

    def _listed(self, x: FloatArray) -> list[tuple[listing.Listing, BoolArray]]:
        """Each listing that serves some of x, with those that it is the nearest to."""
        if not self._listings:
            return []
        distances = np.abs(x - np.array([own.centre for own in self._listings])[:, None])
        nearest, near = distances.argmin(axis=0), distances.min(axis=0) <= self._listings[0].radius
        return [(self._listings[i], near & (nearest == i)) for i in np.unique(nearest[near])]

    # Reading it

    def _at_kinks(self, kind: Kind, x: FloatArray) -> BoolArray:
        """Where one risk sits on an atom, the density of another may jump."""
        if not self.has_atoms or self.survey.is_discrete or kind not in (Kind.BELOW, Kind.ABOVE):
            return np.zeros(len(x), bool)
        return np.abs(self.nearest_atoms(x) - x) <= 2 * (1 - JUST_UNDER) * x

    def _read(self, kind: Kind, x: FloatArray, with_band: bool = True) -> Reading:
        """The band comes as the sum of its parts' moduli."""
        if not (kinks := self._at_kinks(kind, x)).any():
            return self._read_with(kind, x, with_band, at_kink=False)
        found = Reading(np.empty(len(x)), np.empty(len(x), complex))
        for chosen, at_kink in ((kinks, True), (~kinks, False)):
            found.value[chosen], found.band[chosen] = self._read_with(
                kind, x[chosen], with_band, at_kink
            )
        return found

    def _read_with(self, kind: Kind, x: FloatArray, with_band: bool, at_kink: bool) -> Reading:
        value = self.contour.offset(kind, x - self.origin, 1.0, self.survey.mean - self.origin)
        bands = []
        for series in self._series:
            own, band = series.read(kind, x, with_band, at_kink)
            value += own
            bands.append(band)
        for listed, served in self._listed(x):
            own, band = listed.correction(kind, x[served], with_band, at_kink)
            value[served] += own
            bands[-1][served] += band
        return Reading(value, np.abs(bands).sum(axis=0).astype(complex))

    @np.errstate(over="ignore", invalid="ignore")
    def probabilities(self, kind: Kind, x: FloatArray) -> FloatArray:
        """P(S ≤ x) or P(S > x) alone, with no error."""
        return self._at_ends(kind, x, self._read(kind, x, False).value)

    def _at_ends(self, kind: Kind, x: FloatArray, values: FloatArray) -> FloatArray:
        below = float(kind is Kind.BELOW)
        values = np.where(x >= self.survey.highest * (1 - SAME_AMOUNT), below, values)
        return np.where(x < self.survey.lowest * (1 - SAME_AMOUNT), 1 - below, values)

    def _tail(self, above: FloatArray) -> FloatArray:
        """The probability on the side for which the risks' rules keep their digits."""
        return np.abs(1 - above if self.resolution.left_tail else above)

    def _aliasing(self, x: FloatArray, above: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What wraps round from the left, and from the right, into a probability."""
        growth, period = self.plan.growth, self.contour.period
        exponent = self.contour.damping * period
        left = np.exp(np.minimum(growth.log_below(x - period) + exponent, 0))
        right = np.minimum(growth.log_above(x + period), np.log(np.abs(above) + 1e-300))
        return left, np.exp(np.minimum(right - exponent, 0))

    def _all_listed(self, x: FloatArray) -> bool:
        """Whether every atom near these amounts is listed."""
        listed = self._listed(x)
        return sum(served.sum() for own, served in listed if own.outcomes.complete) == len(x)

    def _find_ripples(self, x: FloatArray) -> Ripples | None:
        known = self._atoms_are_exact or self._all_listed(x)
        claims = None if known and self.survey.is_discrete else self.survey.claims(self.plan.top)
        if claims is None:
            return None
        if known not in self._ripples:
            highest = self._exact_terms if self._is_discrete else int(_FINEST_LATTICE)
            transform = partial(self._rest_at, known)
            self._ripples[known] = Ripples(claims, self.contour, self.origin, highest, transform)
        return self._ripples[known]

    def ripple(self, kind: Kind, x: FloatArray) -> FloatArray:
        """About how far ripples that are past the last frequency may move a value."""
        if not len(x) or (ripples := self._find_ripples(x)) is None:
            return np.zeros(len(x))
        clearance = float(x.min()) - self.survey.lowest
        return ripples.error(kind, x, self.terms, clearance) * self._series[0].undamping(x)

    def ripple_in_shares(self, x: float) -> float:
        """Likewise for the largest E[X_k; S > x], if x then moves so that the tail is as before.

        What is left is only how the risks' conditional means at x differ from crest to trough.
        """
        ripples, step = (
            self._find_ripples(np.array([x])),
            _NEARBY * self.contour.period / self.terms,
        )
        beside = np.array([x - step, x + step])
        under, over = self.allocate(Kind.ABOVE, beside, np.zeros(2))[0]
        means, squares = (under - over) * x / max((under - over).sum(), 1e-300), 0.0 * under
        for probe in (
            ripples.probes(Kind.ABOVE, self.terms, x - self.survey.lowest) if ripples else ()
        ):
            s = self.contour.arguments(probe.start, probe.stop)
            weights = (probe.weights * np.exp(s.values * (x - self.origin)))[None]
            moved = self.survey.transform.allocate(s, self._centres, weights)[0]
            if self._all_listed(np.array([x])) or self._atoms_cover(probe.stop):
                moved -= self.survey.transform.allocate(s, self._centres, weights, atoms=True)[0]
            squares += np.abs(moved - (weights @ probe.transform) * means) ** 2
        return math.sqrt(squares.max())

    def _atoms_cover(self, stop: int) -> bool:
        """Whether the atoms' own series takes care of them at frequencies up to there."""
        if self._atoms is None or self._is_discrete:
            return False
        return self._atoms.is_exact or stop > self._exact_terms

    def _rest_at(self, atoms_known: bool, start: int, stop: int) -> ComplexArray:
        """The transform there, less the atoms if they are taken care of."""
        s, transform = self.contour.arguments(start, stop), self.survey.transform
        values = transform.values(s, self._centres)
        if atoms_known or self._atoms_cover(stop):
            values -= transform.values(s, self._centres, atoms=True)
        return values

    def _roughness(self, kind: Kind, x: FloatArray) -> FloatArray | float:
        """The error that many small atoms leave. At any one amount the band may miss it."""
        if not self.has_atoms or self._atoms_are_exact or kind in (Kind.MASS, Kind.DENSITY):
            return 0.0
        wavelength = self.contour.period / self.terms
        step = _NEARBY * wavelength
        around = (np.rint(x / step)[:, None] + [-1, 0, 1]) * step
        places, of_x = np.unique(around, return_inverse=True)
        nearby = self._read_with(kind, places, with_band=True, at_kink=False)
        values, bands = (own.real[of_x].reshape(-1, 3) for own in nearby)
        differences = np.array(
            [2 / step, -4 / step, 2 / step] if kind is Kind.EXCESS else [1, 0, -1]
        ) / (2 * step)
        grains = self._grain.at(x) if self._grain else np.zeros(len(x))
        grains[grains > _RESOLVED * wavelength] = 0.0
        atom = grains * np.abs(values @ differences)  # the mass of a typical one
        for listed, served in self._listed(x):
            values[served] -= listed.exact(kind, around[served])
            atom[served] = np.minimum(atom[served], listed.outcomes.heaviest_left / 2)
        density = np.abs(values @ differences)
        blurred = wavelength / BAND[1] / (2 * math.pi)
        unseen = _GRAIN_SAFETY * np.sqrt(atom * density * blurred / math.pi)
        unseen *= blurred if kind is Kind.EXCESS else 1
        return np.asarray(np.maximum(BAND_TO_ERROR * bands.max(axis=1), unseen))

    @cached_property
    def _grain(self) -> Grain | None:
        claims = self.survey.claims(self.plan.top)
        return claims and Grain(claims, (self.plan.top - self.plan.bottom) / _GRAIN_STEPS)

    @np.errstate(over="ignore", invalid="ignore")  # what overflows gets an infinite error
    def estimate(self, kind: Kind, x: FloatArray, with_shift: bool = True) -> Estimate:
        """`with_shift` counts the errors that only move the whole sum a little."""
        survey, resolution = self.survey, self.resolution
        value, band = self._read(kind, x)
        blur = np.maximum(BAND_TO_ERROR * band.real, self._roughness(kind, x))
        is_tail = kind in (Kind.BELOW, Kind.ABOVE)
        if kind is Kind.MASS:
            blur = self._mass_blur(x, blur)
        else:
            blur += self.ripple(kind, x)
        side = Kind.BELOW if resolution.left_tail else Kind.ABOVE
        tail = np.abs(value if kind is side else self._read(side, x, False).value)
        above = 1 - tail if resolution.left_tail else tail
        left, right = self._aliasing(x, above)
        tolerance = survey.risks.tolerance
        misses = survey.misses(self.plan.growth, x)
        off = left + right + misses  # as a probability
        shift = np.minimum(survey.shift, _LARGEST_SHIFT * np.abs(x - survey.lowest))
        shift = (shift + 4 * EPSILON * x) * with_shift
        if is_tail:
            slope = np.abs(self._rest.read(Kind.DENSITY, x, False).value) if self._rest else 0.0
            floor = off + tolerance * tail + shift * slope
        elif kind is Kind.EXCESS:
            # From the right comes the premium further out, which is no more than this one.
            wrapped = np.where(self.contour.damping > 0, np.abs(value) / (above + 1e-300), 0.0)
            floor = (left + misses) * self.contour.period + shift * above
            floor += right * np.where(wrapped > 0, wrapped, self.contour.period)
            floor += tolerance * np.abs(value)
            value = value + survey.beyond
        elif kind is Kind.DENSITY:
            rate = abs(self.contour.damping)
            floor = (10 * off + tolerance * tail) * rate + _DERIVATIVE_LOSS * tolerance * np.abs(
                value
            )
        else:
            floor = off + tolerance * np.abs(value)
        largest = max(abs(series.transform[0]) for series in self._series)
        for series in self._series:
            floor += series.round_off(kind, x, survey.round_off_growth, largest)
        floor += 4 * EPSILON * np.abs(self.contour.offset(kind, x - self.origin))
        if is_tail:
            inside = (x >= survey.lowest * (1 - SAME_AMOUNT)) & (
                x < survey.highest * (1 - SAME_AMOUNT)
            )
            value, blur, floor = self._at_ends(kind, x, value), blur * inside, floor * inside
        lost = ~np.isfinite(value + blur + floor)
        return Estimate(
            np.where(lost, 0, value), np.where(lost, 0, blur), np.where(lost, np.inf, floor)
        )

    def _mass_blur(self, x: FloatArray, on_lattice: FloatArray) -> FloatArray:
        """Off any lattice, an atom that is not listed shows as a step in the cdf."""
        blur = on_lattice
        if self.lattice is None and self.has_atoms:
            blur = BAND_TO_ERROR * self._read(Kind.ABOVE, x).band.real
        for listed, served in self._listed(x):
            blur[served] *= not listed.outcomes.complete
        return blur

    def nearest_atoms(self, x: FloatArray) -> FloatArray:
        """The nearest amount to each x that is known to hold an atom, or may. `inf` if none is."""
        found = self.lattice.nearest(x) if self.lattice else np.full(len(x), math.inf)
        for listed, served in self._listed(x) if self.lattice is None else ():
            found[served] = listed.nearest(x[served])
        return found

    def allocate(
        self, kind: Kind, x: FloatArray, under: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """(len(x), d): E[X_k; S is `kind` at x] for the capped risks, and each row's largest blur.

        It is blended with that just under x, in the proportion `under`.
        """
        sides = [(x, 1 - under), (x * JUST_UNDER, under)][: 1 + bool(under.any())]

        kinks = self._at_kinks(kind, x)

        def weights(series: Series) -> ComplexArray:
            out = np.zeros((2, len(x), len(series)), complex)
            for (at, part), at_kink in itertools.product(sides, set(kinks.tolist())):
                own = kinks == at_kink
                out[:, own] += series.functional(kind, at[own], at_kink) * part[own, None]
            return out

        # The rest's series is that of the whole less that of the atoms.
        found = np.zeros((2, len(x), self.survey.book.d), complex)
        if self._rest is not None:
            of_rest = weights(self._rest)
            found += self._contract(of_rest, atoms=False)
        if self._atoms is not None:
            of_atoms = weights(self._atoms)
            if self._rest is not None:
                more = ((0, 0), (0, 0), (0, max(self.terms - of_atoms.shape[2], 0)))
                of_atoms = np.pad(of_atoms, more)
                of_atoms[:, :, : self.terms] -= of_rest
            found += self._contract(of_atoms, atoms=self._rest is not None)
        for at, part in sides:
            for listed, served in self._listed(at):
                for q in np.flatnonzero(served):
                    found[:, q] += part[q] * listed.allocation(kind, at[q], bool(kinks[q]))
        summary, rows = self.survey.risks.summary, self.survey.book.rows
        shares = found[0].real + np.outer(self.contour.offset(kind, x), summary.means[rows])
        # What moves all shares in proportion is taken out when they are scaled to their total.
        totals = shares.sum(axis=1, keepdims=True)
        common = found[1].sum(axis=1, keepdims=True) / np.where(totals > 1e-290, totals, math.inf)
        blur = BAND_TO_ERROR * np.abs(found[1] - common * shares).max(axis=1)
        return shares, blur

    def _contract(self, weights: ComplexArray, atoms: bool) -> ComplexArray:
        """Piece by piece as the transform was found, so that what was kept of that serves again."""
        flat, start = weights.reshape(-1, weights.shape[2]), 0
        out = np.zeros((len(flat), self.survey.book.d), complex)
        for piece in self._pieces[atoms]:
            stop = min(start + len(piece), flat.shape[1])
            if flat[:, start:stop].any():
                s = self.contour.arguments(start, stop)
                out += self.survey.transform.allocate(s, self._centres, flat[:, start:stop], atoms)
            start = stop
        return out.reshape(2, -1, self.survey.book.d)
