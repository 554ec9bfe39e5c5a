"""What every copula offers its user, given the law of I."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, FloatArray, IntArray
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from .. import checks, dispatch
from ..checks import Values
from ..errors import InputError
from ..numerics.order_statistics import FGM, rank_cdfs, rank_densities
from ..numerics.tolerances import HUGE_ROOT
from ..settings import Settings
from .custom import custom_law
from .rank_law import RankLaw

_RANK_PAIR_BYTES = (
    96.0  # Kendall's τ, and parts of lower orders, take a dozen matrices over the ranks
)
_NUMBER_BYTES = 24.0  # each number of a matrix or a sample is held three times on its way out


class Copula:
    """A copula of `d` risks: the law of a vector I of ranks, each uniform on 0..order - 1.

    Risk k is the copy of rank I_k among `order` independent copies. At order 2 that is an FGM
    copula: the maximum of two where I_k = 1, and their minimum otherwise.

    For an FGM copula of your own, write a subclass with a method `expectation(self, factors)`. It
    takes a complex (d, 2, n) array, and returns the n values of E ∏ factors[k, I_k].

    Examples:
        >>> copula = fgm.Markov(3, 0.6)
        >>> isinstance(copula, fgm.Copula), copula.d
        (True, 3)
    """

    def __init__(self, d: int) -> None:
        self._d = checks.whole(d, "d")
        self._rank_law: RankLaw | None = None

    @property
    def d(self) -> int:
        """The number of risks."""
        return self._d

    def __repr__(self) -> str:
        return f"{type(self).__name__}(d={self.d}{order_text(self)})"

    def _points(self, u: ArrayLike) -> FloatArray:
        points = checks.levels(u, "u")
        if points.shape[-1:] != (self.d,):
            raise InputError(f"u needs {self.d} values on its last axis, not shape {points.shape}")
        return points

    def _expect(
        self, points: FloatArray, by_rank: Callable[[FloatArray], FloatArray]
    ) -> FloatArray:
        """The contraction at each point. `by_rank` takes (d, n) levels to (ranks, d, n) factors."""
        law, backend, levels = (
            rank_law_of(self),
            dispatch.cpu(Settings.resolve()),
            points.reshape(-1, self.d),
        )
        form, out = law.form(np.arange(self.d), True), np.empty(len(levels))
        for part in slices(len(out), backend.block_bytes // (PAIR_BYTES * law.order * self.d)):
            factors = np.ascontiguousarray(by_rank(levels[part].T).swapaxes(0, 1), complex)
            out[part] = form.value(backend, factors).real
        return np.maximum(out, 0)

    def cdf(self, u: ArrayLike) -> Values:
        """C(u), with the d coordinates on the last axis.

        Examples:
            >>> round(copula.cdf([0.5, 0.5, 1]), 4)
            0.2875
        """
        points = self._points(u)
        values = self._expect(points, partial(rank_cdfs, order=order_of(self)))  # Theorem 1
        return checks.shaped(np.minimum(values, 1), points[..., 0])

    def pdf(self, u: ArrayLike) -> Values:
        """The copula's density, with the d coordinates on the last axis.

        Examples:
            >>> round(copula.pdf([0.9, 0.9, 0.5]), 4)
            1.384
        """
        points = self._points(u)
        values = self._expect(points, lambda v: rank_densities(v, 1 - v, order_of(self)))
        return checks.shaped(values, points[..., 0])

    def theta(self, subset: Iterable[int]) -> float:
        """θ_A = E ∏ (1 - 2 I_k) over the risks k in `subset`, counted from 0.

        Examples:
            >>> round(copula.theta([0, 2]), 4)
            0.36
        """
        if order_of(self) != FGM:
            raise InputError("only a copula of order 2 has θ; use spearman() or kendall()")
        return subset_theta(rank_law_of(self), np.array(checks.subset(subset, self.d)))

    def spearman(self) -> FloatArray:
        """The (d, d) matrix of Spearman's ρ. At order 2 it is θ / 3 for each pair.

        Examples:
            >>> copula.spearman()[0].round(3)
            array([1.  , 0.2 , 0.12])
        """
        law = rank_law_of(self)
        reserve_matrix(law.d)
        # The mean level of each rank, less 1/2. A level's own variance is 1/12.
        levels = (np.arange(law.order) - (law.order - 1) / 2) / (law.order + 1)
        matrix = (
            law.pair_thetas() * (1 / 3)
            if law.order == FGM
            else 12 * law.covariances(np.tile(levels, (law.d, 1)))
        )
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def kendall(self) -> FloatArray:
        """The (d, d) matrix of Kendall's τ. At order 2 it is 2 θ / 9 for each pair.

        Examples:
            >>> copula.kendall()[0].round(3)
            array([1.   , 0.133, 0.08 ])
        """
        reserve_matrix(self.d)
        matrix = rank_law_of(self).kendalls()
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> FloatArray:
        """An (n, d) array of draws. `rng` is a NumPy generator or a seed.

        Examples:
            >>> copula.sample(1000, rng=1).shape
            (1000, 3)
        """
        n, rng = sample_size(n, self.d), np.random.default_rng(rng)
        ranks, order = rank_law_of(self).draw(n, rng), order_of(self)
        if order > FGM:
            return rng.beta(ranks + 1, order - ranks)
        # Theorem 2. The root of a uniform is the larger of two, and 1 less that is the smaller.
        larger = np.sqrt(rng.random((n, self.d)))
        return np.where(ranks, larger, 1 - larger)


class BuiltInCopula(Copula):
    """One of fastfgm's own, which builds its law as it checks its arguments."""

    def __init__(self, rank_law: RankLaw, source: object = None) -> None:
        """`source` is the argument with a column or an entry for each risk, which may name it."""
        super().__init__(rank_law.d)
        labels = None if source is None else labels_of(source)
        self._rank_law = rank_law if labels is None else replace(rank_law, labels=labels)

    @property
    def order(self) -> int:
        """The number of copies that each risk is picked from: 2 for an FGM copula."""
        return order_of(self)


