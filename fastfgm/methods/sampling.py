"""Draws of a book's risks, by the paper's Theorem 2: two copies of each, of which I picks one."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from ..copulas.rank_law import RankLaw
from ..numerics.order_statistics import RANKS
from .book import Book

_DRAWS_AT_ONCE = 1_000_000  # of each copy, in 16 MB


def draw(book: Book, rank_law: RankLaw, n: int, rng: np.random.Generator) -> FloatArray:
    """(n, d)"""
    is_maximum, out = rank_law.draw(n, rng), np.empty((n, book.d))
    firsts = np.cumsum([0] + [family.size for family in book.unstacked])
    family_of = np.searchsorted(firsts, book.rows, side="right") - 1
    members = np.split(np.argsort(family_of, kind="stable"), np.cumsum(np.bincount(family_of)))
    for family, first, risks in zip(book.unstacked, firsts, members, strict=False):
        for part in slices(len(risks), _DRAWS_AT_ONCE // max(n, 1)):
            own = risks[part]
            rows = family.take(book.rows[own] - first)
            copies = rows.draw(RANKS * n * len(own) // rows.size, rng).reshape(len(own), RANKS, n)
            out[:, own] = np.where(is_maximum[:, own], copies.max(axis=1).T, copies.min(axis=1).T)
    return out
