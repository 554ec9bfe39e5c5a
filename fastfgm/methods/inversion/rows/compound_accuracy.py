"""When a series of a random sum's table is long enough, and how far its error then moves mass."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ....numerics.series import FILTER_GAP
from .compound_series import CONTOUR

NOISE = 2e-11
"""The round-off in a table's probabilities: that of a transform, undamped by exp(25 / 2.5)."""

LEAST_LAYER_TAIL = 1e-3
"""The least probability that keeps a table's relative tolerance, where a layer is on the sum."""

# A series stops once it, or one for each row, has this many terms, unless it is still far off.
_DEAR_SERIES, _DEAR_TERMS, _FAR_OFF = 2**16, 2**22, 1e-4
_SEEN_PART = 0.7  # Of the sum's last frequency. Its filter passes nothing beyond that.
# At a step, the waves that are left out have 2.3 times the power of those in the filter gap.
_SQUARES_PAST_THE_GAP = 3.0
_EDGE = 3.0  # A wave at a scale's end may be 8 times its mean size, and 0.4 of its length counts.


class SeriesErrors(NamedTuple):
    """What some series show of themselves, each over its scale."""

    errors: FloatArray
    squares: FloatArray
    """The mean error, and its mean square."""
    first_tails: FloatArray
    middle_tails: FloatArray
    """The survival function where the amounts that it serves start, and at half of its scale."""
    ripples: FloatArray
    places: FloatArray
    """The size of the waves past the series' end, and the term at which they lie. Or else 0."""


class TableAccuracy(NamedTuple):
    """What a table must get right.

    A series is long enough once its error is under `tolerance`, on average over its scale. It may
    stop sooner if it passes all that the sum's own series can see: its errors then swing too fast
    to matter, and move mass by about their mean square, and their mean over the terms.
    """

    tolerance: float
    is_for_layer: bool
    """If so, `tolerance` is relative to the tail probability, down to LEAST_LAYER_TAIL."""
    frequency: float = math.inf
    """The last of the sum's series."""
    shift: float = 0.0
    """How far mass may be moved by stopping sooner, as a part of the scale."""
    states: int = 1
    """The copula's. Its last state needs no table, and the others' tails are this much lighter."""

    def judge(
        self, found: SeriesErrors, scales: FloatArray, terms: int, rows: int
    ) -> tuple[BoolArray, FloatArray]:
        """Which series may end, and how far each then moves mass. The table has so many rows."""
        tolerance, is_for_layer, frequency, shift, states = self
        errors, squares, first_tails, middle_tails, ripples, places = found
        allowed = tolerance * (np.maximum(middle_tails, LEAST_LAYER_TAIL) if is_for_layer else 1)
        unseen = CONTOUR.frequency(FILTER_GAP[0] * terms) >= _SEEN_PART * frequency * scales
        moved = np.where(unseen, _SQUARES_PAST_THE_GAP * squares + errors / terms, errors)
        moved *= 1 if is_for_layer else np.minimum(states * first_tails, 1)
        # A ripple that is left out moves a rank's mass by its square. It also leaves a part of a
        # wave over where the next scale down, which may resolve it, takes over.
        moved += ripples * np.where(unseen, states * ripples + _EDGE / np.maximum(places, terms), 1)
        errors = errors + ripples
        dear = terms * rows >= _DEAR_TERMS or terms >= _DEAR_SERIES
        done = (errors <= np.maximum(allowed, NOISE)) | (unseen & (moved <= shift))
        # Squares have one sign, so those of rows that are given up on add up outright.
        moved *= np.where(done, 1, math.sqrt(rows))
        return done | (dear & (errors < _FAR_OFF)), moved * scales
