"""A single risk's random sums as tables on a lattice. Each claim is discretized, and then added."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...families.base import Family
from ...families.columns import Column, columns
from ...families.compound import CompoundFamily
from ...families.constant import ConstantFamily
from ...families.counts import Binomial
from ...families.layer import LayerFamily
from ...families.piecewise import PiecewiseFamily
from ...families.records import AtomList, Interval
from ...families.scaled import NegatedFamily, ScaledFamily, TruncatedFamily
from ...families.table import EmpiricalFamily
from ...numerics.moments import shift_moments, to_moments
from ...settings import Settings
from .. import costs
from .cells import CellRange, Discretizer, plain_cell_range
from .compounding import compound_pmf
from .grid import Grid

_JUST_UNDER_ONE = 1 - 1e-16
_ANY_MASS = 1e-3  # Any least probability will do for a table of which only the ends are wanted.
_ONE_CLAIM = Binomial(1.0, 1.0)


@dataclass(frozen=True)
class TableSpec:
    """What a table must get right."""

    grid: Grid
    high: float
    """The largest amount."""
    least_mass: float
    """The least probability."""
    cumulants: Callable[[CompoundFamily, Grid], FloatArray] | None = None
    """If given, a sum's cumulants in cells. Atoms above `high`, whose masses may be negative, then
    make the table's own equal to them.
    """
    settings: Settings | None = None
    """For the memory limit. By default, the environment's."""
    held: float = 0.0
    """The bytes that are in use already."""
    low: float = 0.0
    """The least amount, which matters where a random sum is negated."""

    def reserve(self, size: float, what: str) -> None:
        (self.settings or Settings.resolve()).reserve(self.held + size, what, "leave the span out")


@columns
class LatticeCompound(EmpiricalFamily):
    """The table of a random sum. It reports the ends of the whole sum, not its own."""

    ends: Interval
    span: float
    error: float
    """The absolute error of its probabilities."""

    def support(self) -> Interval:
        return self.ends

    def lattice_span(self) -> float:
        return self.span


def table_noise(family: Family) -> float:
    """The absolute error of the probabilities of what `tabulated` returns."""
    if isinstance(family, LatticeCompound):
        return family.error
    return max(map(table_noise, family.parts), default=0.0)


def tabulated(family: Family, spec: TableSpec) -> Family:
    """The risk with each random sum in it replaced by a table."""
    if not family.traits.holds_compounds:
        return family
    if isinstance(family, CompoundFamily):
        return _table_of(family, spec)
    # The inner risk gets a wider span, so that the layer's payments fall on the grid.
    if isinstance(family, LayerFamily):
        span = spec.grid.span / float(family.share)
        high = float(family.ground_up(spec.high)) + span
        low = float(family.deductible) - span
        spec = replace(spec, grid=Grid(span, spec.grid.rule), low=low, high=high)
    elif isinstance(family, PiecewiseFamily):
        spec = _under_pieces(family, spec)
    elif isinstance(family, NegatedFamily):
        grid = Grid(spec.grid.span, spec.grid.rule.mirrored)
        spec = replace(spec, grid=grid, low=-spec.high, high=max(-spec.low, 0.0))
    # The plain parts of a mixture go on the same lattice, as sums of one claim.
    parts = [
        part if part.traits.holds_compounds else _as_a_sum(part, spec) for part in family.parts
    ]
    return family.with_parts([tabulated(part, spec) for part in parts])


def _as_a_sum(plain: Family, spec: TableSpec) -> Family:
    """A claim cannot be negative, so a signed risk is raised first, and lowered again after."""
    if not plain.is_signed:
        return CompoundFamily(_ONE_CLAIM, plain)
    low, span = max(spec.low, float(np.min(plain.extent(spec.least_mass).low))), spec.grid.span
    point = math.floor(low / span) * span
    return ScaledFamily(CompoundFamily(_ONE_CLAIM, TruncatedFamily(plain, point)), 1.0, point)


def _under_pieces(family: PiecewiseFamily, spec: TableSpec) -> TableSpec:
    """What the inner risk's table must get right. Past the outer pieces' ends, all is flat."""
    sloped = [piece for piece in family.pieces if piece.slope and piece.start < piece.end]
    first, last = family.pieces[0], family.pieces[-1]
    span = spec.grid.span / max((float(piece.slope) for piece in sloped), default=1.0)
    low, high = (float(np.min(family.ground_up(end))) for end in (spec.low, spec.high))
    low = min(low, float(last.start)) if not last.slope else low
    high = min(high, float(last.start)) if not last.slope else high
    if not first.slope:
        low, high = max(low, float(first.end)), max(high, float(first.end))
    grid = Grid(span, spec.grid.rule)
    return replace(spec, grid=grid, low=low - span, high=max(high + span, 0.0))


