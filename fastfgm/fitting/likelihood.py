"""Maximum likelihood fits of FGM copulas to a loss history.

With z = 1 - F(x-) - F(x) for each observed loss, a row's likelihood is E ∏ (1 + (1 - 2 I_k) z_k).
That is exact with ties and zeros, and concave in the law of I.
"""

from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..copulas.atoms import Table
from ..copulas.base import Copula
from ..copulas.exchangeable import Exchangeable
from ..copulas.markov import Markov
from ..copulas.tree import Tree
from ..copulas.vectors import bits
from ..errors import InputError
from ..settings import Settings
from .shortfall import (
    strongest_tree,
)

# The general family has 2 ** d parameters, which ordinary histories support only for a small d.
_MOST_GENERAL_BY_DEFAULT, _MOST_GENERAL = 6, 10
_LIKELIHOOD_BYTES = 24.0  # held for each row and parameter

_BARRIERS = np.geomspace(1e-2, 1e-12, 6)  # each is near enough to the last for Newton's method
_NEWTON_STEPS = 60  # at most; it takes about ten
_TO_BOUNDARY = 0.99  # the part of the way to a weight of 0 that one step may go
_SHORTEST_STEP = 1e-9  # of a line search, past which round-off decides
_ROUND_OFF = 1e-15  # in the mean log likelihood

_ALPHA_STEP = 0.1  # of a first scan, since the likelihood need not have one peak in alpha
_ALPHA_TOLERANCE = 1e-9  # about the root of round-off, which is all that a flat peak allows
_BISECTIONS, _THETA_DIGITS = 45, 12  # for an edge's θ, which may then be just ±1
LEAST_SPREAD = 1e-100  # of a constant column's scores; its square is still above 0


def scores(losses: FloatArray) -> FloatArray:
    """z, for each loss."""
    z = np.empty(losses.shape, order="F")
    for k, column in enumerate(losses.T):
        _, at, counts = np.unique(column, return_inverse=True, return_counts=True)
        z[:, k] = 1 - ((2 * np.cumsum(counts) - counts) / len(column))[at]
    return z


def _best_weights(
    likelihoods: FloatArray, constraints: FloatArray, start: FloatArray
) -> FloatArray:
    """Weights ≥ 0 that maximize Σ log(likelihoods @ w) and keep constraints @ w, by a barrier."""
    w, n = start, len(likelihoods)
    for barrier in _BARRIERS / len(w):

        def gain(w: FloatArray, barrier: float = barrier) -> float:
            return float(np.log(likelihoods @ w).mean() + barrier * np.log(w).sum())

        for _ in range(_NEWTON_STEPS):  # Newton's method, in steps relative to w
            shares = likelihoods / (likelihoods @ w)[:, None]
            slope = shares.mean(axis=0) * w + barrier
            curve = shares.T @ shares * np.outer(w, w) / n + barrier * np.eye(len(w))
            scale = np.diag(curve) ** -0.5
            free = np.linalg.svd(constraints * w * scale)[2][len(constraints) :] * scale
            step = np.linalg.solve(free @ curve @ free.T, free @ slope) @ free
            size, before = min(1, _TO_BOUNDARY / max(-step.min(), _SHORTEST_STEP)), gain(w)
            while size > _SHORTEST_STEP and gain(w * (1 + size * step)) < before - _ROUND_OFF:
                size /= 2
            w = w * (1 + size * step)
            if slope @ step < (barrier + _ROUND_OFF) / 10:
                break
    return w


def _reserve(z: FloatArray, columns: int) -> None:
    Settings.resolve().reserve(
        _LIKELIHOOD_BYTES * len(z) * columns, "this fit", "use family='tree'"
    )


def _general(z: FloatArray) -> Copula:
    d = z.shape[1]
    if d > _MOST_GENERAL:
        raise InputError(
            f"the general family has 2^d parameters and is fitted up to d = {_MOST_GENERAL}; "
            f"at d = {d} use 'tree', 'markov' or 'exchangeable'"
        )
    _reserve(z, 2**d)
    likelihoods = np.ones((len(z), 1))
    for column in z.T:
        pair = np.stack([1 + column, 1 - column], axis=1)
        likelihoods = (likelihoods[:, :, None] * pair[:, None]).reshape(len(z), -1)
    margins = np.vstack([np.ones(2**d), bits(np.arange(2**d), d).T])
    return Table(_best_weights(likelihoods, margins, np.full(2**d, 2.0**-d)).reshape((2,) * d))


def _exchangeable(z: FloatArray) -> Copula:
    d = z.shape[1]
    _reserve(z, 2 * d)
    given = np.zeros((d + 1, len(z)))  # each row's likelihood given the count, up to a factor
    given[0] = 1
    for k, column in enumerate(z.T, 1):
        up = (np.arange(1, k + 1) / k)[:, None]
        raised = up * given[:k] * (1 - column)
        given[:k] *= up[::-1] * (1 + column)
        given[1 : k + 1] += raised
        given[: k + 1] /= given[: k + 1].max(axis=0)
    moments = np.stack([np.ones(d + 1), np.linspace(0, 1, d + 1)])
    return Exchangeable(_best_weights(given.T, moments, np.full(d + 1, 1 / (d + 1))))


def _markov(z: FloatArray) -> Copula:
    from scipy.optimize import minimize_scalar

    def loss(alpha: float) -> float:
        mean_sign, total = np.zeros(len(z)), 0.0  # E[1 - 2 I_k], given the losses before k
        for column in z.T:
            factor = 1 + mean_sign * column
            mean_sign, total = alpha * (mean_sign + column) / factor, total - np.log(factor).sum()
        return total

    start = min(
        np.linspace(-1, 1, round(2 / _ALPHA_STEP) + 1).tolist(),
        key=lambda alpha: (loss(alpha), abs(alpha)),
    )
    limits = max(start - _ALPHA_STEP, -1), min(start + _ALPHA_STEP, 1)
    found = minimize_scalar(
        loss, bounds=limits, method="bounded", options={"xatol": _ALPHA_TOLERANCE}
    ).x
    return Markov(z.shape[1], min(start, float(found), key=loss))


def _tree(z: FloatArray) -> Copula:
    """The tree of the most informative pairs, with each edge's θ fitted to its own pair."""
    products, spread = z.T @ z, (z * z).sum(axis=0).clip(LEAST_SPREAD)
    edges = {}
    for i, j in zip(*strongest_tree(products**2 / np.outer(spread, spread)), strict=True):
        both, low, high = z[:, i] * z[:, j], -1.0, 1.0
        for _ in range(_BISECTIONS if both.any() else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if (both / (1 + middle * both)).sum() > 0 else (low, middle)
        edges[int(i), int(j)] = round((low + high) / 2, _THETA_DIGITS)
    return Tree(z.shape[1], edges)


_FITS: dict[str, Callable[[FloatArray], Copula]] = {
    "general": _general,
    "tree": _tree,
    "markov": _markov,
    "exchangeable": _exchangeable,
}


FAMILIES = tuple(_FITS)


def _chosen(family: str, d: int) -> str:
    by_default = "general" if d <= _MOST_GENERAL_BY_DEFAULT else "tree"
    return by_default if family == "auto" else family


def fit_fgm(z: FloatArray, family: str) -> Copula:
    """From the `scores` of two columns or more. `family` is "auto" or one of `FAMILIES`."""
    return _FITS[_chosen(family, z.shape[1])](z)


def pair_parameters(family: str, d: int) -> int:
    """How many of a family's parameters bear on its pairs."""
    return {"general": d * (d - 1) // 2, "tree": d - 1}.get(_chosen(family, d), 1)
