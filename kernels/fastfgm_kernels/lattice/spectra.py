"""The transforms of all risks, and from them that of their sum, in bounded memory."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..arrays import COMPLEX_BYTES, ComplexArray, DeviceArray, FloatArray, IntArray
from ..forms import Chain, Form, values_of
from ..protocol import Pairs
from ..threads import slices
from .pmfs import DevicePmfs
from .pruning import NEGLIGIBLE, Pruner
from .routes import Route, Router
from .stretches import LogMgfs, plan_stretches

# A job under both of these takes less time than planning it would.
_SMALL_CELLS, _SMALL_RISKS = 30_000, 500
_SHORT_LENGTH = 512  # Nothing beats an FFT this short.
# So few frequencies are not worth a contraction of their own to prune further.
_FEW_FREQUENCIES = 128
_LEAST_MODULUS = 1e-3  # Moduli are raised to this, so that dividing by one loosens a bound little.
_CHUNKS_A_STRETCH = 16  # A stretch of a chain needs so many chunks to repay handing it to a thread.
_STRETCHES_A_WORKER = 4  # The transfer matrices of so many are held at once.


class Band(NamedTuple):
    """The frequencies that matter, as far as the pmfs' heights can tell."""

    limit: float = math.pi
    """The angle, from one cell to the next, past which the sum's transform is negligible."""
    is_tight: bool = False
    """Whether a look at the risks' transforms would rule out too few more to repay its cost."""

    def count(self, length: int) -> int:
        return min(int(self.limit * length / (2 * math.pi)) + 1, length // 2 + 1)


class Spectra:
    """The risks' transforms at those frequencies of a circle of `length` cells that matter."""

    def __init__(
        self,
        source: DevicePmfs,
        length: int,
        repeats: IntArray,
        band: Band,
        order: Callable[[], IntArray],
        for_shares: bool,
        log_mgfs: LogMgfs | None = None,
    ) -> None:
        """`repeats` counts each row's risks, and `order` lists the rows, the widest first."""
        self._log_mgfs = log_mgfs
        self.backend, self.block_bytes = source.backend, source.backend.block_bytes
        self.length, self._router = length, Router(source, length)
        self._rows, self._row_bytes = np.arange(len(repeats)), COMPLEX_BYTES * source.pmfs.order
        self._is_large = len(repeats) * length > _SMALL_CELLS or repeats.sum() > _SMALL_RISKS
        self.frequencies = np.arange(band.count(length))
        self.factors: DeviceArray | None = None
        """(rows, ranks, F), if they are kept. Otherwise they are made again in blocks."""
        is_pruned = self._is_large and not band.is_tight
        if is_pruned:
            pruner = Pruner(self._router, self._route, repeats, for_shares, self.frequencies)
            self.frequencies, self.factors = pruner.run(order())
        self.serves_shares = for_shares or not is_pruned or len(self.frequencies) > length // 2

    def keep_factors(self) -> None:
        """For the sake of many contractions, if they fit."""
        size = self._row_bytes * len(self._rows) * len(self.frequencies)
        if self.factors is None and size <= self.backend.block_bytes:
            self.factors = self._route(self._rows, self.frequencies).factors(self._rows)

    def _route(self, rows: IntArray, frequencies: IntArray) -> Route:
        if self.length > _SHORT_LENGTH and self._is_large:
            return self._router.cheapest(rows, frequencies)
        return self._router.by_fft(frequencies)

    def _blocks(self, column_bytes: int) -> Iterator[tuple[IntArray, Route]]:
        """Blocks of frequencies that fit in memory. Those past length / 2 stand for mirrors."""
        size, count = max(self.backend.block_bytes // column_bytes, 1), len(self.frequencies)
        # This is the largest power of two that divides the length.
        stride = self.length & -self.length
        while stride > 1 and 2 * self.length // stride <= size:
            stride //= 2
        can_split_fft = count > size and self.length // stride <= size
        if can_split_fft and not self._router.beats_fft(self._rows, self.frequencies):
            for residue in range(stride // 2 + 1):
                frequencies = np.arange(residue, self.length, stride)
                yield frequencies, self._router.by_residue(stride, residue)
        else:
            for part in slices(count, size):
                yield self.frequencies[part], self._route(self._rows, self.frequencies[part])

    def _is_worth_streaming(self, chain: Chain) -> bool:
        """A stream transforms a row once for each of its runs, so they must be few."""
        all_bytes = self._row_bytes * len(self._rows) * len(self.frequencies)
        return len(chain.runs) <= 2 * len(self._rows) and all_bytes > self.backend.chunk_bytes / 2

    def _streamed(self, chain: Chain) -> DeviceArray:
        """A chain needs only its transfer matrix, so each chunk is used while in the cache."""
        backend, route = self.backend, self._route(self._rows, self.frequencies)
        plan = None
        if self._log_mgfs and not self._router.beats_fft(self._rows, self.frequencies):
            plan = plan_stretches(chain, self._log_mgfs, self.length, backend.workers)
        if plan:
            route = Router(route.source, plan.length).by_fft(np.arange(plan.length // 2 + 1))
        row_bytes = COMPLEX_BYTES * max(route.room, 0 if plan else len(self.frequencies))
        chunk = max(backend.chunk_bytes // row_bytes, 1)

        def of_chunk(runs: IntArray, repeats: IntArray) -> DeviceArray:
            return backend.chain(
                Pairs(route.factors(runs)), np.arange(len(runs)), repeats, chain.stay
            )

        def of_stretch(stretch: slice) -> DeviceArray:
            runs, repeats = chain.runs[stretch], chain.repeats[stretch]
            parts = slices(len(runs), chunk)
            matrix = reduce(chain.join, (of_chunk(runs[part], repeats[part]) for part in parts))
            return plan.moved(backend, matrix, stretch, to_whole) if plan else matrix

        to_whole = self._router.by_fft(self.frequencies).transform
        even_share = -(-len(chain.runs) // backend.workers)
        size = plan.runs if plan else min(_CHUNKS_A_STRETCH * chunk, even_share)
        stretches = slices(len(chain.runs), size)
        rounds = (
            reduce(chain.join, backend.map(of_stretch, stretches[part]))
            for part in slices(len(stretches), _STRETCHES_A_WORKER * backend.workers)
        )
        return chain.close([reduce(chain.join, rounds)])

    def _scaled(self, factors: DeviceArray, gains: FloatArray | None) -> DeviceArray:
        return factors if gains is None else factors * self.backend.upload(gains[:, :, None])

    def contract(self, forms: Sequence[Form], gains: FloatArray | None = None) -> ComplexArray:
        """Each form's transform of the sum, up to the last frequency that matters, on the host.

        `gains` is a (rows, ranks) factor on the risks' transforms.
        """
        backend, last = self.backend, int(self.frequencies[-1])
        out, form = np.zeros((len(forms), last + 1), complex), forms[0]
        is_one_chain = len(forms) == 1 and gains is None
        if self.factors is not None:
            contracted = values_of(forms, backend, self._scaled(self.factors, gains))
            out[:, self.frequencies] = backend.download(contracted)
        elif is_one_chain and isinstance(form, Chain) and self._is_worth_streaming(form):
            out[0, self.frequencies] = backend.download(self._streamed(form))
        else:
            for frequencies, route in self._blocks(self._row_bytes * len(self._rows)):
                factors = self._scaled(route.factors(self._rows), gains)
                values = backend.download(values_of(forms, backend, factors))
                if frequencies[-1] > last:
                    mirrored = frequencies > self.length // 2
                    folded = np.where(mirrored, self.length - frequencies, frequencies)
                    values = np.where(mirrored, values.conj(), values)[:, folded <= last]
                    frequencies = folded[folded <= last]
                out[:, frequencies] = values
        return out

    def pruned_for_shares(self, form: Form) -> "Spectra":
        """These spectra, less the frequencies that the contraction of the moduli rules out.

        That bound is far sharper for rare claims, whose minima hardly decay. Dividing by the
        least modulus makes it hold with any one risk left out.
        """
        backend, xp = self.backend, self.backend.xp
        if self.factors is None or len(self.frequencies) < _FEW_FREQUENCIES:
            return self
        moduli = xp.maximum(xp.abs(self.factors), _LEAST_MODULUS)
        bound = backend.download(xp.abs(form.value(backend, moduli + 0j)) / moduli.min(axis=(0, 1)))
        alive = np.flatnonzero(bound > NEGLIGIBLE)
        if not 0 < len(alive) < len(bound) / 2:
            return self
        fewer = copy.copy(self)
        fewer.frequencies = self.frequencies[alive]
        fewer.factors = xp.take(self.factors, backend.upload(alive), axis=2)
        return fewer

    def allocate(
        self, form: Form, d: int, weights: FloatArray, gains: FloatArray | None = None
    ) -> FloatArray:
        """(Q, d): Σ_j weights[q, j] E[X_k; S = j modulo length], with X_k counted from its start.

        By Parseval's theorem that is a sum over frequencies, so no risk needs an inverse FFT.
        """
        backend, xp = self.backend, self.backend.xp
        duals = backend.fft.rfft(backend.upload(weights), n=self.length).conj() / self.length
        uncounted = np.ones(self.length // 2 + 1, bool)
        out = xp.zeros((len(weights), d))
        for frequencies, route in self._blocks(self._row_bytes * (2 * len(self._rows) + 2 * d)):
            if self.factors is not None and np.array_equal(frequencies, self.frequencies):
                factors = self.factors
            else:
                factors = route.factors(self._rows)
            slopes = self._scaled(route.slopes(self._rows), gains)
            tangents = form.tangents(backend, self._scaled(factors, gains), slopes)
            # A frequency and its mirror count once each, whichever of the two a block holds.
            mirrored = frequencies > self.length // 2
            folded = np.where(mirrored, self.length - frequencies, frequencies)
            times = np.zeros(len(folded))
            for side in (~mirrored, mirrored):
                times[side] = uncounted[folded[side]] * (
                    2.0 - (2 * folded[side] % self.length == 0)
                )
                uncounted[folded[side]] = False
            dual = xp.take(duals, backend.upload(folded), axis=1) * backend.upload(times)
            dual = xp.where(backend.upload(mirrored), dual, dual.conj())
            out += dual.view(float) @ tangents.view(float).T
        return backend.download(out)
