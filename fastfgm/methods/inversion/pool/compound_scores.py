"""The moments of many random sums in the states of some common factors.

With h a state's function of the risk's own survival function S,

    E[f(X) | state] = f(0) + ∫ f'(x) h(S(x)) dx.

Each row's lattices give that integral as a sum over cells. But h is a smooth function of the normal
score of S. So the cells' terms are spread to one even grid of scores, once for all the states, and
the moments in a state are a matrix product. A state can make any tail likely, so the lattices must
reach far further than those of ranks.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.cpu.spreading import EACH_SIDE, spread_terms
from fastfgm_kernels.protocol import COLUMNS, LAST_MOMENT, Backend

from ....copulas.common_state import StateLaws
from ....families.compound import CompoundFamily
from ....numerics import special
from ..rows.compound_lattice import (
    ERROR_GAUGES,
    ROMBERG,
    Depth,
    Lattices,
    Verdict,
    refined_lattices,
)
from .shared_scores import NODES_A_STEP

# With so little damping, the round-off of a hundred claims is a tenth of that tail.
_DEPTH = Depth(tail=1e-12, damping=2.0)
_LAST_SCORE = 7.8  # Past it a tail is 3e-15, which is all round-off.
_PAST_THE_RANGE = 1 / 3  # Of the range, times the last tail: what a tail index of 4 would leave.
# A lattice is judged by the sum's mean difference from its copy. A far state's error is about so
# many times that one's.
_FAR_STATES = 4.0
# The error of interpolation between two nodes, over the difference of the order of its stencil.
_REMAINDER = math.comb(2 * EACH_SIDE, EACH_SIDE) / 16**EACH_SIDE
_GAUGES, _BEYOND = slice(LAST_MOMENT, LAST_MOMENT + 2), LAST_MOMENT + 2  # After the orders' terms.


class InStates(NamedTuple):
    """For some rows, in the unit."""

    coefficients: DeviceArray
    """(COLUMNS, states, rows), as `Backend.moment_coefficients` gives them."""
    lattice_errors: FloatArray
    grid_errors: FloatArray
    """(states, rows): those in the means, from the lattices and from the grid of scores."""


class CompoundScores:
    def __init__(
        self, backend: Backend, family: CompoundFamily, unit: float, tolerance: float, step: float
    ) -> None:
        """`step` is that of other rows' rules in the score. See `RankParts` for the tolerance."""
        self._backend, self._unit, self._tolerance = backend, unit, tolerance / _FAR_STATES
        self._means, self._step = family.means() / unit, step / NODES_A_STEP
        no_loss = family.count.pgf(family.severity.cdf(np.zeros((family.size, 1))) - 1 + 0j).real
        self._least_score = max(float(special.ndtri(no_loss.min())), -_LAST_SCORE)
        # The nodes are multiples of the step, so a row's moments do not depend on its neighbours.
        self._first = math.floor(self._least_score / self._step) - EACH_SIDE
        self.nodes = math.ceil(_LAST_SCORE / self._step) + EACH_SIDE + 1 - self._first
        self._terms = np.empty((family.size, _BEYOND + 1, self.nodes))
        self._misses = np.empty(family.size)
        for lattices, is_final in refined_lattices(backend, family, _DEPTH, self._judge):
            if is_final.any():
                self._spread(lattices.take(is_final))

    def _judge(self, lattices: Lattices) -> Verdict:
        each = [(tails * (1 - tails)).mean(axis=1) * lattices.ranges for tails in lattices.tails]
        errors = np.abs(ERROR_GAUGES @ each).max(axis=0) + lattices.misses
        allowed = np.maximum(self._tolerance * each[0], TINY)
        return Verdict(errors / allowed, lattices.at_ends()[1] > _DEPTH.tail)

    def _on_grid(self, tails: FloatArray, widths: FloatArray, offsets: FloatArray) -> FloatArray:
        """(rows, orders from 0, nodes), for (rows, cells) tails and offsets."""
        scores = np.clip(-special.ndtri(tails.T), self._least_score, _LAST_SCORE)
        masses = np.broadcast_to(widths, scores.shape)
        terms = spread_terms(scores / self._step - self._first, masses, offsets.T, self.nodes)
        return terms.swapaxes(0, 1)

    def _spread(self, lattices: Lattices) -> None:
        rows, ranges = lattices.rows, lattices.ranges / self._unit
        terms = np.zeros((len(rows), *self._terms.shape[1:]))
        for tails, weight, gauges in zip(lattices.tails, ROMBERG, ERROR_GAUGES.T, strict=True):
            widths = ranges / tails.shape[1]
            middles = np.outer(widths, np.arange(tails.shape[1]) + 0.5)
            on_grid = self._on_grid(tails, widths, middles - self._means[rows, None])
            terms[:, :LAST_MOMENT] += weight * on_grid[:, :LAST_MOMENT]
            terms[:, _GAUGES] += gauges[:, None] * on_grid[:, :1]
        last = lattices.tails[0][:, -1:]
        terms[:, _BEYOND] = self._on_grid(last, _PAST_THE_RANGE * ranges, 0 * last)[:, 0]
        self._terms[rows], self._misses[rows] = terms, lattices.misses / self._unit

    def _tails(self, laws: StateLaws, beside: int = 0) -> DeviceArray:
        """(states, nodes, rows or 1), with so many more nodes on each side."""
        nodes = self._step * (self._first + np.arange(-beside, self.nodes + beside))
        return laws.sfs(self._backend, special.ndtr(-nodes)[:, None])

    def in_states(self, rows: IntArray, laws: StateLaws, steepest: StateLaws) -> InStates:
        """`steepest` are the laws of one of those rows, which are the hardest to interpolate."""
        backend, terms, tails = self._backend, self._terms[rows], self._tails(laws)
        if tails.shape[2] == 1:
            sums = backend.upload(terms.reshape(-1, self.nodes)) @ tails[:, :, 0].T
        else:
            sums = backend.upload(terms) @ backend.xp.ascontiguousarray(tails.transpose(2, 1, 0))
        sums = backend.download(sums).reshape(len(rows), _BEYOND + 1, -1).transpose(1, 2, 0)
        columns = np.zeros((COLUMNS, *sums.shape[1:]))
        columns[0] = 1.0
        at_zero = np.cumprod(-self._means[rows] / np.arange(1, LAST_MOMENT + 1)[:, None], axis=0)
        np.add(sums[:LAST_MOMENT], at_zero[:, None], out=columns[1 : LAST_MOMENT + 1])
        of_lattices = np.abs(sums[_GAUGES]).max(axis=0) + np.abs(sums[_BEYOND]) + self._misses[rows]
        wider = backend.download(self._tails(steepest, EACH_SIDE))[:, :, 0]
        of_grid = _REMAINDER * np.abs(np.diff(wider, 2 * EACH_SIDE)) @ np.abs(terms[:, 0]).T
        return InStates(backend.upload(columns), of_lattices, of_grid)
