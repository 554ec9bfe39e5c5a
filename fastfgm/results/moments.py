"""Moments and other expectations of a portfolio, with a warning for each that misses its tolerance.

Under ranks they are exact. Under common factors, a high moment of a heavy tail rests on far rarer
states than any quantile does, so the copula is resolved anew for each order.
"""

from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ..copulas.state_law import SCRAMBLES, USUAL_RESOLUTION, Resolution, StateLaw
from ..errors import AccuracyWarning, collected_warnings, warn
from ..methods.book import Book
from ..methods.contraction import Contraction
from ..methods.replicated import regularization_error, risk_spreads, sampling_error
from ..numerics.tolerances import APPROXIMATE_RTOL, DEFAULT_RTOL

# The tails that the states may be followed to. Past the last, a t copula would need thousands.
_TAILS = 10.0 ** -np.arange(2, 61, 2)
_LAST_TABULATED = 1e-10  # The table of a compound risk or a `Sum` is right no further than this.
_UNSEEN_SHARE = 1e-11  # Of a moment, in the tail that is left out.
_SHALLOWER = 1e3  # If that tail is not so thin, its effect is judged by leaving out this much more.
# A moment is taken once, so a regularized copula starts nearer to the true one.
_FINER_WIDTH = 0.05
_POINTS = 8192  # In each scramble. A moment takes only a few columns, so more points cost little.


def _depth(book: Book, order: int) -> tuple[float, bool]:
    """The tail past which the moment of that order has nothing to gain, or else the last in reach.

    Also says which of the two it is.
    """
    is_tabulated = book.holds_compounds or any(book.noise)
    tails = _TAILS[(_LAST_TABULATED if is_tabulated else 0) <= _TAILS]
    logs = np.empty((len(tails), len(book.repeats)))
    medians = book.rough_quantiles(0.5)
    for number, tail in enumerate(tails.tolist()):
        reach = np.abs(book.rough_quantiles(tail) - medians)
        if book.is_signed:
            lows = book.rough_left_quantiles(tail)
            reach = np.maximum(reach, np.abs(medians - lows))
        logs[number] = np.log(tail) + order * np.log(reach.clip(TINY, 1 / TINY))
        if logs[number].max() < logs[: number + 1].max() + np.log(_UNSEEN_SHARE):
            return tail, True
    return float(tails[-1]), False


def expectation(
    book: Book,
    contraction: Contraction,
    name: str,
    order: int,
    compute: Callable[[Contraction], FloatArray | float],
    unit: float = 0.0,
) -> FloatArray:
    """What `compute` gives under the contraction's copula, for a moment of that order.

    Its error is judged against the larger of its own size and `unit`.
    """
    law = contraction.state_law
    if law.resolution is None:
        return np.asarray(compute(contraction))

    def under(state_law: StateLaw) -> FloatArray:
        return np.asarray(
            compute(Contraction(state_law, book.rows, book.repeats, contraction.host))
        )

    with collected_warnings():  # The quantiles of a `Sum` are needed only roughly.
        tail, is_deep_enough = _depth(book, order)
    absolute = min(tail, USUAL_RESOLUTION.absolute) if is_deep_enough else tail
    resolution = Resolution(USUAL_RESOLUTION.relative, absolute, _FINER_WIDTH, _POINTS)
    resolution = resolution._replace(spreads=risk_spreads(book) if law.sampled_scores else None)
    resolved = law.resolved(resolution)
    value = under(resolved)
    if not (is_finite := np.isfinite(value)).any():
        return value
    error = np.full(value.shape, 0.0 if order else absolute)
    with np.errstate(invalid="ignore"):
        if not is_deep_enough:
            error += np.abs(
                value - under(law.resolved(resolution._replace(absolute=_SHALLOWER * tail)))
            )
    if resolved.is_regularized:
        weaker = law.resolved(resolution._replace(least_width=2 * _FINER_WIDTH))
        error += regularization_error(book, value, under(weaker))
    # Covariances need no points, which shows in a replicate that gives the very same value.
    if resolved.sampled_scores and not np.array_equal(first := under(resolved.replicate(0)), value):
        others = [under(resolved.replicate(scramble)) for scramble in range(1, SCRAMBLES)]
        error += sampling_error([first, *others])
    sizes = np.abs(value) if value.ndim < 2 else np.abs(value[is_finite]).max()
    worst = float((error / np.maximum(sizes, max(unit, TINY)))[is_finite].max())
    if worst > (rtol := APPROXIMATE_RTOL if law.is_approximate else DEFAULT_RTOL):
        cause = "it rests on a tail that is too far out for the copula's states"
        if is_deep_enough and law.is_approximate:
            cause = "this copula's states are approximate"
        warn(
            f"{name} may be off by {worst:.1g} of its value, which misses the tolerance of "
            f"{rtol:g}; "
            f"{cause}",
            AccuracyWarning,
        )
    return value
