"""A few thousand distinct risks as measures, and their transforms. No copula comes into it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import (
    GRIDDED_PANELS,
    GRIDDED_POINTS,
    GRIDDED_RANKS,
    NODES,
    Arguments,
    Measures,
    Placement,
)
from fastfgm_kernels.protocol import Backend

from ...families.base import Family
from ...families.compound import CompoundFamily
from ...families.constant import ConstantFamily
from ...families.counts import Count, Poisson, finite_log
from ...numerics.order_statistics import FGM, rank_masses
from ..book import Book
from ..discretization import moments
from . import sum_tables
from .memory import Store
from .parts import MOST_CLAIMS, Parts, poisson_parts
from .random_sums import RandomSums
from .rules import FEW_RISKS, Ranks, Resolution, Rule, atom_measures, atoms_of, make_rules
from .sum_atoms import are_scattered
from .sum_tables import Accuracy, CompoundTable
from .tabled import with_tables

TABLE_SLACK = 10.0
"""A table's tolerance over a rule's. A table's errors swing about 0, so most of them cancel."""

_SHIFT_SHARE = 3.0  # the tables' shifts add as a root sum of squares, to this many tolerances
_LOWER_FLOOR = 2e-2  # over the order: the lower ranks' tails go as the square of the table's
_FEW_ATOMS = 32  # about as many as cost what one complex exponential does
_MANY_POINTS = 200  # in a row; such a sum needs a long series, which takes them by matrix products
_KEPT_A_POINT = 64  # bytes; a series much longer than a table costs little more for its points
_NEGLIGIBLE_TERM = 1e-21  # beside a transform of about 1, even a million such terms are round-off


class Summary(NamedTuple):
    """One value for each row, but for `gaps`."""

    means: FloatArray
    """Of the capped risk, as its measures have it."""
    beyond: FloatArray
    """The rest of the true mean."""
    gaps: FloatArray
    """(rows, ranks): each rank's mean less the risk's, or 0 if they are not told apart."""
    misses: FloatArray
    """The error in a probability that could not be brought within the tolerance."""
    shifts: FloatArray
    """About how far the errors of a compound risk's table move its mass."""


class Claims(NamedTuple):
    """The single losses that a sum is made of."""

    rows: IntArray
    measures: Measures
    atoms: Measures | None
    counts: FloatArray | None
    """The mean number of them in each row, if it is a random sum."""


def _gaps(lower: FloatArray, means: FloatArray, order: int) -> FloatArray:
    """From the lower ranks' means, if there are any. What a cap takes off is the highest's."""
    gaps = np.zeros((order, len(means)))
    gaps[: len(lower)] = lower - means
    gaps[-1] = -gaps.sum(axis=0)
    return gaps.T


