"""Which frequencies of a sum's transform matter.

Under any copula, the sum's transform is at most the product over the risks of the largest modulus
of any rank's transform. The risks are taken in growing batches, the widest first, and each
frequency is dropped as soon as that bound makes it negligible.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .. import costs
from ..arrays import COMPLEX_BYTES, DeviceArray, FloatArray, IntArray
from ..protocol import DIFFERENCES
from ..threads import slices
from .routes import Route, Router

NEGLIGIBLE = 1e-18
"""A transform of this modulus moves no probability by as much as its round-off."""

_LOG_NEGLIGIBLE_SQUARE = 2 * np.log(NEGLIGIBLE)
_LEAST_SQUARE = 1e-30  # A smaller squared modulus is round-off, and proves nothing.
_SUMMED_ROUND_OFF = 1e-14  # This is the round-off in a sum of a pmf's differences.

_SHORT_LENGTH = 4096  # An FFT this short costs less than a bound from differences.
_SMOOTH_ROWS = 48  # The differences of so many of the widest rows are used.
_SMOOTH_MARKS = 120  # That bound is tried at so many frequencies, about a tenth apart.

# From this length the first batch has two rows and not four, since each row is dear.
_LONG_LENGTH = 100_000
# The first such batch has so many rows, which is enough to drop most frequencies.
_CHEAP_BATCH = 100
_FEW_FREQUENCIES = 100  # So few frequencies are not worth a last test of the bound.


class Pruned(NamedTuple):
    frequencies: IntArray
    factors: DeviceArray | None
    """(rows, ranks, F): all transforms at those frequencies, if they were found and fit."""


class _Batch(NamedTuple):
    rows: IntArray
    frequencies: IntArray
    factors: DeviceArray


class Pruner:
    def __init__(
        self,
        router: Router,
        route: Callable[[IntArray, IntArray], Route],
        repeats: IntArray,
        for_shares: bool,
        frequencies: IntArray,
    ) -> None:
        """`repeats` counts each row's risks. A bound `for_shares` holds with any risk left out.

        It starts from those `frequencies`, which are the first few or all.
        """
        self._router, self._route, self._backend = router, route, router.source.backend
        self._repeats, self._for_shares = repeats, for_shares
        self._frequencies = frequencies
        self._row_bytes = COMPLEX_BYTES * router.source.pmfs.order

    def run(self, order: IntArray) -> Pruned:
        """`order` lists the rows, the widest first."""
        if 2 * len(self._frequencies) > _SHORT_LENGTH:
            self._frequencies = self._frequencies[: self._smooth_cutoff(order[:_SMOOTH_ROWS])]
        # For each frequency, the log of the bound's square, and the least of any one row's.
        self._log_bound, self._weakest = np.zeros((2, len(self._frequencies)))
        first_size = 2 if self._router.length > _LONG_LENGTH else 4
        order = order if len(order) > first_size else np.arange(len(order))
        batches: list[_Batch] = []
        done = held = 0
        while done < len(order):
            rows = order[done : done + self._batch_size(order, done, first_size)]
            if self._row_bytes * len(self._frequencies) > 4 * self._backend.block_bytes:
                return Pruned(self._frequencies, None)  # Not even one row's ranks fit in memory.
            factors = self._route(rows, self._frequencies).factors(rows)
            done, held = done + len(rows), held + factors.nbytes
            batches.append(_Batch(rows, self._frequencies, factors))
            if held > self._backend.block_bytes:
                batches = []
            if done == len(order) and not batches:
                break
            many = len(order) > first_size and len(self._frequencies) > _FEW_FREQUENCIES
            if done < len(order) or many or self._repeats.max() > 1:
                self._drop_negligible(factors, self._repeats[rows])
            if done < len(order) and self._is_futile(order, done):
                return Pruned(self._frequencies, None)
        return Pruned(self._frequencies, self._joined(batches, order) if batches else None)

    def _smooth_cutoff(self, rows: IntArray) -> int:
        """A frequency from which all are negligible, found with no transform.

        Summing by parts r times gives |m| ≤ Σ|r-th differences| / |1 - z| ** r. It takes odd r.
        """
        backend, length = self._backend, self._router.length
        sums = backend.download(self._router.source.apply(backend.summed_differences, rows))
        sums = sums.max(axis=1) + _SUMMED_ROUND_OFF
        marks = np.unique(np.geomspace(1, length // 2, _SMOOTH_MARKS).astype(int))
        chords = 2 * np.sin(np.pi * marks / length)
        logs = np.log(
            (sums[:, :, None] / np.power.outer(chords, DIFFERENCES).T).min(axis=1).clip(max=1)
        )
        log_bound = self._repeats[rows] @ logs - self._for_shares * logs.min(axis=0)
        dead = marks[log_bound < np.log(NEGLIGIBLE)]
        return int(dead[0]) if len(dead) else len(self._frequencies)

    def _batch_size(self, order: IntArray, done: int, least: int) -> int:
        upcoming = order[done : 3 * done + 16]  # This is about the longest that the batch can be.
        cost = min(self._router.times(upcoming, self._frequencies).values())
        if cost < costs.CHEAP_ROW:
            size = 2 * done + _CHEAP_BATCH
        else:
            size = max(done // 2, least, int(costs.LEAST_BATCH / cost))
        return min(
            size, max(self._backend.block_bytes // (self._row_bytes * len(self._frequencies)), 1)
        )

    def _log_squares(
        self, factors: DeviceArray, repeats: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """For each frequency, the sum and the least of the log of the largest |factor| ** 2."""
        backend, xp, (n, _, count) = self._backend, self._backend.xp, factors.shape
        log_squares, weights = xp.zeros((2, count)), backend.upload(repeats.astype(float))

        def of_part(part: tuple[slice, slice]) -> tuple[DeviceArray, DeviceArray]:
            rows, columns = part
            of_columns = factors[rows, :, columns]
            squares = of_columns.real * of_columns.real + of_columns.imag * of_columns.imag
            logs = xp.log(reduce(xp.maximum, squares.transpose(1, 0, 2), _LEAST_SQUARE))
            return weights[rows] @ logs, logs.min(axis=0)

        cells = backend.chunk_bytes // (2 * self._row_bytes)
        parts = [(r, c) for c in slices(count, cells) for r in slices(n, cells // count)]
        for (_, columns), (summed, lowest) in zip(parts, backend.map(of_part, parts), strict=True):
            log_squares[0, columns] = log_squares[0, columns] + summed
            log_squares[1, columns] = xp.minimum(log_squares[1, columns], lowest)
        total, least = backend.download(log_squares)
        return total, least

    def _drop_negligible(self, factors: DeviceArray, repeats: IntArray) -> None:
        total, least = self._log_squares(factors, repeats)
        log_bound = self._log_bound + total
        weakest = np.minimum(self._weakest, least) if self._for_shares else self._weakest
        alive = log_bound - weakest > _LOG_NEGLIGIBLE_SQUARE
        alive[0] = True
        self._frequencies = self._frequencies[alive]
        self._log_bound, self._weakest = log_bound[alive], weakest[alive]

    def _is_futile(self, order: IntArray, done: int) -> bool:
        """Whether the rows to come would save little, even were they as good as those so far."""
        all_bytes = self._row_bytes * len(order) * len(self._frequencies)
        if all_bytes <= min(self._backend.block_bytes, costs.CHEAP_TO_KEEP):
            return False
        growth = self._repeats.sum() / self._repeats[order[:done]].sum()
        left = self._log_bound * growth > _LOG_NEGLIGIBLE_SQUARE
        left[0] = True
        if 2 * left.sum() > len(left):
            return True
        return not self._router.beats_fft(order, self._frequencies[left], margin=2)

    def _joined(self, batches: list[_Batch], order: IntArray) -> DeviceArray:
        """The batches as one array in the order of the rows. Each is freed once it is copied."""
        backend, count = self._backend, len(self._frequencies)
        if (
            len(batches) == 1
            and len(batches[0].frequencies) == count
            and (np.diff(order) == 1).all()
        ):
            return batches[0].factors
        out = backend.xp.empty((len(order), self._router.source.pmfs.order, count), complex)
        while batches:
            rows, frequencies, factors = batches.pop()
            if len(frequencies) > count:
                columns = backend.upload(np.searchsorted(frequencies, self._frequencies))
                factors = backend.xp.take(factors, columns, axis=2)
            out[backend.upload(rows)] = factors
        return out
