"""Values from a window, each with its error.

The *blur* is what cutting the series short leaves, and more terms shrink it. The *floor* is all the
rest: aliasing, round-off, and the error of the risks' rules.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ...numerics.queries import Kind
from ...numerics.series import BAND, BAND_TO_ERROR
from ...numerics.tolerances import EPSILON, SAME_AMOUNT
from .window import Window

NEARBY = 2.5
"""In last wavelengths. The band forgets its value over twice this distance."""

_RESOLVED = 0.25  # last wavelengths; the band sees atoms with a coarser grain one by one
_GRAIN_SAFETY = 3.5  # standard deviations
_LARGEST_SHIFT = 1e-3  # of an amount; a table's errors on longer scales do not reach down to it
_DERIVATIVE_LOSS = 30.0  # a panel's density is this much less exact than its cdf
_ALIASED_SLOPE = 10.0  # times the damping: how fast what wraps round may vary


class SeriesEstimate(NamedTuple):
    value: FloatArray
    blur: FloatArray
    floor: FloatArray

    @property
    def error(self) -> FloatArray:
        return self.blur + self.floor


@np.errstate(over="ignore", invalid="ignore")  # what overflows gets an infinite error
def estimate(window: Window, kind: Kind, x: FloatArray, with_shift: bool = True) -> SeriesEstimate:
    """`with_shift` counts the errors that only move the whole sum a little."""
    survey, (value, band) = window.survey, window.read(kind, x)
    if kind is Kind.MASS:
        blur = _mass_blur(window, x, value, band.real)
    else:
        blur = np.maximum(BAND_TO_ERROR * band.real, _roughness(window, kind, x))
        blur += ripple(window, kind, x)
    floor = _floor(window, kind, x, value, with_shift) + _round_off(window, kind, x)
    if kind is Kind.EXCESS:
        value = value + survey.beyond
    if kind in (Kind.BELOW, Kind.ABOVE):
        low, high = survey.lowest * (1 - SAME_AMOUNT), survey.highest * (1 - SAME_AMOUNT)
        inside = (x >= low) & (x < high)
        value, blur, floor = window.at_ends(kind, x, value), blur * inside, floor * inside
    lost = ~np.isfinite(value + blur + floor)
    return SeriesEstimate(
        np.where(lost, 0, value), np.where(lost, 0, blur), np.where(lost, np.inf, floor)
    )


def ripple(window: Window, kind: Kind, x: FloatArray) -> FloatArray:
    """About how far ripples that are past the last frequency may move a value."""
    if not len(x) or (ripples := window.ripples_near(x)) is None:
        return np.zeros(len(x))
    clearance = float(x.min()) - window.survey.lowest
    error = ripples.error(kind, x, window.terms, clearance) * window.series[0].undamping(x)
    if error.any() and kind in (Kind.BELOW, Kind.ABOVE, Kind.EXCESS):
        lever = NEARBY * window.wavelength if kind is Kind.EXCESS else 1.0
        error = np.minimum(error, lever * _unlisted_mass(window, x))
    return error


def _unlisted_mass(window: Window, x: FloatArray) -> FloatArray:
    """The mass near each x that no list holds, or `inf` where there is no list.

    A ripple only moves mass within a wavelength, and a listed atom is exact whatever it is part of.
    """
    found = np.full(len(x), math.inf)
    for listed, served in window.listed(x):
        around = (x[served, None] + NEARBY * window.wavelength * np.array([-1, 1])).ravel()
        above = window.read_series(Kind.ABOVE, around, with_band=False, at_kink=False)[0]
        above += listed.correction(Kind.ABOVE, around, with_band=False, at_kink=False).value
        above -= listed.exact(Kind.ABOVE, around)
        found[served] = np.abs(above[::2] - above[1::2])
    return found


def _roughness(window: Window, kind: Kind, x: FloatArray) -> FloatArray | float:
    """The error that many small atoms leave. At any one amount the band may miss it."""
    if not window.has_atoms or window.atoms_are_exact or kind is Kind.DENSITY:
        return 0.0
    step = NEARBY * window.wavelength
    around = (np.rint(x / step)[:, None] + [-1, 0, 1]) * step
    places, of_x = np.unique(around, return_inverse=True)
    nearby = window.read_alike(kind, places, with_band=True, at_kink=False)
    values, bands = (own.real[of_x].reshape(-1, 3) for own in nearby)

    def density() -> FloatArray:
        if kind is Kind.EXCESS:
            return np.asarray(np.abs(values @ [1, -2, 1]) / step**2)
        return np.asarray(np.abs(values @ [1, 0, -1]) / (2 * step))

    grains = window.grain.at(x) if window.grain else np.zeros(len(x))
    atom = grains * (grains <= _RESOLVED * window.wavelength) * density()  # a typical one's mass
    for listed, served in window.listed(x):  # what is listed leaves no error
        values[served] -= listed.exact(kind, around[served])
        if not window.outcomes_coincide:  # if they do, many light ones make one heavy atom
            atom[served] = np.minimum(atom[served], listed.outcomes.heaviest_left / 2)
        elif listed.outcomes.complete:
            atom[served] = 0.0
    blurred = window.wavelength / BAND[1] / (2 * math.pi)
    unseen = _GRAIN_SAFETY * np.sqrt(atom * density() * blurred / math.pi)
    unseen *= blurred if kind is Kind.EXCESS else 1
    return np.asarray(np.maximum(BAND_TO_ERROR * bands.max(axis=1), unseen))


def _mass_blur(window: Window, x: FloatArray, masses: FloatArray, band: FloatArray) -> FloatArray:
    """A short series spreads the mass evenly, so every ripple and grain in it is an error."""
    blur, lattice = BAND_TO_ERROR * band, window.lattice
    if lattice is None and window.has_atoms:  # an atom that is not listed is a step in the cdf
        steps = BAND_TO_ERROR * window.read(Kind.ABOVE, x).band.real
        blur = np.maximum(steps, _roughness(window, Kind.ABOVE, x))
    elif lattice is not None and not window.atoms_are_exact:
        blur += ripple(window, Kind.DENSITY, x) * lattice.span * (masses != 0)
        if window.grain is not None:
            blur += _GRAIN_SAFETY * np.abs(masses) * np.sqrt(window.grain.at(x) / lattice.span)
    for listed, served in window.listed(x):
        blur[served] *= not listed.outcomes.complete
    return blur


def _aliasing(window: Window, x: FloatArray, above: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What wraps round from the left, and from the right, into a probability."""
    growth, period = window.plan.growth, window.contour.period
    exponent = window.contour.damping * period
    left = np.exp(np.minimum(growth.log_below(x - period) + exponent, 0))
    right = np.minimum(growth.log_above(x + period), np.log(np.abs(above) + TINY))
    return left, np.exp(np.minimum(right - exponent, 0))


