"""The laws of the order statistics of independent copies of a loss (the paper's Section 2.1).

*Rank* 0 is the minimum of two copies, and rank 1 is the maximum. Arrays that hold a value for each
have an axis of length `RANKS`. Every formula here is a sum of positive terms, so tails keep their
digits. The paper's p_min = 2 p - p_max would cancel there.
"""

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

RANKS = 2

_CACHED_ATOMS = 30_000  # taken at once, so that their powers stay in a core's cache


def both_copies(p: FloatArray) -> FloatArray:
    """The chance that both copies are in a tail of mass p: the minimum's sf, the maximum's cdf."""
    return p * p


def either_copy(p: FloatArray) -> FloatArray:
    """The chance that one at least is: the maximum's sf, the minimum's cdf."""
    return p * (2 - p)


def rank_cdfs(cdf: FloatArray, axis: int = 0) -> FloatArray:
    """Each rank's cdf from the loss's own, along a new axis."""
    return np.stack([either_copy(cdf), both_copies(cdf)], axis=axis)


def rank_sfs(sf: FloatArray, axis: int = 0) -> FloatArray:
    """Each rank's survival function from the loss's own, along a new axis."""
    return np.stack([both_copies(sf), either_copy(sf)], axis=axis)


def rank_masses(masses: FloatArray, below: FloatArray, above: FloatArray) -> FloatArray:
    """(rows, ranks, m), for (rows, m) atoms with that mass strictly below and above each."""
    return np.stack([2 * above + masses, 2 * below + masses], axis=1) * masses[:, None]


def rank_pmfs(masses: FloatArray) -> FloatArray:
    """`rank_masses` of sorted atoms that hold all the mass (Section 6)."""
    below, above = np.zeros((2, *masses.shape))
    np.cumsum(masses[:, :-1], axis=1, out=below[:, 1:])
    above[:, :-1] = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    return rank_masses(masses, below, above)


def rank_moments(amounts: FloatArray, masses: FloatArray, centre: FloatArray, m: int) -> FloatArray:
    """(rows, ranks, m + 1): moments about a (rows, 1) centre, from sorted atoms."""
    amounts, masses = np.broadcast_arrays(amounts, masses)
    out = np.ones((len(masses), RANKS, m + 1))
    for part in slices(len(masses), _CACHED_ATOMS // masses.shape[1]):
        weighted, offsets = rank_pmfs(masses[part]), amounts[part] - centre[part]
        for j in range(1, m + 1):
            weighted *= offsets[:, None]
            out[part, :, j] = weighted.sum(axis=2)
    return out
