"""Values from an expansion, each with an estimate of its errors (see `errors.kinds`)."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT

from ...numerics.queries import Kind
from ...numerics.series import FILTER_GAP, GAP_TO_ERROR
from ...numerics.tolerances import EPSILON, SAME_AMOUNT
from .errors.kinds import ErrorKind, Errors
from .expansion import Expansion

NEARBY = 2.5
"""In last wavelengths. The filter gaps at two amounts twice this far apart are unrelated."""

_RESOLVED = 0.25  # In last wavelengths. The filter gap sees atoms of a coarser grain one by one.
_GRAIN_SAFETY = 3.5  # Standard deviations, since that error is a sum of many random steps.
# The omitted terms are read at the amount itself, but a row's far tail brings in the density from
# further down. In the body of a normal sum, the true error is then up to twice what they show.
_MOMENTS_SAFETY = 4.0
_LARGEST_SHIFT = 1e-3  # Of an amount. A table's errors on longer scales do not reach down to it.
_DERIVATIVE_LOSS = 30.0  # A panel's density is this much less exact than its cdf.
_ALIASED_SLOPE = 10.0  # What wraps round may vary this many times as fast as the damping does.


class SeriesEstimate(NamedTuple):
    value: FloatArray
    errors: Errors


@np.errstate(over="ignore", invalid="ignore")  # A value that overflows gets an infinite error.
def estimate(
    expansion: Expansion, kind: Kind, x: FloatArray, with_shift: bool = True
) -> SeriesEstimate:
    """`with_shift` counts the errors that only move the whole sum a little."""
    pilot, (value, gap) = expansion.pilot, expansion.read(kind, x)
    errors = Errors.zeros(len(x))
    by_kind, truncation = errors.by_kind, GAP_TO_ERROR * gap.real
    if kind is Kind.MASS:
        reducible = _errors_in_masses(expansion, x, value, truncation)
    else:
        reducible = (
            *_truncation_and_grain(expansion, kind, x, truncation),
            ripples(expansion, kind, x),
        )
    by_kind[ErrorKind.TRUNCATION], by_kind[ErrorKind.GRAIN], by_kind[ErrorKind.RIPPLES] = reducible
    by_kind[ErrorKind.MOMENTS], by_kind[ErrorKind.SMALL_TABLES] = moments_errors(expansion, kind, x)
    by_kind[ErrorKind.ALIASING], by_kind[ErrorKind.QUADRATURE] = _aliasing_and_quadrature(
        expansion, kind, x, value, with_shift
    )
    by_kind[ErrorKind.ROUND_OFF] = _round_off(expansion, kind, x)
    if kind is Kind.EXCESS:
        value = value + pilot.cut_off_mean
    if kind in (Kind.BELOW, Kind.ABOVE):
        value = expansion.exact_outside_support(kind, x, value)
        by_kind *= (x >= pilot.lowest * (1 - SAME_AMOUNT)) & (x < pilot.highest * (1 - SAME_AMOUNT))
    if (is_lost := ~np.isfinite(value + errors.total)).any():
        value[is_lost], by_kind[:, is_lost] = 0.0, 0.0
        by_kind[ErrorKind.ROUND_OFF, is_lost] = math.inf
    return SeriesEstimate(value, errors)


# The errors that more terms reduce


def ripples(expansion: Expansion, kind: Kind, x: FloatArray) -> FloatArray:
    """About how far ripples that are past the last term may move a value."""
    if not len(x) or (model := expansion.ripples_near(x)) is None:
        return np.zeros(len(x))
    plan, clearance = expansion.plan, float(x.min()) - expansion.pilot.lowest
    if not (wavelength := model.longest_wavelength(plan.terms, clearance)):
        return np.zeros(len(x))
    if not expansion.spectrum.can_measure(model.probe_terms(plan.terms, clearance)):
        return _unmeasured_ripples(expansion, kind, x, wavelength)
    error = model.error(kind, x, plan.terms, clearance, expansion.rest_near(x))
    error *= expansion.series[0].undamping(x)
    if error.any() and kind in (Kind.BELOW, Kind.ABOVE, Kind.EXCESS):
        distance = NEARBY * plan.wavelength if kind is Kind.EXCESS else 1.0
        error = np.minimum(error, distance * _mass_not_enumerated(expansion, x))
    return error


def _unmeasured_ripples(
    expansion: Expansion, kind: Kind, x: FloatArray, wavelength: float
) -> FloatArray:
    """At worst, a ripple gathers the mass of each wavelength on one atom."""
    masses = wavelength * _slopes(expansion, Kind.ABOVE, x)
    if kind is Kind.DENSITY:  # Such atoms may be as narrow as any.
        return np.where(masses > 0, math.inf, 0.0)
    return masses * (wavelength if kind is Kind.EXCESS else 1)


def _mass_not_enumerated(expansion: Expansion, x: FloatArray) -> FloatArray:
    """The mass near each x that no search has found, or `inf` where there was no search.

    A ripple only moves mass within a wavelength, and an enumerated atom is exact in any case.
    """
    masses = np.full(len(x), math.inf)
    for correction, served in expansion.corrections_near(x):
        around = (x[served, None] + NEARBY * expansion.plan.wavelength * np.array([-1, 1])).ravel()
        above = expansion.read_series(Kind.ABOVE, around, with_gap=False, at_kink=False)[0]
        above += correction.read(Kind.ABOVE, around, with_gap=False, at_kink=False).value
        above -= correction.exact(Kind.ABOVE, around)
        masses[served] = np.abs(above[::2] - above[1::2])
    return masses


def _truncation_and_grain(
    expansion: Expansion, kind: Kind, x: FloatArray, truncation: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """From the truncation error that the filter gap shows at x itself.

    Among many light atoms that gap is random, and may be small at one amount by chance. So the
    largest nearby is taken, and the grain adds whatever its own model has more than that.
    """
    plan, grain = expansion.plan, np.zeros(len(x))
    if not plan.has_atoms or plan.atoms_are_exact or kind is Kind.DENSITY:
        return truncation, grain
    step = NEARBY * plan.wavelength
    around = (np.rint(x / step)[:, None] + [-1, 0, 1]) * step
    places, of_x = np.unique(around, return_inverse=True)
    nearby = expansion.read_alike(kind, places, with_gap=True, at_kink=False)
    values, gaps = (part.real[of_x].reshape(-1, 3) for part in nearby)
    truncation = np.maximum(truncation, GAP_TO_ERROR * gaps.max(axis=1))
    return truncation, np.maximum(_grain_error(expansion, kind, x, around, values) - truncation, 0)


def _grain_error(
    expansion: Expansion, kind: Kind, x: FloatArray, around: FloatArray, values: FloatArray
) -> FloatArray:
    """By the formula in `errors.grain`, from the values at three even places `around` each x."""
    wavelength = expansion.plan.wavelength
    grain, claims = expansion.spectrum.grain, expansion.spectrum.claims
    if grain is None or claims is None:
        return np.zeros(len(x))
    step = NEARBY * wavelength

    def density() -> FloatArray:
        if kind is Kind.EXCESS:
            return np.asarray(np.abs(values @ [1, -2, 1]) / step**2)
        return np.asarray(np.abs(values @ [1, 0, -1]) / (2 * step))

    grains = grain.at(x)
    typical_masses = grains * (grains <= _RESOLVED * wavelength) * density()
    for correction, served in expansion.corrections_near(x):  # Enumerated atoms leave no error.
        values[served] -= correction.exact(kind, around[served])
        outcomes = correction.outcomes
        if not claims.shares_amounts:  # If they do, many light outcomes make one heavy atom.
            typical_masses[served] = np.minimum(typical_masses[served], outcomes.heaviest_left / 2)
        elif outcomes.is_complete:
            typical_masses[served] = 0.0
    smeared_over = wavelength / FILTER_GAP[1] / (2 * math.pi)
    error = _GRAIN_SAFETY * np.sqrt(typical_masses * density() * smeared_over / math.pi)
    return np.asarray(error * (smeared_over if kind is Kind.EXCESS else 1))


def _errors_in_masses(
    expansion: Expansion, x: FloatArray, masses: FloatArray, truncation: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Truncation, grain and ripples. A short series spreads the mass evenly, so all three count."""
    plan = expansion.plan
    grain: FloatArray = np.zeros(len(x))
    ripple: FloatArray = np.zeros(len(x))
    if plan.lattice is None and plan.has_atoms:  # An atom that was not found is a step in the cdf.
        steps = GAP_TO_ERROR * expansion.read(Kind.ABOVE, x).gap.real
        truncation, grain = _truncation_and_grain(expansion, Kind.ABOVE, x, steps)
    elif plan.lattice is not None and not plan.atoms_are_exact:
        span = plan.lattice.span
        ripple = ripples(expansion, Kind.DENSITY, x) * span * (masses != 0)
        if (model := expansion.spectrum.grain) is not None:
            grain = _GRAIN_SAFETY * np.abs(masses) * np.sqrt(model.at(x) / span)
    is_in_doubt = np.ones(len(x), bool)
    for correction, served in expansion.corrections_near(x):
        is_in_doubt[served] = not correction.outcomes.is_complete
    return truncation * is_in_doubt, grain * is_in_doubt, ripple * is_in_doubt


