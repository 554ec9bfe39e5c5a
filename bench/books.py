"""The books that the benchmarks, and some tests, run on."""

import numpy as np
from numpy.typing import NDArray
from scipy import special


def book(d: int, width: int, seed: int = 0, no_claim: float = 0.0) -> NDArray[np.float64]:
    """Cell masses of d different gamma laws, with `no_claim` more mass at 0."""
    rng = np.random.default_rng(seed)
    shape = rng.uniform(1.5, 6, (d, 1))
    mean = rng.uniform(0.03, 0.2, (d, 1)) * width
    pmfs = np.empty((d, width))
    for first in range(0, d, 1000):
        rows = slice(first, first + 1000)
        cdf = special.gammainc(shape[rows], np.arange(width + 1) * (shape / mean)[rows])
        pmfs[rows] = np.diff(cdf, axis=1).clip(0)
    pmfs *= (1 - no_claim) / pmfs.sum(axis=1, keepdims=True)
    pmfs[:, 0] += no_claim
    return pmfs


def lognormal_moments(d: int, seed: int = 0) -> list[tuple[float, float]]:
    """Means from 1 to 10, with coefficients of variation from 0.3 to 1."""
    rng = np.random.default_rng(seed)
    return list(zip(rng.uniform(1, 10, d).tolist(), rng.uniform(0.3, 1, d).tolist(), strict=True))
