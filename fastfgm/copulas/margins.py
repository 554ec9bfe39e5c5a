"""The margin of a copula: the law of some of its risks, with no regard to the others.

A sum's transform is E ∏ factors[k, I_k], so leaving a risk out is the same as giving it the factor
1 in every state. That serves for any law of ranks. Where a structure has a margin of its own kind,
that is used, since its cost does not grow with the risks that are left out.
"""

from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import AmongOnes, Form

from .base import BuiltInCopula, Copula, state_law_of
from .combined import BlocksLaw
from .common_factor.archimedean_law import ArchimedeanLaw
from .common_factor.elliptical_law import EllipticalLaw
from .common_factor.matrices import structure_of
from .common_factor.structures import OneFactor, Sectors, Structure
from .composite import CompositeLaw, Part, Term
from .factor import FactorLaw
from .markov import ONE_RISK, ChainLaw
from .rank_law import RankLaw, Ranks
from .state_law import StateLaw
from .tree import TreeLaw


@dataclass(frozen=True, eq=False)
class MarginLaw(RankLaw):
    """That of any law of ranks."""

    whole: RankLaw
    risks: IntArray

    def form(self, rows: IntArray, exact: bool) -> Form:
        used, places = np.unique(rows, return_inverse=True)
        of_whole = np.full(self.whole.d, len(used))
        of_whole[self.risks] = places
        return AmongOnes(used, self.risks, self.whole.form(of_whole, exact))

    def _among_zeros(self, values: FloatArray) -> FloatArray:
        padded = np.zeros((self.whole.d, *values.shape[1:]))
        padded[self.risks] = values
        return padded

    def _submatrix(self, matrix: FloatArray) -> FloatArray:
        return matrix[np.ix_(self.risks, self.risks)]

    def theta(self, subset: IntArray) -> float:
        return self.whole.theta(self.risks[subset])

    def pair_thetas(self) -> FloatArray:
        return self._submatrix(self.whole.pair_thetas())

    def pair_sum(self, g: FloatArray) -> float | None:
        return self.whole.pair_sum(self._among_zeros(g))

    def covariances(self, values: FloatArray) -> FloatArray:
        return self._submatrix(self.whole.covariances(self._among_zeros(values)))

    def pair_law(self, i: int, j: int) -> FloatArray:
        return self.whole.pair_law(int(self.risks[i]), int(self.risks[j]))

    def kendalls(self) -> FloatArray:
        return self._submatrix(self.whole.kendalls())

    def draw(self, n: int, rng: np.random.Generator) -> Ranks:
        return self.whole.draw(n, rng)[:, self.risks]


def _of_chain(law: ChainLaw, risks: IntArray) -> RankLaw:
    """Two risks that are n steps apart are linked by alpha ** n."""
    steps, d = np.diff(risks), len(risks)
    if law.alpha in (0, 1) or (steps == steps[:1]).all():
        return ChainLaw(d, law.alpha ** int(steps.max(initial=1)), order=law.order)
    places = np.arange(d)
    links = np.append(0.0, law.alpha**steps)
    return TreeLaw(d, places, np.maximum(places - 1, 0), links, order=law.order)


def _of_blocks(law: BlocksLaw, risks: IntArray) -> RankLaw:
    starts = np.cumsum([0, *(part.d for part in law.parts)])
    by_block = np.split(risks, np.searchsorted(risks, starts[1:-1]))
    parts = tuple(
        _of_ranks(part, chosen - start)
        for part, chosen, start in zip(law.parts, by_block, starts.tolist(), strict=False)
        if len(chosen)
    )
    return parts[0] if len(parts) == 1 else BlocksLaw(len(risks), parts, order=law.order)


def _of_ranks(law: RankLaw, risks: IntArray) -> RankLaw:
    """It has the same order as the whole."""
    if len(risks) == law.d:
        return law
    match law:
        case ChainLaw():
            return _of_chain(law, risks)
        case FactorLaw():
            return FactorLaw(len(risks), law.loadings[risks], order=law.order)
        case BlocksLaw():
            return _of_blocks(law, risks)
    return MarginLaw(len(risks), law, risks, order=law.order)


def _of_structure(structure: Structure, risks: IntArray) -> Structure:
    """A part of a full matrix may have one factor, or sectors, though the whole has not."""
    if isinstance(structure, OneFactor):
        return OneFactor(structure.loadings[risks])
    if not isinstance(structure, Sectors):
        return structure_of(structure.submatrix(risks))
    used, sectors = np.unique(structure.sectors[risks], return_inverse=True)
    if len(used) == 1:
        return OneFactor(structure.loadings[risks])
    return Sectors(structure.loadings[risks], sectors, _of_structure(structure.among, used))


def _of_term(term: Term, risks: IntArray) -> Term:
    parts = []
    for law, places in term.parts:
        if len(kept := np.flatnonzero(np.isin(places, risks))):
            parts.append(Part(margin_of(law, kept), np.searchsorted(risks, places[kept])))
    return Term(term.weight, tuple(parts))


def margin_of(law: StateLaw, risks: IntArray) -> StateLaw:
    """For one or more distinct risks, in rising order."""
    d = len(risks)
    if d in (1, law.d):
        return law if d == law.d else ONE_RISK
    margin: StateLaw
    match law:
        case RankLaw():
            margin = _of_ranks(law, risks)
        case EllipticalLaw():
            margin = EllipticalLaw(d, _of_structure(law.structure, risks), law.df)
        case ArchimedeanLaw():
            margin = ArchimedeanLaw(d, law.generator, law.is_flipped)
        case CompositeLaw():
            margin = CompositeLaw(d, tuple(_of_term(term, risks) for term in law.terms))
        case _:
            raise TypeError(f"{type(law).__name__} has no rule for its margins")
    return replace(margin, labels=None, matched_order=law.matched_order)


class Margin(BuiltInCopula):
    """The copula of some of another's risks."""

    def __init__(self, whole: Copula, risks: IntArray) -> None:
        super().__init__(margin_of(state_law_of(whole), risks))
        self.whole, self.risks = whole, risks

    def __repr__(self) -> str:
        return f"a margin of {self.whole!r}"