def moments_errors(expansion: Expansion, kind: Kind, x: FloatArray) -> FloatArray:
    """(2, len(x)): that of the small rows' series, and that of their tables.

    Each term that was left out of the transform is inverted as the transform itself is. The error
    of the rule that gave the moments moves the sum, and so goes as the curve's slope.
    """
    errors, plan = np.zeros((2, len(x))), expansion.plan
    if expansion.pilot.small is None:
        return errors
    if kind is Kind.MASS and expansion.pilot.hides_atoms:
        errors[0] = 1.0
        return errors
    read_as, of_series = Kind.DENSITY if kind is Kind.MASS else kind, LAST_MOMENT - DEGREE
    for series in expansion.omitted[:of_series]:
        errors[0] += _MOMENTS_SAFETY * np.abs(series.read(read_as, x, False).value)
    for series in expansion.omitted[of_series:]:
        # A table's error swings from cell to cell, so its estimate may be 0 at x by chance.
        around = x + NEARBY * plan.wavelength * np.array([[-1], [0], [1]])
        around = around.clip(np.minimum(x, plan.bottom), np.maximum(x, plan.top))
        values = series.read(read_as, around.ravel(), False).value.reshape(around.shape)
        errors[1] += _MOMENTS_SAFETY * np.abs(values).max(axis=0)
    if kind is Kind.MASS:
        return errors * (plan.lattice.span if plan.lattice else 0.0)
    if kind is not Kind.DENSITY:
        pilot, slopes = expansion.pilot, _slopes(expansion, kind, x)
        has_pool_table = len(expansion.omitted) > of_series
        errors[int(has_pool_table)] += pilot.rule_shift * slopes
        errors[1] += pilot.lattice_shift * slopes
    return errors


