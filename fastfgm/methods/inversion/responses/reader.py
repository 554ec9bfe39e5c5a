"""The series that a difference of two laws is read from, and what the readings mean.

With v held at VaR, TVaR is v + E[(S - v)+] / tail, and VaR is where that is least. So both follow
from the Taylor series of the premium E[(S - x)+] about v. Each coefficient of that series is a
linear functional of the transform, and is one *reading*. The first two give the derivatives. With
more, the least value is found again after a finite change.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import EPSILON, TINY, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.measures import Arguments
from numpy.polynomial import polynomial

from ....numerics import special
from ....numerics.queries import Kind
from ....numerics.series import GAP_TO_ERROR, Series
from ....numerics.tolerances import WHAT_IF_RTOL
from ...responses import Responses, Stencil
from ..atoms.enumeration import smear
from ..errors.kinds import ErrorKind, Errors
from ..estimate import NEARBY, estimate
from ..expansion import Expansion
from ..queries.curves import is_irreducible
from ..solve import Answers, Solver

FOR_SLOPES, FOR_RISES = 2, 8
"""The terms of the Taylor series. Eight follow VaR for about half of the sum's spread."""

# Of the tolerance, for the sum's own tail or density. A change's errors are about as large, beside
# the change. A smooth sum gains two more digits for next to nothing, so it is asked for them.
_SERIES_SHARE, _SMOOTH_GAIN = 0.1, 100.0
_PASSES = 6.0  # A term of the reverse pass, with its substitutes, costs about so many of the sum's.
_NEWTON_STEPS = 8  # From a parabola's least point, these reach round-off wherever the series holds.
_STEEPER = 3.0  # An error in VaR moves a change by about so many times as much as it does the tail.
_ULPS = 4.0  # The round-off in a substitute's factors.


class Readings(NamedTuple):
    """Of what each of some substitutes adds to a sum. Only differences need mean anything."""

    centred: FloatArray
    """(replicates, rows of `Reader.weights` and one more, items), without the substitutes' means.

    The last row is the part of the leading reading that a short series of moments is least sure of.
    """
    shifts: FloatArray
    """The means, as far as the substitutes' caps."""
    cut_off: FloatArray
    """The rest of the means."""
    noise: FloatArray
    """The errors of the substitutes' rules, in the measure."""

    def less(self, other: "Readings") -> "Readings":
        parts = (own - theirs for own, theirs in zip(self[:-1], other[:-1], strict=True))
        centred, shifts, cut_off = parts
        return Readings(centred, shifts, cut_off, np.hypot(self.noise, other.noise))

    def take(self, items: IntArray | slice) -> "Readings":
        return Readings(self.centred[:, :, items], *(part[items] for part in self[1:]))

    def negated(self) -> "Readings":
        return Readings(-self.centred, -self.shifts, -self.cut_off, self.noise)


class Roughness(NamedTuple):
    """The errors in the sum's own law at VaR that no filter gap of a difference can show."""

    relative: float
    """Those that vary slowly, beside the tail or the density."""
    of_atoms: float
    """The same for atoms that the series does not resolve, and for ripples."""
    in_measure: float
    """How far those can move the measure itself."""


@dataclass
class _SeriesQuery:
    """It makes a series long enough at one amount, without the help of enumerated atoms."""

    kind: Kind
    x: FloatArray
    tail: float
    best: Expansion | None = None
    best_excess: float = math.inf
    name: str = "what-ifs"
    shape: tuple[int, ...] = field(default=())
    uses_enumeration: bool = False

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        plain = replace(expansion, plan=replace(expansion.plan, searches=()), corrections=())
        value, errors = estimate(plain, self.kind, self.x)
        size = np.abs(value) if self.kind is Kind.DENSITY else np.array([self.tail])
        allowed = _SERIES_SHARE * WHAT_IF_RTOL * size
        if not expansion.plan.has_atoms:
            errors.by_kind[ErrorKind.TRUNCATION] *= _SMOOTH_GAIN
        if (excess := float(errors.total[0] / max(allowed[0], TINY))) <= self.best_excess:
            self.best, self.best_excess = plain, excess
        reading = _PASSES * expansion.pilot.transform.work(1)
        return Answers(value, errors, allowed, is_irreducible(errors, allowed), self.x, reading)


def expansion_at(solver: Solver, var: float, tail: float, is_var: bool) -> Expansion | None:
    has_density = is_var and not solver.problem.book.is_discrete
    kind = Kind.DENSITY if has_density else Kind.ABOVE
    query = _SeriesQuery(kind, np.array([var]), min(tail, 1 - tail))
    solver.solve(query, query.x)
    return query.best


