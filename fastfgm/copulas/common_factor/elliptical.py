"""The Gaussian and Student t copulas."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ..base import BuiltInCopula, labels_of, reserve_matrix
from ..labels import in_column_order, places_by_name, spelling
from .elliptical_law import EllipticalLaw
from .matrices import checked_matrix, in_sectors, structure_of, valid_matrix
from .structures import FullMatrix, OneFactor, Sectors, Structure
from .student import correlation_of

# With fewer, the t quantiles span too many decades for the states to cover. With more, the copula
# is Gaussian to the last digit that a sum has.
_LEAST_DF, _MOST_DF = 1.0, 1e9


def checked_df(df: object) -> float:
    if isinstance(df, float) and df == math.inf:
        raise InputError("df must be finite; with no end to it, the copula is a GaussianCopula")
    return checks.number(df, "df", _LEAST_DF, _MOST_DF)


def structure_of_matrix(
    given: ArrayLike,
    df: float,
    nearest: bool,
    are_ranks: bool,
    name: str = "the matrix",
    labels: Sequence[Hashable] | None = None,
) -> Structure:
    """`name` and `labels` are what a message calls the matrix and its rows."""
    labels = labels or labels_of(given)
    matrix = checked_matrix(in_column_order(given, name), name, labels)
    if are_ranks:
        name, matrix = f"{name}, once turned into the copula's own,", correlation_of(matrix, df)
    return structure_of(valid_matrix(matrix, name, nearest, labels))


def _checked_loadings(loadings: ArrayLike) -> FloatArray:
    given = checks.numbers(loadings, "loadings")
    if given.ndim != 1 or not given.size:
        raise InputError("loadings must be a list with a value for each risk, as in [0.5] * d")
    for k in np.flatnonzero(np.abs(given) > 1)[:1]:
        raise InputError(f"a loading must be between -1 and 1, not {given[k]:g} (risk {k})")
    return given.copy()


def _numbered(sectors: Any, loadings: ArrayLike, d: int) -> tuple[list[Hashable], IntArray]:
    """The distinct labels in order of first appearance, and each risk's place among them."""
    is_list = isinstance(sectors, Iterable) and not isinstance(sectors, str)
    labels = list(sectors.tolist() if hasattr(sectors, "tolist") else sectors) if is_list else []
    if len(labels) != d or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(f"sectors must be a list with a label for each of the {d} risks")
    if (index := labels_of(sectors)) and (risks := labels_of(loadings)):
        labels = [labels[k] for k in places_by_name(index, risks, "the loadings").tolist()]
    for k, label in enumerate(labels):
        if label is None or label != label:  # A missing number is not equal to itself.
            raise InputError(f"risk {k} has no sector; give it one, which may be its own")
    place = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(place), np.fromiter(map(place.__getitem__, labels), np.int64, d)


def _among_sectors(given: Any, names: list[Hashable], nearest: bool) -> FloatArray | float:
    """A valid matrix in the order of those names, or one correlation of 0 or more."""
    name = "sector_correlation"
    if np.ndim(given) == 0:
        if (correlation := checks.number(given, name, -1, 1)) >= 0:
            return correlation
        reserve_matrix(len(names))
        even = correlation + (1 - correlation) * np.eye(len(names))
        return valid_matrix(even, "the sectors' matrix", nearest)
    matrix = checked_matrix(in_column_order(given, name), name, labels_of(given))
    places = _sector_places(labels_of(given), names, len(matrix))
    return valid_matrix(matrix[np.ix_(places, places)], "the sectors' matrix", nearest, names)


