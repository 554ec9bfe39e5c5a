"""Risks of a user's own class, which need give only a cdf and a survival function.

Many risks of one class are evaluated as one, through a copy whose numbers are columns. A class is
stacked so only once it has been seen to give the same values that way.
"""

import copy
import dataclasses
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ..errors import InputError
from ..numerics.tolerances import VANISHING
from .base import Family, Traits
from .columns import Column, Key, columns, is_number
from .power_tail import power_of_decay
from .records import AtomList, Interval

_PROBES = np.geomspace(1e-12, 1e15, 55)[None]  # above the lower end: two in each decade
_CONSISTENT = 1e-9  # for cdf + sf against 1; no promise of 1e-6 could rest on worse formulas
_SAME_VALUE = 1e-8  # for a stack against its rows, whose means may come from quadrature
_NUDGE = 1.001  # makes a second risk of the class that is all but sure to be valid too
_EARLIER = 0.5 ** np.arange(1000)[None]  # parts of an amount, across the whole range of floats


class Formulas(NamedTuple):
    """The names of the methods that a class gives. None for each that it leaves to the default."""

    cdf: str
    sf: str
    pdf: str | None
    ppf: str | None
    isf: str | None
    mean: str | None
    support: str | None
    tail_index: str | None


@columns
class CustomFamily(Family):
    example: object
    """One of the user's risks. All rows share those of its attributes that are not numbers."""
    formulas: Formulas
    names: tuple[str, ...]
    numbers: tuple[Column, ...]

    @classmethod
    def of(cls, risk: object, formulas: Formulas) -> "CustomFamily":
        numbers = {name: own for name, own in _attributes(risk).items() if is_number(own)}
        return cls(risk, formulas, tuple(numbers), tuple(numbers.values()))

    @cached_property
    def risk(self) -> object:
        """An object of the user's class that holds these rows."""
        risk = copy.copy(self.example)
        for name, value in zip(self.names, self.numbers, strict=True):
            object.__setattr__(risk, name, value)
        return risk

    def _call(self, name: str, *arguments: FloatArray) -> Any:
        with np.errstate(all="ignore"):
            return getattr(self.risk, name)(*arguments)

    def _evaluated(self, name: str, *arguments: FloatArray) -> FloatArray:
        return np.asarray(self._call(name, *arguments) + np.zeros((self.size, 1)))

    def _sound(self, name: str, *arguments: FloatArray) -> FloatArray:
        values = self._evaluated(name, *arguments)
        if np.isnan(values).any():
            raise InputError(f"the {name} of {self!r} is NaN")
        return values

    def _probability(self, name: str, x: FloatArray, below: float) -> FloatArray:
        """The user's formula need hold only on the support."""
        low, high = self.support()
        values = self._evaluated(name, np.clip(x, low, high))
        values = np.where(
            (x < low) | (x == -math.inf), below, np.where(x >= high, 1 - below, values)
        )
        if np.isnan(values).any():
            first = float(np.broadcast_to(x, values.shape)[np.isnan(values)].min())
            if not self._tail_ends_before(first):
                raise InputError(f"the {name} of {self!r} is NaN at {first:g}")
            values = np.nan_to_num(values, nan=1 - below)
        return values.clip(0, 1)

    def _tail_ends_before(self, x: float) -> bool:
        """If so, a NaN at x is only a formula's ∞ × 0."""
        earlier = np.clip(x * _EARLIER, *self.support())
        return bool((self._evaluated(self.formulas.sf, earlier) <= VANISHING).any(axis=1).all())

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._probability(self.formulas.cdf, x, below=0.0)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._probability(self.formulas.sf, x, below=1.0)

    def pdf(self, x: FloatArray) -> FloatArray:
        return self._sound(self.formulas.pdf, x) if self.formulas.pdf else super().pdf(x)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._sound(self.formulas.ppf, q) if self.formulas.ppf else super().ppf(q)

    def isf(self, q: FloatArray) -> FloatArray:
        return self._sound(self.formulas.isf, q) if self.formulas.isf else super().isf(q)

    def mean(self) -> Column:
        return self._sound(self.formulas.mean) if self.formulas.mean else super().mean()

    def support(self) -> Interval:
        if self.formulas.support is None:
            return super().support()
        low, high = self._call(self.formulas.support)
        return Interval(low * 1.0, high * 1.0)

    @cached_property
    def _tail_index(self) -> Column:
        if self.formulas.tail_index:
            return np.asarray(self._call(self.formulas.tail_index), float)
        origin = self.origins if self.is_signed else 0.0
        scale = self.isf(self.sf(self.origins) / 10) - origin
        index = power_of_decay(lambda x: np.log(self.sf(origin + x)), scale)
        return index if self.size > 1 else float(index[0, 0])

    @cached_property
    def origins(self) -> FloatArray:
        """(n, 1): each lower end, or the median where there is none."""
        lows = self.lows[:, None]
        if lows.min() > -math.inf:
            return lows
        return np.where(lows > -math.inf, lows, self.ppf(np.array([[0.5]])))

    def left_tail_index(self) -> Column:
        if self.lows.min() > -math.inf:
            return math.inf
        scale = self.ppf(np.array([[0.1]])) - self.origins
        return power_of_decay(lambda x: np.log(self.cdf(self.origins + x)), scale)

    def tail_index(self) -> Column:
        return self._tail_index

    @cached_property
    def traits(self) -> Traits:
        """Of all atoms, only one at the lower end can be seen from a cdf alone."""
        has_atoms = bool(self.cdf(self.lows[:, None]).any())
        return Traits(has_atoms=has_atoms, has_quick_mean=self.formulas.mean is not None)

    def atoms(self, high: float = math.inf) -> AtomList:
        low = self.lows[:, None]
        return AtomList(low, self.cdf(low)) if self.traits.has_atoms else super().atoms(high)

    @cached_property
    def _shared(self) -> Key:
        """All but the numbers. An attribute with no hash makes the risk unlike any other."""
        others = tuple(own for own in _attributes(self.example).items() if own[0] not in self.names)
        try:
            hash(others)
        except TypeError:
            return id(self.example)
        return type(self.example), self.names, others

    def key(self) -> Key:
        return self._shared, self.numbers

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomFamily) or self._shared != other._shared:
            return False
        return all(map(np.array_equal, self.numbers, other.numbers))

    def __hash__(self) -> int:
        return hash(self.key())

    def stacking_key(self) -> Key | None:
        return self._shared if _can_stack(_Kind(self._shared, self)) else None

    def simplified(self) -> Family:
        """Every risk passes through here on its way into a portfolio or another risk."""
        _check(_Kind(self._shared, self))
        return self

    def __repr__(self) -> str:
        return repr(self.risk if self.size == 1 else self.example)


