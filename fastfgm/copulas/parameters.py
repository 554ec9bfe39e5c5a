"""A copula's numeric inputs as its user gave them, and the same copula with one of them changed."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import checks
from ..errors import InputError
from ..numerics.weights import rebalanced
from .base import BuiltInCopula, Copula, order_of, state_law_of, with_labels
from .combined import Blocks, Mixture, parts_of, weights_of
from .common_factor.archimedean import ClaytonCopula, GumbelCopula
from .common_factor.elliptical import (
    GaussianCopula,
    Loadings,
    StudentTCopula,
    checked_df,
    checked_factors,
    stated_of,
    structure_of_matrix,
)
from .common_factor.elliptical_law import EllipticalLaw
from .common_factor.structures import OneFactor, Sectors
from .common_factor.student import correlation_of, spearman_of
from .exchangeable import Exchangeable, stated_thetas
from .factor import Factor
from .labels import Reordered, matched_to, spelling
from .margins import Margin
from .markov import Markov
from .natural import Natural, NaturalLaw
from .tree import Tree

# That of the slope of a correlation by Spearman's ρ, which spans many steps of the table of those.
_SPEARMAN_STEP = 2e-3
_LEAST_ROOM = 0.1  # A loading or a correlation is taken to need at least this change to tell.


class Role(Enum):
    """What the parameters of a group are, where one pass can give all their derivatives."""

    LOADING = auto()
    CORRELATION = auto()
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class Parameters:
    """Those of one kind."""

    name: str
    values: FloatArray
    units: FloatArray
    """For each, a change that would alter the copula a good deal."""
    changed: Callable[[int, float], Copula]
    """With the one at that place set to that value. It raises `InputError` if that is not valid."""
    risks: Sequence[Sequence[int]] | IntArray | None = None
    """For each, the risks that it is about."""
    labels: Sequence[str] | None = None
    """What tells them apart, if their risks do not."""
    role: Role = Role.OTHER
    rates: FloatArray | float = 1.0
    """The slope of the law's own parameter of that role by each. It is NaN where that has none."""


def _room(values: FloatArray) -> FloatArray:
    """For values from -1 to 1."""
    return np.asarray(np.maximum(1 - np.abs(values), _LEAST_ROOM))


def _one(name: str, value: float, unit: float, make: Callable[[float], Copula]) -> Parameters:
    return Parameters(name, np.array([value]), np.array([unit]), lambda _, new: make(new))


def _with(values: FloatArray, place: int, value: float) -> FloatArray:
    changed = values.copy()
    changed[place] = value
    return changed


def _thetas(
    terms: Mapping[tuple[int, ...], float], make: Callable[[dict[tuple[int, ...], float]], Copula]
) -> Parameters:
    """The copula is linear in each of these, so any step is as good as another."""
    subsets, values = list(terms), np.array(list(terms.values()))
    return Parameters(
        "theta",
        values,
        np.ones(len(values)),
        lambda k, new: make({**terms, subsets[k]: new}),
        subsets,
    )


def _loadings(loadings: FloatArray, make: Callable[[FloatArray], Copula]) -> Parameters:
    def changed(place: int, value: float) -> Copula:
        return make(_with(loadings, place, checks.number(value, "a loading", -1, 1)))

    risks = np.arange(len(loadings))[:, None]
    return Parameters("loading", loadings, _room(loadings), changed, risks, role=Role.LOADING)


def _with_pair(matrix: FloatArray, pair: IntArray, value: float) -> FloatArray:
    changed = matrix.copy()
    changed[pair, pair[::-1]] = value
    return changed