def rank_law_of(copula: Copula) -> RankLaw:
    if copula._rank_law is None:
        copula._rank_law = custom_law(copula, copula.d)
    return copula._rank_law


def labels_of(table: object) -> tuple[Hashable, ...] | None:
    """A DataFrame's columns or a Series' index, unless they only count from 0."""
    found = getattr(table, "columns", getattr(table, "index", None))
    labels = tuple(found) if isinstance(found, Iterable) else ()
    return None if labels == tuple(range(len(labels))) else labels


def with_labels(copula: Copula, labels: tuple[Hashable, ...] | None) -> Copula:
    if labels is None:
        return copula
    labelled = copy.copy(copula)
    labelled._rank_law = replace(rank_law_of(copula), labels=labels)
    return labelled


def order_of(copula: Copula) -> int:
    """A user's own class has order 2, and may use the word for something else."""
    return rank_law_of(copula).order if isinstance(copula, BuiltInCopula) else FGM


def order_text(copula: Copula) -> str:
    """The end of a repr."""
    return f", order={order_of(copula)}" if order_of(copula) != FGM else ""


def checked_order(order: object) -> int:
    found = checks.whole(order, "order", FGM)
    size = _RANK_PAIR_BYTES * min(found, HUGE_ROOT) ** 2
    Settings.resolve().reserve(size, f"a copula of order {found:,}", "use a lower order")
    return found


def subset_theta(law: RankLaw, subset: IntArray) -> float:
    """`RankLaw.theta`, for a subset of any size."""
    return float(law.theta(subset)) if len(subset) > 1 else float(not len(subset))


def reserve_matrix(d: int) -> None:
    what, advice = f"a {d} x {d} matrix", "ask for single pairs with theta((i, j))"
    Settings.resolve().reserve(_NUMBER_BYTES * d**2, what, advice)


def sample_size(n: int, d: int) -> int:
    n = checks.whole(n, "n", 0)
    Settings.resolve().reserve(_NUMBER_BYTES * n * d, f"a sample of {n} x {d}", "draw it in parts")
    return n


def portfolio_under(copula: Copula) -> str:
    """How a portfolio is shown, by itself or within a `Sum`."""
    return f"<Portfolio of {copula.d} risks under {copula!r}>"