def _floor(
    window: Window, kind: Kind, x: FloatArray, value: FloatArray, with_shift: bool
) -> FloatArray:
    """Aliasing, and the error of the risks' rules and tables."""
    survey, contour, tolerance = window.survey, window.contour, window.survey.risks.tolerance
    side = Kind.BELOW if window.resolution.left_tail else Kind.ABOVE  # the rules keep its digits
    tail = np.abs(value if kind is side else window.read(side, x, False).value)
    above = tail if side is Kind.ABOVE else 1 - tail
    left, right = _aliasing(window, x, above)
    left = left + survey.misses(window.plan.growth, x)
    shift = np.minimum(survey.shift, _LARGEST_SHIFT * np.abs(x - survey.lowest))
    shift = (shift + 4 * EPSILON * x) * with_shift
    if kind is Kind.EXCESS:
        # From the right comes the premium further out, which is no more than this one.
        wrapped = np.abs(value) / (above + TINY) * (contour.damping > 0)
        floor = left * contour.period + right * np.where(wrapped > 0, wrapped, contour.period)
        floor += shift * above + tolerance * np.abs(value)
    elif kind is Kind.DENSITY:
        floor = (_ALIASED_SLOPE * (left + right) + tolerance * tail) * abs(contour.damping)
        floor += _DERIVATIVE_LOSS * tolerance * np.abs(value)
    elif kind is Kind.MASS:
        floor = left + right + tolerance * np.abs(value)
    else:
        slope = np.abs(window.rest.read(Kind.DENSITY, x, False).value) if window.rest else 0.0
        floor = left + right + tolerance * tail + shift * slope
    return np.asarray(floor)


def _round_off(window: Window, kind: Kind, x: FloatArray) -> FloatArray:
    largest = max(float(np.abs(series.transform[0]).max()) for series in window.series)
    error = 4 * EPSILON * np.abs(window.contour.offset(kind, x - window.origin))
    for series in window.series:
        error += series.round_off(kind, x, window.survey.round_off_growth, largest)
    return error
