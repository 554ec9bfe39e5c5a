"""Copulas given by listing the law of I: its nonzero atoms, or the whole table."""

from functools import cached_property

import numpy as np
from fastfgm_kernels.forms import Dense, Form, weighted_vectors
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..settings import Settings
from .base import Copula, balance, check_margins


def walsh(values: Array) -> Array:
    """The Walsh-Hadamard transform: a flat table to all θ, or all θ to 2 ** d times the table."""
    out = np.array(values, float)
    step = 1
    while step < len(out):
        view = out.reshape(-1, 2, step)
        difference = view[:, 0] - view[:, 1]
        view[:, 0] += view[:, 1]
        view[:, 1] = difference
        step *= 2
    return out


def bits(codes: Array, d: int) -> Array:
    """The vectors at these places of a flat table. Risk 0 is the highest bit."""
    return np.stack([(codes >> (d - 1 - k)) & 1 > 0 for k in range(d)], axis=1)


class Atoms(Copula):
    """I is vectors[i], a row of d zeros and ones, with probability probabilities[i]."""

    def __init__(self, vectors: ArrayLike, probabilities: ArrayLike) -> None:
        given = checks.amounts(vectors, "vectors", 2)
        weights = checks.masses(probabilities, "probabilities")
        if len(weights) != len(given):
            raise InputError(f"there are {len(given)} vectors but {len(weights)} probabilities")
        ones = given == 1
        if np.count_nonzero(given) != np.count_nonzero(ones):
            raise InputError("vectors must hold only 0 (the minimum) and 1 (the maximum)")
        super().__init__(given.shape[1])
        check_margins(weights @ given, len(weights))
        weights = balance(given, weights)
        self._vectors, self._weights = ones[weights > 0], weights[weights > 0]

    def _form(self, rows: Array, exact: bool) -> Form:
        return weighted_vectors(rows, self._vectors, self._weights)

    def _theta(self, subset: Array) -> float:
        return float(self._weights @ (1 - 2 * (self._vectors[:, subset].sum(axis=1) % 2)))

    def _pair_thetas(self) -> Array:
        signs: Array = 1.0 - 2.0 * self._vectors
        return np.asarray(np.dot(signs.T * self._weights, signs))

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._vectors[rng.choice(len(self._weights), n, p=self._weights)])


class Table(Copula):
    """The whole law of I: pmf[i_0, ..., i_(d-1)] is P(I = i), so the shape is (2,) * d."""

    def __init__(self, pmf: ArrayLike) -> None:
        shape = getattr(pmf, "shape", None) or checks.numbers(pmf, "pmf").shape
        if set(shape) != {2}:
            raise InputError(f"pmf must have shape (2,) * d, not {shape}; reshape a flat table")
        super().__init__(len(shape))
        advice = "use Atoms, Natural, Tree or Exchangeable, which need no table"
        Settings.resolve().reserve(32.0 * 2**self.d, f"a table at d = {self.d}", advice)
        flat = checks.masses(checks.numbers(pmf, "pmf").reshape(-1), "pmf")
        half = self.d // 2
        matrix = flat.reshape(2**half, -1)
        sums = [(matrix.sum(axis=1), half), (matrix.sum(axis=0), self.d - half)]
        ones = np.concatenate([total @ bits(np.arange(2**n), n) for total, n in sums if n])
        check_margins(ones, len(flat))
        if np.abs(ones - 0.5).max() > 1e-14:
            flat, used = flat.copy(), np.flatnonzero(flat)
            flat[used] = balance(bits(used, self.d), flat[used])
        self._flat = checks.frozen(flat)

    @property
    def pmf(self) -> Array:
        """The law of I, of shape (2,) * d."""
        return self._flat.reshape((2,) * self.d)

    @cached_property
    def _thetas(self) -> Array:
        return walsh(self._flat)

    def _form(self, rows: Array, exact: bool) -> Form:
        if np.count_nonzero(self._flat) * 16 > len(self._flat):
            return Dense(rows, self._flat)
        used = np.flatnonzero(self._flat)
        return weighted_vectors(rows, bits(used, self.d), self._flat[used])

    def _theta(self, subset: Array) -> float:
        return float(self._thetas[(1 << (self.d - 1 - subset)).sum()])

    def _pair_thetas(self) -> Array:
        codes = 1 << np.arange(self.d - 1, -1, -1)
        return np.take(self._thetas, codes[:, None] ^ codes)

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        return bits(rng.choice(len(self._flat), n, p=self._flat), self.d)
