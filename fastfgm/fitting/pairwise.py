"""Gaussian, t, Gumbel and Clayton copulas, fitted to a history by pairwise likelihood.

That is the sum of the log likelihoods of all pairs of columns. It is consistent, loses little
beside the full likelihood, and unlike that stays a low-dimensional integral where there are ties.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..copulas.base import Copula
from ..copulas.common_factor.archimedean import ClaytonCopula, GumbelCopula
from ..copulas.common_factor.elliptical import elliptical_copula
from ..copulas.common_factor.generators import Clayton, Gumbel
from ..copulas.common_factor.matrices import nearest_matrix, negative_eigenvalue, structure_of
from ..errors import FitWarning, warn
from .pairs import (
    ArchimedeanPairs,
    EllipticalPairs,
    Intervals,
    PairFamily,
    PairLikelihood,
    on_latent_scale,
)

FAMILIES = "gaussian", "t", "gumbel", "clayton", "flipped-clayton"

# The ranges that are searched. Each end is as strong or as weak as any history can tell apart.
_MOST_CORRELATION = 0.99999
_FEWEST_DF, _MOST_DF = 1.0, 200.0
_LEAST_TAU, _MOST_TAU = 1e-6, 0.99
_PRECISION = 1e-5  # Of a parameter. Its standard error is a hundred times that in a million rows.
_DF_PRECISION = 1e-3  # Of 1 / df, whose standard error is far larger.
_ROUNDS = 2  # Of fitting df and the correlations in turn. Each hardly depends on the other.
_NOTABLE_CHANGE = 0.01  # In a correlation, where the pairs' fits do not make a valid matrix.


class PairwiseFit(NamedTuple):
    copula: Copula
    family: PairFamily
    parameters: FloatArray
    """(d, d): that of each pair."""
    free_parameters: int


def _best(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Where it is greatest, by Brent's method."""
    from scipy.optimize import minimize_scalar

    options = {"xatol": precision}
    found = minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options=options
    )
    return float(found.x)


def _likelihoods(
    family: PairFamily, columns: Sequence[Intervals]
) -> Iterator[tuple[tuple[int, int], PairLikelihood]]:
    """One pair at a time, but for any with a constant column, which tells nothing."""
    latent = [on_latent_scale(family, column) for column in columns]
    varied = [k for k, column in enumerate(columns) if column.low.any()]
    for i, j in itertools.combinations(varied, 2):
        yield (i, j), PairLikelihood(family, latent[i], latent[j])


def log_likelihood(
    family: PairFamily, columns: Sequence[Intervals], parameters: FloatArray
) -> float:
    each = _likelihoods(family, columns)
    return math.fsum(likelihood(float(parameters[pair])) for pair, likelihood in each)


def pair_correlations(columns: Sequence[Intervals], df: float = math.inf) -> FloatArray:
    """Each from its own pair alone, so that they need not make a valid matrix."""
    matrix = np.eye(len(columns))
    for (i, j), likelihood in _likelihoods(EllipticalPairs(df), columns):
        matrix[i, j] = matrix[j, i] = _best(
            likelihood, -_MOST_CORRELATION, _MOST_CORRELATION, _PRECISION
        )
    return matrix


def _best_df(columns: Sequence[Intervals], matrix: FloatArray) -> float:
    def at(inverse: float) -> float:
        return log_likelihood(EllipticalPairs(1 / inverse), columns, matrix)

    return 1 / _best(at, 1 / _MOST_DF, 1 / _FEWEST_DF, _DF_PRECISION)


def _elliptical(columns: Sequence[Intervals], has_df: bool) -> PairwiseFit:
    d, df, matrix = len(columns), math.inf, pair_correlations(columns)
    for _ in range(_ROUNDS if has_df else 0):
        df = _best_df(columns, matrix)
        matrix = pair_correlations(columns, df)
    if negative_eigenvalue(matrix) is not None:
        of_pairs, matrix = matrix, nearest_matrix(matrix)
        if (change := np.abs(matrix - of_pairs).max()) > _NOTABLE_CHANGE:
            warn(
                "the pairs' own correlations make no valid matrix, so the nearest valid one is "
                f"used, which changes one by {change:.2g}; the history has few rows or many ties "
                "for so many columns",
                FitWarning,
            )
    parameters = matrix.clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    copula = elliptical_copula(structure_of(matrix), df)
    return PairwiseFit(copula, EllipticalPairs(df), parameters, d * (d - 1) // 2 + has_df)


def _archimedean(columns: Sequence[Intervals], name: str) -> PairwiseFit:
    """It is searched by Kendall's τ, whose range is bounded."""
    d, is_gumbel, is_flipped = len(columns), name == "gumbel", name == "flipped-clayton"
    family = ArchimedeanPairs(Gumbel if is_gumbel else Clayton, is_flipped)

    def theta_at(tau: float) -> float:
        return 1 / (1 - tau) if is_gumbel else 2 * tau / (1 - tau)

    def at(tau: float) -> float:
        return log_likelihood(family, columns, np.full((d, d), theta_at(tau)))

    tau = _best(at, _LEAST_TAU, _MOST_TAU, _PRECISION)
    theta = theta_at(tau if at(tau) > 0 else 0.0)
    copula = GumbelCopula(d, theta) if is_gumbel else ClaytonCopula(d, theta, is_flipped)
    return PairwiseFit(copula, family, np.full((d, d), max(theta, theta_at(_LEAST_TAU))), 1)


def fit_pairwise(columns: Sequence[Intervals], family: str) -> PairwiseFit:
    """For one of `FAMILIES`."""
    if family in ("gaussian", "t"):
        return _elliptical(columns, has_df=family == "t")
    return _archimedean(columns, family)
