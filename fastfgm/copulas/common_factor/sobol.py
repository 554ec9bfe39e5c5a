"""Quasi-random states for a matrix that has too many factors for a product rule.

The matrix is B Bᵀ + D, with D diagonal. The residuals D are integrated exactly, and the common
parts B z are taken at scrambled Sobol points z. The factors are rotated so that the first drives
the total and the others come in order of their effect, since Sobol's first coordinates are the most
even. The first is also drawn more widely and further out, with likelihood ratios as the weights, so
that many points lie in the tail.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ...numerics import special
from .normal_forms import Points
from .structures import FullMatrix

# The mean and the standard deviation that the first factor is drawn with. A quarter of the points
# then have scores from 2 to 3.5, where capital is set, and its weights stay under 3.
# The next two are widened as well, since a tail that is ruled by one heavy risk lies off the first.
# On such books that cuts the error up to tenfold. Widening more of them makes the weights too
# uneven.
_SHIFT, _WIDENINGS = 1.3, (1.7, 1.4, 1.4)
_LEAST_SPREAD = 1e-3  # Of the largest. A smaller risk is ranked as if it had this size.
_BITS = 30  # SciPy's points are multiples of 2 ** -bits, and may be 0.
# A stratum gets points in proportion to the first power of its chance, over the second of the
# chance of all up to it. So rare ones get more, and most of all the early ones, which hold the
# joint tail.
_STRATUM_POWER, _TAIL_POWER = 0.5, 0.25


def _dyadic(shares: FloatArray) -> FloatArray:
    """Powers of 2 that add up to 1, and are near the shares in proportion, by Huffman's method.

    The Sobol points that fall in an aligned interval of such a length are evenly spread themselves.
    """
    out, groups = np.ones(len(shares)), [(share, [i]) for i, share in enumerate(shares.tolist())]
    heapq.heapify(groups)
    while len(groups) > 1:
        (least, members), (second, others) = heapq.heappop(groups), heapq.heappop(groups)
        out[members + others] /= 2
        heapq.heappush(groups, (least + second, members + others))
    return out


class Sampler:
    def __init__(self, matrix: FullMatrix, spreads: FloatArray) -> None:
        """`spreads` says how strongly the total depends on each score."""
        common = matrix.correlations - np.diag(matrix.residuals)
        with_total = common @ spreads
        first = with_total / np.sqrt(max(float(spreads @ with_total), TINY))
        if not np.all(first**2 <= np.diag(common) * (1 + _LEAST_SPREAD)):
            # The common parts cancel in the total, but for round-off.
            first = np.zeros(matrix.size)
        sizes = np.maximum(np.abs(spreads), _LEAST_SPREAD * np.abs(spreads).max() or 1.0)
        values, vectors = np.linalg.eigh((common - np.outer(first, first)) * np.outer(sizes, sizes))
        # The signs are fixed, so that the points move little if the spreads do.
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(matrix.size)])
        others = vectors * np.sqrt(values.clip(0)) / sizes[:, None]
        self._factors = np.vstack([first, others.T[::-1]])
        """(factors, risks): Bᵀ."""

    def strata(
        self, count: int, scramble: int, chances: FloatArray
    ) -> Iterator[tuple[int, Points]]:
        """`count` points, each of which also picks one of some strata, which have those chances.

        It gives each stratum that has any points. All their weights add up to 1.
        """
        from scipy.stats import qmc

        has_strata = len(chances) > 1
        engine = qmc.Sobol(len(self._factors) + has_strata, bits=_BITS, rng=scramble)
        levels = engine.random(count) + 0.5 ** (_BITS + 1)
        shares = _dyadic(chances**_STRATUM_POWER / np.cumsum(chances) ** _TAIL_POWER)
        order = np.argsort(-shares, kind="stable")  # The largest come first, to align them all.
        strata = order[np.searchsorted(np.cumsum(shares[order])[:-1], levels[:, int(has_strata)])]
        scores = special.ndtri(np.delete(levels, 1, axis=1) if has_strata else levels)
        leading = scores[:, : len(_WIDENINGS)]
        moved = leading * _WIDENINGS[: leading.shape[1]]
        moved[:, 0] += _SHIFT
        weights = np.exp((leading**2 - moved**2).sum(axis=1) / 2) * (chances / shares)[strata]
        leading[:] = moved
        means, weights = scores @ self._factors, weights / weights.sum()
        for stratum in np.unique(strata).tolist():
            yield stratum, Points(means[strata == stratum], weights[strata == stratum])
