"""A copula that was made from a labelled table is matched to the risks by name."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form, Product
from fastfgm_kernels.protocol import Backend
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula, Copula, labels_of, state_law_of
from .combined import BlocksLaw, MixtureLaw, RaisedLaw
from .composite import CompositeLaw, Part, Term
from .rank_law import RankLaw, Ranks
from .state_law import StateLaw

_MOST_SHOWN = 5  # Names in an error, which are enough to show what is amiss.


@dataclass(frozen=True, eq=False)
class ReorderedLaw(RankLaw):
    inner: RankLaw
    places: IntArray
    """Each risk's place in the inner law."""

    def form(self, rows: IntArray, exact: bool) -> Form:
        risks = np.argsort(self.places)
        return Product([self.inner.form(rows[risks], exact)], [risks])

    def loading_slopes(
        self, host: Backend, rows: IntArray, factors: ComplexArray
    ) -> ComplexArray | None:
        slopes = self.inner.loading_slopes(host, rows[np.argsort(self.places)], factors)
        return None if slopes is None else slopes[self.places]

    def theta(self, subset: IntArray) -> float:
        return self.inner.theta(np.sort(self.places[subset]))

    def _reordered(self, matrix: FloatArray) -> FloatArray:
        return matrix[np.ix_(self.places, self.places)]

    def pair_thetas(self) -> FloatArray:
        return self._reordered(self.inner.pair_thetas())

    def pair_sum(self, g: FloatArray) -> float | None:
        return self.inner.pair_sum(g[np.argsort(self.places)])

    def covariances(self, values: FloatArray) -> FloatArray:
        return self._reordered(self.inner.covariances(values[np.argsort(self.places)]))

    def pair_law(self, i: int, j: int) -> FloatArray:
        first, second = self.places[[i, j]].tolist()
        law = self.inner.pair_law(min(first, second), max(first, second))
        return law if first < second else law.T

    def kendalls(self) -> FloatArray:
        return self._reordered(self.inner.kendalls())

    def draw(self, n: int, rng: np.random.Generator) -> Ranks:
        return self.inner.draw(n, rng)[:, self.places]


class Reordered(BuiltInCopula):
    """A labelled copula, in the order of a portfolio's risks."""

    def __init__(self, law: StateLaw, original: Copula, names: Sequence[Hashable]) -> None:
        super().__init__(law)
        self.original, self.names = original, names

    def __repr__(self) -> str:
        return repr(self.original)


def _labels_in(law: StateLaw) -> Sequence[Hashable] | None:
    """A block with no labels has None for each of its risks."""
    if law.labels is not None:
        return law.labels
    if isinstance(law, RaisedLaw):
        return _labels_in(law.inner)
    if isinstance(law, MixtureLaw):
        return next(filter(None, map(_labels_in, law.parts)), None)
    if isinstance(law, BlocksLaw) and any(each := list(map(_labels_in, law.parts))):
        pairs = zip(each, law.parts, strict=True)
        return [label for own, part in pairs for label in own or [None] * part.d]
    if isinstance(law, CompositeLaw):
        return next(filter(None, map(_labels_in_term, law.terms)), None)
    return None


def _labels_in_term(term: Term) -> Sequence[Hashable] | None:
    by_risk: dict[int, Hashable] = {}
    for law, risks in term.parts:
        by_risk.update(zip(risks.tolist(), _labels_in(law) or [None] * law.d, strict=True))
    has_any = any(label is not None for label in by_risk.values())
    return [by_risk[risk] for risk in range(len(by_risk))] if has_any else None


def spelling(name: Hashable) -> str:
    return " ".join(str(name).casefold().split())


