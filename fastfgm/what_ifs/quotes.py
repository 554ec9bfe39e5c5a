"""The rise in a measure from each of many candidates, against a book that is solved once."""

import math
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.polynomial import chebyshev

from ..copulas.newcomers import Extension, Places
from ..families.constant import ConstantFamily
from ..methods.book import Book
from ..methods.responses import Margin, Probe, Responses
from ..results.what_ifs import Candidates, Target
from .rises import settled_rises
from .subject import Subject, Value, measured

_MOST_DISTINCT = 48  # With more loadings in a sector, interpolating among some is the quicker.
# A rise is analytic in the loading up to ±1, which sets the nodes for an error of exp(-21), or
# 1e-9. In the tail it also grows as fast as about exp(15 × loading), which needs the rest.
_LOG_ERROR, _FEWEST_NODES, _NODES_A_UNIT = 21.0, 8, 12
_MOST_MARGINS = 8  # That is both measures at a few levels.


class _Blends(NamedTuple):
    """Each candidate's place in the copula, as a blend of a few that all of them share."""

    shared: Places
    places: IntArray
    weights: FloatArray


def _nodes_and_weights(loadings: FloatArray) -> tuple[FloatArray, IntArray, FloatArray]:
    """For loadings of one sign."""
    distinct, places = np.unique(loadings, return_inverse=True)
    middle, half = (distinct[-1] + distinct[0]) / 2, (distinct[-1] - distinct[0]) / 2
    if len(distinct) > _MOST_DISTINCT and (rate := math.acosh(max((1 - abs(middle)) / half, 1))):
        count = max(
            math.ceil(_LOG_ERROR / rate), _FEWEST_NODES + math.ceil(_NODES_A_UNIT * 2 * half)
        )
        if count < len(distinct):
            nodes = chebyshev.chebpts1(count)
            to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
            weights = chebyshev.chebvander((loadings - middle) / half, count - 1) @ to_series
            return middle + half * nodes, np.tile(np.arange(count), (len(loadings), 1)), weights
    return distinct, places[:, None], np.ones((len(loadings), 1))


def _blends(own: Places) -> _Blends:
    groups = 2 * own.sectors + (own.loadings < 0)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups).tolist()]
    each = [_nodes_and_weights(own.loadings[chosen]) for chosen in members]
    shape = len(groups), max(weights.shape[1] for _, _, weights in each)
    places, weights, sectors = np.zeros(shape, np.int64), np.zeros(shape), list[int]()
    for chosen, (nodes, of_group, own_weights) in zip(members, each, strict=True):
        places[chosen, : of_group.shape[1]] = len(sectors) + of_group
        weights[chosen, : of_group.shape[1]] = own_weights
        sectors += [int(own.sectors[chosen[0]])] * len(nodes)
    shared = Places(np.concatenate([nodes for nodes, _, _ in each]), np.array(sectors))
    return _Blends(shared, places, weights)


class Quoter:
    """It keeps what later quotes need of the book, and can be pickled with that."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._margins: dict[Hashable, Margin] = {}

    def _with(self, book: Book) -> Book:
        own = self._subject.book
        return Book.interleaved([(np.arange(own.d), own), (own.d + np.arange(book.d), book)])

    def _probed(
        self, target: Target, extension: Extension, blends: _Blends, book: Book
    ) -> Responses | None:
        subject, (shared, places, weights) = self._subject, blends
        key = target.level, target.measure, shared.loadings.tobytes(), shared.sectors.tobytes()
        if key in self._margins:
            return self._margins[key].rises(book, places, weights)
        margins: list[Margin] = []

        def rises(margin: Margin | None) -> Responses:
            if margin is None:
                return Responses.unknown(book.d)
            margins[:] = [margin]
            return margin.rises(book, places, weights)

        found, count = None, len(shared.loadings)
        if extension.suits_own_states(shared) and not subject.is_approximate:
            found = subject.probed(target, lambda probe: rises(probe.margin(shared)))
        if not margins:  # The book is solved once more, with a risk of 0 in each of those places.

            def of_last(probe: Probe) -> Responses:
                return rises(probe.margin_of_last(count))

            idle = Book([ConstantFamily(0.0)], np.zeros(count, np.int64))
            law = subject.inverted(self._with(idle), extension.joined(shared))
            found = subject.probed(target, of_last, law=law)
            if law.state_law.is_approximate:  # How many states it needs depends on the candidates.
                return found
        if margins:
            self._margins = {
                **dict(list(self._margins.items())[1 - _MOST_MARGINS :]),
                key: margins[0],
            }
        return found

    def quotes(self, target: Target, candidates: Candidates) -> FloatArray:
        subject, (names, book, loadings, sectors) = self._subject, candidates
        extension = Extension(subject.copula)
        places = extension.places(names, loadings, sectors)
        has_probe = not (
            subject.sides or subject.options.grid or subject.prefers_runs(target, book.d)
        )
        found = self._probed(target, extension, _blends(places), book) if has_probe else None

        @cache
        def alone(rtol: float | None) -> Value:
            return measured(target, lambda: subject.law_of(subject.book, subject.state_law, rtol))

        def by_runs(item: int, rtol: float | None) -> Value:
            chosen = np.array([item])
            larger, law = self._with(book.subset(chosen)), extension.joined(places.take(chosen))
            joined = measured(target, lambda: subject.law_of(larger, law, rtol))
            return Value(joined.value - alone(rtol).value, joined.error + alone(rtol).error)

        return settled_rises(subject, target, found, names, by_runs, "the quote")