def _slopes(expansion: Expansion, kind: Kind, x: FloatArray) -> FloatArray:
    """The moduli of a curve's mean slopes, over about the shortest distance that it resolves."""
    step = expansion.plan.wavelength / 2
    ends = (x[:, None] + step * np.array([-0.5, 0.5])).ravel()
    values = expansion.read_series(kind, ends, with_gap=False, at_kink=False)[0]
    return np.abs(values[::2] - values[1::2]) / step


# The irreducible errors


def _wrapped(
    expansion: Expansion, x: FloatArray, above: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The probability that wraps round into x from the left, and that from the right."""
    cumulants, contour = expansion.plan.cumulants, expansion.plan.contour
    exponent = contour.damping * contour.period
    left = np.exp(np.minimum(cumulants.log_below(x - contour.period) + exponent, 0))
    right = np.minimum(cumulants.log_above(x + contour.period), np.log(np.abs(above) + TINY))
    return left, np.exp(np.minimum(right - exponent, 0))


def _aliasing_and_quadrature(
    expansion: Expansion, kind: Kind, x: FloatArray, value: FloatArray, with_shift: bool
) -> tuple[FloatArray, FloatArray]:
    """Each is first found for a probability, and then carried over to the kind of value."""
    plan, pilot, contour = expansion.plan, expansion.pilot, expansion.plan.contour
    # The rules keep the digits of this side's probability.
    side = Kind.BELOW if plan.quadrature.is_left_tail else Kind.ABOVE
    tail = np.abs(value if kind is side else expansion.read(side, x, with_gap=False).value)
    above = tail if side is Kind.ABOVE else 1 - tail
    left, right = _wrapped(expansion, x, above)
    relative, absolute = pilot.relative_error, _absolute_error(expansion, kind, x)
    shift = np.minimum(pilot.shift, _LARGEST_SHIFT * np.abs(x - pilot.lowest))
    shift = (shift + 4 * EPSILON * x) * with_shift
    if kind is Kind.EXCESS:
        # From the right comes the premium further out, which is no more than this one.
        mean_excess = np.abs(value) / (above + TINY) * (contour.damping > 0)
        aliasing = left * contour.period + right * np.where(
            mean_excess > 0, mean_excess, contour.period
        )
        return aliasing, absolute + shift * above + relative * np.abs(value)
    if kind is Kind.DENSITY:
        rate = abs(contour.damping)
        quadrature = (_ALIASED_SLOPE * absolute + relative * tail) * rate
        quadrature += _DERIVATIVE_LOSS * relative * np.abs(value)
        return _ALIASED_SLOPE * (left + right) * rate, quadrature
    if kind is Kind.MASS:
        return left + right, absolute + relative * np.abs(value)
    rest = expansion.rest
    density = np.abs(rest.read(Kind.DENSITY, x, with_gap=False).value) if rest else 0.0
    return left + right, absolute + relative * tail + shift * density


def _absolute_error(expansion: Expansion, kind: Kind, x: FloatArray) -> FloatArray | float:
    """The error in a probability at x, or in a premium, that is not in proportion to it.

    An error in one row's cdf counts only in the outcomes in which the others bring the sum within
    that row's range of x. The rows' errors are unrelated, so the worst stands for all. In a long
    book a range is a small part of the sum's spread, and even their total then comes to less.
    """
    plan, misfits = expansion.plan, expansion.pilot.misfits
    length = plan.contour.period if kind is Kind.EXCESS else 1.0
    dropped = expansion.pilot.dropped_mass * length
    if misfits is None:
        return dropped
    if plan.quadrature.is_left_tail:
        # The larger of two copies is under the median a quarter of the time.
        chance = np.minimum(4 * np.exp(plan.cumulants.log_below(x + misfits.widest)), 1)
        return np.asarray(dropped + misfits.worst * length * chance)
    chance = np.exp(plan.cumulants.log_above(x - min(misfits.widest, x.max(initial=0))))
    if kind is Kind.EXCESS:
        return np.asarray(dropped + min(misfits.worst * length, misfits.moved) * chance)
    of_all = misfits.total * _chance_within(expansion, x, misfits.widest)
    return np.asarray(dropped + np.minimum(misfits.worst * chance, of_all))


def _chance_within(expansion: Expansion, x: FloatArray, distance: float) -> FloatArray:
    """That the sum lies so near to each x. It is given as 1 where the series does not reach."""
    chances, ends = np.ones(len(x)), np.stack([x - distance, x + distance])
    if (is_covered := expansion.plan.covers(ends).all(axis=0)).any():
        reading = expansion.read(Kind.ABOVE, ends[:, is_covered].ravel())
        (from_low, from_high), gaps = reading.value.reshape(2, -1), reading.gap.real.reshape(2, -1)
        chances[is_covered] = np.abs(from_low - from_high) + GAP_TO_ERROR * gaps.sum(axis=0)
    return chances


def _round_off(expansion: Expansion, kind: Kind, x: FloatArray) -> FloatArray:
    largest = max(float(np.abs(series.transform[0]).max()) for series in expansion.series)
    offsets = expansion.plan.contour.offset(kind, x - expansion.spectrum.origin)
    error = 4 * EPSILON * np.abs(offsets)
    for series in expansion.series:
        error += series.round_off(kind, x, expansion.pilot.transform_ulps, largest)
    return error