def _of_factors(stated: Loadings, df: float) -> Iterator[Parameters]:
    d, (loadings, sectors, names, among) = len(stated.loadings), stated

    def make(loadings: FloatArray = loadings, among: FloatArray | float = among) -> Copula:
        return BuiltInCopula(
            EllipticalLaw(d, checked_factors(loadings, sectors, of(among)).structure(), df)
        )

    def of(among: FloatArray | float) -> FloatArray | float | None:
        return None if sectors is None else among

    structure = stated.structure()
    is_own = isinstance(structure, OneFactor | Sectors) and structure.loadings == loadings
    yield replace(_loadings(loadings, make), rates=np.where(is_own, 1.0, math.nan))
    if len(names) < 2:
        return
    if isinstance(among, float):
        yield _one("sector_correlation", among, 1.0, lambda new: make(among=new))
        return
    matrix, pairs = among, np.column_stack(np.triu_indices(len(names), 1))
    values = matrix[pairs[:, 0], pairs[:, 1]]
    yield Parameters(
        "sector_correlation",
        values,
        _room(values),
        lambda k, new: make(among=_with_pair(matrix, pairs[k], new)),
        labels=[f"{names[i]}, {names[j]}" for i, j in pairs.tolist()],
    )


def _of_elliptical(copula: GaussianCopula | StudentTCopula) -> Iterator[Parameters]:
    law, stated = state_law_of(copula), stated_of(copula)
    assert isinstance(law, EllipticalLaw)
    matrix: FloatArray = np.zeros(0)
    are_ranks = stated == "spearman"

    def of_matrix(matrix: FloatArray, df: float = law.df) -> Copula:
        return BuiltInCopula(
            EllipticalLaw(law.d, structure_of_matrix(matrix, df, False, are_ranks), df)
        )

    def with_df(df: float) -> Copula:
        """A matrix of rank correlations stays as it was given, so the copula's own one moves."""
        if are_ranks:
            return of_matrix(matrix, checked_df(df))
        return BuiltInCopula(EllipticalLaw(law.d, law.structure, checked_df(df)))

    if isinstance(stated, Loadings):
        yield from _of_factors(stated, law.df)
    else:
        matrix = spearman_of(copula.correlation, law.df) if are_ranks else copula.correlation
        pairs = np.column_stack(np.triu_indices(law.d, 1))
        values = matrix[pairs[:, 0], pairs[:, 1]]
        ends = np.clip([values - _SPEARMAN_STEP, values + _SPEARMAN_STEP], -1, 1)
        rates = np.diff(correlation_of(ends, law.df), axis=0)[0] / (ends[1] - ends[0])
        yield Parameters(
            stated,
            values,
            _room(values),
            lambda k, new: of_matrix(_with_pair(matrix, pairs[k], new)),
            pairs,
            role=Role.CORRELATION,
            rates=rates if are_ranks else 1.0,
        )
    if law.df < math.inf:
        yield _one("df", law.df, law.df, with_df)


def _of_simple(copula: Copula) -> Iterator[Parameters]:
    """One that is not made of others. A list of probabilities is not taken apart."""
    d, order, law = copula.d, order_of(copula) or 0, state_law_of(copula)
    match copula:
        case Markov(alpha=alpha):
            room = max(1 - abs(alpha), 1 / d)  # That is about one over the length of its runs.
            yield _one("alpha", alpha, room, lambda new: Markov(d, new, order))
        case Factor(loadings=loadings):
            # Past order 2, copying a rank and copying its opposite are not one straight line.
            rates = np.where((loadings == 0) & (order > 2), math.nan, 1.0)
            yield replace(_loadings(loadings, partial(Factor, order=order)), rates=rates)
        case Tree():
            edges: dict[tuple[int, ...], float] = {(i, j): x for (i, j), x in copula.edges.items()}
            yield _thetas(
                edges, lambda new: Tree(d, {(i, j): x for (i, j), x in new.items()}, order)
            )
        case Natural() if isinstance(law, NaturalLaw):
            yield _thetas(law.terms, partial(Natural, d))
        case Exchangeable():
            for size, theta in (thetas := stated_thetas(copula)).items():
                make = partial(_exchangeable, d, thetas, size)
                yield _one(f"theta[{size}]", theta, 1 / math.comb(d, size), make)
        case GumbelCopula(theta=theta):
            yield _one("theta", theta, theta / 2, partial(GumbelCopula, d))
        case ClaytonCopula(theta=theta, flipped=flipped):
            yield _one("theta", theta, (1 + theta) / 2, partial(ClaytonCopula, d, flipped=flipped))
        case GaussianCopula() | StudentTCopula():
            yield from _of_elliptical(copula)