@dataclass(frozen=True, eq=False)
class Reader:
    """Amounts in a Taylor series are in `unit`, which is one over the fastest wave."""

    s: Arguments
    transform: ComplexArray
    """The sum's own."""
    premium: ComplexArray
    """(1 + places, F): the functional of the premium at `var`, and its filter gaps near there."""
    var: float
    """That of the sum as the series smooths it."""
    to_true_var: float
    tail: float
    is_var: bool
    is_discrete: bool
    roughness: Roughness

    @classmethod
    def of(cls, expansion: Expansion, var: float, tail: float, is_var: bool) -> "Reader":
        plan, spectrum, x = expansion.plan, expansion.spectrum, np.array([var])
        transform = spectrum.values(plan.terms)
        series = Series(plan.contour, spectrum.origin, transform)
        above = series.read(Kind.ABOVE, x).value + plan.contour.offset(Kind.ABOVE, x)
        density = float(series.read(Kind.DENSITY, x).value[0])
        step = float(above[0] - tail) / max(density, TINY)
        smoothed = var + step if abs(step) < plan.wavelength else var
        # Among atoms, the gap at one amount may be small by chance.
        beside = NEARBY * plan.wavelength * np.array([0, -1, 1] if plan.has_atoms else [0])
        values, gaps = series.functional(Kind.EXCESS, smoothed + beside)
        return cls(
            plan.contour.arguments(0, plan.terms),
            transform,
            np.vstack([values[:1], gaps]),
            smoothed,
            var - smoothed,
            tail,
            is_var,
            expansion.pilot.book.is_discrete,
            _roughness(expansion, x, min(tail, 1 - tail) if is_var else tail, density, is_var),
        )

    @property
    def unit(self) -> float:
        return float(1 / abs(self.s.values[-1]))

    @property
    def leading(self) -> int:
        """The term of the Taylor series that a small change in the measure goes as."""
        return int(self.is_var)

    def _taylor(self, terms: int) -> ComplexArray:
        """A derivative by the amount multiplies each wave by its s."""
        powers = np.vander(self.unit * self.s.values, terms, True) / special.factorial(
            np.arange(terms)
        )
        return np.asarray(self.premium[0] * powers.T)

    def weights(self, terms: int) -> ComplexArray:
        """(rows, F), for so many terms, and then for both parts of the leading one's gaps.

        A reading is the real part of a transform's sum with one row.
        """
        gaps = self.premium[1:] * (self.unit * self.s.values) ** self.leading
        return np.vstack([self._taylor(terms), gaps, -1j * gaps])

    def _own(self, terms: int) -> FloatArray:
        """The sum's own Taylor series, whose first two terms are not whole and are not used."""
        return np.asarray((self._taylor(terms) @ self.transform).real)

    @property
    def to_measure(self) -> float:
        """What the leading reading is multiplied by."""
        return -self.unit / (2 * float(self._own(3)[2])) if self.is_var else 1 / self.tail

    @property
    def round_off(self) -> float:
        """In the measure, for a substitute whose factors are each off by a few ulps of 1."""
        sizes = np.abs(self._taylor(2)[self.leading] * self.transform)
        return float(_ULPS * EPSILON * np.linalg.norm(sizes) * abs(self.to_measure))

    def _series_errors(self, centred: FloatArray, terms: int) -> FloatArray:
        """In the measure, from the rows after those of so many terms."""
        real, imaginary = np.split(centred[terms:-1], 2)
        errors = GAP_TO_ERROR * np.hypot(real, imaginary).max(axis=0) + np.abs(centred[-1])
        return np.asarray(errors * abs(self.to_measure))

    def _means(self, readings: Readings) -> FloatArray:
        """What lies past the caps is all in the tail, and is nothing to VaR."""
        return readings.shifts + (0.0 if self.is_var else readings.cut_off / self.tail)

    def derivatives(self, slopes: Readings, claims: FloatArray | float | None = None) -> Responses:
        """From the readings' own derivatives, with `FOR_SLOPES` terms.

        If the parameter moves no atom, `claims` is the size of the losses whose chances it moves.
        """
        centred, (relative, roughness, in_measure) = slopes.centred, self.roughness
        of_atoms: FloatArray | float = roughness
        parts = centred[:, self.leading] * self.to_measure
        values = parts + self._means(slopes)
        sizes = np.maximum(np.abs(parts.mean(axis=0)), np.abs(slopes.shifts))
        if claims is not None and not self.is_var:
            # The true VaR stays on its atom, and the true premium is as smooth as the chances are.
            at_var = centred[:, 1] - slopes.shifts * 2 * self._own(3)[2] / self.unit
            values += at_var * (self.to_true_var / self.unit / self.tail)
            of_atoms = np.minimum(roughness, 2 * in_measure / np.maximum(claims, TINY))
        errors = self._series_errors(centred.mean(axis=0), FOR_SLOPES) + slopes.noise
        errors += _STEEPER * relative * np.abs(parts.mean(axis=0)) + of_atoms * sizes
        return _known(values, errors)

    def differences(
        self, steps: tuple[Readings, Readings], stencil: Stencil, claims: FloatArray | float | None
    ) -> Responses:
        """The same, from the changes in the readings over the steps of a stencil."""
        first, second = steps
        centred, shifts, cut_off = map(stencil.slopes, first[:-1], second[:-1])
        noise = np.hypot(first.noise / stencil.first, second.noise / stencil.second)
        values, errors = self.derivatives(Readings(centred, shifts, cut_off, noise), claims)
        changes = (
            one.centred[:, self.leading].mean(axis=0) * self.to_measure + self._means(one)
            for one in steps
        )
        # The third derivative is taken to be the square of the second over the first.
        bends = np.abs(stencil.curvatures(*changes) * stencil.second)
        return _known(values, errors + bends * np.fmin(bends / np.abs(values.mean(axis=0)), 1))

    def rises(self, change: Readings) -> Responses:
        """In the measure, from a finite change with `FOR_RISES` terms."""
        series, own = change.centred[:, :FOR_RISES].swapaxes(0, 1).copy(), self._own(FOR_RISES)
        series[2:] += own[2:, None, None]
        slopes, curvatures = polynomial.polyder(series), polynomial.polyder(series, 2)
        moves: FloatArray = np.zeros(series.shape[1:])
        for _ in range(_NEWTON_STEPS):
            curvature = polynomial.polyval(moves, curvatures, tensor=False)
            step = polynomial.polyval(moves, slopes, tensor=False) / curvature
            moves -= step
            if not (np.abs(step) > math.sqrt(EPSILON) * np.abs(moves)).any():
                break
        last = np.arange(FOR_RISES - 2, FOR_RISES)[:, None, None]
        omitted = np.abs(series[-2:] * moves ** (last - self.leading))
        if self.is_var:
            parts, omitted = self.unit * moves, self.unit * (last * omitted / curvature).sum(axis=0)
        else:
            parts = polynomial.polyval(moves, series, tensor=False) / self.tail
            omitted = omitted.sum(axis=0) / self.tail
        errors = np.where(curvature > 0, omitted + self.unit * np.abs(step) * self.is_var, math.inf)
        errors = errors.max(axis=0) + change.noise
        errors += self._series_errors(change.centred.mean(axis=0), FOR_RISES)
        size, (relative, of_atoms, in_measure) = np.abs(parts.mean(axis=0)), self.roughness
        errors += _STEEPER * relative * size
        # A VaR that is sure to be on an atom may move by a whole step, however small the change.
        in_proportion = of_atoms * (size + np.abs(change.shifts))
        is_stepped = self.is_var and self.is_discrete
        errors += 2 * (in_measure if is_stepped else np.minimum(in_measure, in_proportion))
        return _known(parts + self._means(change), errors)


