"""The CUDA back end: kernels from the .cu files here, with cuFFT and cuBLAS through CuPy."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import shared_masses
from ..arrays import (
    COMPLEX_BYTES,
    PAIR_BYTES,
    ByteArray,
    ComplexArray,
    DeviceArray,
    FloatArray,
    IntArray,
)
from ..forms import depths
from ..lattice import nodes
from ..measures import (
    END_DERIVATIVES,
    GAUSS_NODES,
    NODES,
    TO_LEGENDRE,
    Arguments,
    Measures,
    Placement,
)
from ..protocol import (
    COLUMNS,
    DIFFERENCES,
    Forest,
    Pairs,
    Picks,
    R,
    T,
    Tiling,
)
from ..threads import slices
from .device import OPTIONS, SOURCES, Broken, cause_of, check_generation, open_cupy, source

_BLOCK = 128  # A block of threads is four warps, which suits kernels that use many registers.
_SHRINK = 8  # Each time that memory runs out, the pieces of work are made this many times smaller.
# At most so many bytes are kept on the device, and their originals on the host.
_MOST_RESIDENT = 256 << 20
# From a panel's Legendre coefficients to its density's derivatives at the left end, and then to
# minus those at the right.
_SIGNS = (-1.0) ** np.add.outer(np.arange(NODES), np.arange(NODES))
_TO_ENDS = np.hstack([(_SIGNS * END_DERIVATIVES).T, -END_DERIVATIVES.T])
# These must equal the same constants in the kernels.
_SEGMENT, _TILE, _ORDERS, _WAVES = 16, 256, 32, 16
# So many frequencies share one power series. With more, fewer terms would be near at the fastest.
_SERIES_CHUNK = 512


class _Resident(NamedTuple):
    original: NDArray[Any]
    """It is held so that no other array can take its id."""
    copy: DeviceArray


class _Collected(NamedTuple):
    """A tree after its messages have been sent to the root."""

    levels: list[DeviceArray]
    """The nodes at each depth."""
    tree: list[DeviceArray]
    """The arguments that describe it to a kernel."""
    sent: DeviceArray
    """(nodes, ranks, F): the expected product over each node's subtree, given its parent's rank."""
    others: DeviceArray
    """Likewise: what each node's parent held before that node's message came."""


class _Products(NamedTuple):
    """A batch of terms, each a product over the risks."""

    terms: slice
    arguments: tuple[DeviceArray | int, ...]
    """Those that describe the batch to a kernel."""
    by_segment: DeviceArray
    """(segments, terms, F)"""


class CudaBackend:
    name = "gpu"
    workers = 1

    def __init__(self) -> None:
        self.xp = xp = open_cupy()
        self.fft = xp.fft
        check_generation()
        try:  # CuPy loads its libraries on first use, so each is tried now.
            self._modules = {
                name: xp.RawModule(code=source(name), options=OPTIONS) for name in SOURCES
            }
            for module in self._modules.values():
                module.compile()
            xp.fft.rfft(xp.ones((2, 2)) @ xp.ones((2, 2)))
            free = xp.cuda.runtime.memGetInfo()[0] + xp.get_default_memory_pool().free_bytes()
        except Exception as error:
            raise Broken(cause_of(error)) from None
        # A stage holds several blocks at once, and cuFFT's plans need room beside them. Their
        # cache is the user's too, so it is given no cap, and is cleared only if memory runs out.
        self.block_bytes, self.chunk_bytes = free // 8, free // 64
        self._residents: dict[int, _Resident] = {}
        self._resident_bytes = 0

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        return self.xp.asarray(array, order="C")

    def download(self, array: DeviceArray) -> NDArray[Any]:
        return np.asarray(self.xp.asnumpy(array))

    def resident(self, array: NDArray[Any]) -> DeviceArray:
        if (resident := self._residents.get(id(array))) is None:
            if self._resident_bytes + array.nbytes > min(self.block_bytes, _MOST_RESIDENT):
                self._residents, self._resident_bytes = {}, 0
            resident = self._residents[id(array)] = _Resident(array, self.upload(array))
            self._resident_bytes += array.nbytes
        return resident.copy

    def shrink(self) -> None:
        self._residents, self._resident_bytes = {}, 0
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()
        self.block_bytes = max(self.block_bytes // _SHRINK, 1)
        self.chunk_bytes = max(self.chunk_bytes // _SHRINK, 1)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [function(item) for item in items]

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        """CuPy checks no argument and ignores strides, so each is made what the kernel expects.

        Outputs are always fresh or whole rows, so they are contiguous and are not copied.
        """
        ready: list[Any] = []
        for argument in (threads, *arguments):
            if isinstance(argument, int | np.integer):
                ready.append(np.int64(argument))
            elif isinstance(argument, float):
                ready.append(np.float64(argument))
            elif isinstance(argument, np.ndarray):
                ready.append(
                    self.upload(
                        argument.astype(np.int64) if argument.dtype.kind == "i" else argument
                    )
                )
            else:
                ready.append(self.xp.ascontiguousarray(argument))
        if threads:
            module, kernel = name.split(".")
            grid = (-(-int(threads) // _BLOCK),)
            self._modules[module].get_function(kernel)(grid, (_BLOCK,), tuple(ready))

    def _empty(self, *shape: int) -> DeviceArray:
        return self.xp.empty(shape, complex)

    def rank_pmfs(
        self, pmfs: DeviceArray, beyond: FloatArray, rows: IntArray, order: int = 2
    ) -> DeviceArray:
        n, width = len(rows), pmfs.shape[1]
        tiles = -(-width // _TILE)
        sums, below, above = (self.xp.empty(n * tiles) for _ in range(3))
        out = self.xp.empty((n, order, width))
        where = pmfs, self.upload(rows), width, tiles
        self._launch("orders.tile_sums", n * tiles, *where, sums)
        self._launch("orders.tile_sides", n, sums, beyond[rows], tiles, below, above)
        if order == 2:
            self._launch("orders.order_pairs", n * tiles, *where, below, above, out)
        else:
            self._launch("orders.rank_pmfs", n * width, *where, below, above, order, out)
        return out

    def on_nodes(
        self, pmfs: DeviceArray, beyond: FloatArray, rows: IntArray, tiling: Tiling
    ) -> tuple[DeviceArray, FloatArray]:
        pairs = self.rank_pmfs(pmfs, beyond, rows)
        return nodes.gather(self, len(tiling.weights))(pairs), nodes.heights(self, pairs)

    def summed_differences(self, masses: DeviceArray) -> DeviceArray:
        xp, most, sums = self.xp, DIFFERENCES[-1], []
        differences = xp.zeros((*masses.shape[:2], masses.shape[2] + 2 * most))
        differences[:, :, most:-most] = masses
        for order in range(1, most + 1):
            differences = differences[:, :, 1:] - differences[:, :, :-1]
            if order in DIFFERENCES:
                sums.append(xp.abs(differences).sum(axis=2))
        return xp.stack(sums, axis=2)

    def transforms(
        self, measures: Measures, placement: Placement, s: Arguments, weighted: bool = False
    ) -> DeviceArray:
        gauss = self.resident(GAUSS_NODES)
        totals, starts, points, masses, *panels = map(self.resident, measures)
        _, middles, radii, panel_masses = panels
        if weighted:
            panel_masses = panel_masses * (middles[:, None] + radii[:, None] * gauss)
        legendre = panel_masses.reshape(-1, NODES) @ self.resident(TO_LEGENDRE).T
        ends = legendre @ self.resident(_TO_ENDS)
        rows, centres, scales, less, negligible = placement
        where = *map(self.upload, (rows, centres, scales)), int(weighted)
        what = starts, points, masses, *panels, gauss, measures.rows, measures.states, *where
        results, step, parts = len(rows) * measures.states, complex(s.step or 0), []
        for run in slices(s.count, _SERIES_CHUNK):
            values, moments = s[run].values, self.xp.empty((_ORDERS, results))
            fastest = float(abs(values[-1])) or 1.0
            self._launch(
                "laplace.near_moments", results, totals, float(less), *what, fastest, moments
            )
            powers = np.ascontiguousarray(np.vander(-values / fastest, _ORDERS, True).T)
            out = (moments.T @ self.upload(powers.view(float))).view(complex)
            waves = (
                values,
                len(values),
                step.real,
                step.imag,
                int(s.step is None),
                float(negligible),
            )
            tiles = results * -(-len(values) // _WAVES)
            self._launch("laplace.far_terms", tiles, ends, *what, fastest, *waves, out)
            parts.append(out.reshape(len(rows), measures.states, len(values)))
        return parts[0] if len(parts) == 1 else self.xp.concatenate(parts, axis=2)

    def _segments(
        self, pairs: Pairs, rows: IntArray, repeats: IntArray, stay: float
    ) -> DeviceArray:
        d, columns, (coefficients, powers) = len(rows), pairs.stored.shape[2], pairs.polynomials
        factors = self.resident(coefficients), len(coefficients), powers, pairs.stored
        out = self._empty(-(-d // _SEGMENT), 2, 2, columns)
        arguments = *factors, self.resident(rows), self.resident(repeats), d, columns, stay, out
        self._launch("markov.chain_segments", len(out) * columns, *arguments)
        return out

    def chain(self, pairs: Pairs, rows: IntArray, repeats: IntArray, stay: float) -> DeviceArray:
        matrices = self._segments(pairs, rows, repeats, stay)
        columns = pairs.stored.shape[2]
        while len(matrices) > 1:
            out = self._empty(-(-len(matrices) // _SEGMENT), 2, 2, columns)
            self._launch(
                "markov.chain_join", len(out) * columns, matrices, len(matrices), columns, out
            )
            matrices = out
        return matrices[0]

    def chain_tangents(
        self,
        pairs: Pairs,
        others: Pairs,
        rows: IntArray,
        stay: float,
        ends: ComplexArray,
        weights: ComplexArray,
    ) -> ComplexArray:
        cotangents = self.chain_cotangents(pairs.values(self), rows, stay, self.upload(ends))
        tangents = self.along(cotangents, others.values(self), rows)
        return self.download(self.upload(weights) @ tangents.T)

    def chain_values(
        self, pairs: DeviceArray, rows: IntArray, repeats: IntArray, stays: FloatArray
    ) -> DeviceArray:
        matrices = [self.chain(Pairs(pairs), rows, repeats, stay) for stay in stays.tolist()]
        return self.xp.stack(matrices).sum(axis=(1, 2)) / 2

    def chain_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        stay: float,
        ends: DeviceArray | None = None,
    ) -> DeviceArray:
        d, columns = len(rows), pairs.shape[2]
        ends = self.xp.ones((2, 2, columns), complex) if ends is None else ends
        matrices = self._segments(Pairs(pairs), rows, np.ones(d, int), stay)
        count, out = len(matrices), self._empty(d, 2, columns)
        borders = self._empty(count, 2, columns), self._empty(count, 2, columns)
        self._launch("markov.chain_borders", columns, matrices, count, ends, *borders)
        arguments = pairs, rows, d, columns, stay, *borders, out
        self._launch("markov.chain_cotangents", count * columns, *arguments)
        return out

    def _collect(self, factors: DeviceArray, forest: Forest) -> _Collected:
        (rows, parent, alpha, repeats), (_, order, columns) = forest, factors.shape
        d, depth = len(rows), depths(parent)
        by_depth, ends = self.upload(np.argsort(depth)), np.cumsum(np.bincount(depth)).tolist()
        levels = [by_depth[first:end] for first, end in itertools.pairwise([0, *ends])]
        starts = np.append(0, np.cumsum(np.bincount(parent[1:], minlength=d)))
        children = np.argsort(parent[1:], kind="stable") + 1
        tree = [self.upload(array) for array in (starts, children, rows, alpha, repeats)]
        factors = self.xp.ascontiguousarray(factors)
        sent, others = self._empty(d, order, columns), self._empty(d, order, columns)
        for level in reversed(levels):
            arguments = level, *tree, factors, order, columns, sent, others
            self._launch("trees.tree_collect", len(level) * columns, *arguments)
        return _Collected(levels, tree, sent, others)

    def tree(self, factors: DeviceArray, forest: Forest) -> DeviceArray:
        return self._collect(factors, forest).sent[0].sum(axis=0) / factors.shape[1]

    def tree_cotangents(self, factors: DeviceArray, forest: Forest) -> DeviceArray:
        levels, tree, sent, others = self._collect(factors, forest)
        _, order, columns = sent.shape
        for level in levels:
            arguments = level, *tree, order, columns, sent, others
            self._launch("trees.tree_spread", len(level) * columns, *arguments)
        return others

    def _blends(self, factors: DeviceArray, picks: Picks) -> DeviceArray:
        (_, order, columns), out = factors.shape, self._empty(len(picks.rows), factors.shape[2])
        blends = map(self.resident, (picks.rows, picks.starts, picks.ranks, picks.shares))
        self._launch("picks.blend", out.size, factors, order, columns, *blends, out)
        return out

    def _groups(self, weights: FloatArray, group_bytes: int) -> int:
        """How many threads share the terms at one frequency."""
        return max(min(len(weights) // _SEGMENT, self.chunk_bytes // group_bytes), 1)

    def at_points(
        self, factors: DeviceArray, places: FloatArray, weights: FloatArray
    ) -> DeviceArray:
        (_, states, columns), points = factors.shape, map(self.resident, (places, weights))
        out = self._empty(self._groups(weights, COMPLEX_BYTES * columns), columns)
        arguments = factors, states, columns, *points, *places.shape, out
        self._launch("splines.at_points", out.size, *arguments)
        return out.sum(axis=0)

    def at_points_cotangents(
        self, factors: DeviceArray, places: FloatArray, weights: FloatArray
    ) -> DeviceArray:
        (d, states, columns), points = factors.shape, map(self.resident, (places, weights))
        groups = self._groups(weights, COMPLEX_BYTES * d * (states + 1) * columns)
        heads = self._empty(d, groups, columns)
        out = self.xp.zeros((d, states, groups, columns), complex)
        arguments = factors, states, columns, *points, *places.shape, heads, out
        self._launch("splines.at_points_cotangents", groups * columns, *arguments)
        return out.sum(axis=2)

    def picked(self, factors: DeviceArray, picks: Picks) -> DeviceArray:
        columns, terms = factors.shape[2], map(self.resident, (picks.choices, picks.weights))
        out = self._empty(self._groups(picks.weights, COMPLEX_BYTES * columns), columns)
        arguments = self._blends(factors, picks), *terms, *picks.choices.shape, columns, out
        self._launch("picks.picked", out.size, *arguments)
        return out.sum(axis=0)

    def picked_cotangents(self, factors: DeviceArray, picks: Picks) -> DeviceArray:
        (count, d), (_, order, columns) = picks.choices.shape, factors.shape
        groups = self._groups(picks.weights, COMPLEX_BYTES * (d + len(picks.rows)) * columns)
        of_blends = self.xp.zeros((len(picks.rows), groups, columns), complex)
        terms, heads = (
            map(self.resident, (picks.choices, picks.weights)),
            self._empty(d, groups, columns),
        )
        arguments = self._blends(factors, picks), *terms, count, d, columns, heads, of_blends
        self._launch("picks.picked_cotangents", groups * columns, *arguments)
        out = self.xp.zeros((d, order, columns), complex)
        blends = (
            picks.first_blends(),
            *map(self.resident, (picks.starts, picks.ranks, picks.shares)),
        )
        self._launch(
            "picks.unblend", d * columns, of_blends.sum(axis=1), order, columns, *blends, out
        )
        return out

    def _products(
        self, pairs: DeviceArray, rows: IntArray, repeats: IntArray, terms: ByteArray | FloatArray
    ) -> Iterator[_Products]:
        """Batches of terms, given as bits or as angles, with their products over each segment."""
        d, columns, picks = len(rows), pairs.shape[2], terms.ndim == 2
        segments, risks = -(-d // _SEGMENT), (self.upload(rows), self.upload(repeats))
        for part in slices(terms.shape[-1], self.block_bytes // (PAIR_BYTES * segments * columns)):
            bits = self.upload(terms[:, part] if picks else np.zeros(1, np.uint8))
            blends = np.zeros(1, complex) if picks else np.exp(terms[part, None] * [-1j, 1j]) / 2
            count = part.stop - part.start
            arguments = bits, self.upload(blends), count, int(picks), pairs, *risks, d, columns
            products = self._empty(segments, count, columns)
            self._launch("products.product_segments", products.size, *arguments, products)
            yield _Products(part, arguments, products)

    def _product_cotangents(
        self, batches: Iterator[_Products], d: int, weights: DeviceArray
    ) -> DeviceArray:
        columns = weights.shape[1]
        out, scratch = self.xp.zeros((d, 2, columns), complex), self._empty(d, columns)
        for part, arguments, products in batches:
            others = self._empty(*products.shape)
            self._launch(
                "products.product_others",
                products[0].size,
                products,
                weights[part],
                len(products),
                others,
            )
            self._launch(
                "products.product_cotangents",
                len(products) * columns,
                *arguments,
                others,
                scratch,
                out,
            )
        return out

    def products(self, pairs: DeviceArray, repeats: IntArray, angles: FloatArray) -> DeviceArray:
        batches = self._products(pairs, np.arange(len(repeats)), repeats, angles)
        return self.xp.concatenate([products.prod(axis=0) for _, _, products in batches])

    def products_cotangents(
        self,
        pairs: DeviceArray,
        repeats: IntArray,
        angles: FloatArray,
        weights: DeviceArray,
    ) -> DeviceArray:
        batches = self._products(pairs, np.arange(len(repeats)), repeats, angles)
        return self._product_cotangents(batches, len(repeats), weights)

    def terms(
        self, pairs: DeviceArray, rows: IntArray, bits: ByteArray, weights: FloatArray
    ) -> DeviceArray:
        batches = self._products(pairs, rows, np.ones(len(rows), int), bits)
        on_device = self.upload(weights + 0j)
        return sum(on_device[part] @ products.prod(axis=0) for part, _, products in batches)

    def terms_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        bits: ByteArray,
        weights: FloatArray,
    ) -> DeviceArray:
        batches = self._products(pairs, rows, np.ones(len(rows), int), bits)
        spread = self.xp.broadcast_to(
            self.upload(weights[:, None] + 0j), (len(weights), pairs.shape[2])
        )
        return self._product_cotangents(batches, len(rows), spread)

    def _states(self, pairs: DeviceArray, rows: IntArray, band: IntArray) -> Iterator[DeviceArray]:
        columns, limits = pairs.shape[2], self.resident(band)
        state = self.xp.ones((1, columns), complex)
        yield state
        for k, row in enumerate(rows.tolist(), 1):
            old, state = state, self._empty(int(band[k, 1] - band[k, 0]) + 1, columns)
            self._launch(
                "counts.counts_step", state.size, limits, k, pairs[row], columns, old, state
            )
            yield state

    def counts(
        self, pairs: DeviceArray, rows: IntArray, band: IntArray, law: FloatArray
    ) -> DeviceArray:
        for state in self._states(pairs, rows, band):
            last = state
        return self.upload(law[band[-1, 0] : band[-1, 1] + 1] + 0j) @ last

    def counts_cotangents(
        self,
        pairs: DeviceArray,
        rows: IntArray,
        band: IntArray,
        law: FloatArray,
    ) -> DeviceArray:
        out, limits = self._empty(len(rows), 2, pairs.shape[2]), self.resident(band)
        last = self.upload(law[band[-1, 0] : band[-1, 1] + 1, None])
        cells = int(np.diff(band).sum()) + len(band)
        for part in slices(pairs.shape[2], self.block_bytes // (COMPLEX_BYTES * cells)):
            states = list(self._states(pairs[:, :, part], rows, band))
            back = last + self.xp.zeros(states.pop().shape, complex)
            for k, row in reversed(list(enumerate(rows.tolist(), 1))):
                state = states.pop()
                newer, back = back, self._empty(*state.shape)
                parts = self._empty(2, *state.shape)
                arguments = (
                    limits,
                    k,
                    pairs[row, :, part],
                    state.shape[1],
                    newer,
                    state,
                    parts,
                    back,
                )
                self._launch("counts.counts_back", state.size, *arguments)
                out[k - 1, :, part] = parts.sum(axis=1)
        return out

    def along(
        self, cotangents: DeviceArray, directions: DeviceArray, rows: IntArray
    ) -> DeviceArray:
        (_, states, columns), out = directions.shape, self._empty(len(rows), directions.shape[2])
        self._launch("products.along", out.size, cotangents, directions, rows, states, columns, out)
        return out

    def lognormal_quantiles(
        self, mus: FloatArray, sigmas: FloatArray, scores: FloatArray
    ) -> DeviceArray:
        return self.xp.exp(self.upload(scores[:, None]) * self.upload(sigmas) + self.upload(mus))

    def normal_tails(
        self, scores: FloatArray, slopes: FloatArray, scales: FloatArray, nodes: FloatArray
    ) -> DeviceArray:
        out = self.xp.empty((len(scales), len(nodes), len(scores)))
        arguments = scores, slopes, len(scores), scales, nodes, len(nodes), out
        self._launch("moments.normal_tails", out.size, *arguments)
        return out

    def moment_coefficients(self, offsets: DeviceArray, masses: DeviceArray) -> DeviceArray:
        out = self.xp.empty((COLUMNS, len(masses), offsets.shape[1]))
        if shared_masses.suit_products(offsets, masses):
            shared_masses.fill_by_products(self, offsets, masses, out)
        else:
            arguments = offsets, masses, *offsets.shape, masses.shape[2], out
            self._launch("moments.moment_coefficients", out[0].size, *arguments)
        return out

    def cumulant_columns(
        self, columns: DeviceArray, above_lows: FloatArray, sizes: FloatArray
    ) -> None:
        arguments = above_lows, sizes, len(sizes), columns
        self._launch("moments.cumulant_columns", columns[0].size, *arguments)

    def exponentials(
        self, coefficients: FloatArray, t: ComplexArray, ceilings: FloatArray, floors: FloatArray
    ) -> DeviceArray:
        out = self._empty(len(ceilings), len(t))
        arguments = coefficients, *coefficients.shape, t, len(t), ceilings, floors, out
        self._launch("moments.exponentials", out.size, *arguments)
        return out

    def two_valued_products(
        self, starts: DeviceArray, chances: DeviceArray, values: ComplexArray, floors: FloatArray
    ) -> DeviceArray:
        out = self._empty(*starts.shape)
        arguments = starts, chances, len(values), values, values.shape[2], floors, out
        self._launch("two_valued.two_valued_products", out.size, *arguments)
        return out

    def upper_parts(
        self, terms: DeviceArray, chances: DeviceArray, values: ComplexArray
    ) -> DeviceArray:
        out = self._empty(len(values), values.shape[2])
        arguments = terms, len(terms), chances, len(values), values, values.shape[2], out
        self._launch("two_valued.upper_parts", out.size, *arguments)
        return out

    def poisson_average(
        self, values: FloatArray, first: int, right: float, means: FloatArray
    ) -> FloatArray:
        out, largest = self.xp.empty(len(means)), float(max(values.max(), right))
        arguments = means, values, len(values), first, float(right), largest, out
        self._launch("erlang.poisson_average", len(means), *arguments)
        return self.download(out)
