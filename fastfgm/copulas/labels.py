"""A copula that was made from a labelled table is matched to the risks by name."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import Form, Product

from ..errors import InputError
from .base import BuiltInCopula, Copula, rank_law_of
from .combined import BlocksLaw, MixtureLaw, RaisedLaw
from .rank_law import RankLaw, Ranks

_MOST_SHOWN = 5  # Names in an error, which are enough to show what is amiss.


@dataclass(frozen=True, eq=False)
class ReorderedLaw(RankLaw):
    inner: RankLaw
    places: IntArray
    """Each risk's place in the inner law."""

    def form(self, rows: IntArray, exact: bool) -> Form:
        risks = np.argsort(self.places)
        return Product([self.inner.form(rows[risks], exact)], [risks])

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

    def __init__(self, law: RankLaw, original: Copula) -> None:
        super().__init__(law)
        self._original = repr(original)

    def __repr__(self) -> str:
        return self._original


def _labels_in(law: RankLaw) -> Sequence[Hashable] | None:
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
    return None


def _spelling(name: Hashable) -> str:
    return " ".join(str(name).casefold().split())


def places_by_name(labels: Sequence[Hashable], names: Sequence[Hashable], what: str) -> IntArray:
    """Each name's place among the labels. The names with no label take the places that have None.

    Letter case and spacing do not count, unless two names differ in nothing else.
    """
    if list(labels) == list(names):
        return np.arange(len(names))
    spelled = _spelling if len(set(map(_spelling, names))) == len(set(names)) else repr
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


def _aligned(law: RankLaw, names: Sequence[Hashable]) -> RankLaw:
    """The same object, if it is in that order already."""
    if (labels := _labels_in(law)) is None:
        return law
    if isinstance(law, RaisedLaw) and law.labels is None:
        inner = _aligned(law.inner, names)
        return law if inner is law.inner else replace(law, inner=inner)
    if isinstance(law, MixtureLaw) and law.labels is None:
        parts = tuple(_aligned(part, names) for part in law.parts)
        return law if parts == law.parts else replace(law, parts=parts)
    places = places_by_name(labels, names, "the risks")
    if isinstance(law, BlocksLaw) and law.labels is None:  # A block may be a mixture.
        ordered = iter([names[k] for k in np.argsort(places).tolist()])
        parts = tuple(_aligned(own, [next(ordered) for _ in range(own.d)]) for own in law.parts)
        law = law if parts == law.parts else replace(law, parts=parts)
    if (places == np.arange(law.d)).all():
        return law
    return ReorderedLaw(law.d, law, places, order=law.order, labels=tuple(names))


def matched_to(copula: Copula, names: Sequence[Hashable], are_given: bool) -> Copula:
    """Risks whose names were not given go by position, unless the labels are those names."""
    law = rank_law_of(copula)
    if (labels := _labels_in(law)) is None or not (are_given or set(labels) == set(names)):
        return copula
    aligned = _aligned(law, list(names))
    return copula if aligned is law else Reordered(aligned, copula)
