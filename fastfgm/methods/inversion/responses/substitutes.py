"""Risks that stand in for a book's own, and their readings against the cotangents of their places.

A substitute's reading is that of the sum with it, less that of the sum with its mean in its place.
One that is small beside the sum is read from its moments, and so keeps its digits however small it
is. Any other gets a rule, as a book's own row does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES, BoolArray, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT
from fastfgm_kernels.threads import slices

from ....copulas.conditioning import MIN_AND_MAX, UNCONDITIONAL, FewStates
from ....dispatch import Dispatcher
from ....numerics.tolerances import WHAT_IF_RTOL
from ... import costs
from ...book import Book
from ...truncation import Scales, Truncation
from ..memory import Cache
from ..rows.block import TABLE_SLACK, Block, BlockBuilder
from ..rows.book_transforms import RowLaws
from ..rows.protocol import Integrand
from ..rows.small_rows import FINE_LATTICES, RowSizes, SmallRows
from ..rows.state_series import series_by_state
from .reader import Reader, Readings

# That of the substitutes' rules. A difference over a step of 5e-4 then keeps seven digits.
_TOLERANCE = 1e-10
# A row is small if its seventh moment changes its reading by no more than this part of the
# tolerance. A change in its spread moves that moment some thirty times as fast as the first.
_MOMENTS_SHARE = 1 / 300
_MOST_TURN = 4.0  # Nor may the fastest wave turn by more radians across it, as for a book's own.


def by_power(weights: ComplexArray, reader: Reader) -> ComplexArray:
    """(rows + 1, LAST_MOMENT, F): the weights of a series in -s, for each order from 1.

    The last row has the leading reading's part from the terms that a book's own series leaves out.
    """
    powers = np.vander(-reader.unit * reader.s.values, LAST_MOMENT + 1, True).T[1:]
    out = np.vstack([weights, weights[reader.leading]])[:, None] * powers
    out[-1, :DEGREE] = 0.0
    return np.asarray(out)


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the substitutes of one question are read by."""

    reader: Reader
    laws: RowLaws
    dispatcher: Dispatcher
    terms: int
    depth: float

    @cached_property
    def weights(self) -> ComplexArray:
        return self.reader.weights(self.terms)

    @cached_property
    def of_moments(self) -> ComplexArray:
        return by_power(self.weights, self.reader)

    @cached_property
    def largest_small(self) -> float:
        """The size up to which a row is small."""
        reader = self.reader
        leading = self.weights[reader.leading] * reader.transform
        first, seventh = (
            abs(leading @ (reader.unit * reader.s.values) ** n) for n in (1, DEGREE + 1)
        )
        allowed = _MOMENTS_SHARE * WHAT_IF_RTOL * math.factorial(DEGREE + 1) * first
        return float(reader.unit * min(np.divide(allowed, seventh) ** (1 / DEGREE), _MOST_TURN))


