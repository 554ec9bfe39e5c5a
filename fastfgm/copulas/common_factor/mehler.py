"""Covariances under a Gaussian or t copula, by Mehler's formula.

For standard normal X and Y with the correlation ρ, and the orthonormal Hermite polynomials H_n,

    E f(X) g(Y) = Σ_n ρ^n E[f(X) H_n(X)] E[g(Y) H_n(Y)].

A function that is given by its means in the states of a `NormalGrid` has those coefficients too:
they are its coefficients as a function of the state's mean, over the n-th power of that mean's
standard deviation. This needs no factors, so it is exact for any matrix. A t copula is a mixture
of Gaussian ones over its common scale.
"""

import math
from collections.abc import Iterator

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.threads import slices

from .elliptical_model import EllipticalModel
from .normal_forms import normal_chances
from .structures import Structure

# Over the basis's variance. The states' grid resolves so many polynomials, and unless the copula is
# regularized, no correlation raised to that power is above 1e-11.
_MOST_TERMS = 17.0
_NEGLIGIBLE = 1e-16  # Of a function's mean square, for the square of a coefficient.
_QUIET_TERMS = 4  # The series ends after so many negligible terms in a row.
_VALUES_AT_ONCE = 2**22  # They take 32 MiB.


def _terms(
    model: EllipticalModel, values: FloatArray, risks: int
) -> Iterator[tuple[int, FloatArray]]:
    """Each power n, with (rows, strata) coefficients, times the roots of the strata's chances."""
    grid, strata = model.normal_grid, list(model.pair_strata())
    spread, chances = math.sqrt(1 - grid.width**2), normal_chances(grid)
    scores, sizes = grid.means / spread, values**2 @ np.abs(model.basis.chances)
    for part in slices(len(strata), _VALUES_AT_ONCE / max(len(values) * grid.size, risks)):
        given = np.stack([values @ matrix.T * math.sqrt(p) for p, matrix in strata[part]], axis=1)
        earlier, weights, quiet = np.zeros_like(chances), chances, 0
        for n in range(math.ceil(_MOST_TERMS / grid.width**2)):
            coefficients = given @ weights / spread**n
            yield n, coefficients
            is_quiet = ((coefficients**2).sum(axis=1) <= _NEGLIGIBLE * sizes).all()
            if (quiet := quiet + 1 if is_quiet else 0) == _QUIET_TERMS:
                break
            earlier, weights = (
                weights,
                (scores * weights - math.sqrt(n) * earlier) / math.sqrt(n + 1),
            )


def covariances(model: EllipticalModel, structure: Structure, values: FloatArray) -> FloatArray:
    """For (risks, states) values. `structure` is the true one, where the model's is regularized."""
    correlations, out = structure.matrix(), np.zeros((len(values), len(values)))
    powers = np.ones(out.shape)
    for n, coefficients in _terms(model, values, len(values)):
        powers = powers * correlations if n else np.ones(out.shape)
        out += powers * (coefficients @ coefficients.T)
    return out


def covariance_sum(
    model: EllipticalModel, structure: Structure, values: FloatArray, rows: IntArray
) -> float:
    terms = _terms(model, values, len(rows))
    return math.fsum(structure.pair_sum(of_rows[rows], n).sum() for n, of_rows in terms) / 2
