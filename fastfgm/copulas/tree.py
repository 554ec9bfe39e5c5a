"""Markov trees of risks."""

from collections.abc import Mapping

import numpy as np
from fastfgm_kernels.forms import Branches, Form
from fastfgm_kernels.protocol import Array

from .. import checks
from ..errors import InputError
from .base import Copula, indices


class Tree(Copula):
    """Risks joined by `edges`, a dict of (i, j) -> θ with no cycle.

    Two risks have the product of the θ on the path between them, or 0 if there is no path.
    """

    def __init__(self, d: int, edges: Mapping[tuple[int, int], float]) -> None:
        super().__init__(d)
        if not isinstance(edges, Mapping):
            raise InputError("edges must be a dict such as {(0, 1): 0.5, (0, 2): -0.2}")
        self._edges: dict[tuple[int, int], float] = {}
        links: list[dict[int, float]] = [{} for _ in range(self.d)]
        for key, value in edges.items():
            ends = indices(key, self.d)
            if len(ends) != 2 or ends in self._edges:
                raise InputError(f"edge {key} must join two risks, and be given once")
            i, j = ends
            theta = checks.number(value, f"θ of edge {key}", -1, 1)
            links[i][j] = links[j][i] = self._edges[i, j] = theta
        # Parents come first. Each further root hangs on risk 0 by an edge with θ = 0.
        order: list[int] = []
        place: dict[int, int] = {}
        parent, alpha = [], []
        for root in range(self.d):
            pending = [] if root in place else [(root, -1)]
            while pending:
                k, above = pending.pop()
                if k in place:
                    raise InputError(f"the edges form a cycle through risk {k}; remove one of them")
                place[k] = len(order)
                order.append(k)
                parent.append(place.get(above, 0))
                alpha.append(links[k].get(above, 0.0))
                pending += [(child, k) for child in links[k] if child != above]
        self._order, self._parent, self._alpha = np.array(order), np.array(parent), np.array(alpha)

    @property
    def edges(self) -> dict[tuple[int, int], float]:
        """θ of each edge (i, j), with i < j."""
        return dict(self._edges)

    def _form(self, rows: Array, exact: bool) -> Form:
        return Branches(rows, self._order, self._parent, self._alpha)

    def _theta(self, subset: Array) -> float:
        """An edge counts if an odd number of the subset's risks lie below it."""
        odd = np.isin(self._order, subset)
        for k in range(self.d - 1, 0, -1):
            odd[self._parent[k]] ^= odd[k]
        return float(self._alpha[odd].prod())

    def _pair_thetas(self) -> Array:
        matrix = np.eye(self.d)
        for k in range(1, self.d):
            matrix[k, :k] = matrix[:k, k] = self._alpha[k] * matrix[self._parent[k], :k]
        place = np.argsort(self._order)
        return matrix[np.ix_(place, place)]

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        states = rng.random((self.d, n)) < (1 - self._alpha[:, None]) / 2
        for k in range(1, self.d):
            states[k] ^= states[self._parent[k]]
        return np.asarray(states[np.argsort(self._order)].T)
