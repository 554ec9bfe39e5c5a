"""Maximum likelihood fits to a loss history.

With z = 1 - F(x-) - F(x) for each observed loss, a row's likelihood is E ∏ (1 + (1 - 2 I_k) z_k).
That is exact with ties and zeros, and concave in the law of I.
"""

from collections.abc import Callable, Sequence

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike
from scipy import special

from .. import checks
from ..copulas.atoms import Table
from ..copulas.base import Copula, labels_of, with_labels
from ..copulas.exchangeable import Exchangeable
from ..copulas.markov import Independence, Markov
from ..copulas.tree import Tree
from ..copulas.vectors import bits
from ..errors import FitWarning, InputError, warn
from ..numerics.order_statistics import FGM
from ..settings import Settings
from .shortfall import (
    HISTORY_WAY_OUT,
    SAME_RHO,
    listed,
    strongest_rho,
    strongest_tree,
    warn_of_shortfall,
)

# The general family has 2 ** d parameters, which ordinary histories support only for a small d.
_MOST_GENERAL_BY_DEFAULT, _MOST_GENERAL = 6, 10
_LIKELIHOOD_BYTES, _PAIR_BYTES = 24.0, 64.0  # held for each row and parameter, and for each pair

_BARRIERS = np.geomspace(1e-2, 1e-12, 6)  # each is near enough to the last for Newton's method
_NEWTON_STEPS = 60  # at most; it takes about ten
_TO_BOUNDARY = 0.99  # the part of the way to a weight of 0 that one step may go
_SHORTEST_STEP = 1e-9  # of a line search, past which round-off decides
_ROUND_OFF = 1e-15  # in the mean log likelihood

_ALPHA_STEP = 0.1  # of a first scan, since the likelihood need not have one peak in alpha
_ALPHA_TOLERANCE = 1e-9  # about the root of round-off, which is all that a flat peak allows
_BISECTIONS, _THETA_DIGITS = 45, 12  # for an edge's θ, which may then be just ±1
_LEAST_SPREAD = 1e-100  # of a constant column's scores; its square is still above 0

_FALSE_ALARMS = 1e-3  # the chance that some pair is warned of though the family is right
_LEAST_GAP = 0.02  # in ρ; a smaller one hardly moves capital, however many rows show it
_TOP_SCORE = -0.9  # the scores of a column's top 5%
# Times the joint large losses that the fit expects; fewer are not worth a warning.
_CLUSTERED = 1.25


def _scores(losses: FloatArray) -> FloatArray:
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
    products, spread = z.T @ z, (z * z).sum(axis=0).clip(_LEAST_SPREAD)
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


def _chance_for_a_pair(d: int) -> float:
    return _FALSE_ALARMS / (d * (d - 1) / 2)


def _warn_of_weak_pairs(z: FloatArray, reached: FloatArray, names: Sequence[object]) -> None:
    """Of those whose ρ the fit misses by more than chance explains."""
    (n, d), squares = z.shape, (z * z).mean(axis=0).clip(_LEAST_SPREAD)
    spread = np.outer(squares, squares)
    asked, error = z.T @ z / n / spread / 3, 1 / np.sqrt(9 * n * spread)
    gap, by_chance = np.abs(asked - reached), -special.ndtri(_chance_for_a_pair(d)) * error
    is_past_fgm = (np.abs(asked) > strongest_rho(FGM)) & (gap > SAME_RHO)
    missed = is_past_fgm | (gap > np.maximum(by_chance, _LEAST_GAP))
    warn_of_shortfall(asked, reached, missed, names, seen=3 * asked * np.sqrt(spread))


def _warn_of_joint_tails(z: FloatArray, reached: FloatArray, names: Sequence[object]) -> None:
    """Of pairs whose largest losses come together more often than a Poisson count explains."""
    (n, d), top = z.shape, 1.0 * (z < _TOP_SCORE)
    share, seen = top.mean(axis=0), top.T @ top
    due = n * np.outer(share, share) * (1 + 3 * reached * np.outer(1 - share, 1 - share))
    is_unlikely = special.gammainc(np.maximum(seen, 1), due) < _chance_for_a_pair(d)
    clustered = np.triu((seen > _CLUSTERED * due) & is_unlikely, 1)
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
            f"dependence. Both in their top 5%: {pairs}. Capital is likely to be understated. "
            + HISTORY_WAY_OUT,
            FitWarning,
        )


def fit_copula(losses: ArrayLike, family: str = "auto") -> Copula:
    """The copula most likely to have given `losses`, an (n, d) array or a DataFrame.

    `family` is "general" (a `Table`), "tree", "markov" or "exchangeable". "auto" takes the general
    one up to d = 6 and a tree above. A `FitWarning` names pairs that ask for more than it gives.

    Examples:
        >>> history = fgm.Markov(4, 0.5).sample(20_000, rng=1)
        >>> round(fgm.fit_copula(history, "markov").alpha, 1)
        0.5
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
    Settings.resolve().reserve(_PAIR_BYTES * d * d, f"comparing {d} columns", "fit groups of them")
    z = _scores(values)
    copula = _FITS[family](z)
    names, reached = list(getattr(losses, "columns", range(d))), copula.spearman()
    _warn_of_weak_pairs(z, reached, names)
    _warn_of_joint_tails(z, reached, names)
    return with_labels(copula, labels_of(losses))
