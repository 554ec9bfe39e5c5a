"""The contraction of a Gaussian copula, built from its `Structure`.

Given its factor z, a risk's score is normal with the mean a z and the variance 1 - a². The joint
density of some risks' scores is therefore normal in z, with the precision 1 + Σ a² / (1 - a²), and
the trapezoidal rule resolves it with a step of 1 / (κ √precision). That holds for any scores, and
so for any function of the risks.
"""

import math
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.factor_forms import AtPoints, Factor, OverFactor, OverSectors, Remixed
from fastfgm_kernels.forms import Form
from fastfgm_kernels.mixing import NODES_A_BLOCK, Band, Mixing, slope_between

from ..state_law import loading_steps
from .basis import Accuracy, NormalGrid
from .frailties import even_nodes
from .refinement import Fineness
from .structures import Classes, FullMatrix, OneFactor, Sectors, Structure

# Of the least residual variance, the part that the basis takes. A half would give the longest step.
# This costs 6% more states, and lets those of a t copula be a fifth fewer.
_BASIS_SHARE = 2 / 3
# A risk's law at a sampled mean is read from a table by a quadratic B-spline. That adds a variance
# of a quarter of the squared step, which the residuals give up, and an error of the fourth order.
# The step is the lesser of so many residual standard deviations, and so many fourth roots of a
# ripple.
_SPLINE_VARIANCE = 1 / 4
_STEP_IN_RESIDUALS, _STEP_IN_RIPPLES = 0.8, 8.5
_MEAN_STEP = 2e-4  # In the narrowest residual's width. A central difference errs by its square.
_PRECISION_STEP = 1.5  # Sectors' precisions are rounded up to powers of this, to share their rules.


class Points(NamedTuple):
    """Quasi-random values of the common parts of a `FullMatrix`."""

    means: FloatArray
    """(points, risks)"""
    weights: FloatArray


def _table_step(structure: Structure, accuracy: Accuracy) -> float:
    if not isinstance(structure, FullMatrix):
        return 0.0
    by_ripple = _STEP_IN_RIPPLES * math.sqrt(math.sqrt(accuracy.ripple))
    return min(_STEP_IN_RESIDUALS * structure.narrowest, by_ripple)


def normal_grid(structure: Structure, accuracy: Accuracy) -> NormalGrid:
    """The basis of its risks' normal scores. Its means have the variance that it leaves of 1."""
    of_spline = _SPLINE_VARIANCE * _table_step(structure, accuracy) ** 2
    least = float(structure.residuals.min()) - of_spline
    step = math.sqrt(_BASIS_SHARE * (1 - _BASIS_SHARE) * least) / accuracy.kappa
    end = accuracy.last_score * math.sqrt(1 - _BASIS_SHARE * least)
    return NormalGrid.covering(-end, end, step, math.sqrt(_BASIS_SHARE * least), accuracy)


def normal_chances(grid: NormalGrid) -> FloatArray:
    weights = np.exp(-(grid.means**2) / (2 * (1 - grid.width**2)))
    return np.asarray(weights / weights.sum())


def _band(
    grid: NormalGrid,
    nodes: FloatArray,
    loadings: FloatArray,
    variances: FloatArray,
    shift: float,
    kinds: IntArray,
    block: slice,
) -> Band:
    return grid.normal_band(loadings[kinds, None] * nodes[block] + shift, variances[kinds, None])


def normal_mixing(
    grid: NormalGrid,
    nodes: FloatArray,
    loadings: FloatArray,
    variances: FloatArray,
    shift: float = 0.0,
) -> Mixing:
    """Normal laws with the means loading × node + shift, and a variance for each loading."""
    reach = 2 * grid.accuracy.reach * math.sqrt(variances.max() - grid.width**2)
    drift = np.ptp(nodes[:NODES_A_BLOCK]) * np.abs(loadings).max()
    find_band = partial(_band, grid, nodes, loadings, variances, shift)
    return Mixing(len(nodes), grid.size, find_band, (reach + drift) / grid.step)


def _residuals(loadings: FloatArray) -> FloatArray:
    return (1 - loadings) * (1 + loadings)


def factor_nodes(precision: float, accuracy: Accuracy, offset: float) -> FloatArray:
    """Those of the trapezoidal rule that resolves a normal peak of that precision."""
    step = 1 / (accuracy.kappa * math.sqrt(precision))
    return even_nodes(-accuracy.last_score, accuracy.last_score, step, offset)


def normal_weights(nodes: FloatArray, means: FloatArray, width: float, reach: float) -> FloatArray:
    """(means, nodes): the trapezoidal rule for each of some normal laws."""
    scores = (nodes - means[:, None]) / width
    weights = np.exp(-(scores**2) / 2, out=np.zeros(scores.shape), where=np.abs(scores) < reach)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class Differentiation(Enum):
    """A form's tangents, along the risks' own factors, are then derivatives by this of each."""

    LOADING = auto()
    MEAN = auto()
    """That of its normal score."""


