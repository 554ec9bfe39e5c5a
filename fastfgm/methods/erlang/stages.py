"""A book of mixed Erlang risks as numbers of stages at one rate."""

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
from ..book import Book
from ..convolution.cut_pmfs import CutPmfs, Part
from ..convolution.risks import LatticeRisks
from ..discretization.cells import CellMasses, CellRange

_LARGEST_SHAPE = 4e6  # its weights take 32 MB
_MOST_MIXED_STAGES = 1000  # in a mixture's parts at its highest rate, or it is left to inversion
_FLOOR_SHARE = 1e-3  # of the floor, for each of the several steps that cut a tail
_FLOOR_STEPS = 100  # a bound on what those steps lose together, in such shares

# For the cost. A number of stages has its mass within about this many, and this many deviations.
_TAIL_STAGES, _DEVIATIONS = 45, 20
_DOUBLED_STAGES, _DOUBLED_DEVIATIONS = 70, 30  # likewise at twice the rate
_TERM_COST, _SUM_CELL_COST, _RISK_CELL_COST = 8, 200, 20  # nanoseconds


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
        case OrderFamily(inner) if own := shapes_of(inner):
            return Shapes(rank_stages(own.weights, DEEPEST)[risk.rank].from_one(), 2 * own.rate)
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
        at_higher_rate(Stages(np.array(weights), 1), own / rate, DEEPEST).from_one()
        for weights, own in parts
    ]
    total = np.zeros(max(map(len, each)))
    for share, weights in zip(mixture.weights, each, strict=True):
        total[: len(weights)] += share * weights
    return Shapes(total, rate)


class ErlangStages(LatticeRisks):
    """The number of stages in each row's minimum and maximum, at twice the highest rate."""

    def __init__(self, book: Book, shapes: list[Shapes]) -> None:
        super().__init__(book)
        self._shapes, self.rates = shapes, np.array([own.rate for own in shapes])
        self.rate = 2 * float(self.rates.max())
        self.largest_shapes = np.array([len(own.weights) for own in shapes])

    @classmethod
    def of(cls, book: Book) -> "ErlangStages | None":
        found = []
        for family in book.families:
            for row in range(family.size):
                if (shapes := shapes_of(family.row(row))) is None:
                    return None
                found.append(shapes)
        return cls(book, found)

    def cost(self) -> float:
        """Rough nanoseconds to find the sum's weights."""
        ratio, roots = self.rate / self.rates, np.sqrt(self.largest_shapes)
        widths = ratio * (_TAIL_STAGES + _DEVIATIONS * roots)
        used = np.array([np.count_nonzero(own.weights) for own in self._shapes])
        terms = (ratio > 2) * (used + _DOUBLED_STAGES + _DOUBLED_DEVIATIONS * roots) * widths / 2
        # Under EPD the sum's two modes lie about a third of its mean apart.
        modes = self.book.total(ratio * self.largest_shapes) / 3
        cells = math.sqrt(self.book.total(widths**2)) + modes
        return float(
            _TERM_COST * terms.sum() + _SUM_CELL_COST * cells + _RISK_CELL_COST * widths.sum()
        )

    def advice(self, excess: float) -> str:
        return "give a span"

    def build(self, cut: float, floor: float, held: float) -> CutPmfs:
        """The tails are light, so no row is cut."""
        parts, floor = [], floor * _FLOOR_SHARE
        doubled: dict[bytes, list[Stages]] = {}
        for row, (weights, rate) in enumerate(self._shapes):
            if (key := weights.tobytes()) not in doubled:
                doubled[key] = rank_stages(weights, floor)
            ranks = [at_higher_rate(own, 2 * rate / self.rate, floor) for own in doubled[key]]
            start = min(own.first for own in ranks)
            masses = np.zeros((1, FGM, max(own.first + len(own.weights) for own in ranks) - start))
            for out, (own, first) in zip(masses[0], ranks, strict=True):
                out[first - start : first - start + len(own)] = own / own.sum()
            cells = CellMasses(masses, np.zeros((1, FGM)), np.array([start]))
            parts.append(Part(np.array([row]), cells))
        return CutPmfs(parts, self.book.repeats, floor, _FLOOR_STEPS * floor * self.book.d)

    @cached_property
    def cells(self) -> CellRange:
        first = np.array([np.flatnonzero(own.weights)[0] + 1.0 for own in self._shapes])
        return CellRange(first, np.full(len(first), math.inf))

    @cached_property
    def means(self) -> FloatArray:
        return self.book.means * self.rate
