"""Copulas with given Spearman correlations."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike
from scipy import special

from .. import checks
from ..copulas.atoms import Table
from ..copulas.base import Copula, checked_order, labels_of, state_law_of, with_labels, with_law
from ..copulas.combined import Blocks
from ..copulas.exchangeable import Exchangeable
from ..copulas.factor import Factor
from ..copulas.labels import places_by_name
from ..copulas.markov import Independence
from ..copulas.tree import Tree
from ..copulas.vectors import bits
from ..errors import InputError
from ..numerics.order_statistics import FGM
from .rank_correlations import with_rank_correlations
from .shortfall import SAME_RHO, strongest_rho, strongest_tree, warn_of_shortfall

_MOST_GENERAL = 14  # risks, whose 8,192 sign patterns and 91 pairs take about a second
_FEW_LINKED = 40  # risks at a higher order; more get a tree or a factor if that meets the matrix
_FACTOR_ROUNDS = 20  # each gains about a digit, where one factor fits

_RIDGE_RATIO = 10**0.5  # each ridge is near enough to the last for Newton's method
_RIDGES = _RIDGE_RATIO ** -np.arange(29.0)  # from 1 down to 1e-14
_NEWTON_STEPS = 50  # at most; it takes a few
_FLAT, _ROUND_OFF = 1e-14, 1e-15  # in the dual's slope and in its value, beside the weights
_SHORTEST_STEP = 1e-12  # of a line search
_LARGEST_WEIGHT = 1e6  # the target is then outside the valid set, and as near as floats can get
_OUTSIDE = 1e-3  # a miss that outlasts a ridge of this size shows such a target

_STRONGEST_COUPLING, _BISECTIONS = 200.0, 80  # past it, an exchangeable law is END or EPD
_BEYOND_ONE, _TYPED = 1e-9, 1e-6  # how far a computed, and a typed, correlation may be off


def _most_entropy(features: FloatArray, wanted: FloatArray) -> FloatArray:
    """The law of most entropy whose features have the wanted means, or the nearest that can be.

    A ridge on the dual makes it solvable in either case. As the ridge shrinks, the means go to the
    least-squares projection of `wanted` on the valid set.
    """
    weights = np.zeros(len(wanted))
    for ridge in _RIDGES:

        def dual(own: FloatArray, ridge: float = ridge) -> float:
            return float(special.logsumexp(features @ own) - own @ (wanted - ridge / 2 * own))

        for _ in range(_NEWTON_STEPS):
            law = special.softmax(features @ weights)
            means = law @ features
            centred = features - means
            slope = means - wanted + ridge * weights
            curve = (centred.T * law) @ centred + ridge * np.eye(len(wanted))
            step, size, before = np.linalg.solve(curve, slope), 1.0, dual(weights)
            if np.abs(slope).max() < _FLAT * (1 + np.abs(weights).max()):
                break
            slack = _ROUND_OFF * (1 + np.abs(weights).sum())
            while size > _SHORTEST_STEP and dual(weights - size * step) > before + slack:
                size /= 2
            weights = weights - size * step
        if np.abs(weights).max() > _LARGEST_WEIGHT:
            break
        if np.abs(means - wanted).max() > _OUTSIDE and ridge < _OUTSIDE:
            weights = weights * _RIDGE_RATIO  # there the weights grow as the ridge shrinks
    return np.asarray(law)


def _general(thetas: FloatArray) -> Copula:
    d = len(thetas)
    i, j = np.triu_indices(d, 1)
    signs = 1.0 - 2.0 * bits(np.arange(2 ** (d - 1)), d)  # the other half is their mirror image
    half = _most_entropy(signs[:, i] * signs[:, j], thetas[i, j]) / 2
    return Table(np.append(half, half[::-1]).reshape((2,) * d))


def _exchangeable(thetas: FloatArray) -> Copula:
    d, n = len(thetas), np.arange(len(thetas) + 1)
    feature = ((d - 2.0 * n) ** 2 - d) / (d * (d - 1.0))
    ways = -special.gammaln(n + 1) - special.gammaln(d - n + 1)
    wanted = thetas[np.triu_indices(d, 1)].mean()
    low, high = -_STRONGEST_COUPLING, _STRONGEST_COUPLING
    for _ in range(_BISECTIONS):
        law = special.softmax(ways + (low + high) / 2 * feature * d * d / 8)
        low, high = ((low + high) / 2, high) if law @ feature < wanted else (low, (low + high) / 2)
    return Exchangeable((law + law[::-1]) / 2)


def _one_factor(thetas: FloatArray, order: int) -> Copula:
    """Loadings by principal axes: the diagonal is replaced by their squares until they settle."""
    loadings = np.ones(len(thetas))
    for _ in range(_FACTOR_ROUNDS):
        values, vectors = np.linalg.eigh(thetas + np.diag(loadings**2 - np.diag(thetas)))
        loadings = (vectors[:, -1] * np.sqrt(max(values[-1], 0))).clip(-1, 1)
    return Factor(loadings if loadings.sum() >= 0 else -loadings, order)


def _matched(thetas: FloatArray, order: int) -> Copula:
    """`thetas` holds the correlations of the ranks, which at order 2 are the θ of pairs."""
    d, is_fgm = len(thetas), order == FGM
    linked = np.triu(thetas, 1) != 0
    if not linked.any():
        return Independence(d)
    if is_fgm and d <= _MOST_GENERAL:
        return _general(thetas)
    reach = np.maximum.accumulate(np.maximum((linked * np.arange(d)).max(axis=1), np.arange(d)))
    cuts = [0, *(np.flatnonzero(reach == np.arange(d)) + 1).tolist()]
    if len(cuts) > 2:
        return Blocks([_matched(thetas[a:b, a:b], order) for a, b in itertools.pairwise(cuts)])
    if not is_fgm and d <= _FEW_LINKED:
        return with_rank_correlations(thetas, order)
    ends = zip(*strongest_tree(np.abs(thetas)), strict=True)
    tree = Tree(d, {(int(i), int(j)): np.clip(thetas[i, j], -1, 1) for i, j in ends}, order)
    candidates = tree, _exchangeable(thetas) if is_fgm else _one_factor(thetas, order)
    asked = thetas * strongest_rho(order)
    np.fill_diagonal(asked, 1.0)
    best = min(candidates, key=lambda copula: float(np.sum((copula.spearman() - asked) ** 2)))
    if is_fgm or np.abs(best.spearman() - asked).max() <= SAME_RHO:
        return best
    return with_rank_correlations(thetas, order)


def match_spearman(matrix: ArrayLike, order: int = 2) -> Copula:
    """A copula with the Spearman correlations in `matrix`, a (d, d) array or a DataFrame.

    None can pass (order - 1) / (order + 1). At order 2 and up to d = 14 it is the one whose I has
    the most entropy. Above that, independent runs of risks become `Blocks`, and a larger run gets a
    `Tree` or an `Exchangeable`, whichever is nearer. At a higher order, a run gets a `Bernstein`
    whose ranks are those of a Gaussian copula, unless it has over 40 risks and a `Tree` or a
    `Factor` meets it. Within its top rank the risks are independent, so levels above 1 - 1 / order
    get less capital than under `GaussianCopula.from_spearman`, and warn of that.

    Where that misses a correlation, a `FitWarning` names the pair. A DataFrame's labels are
    matched to the names of a portfolio's risks.

    Examples:
        >>> round(fgm.match_spearman([[1, 0.2], [0.2, 1]]).theta([0, 1]), 6)
        0.6
    """
    asked = checks.numbers(matrix, "the Spearman matrix")
    if asked.ndim != 2 or len(asked) != asked.shape[1] or not asked.size:
        raise InputError(f"the Spearman matrix must be square, not of shape {asked.shape}")
    across, down = labels_of(matrix), labels_of(getattr(matrix, "T", None))
    if across and down:
        asked = asked[places_by_name(down, across, "the matrix's own columns")]
    labels = across or down
    return with_labels(match_named(asked, labels or range(len(asked)), order), labels)


def match_named(asked: FloatArray, names: Sequence[object], order: int = FGM) -> Copula:
    order = checked_order(order)
    lopsided = np.abs(asked - asked.T) > _TYPED
    faults = {
        "must lie between -1 and 1": np.abs(asked) > 1 + _BEYOND_ONE,
        "must be 1, on the diagonal": np.diag(np.abs(np.diag(asked) - 1) > _TYPED),
        "differs from its mirror image, but the matrix must be symmetric": lopsided,
    }
    for fault, cells in faults.items():
        for i, j in np.argwhere(cells)[:1]:
            raise InputError(
                f"the correlation of {names[i]} and {names[j]}, {asked[i, j]:g}, {fault}"
            )
    thetas = (asked + asked.T) * ((order + 1) / (order - 1) / 2)
    if order > FGM:
        np.fill_diagonal(thetas, 1.0)
    copula = _matched(thetas, order)
    reached = copula.spearman()
    warn_of_shortfall(asked, reached, np.abs(asked - reached) > SAME_RHO, names, order=order)
    if order > FGM and (np.triu(reached, 1) > SAME_RHO).any():
        return with_law(copula, replace(state_law_of(copula), matched_order=order))
    return copula