def _attributes(risk: object) -> dict[str, Any]:
    fields = dataclasses.fields(risk) if dataclasses.is_dataclass(risk) else ()
    return {field.name: getattr(risk, field.name) for field in fields} | getattr(
        risk, "__dict__", {}
    )


@dataclasses.dataclass(frozen=True)
class _Kind:
    """A class of risks, which is tried on its first member alone."""

    shared: Key
    first: CustomFamily = dataclasses.field(compare=False)


@lru_cache
def _check(kind: _Kind) -> None:
    """Refuse formulas that are plainly not those of a loss."""
    family, (low, high) = kind.first, kind.first.support()
    if not low < high:
        raise InputError(f"the support of {family!r} must be an interval, not {low, high}")
    x = low + _PROBES if low > -math.inf else np.hstack([-_PROBES[:, ::-1], _PROBES])
    try:
        cdf, sf = family.cdf(x), family.sf(x)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the cdf and sf of {family!r} must take a NumPy array of amounts, but: {error}"
        ) from error
    faults = {
        "cdf + sf is not 1": np.abs(cdf + sf - 1) > _CONSISTENT,
        "the cdf falls": np.diff(cdf, prepend=0) < -_CONSISTENT,
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"{family!r} is not a distribution: {fault} at {x[found][0]:g}")


@lru_cache
def _can_stack(kind: _Kind) -> bool:
    """Whether this risk and one like it give the same values together as they do apart."""
    first = kind.first
    pair = first, dataclasses.replace(first, numbers=tuple(own * _NUDGE for own in first.numbers))

    def values(family: CustomFamily) -> FloatArray:
        x, q = first.origins + _PROBES, np.array([[0.1, 0.9]])
        found = [family.cdf(x), family.sf(x), family.ppf(q), family.isf(q)]
        facts = [family.lows, family.highs, family.tail_indices, family.means()]
        return np.column_stack([*found, *facts])

    try:
        apart, together = np.vstack([values(own) for own in pair]), values(CustomFamily.stack(pair))
        return apart.shape == together.shape and np.allclose(apart, together, _SAME_VALUE, 0)
    except Exception:  # the user's code may fail on columns in any way, and is then used row by row
        return False
