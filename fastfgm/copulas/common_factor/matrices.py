"""From a correlation matrix to a `Structure`: checking, repairing and finding its factors."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.typing import ArrayLike

from ... import checks
from ...errors import FitWarning, InputError, warn
from .structures import FullMatrix, OneFactor, Sectors, Structure

_SAME = 1e-12  # Two correlations this near differ by round-off alone.
# A matrix that was typed or saved is symmetric, with a unit diagonal, to within this.
_TYPED = 1e-6
_ROUND_OFF_A_RISK = 1e-12  # In an eigenvalue, for each row of the matrix.
_DIAGONAL_TOLERANCE = 1e-10  # The search for the nearest matrix stops when its diagonal is so near.


def _pair(i: int, j: int, labels: Sequence[Hashable] | None) -> str:
    return f"for {labels[i]} and {labels[j]}" if labels else f"at [{i}, {j}]"


def checked_matrix(
    given: ArrayLike, name: str, labels: Sequence[Hashable] | None = None
) -> FloatArray:
    """A symmetric copy with entries from -1 to 1. It may still have a negative eigenvalue."""
    matrix = checks.numbers(given, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        hint = "; for one correlation that all pairs share, use from_loadings with its square root"
        raise InputError(
            f"{name} must be square, not of shape {matrix.shape}{hint * (not matrix.ndim)}"
        )
    faults = {
        "have entries between -1 and 1": ~(np.abs(matrix) <= 1 + _TYPED),
        "be 1 on its diagonal": np.diag(np.diag(matrix) < 1 - _TYPED),
        "be symmetric": np.abs(matrix - matrix.T) > _TYPED,
    }
    for rule, breaks in faults.items():
        for i, j in np.argwhere(breaks)[:1].tolist():
            is_even = matrix[j, i] == matrix[i, j]
            mirror = "" if is_even else f", and {matrix[j, i]:g} the other way round"
            raise InputError(
                f"{name} must {rule}, but has {matrix[i, j]:g} {_pair(i, j, labels)}{mirror}"
            )
    symmetric = ((matrix + matrix.T) / 2).clip(-1, 1)
    np.fill_diagonal(symmetric, 1.0)
    return symmetric


def negative_eigenvalue(matrix: FloatArray) -> float | None:
    least = float(np.linalg.eigvalsh(matrix)[0])
    return least if least < -_ROUND_OFF_A_RISK * len(matrix) else None


def valid_matrix(
    matrix: FloatArray, name: str, nearest: bool, labels: Sequence[Hashable] | None = None
) -> FloatArray:
    """The same, if some risks can have those correlations. Otherwise the nearest, or an error."""
    if (least := negative_eigenvalue(matrix)) is None:
        return matrix
    fault = (
        f"{name} is not a valid correlation matrix, since its smallest eigenvalue is {least:.3g}"
    )
    if not nearest:
        raise InputError(
            f"{fault}; no risks can have all those correlations at once. Correct it, or take the "
            "nearest valid matrix with nearest=True (--nearest)"
        )
    repaired = nearest_matrix(matrix)
    changes = np.abs(repaired - matrix)
    i, j = divmod(int(np.triu(changes).argmax()), len(matrix))
    warn(
        f"{fault}. The nearest valid one is used, at a Frobenius distance of "
        f"{np.linalg.norm(changes):.3g}. Its largest change is from {matrix[i, j]:.4g} to "
        f"{repaired[i, j]:.4g}, {_pair(i, j, labels)}",
        FitWarning,
    )
    return repaired


def nearest_matrix(matrix: FloatArray) -> FloatArray:
    """In the Frobenius norm, by a quasi-Newton method on the dual problem (Malick, 2004).

    The answer is the positive part of the matrix plus some diagonal. That diagonal minimizes a
    convex function, whose gradient is how far the answer's own diagonal is from 1.
    """
    from scipy.optimize import minimize

    def positive_part(shifts: FloatArray) -> FloatArray:
        values, vectors = np.linalg.eigh(matrix + np.diag(shifts))
        return np.asarray(vectors * values.clip(0) @ vectors.T)

    def dual(shifts: FloatArray) -> tuple[float, FloatArray]:
        part = positive_part(shifts)
        change = np.vdot(part - matrix, part + matrix) / 2
        return float(change - shifts.sum()), np.diag(part) - 1

    options = {"ftol": 0.0, "gtol": _DIAGONAL_TOLERANCE}
    best = minimize(dual, np.zeros(len(matrix)), jac=True, method="L-BFGS-B", options=options)
    part = positive_part(best.x)
    scales = np.sqrt(np.diag(part))
    return checked_matrix(part / np.outer(scales, scales), "the nearest matrix")


# Recognizing factors


def structure_of(matrix: FloatArray) -> Structure:
    """For a valid matrix. It has one factor, or sectors, if they give that matrix exactly."""
    if (loadings := _one_factor(matrix)) is not None:
        return OneFactor(loadings)
    return _independent_factors(matrix) or _equal_blocks(matrix) or FullMatrix(matrix)


def _one_factor(matrix: FloatArray) -> FloatArray | None:
    """Its loadings. With ρ_ij = a_i a_j, any three linked risks give a_i² = ρ_ij ρ_ik / ρ_jk."""
    links = matrix - np.eye(len(matrix))
    i, j = np.unravel_index(np.abs(links).argmax(), links.shape)
    if not links[i, j]:
        return np.zeros(len(matrix))
    k = np.abs(links[i] * links[j]).argmax()
    square = (
        links[i, j] * links[i, k] / links[j, k] if links[i, k] * links[j, k] else abs(links[i, j])
    )
    if square <= 0:
        return None
    loadings = links[i] / math.sqrt(square)
    loadings[i] = math.sqrt(square)
    loadings = loadings.clip(-1, 1) * math.copysign(1, loadings.sum())
    return loadings if np.abs(OneFactor(loadings).matrix() - matrix).max() <= _SAME else None


def _independent_factors(matrix: FloatArray) -> Structure | None:
    """Groups that are uncorrelated with one another, and have one factor each."""
    from scipy.sparse.csgraph import connected_components

    if matrix.all():
        return None
    count, groups = connected_components(matrix != 0, directed=False)
    loadings = np.zeros(len(matrix))
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        if (of_group := _one_factor(matrix[np.ix_(members, members)])) is None:
            return None
        loadings[members] = of_group
    return Sectors(loadings, groups.astype(np.int64), OneFactor(np.zeros(count)))


def _alike(matrix: FloatArray) -> IntArray:
    """For each risk, the first that is positively correlated with it and alike in all else."""
    firsts, sums = np.arange(len(matrix)), matrix.sum(axis=1)
    for i in range(len(matrix)):
        if firsts[i] == i:
            has_same_sum = np.abs(sums - sums[i]) <= _SAME * len(matrix)
            others = np.flatnonzero(has_same_sum & (matrix[i] > 0) & (firsts > i))
            differences = np.abs(matrix[others] - matrix[i])
            differences[:, i] = differences[np.arange(len(others)), others] = 0.0
            firsts[others[differences.max(axis=1) <= _SAME]] = i
    return firsts


def _equal_blocks(matrix: FloatArray) -> Structure | None:
    """Groups with one correlation within each, and one between each two."""
    firsts, sectors = np.unique(_alike(matrix), return_inverse=True)
    if len(firsts) == len(matrix):
        return None
    lasts = np.empty_like(firsts)
    lasts[sectors] = np.arange(len(matrix))
    loadings = np.sqrt(matrix[firsts, lasts])
    among = matrix[np.ix_(firsts, firsts)] / np.outer(loadings, loadings)
    np.fill_diagonal(among, 1.0)
    if negative_eigenvalue(among) is not None:
        return None
    structure = in_sectors(loadings[sectors], sectors, among.clip(-1, 1))
    # If the sectors must be sampled too, they are worth having only where they are far fewer.
    return None if structure.sampled and 2 * len(firsts) > len(matrix) else structure


def in_sectors(loadings: FloatArray, sectors: IntArray, among: FloatArray | float) -> Structure:
    """Risks that load on their sectors' factors, given a valid matrix or one correlation ≥ 0."""
    count = int(sectors.max()) + 1
    if isinstance(among, float):
        if among == 1 or count == 1:
            return OneFactor(loadings)
        return _balanced(loadings, sectors, OneFactor(np.full(count, math.sqrt(among))))
    # Sectors with a correlation of 1 or -1 have the same factor.
    same = (np.abs(among) >= 1 - _SAME).argmax(axis=0)
    loadings = loadings * np.sign(among[same, np.arange(count)])[sectors]
    kept, sectors = np.unique(same[sectors], return_inverse=True)
    if len(kept) == 1:
        return OneFactor(loadings)
    if len(kept) == len(sectors):
        whole = among[np.ix_(kept[sectors], kept[sectors])] * np.outer(loadings, loadings)
        np.fill_diagonal(whole, 1.0)
        return structure_of(whole)
    return _balanced(loadings, sectors, structure_of(among[np.ix_(kept, kept)]))


def _balanced(loadings: FloatArray, sectors: IntArray, among: Structure) -> Sectors:
    """A risk that is alone in its sector may have its residual there or in itself.

    It is shared evenly between the two, so that neither is narrow even if the loading is 1.
    """
    is_alone = np.bincount(sectors)[sectors] == 1
    alone, given = sectors[is_alone], loadings[is_alone]
    if not len(alone):
        return Sectors(loadings, sectors, among)
    balanced = np.sqrt(np.abs(given) * np.sqrt(1 - among.residuals[alone]))
    factors, loadings = np.ones(among.size), loadings.copy()
    factors[alone] = np.divide(given, balanced, out=np.zeros(len(alone)), where=balanced > 0)
    loadings[is_alone] = balanced
    return Sectors(loadings, sectors, among.rescaled(factors))
