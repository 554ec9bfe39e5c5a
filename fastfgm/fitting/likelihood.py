"""Maximum likelihood fits to a loss history.

With z = 1 - F(x-) - F(x) for each observed loss, a row's likelihood is E ∏ (1 + (1 - 2 I_k) z_k).
That is exact with ties and zeros, and concave in the law of I.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from scipy import special

from .. import checks
from ..copulas.atoms import Table, bits
from ..copulas.base import Copula
from ..copulas.exchangeable import Exchangeable
from ..copulas.markov import Independence, Markov
from ..copulas.tree import Tree
from ..errors import FitWarning, InputError, warn
from ..settings import Settings
from .shortfall import listed, strongest_tree, warn_of_shortfall

_MOST_GENERAL_BY_DEFAULT, _MOST_GENERAL = 6, 10


def _scores(losses: Array) -> Array:
    z = np.empty(losses.shape, order="F")
    for k, column in enumerate(losses.T):
        _, at, counts = np.unique(column, return_inverse=True, return_counts=True)
        z[:, k] = 1 - ((2 * np.cumsum(counts) - counts) / len(column))[at]
    return z


def _best_weights(likelihoods: Array, constraints: Array, start: Array) -> Array:
    """Weights ≥ 0 that maximize Σ log(likelihoods @ w) and keep constraints @ w, by a barrier."""
    w, n = start, len(likelihoods)
    for barrier in np.geomspace(1e-2, 1e-12, 6) / len(w):

        def gain(w: Array, barrier: float = barrier) -> float:
            return float(np.log(likelihoods @ w).mean() + barrier * np.log(w).sum())

        for _ in range(60):  # Newton's method, in steps relative to w
            shares = likelihoods / (likelihoods @ w)[:, None]
            slope = shares.mean(axis=0) * w + barrier
            curve = shares.T @ shares * np.outer(w, w) / n + barrier * np.eye(len(w))
            scale = np.diag(curve) ** -0.5
            free = np.linalg.svd(constraints * w * scale)[2][len(constraints) :] * scale
            step = np.linalg.solve(free @ curve @ free.T, free @ slope) @ free
            size, before = min(1, 0.99 / max(-step.min(), 1e-9)), gain(w)
            while size > 1e-9 and gain(w * (1 + size * step)) < before - 1e-15:
                size /= 2
            w = w * (1 + size * step)
            if slope @ step < barrier / 10 + 1e-16:
                break
    return w


def _reserve(z: Array, columns: int) -> None:
    Settings.resolve().reserve(24.0 * len(z) * columns, "this fit", "use family='tree'")


def _general(z: Array) -> Copula:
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


def _exchangeable(z: Array) -> Copula:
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


def _markov(z: Array) -> Copula:
    from scipy.optimize import minimize_scalar

    def loss(alpha: float) -> float:
        lean, total = np.zeros(len(z)), 0.0  # E[1 - 2 I_k], given the losses before k
        for column in z.T:
            factor = 1 + lean * column
            lean, total = alpha * (lean + column) / factor, total - np.log(factor).sum()
        return total

    start = min(np.linspace(-1, 1, 21).tolist(), key=lambda alpha: (loss(alpha), abs(alpha)))
    limits = max(start - 0.1, -1), min(start + 0.1, 1)
    found = minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 1e-9}).x
    return Markov(z.shape[1], min(start, float(found), key=loss))


def _tree(z: Array) -> Copula:
    """The tree of the most informative pairs, with each edge's θ fitted to its own pair."""
    products, spread = z.T @ z, (z * z).sum(axis=0).clip(1e-100)
    edges = {}
    for i, j in zip(*strongest_tree(products**2 / np.outer(spread, spread)), strict=True):
        both, low, high = z[:, i] * z[:, j], -1.0, 1.0
        for _ in range(45 if both.any() else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if (both / (1 + middle * both)).sum() > 0 else (low, middle)
        edges[int(i), int(j)] = round((low + high) / 2, 12)
    return Tree(z.shape[1], edges)


_FITS: dict[str, Callable[[Array], Copula]] = {
    "general": _general,
    "tree": _tree,
    "markov": _markov,
    "exchangeable": _exchangeable,
}


def _review(z: Array, copula: Copula, names: Sequence[Any]) -> None:
    """Warn of pairs that the fit leaves short by more than chance explains."""
    (n, d), reached = z.shape, copula.spearman()
    chance = 1e-3 / (d * (d - 1) / 2)
    spread = np.outer(*[(z * z).mean(axis=0).clip(1e-100)] * 2)
    asked, error = z.T @ z / n / spread / 3, 1 / np.sqrt(9 * n * spread)
    gap = np.abs(asked - reached)
    missed = ((np.abs(asked) > 1 / 3) & (gap > 5e-4)) | (
        gap > np.maximum(-special.ndtri(chance) * error, 0.02)
    )
    warn_of_shortfall(asked, reached, missed, names)
    top = 1.0 * (z < -0.9)
    share = top.mean(axis=0)
    seen = top.T @ top
    due = n * np.outer(share, share) * (1 + 3 * reached * np.outer(1 - share, 1 - share))
    clustered = np.triu(
        (seen > 1.25 * due) & (special.gammainc(np.maximum(seen, 1), due) < chance), 1
    )
    if clustered.any():
        pairs = listed(
            clustered,
            seen - due,
            lambda i, j: (
                f"{names[i]} and {names[j]} in {seen[i, j]:.0f} rows, "
                f"where the fit expects {due[i, j]:.1f}"
            ),
        )
        warn(
            "the largest losses come together more than FGM allows, since it has no tail "
            f"dependence. Both in their top 5%: {pairs}. Capital is likely to be understated",
            FitWarning,
        )


def fit_copula(losses: Any, family: str = "auto") -> Copula:
    """The copula most likely to have given `losses`, an (n, d) array or a DataFrame.

    `family` is "general" (a `Table`), "tree", "markov" or "exchangeable". "auto" takes the general
    one up to d = 6 and a tree above. A `FitWarning` names pairs that ask for more than it gives.
    """
    checks.choice(family, "family", ["auto", *_FITS])
    values = checks.numbers(losses, "losses")
    if values.ndim != 2 or len(values) < 3 or not values.size:
        raise InputError(f"losses must be (n, d) with n at least 3, not of shape {values.shape}")
    d = values.shape[1]
    if d == 1:
        return Independence(1)
    if family == "auto":
        family = "general" if d <= _MOST_GENERAL_BY_DEFAULT else "tree"
    Settings.resolve().reserve(64.0 * d * d, f"comparing {d} columns", "fit groups of them")
    z = _scores(values)
    copula = _FITS[family](z)
    _review(z, copula, list(getattr(losses, "columns", range(d))))
    return copula
