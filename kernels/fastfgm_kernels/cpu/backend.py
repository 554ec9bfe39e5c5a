"""The CPU back end: serial Numba kernels, given slices of the frequencies by a thread pool."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .. import costs, shared_masses
from ..arrays import COMPLEX_BYTES, ByteArray, ComplexArray, FloatArray, IntArray
from ..measures import Arguments, Measures, Placement
from ..protocol import COLUMNS, Forest, Pairs, Picks, R, T, Tiling
from ..threads import is_inside_a_map, parallel_map, slices
from . import (
    chain_tangents,
    counts,
    erlang,
    laplace,
    markov,
    moments,
    narrow_panels,
    nodes,
    orders,
    points,
    products,
    ranks,
    series,
    terms,
    trees,
    two_valued,
)
from .chain_steps import LANES
from .directions import along
from .lognormals import lognormal_quantiles
from .normal_tails import normal_tails
from .picks import picked, picked_cotangents
from .rows import summed_differences
from .splines import at_points, at_points_cotangents

Result = TypeVar("Result", FloatArray, ComplexArray)

# A block holds at least so many chunks, so that several threads can each have one.
_CHUNKS_A_BLOCK = 8
_FEWEST_COLUMNS = 8  # A call needs so many columns to fill a vector register.
# So many of a tree's messages must fit in a chunk, so that they stay in the first-level cache.
_TREE_COPIES = 32
# This is the work for each standard deviation of the count, of which a sum takes some twenty.
_POISSON_WORK = 100
_CACHED_RESULTS = 2**15  # So many transforms fill a quarter of a core's cache.

# Messages that start a chain. Eight of the second kind fill half of the first-level cache.
_EACH_RANK, _EITHER_RANK = np.eye(2), np.full((8, 2), 0.5)


class CpuBackend:
    name = "cpu"
    xp: ModuleType = np
    fft: ModuleType = scipy.fft

    def __init__(self, workers: int, block_bytes: int) -> None:
        self.workers = workers
        self.block_bytes = block_bytes
        self.chunk_bytes = min(block_bytes // _CHUNKS_A_BLOCK, costs.CORE_CACHE)

    @property
    def _free_threads(self) -> int:
        """A map within a map has one thread, and dividing its work would only shorten its loops."""
        return 1 if is_inside_a_map() else self.workers

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def resident(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def download(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def shrink(self) -> None:
        self.block_bytes = max(self.block_bytes // _CHUNKS_A_BLOCK, self.chunk_bytes)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return parallel_map(function, items, self.workers)

    def _run(
        self, kernel: Callable[..., None], out: Result, work: float, *args: Any, scratch: int = 1
    ) -> Result:
        """Fill `out`, by calls of kernel(*args, out, first column, stop).

        One column takes about `work` complex multiplications and `scratch` bytes.
        """
        columns = out.shape[-1]
        is_short = work * columns < costs.WORTH_A_THREAD
        if is_short and columns * scratch <= self.chunk_bytes:
            kernel(*args, out, 0, columns)
            return out
        size = columns if is_short else -(-columns // self._free_threads)
        size = min(
            size, max(_FEWEST_COLUMNS, self.chunk_bytes // scratch), self.block_bytes // scratch
        )
        size = min(size, int(costs.LONGEST_CALL / work))
        self.map(lambda part: kernel(*args, out, part.start, part.stop), slices(columns, size))
        return out

    def rank_pmfs(
        self, pmfs: FloatArray, beyond: FloatArray, rows: IntArray, order: int = 2
    ) -> FloatArray:
        out = np.empty((len(rows), order, pmfs.shape[1]))
        if order == 2:
            orders.order_pairs(pmfs, beyond, rows, out)
        else:
            sides = np.empty((2, len(rows), pmfs.shape[1]))
            orders.sides(pmfs, beyond, rows, sides)
            ranks.rank_masses(pmfs[rows], sides[0], sides[1], out)
        return out

    def on_nodes(
        self, pmfs: FloatArray, beyond: FloatArray, rows: IntArray, tiling: Tiling
    ) -> tuple[FloatArray, FloatArray]:
        size, count = tiling.weights.shape
        out, heights = (
            np.empty((len(rows), 2, -(-pmfs.shape[1] // size) * count)),
            np.empty(len(rows)),
        )
        nodes.gather(pmfs, rows, size, tiling.folded, out, heights)
        return out, heights

    def summed_differences(self, masses: FloatArray) -> FloatArray:
        sums = summed_differences(np.ascontiguousarray(masses).reshape(-1, masses.shape[2]))
        return sums.reshape(*masses.shape[:2], sums.shape[1])

    def transforms(
        self, measures: Measures, placement: Placement, s: Arguments, weighted: bool = False
    ) -> ComplexArray:
        out = np.empty((len(placement.rows), measures.states, s.count), np.complex128)
        first = points.first_suited(measures, s)
        if first == s.count:
            self._transform_by_terms(measures, placement, s, weighted, out)
            return out
        if first:
            out[:, :, :first] = self.transforms(measures, placement, s[:first], weighted)

        s, rest, wide = s[first:], out[:, :, first:], None
        if len(measures.panel_radii):
            frequency = abs(s[-1:].first) * placement.scales.max()
            measures, wide = narrow_panels.split(measures, frequency, s.count)

        def fill(group: IntArray) -> None:
            rest[group] = points.transforms(measures, placement, s, weighted, group)

        self.map(fill, points.groups(measures, placement, s.count))
        if wide is not None and len(wide.panel_radii):
            of_wide = np.empty(rest.shape, np.complex128)
            self._transform_by_terms(wide, placement._replace(less=0.0), s, weighted, of_wide)
            rest += of_wide
        return out

    def _transform_by_terms(
        self,
        measures: Measures,
        placement: Placement,
        s: Arguments,
        weighted: bool,
        out: ComplexArray,
    ) -> None:
        """Fill `out` by the general kernel, in jobs of some rows at a chunk of the frequencies."""
        rows, centres, scales, less, negligible = placement
        values = s.values

        def work(job: tuple[slice, slice]) -> None:
            of_rows, columns = job
            waves = laplace.waves_for(values[columns], s.step, negligible)
            scratch = laplace.scratch_for(measures.states, len(waves.s))
            # A few rows at a time, so that their results are still in the cache when added to.
            for part in slices(
                of_rows.stop - of_rows.start, _CACHED_RESULTS // (measures.states * len(waves.s))
            ):
                part = slice(of_rows.start + part.start, of_rows.start + part.stop)
                moments = np.empty((part.stop - part.start, measures.states, laplace.ORDERS))
                where = rows[part], centres[part], scales[part], float(less), weighted
                orders = laplace.transforms(
                    measures, *where, waves, scratch, moments, out[part], columns.start
                )
                if orders:
                    out[part, :, columns] += laplace.power_series(moments, orders, waves)

        row_work = (measures.terms / max(measures.rows, 1) + 1) * min(s.count, series.CHUNK)
        row_work *= max(measures.states / 2, 1)
        shares = self._free_threads if row_work * len(rows) > costs.WORTH_A_THREAD else 1
        height = min(-(-len(rows) // shares), costs.LONGEST_CALL / row_work)
        chunks = slices(s.count, series.CHUNK)
        if len(chunks) >= 2 * self.workers:
            height = costs.LONGEST_CALL / row_work
        self.map(
            work,
            [(some_rows, columns) for columns in chunks for some_rows in slices(len(rows), height)],
        )

    def chain(self, pairs: Pairs, rows: IntArray, repeats: IntArray, stay: float) -> ComplexArray:
        args = pairs, rows, repeats, _EACH_RANK, np.array([stay, stay])
        return self._run(markov.chain, _like(pairs.stored, 2, 2), 4 * len(rows), *args)

    def chain_tangents(
        self,
        pairs: Pairs,
        others: Pairs,
        rows: IntArray,
        stay: float,
        ends: ComplexArray,
        weights: ComplexArray,
    ) -> ComplexArray:
        args = pairs, others, rows, stay, np.ascontiguousarray(ends), np.ascontiguousarray(weights)

        def of_part(part: slice) -> ComplexArray:
            out = np.zeros((len(weights), len(rows)), complex)
            scratch = chain_tangents.Scratch.of(len(rows), len(weights))
            chain_tangents.chain_tangents(*args, scratch, out, part.start, part.stop)
            return out

        columns, work = weights.shape[1], (12 + len(weights)) * len(rows)
        size = max(-(-columns // self._free_threads), LANES, costs.WORTH_A_THREAD / work)
        return np.asarray(
            sum(self.map(of_part, slices(columns, min(size, costs.LONGEST_CALL / work))))
        )

    def chain_values(
        self, pairs: ComplexArray, rows: IntArray, repeats: IntArray, stays: FloatArray
    ) -> ComplexArray:
        def of_some(part: slice) -> ComplexArray:
            some_stays = stays[part]
            args = Pairs(pairs), rows, repeats, _EITHER_RANK, some_stays
            ends = self._run(
                markov.chain,
                _like(pairs, len(some_stays), 2),
                2 * len(rows) * len(some_stays),
                *args,
            )
            return ends[:, 0] + ends[:, 1]

        if len(stays) <= len(_EITHER_RANK):
            return of_some(slice(None))
        return np.concatenate(self.map(of_some, slices(len(stays), len(_EITHER_RANK))))

    def chain_cotangents(
        self,
        pairs: ComplexArray,
        rows: IntArray,
        stay: float,
        ends: ComplexArray | None = None,
    ) -> ComplexArray:
        ends = np.ones((2, 2, pairs.shape[2]), complex) if ends is None else ends
        d, args = len(rows), (pairs, rows, stay, np.ascontiguousarray(ends))
        return self._run(markov.chain_cotangents, _like(pairs, d, 2), 16 * d, *args, scratch=32 * d)

    def tree(self, factors: ComplexArray, forest: Forest) -> ComplexArray:
        slots, order = trees.reused_slots(forest.parent), factors.shape[1]
        work, scratch = 4 * order * len(slots), COMPLEX_BYTES * order * (int(slots.max()) + 1)
        args = factors, forest, slots
        return self._run(trees.tree, _like(factors), work, *args, scratch=_TREE_COPIES * scratch)

    def tree_cotangents(self, factors: ComplexArray, forest: Forest) -> ComplexArray:
        out, size = (
            _like(factors, len(forest.rows), factors.shape[1]),
            len(forest.rows) * factors.shape[1],
        )
        args, scratch = (factors, forest), 2 * COMPLEX_BYTES * size
        return self._run(trees.tree_cotangents, out, 12 * size, *args, scratch=scratch)

    def picked(self, factors: ComplexArray, picks: Picks) -> ComplexArray:
        work = picks.choices.size + len(picks.ranks)
        return self._run(picked, _like(factors), work, factors, picks)

    def picked_cotangents(self, factors: ComplexArray, picks: Picks) -> ComplexArray:
        out = _like(factors, picks.choices.shape[1], factors.shape[1])
        work = 3 * picks.choices.size + 2 * len(picks.ranks)
        return self._run(picked_cotangents, out, work, factors, picks, picks.first_blends())

    def at_points(
        self, factors: ComplexArray, places: FloatArray, weights: FloatArray
    ) -> ComplexArray:
        work = costs.SPLINE_FACTOR * places.size + factors[:, :, 0].size
        return self._run(at_points, _like(factors), work, factors, places, weights)

    def at_points_cotangents(
        self, factors: ComplexArray, places: FloatArray, weights: FloatArray
    ) -> ComplexArray:
        out, work = np.empty_like(factors), 3 * costs.SPLINE_FACTOR * places.size
        return self._run(at_points_cotangents, out, work, factors, places, weights)

    def products(self, pairs: ComplexArray, repeats: IntArray, angles: FloatArray) -> ComplexArray:
        out, work = _like(pairs, len(angles)), len(pairs) * len(angles)
        args = pairs, repeats, np.cos(angles), np.sin(angles)
        return self._run(products.products, out, work, *args, scratch=512 * len(angles))

    def products_cotangents(
        self,
        pairs: ComplexArray,
        repeats: IntArray,
        angles: FloatArray,
        weights: ComplexArray,
    ) -> ComplexArray:
        out, work = _like(pairs, len(pairs), 2), 4 * len(pairs) * len(angles)
        args = pairs, repeats, np.cos(angles), np.sin(angles), weights
        return self._run(products.products_cotangents, out, work, *args)

    def counts(
        self, pairs: ComplexArray, rows: IntArray, band: IntArray, law: FloatArray
    ) -> ComplexArray:
        work = 2 * (np.diff(band).sum() + len(band))
        return self._run(counts.counts, _like(pairs), work, pairs, rows, band, law)

    def counts_cotangents(
        self,
        pairs: ComplexArray,
        rows: IntArray,
        band: IntArray,
        law: FloatArray,
    ) -> ComplexArray:
        out, work = _like(pairs, len(rows), 2), 10 * (np.diff(band).sum() + len(band))
        return self._run(counts.counts_cotangents, out, work, pairs, rows, band, law)

    def terms(
        self, pairs: ComplexArray, rows: IntArray, bits: ByteArray, weights: FloatArray
    ) -> ComplexArray:
        work = bits.size + 8 * len(rows)
        return self._run(terms.terms, _like(pairs), work, pairs, rows, bits, weights)

    def terms_cotangents(
        self,
        pairs: ComplexArray,
        rows: IntArray,
        bits: ByteArray,
        weights: FloatArray,
    ) -> ComplexArray:
        d = len(rows)
        args = pairs, rows, bits, weights
        work = 4 * d * len(weights)
        return self._run(terms.terms_cotangents, _like(pairs, d, 2), work, *args, scratch=96 * d)

    def along(
        self, cotangents: ComplexArray, directions: ComplexArray, rows: IntArray
    ) -> ComplexArray:
        out, work = _like(directions, len(rows)), len(rows) * directions.shape[1]
        return self._run(
            along, out, work, *map(np.ascontiguousarray, (cotangents, directions)), rows
        )

    def lognormal_quantiles(
        self, mus: FloatArray, sigmas: FloatArray, scores: FloatArray
    ) -> FloatArray:
        out = np.empty((len(scores), len(mus)))
        lognormal_quantiles(mus, sigmas, scores, out)
        return out

    def normal_tails(
        self, scores: FloatArray, slopes: FloatArray, scales: FloatArray, nodes: FloatArray
    ) -> FloatArray:
        return normal_tails(scores, slopes, scales, nodes)

    def moment_coefficients(self, offsets: FloatArray, masses: FloatArray) -> FloatArray:
        out = np.empty((COLUMNS, len(masses), offsets.shape[1]))
        if shared_masses.suit_products(offsets, masses):
            shared_masses.fill_by_products(self, offsets, masses, out)
        else:
            moments.moment_coefficients(offsets, np.ascontiguousarray(masses), out)
        return out

    def cumulant_columns(
        self, columns: FloatArray, above_lows: FloatArray, sizes: FloatArray
    ) -> None:
        moments.cumulant_columns(columns, above_lows, sizes)

    def exponentials(
        self, coefficients: FloatArray, t: ComplexArray, ceilings: FloatArray, floors: FloatArray
    ) -> ComplexArray:
        out = np.empty((len(ceilings), len(t)), complex)
        moments.exponentials(coefficients, t, ceilings, floors, out)
        return out

    def two_valued_products(
        self, starts: ComplexArray, chances: FloatArray, values: ComplexArray, floors: FloatArray
    ) -> ComplexArray:
        return two_valued.two_valued_products(starts, chances, values, floors)

    def upper_parts(
        self, terms: ComplexArray, chances: FloatArray, values: ComplexArray
    ) -> ComplexArray:
        return two_valued.upper_parts(terms, chances, values)

    def poisson_average(
        self, values: FloatArray, first: int, right: float, means: FloatArray
    ) -> FloatArray:
        work = _POISSON_WORK * np.sqrt(means.max(initial=1.0))
        args = values, first, right, means
        return self._run(erlang.poisson_average, np.empty(len(means)), work, *args)


def _like(pairs: ComplexArray, *shape: int) -> ComplexArray:
    return np.empty((*shape, pairs.shape[2]), np.complex128)