class NormalForms:
    """It builds the forms of one structure and one book, for any fineness or points."""

    def __init__(
        self,
        structure: Structure,
        classes: Classes,
        accuracy: Accuracy,
        by: Differentiation | None = None,
    ) -> None:
        self._structure, self._classes, self._accuracy, self._by = structure, classes, accuracy, by
        self.grid = normal_grid(structure, accuracy)
        self.widest = len(classes.rows) * self.grid.size
        """The most values that a stage of a form holds for each frequency."""
        self._factors: dict[Fineness, list[Factor]] = {}
        if isinstance(structure, Sectors):
            among = structure.among
            self._among = NormalForms(among, among.classes(np.arange(among.size)), accuracy)
            self.widest = max(self.widest, self._among.widest)
        elif isinstance(structure, FullMatrix):
            self._step = _table_step(structure, accuracy)
            end = accuracy.last_score * math.sqrt(1 - structure.residuals.min()) + 2 * self._step
            self._means = even_nodes(-end, end, self._step, 0.0)
            variances, self._kinds = np.unique(structure.residuals, return_inverse=True)
            variances -= _SPLINE_VARIANCE * self._step**2
            self._table = self._mixings(self._means, np.ones(len(variances)), variances)
            self.widest = max(self.widest, structure.size * len(self._means))

    def form(self, fineness: Fineness, points: Points | None = None) -> Form:
        structure = self._structure
        if isinstance(structure, FullMatrix):
            assert points is not None
            return self._at_points(points)
        assert isinstance(structure, OneFactor | Sectors)
        if fineness not in self._factors:
            self._factors[fineness] = self._made_factors(structure, fineness)
        if isinstance(structure, OneFactor):
            return OverFactor(self._factors[fineness][0])
        return OverSectors(self._factors[fineness], self._among.form(fineness, points))

    def _made_factors(self, structure: OneFactor | Sectors, fineness: Fineness) -> list[Factor]:
        """One for each sector, with a rule for each state of the sectors' own basis."""
        (rows, repeats, firsts, _), accuracy = self._classes, self._accuracy
        loadings, kinds = np.unique(structure.loadings[firsts], return_inverse=True)
        sectors, width = np.zeros(len(firsts), np.int64), 1.0
        means: FloatArray = np.zeros(1)
        if isinstance(structure, Sectors):
            sectors, outer = structure.sectors[firsts], self._among.grid
            means, width = outer.means, outer.width
        starts, each = (
            np.searchsorted(sectors, np.arange(sectors[-1] + 2)),
            structure.precisions[firsts],
        )
        of_risks = np.maximum(fineness.share * np.bincount(sectors, repeats * each), each.max())
        precisions = of_risks + 1 / width**2
        steps = np.floor(np.log(precisions.max() / precisions) / math.log(_PRECISION_STEP))
        rules: dict[float, tuple[Mixing, FloatArray, Mixing | None]] = {}
        for step in np.unique(steps).tolist():
            nodes = factor_nodes(
                precisions.max() / _PRECISION_STEP**step, accuracy, fineness.offset
            )
            mixing, reverse = self._mixings(nodes, loadings, _residuals(loadings))
            rules[step] = mixing, normal_weights(nodes, means, width, 2 * accuracy.reach), reverse
        members = map(slice, starts[:-1], starts[1:])
        return [
            Factor(rows[part], kinds[part], repeats[part], *rules[step])
            for part, step in zip(members, steps.tolist(), strict=True)
        ]

    def _mixings(
        self, nodes: FloatArray, loadings: FloatArray, variances: FloatArray
    ) -> tuple[Mixing, Mixing | None]:
        """That of each kind of risk, and its derivative if one is wanted."""
        at = partial(normal_mixing, self.grid, nodes)
        if self._by is None:
            return at(loadings, variances), None
        if self._by is Differentiation.LOADING:
            steps = loading_steps(loadings)
            lower, upper = (
                at(own, _residuals(own)) for own in (loadings - steps, loadings + steps)
            )
        else:
            step = _MEAN_STEP * math.sqrt(variances.min())
            steps = np.full(len(loadings), step)
            lower, upper = at(loadings, variances, -step), at(loadings, variances, step)
        return at(loadings, variances), slope_between(lower, upper, 2 * steps)

    def _at_points(self, points: Points) -> Remixed:
        """The factors must have one row for each risk, in order."""
        places = ((points.means - self._means[0]) / self._step).clip(1, len(self._means) - 2)
        mixing, reverse = self._table
        return Remixed(mixing, self._kinds, AtPoints(places, points.weights), reverse)
