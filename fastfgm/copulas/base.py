"""What every FGM copula offers its user, given the law of I."""

from collections.abc import Iterable

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, FloatArray, IntArray
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from .. import checks, dispatch
from ..checks import Values
from ..errors import InputError
from ..numerics.order_statistics import rank_cdfs
from ..settings import Settings
from .custom import custom_law
from .rank_law import RankLaw

_NUMBER_BYTES = 24.0  # each number of a matrix or a sample is held three times on its way out


class Copula:
    """An FGM copula of `d` risks: the law of a Bernoulli vector I whose margins are all 1/2.

    Risk k is the maximum of two independent copies where I_k = 1, and their minimum otherwise.

    For a copula of your own, write a subclass with a method `expectation(self, factors)`. It takes
    a complex (d, 2, n) array, and returns the n values of E ∏ factors[k, I_k].
    """

    def __init__(self, d: int) -> None:
        self._d = checks.whole(d, "d")
        self._rank_law: RankLaw | None = None

    @property
    def d(self) -> int:
        """The number of risks."""
        return self._d

    def __repr__(self) -> str:
        return f"{type(self).__name__}(d={self.d})"

    def _points(self, u: ArrayLike) -> FloatArray:
        points = checks.levels(u, "u")
        if points.shape[-1:] != (self.d,):
            raise InputError(f"u needs {self.d} values on its last axis, not shape {points.shape}")
        return points

    def _expect(self, factors: FloatArray) -> FloatArray:
        form, backend = (
            rank_law_of(self).form(np.arange(self.d), True),
            dispatch.cpu(Settings.resolve()),
        )
        out = np.empty(factors.shape[2])
        for part in slices(len(out), backend.block_bytes // (2 * PAIR_BYTES * self.d)):
            out[part] = form.value(backend, np.ascontiguousarray(factors[:, :, part], complex)).real
        return np.maximum(out, 0)

    def cdf(self, u: ArrayLike) -> Values:
        """C(u), with the d coordinates on the last axis."""
        points = self._points(u)
        values = self._expect(rank_cdfs(points.reshape(-1, self.d).T, axis=1))  # Theorem 1
        return checks.shaped(np.minimum(values, 1), points[..., 0])

    def pdf(self, u: ArrayLike) -> Values:
        """The copula's density, with the d coordinates on the last axis."""
        points = self._points(u)
        v = points.reshape(-1, self.d).T
        return checks.shaped(self._expect(np.stack([2 * (1 - v), 2 * v], axis=1)), points[..., 0])

    def theta(self, subset: Iterable[int]) -> float:
        """θ_A = E ∏ (1 - 2 I_k) over the risks k in `subset`, counted from 0."""
        return subset_theta(rank_law_of(self), np.array(checks.subset(subset, self.d)))

    def spearman(self) -> FloatArray:
        """The (d, d) matrix of Spearman's ρ: θ / 3 for each pair."""
        return pair_matrix(rank_law_of(self), 1 / 3)

    def kendall(self) -> FloatArray:
        """The (d, d) matrix of Kendall's τ: 2 θ / 9 for each pair."""
        return pair_matrix(rank_law_of(self), 2 / 9)

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> FloatArray:
        """An (n, d) array of draws. `rng` is a NumPy generator or a seed."""
        n, rng = sample_size(n, self.d), np.random.default_rng(rng)
        # Theorem 2. The root of a uniform is the larger of two, and 1 less that is the smaller.
        is_maximum, larger = rank_law_of(self).draw(n, rng), np.sqrt(rng.random((n, self.d)))
        return np.where(is_maximum, larger, 1 - larger)


class BuiltInCopula(Copula):
    """One of fastfgm's own, which builds its law as it checks its arguments."""

    def __init__(self, rank_law: RankLaw) -> None:
        super().__init__(rank_law.d)
        self._rank_law = rank_law


def rank_law_of(copula: Copula) -> RankLaw:
    if copula._rank_law is None:
        copula._rank_law = custom_law(copula, copula.d)
    return copula._rank_law


def subset_theta(law: RankLaw, subset: IntArray) -> float:
    """`RankLaw.theta`, for a subset of any size."""
    return float(law.theta(subset)) if len(subset) > 1 else float(not len(subset))


def pair_matrix(law: RankLaw, factor: float) -> FloatArray:
    """θ times that factor for each pair, and 1 on the diagonal."""
    what, advice = f"a {law.d} x {law.d} matrix", "ask for single pairs with theta((i, j))"
    Settings.resolve().reserve(_NUMBER_BYTES * law.d**2, what, advice)
    matrix = law.pair_thetas() * factor
    np.fill_diagonal(matrix, 1.0)
    return matrix


def sample_size(n: int, d: int) -> int:
    n = checks.whole(n, "n", 0)
    Settings.resolve().reserve(_NUMBER_BYTES * n * d, f"a sample of {n} x {d}", "draw it in parts")
    return n
