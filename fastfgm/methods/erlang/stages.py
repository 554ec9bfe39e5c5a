"""A book of mixed Erlang risks as numbers of exponential stages at one rate.

The minimum of two copies has twice a risk's rate, so twice the highest rate serves all rows and
both ranks (see `numerics.stages`). The numbers of stages then add up as lattice risks do.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property

from ...families.base import Family
from ...families.erlang import MixedErlangFamily
from ...families.exponential import ExponentialFamily
from ...families.gamma import GammaFamily
from ...families.mixture import MixtureFamily
from ...families.order import OrderFamily
from ...families.weibull import WeibullFamily
from ...numerics.order_statistics import FGM
from ...numerics.stages import Stages, at_higher_rate, rank_stages
from ...numerics.tolerances import DEEPEST
from .. import costs
from ..book import Book
from ..convolution.cut_pmfs import CutPmfs, Part
from ..convolution.risks import LatticeRisks
from ..discretization.cells import CellMasses, CellRange

_LARGEST_SHAPE = 4e6  # The weights of such a shape take 32 MB.
# A mixture whose parts need more stages at its highest rate is left to inversion.
_MOST_MIXED_STAGES = 1000
# Each of the several steps that cut a tail may lose this part of the least probability.
_CUT_SHARE = 1e-3
_CUT_STEPS = 100  # All those steps together lose no more than this many such parts.

# For the cost. A number of stages has its mass within about this many, and this many deviations.
_TAIL_STAGES, _DEVIATIONS = 45, 20
_DOUBLED_STAGES, _DOUBLED_DEVIATIONS = 70, 30  # These are the same at twice the rate.


class Shapes(NamedTuple):
    weights: FloatArray
    """weights[0] is that of shape 1."""
    rate: float


def shapes_of(risk: Family) -> Shapes | None:
    """A single risk as a mixed Erlang, if it is one."""
    match risk:
        case MixedErlangFamily(weights, rate):
            return Shapes(weights, rate)
        case ExponentialFamily(rate):
            return Shapes(np.ones(1), float(rate))
        case WeibullFamily(shape, scale) if shape == 1:
            return Shapes(np.ones(1), 1 / float(scale))
        case GammaFamily(shape, scale) if float(shape).is_integer() and shape <= _LARGEST_SHAPE:
            return Shapes(Stages(np.ones(1), int(shape)).from_one(), 1 / float(scale))
        case OrderFamily(inner) if inner_shapes := shapes_of(inner):
            return Shapes(
                rank_stages(inner_shapes.weights, DEEPEST)[risk.rank].from_one(),
                2 * inner_shapes.rate,
            )
        case MixtureFamily():
            return _of_mixture(risk)
    return None


def _of_mixture(mixture: MixtureFamily) -> Shapes | None:
    parts = [shapes for part in mixture.components if (shapes := shapes_of(part))]
    if len(parts) < len(mixture.components):
        return None
    rate = max(part.rate for part in parts)
    if max(len(part.weights) * rate / part.rate for part in parts) > _MOST_MIXED_STAGES:
        return None
    each = [
        at_higher_rate(Stages(np.array(weights), 1), part_rate / rate, DEEPEST).from_one()
        for weights, part_rate in parts
    ]
    total = np.zeros(max(map(len, each)))
    for share, weights in zip(mixture.weights, each, strict=True):
        total[: len(weights)] += share * weights
    return Shapes(total, rate)


class ErlangStages(LatticeRisks):
    """The number of stages in each row's minimum and maximum, at twice the highest rate."""

    def __init__(self, book: Book, shapes: list[Shapes]) -> None:
        super().__init__(book)
        self._shapes, self.rates = shapes, np.array([row.rate for row in shapes])
        self.rate = 2 * float(self.rates.max())
        self.largest_shapes = np.array([len(row.weights) for row in shapes])

    @classmethod
    def of(cls, book: Book) -> "ErlangStages | None":
        by_row = []
        for family in book.families:
            for row in range(family.size):
                if (shapes := shapes_of(family.row(row))) is None:
                    return None
                by_row.append(shapes)
        return cls(book, by_row)

    def cost(self) -> float:
        """Rough nanoseconds to find the sum's weights."""
        ratio, roots = self.rate / self.rates, np.sqrt(self.largest_shapes)
        widths = ratio * (_TAIL_STAGES + _DEVIATIONS * roots)
        used = np.array([np.count_nonzero(row.weights) for row in self._shapes])
        terms = (ratio > 2) * (used + _DOUBLED_STAGES + _DOUBLED_DEVIATIONS * roots) * widths / 2
        # Under EPD the sum's two modes lie about a third of its mean apart.
        modes = self.book.total(ratio * self.largest_shapes) / 3
        cells = math.sqrt(self.book.total(widths**2)) + modes
        return float(
            costs.ERLANG_TERM * terms.sum()
            + costs.ERLANG_SUM_CELL * cells
            + costs.ERLANG_RISK_CELL * widths.sum()
        )

    def advice(self, excess: float) -> str:
        return "give a span"

    def build(self, cut: float, least_mass: float, held: float) -> CutPmfs:
        """The tails are light, so no row is cut."""
        parts, least_mass = [], least_mass * _CUT_SHARE
        doubled: dict[bytes, list[Stages]] = {}
        for row, (weights, rate) in enumerate(self._shapes):
            if (key := weights.tobytes()) not in doubled:
                doubled[key] = rank_stages(weights, least_mass)
            ranks = [
                at_higher_rate(stages, 2 * rate / self.rate, least_mass) for stages in doubled[key]
            ]
            start = min(stages.first for stages in ranks)
            masses = np.zeros(
                (1, FGM, max(stages.first + len(stages.weights) for stages in ranks) - start)
            )
            for out, (of_rank, first) in zip(masses[0], ranks, strict=True):
                out[first - start : first - start + len(of_rank)] = of_rank / of_rank.sum()
            cells = CellMasses(masses, np.zeros((1, FGM)), np.array([start]))
            parts.append(Part(np.array([row]), cells))
        return CutPmfs(parts, self.book.repeats, least_mass, _CUT_STEPS * least_mass * self.book.d)

    @cached_property
    def cells(self) -> CellRange:
        first = np.array([np.flatnonzero(row.weights)[0] + 1.0 for row in self._shapes])
        return CellRange(first, np.full(len(first), math.inf))

    @cached_property
    def means(self) -> FloatArray:
        return self.book.means * self.rate