def places_by_name(labels: Sequence[Hashable], names: Sequence[Hashable], what: str) -> IntArray:
    """Each name's place among the labels. The names with no label take the places that have None.

    Letter case and spacing do not count, unless two names differ in nothing else.
    """
    if list(labels) == list(names):
        return np.arange(len(names))
    spelled = spelling if len(set(map(spelling, names))) == len(set(names)) else repr
    place_of = {spelled(own): k for k, own in enumerate(labels) if own is not None}
    spare, uses = [k for k, own in enumerate(labels) if own is None], Counter(map(spelled, names))
    unmatched = [own for own in labels if own is not None and uses[spelled(own)] != 1]
    if unmatched or len(place_of) + len(spare) < len(labels):
        shown = ", ".join(map(repr, unmatched[:_MOST_SHOWN]))
        cause = f"{shown} must each name just one of them" if unmatched else "a label is repeated"
        raise InputError(
            f"the labels do not fit {what}: {cause}. Use the names "
            f"{', '.join(map(repr, names[:_MOST_SHOWN]))}{', ...' * (len(names) > _MOST_SHOWN)}, "
            "or to match by position, give an array with no labels"
        )
    unused = iter(spare)
    return np.array(
        [place_of[key] if key in place_of else next(unused) for key in map(spelled, names)]
    )


def in_column_order(table: ArrayLike, name: str) -> FloatArray:
    """A matrix as numbers. A DataFrame's rows are put in the order of its columns."""
    matrix = checks.numbers(table, name)
    across, down = labels_of(table), labels_of(getattr(table, "T", None))
    if across and down and len(across) == len(down):
        return matrix[places_by_name(down, across, "the matrix's own columns")]
    return matrix


def _aligned_term(term: Term, names: Sequence[Hashable]) -> Term:
    if (labels := _labels_in_term(term)) is None:
        return term
    new_places = np.argsort(places_by_name(labels, names, "the risks"))
    moved = ((law, new_places[risks]) for law, risks in term.parts)
    parts = (Part(_aligned(law, [names[k] for k in risks]), risks) for law, risks in moved)
    return term._replace(parts=tuple(parts))


def _aligned(law: StateLaw, names: Sequence[Hashable]) -> StateLaw:
    """The same object, if it is in that order already."""
    if isinstance(law, RankLaw):
        return _aligned_ranks(law, names)
    if isinstance(law, CompositeLaw) and law.labels is None:
        terms = tuple(_aligned_term(term, names) for term in law.terms)
        return law if _labels_in(law) is None else replace(law, terms=terms)
    if law.labels is None:
        return law
    places = places_by_name(law.labels, names, "the risks")
    if (places == np.arange(law.d)).all():
        return law
    return CompositeLaw(law.d, (Term(1.0, (Part(law, np.argsort(places)),)),), labels=tuple(names))


def _aligned_ranks(law: RankLaw, names: Sequence[Hashable]) -> RankLaw:
    if (labels := _labels_in(law)) is None:
        return law
    if isinstance(law, RaisedLaw) and law.labels is None:
        inner = _aligned_ranks(law.inner, names)
        return law if inner is law.inner else replace(law, inner=inner)
    if isinstance(law, MixtureLaw) and law.labels is None:
        parts = tuple(_aligned_ranks(part, names) for part in law.parts)
        return law if parts == law.parts else replace(law, parts=parts)
    places = places_by_name(labels, names, "the risks")
    if isinstance(law, BlocksLaw) and law.labels is None:  # A block may be a mixture.
        ordered = iter([names[k] for k in np.argsort(places).tolist()])
        parts = tuple(
            _aligned_ranks(own, [next(ordered) for _ in range(own.d)]) for own in law.parts
        )
        law = law if parts == law.parts else replace(law, parts=parts)
    if (places == np.arange(law.d)).all():
        return law
    return ReorderedLaw(
        law.d, law, places, order=law.order, labels=tuple(names), matched_order=law.matched_order
    )


def matched_to(copula: Copula, names: Sequence[Hashable], are_given: bool) -> Copula:
    """Risks whose names were not given go by position, unless the labels are those names."""
    law = state_law_of(copula)
    if (labels := _labels_in(law)) is None or not (are_given or set(labels) == set(names)):
        return copula
    aligned = _aligned(law, list(names))
    return copula if aligned is law else Reordered(aligned, copula, names)