@dataclass(frozen=True, eq=False)
class _Plain:
    """Rows whose transforms are those of a rule."""

    rows: IntArray
    family: Family
    """The same rows, with any compound risks in them tabulated."""
    rule: Rule
    shifts: FloatArray

    def summary(self, order: int) -> Summary:
        rule, means = self.rule, self.rule.means.mean(axis=0)
        gaps = _gaps(rule.means[:-1], means + rule.beyond, order)
        return Summary(means, rule.beyond, gaps, rule.misses, self.shifts)

    def lowest_masses(self) -> FloatArray:
        return self.family.cdf(self.family.lows[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class _Compounded:
    """Random sums. The transform φ of each is its count's generating function at that of a claim.

    Those of the lower ranks come from the sum's table. The highest rank's is order × φ less all
    of them, since the risk is an even mixture of its ranks. So the far tail needs no table.
    """

    rows: IntArray
    count: Count
    severity: Family
    claim: Rule
    table: CompoundTable
    lower: Rule | None

    @cached_property
    def _sums(self) -> RandomSums:
        kept = Store(_KEPT_A_POINT * _gridded_points(self.claim.measures))
        return RandomSums(self.count, self.claim, kept)

    @cached_property
    def claims(self) -> FloatArray:
        return np.asarray(np.ravel(self.count.mean()) + np.zeros(len(self.rows)))

    def summary(self, order: int) -> Summary:
        means, beyond = self.claims * self.claim.means[0], self.claims * self.claim.beyond
        gaps, misses = (
            _gaps(np.zeros((0, len(means))), means, order),
            self.claims * self.claim.misses,
        )
        if self.lower is not None:
            gaps, misses = (
                _gaps(self.lower.means, means + beyond, order),
                misses + self.lower.misses,
            )
        return Summary(means, beyond, gaps, misses, self.table.shifts.copy())

    def variances(self) -> FloatArray:
        mean = self.claim.means[0] + self.claim.beyond
        spread = np.ravel(self.count.variance())
        with np.errstate(invalid="ignore"):
            found = self.claims * _variances(self.claim, self.severity) + spread * mean**2
        return np.where(mean < math.inf, found, math.inf)

    def lowest_masses(self) -> FloatArray:
        low = self.table.family.lows
        if low.any():
            return 1 - self.table.sf(np.arange(len(low)), low[:, None])[:, 0]
        no_loss = self.severity.cdf(np.zeros((len(low), 1)))
        return self.count.pgf_at_log(finite_log(no_loss)).real[:, 0]

    @cached_property
    def is_in_parts(self) -> bool:
        """Whether each amount of a claim is listed as a part. A rank would tie them together."""
        is_few = isinstance(self.count, Poisson) and self.claims.max() <= MOST_CLAIMS
        is_plain = self.lower is None and not self.table.family.severity.traits.holds_compounds
        return is_few and is_plain and are_scattered(self.table.claim_atoms)

    def parts(self, most: int) -> Parts:
        if self.is_in_parts:
            return poisson_parts(self.rows, self.claims, atoms_of(self.claim))
        table, masses = self.table.heaviest_atoms(most), None
        if self.lower is not None:
            above = self.table.sf(np.arange(len(self.rows)), table.amounts)
            below, order = np.maximum(1 - above - table.masses, 0), len(self.lower.means) + 1
            masses = rank_masses(table.masses, below, above, order).swapaxes(0, 1)
        complete = np.full(len(self.rows), self.table.lists_all_atoms)
        return Parts(self.rows, atom_measures(table, masses), complete)

    def transforms(
        self, backend: Backend, s: Arguments, placement: Placement, atoms: bool, weighted: bool
    ) -> ComplexArray:
        own = self._sums.transform(backend, s, placement, atoms, weighted)
        if self.lower is None:
            return own[:, None]
        measures = atoms_of(self.lower) if atoms else self.lower.measures
        lower = backend.download(backend.transforms(measures, placement, s, weighted))
        highest = (lower.shape[1] + 1) * own - lower.sum(axis=1)
        return np.concatenate([lower, highest[:, None]], axis=1)


def _work(measures: Measures) -> int:
    """Of one frequency. Among many ranks, each of many points has a mass under only a few."""
    if measures.is_gridded or (measures.ranks <= GRIDDED_RANKS and not len(measures.panel_radii)):
        points = np.minimum(np.diff(measures.point_starts), GRIDDED_POINTS)
        panels = np.minimum(np.diff(measures.panel_starts), GRIDDED_PANELS)
        return int((points + NODES * panels).sum()) * measures.ranks
    if measures.ranks <= FGM or len(measures.points) < _MANY_POINTS * measures.rows:
        return measures.terms * measures.ranks
    of_points = int(np.count_nonzero(measures.point_masses)) // 2 + len(measures.points)
    return of_points + measures.panel_masses.size


def _gridded_points(measures: Measures) -> int:
    return measures.terms * measures.ranks * measures.is_gridded


def _variances(rule: Rule, family: Family) -> FloatArray:
    variances = rule.variances.copy()
    if len(unknown := np.flatnonzero(np.isnan(variances))):
        rest = family.take(unknown)
        if rest.traits.holds_compounds or rest.size == 1:
            variances[unknown] = [moments.variance(risk) for risk in rest.rows()]
        else:
            variances[unknown] = moments.second_moments(rest).variances
    return variances


class Block:
    """Some rows of a book. `rows` lists them in the order of every array that the block gives."""

    def __init__(self, book: Book, rows: IntArray, resolution: Resolution, host: Backend) -> None:
        self.resolution, self._host = resolution, host
        self._table_tolerance = TABLE_SLACK * resolution.tolerance
        if resolution.left_tail:  # a table's errors are absolute there, so it gives all it can
            self._table_tolerance = 2 * sum_tables.NOISE
        self._plain: list[_Plain] = []
        self._compounded: list[_Compounded] = []
        self._untabulated: list[Family] = []
        self.tables: list[CompoundTable] = []
        for own, family in book.groups_of(rows):
            if not isinstance(family, CompoundFamily):
                self._add_plain(own, family)
            elif listed := self._listed(family):
                self._add_plain(own, listed)
            else:
                self._add_compounded(own, family)
        self.rows = np.concatenate([group.rows for group in self._groups])
        summaries = zip(*(group.summary(resolution.order) for group in self._groups), strict=True)
        self.summary = Summary(*map(np.concatenate, summaries))
        plain = [group.rule for group in self._plain]
        self._measures = Measures.joined([rule.measures for rule in plain]) if plain else None
        of_sums = [own for group in self._compounded for own in (group.claim, group.lower) if own]
        measures = [rule.measures for rule in plain + of_sums]
        self.terms = sum(map(_work, measures))
        """The work of one frequency, counted in points."""
        self.gridded_points = sum(map(_gridded_points, measures))
        """Each is worked on once for a run of frequencies, however long."""
        atoms = [rule.atoms for rule in plain + of_sums if rule.atoms]
        self.atom_terms = sum(map(_work, atoms))
        if self.tables and resolution.risks >= FEW_RISKS:  # only a short book lists their atoms
            self._forget_tables()
        self.nbytes = sum(2 * own.nbytes for own in measures) + sum(t.nbytes for t in self.tables)
        self.nbytes += _KEPT_A_POINT * self.gridded_points * bool(self._compounded)

    @property
    def _groups(self) -> list[_Plain | _Compounded]:
        return [*self._plain, *self._compounded]

    def _forget_tables(self) -> None:
        _ = self.lowest_masses  # found now, while the series are there
        for table in self.tables:
            table.forget()

    def _listed(self, family: CompoundFamily) -> Family | None:
        """Random numbers of fixed sums as plain atoms, if they are few. Those are much quicker."""
        if self.resolution.tilted or not isinstance(family.severity, ConstantFamily):
            return None
        table = CompoundTable(family, self._tabulate, Accuracy(0.0, False), self._host)
        few = table.is_discrete and table.atoms.masses.shape[1] <= _FEW_ATOMS
        return with_tables(family, lambda _: table) if few else None

    def _tabulate(self, family: CompoundFamily, for_layer: bool = True) -> CompoundTable:
        resolution, accuracy = (
            self.resolution,
            Accuracy(self._table_tolerance, for_layer, order=self.resolution.order),
        )
        # In a short book the atoms at a layer's ends show in the sum, and must be right.
        if not resolution.tilted and (not for_layer or resolution.risks >= FEW_RISKS):
            shift = accuracy.tolerance * min(_SHIFT_SHARE / math.sqrt(resolution.risks), 1)
            accuracy = accuracy._replace(frequency=resolution.frequency, shift=shift)
        elif not resolution.tilted:
            accuracy = accuracy._replace(frequency=resolution.frequency)
        table = CompoundTable(family, self._tabulate, accuracy, self._host)
        self.tables.append(table)
        return table

    def _for_tables(self, resolution: Resolution, floor: float) -> Resolution:
        """No rule can be more exact than the table that it reads."""
        tolerance = max(self._table_tolerance, sum_tables.NOISE / floor)
        return replace(resolution, tolerance=tolerance, floor=floor, least=sum_tables.NOISE)

    def _add_plain(self, rows: IntArray, family: Family) -> None:
        before, resolution = len(self.tables), self.resolution
        if family.traits.holds_compounds:
            resolution = self._for_tables(resolution, sum_tables.LAYER_FLOOR)
        tabulated = with_tables(family, self._tabulate)
        for rule in make_rules(tabulated, resolution):
            shifts = np.zeros(family.size) + sum(table.shifts for table in self.tables[before:])
            if family.traits.holds_compounds:
                rule = rule._replace(misses=np.maximum(rule.misses, sum_tables.NOISE))
            whole = len(rule.rows) == family.size
            own = tabulated if whole else tabulated.take(rule.rows)
            self._plain.append(_Plain(rows[rule.rows], own, rule, shifts[rule.rows]))
            self._untabulated.append(family if whole else family.take(rule.rows))

    def _add_compounded(self, rows: IntArray, family: CompoundFamily) -> None:
        resolution, severity = self.resolution, with_tables(family.severity, self._tabulate)
        claims = max(float(np.max(family.count.mean())), 1.0)
        of_claim = replace(
            resolution,
            ranks=Ranks.RISK,
            floor=resolution.floor / claims,
            reach=resolution.reach + float(family.rough_quantiles(0.5).max()),
            risks=math.ceil(resolution.risks * claims),
        )
        if family.severity.traits.holds_compounds:
            of_claim = self._for_tables(of_claim, sum_tables.LAYER_FLOOR)
        of_lower = replace(
            self._for_tables(resolution, 1.0),
            floor=_LOWER_FLOOR / resolution.order,
            left_tail=False,
        )
        of_lower = replace(of_lower, ranks=Ranks.LOWER, least=resolution.tolerance**2)
        for claim in make_rules(severity, of_claim):
            whole = len(claim.rows) == family.size
            own = family if whole else family.take(claim.rows)
            table, lower = self._tabulate(own, for_layer=False), None
            if resolution.ranks is Ranks.ALL:
                (lower,) = make_rules(with_tables(own, lambda _: table), of_lower)  # noqa: B023
            if family.severity.traits.holds_compounds or (lower and resolution.left_tail):
                claim = claim._replace(misses=np.maximum(claim.misses, sum_tables.NOISE / claims))
            parts = table.count, table.severity, claim, table, lower
            self._compounded.append(_Compounded(rows[claim.rows], *parts))

    @property
    def reads_tables(self) -> bool:
        return any(table.accuracy.for_layer for table in self.tables) or any(
            group.lower for group in self._compounded
        )

    @cached_property
    def _plain_atoms(self) -> Measures:
        return Measures.joined([atoms_of(own.rule) for own in self._plain])

    def transforms(
        self,
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        atoms: bool = False,
        weighted: bool = False,
    ) -> DeviceArray:
        """(rows, ranks, F): E[exp(-s (X - centre))] for each row's order statistics.

        With `atoms` it is over the atoms alone, and with `weighted` the integrand has a factor X.
        """
        negligible = 0.0 if self.resolution.tilted else _NEGLIGIBLE_TERM
        if weighted:
            negligible *= float(self.summary.means.min())

        def placed(first: int, size: int) -> Placement:
            own = centres[first : first + size]
            return Placement(np.arange(size), own, np.ones(size), negligible=negligible)

        found, first = [], 0
        if self._measures is not None:
            measures, first = self._plain_atoms if atoms else self._measures, self._measures.rows
            found.append(backend.transforms(measures, placed(0, first), s, weighted))
        for group in self._compounded:
            where = placed(first, len(group.rows))
            found.append(backend.upload(group.transforms(backend, s, where, atoms, weighted)))
            first += len(group.rows)
        factors, order = (
            found[0] if len(found) == 1 else backend.xp.concatenate(found),
            self.resolution.order,
        )
        return (
            factors if factors.shape[1] > 1 else backend.xp.concatenate([factors] * order, axis=1)
        )

    def variances(self) -> FloatArray:
        plain = zip(self._plain, self._untabulated, strict=True)
        found = [_variances(group.rule, family) for group, family in plain]
        return np.concatenate([*found, *(group.variances() for group in self._compounded)])

    @cached_property
    def lowest_masses(self) -> FloatArray:
        """The probability of each row's least value."""
        return np.concatenate([group.lowest_masses() for group in self._groups]).clip(0, 1)

    def parts(self, most: int) -> Parts:
        """The rows' atoms. A random sum that is one part may have only `most` of them."""
        found = [group.parts(most) for group in self._compounded]
        if self._plain:
            rows = np.concatenate([group.rows for group in self._plain])
            found.append(Parts(rows, self._plain_atoms, np.ones(len(rows), bool)))
        parts = Parts.joined(found)
        of_layers = all(own.lists_all_atoms for own in self.tables if own.accuracy.for_layer)
        return parts._replace(complete=parts.complete & of_layers)

    @property
    def has_endless_parts(self) -> bool:
        """Whether `parts` would give more atoms for a greater `most`."""
        return not all(own.is_in_parts or own.table.lists_all_atoms for own in self._compounded)

    def claims(self) -> list[Claims]:
        found = [
            Claims(own.rows, own.claim.measures, own.claim.atoms, own.claims)
            for own in self._compounded
        ]
        if self._measures is not None:
            rows = self.rows[: self._measures.rows]
            found.append(Claims(rows, self._measures, self._plain_atoms, None))
        return found