def _known(values: FloatArray, errors: FloatArray) -> Responses:
    is_known = np.isfinite(values).all(axis=0) & np.isfinite(errors)
    return Responses(np.where(is_known, values, math.nan), np.where(is_known, errors, math.inf))


def _roughness(
    expansion: Expansion, x: FloatArray, tail: float, density: float, is_var: bool
) -> Roughness:
    plan, is_discrete = expansion.plan, expansion.pilot.book.is_discrete

    def of_atoms(errors: Errors) -> float:
        kinds = [ErrorKind.GRAIN, ErrorKind.RIPPLES] + [ErrorKind.TRUNCATION] * plan.has_atoms
        return float(errors.by_kind[kinds].sum())

    of_tail, of_premium = (
        estimate(expansion, kind, x).errors for kind in (Kind.ABOVE, Kind.EXCESS)
    )
    in_tail, in_premium = of_atoms(of_tail), of_atoms(of_premium)
    relative = (float(of_tail.total[0]) - in_tail) / tail
    if plan.lattice and plan.lattice.span < smear(plan.wavelength):
        # The sum's own series is right at the points of its lattice, but a difference is read as if
        # each atom were spread over its cell.
        atom = abs(float(expansion.read(Kind.MASS, plan.lattice.nearest(x)).value[0]))
        in_tail, in_premium = in_tail + atom / 2, in_premium + atom * plan.lattice.span / 8
    if not is_var:
        return Roughness(relative, in_tail / tail, in_premium / tail)
    density, in_density = max(density, TINY), 0.0
    if not is_discrete:
        of_density = estimate(expansion, Kind.DENSITY, x).errors
        in_density = of_atoms(of_density)
        relative += (float(of_density.total[0]) - in_density) / density
    return Roughness(relative, in_tail / tail + in_density / density, in_tail / density)