def _exchangeable(d: int, thetas: Mapping[int, float], size: int, theta: float) -> Copula:
    return Exchangeable.from_theta(d, {**thetas, size: theta})


def _within(inner: Parameters, wrap: Callable[[Copula], Copula], prefix: str = "") -> Parameters:
    """The same parameters, as those of a copula that `wrap` makes of theirs."""
    return replace(
        inner, name=prefix + inner.name, changed=lambda k, new: wrap(inner.changed(k, new))
    )


def _placed(group: Parameters, places: IntArray) -> Parameters:
    """With its risks at those places. One at -1 is not in the portfolio."""
    if isinstance(group.risks, np.ndarray):
        return replace(group, risks=places[group.risks])
    return replace(group, risks=group.risks and [places[list(own)].tolist() for own in group.risks])


def _with_part(copula: Blocks | Mixture, number: int, part: Copula) -> Copula:
    parts = [part if k == number else own for k, own in enumerate(parts_of(copula))]
    return Blocks(parts) if isinstance(copula, Blocks) else Mixture(parts, weights_of(copula))


def _with_weight(copula: Mixture, number: int, weight: float) -> Copula:
    weights = weights_of(copula)
    if weights[number] == 1:
        raise InputError("the other weights have no proportions to keep")
    return Mixture(parts_of(copula), rebalanced(weights, _with(weights, number, weight)))


def _parameters(
    copula: Copula, places: IntArray, by_name: Mapping[str, int] | None
) -> Iterator[Parameters]:
    """`places` are those of its risks in the portfolio, unless their labels go `by_name`."""
    match copula:
        case Reordered(original=original, names=names):
            by_name = dict(zip(map(spelling, names), places.tolist(), strict=True))
            for group in _parameters(original, places, by_name):
                yield _within(group, partial(matched_to, names=names, are_given=True))
        case Margin(whole=whole, risks=risks):
            of_whole = np.full(whole.d, -1)
            of_whole[risks] = places
            for group in _parameters(whole, of_whole, by_name):
                in_margin = _within(group, partial(Margin, risks=risks))
                keeps_loadings = isinstance(whole, Factor) or _has_one_factor(whole)
                is_lost = group.role is Role.LOADING and not keeps_loadings
                yield replace(in_margin, role=Role.OTHER) if is_lost else in_margin
        case Blocks() | Mixture():
            first = 0
            for number, part in enumerate(parts_of(copula)):
                wrap, own = partial(_with_part, copula, number), places[first : first + part.d]
                for group in _parameters(part, own, by_name):
                    yield replace(_within(group, wrap, f"copulas[{number}]."), role=Role.OTHER)
                first += part.d * isinstance(copula, Blocks)
            if isinstance(copula, Mixture):
                weights, changed = weights_of(copula), partial(_with_weight, copula)
                labels = list(map(str, range(len(weights))))
                yield Parameters("weights", weights, np.ones(len(weights)), changed, labels=labels)
        case _:
            labels_of_risks = state_law_of(copula).labels
            if by_name and labels_of_risks:
                places = np.array([by_name[spelling(label)] for label in labels_of_risks])
            for group in _of_simple(copula):
                labelled = _within(group, partial(with_labels, labels=labels_of_risks))
                yield _placed(labelled, places)


def _has_one_factor(copula: Copula) -> bool:
    law = state_law_of(copula)
    return isinstance(law, EllipticalLaw) and isinstance(law.structure, OneFactor)


def parameters_of(copula: Copula) -> list[Parameters]:
    """In groups of one kind. A parameter with -1 among its risks is not about this portfolio."""
    return [group for group in _parameters(copula, np.arange(copula.d), None) if len(group.values)]


def name_of(group: Parameters, place: int, names: Sequence[Hashable]) -> str:
    """That of one parameter, as in "correlation[fire, motor]". A loading's risk is named apart."""
    if group.labels is not None:
        return f"{group.name}[{group.labels[place]}]"
    if group.risks is None or len(group.risks[place]) < 2:
        return group.name
    return f"{group.name}[{', '.join(str(names[k]) for k in sorted(group.risks[place]))}]"
