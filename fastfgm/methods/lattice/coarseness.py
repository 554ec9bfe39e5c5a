"""Whether a span is so coarse that the discretized sum is not the one that was meant.

Moving each loss to the lattice shifts the sum's mean, and widens its spread. The two together give
about how far a high quantile moves. It is the single claims that move, so a span that is small
beside the total can still be far too large.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from fastfgm_kernels.threads import slices

from ...errors import AccuracyWarning, warn
from ...families.base import Family
from ...families.compound import compounds_in
from ...families.layer import LayerFamily
from ..book import Book
from ..discretization.grid import Discretization, Grid
from ..discretization.moments import lattice_moments, second_moments
from ..rough_scales import rough_scales_of
from ..truncation import Scales, Truncation

TOLERATED = 0.005
"""The part of itself by which a high quantile may move with no warning."""

_TAIL, _SCORE = 0.005, 2.6  # The quantile at this tail is watched, and that is its normal score.
_CELLS = 256  # A claim of more spans than this moves by under 0.2% of itself, and is left out.
_SAMPLE = 32  # So many rows stand for a family. They are drawn in proportion to their claims.
_AT_ONCE = 16  # The quadrature of so many rows takes about 5 MB.
_HALVINGS = 24  # The span is halved up to so many times in search of one that is fine enough.


class Movement(NamedTuple):
    mean: float
    variance: float
    quantile: float
    """About how far the watched quantile moves, as a part of itself."""


class _Changes(NamedTuple):
    """For each row."""

    means: FloatArray
    """As far as the risk matters here."""
    shifts: FloatArray
    """What discretization adds to the mean."""
    widenings: FloatArray
    """And to the variance."""


def _changes(family: Family, grid: Grid) -> _Changes:
    if not family.traits.holds_compounds:
        capped = LayerFamily(family, deductible=0.0, limit=_CELLS * grid.span, share=1.0)
        true, moved = second_moments(capped), lattice_moments(capped, grid).scaled(grid.span)
        return _Changes(true.means, moved.means - true.means, moved.variances - true.variances)
    total = np.zeros((len(_Changes._fields), family.size))
    # A layer moves no more than the random sum under it does.
    for compound in compounds_in(family):
        claims, spread = np.ravel(compound.count.mean()), np.ravel(compound.count.variance())
        mean, shift, widening = _changes(compound.severity, grid)
        widening = claims * widening + spread * shift * (2 * mean + shift)
        total += np.stack([claims * mean, claims * shift, widening])
    return _Changes(*total)


def _total_changes(book: Book, grid: Grid) -> tuple[float, float]:
    """What discretization adds to the sum's mean and variance, from a sample of the rows."""
    shift = widening = 0.0
    for rows, family in book.groups:
        weights = 1.0 * book.repeats[rows]
        if family.size > _SAMPLE:
            claims = book.claims[rows].clip(TINY)
            totals = np.cumsum(weights * claims)
            picks = np.searchsorted(totals, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1])
            family, weights = family.take(picks), totals[-1] / _SAMPLE / claims[picks]
        for part in slices(family.size, _AT_ONCE):
            changes = _changes(family.take(np.arange(part.start, part.stop)), grid)
            shift += float(changes.shifts @ weights[part])
            widening += float(changes.widenings @ weights[part])
    return shift, widening


def movement(book: Book, grid: Grid) -> Movement:
    lowest = 0.0
    if book.is_signed:
        truncation = Truncation(book, Scales.of(book), 0, grid.span)
        book, lowest = truncation.book, truncation.total
    scales = rough_scales_of(book)
    spread = math.hypot(scales.spread, scales.largest_loss(_TAIL) / _SCORE)
    quantile = max(abs(lowest + book.total(scales.lows) + scales.typical + _SCORE * spread), spread)

    def given(shift: float, widening: float) -> Movement:
        wider = math.sqrt(max(spread**2 + widening, 0)) - spread
        return Movement(shift, widening, abs(shift + _SCORE * wider) / quantile)

    claims = max(book.total(book.claims), 1.0)
    worst = given(claims * grid.span / 2, claims * grid.span * grid.span)
    return worst if worst.quantile <= TOLERATED / 2 else given(*_total_changes(book, grid))


def is_fine(book: Book, grid: Grid) -> bool:
    """The upper and lower rules are meant to move the sum, so they are judged as rounding."""
    if grid.rule is not Discretization.UNBIASED:
        grid = Grid(grid.span, Discretization.ROUNDING)
    return movement(book, grid).quantile <= TOLERATED


def _complaint(book: Book, grid: Grid) -> str | None:
    moved, (span, rule) = movement(book, grid), grid
    if moved.quantile <= TOLERATED:
        return None
    finer = (float(f"{span / 2**k:.1g}") for k in range(1, _HALVINGS))
    fine = next((candidate for candidate in finer if is_fine(book, Grid(candidate, rule))), None)
    mean = f"the mean by {moved.mean:+.3g} and " if rule is Discretization.ROUNDING else ""
    way_out = f", or use one of {fine:g} or less" if fine else ""
    return (
        f"a span of {span:g} is coarse beside the single losses: it moves {mean}the variance by "
        f"{moved.variance:+.3g}, so VaR and TVaR may be off by about {moved.quantile:.1%}; "
        f"leave the span out{way_out}"
    )


def warn_if_coarse(book: Book, grid: Grid) -> None:
    if grid.rule in (Discretization.UPPER, Discretization.LOWER):
        return
    if complaint := book.shared((Movement, grid), lambda: _complaint(book, grid)):
        warn(complaint, AccuracyWarning)