class Substitutes:
    """The risks of one book. Their readings are added up, one run of frequencies at a time."""

    def __init__(
        self, book: Book, setting: Setting, replicates: int, points: FloatArray | float = 0.0
    ) -> None:
        """`points` are the truncation points that its rows have been raised from, if they have."""
        if book.is_signed:
            truncation = Truncation(book, Scales.of(book)._replace(depth=setting.depth), 0, None)
            book, points = truncation.book, truncation.amounts
        self.book, self._setting, self._points = book, setting, points
        self.centred = np.zeros((replicates, len(setting.weights) + 1, book.d))
        self.known = RowSizes.of(book, setting.dispatcher.host, False, setting.laws.is_independent)
        has_moments = isinstance(setting.laws.conditioning, FewStates)
        self._is_small: BoolArray = (self.known.sizes <= setting.largest_small) & has_moments
        self._means = self.known.means.copy()
        self._cut_off, self._noise = np.zeros((2, len(book.repeats)))
        self._blocks = Cache(setting.dispatcher.settings.memory_limit * costs.SUBSTITUTES_SHARE)

    def readings(self) -> Readings:
        rows = self.book.rows
        shifts = (self._means + self._points)[rows]
        return Readings(self.centred, shifts, self._cut_off[rows], self._noise[rows])

    def has_small(self, items: IntArray) -> bool:
        return bool(self._is_small[self.book.rows[items]].any())

    def add(
        self, items: IntArray, run: slice, cotangents: ComplexArray, of_moments: FloatArray | None
    ) -> None:
        """`cotangents` is (replicates, items, states, F).

        `of_moments` is those against `Setting.of_moments`, and is needed if any item is small.
        """
        is_small = self._is_small[self.book.rows[items]]
        if of_moments is not None and is_small.any():
            chosen = slice(None) if is_small.all() else is_small
            self.centred[:, :, items[chosen]] += self._by_moments(
                items[chosen], of_moments[:, chosen]
            )
        if not is_small.all():
            chosen = ~is_small if is_small.any() else slice(None)
            self.centred[:, :-1, items[chosen]] += self._by_rules(
                items[chosen], run, cotangents[:, chosen]
            )

    def _by_moments(self, items: IntArray, weights: FloatArray) -> FloatArray:
        """`weights` is (replicates, items, states, rows of readings, orders)."""
        rows, places = np.unique(self.book.rows[items], return_inverse=True)
        by_item = self._coefficients(rows)[places]
        return np.asarray(np.einsum("risqn,isn->rqi", weights, by_item))

    def _coefficients(self, rows: IntArray) -> FloatArray:
        """(rows, states, orders from 1). The errors of any lattices are kept as the rows' noise."""
        setting, unit = self._setting, self._setting.reader.unit
        laws = UNCONDITIONAL if setting.laws.is_independent else setting.laws.conditioning
        if not isinstance(laws, FewStates):
            laws = MIN_AND_MAX  # Only the errors are wanted then, and these states have as much.
        how = self.known.means, unit, FINE_LATTICES, setting.dispatcher
        series = series_by_state(list(self.book.groups_of(rows)), laws, *how)
        self._noise[rows] = unit * series.gap_errors
        return np.concatenate([series.coefficients[:, :, 1:], series.omitted.T], axis=2)

    def count_lattice_errors(self, small: SmallRows) -> None:
        """For some of its rows that a pool has read, which gives no errors."""
        for rows, family in self.book.groups:
            if family.traits.holds_compounds and not self._setting.laws.is_independent:
                rows = rows[small.is_small[rows]]
                parts = [rows[part] for part in slices(len(rows), costs.COMPOUNDS_AT_ONCE)]
                self._setting.dispatcher.host.map(self._coefficients, parts)

    def _block(self, rows: IntArray) -> Block:
        key, (conditioning, is_independent, quadrature, *_) = rows.tobytes(), self._setting.laws
        if not isinstance(block := self._blocks.get(key), Block):
            tolerance = min(quadrature.tolerance, _TOLERANCE)
            risks = max(quadrature.risks, self.book.d)
            finer = replace(quadrature.without_moments(), tolerance=tolerance, risks=risks)
            builder = BlockBuilder(conditioning, is_independent, finer, self._setting.dispatcher)
            block = builder.build(self.book, rows)
            self._blocks.keep(key, block, block.cost.nbytes)
            means, cut_off, _, _, shifts, _ = block.moments
            relative = tolerance * (TABLE_SLACK if block.reads_tables else 1)
            relative += self.book.noise.relative + self.book.noise.in_amounts
            self._means[block.rows], self._cut_off[block.rows] = means, cut_off
            self._noise[block.rows] = relative * (means - self.book.lows[block.rows]) + shifts
            self._noise[block.rows] += self._setting.reader.round_off
        return block

    def _by_rules(self, items: IntArray, run: slice, cotangents: ComplexArray) -> FloatArray:
        setting, rows = self._setting, self.book.rows[items]
        block = self._block(np.unique(rows))
        in_block = np.argsort(block.rows)[np.unique(rows, return_inverse=True)[1]]
        host, s = setting.dispatcher.host, setting.reader.s[run]
        factors = block.transforms(host, s, block.moments.means, Integrand())
        factors -= 1
        if setting.laws.is_independent:
            cotangents = cotangents.sum(axis=2, keepdims=True)
        changes = [host.along(np.ascontiguousarray(own), factors, in_block) for own in cotangents]
        return np.asarray((setting.weights[:, run] @ np.swapaxes(changes, 1, 2)).real)


def items_at_once(setting: Setting, columns: int, replicates: int) -> int:
    """So many have their cotangents at that many frequencies in a block's worth of memory."""
    item_bytes = COMPLEX_BYTES * setting.laws.conditioning.states * columns * replicates
    return max(
        min(costs.BLOCK_FACTORS_BYTES // item_bytes, costs.SUBSTITUTES_AT_ONCE),
        costs.FEWEST_SUBSTITUTES,
    )


def read_against(
    setting: Setting,
    placed: Sequence[tuple[Substitutes, IntArray]],
    run: slice,
    cotangents: ComplexArray,
) -> None:
    """Each comes with its item at each place of the cotangents, which is -1 where it has none."""
    of_moments = None
    for substitutes, items in placed:
        if not (is_present := items >= 0).any():
            continue
        chosen = slice(None) if is_present.all() else is_present
        if of_moments is None and substitutes.has_small(items[chosen]):
            of_moments = _against_moments(setting, run, cotangents)
        weights = None if of_moments is None else of_moments[:, chosen]
        substitutes.add(items[chosen], run, cotangents[:, chosen], weights)


def _against_moments(setting: Setting, run: slice, cotangents: ComplexArray) -> FloatArray:
    """(replicates, places, states, rows of readings, orders)"""
    if setting.laws.is_independent:
        cotangents = cotangents.sum(axis=2, keepdims=True)
    weights = setting.of_moments[:, :, run]
    # With one side conjugated, a real product of the two gives the real part.
    flat = np.conj(weights.reshape(-1, weights.shape[2]), order="C").view(float)
    sums = np.ascontiguousarray(cotangents).view(float).reshape(-1, flat.shape[1]) @ flat.T
    return np.asarray(sums.reshape(*cotangents.shape[:3], *weights.shape[:2]))


def read_in_parts(
    setting: Setting,
    placed: Sequence[tuple[Substitutes, IntArray]],
    risks: IntArray,
    run: slice,
    cotangents: ComplexArray,
) -> None:
    """As `read_against`, on all threads. Each substitutes' items are given for every risk."""

    def of_part(part: slice) -> None:
        own = [(substitutes, items[risks[part]]) for substitutes, items in placed]
        with np.errstate(all="ignore"):
            read_against(setting, own, run, cotangents[:, part])

    size = items_at_once(setting, len(setting.reader.transform), len(cotangents))
    setting.dispatcher.host.map(of_part, slices(len(risks), size))
