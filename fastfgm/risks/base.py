"""What every risk offers its user, and the way from a risk to its family and back."""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import Generic, TypeVar, cast, overload

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Values
from ..errors import InputError
from ..families.base import Family, at_any_amount
from ..families.columns import Column
from ..families.custom import CustomFamily, Formulas
from ..families.order import OrderFamily
from ..methods.discretization import moments
from ..numerics.moments import missing_moment, shift_moments

T = TypeVar("T")


class Risk:
    """A loss distribution, in which a gain is negative.

    Risks are immutable, and equal if their parameters are.

    For a risk of your own, write a frozen dataclass with methods `cdf` and `sf` that take arrays.
    As a subclass of this one it gets all the other methods.

    Examples:
        >>> risk = fgm.Exponential(rate=0.5)
        >>> isinstance(risk, fgm.Risk)
        True
    """

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a risk cannot be changed; make a new {type(self).__name__}")

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Risk) and family_of(self) == family_of(other))

    def __hash__(self) -> int:
        return hash(family_of(self))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({shown})"

    def cdf(self, x: ArrayLike) -> Values:
        """P(X ≤ x).

        Examples:
            >>> round(risk.cdf(2), 4)
            0.6321
        """
        family = family_of(self).direct()
        return _at_amounts(family, family.cdf, x, below=0.0, above=1.0)

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x).

        Examples:
            >>> round(risk.sf(2), 4)
            0.3679
        """
        family = family_of(self).direct()
        return _at_amounts(family, family.sf, x, below=1.0, above=0.0)

    def pdf(self, x: ArrayLike) -> Values:
        """The density, of a continuous risk.

        Examples:
            >>> round(risk.pdf(2), 4)
            0.1839
        """
        family = family_of(self).direct()
        return _at_amounts(family, family.pdf, x, below=0.0, above=0.0)

    def ppf(self, q: ArrayLike) -> Values:
        """The lowest x with cdf(x) ≥ q. At 0 and 1, the ends of the support.

        Examples:
            >>> round(risk.ppf(0.5), 4)
            1.3863
        """
        family = family_of(self).direct()
        return _at_levels(family.ppf, q, *family.support())

    def isf(self, q: ArrayLike) -> Values:
        """The lowest x with sf(x) ≤ q.

        Examples:
            >>> round(risk.isf(1e-20), 2)
            92.1
        """
        family = family_of(self).direct()
        return _at_levels(family.isf, q, *reversed(family.support()))

    def mean(self) -> float:
        """E[X], which may be `inf`.

        Examples:
            >>> risk.mean()
            2.0
        """
        family = family_of(self).direct()
        if family.is_signed and (missing := _missing_moment(family, 1)):
            return missing
        return float(moments.means(family)[0])

    def variance(self) -> float:
        """The variance, which may be `inf`.

        Examples:
            >>> round(risk.variance(), 6)
            4.0
        """
        return moments.variance(family_of(self))

    def std(self) -> float:
        """The standard deviation, which may be `inf`.

        Examples:
            >>> round(risk.std(), 6)
            2.0
        """
        return math.sqrt(self.variance())

    def moment(self, m: int) -> float:
        """E[X ** m], which may be `inf`.

        Examples:
            >>> round(risk.moment(3), 6)
            48.0
        """
        m, family = checks.whole(m, "m", 0), family_of(self)
        if missing := _missing_moment(family, m):
            return missing
        return (
            float(shift_moments(moments.central_moments(family, m), self.mean())[m]) if m else 1.0
        )

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> FloatArray:
        """n independent draws. `rng` is a NumPy generator or a seed.

        Examples:
            >>> risk.sample(1000, rng=1).shape
            (1000,)
        """
        return family_of(self).draw(checks.whole(n, "n", 0), np.random.default_rng(rng)).ravel()

    def minimum(self) -> "Risk":
        """The smaller of two independent copies, as a risk.

        Examples:
            >>> round(risk.minimum().mean(), 6)
            1.0
        """
        return risk_of(OrderFamily(family_of(self).simplified(), is_maximum=False))

    def maximum(self) -> "Risk":
        """The larger of two independent copies, as a risk.

        Examples:
            >>> round(risk.maximum().mean(), 6)
            3.0
        """
        return risk_of(OrderFamily(family_of(self).simplified(), is_maximum=True))


def _missing_moment(family: Family, m: int) -> float | None:
    return missing_moment(m, float(np.min(family.left_tail_index())), family.tail_indices.min())


def _at_amounts(
    family: Family,
    function: Callable[[FloatArray], FloatArray],
    x: ArrayLike,
    below: float,
    above: float,
) -> Values:
    given = checks.numbers(x, "x")
    found = at_any_amount(family, function, given.reshape(1, -1), below, above)
    return checks.shaped(found.ravel(), given)


def _at_levels(
    function: Callable[[FloatArray], FloatArray], q: ArrayLike, at_zero: Column, at_one: Column
) -> Values:
    given = checks.levels(q, "q")
    flat = given.reshape(1, -1)
    with np.errstate(over="ignore"):
        inside = function(np.where((flat > 0) & (flat < 1), flat, 0.5))
    found = np.where(flat == 0, at_zero, np.where(flat == 1, at_one, inside))
    return checks.shaped(found.ravel(), given)


_CLASS_OF: dict[type[Family], type["BuiltInRisk"]] = {}


class BuiltInRisk(Risk):
    """One of fastfgm's own. A subclass names the `families` that are to come back as it."""

    _family: Family

    def __init_subclass__(cls, families: tuple[type[Family], ...] = ()) -> None:
        _CLASS_OF.update(dict.fromkeys(families, cls))

    def __init__(self, family: Family) -> None:
        object.__setattr__(self, "_family", family)

    def __repr__(self) -> str:
        return repr(self._family)


class Parameter(Generic[T]):
    """A parameter of a risk, which cannot be changed."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, risk: None, owner: type) -> "Parameter[T]": ...

    @overload
    def __get__(self, risk: BuiltInRisk, owner: type) -> T: ...

    def __get__(self, risk: BuiltInRisk | None, owner: type) -> "T | Parameter[T]":
        return self if risk is None else cast(T, getattr(risk._family, self._name))


def family_of(risk: object) -> Family:
    """The risk as a family of one row."""
    if isinstance(risk, BuiltInRisk):
        return risk._family
    return CustomFamily.of(risk, _formulas(cast(Hashable, type(risk))))


def risk_of(single: Family) -> Risk:
    """The risk that a family of one row stands for. Its parameters are not checked again."""
    if isinstance(single, CustomFamily) and isinstance(single.risk, Risk):
        return single.risk
    risk = object.__new__(_CLASS_OF.get(type(single), BuiltInRisk))
    BuiltInRisk.__init__(risk, single)
    return risk


@cache
def _formulas(cls: type) -> Formulas:
    """What a user's class gives. The manual of release 0.1.0 had an underscore before each name."""

    def given(name: str) -> str | None:
        if callable(getattr(cls, f"_{name}", None)):
            return f"_{name}"
        method = getattr(cls, name, None)
        return name if callable(method) and method is not getattr(Risk, name, None) else None

    cdf, sf, *others = map(given, Formulas._fields)
    if cdf is None or sf is None:
        raise InputError(f"{cls.__name__} needs methods cdf and sf to be a risk")
    return Formulas(cdf, sf, *others)
