"""Whether a span is so coarse that the discretized sum is not the one that was meant.

Moving each loss to the lattice shifts the sum's mean, and widens its spread. The two together give
about how far a high quantile moves. It is the single claims that move, so a span that is small
beside the total can still be far too large.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.protocol import FloatArray
from fastfgm_kernels.threads import slices

from ...errors import AccuracyWarning, warn
from ...risks.family import Family
from ..book import Book
from ..sketch import Sketch

TOLERATED = 0.005
"""The part of itself by which a high quantile may move with no warning."""

_TAIL, _SCORE = 0.005, 2.6  # the quantile that is watched, and its normal score
_CELLS = 256  # a claim of more spans than this moves by under 0.2% of itself, and is left out
_SAMPLE = 32  # rows that stand for a family, drawn in proportion to their claims
_AT_ONCE = 16  # rows, whose quadrature takes about 5 MB
_HALVINGS = 24  # tried in search of a span that is fine enough


class Movement(NamedTuple):
    mean: float
    variance: float
    quantile: float
    """About how far the watched quantile moves, as a part of itself."""


def _changes(family: Family, span: float, method: str) -> FloatArray:
    """(3, rows): each row's mean as far as it matters, and the changes in its mean and variance."""
    if not family.holds_random_sums:
        return family.discretization_changes(span, method, _CELLS)
    total = np.zeros((3, family.size))
    for sums in family.inner_random_sums():  # a layer moves no more than what is under it
        claims, spread = (np.ravel(own) for own in sums.count.mean_and_variance())
        mean, moved, widened = _changes(sums.severity, span, method)
        widened = claims * widened + spread * moved * (2 * mean + moved)
        total += np.stack([claims * mean, claims * moved, widened])
    return total


def movement(book: Book, span: float, method: str) -> Movement:
    sketch = book.kept("sketch", lambda: Sketch(book))
    spread = math.hypot(sketch.spread, sketch.largest_loss(_TAIL) / _SCORE)
    quantile = book.total(sketch.lows) + sketch.typical + _SCORE * spread

    def of(mean: float, variance: float) -> Movement:
        widening = math.sqrt(max(spread**2 + variance, 0)) - spread
        return Movement(mean, variance, abs(mean + _SCORE * widening) / quantile)

    worst = of(book.pieces * span / 2, book.pieces * span * span)
    if worst.quantile <= TOLERATED / 2:
        return worst
    total = np.zeros(2)
    for rows, family in book.kinds:
        weights = 1.0 * book.repeats[rows]
        if family.size > _SAMPLE:
            claims = family.claims.clip(1e-300)
            totals = np.cumsum(weights * claims)
            picks = np.searchsorted(totals, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1])
            family, weights = family.take(picks), totals[-1] / _SAMPLE / claims[picks]
        for part in slices(family.size, _AT_ONCE):
            own = family.take(np.arange(part.start, part.stop))
            total += _changes(own, span, method)[1:] @ weights[part]
    return of(*total)


def is_fine(book: Book, span: float, method: str) -> bool:
    """The methods "upper" and "lower" are meant to move the sum, so they are judged as rounding."""
    return (
        movement(book, span, "unbiased" if method == "unbiased" else "rounding").quantile
        <= TOLERATED
    )


def warn_if_coarse(book: Book, span: float, method: str) -> None:
    if method in ("upper", "lower"):
        return
    moved = book.kept(("movement", span, method), lambda: movement(book, span, method))
    if moved.quantile <= TOLERATED:
        return
    finer = (float(f"{span / 2**k:.1g}") for k in range(1, _HALVINGS))
    fine = book.kept(
        ("finer", span, method),
        lambda: next((own for own in finer if is_fine(book, own, method)), 0),
    )
    effects = f"moves the mean by {moved.mean:+.3g} and " if method == "rounding" else "moves "
    warn(
        f"a span of {span:g} is coarse beside the single losses: it {effects}the variance by "
        f"{moved.variance:+.3g}, so VaR and TVaR may be off by about {moved.quantile:.1%}; "
        "leave the span out" + f", or use one of {fine:g} or less" * bool(fine),
        AccuracyWarning,
    )
