"""Several families fitted to one history, by their likelihood and by their joint tails."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..copulas.base import Copula, labels_of, with_labels
from ..errors import InputError
from . import likelihood, pairwise
from .fits import FAMILIES, Fit, Losses, fitted

if TYPE_CHECKING:
    import pandas as pd

FGM_FAMILY = "fgm"
"""It stands for the FGM family that `fit_copula` takes by default."""


class FamilyFit(NamedTuple):
    family: str
    parameters: int
    log_likelihood: float
    aic: float
    joint_tail: float
    observed_joint_tail: float
    copula: Copula


class JointTails(NamedTuple):
    """The chance that one of a pair is above a level given that the other is, over all pairs."""

    levels: FloatArray
    observed: FloatArray
    by_family: dict[str, FloatArray]


class Comparison:
    def __init__(self, losses: ArrayLike, families: Sequence[str] | None = None) -> None:
        self._history, self._labels = Losses.of(losses), labels_of(losses)
        self.rows, self._d = self._history.values.shape
        if self._d < 2:
            raise InputError("a comparison of copulas needs a history of two columns or more")
        chosen = [families] if isinstance(families, str) else families
        chosen = chosen or [FGM_FAMILY, *pairwise.FAMILIES]
        names = [checks.choice(name, "family", [FGM_FAMILY, *FAMILIES]) for name in chosen]
        self._fits = {
            name: fitted(self._history, name.replace(FGM_FAMILY, "auto")) for name in names
        }

    def joint_tails(self, levels: FloatArray) -> JointTails:
        """A fit is judged at the very thresholds that the history's ties leave."""
        tails, together = (
            np.empty((len(levels), self._d)),
            np.empty((len(levels), self._d, self._d)),
        )
        for number, level in enumerate(levels.tolist()):
            top = self._history.above(level)
            tails[number], together[number] = top.mean(axis=0), top.T @ top / len(top)
        i, j = np.triu_indices(self._d, 1)
        either = np.maximum(tails.mean(axis=1), TINY)
        by_family = {
            name: fit.both_above(tails)[:, i, j].mean(axis=1) / either
            for name, fit in self._fits.items()
        }
        return JointTails(levels, together[:, i, j].mean(axis=1) / either, by_family)

    def _score(self, name: str, fit: Fit) -> tuple[int, float]:
        """The number of parameters that its pairs have, and its pairwise log likelihood."""
        if fit.of_pairs:
            _, family, parameters, count = fit.of_pairs
            return count, pairwise.log_likelihood(family, self._history.columns, parameters)
        z, thetas = self._history.scores, 3 * fit.copula.spearman()
        pairs = itertools.combinations(range(self._d), 2)
        total = sum(float(np.log1p(thetas[i, j] * z[:, i] * z[:, j]).sum()) for i, j in pairs)
        return likelihood.pair_parameters(name.replace(FGM_FAMILY, "auto"), self._d), total

    def table(self, level: float) -> list[FamilyFit]:
        """The best first, by Akaike's criterion."""
        level = checks.number(checks.levels(level), "level", 0, 1 - 1 / self.rows)
        _, (observed,), by_family = self.joint_tails(np.array([level]))
        rows = []
        for name, fit in self._fits.items():
            count, score = self._score(name, fit)
            tails, copula = (
                (float(by_family[name][0]), float(observed)),
                with_labels(fit.copula, self._labels),
            )
            rows.append(FamilyFit(name, count, score, 2 * (count - score), *tails, copula))
        return sorted(rows, key=lambda row: row.aic)


def compare_fits(
    losses: ArrayLike, families: Sequence[str] | None = None, level: float = 0.9
) -> "pd.DataFrame":
    """A row for each family that is fitted to `losses`, with the best first.

    `families` are those of `fit_copula`. By default they are "fgm" and the five with common
    factors. `log_likelihood` is summed over all pairs of columns, and is 0 under independence.
    `aic` charges it for the `parameters`, and the lowest is the best. `joint_tail` is the chance
    that one of a pair is above its `level` quantile given that the other is, to be set beside
    `observed_joint_tail`. `copula` is the fit itself. `plot.joint_tails` shows all levels.

    Examples:
        >>> history = fgm.GumbelCopula(3, 2).sample(2000, rng=1)
        >>> fgm.compare_fits(history).index[0]
        'gumbel'
    """
    import pandas as pd

    rows = Comparison(losses, families).table(level)
    return pd.DataFrame(rows, columns=list(FamilyFit._fields)).set_index("family")
