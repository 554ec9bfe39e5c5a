"""Draws of a book's risks.

Under ranks it is the paper's Theorem 2: copies of each risk, of which I picks one. Under common
factors, each risk is its quantile at a draw from the copula.
"""

from typing import Any

import numpy as np
from fastfgm_kernels.arrays import EPSILON, FloatArray
from fastfgm_kernels.threads import slices
from numpy.typing import NDArray

from .. import dispatch
from ..copulas.rank_law import RankLaw, Ranks
from ..copulas.state_law import StateLaw
from ..families.base import Family
from ..numerics.order_statistics import FGM
from ..settings import Settings
from . import costs
from .book import Book
from .inversion.standalone import tabulated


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
    if family.traits.holds_compounds:
        family = tabulated(family, dispatch.cpu(Settings.resolve()))
    return family.isf((1 - levels).clip(EPSILON / 2, 1 - EPSILON / 2))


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
