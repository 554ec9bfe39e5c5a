"""Draws of a book's risks, by the paper's Theorem 2: copies of each, of which I picks one."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ..copulas.rank_law import RankLaw, Ranks
from ..families.base import Family
from ..numerics.order_statistics import FGM
from . import costs
from .book import Book


def draw(book: Book, rank_law: RankLaw, n: int, rng: np.random.Generator) -> FloatArray:
    """(n, d)"""
    ranks, out = rank_law.draw(n, rng), np.empty((n, book.d))
    firsts = np.cumsum([0] + [family.size for family in book.unstacked])
    family_of = np.searchsorted(firsts, book.rows, side="right") - 1
    members = np.split(np.argsort(family_of, kind="stable"), np.cumsum(np.bincount(family_of)))
    for family, first, risks in zip(book.unstacked, firsts, members, strict=False):
        for part in slices(len(risks), costs.DRAWS_AT_ONCE // max(n, 1)):
            chosen = risks[part]
            rows = family.take(book.rows[chosen] - first)
            out[:, chosen] = _of_ranks(rows, ranks[:, chosen].T, rank_law.order, rng).T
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
