"""A copula of any family from a loss history, with warnings of what it misses."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..copulas.base import Copula, labels_of, with_labels
from ..copulas.common_factor.student import spearman_of
from ..copulas.markov import Independence
from ..errors import FitWarning, InputError, warn
from ..numerics import special
from ..numerics.order_statistics import FGM
from ..settings import Settings
from . import likelihood, pairwise
from .pairs import ArchimedeanPairs, Intervals, both_above
from .shortfall import HISTORY_WAY_OUT, SAME_RHO, listed, strongest_rho, warn_of_shortfall

FAMILIES = "auto", *likelihood.FAMILIES, *pairwise.FAMILIES

_PAIR_BYTES = 64.0  # For each pair of columns, in the matrices that a fit is checked by.
_FALSE_ALARMS = 1e-3  # The chance that some pair is warned of though the family is right.
_LEAST_GAP = 0.02  # In ρ. A smaller one hardly moves capital, however many rows show it.
_TOP_LEVEL = 0.95  # The losses above it are a column's largest.
_CLUSTERED = 1.25  # Times the joint large losses that a fit expects. Fewer are not worth a warning.


class Losses(NamedTuple):
    """A checked history."""

    values: FloatArray
    names: Sequence[object]
    columns: list[Intervals]
    scores: FloatArray
    """(rows, columns): 1 - F(x-) - F(x) at each loss."""

    @classmethod
    def of(cls, losses: ArrayLike) -> "Losses":
        values = checks.numbers(losses, "losses")
        if values.ndim != 2 or len(values) < 3 or not values.size:
            raise InputError(
                f"losses must be (n, d) with n at least 3, not of shape {values.shape}"
            )
        d = values.shape[1]
        Settings.resolve().reserve(
            _PAIR_BYTES * d * d, f"comparing {d} columns", "fit groups of them"
        )
        names, columns = (
            list(getattr(losses, "columns", range(d))),
            list(map(Intervals.of, values.T)),
        )
        return cls(values, names, columns, likelihood.scores(values))

    def spearmans(self) -> FloatArray:
        """Those of its pairs' Gaussian fits, which ties do not weaken."""
        return spearman_of(pairwise.pair_correlations(self.columns), math.inf)

    def above(self, level: float) -> FloatArray:
        """(rows, columns): 1 for a loss whose rank is above that level. Ties go by their middle."""
        return 1.0 * (self.scores < 1 - 2 * level)


class Fit(NamedTuple):
    copula: Copula
    of_pairs: pairwise.PairwiseFit | None
    """None for an FGM copula."""

    def both_above(self, tails: FloatArray) -> FloatArray:
        """(..., d, d): the chance that both of two risks are in their tails, for (..., d) tails."""
        d, first, second = self.copula.d, tails[..., :, None], tails[..., None, :]
        if self.of_pairs is None:
            return np.asarray(
                first * second * (1 + 3 * self.copula.spearman() * (1 - first) * (1 - second))
            )
        flat, (_, family, parameters, _) = tails.reshape(-1, d), self.of_pairs
        out = np.zeros((len(flat), d, d))
        for i, j in itertools.combinations(range(d), 2):
            rows = np.flatnonzero(flat[:, i] * flat[:, j])
            levels = 1 - flat[rows, i], 1 - flat[rows, j]
            out[rows, i, j] = out[rows, j, i] = both_above(family, *levels, float(parameters[i, j]))
        return out.reshape(*tails.shape, d)


def fitted(history: Losses, family: str) -> Fit:
    if family in pairwise.FAMILIES:
        of_pairs = pairwise.fit_pairwise(history.columns, family)
        return Fit(of_pairs.copula, of_pairs)
    return Fit(likelihood.fit_fgm(history.scores, family), None)


def _chance_for_a_pair(d: int) -> float:
    return _FALSE_ALARMS / (d * (d - 1) / 2)


