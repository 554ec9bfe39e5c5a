"""The laws of the order statistics of independent copies of a loss (the paper's Section 2.1).

The *order* is the number of copies, and *rank* 0 is the least of them. The paper's FGM copulas have
order 2, so rank 1 is the maximum. Arrays that hold a value for each rank have an axis of that
length. Every formula here is a sum of positive terms, so tails keep their digits. The paper's p_min
= 2 p - p_max would cancel there.
"""

from functools import lru_cache

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu import ranks
from fastfgm_kernels.threads import slices

from . import special

FGM = 2
"""The order of an FGM copula. Its formulas have closed forms, which are several times as fast."""

_CACHED_MASSES = 60_000  # So many are taken at once, so that their powers stay in a core's cache.


def both_copies(p: FloatArray) -> FloatArray:
    """The chance that both copies are in a tail of mass p: the minimum's sf, the maximum's cdf."""
    return p * p


def either_copy(p: FloatArray) -> FloatArray:
    """The chance that one at least is: the maximum's sf, the minimum's cdf."""
    return p * (2 - p)


def rank_masses(masses: FloatArray, below: FloatArray, above: FloatArray, order: int) -> FloatArray:
    """(rows, ranks, m), for (rows, m) atoms with that mass strictly below and above each."""
    if order == FGM:
        return np.stack([2 * above + masses, 2 * below + masses], axis=1) * masses[:, None]
    out = np.empty((len(masses), order, masses.shape[1]))
    cells = np.array([masses, below, above]).clip(0)
    ranks.rank_masses(cells[0], cells[1], cells[2], out)
    return out


def rank_cdfs(cdf: FloatArray, order: int, axis: int = 0) -> FloatArray:
    """Each rank's cdf from the loss's own, along a new axis."""
    if order == FGM:
        return np.stack([either_copy(cdf), both_copies(cdf)], axis=axis)
    flat = cdf.reshape(1, -1)
    cdfs = rank_masses(flat, np.zeros(flat.shape), 1 - flat, order).clip(max=1)
    return np.moveaxis(cdfs.reshape(order, *cdf.shape), 0, axis)


def rank_sfs(sf: FloatArray, order: int, axis: int = 0) -> FloatArray:
    """Each rank's survival function from the loss's own, along a new axis."""
    if order == FGM:
        return np.stack([both_copies(sf), either_copy(sf)], axis=axis)
    return np.ascontiguousarray(np.flip(rank_cdfs(sf, order, axis), axis))


def rank_densities(below: FloatArray, above: FloatArray, order: int) -> FloatArray:
    """(ranks, ...): each rank's density over the loss's own, where its cdf and sf are those."""
    r = np.arange(order).reshape(-1, *[1] * below.ndim)
    if order == FGM:
        return 2 * np.stack([above, below])
    logs = special.xlogy(r, below) + special.xlogy(order - 1 - r, above)
    return np.exp(logs - special.betaln(r + 1, order - r))


def masses_on_each_side(masses: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mass strictly below and above each of (rows, m) sorted atoms, each from its own end."""
    below, above = np.zeros((2, *masses.shape))
    np.cumsum(masses[:, :-1], axis=1, out=below[:, 1:])
    above[:, :-1] = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    return below, above


def rank_pmfs(masses: FloatArray, order: int) -> FloatArray:
    """`rank_masses` of sorted atoms that hold all the mass (Section 6)."""
    return rank_masses(masses, *masses_on_each_side(masses), order)


def rank_moments(amounts: FloatArray, masses: FloatArray, centre: FloatArray, m: int) -> FloatArray:
    """(rows, 2, m + 1): those of the minimum and maximum about centres, from sorted atoms."""
    amounts, masses = np.broadcast_arrays(amounts, masses)
    out = np.ones((len(masses), FGM, m + 1))
    for part in slices(len(masses), _CACHED_MASSES // (FGM * masses.shape[1])):
        weighted, offsets = rank_pmfs(masses[part], FGM), amounts[part] - centre[part]
        for j in range(1, m + 1):
            weighted *= offsets[:, None]
            out[part, :, j] = weighted.sum(axis=2)
    return out


@lru_cache(maxsize=8)
def rank_mixing(fewer: int, order: int) -> FloatArray:
    """(fewer, order): the chance that a rank among some copies has each rank among more of them.

    So each rank of a lower order is that mixture of the ranks of a higher one.
    """
    r, s = np.arange(fewer)[:, None], np.arange(order)
    under, over = s - r, order - fewer - (s - r)  # These count the added copies on each side.
    logs = special.gammaln(s + 1) + special.gammaln(order - s)
    logs = (
        logs - special.gammaln(np.maximum(under + 1, 0)) - special.gammaln(np.maximum(over + 1, 0))
    )
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def concordances(order: int) -> FloatArray:
    """(order, order): P(U > V) - P(U < V), for uniforms of those ranks in two sets of copies."""
    at_least = np.cumsum(rank_mixing(order, 2 * order)[:, ::-1], axis=1)[:, ::-1]
    r = np.arange(order)[:, None]
    return np.asarray(2 * at_least[r, r + r.T + 1] - 1)
