"""Risks that take a finite list of values."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import Risk
from .constant import Constant
from .numerics import SNAP, common_span


class Points(Risk):
    """Sorted `values`, with one row of `masses` for each risk of the stack."""

    _continuous, _discrete, _tabular = False, True, True
    _values: Array
    _masses: Array

    def __init__(self, values: Array, masses: Array, **known: Any) -> None:
        """`known` overrides attributes: the `_ends` of a law that this only stands for, say."""
        masses = np.atleast_2d(masses)
        self.__dict__.update(_values=values, _masses=masses, _size=len(masses), **known)

    def _key(self) -> Hashable:
        return Points, self._values.tobytes(), self._masses.tobytes()

    def _kind(self) -> Hashable:
        return id(self)

    def _take(self, rows: Array) -> Self:
        if self._size == 1:
            return self
        taken = object.__new__(type(self))
        Points.__init__(taken, self._values, self._masses[rows])
        return taken

    def __repr__(self) -> str:
        low, high = self._support()
        return f"{type(self).__name__}(<from {np.min(low):g} to {np.max(high):g}>)"

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        """The first and last column that each row uses."""
        first, last = np.zeros(self._size, int), np.full(self._size, len(self._values) - 1)
        for ends, step in ((first, 1), (last, -1)):
            rows = np.flatnonzero(self._masses[:, ends[0]] == 0)
            for part in slices(len(rows), 100_000 // len(self._values)):
                ends[rows[part]] += step * (self._masses[rows[part], ::step] > 0).argmax(axis=1)
        return first, last

    @cached_property
    def _ends(self) -> tuple[Any, Any]:
        return self._extent(0.0)

    def _support(self) -> tuple[Any, Any]:
        return self._ends

    def _extent(self, floor: float) -> tuple[Any, Any]:
        return self._values[self._range[0], None], self._values[self._range[1], None]

    @cached_property
    def _head(self) -> Array:
        """The mass before each column, and then 1."""
        head = np.pad(np.cumsum(self._masses, axis=1), ((0, 0), (1, 0)))
        return np.maximum.accumulate(np.where(head < 0.5, head, 1 - self._tail), axis=1)

    @cached_property
    def _tail(self) -> Array:
        tail = np.pad(np.cumsum(self._masses[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        return np.where(np.arange(tail.shape[1]) <= self._range[0][:, None], 1.0, tail.clip(0, 1))

    def _look_up(self, table: Array, x: Array) -> Array:
        at = np.searchsorted(self._values, x * (1 + SNAP), side="right")
        return np.take_along_axis(table, at, axis=1)

    def _cdf(self, x: Array) -> Array:
        return self._look_up(self._head, x)

    def _sf(self, x: Array) -> Array:
        return self._look_up(self._tail, x)

    def _search(self, table: Array, wanted: Array) -> Array:
        wanted = np.broadcast_to(wanted, (max(len(wanted), self._size), wanted.shape[1]))
        if self._size == 1:
            return np.take(self._values, np.searchsorted(table[0, 1:], wanted))
        at = [np.searchsorted(row[1:], q) for row, q in zip(table, wanted, strict=True)]
        return np.take(self._values, at)

    def _ppf(self, q: Array) -> Array:
        return self._search(self._head, q * (1 - SNAP))

    def _isf(self, q: Array) -> Array:
        return np.asarray(
            np.maximum(self._search(-self._tail, -q * (1 + SNAP)), self._extent(0.0)[0])
        )

    def _atoms(self, high: float) -> tuple[Array, Array]:
        return self._values[None], self._masses

    def _lattice(self) -> float | None:
        return self._step

    @cached_property
    def _step(self) -> float | None:
        return common_span(self._values[self._masses.any(axis=0)])

    def _mean(self) -> Any:
        return (self._masses @ self._values)[:, None]


class Discrete(Points):
    """A lattice risk: pmf[j] is the probability of a loss of j * span."""

    _fields = ("_span", "_masses")
    _span: float

    def __init__(self, pmf: ArrayLike, span: float = 1.0) -> None:
        self._fill(checks.masses(pmf, "pmf")[None], checks.positive(span, "span"))

    def _fill(self, masses: Array, span: float) -> Self:
        self.__dict__.update(_masses=masses, _span=span, _size=len(masses))
        return self

    @classmethod
    def _from_rows(cls, masses: Array, span: float) -> "Discrete":
        """A stack of checked pmfs."""
        return object.__new__(cls)._fill(masses, span)

    @cached_property
    def _values(self) -> Array:  # type: ignore[override]
        return np.arange(self._masses.shape[1]) * self._span

    @property
    def pmf(self) -> Array:
        """The probabilities of 0, span, 2 span, ..."""
        return self._masses.reshape(-1)

    @property
    def span(self) -> float:
        """The distance between lattice points."""
        return self._span

    def _key(self) -> Hashable:
        return Discrete, self._span, self._masses.tobytes()

    def _kind(self) -> Hashable:
        return Discrete, self._span, (self._masses.shape[1] // 64).bit_length()

    @classmethod
    def _stack(cls, risks: Sequence[Self]) -> Risk:
        masses = np.zeros((len(risks), max(risk._masses.shape[1] for risk in risks)))
        for row, risk in zip(masses, risks, strict=True):
            row[: risk._masses.shape[1]] = risk._masses
        return cls._from_rows(masses, risks[0]._span)

    def _take(self, rows: Array) -> Self:
        if self._size == 1:
            return self
        return object.__new__(type(self))._fill(self._masses[rows], self._span)

    def _row(self, row: int) -> Self:
        return self._take(np.array([row]))

    def _rough(self, q: Any) -> Any:
        return self._support()[1] if self._size > 1 else super()._rough(q)

    @cached_property
    def _step(self) -> float:
        if self._masses[0, 1:2].any():
            return self._span
        return int(np.gcd.reduce(np.flatnonzero(self._masses.any(axis=0)))) * self._span


class Empirical(Points):
    """The distribution that gives each observed loss the same probability."""

    def __init__(self, losses: ArrayLike) -> None:
        values, counts = np.unique(checks.amounts(losses, "losses"), return_counts=True)
        if values[-1] == np.inf:
            raise InputError("losses must be finite; remove or cap the infinite ones")
        super().__init__(values + 0.0, counts / counts.sum())

    def _key(self) -> Hashable:
        return super()._key() if len(self._values) > 1 else self._resolved()._key()

    def _resolved(self) -> Risk:
        return Constant(float(self._values[0])) if len(self._values) == 1 else self
