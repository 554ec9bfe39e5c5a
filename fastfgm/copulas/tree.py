"""Markov trees of risks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.forms import Branches, Form
from fastfgm_kernels.protocol import Forest

from .. import checks
from ..errors import InputError
from ..numerics.order_statistics import FGM
from .base import BuiltInCopula, checked_order
from .copying import CopyingLaw, copied

Edges: TypeAlias = dict[tuple[int, int], float]


@dataclass(frozen=True, eq=False)
class TreeLaw(CopyingLaw):
    """Each risk copies its parent's rank, with `alpha` as in a `Forest`."""

    risks: IntArray
    """Parents first. The other two follow them."""
    parent: IntArray
    """Each one's parent's place in it."""
    alpha: FloatArray

    @classmethod
    def of(cls, d: int, edges: Edges, order: int) -> "TreeLaw":
        """Each further root hangs on risk 0 by an edge with θ = 0."""
        links: list[dict[int, float]] = [{} for _ in range(d)]
        for (i, j), theta in edges.items():
            links[i][j] = links[j][i] = theta
        place: dict[int, int] = {}
        parent, alpha = [], []
        for root in range(d):
            pending = [] if root in place else [(root, -1)]
            while pending:
                k, above = pending.pop()
                if k in place:
                    raise InputError(f"the edges form a cycle through risk {k}; remove one of them")
                place[k] = len(place)
                parent.append(place.get(above, 0))
                alpha.append(links[k].get(above, 0.0))
                pending += [(child, k) for child in links[k] if child != above]
        return cls(d, np.array(list(place)), np.array(parent), np.array(alpha), order=order)

    def form(self, rows: IntArray, exact: bool) -> Form:
        forest = Forest(rows[self.risks], self.parent, self.alpha, np.ones_like(rows))
        return Branches(forest, np.argsort(self.risks), self.order)

    def theta(self, subset: IntArray) -> float:
        """An edge counts if an odd number of the subset's risks lie below it."""
        odd = np.isin(self.risks, subset)
        for k in range(self.d - 1, 0, -1):
            odd[self.parent[k]] ^= odd[k]
        return float(self.alpha[odd].prod())

    def pair_thetas(self) -> FloatArray:
        matrix = np.eye(self.d)
        for k in range(1, self.d):
            matrix[k, :k] = matrix[:k, k] = self.alpha[k] * matrix[self.parent[k], :k]
        place = np.argsort(self.risks)
        return matrix[np.ix_(place, place)]

    def draw(self, n: int, rng: np.random.Generator) -> IntArray:
        ranks = np.zeros((self.d, n), np.int64)
        for k in range(self.d):
            if self.order == FGM:
                ranks[k] = ranks[self.parent[k]] ^ (rng.random(n) < (1 - self.alpha[k]) / 2)
            else:
                ranks[k] = copied(ranks[self.parent[k]], self.alpha[k], self.order, rng)
        return np.asarray(ranks[np.argsort(self.risks)].T)


class Tree(BuiltInCopula):
    """Risks joined by `edges`, a dict of (i, j) -> θ with no cycle.

    Two risks have the product of the θ on the path between them, or 0 if there is no path.
    At any order, θ is the chance that a risk copies its neighbour's rank, or minus the chance that
    it takes the opposite one. Spearman's ρ is θ times (order - 1) / (order + 1).

    Examples:
        >>> fgm.Tree(3, {(0, 1): 0.9, (0, 2): 0.3}).spearman()[1].round(3)
        array([0.3 , 1.  , 0.09])
    """

    def __init__(self, d: int, edges: Mapping[tuple[int, int], float], order: int = 2) -> None:
        d = checks.whole(d, "d")
        if not isinstance(edges, Mapping):
            raise InputError("edges must be a dict such as {(0, 1): 0.5, (0, 2): -0.2}")
        self._edges: Edges = {}
        for key, value in edges.items():
            ends = checks.subset(key, d)
            if len(ends) != 2 or ends in self._edges:
                raise InputError(f"edge {key} must join two risks, and be given once")
            self._edges[ends[0], ends[1]] = checks.number(value, f"θ of edge {key}", -1, 1)
        super().__init__(TreeLaw.of(d, self._edges, checked_order(order)))

    @property
    def edges(self) -> Edges:
        """θ of each edge (i, j), with i < j."""
        return dict(self._edges)