def discretized_extent(family: Family, span: float, least_mass: float) -> Interval:
    """As `Family.extent`, for the risks once each of their claims has been moved to a cell."""
    low, high = family.extent(least_mass / 2)
    moved = span * _most_roundings(family, least_mass / 2) if span else 0.0
    return Interval(low - moved, high + moved)


def _most_roundings(family: Family, least_mass: float) -> Column:
    """How often a loss is moved, by a span at most, but for outcomes with that much mass in all."""
    if isinstance(family, CompoundFamily):
        claims = CompoundFamily(family.count, ConstantFamily(1.0)).extent(least_mass / 2).high
        of_claim = _most_roundings(family.severity, least_mass / 2 / max(float(np.max(claims)), 1))
        return 1 + claims * of_claim
    return 1.0 + sum(_most_roundings(part, least_mass / len(family.parts)) for part in family.parts)


def cell_range(family: Family, grid: Grid) -> CellRange:
    return plain_cell_range(tabulated(family, TableSpec(grid, 0.0, _ANY_MASS)), grid)


def _table_of(compound: CompoundFamily, spec: TableSpec) -> LatticeCompound:
    span = spec.grid.span
    top = math.ceil(spec.high / span) + 1
    atoms, beyond, noise = _up_to(top, compound, spec)
    tail = AtomList(np.array([top + 1.0]), np.array([beyond]))
    if spec.cumulants and compound.tail_index() > 1:
        tail = _matching_tail(atoms, spec.cumulants(compound, spec.grid), top)
    first, last = cell_range(compound.severity, spec.grid)
    return LatticeCompound(
        masses=np.append(atoms.masses, tail.masses)[None],
        values=np.append(atoms.amounts, tail.amounts) * span,
        ends=compound.support_given(Interval(first * span, last * span)),
        span=span,
        error=noise,
    )


def _up_to(top: int, compound: CompoundFamily, spec: TableSpec) -> tuple[AtomList, float, float]:
    """The sum's flat cells and masses up to that cell, the mass beyond, and the noise."""
    count = compound.count
    least_mass = spec.least_mass / max(float(count.mean()), 1)
    severity = tabulated(compound.severity, replace(spec, least_mass=least_mass, cumulants=None))
    cells = Discretizer(severity, spec.grid, least_mass)
    width = max(min(cells.width[0], top + 1 - cells.start[0]), 1)
    spec.reserve(costs.DISCRETIZED_CLAIM_BYTES * width, "a compound risk's severity")
    claim = cells.masses(np.zeros(1, int), int(width))
    first, pmf, noise = compound_pmf(
        count, claim.masses[0], int(claim.start[0]), top, spec.least_mass, spec.reserve
    )
    pmf, rest = np.split(pmf, [max(top + 1 - first, 0)])
    beyond = 1 - pmf.sum()
    # A small remainder is added up from its parts, since 1 less the rest would be noise.
    if beyond < 0.5:
        log_claim_is_in = np.log1p(-np.minimum(claim.beyond[0], _JUST_UNDER_ONE))
        beyond = rest.sum() - math.expm1(count.log_mgf(log_claim_is_in))
        pmf = pmf * ((1 - beyond) / pmf.sum())
    return AtomList(first + np.arange(len(pmf), dtype=float), pmf), beyond, noise


def _matching_tail(listed: AtomList, cumulants: FloatArray, top: int) -> AtomList:
    """Cells above `top`, with signed masses that make up the moments that the listed ones lack."""
    mean, unit, orders = cumulants[1], top + 1.0, np.arange(len(cumulants))
    wanted = to_moments(np.where(orders == 1, 0.0, cumulants)) / unit**orders
    of_listed = np.array([listed.masses @ ((listed.amounts - mean) / unit) ** j for j in orders])
    lacking, places = shift_moments(wanted - of_listed, mean / unit), 2.0**orders
    return AtomList(places * unit, np.linalg.solve(places ** orders[:, None], lacking))
