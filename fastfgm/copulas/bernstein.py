"""Copulas of any order, given by listing the values of I or by a history's own ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import Form, Picked
from fastfgm_kernels.protocol import Picks
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula, checked_order
from .rank_law import RankLaw

_USUAL_ORDER = 256  # its top rank is the top 0.4%; a higher one costs more and moves capital little
_EXACT_MARGIN = 1e-13  # relatively; a margin this near is off only by round-off
_MOST_SWEEPS = 2000  # of proportional fitting; typed rounding takes a few dozen
_SIGNS = np.array([1.0, -1.0])  # 1 - 2 I


class Blends(NamedTuple):
    """Blend i is the rank ranks[j] with chance shares[j], for starts[i] ≤ j < starts[i + 1]."""

    risks: IntArray
    """The risk that each is for."""
    starts: IntArray
    ranks: IntArray
    shares: FloatArray


@dataclass(frozen=True, eq=False)
class ListedRanksLaw(RankLaw):
    """An atom picks a blend for each risk, and the blends then pick their ranks independently."""

    blends: Blends
    choices: IntArray
    """(atoms, d)"""
    probabilities: FloatArray

    @classmethod
    def of_intervals(
        cls, lows: IntArray, highs: IntArray, total: int, probabilities: FloatArray, order: int
    ) -> "ListedRanksLaw":
        """Each atom gives each risk the levels from lows / total to highs / total.

        Rank r stands for the r-th of `order` equal bins of levels, and is picked by its overlap.
        """
        # From here on, amounts count 1 / (total × order), so that all of them are whole.
        lows, highs, d = lows * order, highs * order, lows.shape[1]
        firsts = lows // total
        in_one_bin = (highs - 1) // total == firsts
        lows = np.where(in_one_bin, firsts * total, lows)
        highs = np.where(in_one_bin, lows + total, highs)
        # Two intervals of one risk that start together are now the same.
        keys = (np.arange(d) * total * order + lows) * 2 + in_one_bin
        _, places, choices = np.unique(keys, return_index=True, return_inverse=True)
        lows, highs, firsts = (own.ravel()[places] for own in (lows, highs, firsts))
        counts = (highs - 1) // total - firsts + 1
        starts, owner = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(counts)), counts)
        ranks = firsts[owner] + np.arange(len(owner)) - starts[owner]
        overlaps = np.minimum(highs[owner], (ranks + 1) * total) - np.maximum(
            lows[owner], ranks * total
        )
        blends = Blends(places % d, starts, ranks, overlaps / (highs - lows)[owner])
        atoms, of_row = np.unique(choices.reshape(-1, d), axis=0, return_inverse=True)
        weights = np.asarray(np.bincount(of_row.ravel(), probabilities), float)
        return cls(d, blends, np.ascontiguousarray(atoms), weights, order=order)

    def form(self, rows: IntArray, exact: bool) -> Form:
        risks, starts, ranks, shares = self.blends
        return Picked(Picks(rows[risks], starts, ranks, shares, self.choices, self.probabilities))

    def _at_atoms(self, values: FloatArray) -> FloatArray:
        """(atoms, d): the mean of each risk's (d, order) values, given the atom."""
        risks, starts, ranks, shares = self.blends
        terms = shares * values[np.repeat(risks, np.diff(starts)), ranks]
        return np.asarray(np.add.reduceat(terms, starts[:-1])[self.choices])

    def theta(self, subset: IntArray) -> float:
        signs = self._at_atoms(np.tile(_SIGNS, (self.d, 1)))
        return float(self.probabilities @ signs[:, subset].prod(axis=1))

    def pair_thetas(self) -> FloatArray:
        return self.covariances(np.tile(_SIGNS, (self.d, 1)))

    def covariances(self, values: FloatArray) -> FloatArray:
        at_atoms = self._at_atoms(values)
        return np.asarray(np.dot(at_atoms.T * self.probabilities, at_atoms))

    def pair_law(self, i: int, j: int) -> FloatArray:
        from scipy.sparse import csr_array

        _, starts, ranks, shares = self.blends
        by_blend = csr_array((shares, ranks, starts), (len(starts) - 1, self.order))
        first, second = by_blend[self.choices[:, i]], by_blend[self.choices[:, j]]
        return np.asarray(((first.T * self.probabilities) @ second).toarray())

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        _, starts, ranks, shares = self.blends
        chosen = self.choices[rng.choice(len(self.probabilities), n, p=self.probabilities)]
        # Each blend's shares add up to 1, so blend i covers the running sums from i to i + 1.
        places = np.searchsorted(np.cumsum(shares), chosen + rng.random(chosen.shape))
        return np.asarray(ranks[places.clip(starts[chosen], starts[chosen + 1] - 1)])


