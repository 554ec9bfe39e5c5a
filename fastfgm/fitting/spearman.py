"""Copulas with given Spearman correlations."""

import itertools
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .. import checks
from ..copulas.atoms import Table, bits
from ..copulas.base import Copula
from ..copulas.combined import Blocks
from ..copulas.exchangeable import Exchangeable
from ..copulas.markov import Independence
from ..copulas.tree import Tree
from ..errors import InputError
from .shortfall import strongest_tree, warn_of_shortfall

_MOST_GENERAL = 14


def _most_entropy(features: Array, wanted: Array, prior: Any = 0.0) -> Array:
    """The law of most entropy whose features have the wanted means, or the nearest that can be.

    A ridge on the dual makes it solvable in either case. As the ridge shrinks, the means go to the
    least-squares projection of `wanted` on the valid set.
    """
    weights = np.zeros(len(wanted))
    for ridge in np.geomspace(1, 1e-14, 29):

        def dual(own: Array, ridge: float = ridge) -> float:
            return float(
                special.logsumexp(features @ own + prior) - own @ (wanted - ridge / 2 * own)
            )

        for _ in range(50):
            law = special.softmax(features @ weights + prior)
            means = law @ features
            centred = features - means
            slope = means - wanted + ridge * weights
            curve = (centred.T * law) @ centred + ridge * np.eye(len(wanted))
            step, size, before = np.linalg.solve(curve, slope), 1.0, dual(weights)
            if np.abs(slope).max() < 1e-14 * (1 + np.abs(weights).max()):
                break
            while size > 1e-12 and dual(weights - size * step) > before + 1e-15 * (
                1 + np.abs(weights).sum()
            ):
                size /= 2
            weights = weights - size * step
        if np.abs(weights).max() > 1e6:  # outside the valid set, and as near as floats can get
            break
        if np.abs(means - wanted).max() > 1e-3 and ridge < 1e-3:
            weights = weights * 10**0.5  # there the weights grow as the ridge shrinks
    return np.asarray(law)


def _general(thetas: Array) -> Copula:
    d = len(thetas)
    i, j = np.triu_indices(d, 1)
    signs = 1.0 - 2.0 * bits(np.arange(2 ** (d - 1)), d)  # the other half is their mirror image
    half = _most_entropy(signs[:, i] * signs[:, j], thetas[i, j]) / 2
    return Table(np.append(half, half[::-1]).reshape((2,) * d))


def _exchangeable(thetas: Array) -> Copula:
    d, n = len(thetas), np.arange(len(thetas) + 1)
    feature = ((d - 2.0 * n) ** 2 - d) / (d * (d - 1.0))
    ways = -special.gammaln(n + 1) - special.gammaln(d - n + 1)
    wanted, low, high = thetas[np.triu_indices(d, 1)].mean(), -200.0, 200.0
    for _ in range(80):
        law = special.softmax(ways + (low + high) / 2 * feature * d * d / 8)
        low, high = ((low + high) / 2, high) if law @ feature < wanted else (low, (low + high) / 2)
    return Exchangeable((law + law[::-1]) / 2)


def _matched(thetas: Array) -> Copula:
    d = len(thetas)
    linked = np.triu(thetas, 1) != 0
    if not linked.any():
        return Independence(d)
    if d <= _MOST_GENERAL:
        return _general(thetas)
    reach = np.maximum.accumulate(np.maximum((linked * np.arange(d)).max(axis=1), np.arange(d)))
    cuts = [0, *(np.flatnonzero(reach == np.arange(d)) + 1).tolist()]
    if len(cuts) > 2:
        return Blocks([_matched(thetas[a:b, a:b]) for a, b in itertools.pairwise(cuts)])
    ends = zip(*strongest_tree(np.abs(thetas)), strict=True)
    tree = Tree(d, {(int(i), int(j)): np.clip(thetas[i, j], -1, 1) for i, j in ends})
    candidates = tree, _exchangeable(thetas)
    return min(candidates, key=lambda copula: float(np.sum((3 * copula.spearman() - thetas) ** 2)))


def match_spearman(matrix: Any) -> Copula:
    """A copula with the Spearman correlations in `matrix`, a (d, d) array or a DataFrame.

    Up to d = 14 it is the one whose I has the most entropy. Above that, independent runs of risks
    become `Blocks`, and a larger run gets a `Tree` or an `Exchangeable`, whichever is nearer.
    Where that misses a correlation, a `FitWarning` names the pair.
    """
    asked = checks.numbers(matrix, "the Spearman matrix")
    if asked.ndim != 2 or len(asked) != asked.shape[1] or not asked.size:
        raise InputError(f"the Spearman matrix must be square, not of shape {asked.shape}")
    names = list(getattr(matrix, "columns", range(len(asked))))
    index = list(getattr(matrix, "index", names)) if hasattr(matrix, "columns") else names
    if index != names and set(index) == set(names):
        asked = asked[[index.index(name) for name in names]]
    return match_named(asked, names)


def match_named(asked: Array, names: list[Any]) -> Copula:
    faults = {
        "must lie between -1 and 1": np.abs(asked) > 1 + 1e-9,
        "must be 1, on the diagonal": np.diag(np.abs(np.diag(asked) - 1) > 1e-6),
        "differs from its mirror image, but the matrix must be symmetric": np.abs(asked - asked.T)
        > 1e-6,
    }
    for fault, cells in faults.items():
        for i, j in np.argwhere(cells)[:1]:
            raise InputError(
                f"the correlation of {names[i]} and {names[j]}, {asked[i, j]:g}, {fault}"
            )
    copula = _matched(1.5 * (asked + asked.T))
    reached = copula.spearman()
    warn_of_shortfall(asked, reached, np.abs(asked - reached) > 5e-4, names)
    return copula
