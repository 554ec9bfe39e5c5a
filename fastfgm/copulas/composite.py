"""Blocks and mixtures whose parts have different kinds of state, such as ranks and common factors.

Each is a mixture of *terms*, and a term is a product of independent *parts* that share out the
risks. Every risk is transformed in the states of all the parts, and each part reads its own.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form, Product, Selected, Sum
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend

from .conditioning import Union, state_concordances
from .state_law import USUAL_RESOLUTION, Resolution, StateLaw

# If a part must be regularized, this leaves some 1e-3 in a mixture's τ.
_FOR_KENDALL = USUAL_RESOLUTION._replace(least_width=0.05)


class Part(NamedTuple):
    law: StateLaw
    risks: IntArray
    """The place of each of its risks in the whole."""


class Term(NamedTuple):
    weight: float
    parts: tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class CompositeLaw(StateLaw):
    terms: tuple[Term, ...]

    @classmethod
    def of_blocks(cls, laws: Sequence[StateLaw]) -> "CompositeLaw":
        ends = np.cumsum([law.d for law in laws]).tolist()
        parts = (
            Part(law, np.arange(end - law.d, end)) for law, end in zip(laws, ends, strict=True)
        )
        return cls(ends[-1], (Term(1.0, tuple(parts)),))

    @classmethod
    def of_mixture(cls, laws: Sequence[StateLaw], weights: FloatArray) -> "CompositeLaw":
        risks, weighted = np.arange(laws[0].d), zip(weights.tolist(), laws, strict=True)
        return cls(len(risks), tuple(Term(w, (Part(law, risks),)) for w, law in weighted if w))

    def _parts(self) -> Iterator[Part]:
        return (part for term in self.terms for part in term.parts)

    def _with_each(self, change: Callable[[StateLaw], StateLaw]) -> "CompositeLaw":
        terms = (
            Term(weight, tuple(Part(change(law), risks) for law, risks in parts))
            for weight, parts in self.terms
        )
        return replace(self, terms=tuple(terms))

    def _by_pair(self, of_part: Callable[[Part], FloatArray]) -> FloatArray:
        """A measure that is linear in the copula, and is 0 between independent risks."""
        matrix = np.zeros((self.d, self.d))
        for weight, parts in self.terms:
            for part in parts:
                matrix[np.ix_(part.risks, part.risks)] += weight * of_part(part)
        return matrix

    # Derivatives, which take one pass only if it is another law with its risks in a new order

    @property
    def _only_part(self) -> Part | None:
        first, *others = self._parts()
        return None if others else first

    def loading_slopes(
        self, host: Backend, rows: IntArray, factors: ComplexArray
    ) -> ComplexArray | None:
        if (part := self._only_part) is None:
            return None
        slopes = part.law.loading_slopes(host, rows[part.risks], factors)
        return None if slopes is None else slopes[np.argsort(part.risks)]

    def correlation_slopes(
        self, host: Backend, factors: ComplexArray, weights: ComplexArray
    ) -> FloatArray | None:
        if (part := self._only_part) is None:
            return None
        slopes = part.law.correlation_slopes(host, factors[part.risks], weights)
        places = np.argsort(part.risks)
        return None if slopes is None else slopes[:, places[:, None], places]

    # Sums

    @cached_property
    def _union(self) -> Union:
        each = (law.conditioning(risks) for law, risks in self._parts())
        return Union(tuple(dict.fromkeys(each)))

    def _states_of(self, part: Part) -> slice:
        return self._union.states_of(part.law.conditioning(part.risks))

    def conditioning(self, rows: IntArray) -> Union:
        return self._union

    def form(self, rows: IntArray, exact: bool) -> Form:
        def of_part(part: Part) -> Form:
            used, places = np.unique(rows[part.risks], return_inverse=True)
            return Selected(used, self._states_of(part), part.law.form(places, exact))

        products = [
            Product([of_part(part) for part in parts], [part.risks for part in parts])
            for _, parts in self.terms
        ]
        return Sum(products, np.array([term.weight for term in self.terms]))

    def covariances(self, values: FloatArray) -> FloatArray:
        return self._by_pair(
            lambda part: part.law.covariances(values[part.risks, self._states_of(part)])
        )

    def covariance_sum(self, values: FloatArray, rows: IntArray) -> float | None:
        total = 0.0
        for weight, parts in self.terms:
            for part in parts:
                of_part = part.law.covariance_sum(
                    values[:, self._states_of(part)], rows[part.risks]
                )
                if of_part is None:
                    return None
                total += weight * of_part
        return total

    def _pair_law_in(self, term: Term, i: int, j: int) -> FloatArray:
        """Times the term's weight."""
        union, out = self._union, np.zeros((self._union.states, self._union.states))
        first, second = (next(part for part in term.parts if k in part.risks) for k in (i, j))
        states = self._states_of(first), self._states_of(second)
        if first is second:
            a, b = (int(np.argmax(first.risks == k)) for k in (i, j))
            out[states] = first.law.pair_law(a, b) if a < b else first.law.pair_law(b, a).T
        else:
            out[states] = np.outer(
                *(union.chances[of_part] * len(union.parts) for of_part in states)
            )
        return term.weight * out

    def pair_law(self, i: int, j: int) -> FloatArray:
        return np.asarray(sum(self._pair_law_in(term, i, j) for term in self.terms))

    # The copula itself

    def _at(
        self, levels: FloatArray, of_law: Callable[[StateLaw, FloatArray], FloatArray]
    ) -> FloatArray:
        each = (
            weight * np.prod([of_law(law, levels[:, risks]) for law, risks in parts], axis=0)
            for weight, parts in self.terms
        )
        return np.asarray(sum(each))

    def cdf(self, levels: FloatArray) -> FloatArray:
        return self._at(levels, lambda law, points: law.cdf(points))

    def pdf(self, levels: FloatArray) -> FloatArray:
        return self._at(levels, lambda law, points: law.pdf(points))

    def spearmans(self) -> FloatArray:
        return self._by_pair(lambda part: part.law.spearmans())

    def kendalls(self) -> FloatArray:
        """τ is quadratic in the copula. Its cross terms come from the laws of the states."""
        squared = tuple(term._replace(weight=term.weight**2) for term in self.terms)
        matrix = replace(self, terms=squared)._by_pair(lambda part: part.law.kendalls())
        if len(self.terms) == 1:
            return matrix
        law = self.resolved(_FOR_KENDALL)
        signs = state_concordances(law._union)
        for i, j in itertools.combinations(range(self.d), 2):
            each = [law._pair_law_in(term, i, j) for term in law.terms]
            for one, other in itertools.combinations(each, 2):
                matrix[[i, j], [j, i]] += 2 * np.vdot(signs.T @ one, other @ signs.T)
        return matrix

    def tail_dependences(self, is_upper: bool) -> FloatArray:
        return self._by_pair(lambda part: part.law.tail_dependences(is_upper))

    def draw_levels(self, n: int, rng: np.random.Generator) -> FloatArray:
        picks = rng.choice(len(self.terms), n, p=[term.weight for term in self.terms])
        out = np.empty((n, self.d))
        for number, term in enumerate(self.terms):
            chosen = np.flatnonzero(picks == number)
            for law, risks in term.parts:
                out[np.ix_(chosen, risks)] = law.draw_levels(len(chosen), rng)
        return out

    # Quadrature of the states

    def resolved(self, resolution: Resolution) -> "CompositeLaw":
        """The errors of a term's parts add up, so they share the resolution."""

        def of_part(part: Part, count: int) -> Part:
            shared = resolution._replace(
                relative=resolution.relative / count,
                absolute=resolution.absolute / count,
                spreads=None if resolution.spreads is None else resolution.spreads[part.risks],
            )
            return part._replace(law=part.law.resolved(shared))

        count = max(sum(bool(law.resolution) for law, _ in term.parts) for term in self.terms) or 1
        terms = (Term(w, tuple(of_part(part, count) for part in parts)) for w, parts in self.terms)
        return replace(self, terms=tuple(terms))

    @property
    def resolution(self) -> Resolution | None:
        by_term = [
            list(filter(None, (law.resolution for law, _ in parts))) for _, parts in self.terms
        ]
        if not any(by_term):
            return None
        relative = max(sum(part.relative for part in term) for term in by_term)
        return Resolution(relative, max(sum(part.absolute for part in term) for term in by_term))

    @property
    def sampled_scores(self) -> int:
        return sum(law.sampled_scores for law, _ in self._parts())

    @property
    def is_regularized(self) -> bool:
        return any(law.is_regularized for law, _ in self._parts())

    def replicate(self, scramble: int) -> "CompositeLaw":
        return self._with_each(lambda law: law.replicate(scramble))
