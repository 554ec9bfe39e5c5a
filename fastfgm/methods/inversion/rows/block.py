"""A few thousand distinct risks, sorted into kinds of row and fitted with their rules."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from fastfgm_kernels.arrays import DeviceArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend, Pairs

from ....copulas.conditioning import UNCONDITIONAL, AllButLast, Conditioning, FewStates
from ....dispatch import Dispatcher
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.constant import ConstantFamily
from ....families.records import SmoothingError
from ...book import Book
from ...discretization.moments import variance
from .compound_accuracy import LEAST_LAYER_TAIL, NOISE, TableAccuracy
from .compound_rows import CompoundRows
from .compound_table import CompoundTable
from .fitting import fit_rules
from .moment_rows import MomentRows
from .protocol import Cost, FittedRows, Integrand, RowMoments, Rows
from .quadrature_rows import Fitted, QuadratureRows
from .rule import FEW_RISKS, Quadrature
from .small_rows import SmallRows
from .tabulated import with_tables
from .totals import with_smoothed_totals

SomeFamily = TypeVar("SomeFamily", bound=Family)

TABLE_SLACK = 10.0
"""A table's tolerance over a rule's. A table's errors swing about 0, so most of them cancel."""

# Over the number of states, the least probability at which the other states' rule keeps its
# relative tolerance. Their tails go as the square of the table's, so a thinner one counts for
# little.
_LEAST_IN_OTHER_STATES = 2e-2
_FEW_ATOMS = 32  # So many cost about as much as the one complex exponential of a random sum.
_NEGLIGIBLE_TERM = 1e-21  # Beside a transform of about 1, a million such terms are still round-off.


class Smoothed(NamedTuple):
    exact: Family
    error: SmoothingError


class Block:
    """Some rows of a book. `rows` lists them in the order of every array that the block gives."""

    def __init__(
        self,
        small: MomentRows | None,
        fitted: Sequence[FittedRows],
        tables: list[CompoundTable],
        smoothed: dict[int, Smoothed],
        quadrature: Quadrature,
    ) -> None:
        """`smoothed` holds the rows whose rules were fitted to smoothed totals."""
        self.small, self.fitted, self._is_tilted = small, fitted, quadrature.is_tilted
        kinds: Sequence[Rows] = [small, *fitted] if small else fitted
        self.kinds = kinds
        self.rows = np.concatenate([kind.rows for kind in kinds])
        is_all_small = small is not None and not fitted  # A long book is then spared the copies.
        self.moments = (
            kinds[0].moments if is_all_small else RowMoments.joined(kind.moments for kind in kinds)
        )
        self._smoothed = {i: smoothed[self.rows[i]] for i in _places(self.rows, smoothed)}
        for place, (_, error) in self._smoothed.items():
            self.moments.shifts[place] += error.shift
            self.moments.misfits[place] += error.absolute
        self.has_tables = bool(tables or smoothed)
        self.reads_tables = bool(smoothed) or any(kind.reads_tables for kind in self.fitted)
        if tables and quadrature.risks >= FEW_RISKS:
            # Only a short book reads its tables again, to enumerate atoms. They take far more
            # memory than the rules, so the one other thing that needs them is found now.
            _ = self.lowest_masses
            for table in tables:
                table.forget()
        cost = Cost.total(kind.cost for kind in kinds)
        self.cost = cost._replace(nbytes=cost.nbytes + sum(table.nbytes for table in tables))

    def transforms(
        self, backend: Backend, s: Arguments, centres: FloatArray, integrand: Integrand
    ) -> DeviceArray:
        """(rows, states, F). If the risks are independent, there is one state."""
        return self._transforms(self.kinds, backend, s, centres, integrand)

    def pairs(self, backend: Backend, s: Arguments, integrand: Integrand) -> Pairs:
        """Those about the means, for a block that has small rows and two states."""
        assert self.small is not None
        stored = backend.xp.empty((0, 2, s.count), complex)
        if self.fitted:
            means = self.moments.means[len(self.small.rows) :]
            stored = self._transforms(self.fitted, backend, s, means, integrand)
        return Pairs(stored, self.small.polynomials(s, integrand))

    def _transforms(
        self,
        kinds: Sequence[Rows],
        backend: Backend,
        s: Arguments,
        centres: FloatArray,
        integrand: Integrand,
    ) -> DeviceArray:
        negligible = 0.0 if self._is_tilted else _NEGLIGIBLE_TERM
        if integrand.is_weighted:
            negligible *= float(self.moments.means.min())
        parts, start = [], 0
        for kind in kinds:
            stop = start + len(kind.rows)
            parts.append(kind.transforms(backend, s, centres[start:stop], integrand, negligible))
            start = stop
        return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts)

    def variances(self) -> FloatArray:
        variances = np.concatenate([kind.variances() for kind in self.kinds])
        for place, (exact, _) in self._smoothed.items():  # The smoothed one has no far tail.
            variances[place] = variance(exact)
        return variances

    @cached_property
    def lowest_masses(self) -> FloatArray:
        return np.concatenate([kind.lowest_masses() for kind in self.kinds]).clip(0, 1)


