"""Guesses at how far a lattice must reach. A wrong one costs time, and no accuracy."""

from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...numerics import special
from ..book import Book
from ..rough_scales import ONE_SD_TAIL

USUAL_TAIL = 5e-4
"""A first lattice serves levels up to 1 less this, which is past 0.999."""

_NO_MEAN = 8  # A risk with no mean is centred at its far quantile divided by this.
# A loss under `far` has a variance of centre × (far - centre) at most; this is usual.
_RARE_SPREAD = 8
_FEW_RISKS = 8  # With more risks, the largest loss lies further out than any one risk's quantile.
_LARGEST_TAILS = 3  # That loss is found at this many times the tail, shared among the risks.
# Margins, each of which spares most books a second and wider lattice.
_SUM_MARGIN, _RISK_MARGIN, _LARGEST_DISCOUNT = 1.1, 1.15, 1.3
# The other risks fall short of their mean by at most so many spreads, since Φ(-8.5) is 1e-17.
_SPREADS = 8.5


class Reach(NamedTuple):
    """Both are measured from the lowest value."""

    of_sum: float
    """The sum's quantile."""
    of_risk: float
    """How far one risk must be followed to get that quantile right."""


def guess_reach(book: Book, tail: float) -> Reach:
    return book.fact((Reach, tail), lambda: _guess(book, tail))


def _guess(book: Book, tail: float) -> Reach:
    def quantiles(tail: float) -> FloatArray:
        return np.maximum(book.gather(lambda family: family.rough_quantiles(tail)) - book.lows, 0)

    far, score = quantiles(tail), max(-float(special.ndtri(tail)), 1.0)
    centres = np.where(book.means < np.inf, book.means - book.lows, far / _NO_MEAN)
    # Round-off can put a mean just under its risk's lowest value.
    centres = np.clip(centres, 0, np.where(far > 0, far, np.inf))
    if_rare = np.sqrt(centres * np.maximum(far - centres, 0) / _RARE_SPREAD)
    if_smooth = np.maximum(2 * np.abs(quantiles(ONE_SD_TAIL) - centres), (far - centres) / score)
    spreads = np.minimum(if_rare, if_smooth)
    unit = spreads.max() or 1.0
    spread = unit * np.sqrt(book.total((spreads / unit) ** 2))
    largest = far
    if book.d > _FEW_RISKS:
        largest = np.maximum(quantiles(_LARGEST_TAILS * tail / book.d), far)
    of_sum = book.total(centres) + _SUM_MARGIN * max((largest - centres).max(), score * spread)
    of_risk = max(_RISK_MARGIN * far.max(), largest.max() / _LARGEST_DISCOUNT) + _SPREADS * spread
    return Reach(float(of_sum), float(min(of_sum, of_risk)))