def margins(ranks: IntArray, weights: FloatArray, order: int) -> FloatArray:
    """(d, order): the probability of each rank."""
    return np.array([np.bincount(column, weights, order) for column in ranks.T])


def evened(ranks: IntArray, weights: FloatArray, order: int) -> FloatArray:
    """After one sweep of proportional fitting toward even margins."""
    for column in ranks.T:
        weights = weights / (order * np.bincount(column, weights, order))[column]
    return weights


def _with_even_margins(ranks: IntArray, weights: FloatArray, order: int) -> FloatArray:
    """Typed rounding is taken out, since it would change the risks' own distributions."""
    found = margins(ranks, weights, order)
    k, rank = np.unravel_index(np.abs(found - 1 / order).argmax(), found.shape)
    if abs(found[k, rank] - 1 / order) > checks.rounding_slack(len(weights)) or not found.all():
        raise InputError(
            f"risk {k} takes rank {rank} with probability {found[k, rank]:.9g}, but each risk must "
            f"take each of the {order} ranks with probability {1 / order:.9g}; "
            "for a history of losses, use Bernstein.from_losses"
        )
    for _ in range(_MOST_SWEEPS):
        if (
            np.abs(order * margins(ranks, weights, order) - 1).max()
            <= _EXACT_MARGIN * len(weights) ** 0.5
        ):
            return weights
        weights = evened(ranks, weights, order)
    raise InputError(
        "no law on these ranks near the given one has even margins; "
        "give the probabilities with more digits"
    )


class Bernstein(BuiltInCopula):
    """I is ranks[i], a row of d ranks from 0 to order - 1, with probability probabilities[i].

    Risk k is the copy of rank I_k among `order` independent copies, and must take each rank equally
    often. By default the rows are equally likely. At order 2 this is an FGM copula.

    Examples:
        >>> fgm.Bernstein([[0, 0], [1, 2], [2, 1]], order=3).spearman()[0].round(3)
        array([1.  , 0.25])
    """

    def __init__(
        self, ranks: ArrayLike, probabilities: ArrayLike | None = None, order: int = 2
    ) -> None:
        order, given = checked_order(order), checks.amounts(ranks, "ranks", 2)
        for wrong in given[(given != np.floor(given)) | (given >= order)][:1]:
            raise InputError(
                f"ranks must be whole numbers from 0 to order - 1 = {order - 1}, not {wrong:g}"
            )
        weights = np.full(len(given), 1 / len(given))
        if probabilities is not None:
            weights = checks.masses(probabilities, "probabilities")
        if len(weights) != len(given):
            raise InputError(
                f"there are {len(given)} rows of ranks but {len(weights)} probabilities"
            )
        used = given[weights > 0].astype(np.int64)
        weights = _with_even_margins(used, weights[weights > 0], order)
        super().__init__(ListedRanksLaw.of_intervals(used, used + 1, order, weights, order), ranks)

    @classmethod
    def from_losses(cls, losses: ArrayLike, order: int | None = None) -> "Bernstein":
        """The copula of a history's own ranks. `losses` is an (n, d) array or a DataFrame.

        A loss covers the levels from F(x-) to F(x), and picks each of `order` equal bins of levels
        by its overlap, so ties are spread. The default order is n, up to 256. A low one thins the
        joint tail.

        Examples:
            >>> fgm.Bernstein.from_losses([[3, 1], [9, 7], [4, 2], [12, 5]]).order
            4
        """
        values = checks.numbers(losses, "losses")
        if values.ndim != 2 or len(values) < 2 or not values.size:
            raise InputError(
                f"losses must be (n, d) with n at least 2, not of shape {values.shape}"
            )
        n, (lows, highs) = len(values), np.empty((2, *values.shape), np.int64)
        order = min(n, _USUAL_ORDER) if order is None else checked_order(order)
        for k, column in enumerate(values.T):
            _, at, counts = np.unique(column, return_inverse=True, return_counts=True)
            highs[:, k] = np.cumsum(counts)[at]
            lows[:, k] = highs[:, k] - counts[at]
        copula = object.__new__(cls)
        law = ListedRanksLaw.of_intervals(lows, highs, n, np.full(n, 1 / n), order)
        BuiltInCopula.__init__(copula, law, losses)
        return copula