def _by_chance(z: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each pair, the product of its scores' variances, and the gap in ρ due to chance."""
    (n, d), squares = z.shape, (z * z).mean(axis=0).clip(likelihood.LEAST_SPREAD)
    spread = np.outer(squares, squares)
    return spread, -special.ndtri(_chance_for_a_pair(d)) / np.sqrt(9 * n * spread)


def _warn_of_weak_pairs(history: Losses, reached: FloatArray) -> None:
    """Of those whose ρ an FGM fit misses by more than chance explains."""
    z = history.scores
    spread, by_chance = _by_chance(z)
    asked = z.T @ z / len(z) / spread / 3
    gap = np.abs(asked - reached)
    is_past_fgm = (np.abs(asked) > strongest_rho(FGM)) & (gap > SAME_RHO)
    missed = is_past_fgm | (gap > np.maximum(by_chance, _LEAST_GAP))
    warn_of_shortfall(asked, reached, missed, history.names, seen=3 * asked * np.sqrt(spread))


def _warn_of_unlike_pairs(history: Losses, reached: FloatArray, family: str) -> None:
    """An Archimedean copula gives all pairs one ρ, of 0 or more.

    The pairs are compared with their own mean. The fit may differ from that for the shape of its
    tails alone, most of all where there are ties.
    """
    asked, names = history.spearmans(), history.names
    gaps = np.abs(asked - max(asked[np.triu_indices(len(names), 1)].mean(), 0))
    missed = np.triu(gaps > np.maximum(_by_chance(history.scores)[1], _LEAST_GAP), 1)
    if missed.any():
        pairs = listed(
            missed, gaps, lambda i, j: f"{names[i]} and {names[j]} have {asked[i, j]:.3f}"
        )
        warn(
            f"the {family} copula gives every pair the same Spearman's ρ, here "
            f"{reached[0, 1]:.3f}, "
            f"but {pairs}. The families t and gaussian fit each pair (--copula fit:t)",
            FitWarning,
        )


def _warn_of_joint_tails(history: Losses, fit: Fit, family: str) -> None:
    """Of pairs whose largest losses come together more often than a Poisson count explains."""
    top, names = history.above(_TOP_LEVEL), history.names
    seen, due = top.T @ top, len(top) * fit.both_above(top.mean(axis=0))
    is_unlikely = special.gammainc(np.maximum(seen, 1), due) < _chance_for_a_pair(len(names))
    if not (clustered := np.triu((seen > _CLUSTERED * due) & is_unlikely, 1)).any():
        return

    def describe(i: int, j: int) -> str:
        pair = f"{names[i]} and {names[j]}"
        return f"{pair} in {seen[i, j]:.0f} rows, where the fit expects {due[i, j]:.1f}"

    cause = (
        f"the {family} copula allows"
        if fit.of_pairs
        else "FGM allows, since it has no tail dependence"
    )
    warn(
        f"the largest losses come together more than {cause}. Both in their top 5%: "
        f"{listed(clustered, seen - due, describe)}. Capital is likely to be understated. "
        + HISTORY_WAY_OUT,
        FitWarning,
    )


def fit_copula(losses: ArrayLike, family: str = "auto") -> Copula:
    """The copula most likely to have given `losses`, an (n, d) array or a DataFrame.

    The FGM families are "general" (a `Table`), "tree", "markov" and "exchangeable". "auto" takes
    the general one up to d = 6 and a tree above. The others are "gaussian", "t", "gumbel",
    "clayton" and "flipped-clayton", and `compare_fits` helps to choose. Ties are allowed for. A
    `FitWarning` names pairs that ask for more than the fit gives.

    Examples:
        >>> history = fgm.Markov(4, 0.5).sample(20_000, rng=1)
        >>> round(fgm.fit_copula(history, "markov").alpha, 1)
        0.5
        >>> round(fgm.fit_copula(fgm.GumbelCopula(3, 2).sample(5000, rng=1), "gumbel").theta, 1)
        2.0
    """
    checks.choice(family, "family", FAMILIES)
    history = Losses.of(losses)
    if len(history.columns) == 1:
        return Independence(1)
    fit = fitted(history, family)
    if fit.of_pairs is None:
        _warn_of_weak_pairs(history, fit.copula.spearman())
    elif isinstance(fit.of_pairs.family, ArchimedeanPairs):
        _warn_of_unlike_pairs(history, fit.copula.spearman(), family)
    _warn_of_joint_tails(history, fit, family)
    return with_labels(fit.copula, labels_of(losses))