def _sector_places(
    labels: tuple[Hashable, ...] | None, names: list[Hashable], size: int
) -> IntArray:
    """Each sector's row in a matrix. The matrix may have sectors that no risk is in."""
    if labels is not None:
        spelled = {spelling(label): k for k, label in enumerate(labels)}
        place = {label: k for k, label in enumerate(labels)}
        places = [place.get(name, spelled.get(spelling(name))) for name in names]
        if None in places or len(place) < size:
            fault = (
                f"has no sector {names[places.index(None)]!r}" if None in places else "repeats one"
            )
            known = ", ".join(map(repr, labels))
            raise InputError(f"the sectors' matrix {fault}; its labels are {known}")
        return np.array(places, np.int64)
    if all(isinstance(name, int | float) for name in names):
        numbers = np.array(names, float)
        if np.isin(numbers, np.arange(size)).all() and (0 in numbers or len(names) == size):
            return numbers.astype(np.int64)
        if len(names) == size:
            return np.argsort(np.argsort(numbers))
    if size == len(names) and (size <= 2 or names == sorted(names, key=str)):
        return np.arange(size)
    raise InputError(
        f"sector_correlation has {size} rows and no labels, so it cannot be matched to the "
        f"{len(names)} sectors; give a DataFrame with the sectors as its labels, or number the "
        "sectors from 0"
    )


class Loadings(NamedTuple):
    """As the user gave them. The structure that is made of them may share them out differently."""

    loadings: FloatArray
    sectors: IntArray | None = None
    names: Sequence[Hashable] = ()
    """Those of the sectors."""
    among: FloatArray | float = 1.0

    def structure(self) -> Structure:
        if self.sectors is None:
            return OneFactor(self.loadings)
        return in_sectors(self.loadings, self.sectors, self.among)


Stated: TypeAlias = Loadings | Literal["correlation", "spearman"]
"""What a user gave of a copula's correlations: loadings, or one of two kinds of matrix."""


def checked_factors(
    loadings: ArrayLike,
    sectors: object = None,
    sector_correlation: object = None,
    nearest: bool = False,
) -> Loadings:
    given = _checked_loadings(loadings)
    if sectors is None:
        if sector_correlation is not None:
            raise InputError("sector_correlation needs sectors: give a label for each risk")
        return Loadings(given)
    names, numbers = _numbered(sectors, loadings, len(given))
    if sector_correlation is None and len(names) > 1:
        raise InputError(
            "sectors need a sector_correlation (--sector-correlation): one number, which is 0 if "
            "their factors are independent, or a matrix"
        )
    among = (
        1.0 if sector_correlation is None else _among_sectors(sector_correlation, names, nearest)
    )
    return Loadings(given, numbers, names, among)


class _Elliptical(BuiltInCopula):
    def _build(
        self, structure: Structure, df: float, source: object, stated: Stated = "correlation"
    ) -> Self:
        self._structure, self._df, self._stated = structure, df, stated
        super().__init__(EllipticalLaw(structure.size, structure, df), source)
        return self

    @property
    def correlation(self) -> FloatArray:
        """The copula's own (d, d) matrix, after any repair. It is not that of the losses."""
        reserve_matrix(self.d)
        return self._structure.matrix()

    def __repr__(self) -> str:
        df = f", df={self._df:g}" * (self._df < math.inf)
        return f"{type(self).__name__}(d={self.d}{df}, {shape_of(self)})"


def has_full_matrix(copula: _Elliptical) -> bool:
    return isinstance(copula._structure, FullMatrix)


def stated_of(copula: _Elliptical) -> Stated:
    return copula._stated


def shape_of(copula: _Elliptical) -> str:
    """The structure of its correlations, in words."""
    if isinstance(structure := copula._structure, Sectors):
        return f"{structure.among.size} sectors"
    return "one factor" if isinstance(structure, OneFactor) else "a full matrix"


