"""What every FGM copula offers, given its contraction."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from fastfgm_kernels.forms import Form
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from .. import checks, dispatch
from ..errors import InputError
from ..settings import Settings


class Copula(ABC):
    """An FGM copula of `d` risks: the law of a Bernoulli vector I whose margins are all 1/2.

    Risk k is the maximum of two independent copies where I_k = 1, and their minimum otherwise.
    """

    def __init__(self, d: int) -> None:
        self._d = checks.whole(d, "d")

    @property
    def d(self) -> int:
        """The number of risks."""
        return self._d

    @abstractmethod
    def _form(self, rows: Array, exact: bool) -> Form:
        """The contraction, with risk k's pair in row rows[k].

        Unless `exact`, it may assume values in the unit disc and make an absolute error of 1e-18.
        """

    @abstractmethod
    def _theta(self, subset: Array) -> float:
        """θ of two or more distinct, sorted indices."""

    @abstractmethod
    def _pair_thetas(self) -> Array:
        """A new (d, d) matrix of the θ of pairs. Its diagonal does not matter."""

    @abstractmethod
    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        """n draws of I, as booleans."""

    def _pair_sum(self, g: Array) -> float | None:
        """The sum of θ g_i g_j over all pairs, where there is a short way to it."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(d={self.d})"

    def _expect(self, low: Array, high: Array) -> Array:
        """E of the product of low[k] or high[k], as I_k picks, for each column."""
        form, backend = self._form(np.arange(self.d), True), dispatch.cpu(Settings.resolve())
        out = np.empty(low.shape[1])
        for part in slices(len(out), backend.block_bytes // (64 * self.d)):
            pairs = np.empty((self.d, 2, part.stop - part.start), complex)
            pairs[:, 0], pairs[:, 1] = low[:, part], high[:, part]
            out[part] = form.value(backend, pairs).real
        return np.maximum(out, 0)

    def _points(self, u: ArrayLike) -> Array:
        points = checks.levels(u, "u")
        if points.shape[-1:] != (self.d,):
            raise InputError(f"u needs {self.d} values on its last axis, not shape {points.shape}")
        return points

    def cdf(self, u: ArrayLike) -> Any:
        """C(u), with the d coordinates on the last axis."""
        points = self._points(u)
        v = points.reshape(-1, self.d).T
        return checks.shaped(np.minimum(self._expect(v * (2 - v), v * v), 1), points[..., 0])

    def pdf(self, u: ArrayLike) -> Any:
        """The copula's density, with the d coordinates on the last axis."""
        points = self._points(u)
        v = points.reshape(-1, self.d).T
        return checks.shaped(self._expect(2 * (1 - v), 2 * v), points[..., 0])

    def theta(self, subset: Iterable[int]) -> float:
        """θ_A = E ∏ (1 - 2 I_k) over the risks k in `subset`, counted from 0."""
        members = indices(subset, self.d)
        return float(self._theta(np.array(members))) if len(members) > 1 else float(not members)

    def _correlations(self, factor: float) -> Array:
        advice = "ask for single pairs with theta((i, j))"
        Settings.resolve().reserve(24.0 * self.d**2, f"a {self.d} x {self.d} matrix", advice)
        matrix = self._pair_thetas() * factor
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def spearman(self) -> Array:
        """The (d, d) matrix of Spearman's ρ: θ / 3 for each pair."""
        return self._correlations(1 / 3)

    def kendall(self) -> Array:
        """The (d, d) matrix of Kendall's τ: 2 θ / 9 for each pair."""
        return self._correlations(2 / 9)

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """An (n, d) array of draws. `rng` is a NumPy generator or a seed."""
        n, rng = sample_size(n, self.d), np.random.default_rng(rng)
        maximum, root = self._draw(n, rng), np.sqrt(rng.random((n, self.d)))
        return np.where(maximum, root, 1 - root)


def sample_size(n: int, d: int) -> int:
    n = checks.whole(n, "n", 0)
    Settings.resolve().reserve(24.0 * n * d, f"a sample of {n} x {d}", "draw it in parts")
    return n


def indices(subset: Any, d: int) -> tuple[int, ...]:
    """A subset of range(d), sorted."""
    if not isinstance(subset, Iterable):
        raise InputError(f"a subset is a tuple of indices such as (0, 1), not {subset!r}")
    members = sorted(checks.whole(k, "an index", 0) for k in subset)
    if members and members[-1] >= d:
        raise InputError(f"index {members[-1]} is out of range: {d} risks count from 0 to {d - 1}")
    if len(set(members)) < len(members):
        raise InputError(f"the subset {tuple(members)} names a risk twice")
    return tuple(members)


def check_margins(ones: Array, count: int) -> None:
    """`ones` holds each P(I_k = 1), as summed from `count` typed probabilities."""
    k = int(np.abs(ones - 0.5).argmax())
    if abs(ones[k] - 0.5) > checks.rounding_slack(count):
        raise InputError(
            f"P(I_{k} = 1) is {ones[k]:.9g}, but every margin of I must be 1/2; "
            "one way is to give each vector and its complement the same probability"
        )


def balance(vectors: Array, weights: Array) -> Array:
    """Weights whose margins are 1/2 to round-off, from weights that miss by typed rounding.

    A margin of 0.500001 would change that risk's own distribution, and so the mean of the sum.
    """
    if np.abs(weights @ vectors - 0.5).max() <= 1e-14:
        return weights
    signs = np.column_stack([np.ones(len(weights)), 1.0 - 2.0 * vectors])
    roots, gap = np.sqrt(weights), -(weights @ signs)
    gap[0] = 0.0
    mended: Array = weights + roots * np.linalg.lstsq(signs.T * roots, gap, rcond=1e-10)[0]
    if mended.min() < 0 or np.abs(mended @ vectors - 0.5).max() > 1e-12:
        raise InputError(
            "no law on these vectors near the given one has every margin of I at 1/2; "
            "give the probabilities with more digits"
        )
    return mended
