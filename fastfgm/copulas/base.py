"""What every copula offers its user, given the law of its hidden states."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Values
from ..errors import InputError
from ..numerics.order_statistics import FGM
from ..numerics.tolerances import HUGE_ROOT
from ..settings import Settings
from .custom import custom_law
from .rank_law import RankLaw
from .state_law import StateLaw

# Kendall's τ, and parts of lower orders, take a dozen matrices over the ranks.
_RANK_PAIR_BYTES = 96.0
_NUMBER_BYTES = 24.0  # each number of a matrix or a sample is held three times on its way out


class Copula:
    """A copula of `d` risks, which are independent given a hidden state.

    In most, the state is a vector I of ranks, and risk k is the copy of rank I_k among `order`
    independent copies. At order 2 that is an FGM copula: the maximum of two where I_k = 1, and
    their minimum otherwise. In the others the state is some common factors.

    For an FGM copula of your own, write a subclass with a method `expectation(self, factors)`. It
    takes a complex (d, 2, n) array, and returns the n values of E ∏ factors[k, I_k].

    Examples:
        >>> copula = fgm.Markov(3, 0.6)
        >>> isinstance(copula, fgm.Copula), copula.d
        (True, 3)
    """

    def __init__(self, d: int) -> None:
        self._d = checks.whole(d, "d")
        self._state_law: StateLaw | None = None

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

    def _by_pair(self, of_law: Callable[[StateLaw], FloatArray]) -> FloatArray:
        """A measure of dependence, which is 1 between a risk and itself."""
        reserve_matrix(self.d)
        matrix = of_law(state_law_of(self))
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def cdf(self, u: ArrayLike) -> Values:
        """C(u), with the d coordinates on the last axis.

        Examples:
            >>> round(copula.cdf([0.5, 0.5, 1]), 4)
            0.2875
        """
        points = self._points(u)
        values = state_law_of(self).cdf(points.reshape(-1, self.d))
        return checks.shaped(values.clip(0, 1), points[..., 0])

    def pdf(self, u: ArrayLike) -> Values:
        """The copula's density, with the d coordinates on the last axis.

        Examples:
            >>> round(copula.pdf([0.9, 0.9, 0.5]), 4)
            1.384
        """
        points = self._points(u)
        values = state_law_of(self).pdf(points.reshape(-1, self.d))
        return checks.shaped(values.clip(0), points[..., 0])

    def theta(self, subset: Iterable[int]) -> float:
        """θ_A = E ∏ (1 - 2 I_k) over the risks k in `subset`, counted from 0.

        Examples:
            >>> round(copula.theta([0, 2]), 4)
            0.36
        """
        if not isinstance(law := state_law_of(self), RankLaw) or law.order != FGM:
            raise InputError("only a copula of order 2 has θ; use spearman() or kendall()")
        return subset_theta(law, np.array(checks.subset(subset, self.d)))

    def spearman(self) -> FloatArray:
        """The (d, d) matrix of Spearman's ρ. At order 2 it is θ / 3 for each pair.

        Examples:
            >>> copula.spearman()[0].round(3)
            array([1.  , 0.2 , 0.12])
        """
        return self._by_pair(lambda law: law.spearmans())

    def kendall(self) -> FloatArray:
        """The (d, d) matrix of Kendall's τ. At order 2 it is 2 θ / 9 for each pair.

        Examples:
            >>> copula.kendall()[0].round(3)
            array([1.   , 0.133, 0.08 ])
        """
        return self._by_pair(lambda law: law.kendalls())

    def tail_dependence(self, tail: str = "upper") -> FloatArray:
        """The (d, d) matrix of the chance that one risk is extreme given that another is.

        That is its limit far out in the "upper" or "lower" tail. It is 0 under any FGM or Gaussian
        copula, and above 0 under a t, Gumbel or Clayton one.

        Examples:
            >>> copula.tail_dependence()[0]
            array([1., 0., 0.])
        """
        is_upper = checks.choice(tail, "tail", ("upper", "lower")) == "upper"
        return self._by_pair(lambda law: law.tail_dependences(is_upper))

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> FloatArray:
        """An (n, d) array of draws. `rng` is a NumPy generator or a seed.

        Examples:
            >>> copula.sample(1000, rng=1).shape
            (1000, 3)
        """
        n, rng = sample_size(n, self.d), np.random.default_rng(rng)
        return state_law_of(self).draw_levels(n, rng)


class BuiltInCopula(Copula):
    """One of fastfgm's own, which builds its law as it checks its arguments."""

    def __init__(self, law: StateLaw, source: object = None) -> None:
        """`source` is the argument with a column or an entry for each risk, which may name it."""
        super().__init__(law.d)
        labels = None if source is None else labels_of(source)
        self._state_law = law if labels is None else replace(law, labels=labels)

    @property
    def order(self) -> int | None:
        """How many copies each risk is picked from: 2 for FGM, or None for common factors."""
        return order_of(self)


def state_law_of(copula: Copula) -> StateLaw:
    if copula._state_law is None:
        copula._state_law = custom_law(copula, copula.d)
    return copula._state_law


def labels_of(table: object) -> tuple[Hashable, ...] | None:
    """A DataFrame's columns or a Series' index, unless they only count from 0."""
    found = getattr(table, "columns", getattr(table, "index", None))
    labels = tuple(found) if isinstance(found, Iterable) else ()
    return None if labels == tuple(range(len(labels))) else labels


def with_labels(copula: Copula, labels: tuple[Hashable, ...] | None) -> Copula:
    return with_law(copula, replace(state_law_of(copula), labels=labels)) if labels else copula


def with_law(copula: Copula, law: StateLaw) -> Copula:
    """A copy, whose law differs from its own only in what is noted on it."""
    noted = copy.copy(copula)
    noted._state_law = law
    return noted


def order_of(copula: Copula) -> int | None:
    """A user's own class has order 2, and may use the word for something else."""
    if not isinstance(copula, BuiltInCopula):
        return FGM
    law = state_law_of(copula)
    return law.order if isinstance(law, RankLaw) else None


def order_text(copula: Copula) -> str:
    """The end of a repr."""
    return f", order={order_of(copula)}" if order_of(copula) not in (FGM, None) else ""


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