class GaussianCopula(_Elliptical):
    """The copula of normal scores that have the matrix `correlation`.

    A DataFrame's labels are matched to the risks' names. A matrix of one factor, or of equal
    blocks, is summed to the usual tolerance. Any other takes quasi-random states, and a tolerance
    of 1e-3. A matrix that is not valid is refused, unless `nearest` allows the nearest valid one.

    Examples:
        >>> copula = fgm.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> round(fgm.Portfolio([fgm.Gamma(2.5, 4)] * 2, copula).aggregate().tvar(0.99), 2)
        61.06
    """

    def __init__(self, correlation: ArrayLike, nearest: bool = False) -> None:
        self._build(
            structure_of_matrix(correlation, math.inf, nearest, False), math.inf, correlation
        )

    @classmethod
    def from_spearman(cls, matrix: ArrayLike, nearest: bool = False) -> Self:
        """The one that has those rank correlations.

        Examples:
            >>> fgm.GaussianCopula.from_spearman([[1, 0.5], [0.5, 1]]).correlation[0].round(4)
            array([1.    , 0.5176])
        """
        structure = structure_of_matrix(matrix, math.inf, nearest, True)
        return object.__new__(cls)._build(structure, math.inf, matrix, "spearman")

    @classmethod
    def from_loadings(
        cls,
        loadings: ArrayLike,
        sectors: Iterable[Hashable] | None = None,
        sector_correlation: ArrayLike | None = None,
        nearest: bool = False,
    ) -> Self:
        """Each risk's score is its loading times a common factor, plus a part of its own.

        Two risks have the product of their loadings as their correlation, so a loan's loading is
        the square root of its asset correlation. Given a label for each risk in `sectors`, each
        sector has a factor. Those have `sector_correlation`, which is one number or a matrix.

        Examples:
            >>> loans = fgm.GaussianCopula.from_loadings([0.2**0.5] * 1000)
            >>> total = fgm.Portfolio([stats.bernoulli(0.01)] * 1000, loans).aggregate()
            >>> total.value_at_risk(0.999)
            147.0
        """
        stated = checked_factors(loadings, sectors, sector_correlation, nearest)
        return object.__new__(cls)._build(stated.structure(), math.inf, loadings, stated)


class StudentTCopula(_Elliptical):
    """The copula of a multivariate t law with `df` degrees of freedom, of 1 or more.

    The fewer they are, the more often extreme losses come together, even at a correlation of 0.
    The other arguments are those of `GaussianCopula`.

    Examples:
        >>> fgm.StudentTCopula([[1, 0.5], [0.5, 1]], df=4).tail_dependence()[0].round(3)
        array([1.   , 0.253])
    """

    def __init__(self, correlation: ArrayLike, df: float, nearest: bool = False) -> None:
        df = checked_df(df)
        self._build(structure_of_matrix(correlation, df, nearest, False), df, correlation)

    @property
    def df(self) -> float:
        """The degrees of freedom."""
        return self._df

    @classmethod
    def from_spearman(cls, matrix: ArrayLike, df: float, nearest: bool = False) -> Self:
        """The one that has those rank correlations.

        Examples:
            >>> fgm.StudentTCopula.from_spearman([[1, 0.5], [0.5, 1]], 4).spearman()[0].round(6)
            array([1. , 0.5])
        """
        df = checked_df(df)
        return object.__new__(cls)._build(
            structure_of_matrix(matrix, df, nearest, True), df, matrix, "spearman"
        )

    @classmethod
    def from_loadings(
        cls,
        loadings: ArrayLike,
        df: float,
        sectors: Iterable[Hashable] | None = None,
        sector_correlation: ArrayLike | None = None,
        nearest: bool = False,
    ) -> Self:
        """As `GaussianCopula.from_loadings`.

        Examples:
            >>> copula = fgm.StudentTCopula.from_loadings([0.8] * 3, 4, ["a", "a", "b"], 0.5)
            >>> copula.correlation[0].round(2)
            array([1.  , 0.64, 0.32])
        """
        df, stated = checked_df(df), checked_factors(loadings, sectors, sector_correlation, nearest)
        return object.__new__(cls)._build(stated.structure(), df, loadings, stated)


def elliptical_copula(
    structure: Structure, df: float, stated: Stated = "correlation"
) -> GaussianCopula | StudentTCopula:
    """The Gaussian copula of that structure if `df` is infinite, and otherwise the t copula."""
    if df == math.inf:
        return object.__new__(GaussianCopula)._build(structure, df, None, stated)
    return object.__new__(StudentTCopula)._build(structure, df, None, stated)