class BlockBuilder:
    """It makes one block."""

    def __init__(
        self,
        conditioning: Conditioning,
        is_independent: bool,
        quadrature: Quadrature,
        dispatcher: Dispatcher,
    ) -> None:
        self._conditioning, self._is_independent = conditioning, is_independent
        self._quadrature, self._dispatcher = quadrature, dispatcher
        self._tables: list[CompoundTable] = []
        self._most_repeats = 1
        """Among the rows of the family that is being fitted."""
        # In a left tail a table's errors are absolute, so it is asked for all that it can give.
        usual = TABLE_SLACK * quadrature.tolerance
        self._table_tolerance = 2 * NOISE if quadrature.is_left_tail else usual

    def build(self, book: Book, rows: IntArray, small: SmallRows | None = None) -> Block:
        """Any rows that are `small` are taken by their moments."""
        fitted: list[Fitted] = []
        layer_tables: list[CompoundTable] = []
        kinds: list[FittedRows] = []
        by_moments = None
        smoothed: dict[int, Smoothed] = {}
        needs = self._quadrature, self._table_tolerance, self._is_independent
        if small and (is_small := small.is_small[rows]).any():
            laws = UNCONDITIONAL if self._is_independent else self._conditioning
            assert isinstance(laws, FewStates)  # Under any other, small rows are pooled.
            groups, rows = list(book.groups_of(rows[is_small])), rows[~is_small]
            states = self._conditioning.states
            by_moments = MomentRows(groups, small, laws, states, self._dispatcher)
        for chosen, family in book.groups_of(rows):
            family = family.without_lone_totals()
            self._most_repeats = int(book.repeats[chosen].max(initial=1))
            if found := with_smoothed_totals(family, *needs):  # Such a family has one row.
                smoothed[int(chosen[0])], family = Smoothed(family, found[1]), found[0]
            if isinstance(family, CompoundFamily):
                if (as_atoms := self._as_atoms(family)) is not None:
                    family = as_atoms
                # `CompoundRows` finds its last state from the others. Where it cannot, the whole of
                # a random sum is read from its table, as a layer on it is.
                elif self._is_independent or not self._conditioning.has_rare_states:
                    kinds += self._compound_rows(chosen, family)
                    continue
            earlier = len(self._tables)
            fitted += self._fitted(chosen, family)
            layer_tables += self._tables[earlier:]
        if fitted:
            kinds.insert(0, QuadratureRows(fitted, self._conditioning, layer_tables))
        return Block(by_moments, kinds, self._tables, smoothed, self._quadrature)

    def _as_atoms(self, family: CompoundFamily) -> Family | None:
        """Random numbers of one fixed sum as plain atoms, if they are few. That is far quicker."""
        if self._quadrature.is_tilted or not isinstance(family.severity, ConstantFamily):
            return None
        table = CompoundTable(family, self._tabulate, TableAccuracy(0.0, False), self._dispatcher)
        are_few = table.is_discrete and table.atoms.masses.shape[1] <= _FEW_ATOMS
        return with_tables(family, lambda _: table) if are_few else None

    def _tabulate(self, family: CompoundFamily, is_for_layer: bool = True) -> CompoundTable:
        quadrature, tolerance = self._quadrature, self._table_tolerance
        accuracy = TableAccuracy(tolerance, is_for_layer, states=self._conditioning.states)
        if not quadrature.is_tilted:
            accuracy = accuracy._replace(frequency=quadrature.frequency)
            # In a short book the atoms at a layer's ends show in the sum, and must not be moved.
            if not is_for_layer or quadrature.risks >= FEW_RISKS:
                # The shifts of different rows add up no faster than their spreads do, so each may
                # have as much. Those of identical risks add up outright.
                accuracy = accuracy._replace(shift=tolerance / math.sqrt(self._most_repeats))
        self._tables.append(CompoundTable(family, self._tabulate, accuracy, self._dispatcher))
        return self._tables[-1]

    def _for_tables(self, quadrature: Quadrature, least_probability: float) -> Quadrature:
        """No rule can be more exact than the table that it reads."""
        tolerance = max(self._table_tolerance, NOISE / least_probability)
        return replace(
            quadrature, tolerance=tolerance, least_probability=least_probability, noise=NOISE
        )

    def _fitted(self, rows: IntArray, family: Family) -> Iterator[Fitted]:
        earlier, quadrature = len(self._tables), self._quadrature
        conditioning = UNCONDITIONAL if self._is_independent else self._conditioning.take(rows)
        tabulated = with_tables(family, self._tabulate)
        if tables := self._tables[earlier:]:
            quadrature = self._for_tables(quadrature, LEAST_LAYER_TAIL)
        for rule in fit_rules(tabulated, conditioning, quadrature):
            shifts = np.zeros(family.size) + sum(table.shifts for table in tables)
            if tables:
                rule = rule._replace(misfits=np.maximum(rule.misfits, NOISE))
            risks = _some(family, rule.rows), _some(tabulated, rule.rows)
            means = conditioning.mean_of(rule.means)
            yield Fitted(rows[rule.rows], *risks, rule, means, shifts[rule.rows])

    def _compound_rows(self, rows: IntArray, family: CompoundFamily) -> Iterator[CompoundRows]:
        quadrature, earlier = self._quadrature, len(self._tables)
        severity = with_tables(family.severity, self._tabulate)
        claims = max(float(np.max(family.count.mean())), 1.0)
        for_claim = replace(
            quadrature,
            least_probability=quadrature.least_probability / claims,
            reach=quadrature.reach + float(family.rough_quantiles(0.5).max()),
            risks=math.ceil(quadrature.risks * claims),
        )
        if inner_tables := self._tables[earlier:]:
            for_claim = self._for_tables(for_claim, LEAST_LAYER_TAIL)
        for_states = replace(
            self._for_tables(quadrature, 1.0),
            least_probability=_LEAST_IN_OTHER_STATES / self._conditioning.states,
            noise=quadrature.tolerance**2,
            is_left_tail=False,
        )
        for claim in fit_rules(severity, UNCONDITIONAL, for_claim):
            sums, conditioning = (
                _some(family, claim.rows),
                self._conditioning.take(rows[claim.rows]),
            )
            table, other_states = self._tabulate(sums, is_for_layer=False), None
            if not self._is_independent:
                (other_states,) = fit_rules(table.tabulated, AllButLast(conditioning), for_states)
            if inner_tables or (other_states and quadrature.is_left_tail):
                claim = claim._replace(misfits=np.maximum(claim.misfits, NOISE / claims))
            parts = conditioning, table, claim, other_states, inner_tables
            yield CompoundRows(rows[claim.rows], *parts)


def _places(rows: IntArray, chosen: Iterable[int]) -> list[int]:
    return list(np.flatnonzero(np.isin(rows, list(chosen))).tolist())


def _some(family: SomeFamily, rows: IntArray) -> SomeFamily:
    return family if len(rows) == family.size else family.take(rows)
