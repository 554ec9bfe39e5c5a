"""Draws of a book's risks.

Under ranks it is the paper's Theorem 2: copies of each risk, of which I picks one. Under common
factors, each risk is its quantile at a draw from the copula.
"""

from typing import Any

import numpy as np
from fastfgm_kernels.arrays import EPSILON, TINY, FloatArray
from fastfgm_kernels.threads import slices
from numpy.typing import NDArray

from ..copulas.rank_law import RankLaw, Ranks
from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..families.base import Family
from ..numerics import special
from ..numerics.order_statistics import FGM
from ..numerics.roots import first_true
from ..settings import Settings
from . import costs
from .book import Book
from .inversion.standalone import tabulated

# With so many knots each correction gains about two digits, so a few reach the tolerance.
_KNOTS, _CORRECTIONS = 256, 6
_FIRST_KNOT = 1e-4  # Of the last. A table is slow to read at much smaller amounts.
_SCORE_TOLERANCE = 1e-7  # It would take 1e14 draws to see an error of this size.


def draw(book: Book, law: StateLaw, n: int, rng: np.random.Generator) -> FloatArray:
    """(n, d)"""
    states: NDArray[Any] = law.draw(n, rng) if isinstance(law, RankLaw) else law.draw_levels(n, rng)
    out, firsts = np.empty((n, book.d)), np.cumsum([0] + [family.size for family in book.unstacked])
    family_of = np.searchsorted(firsts, book.rows, side="right") - 1
    members = np.split(np.argsort(family_of, kind="stable"), np.cumsum(np.bincount(family_of)))
    for family, first, risks in zip(book.unstacked, firsts, members, strict=False):
        for part in slices(len(risks), costs.DRAWS_AT_ONCE // max(n, 1)):
            chosen = risks[part]
            rows, of_rows = family.take(book.rows[chosen] - first), states[:, chosen].T
            if isinstance(law, RankLaw):
                out[:, chosen] = _of_ranks(rows, of_rows, law.order, rng).T
            elif n:
                out[:, chosen] = _at_levels(rows, of_rows).T
    return out


def _at_levels(family: Family, levels: FloatArray) -> FloatArray:
    """For (rows, n) levels. One that was rounded to 0 or 1 must not give an infinite loss."""
    tails = (1 - levels).clip(EPSILON / 2, 1 - EPSILON / 2)
    if not family.traits.holds_compounds:
        return family.isf(tails)
    family = tabulated(family, Dispatcher(Settings.resolve("cpu")))
    if not np.isfinite(family.support()[0]).all():
        return family.isf(tails)
    rows = (family.take(np.array([k])) for k in range(len(tails)))
    return np.array(list(map(_interpolated_isf, rows, tails)))


def _scores_at(row: Family, amounts: FloatArray) -> FloatArray:
    return -special.ndtri(row.sf(amounts[None])[0].clip(TINY, 1 - EPSILON / 2))


def _knots(row: Family, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Amounts from the least loss to past the largest score, and the normal score of each."""
    low = float(np.min(row.support()[0]))
    reach = max(float(np.max(row.rough_isf(special.ndtr(-scores.max())))) - low, TINY)
    while _scores_at(row, np.array([low + reach]))[0] < scores.max():
        reach *= 2
    amounts = low + reach * np.append(0, np.geomspace(_FIRST_KNOT, 1, _KNOTS))
    rough = np.maximum.accumulate(_scores_at(row, amounts))
    evenly = np.interp(np.linspace(rough[1], scores.max(), _KNOTS), rough, amounts)
    amounts = np.union1d(amounts, evenly)
    return amounts, np.maximum.accumulate(_scores_at(row, amounts))


def _interpolated_isf(row: Family, tails: FloatArray) -> FloatArray:
    """Many quantiles of one row, whose survival function is too dear to bisect for each.

    They are interpolated by normal score, and the score is then corrected by what each one misses.
    Those that do not settle, as at an atom, are bisected between their knots.
    """
    scores = -special.ndtri(tails)
    amounts, at_knots = _knots(row, scores)
    out, pending = np.full(len(tails), amounts[0]), np.flatnonzero(scores > at_knots[0])
    aims = scores[pending]
    for _ in range(_CORRECTIONS):
        if len(pending):
            out[pending] = np.interp(aims, at_knots, amounts)
            misses = scores[pending] - _scores_at(row, out[pending])
            is_open = np.abs(misses) > _SCORE_TOLERANCE
            pending, aims = pending[is_open], (aims + misses)[is_open]
    if len(pending):
        after = np.searchsorted(at_knots, scores[pending]).clip(1, len(amounts) - 1)
        out[pending] = first_true(
            lambda x: _scores_at(row, x) >= scores[pending], amounts[after - 1], amounts[after]
        )
    return out


def _of_ranks(family: Family, ranks: Ranks, order: int, rng: np.random.Generator) -> FloatArray:
    """For (rows, n) ranks. Among many copies it is quicker to draw the level, which is a beta."""
    if order > FGM and not family.traits.holds_compounds:
        return family.isf(rng.beta(order - ranks, ranks + 1))
    out, rows = np.empty(ranks.shape), len(ranks)
    for part in slices(
        ranks.shape[1], out.size if order == FGM else costs.DRAWS_AT_ONCE // (order * rows)
    ):
        of_part = ranks[:, None, part].astype(np.int64)
        copies = family.draw(order * of_part.size // family.size, rng).reshape(rows, order, -1)
        if order == FGM:
            out[:, part] = np.where(of_part[:, 0], copies.max(axis=1), copies.min(axis=1))
        else:
            out[:, part] = np.take_along_axis(np.sort(copies, axis=1), of_part, axis=1)[:, 0]
    return out
