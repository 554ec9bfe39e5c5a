"""Copulas given by listing the law of I: its nonzero atoms, or the whole table."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.forms import Dense, Form, weighted_vectors
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..settings import Settings
from .base import BuiltInCopula
from .rank_law import RankLaw
from .vectors import EXACT_MARGIN, balanced, bits, check_margins, walsh

_SPARSE = 16  # a table with this many entries for each atom may be quicker as a list
_ENTRY_BYTES = 32.0  # the user's table, our copy, its θ, and one more while either is made


@dataclass(frozen=True, eq=False)
class AtomsLaw(RankLaw):
    vectors: BoolArray
    """(atoms, d)"""
    probabilities: FloatArray

    def form(self, rows: IntArray, exact: bool) -> Form:
        return weighted_vectors(rows, self.vectors, self.probabilities)

    def theta(self, subset: IntArray) -> float:
        return float(self.probabilities @ (1 - 2 * (self.vectors[:, subset].sum(axis=1) % 2)))

    def pair_thetas(self) -> FloatArray:
        signs = 1.0 - 2.0 * self.vectors
        return np.asarray(np.dot(signs.T * self.probabilities, signs))

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        return self.vectors[rng.choice(len(self.probabilities), n, p=self.probabilities)]


@dataclass(frozen=True, eq=False)
class TableLaw(RankLaw):
    flat: FloatArray
    """The probabilities of all 2 ** d vectors."""

    @cached_property
    def _thetas(self) -> FloatArray:
        return walsh(self.flat)

    def form(self, rows: IntArray, exact: bool) -> Form:
        if np.count_nonzero(self.flat) * _SPARSE > len(self.flat):
            return Dense(rows, self.flat)
        used = np.flatnonzero(self.flat)
        return weighted_vectors(rows, bits(used, self.d), self.flat[used])

    def theta(self, subset: IntArray) -> float:
        return float(self._thetas[(1 << (self.d - 1 - subset)).sum()])

    def pair_thetas(self) -> FloatArray:
        places = 1 << np.arange(self.d - 1, -1, -1)
        return np.take(self._thetas, places[:, None] ^ places)

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        return bits(rng.choice(len(self.flat), n, p=self.flat), self.d)


class Atoms(BuiltInCopula):
    """I is vectors[i], a row of d zeros and ones, with probability probabilities[i].

    Examples:
        >>> fgm.Atoms([[0, 0, 1], [1, 1, 0]], [0.5, 0.5]).theta([0, 2])
        -1.0
    """

    def __init__(self, vectors: ArrayLike, probabilities: ArrayLike) -> None:
        given = checks.amounts(vectors, "vectors", 2)
        weights = checks.masses(probabilities, "probabilities")
        if len(weights) != len(given):
            raise InputError(f"there are {len(given)} vectors but {len(weights)} probabilities")
        ones = given == 1
        if np.count_nonzero(given) != np.count_nonzero(ones):
            raise InputError("vectors must hold only 0 (the minimum) and 1 (the maximum)")
        check_margins(weights @ given, len(weights))
        weights = balanced(given, weights)
        super().__init__(AtomsLaw(given.shape[1], ones[weights > 0], weights[weights > 0]), vectors)


def _margins(flat: FloatArray, d: int) -> FloatArray:
    """Each P(I_k = 1), from the laws of the two halves of I, so that no vector is listed."""
    matrix = flat.reshape(2 ** (d // 2), -1)
    halves = (matrix.sum(axis=1), d // 2), (matrix.sum(axis=0), d - d // 2)
    return np.concatenate([pmf @ bits(np.arange(2**n), n) for pmf, n in halves if n])


class Table(BuiltInCopula):
    """The whole law of I: pmf[i_0, ..., i_(d-1)] is P(I = i), so the shape is (2,) * d.

    Examples:
        >>> round(fgm.Table([[0.4, 0.1], [0.1, 0.4]]).theta([0, 1]), 6)
        0.6
    """

    def __init__(self, pmf: ArrayLike) -> None:
        shape = getattr(pmf, "shape", None) or checks.numbers(pmf, "pmf").shape
        if set(shape) != {2}:
            raise InputError(f"pmf must have shape (2,) * d, not {shape}; reshape a flat table")
        d, advice = len(shape), "use Atoms, Natural, Tree or Exchangeable, which need no table"
        Settings.resolve().reserve(_ENTRY_BYTES * 2**d, f"a table at d = {d}", advice)
        flat = checks.masses(checks.numbers(pmf, "pmf").reshape(-1), "pmf")
        check_margins(ones := _margins(flat, d), len(flat))
        if np.abs(ones - 0.5).max() > EXACT_MARGIN:
            flat, used = flat.copy(), np.flatnonzero(flat)
            flat[used] = balanced(bits(used, d), flat[used])
        self._flat = checks.frozen(flat)
        super().__init__(TableLaw(d, flat))

    @property
    def pmf(self) -> FloatArray:
        """The law of I, of shape (2,) * d."""
        return self._flat.reshape((2,) * self.d)
