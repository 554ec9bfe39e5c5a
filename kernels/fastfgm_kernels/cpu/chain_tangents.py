"""A Markov chain of two ranks with each risk in turn replaced, by the forward-backward algorithm.

Only the first message of each stretch of risks is kept on the way forward. The rest are found again
on the way back, which is quicker than fetching them from outside the cache.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import FLOAT_BYTES, ComplexArray, FloatArray, IntArray
from ..protocol import DEGREE, Pairs
from .chain_steps import LANES, advance, flush, load, split, split_powers
from .jit import allocation_free_kernel, inner_kernel, strict_inner_kernel

_STRETCH = 32  # The messages and the pairs of so many risks take 128 KiB, and so stay in the cache.
_LINE_BYTES = 64


@strict_inner_kernel
def _copy(source: FloatArray, out: FloatArray) -> None:
    for f in range(4 * LANES):
        out[f] = source[f]


@inner_kernel
def _weighted_sum(weights: FloatArray, values: FloatArray, n: int) -> complex:
    real = imaginary = 0.0
    for f in range(n):
        real += weights[f] * values[f] - weights[f + LANES] * values[f + LANES]
        imaginary += weights[f] * values[f + LANES] + weights[f + LANES] * values[f]
    return complex(real, imaginary)


@strict_inner_kernel
def _join(left: FloatArray, right: FloatArray, stay: float, n: int, out: FloatArray) -> None:
    """The value of a whole chain, from two messages that each hold the risk at their own end."""
    move = 1 - stay
    for f in range(n):
        xr, xi, yr, yi = left[f], left[f + LANES], left[f + 2 * LANES], left[f + 3 * LANES]
        x = complex(stay * xr + move * yr, stay * xi + move * yi)
        y = complex(move * xr + stay * yr, move * xi + stay * yi)
        value = x * complex(right[f], right[f + LANES])
        value += y * complex(right[f + 2 * LANES], right[f + 3 * LANES])
        out[f], out[f + LANES] = value.real, value.imag


def _aligned_zeros(rows: int, columns: int) -> FloatArray:
    """NumPy aligns to 16 bytes, and a vector that straddles two cache lines takes twice as long."""
    flat = np.zeros(rows * columns + _LINE_BYTES // FLOAT_BYTES)
    first = -flat.ctypes.data % _LINE_BYTES // FLOAT_BYTES
    return flat[first : first + rows * columns].reshape(rows, columns)


class Scratch(NamedTuple):
    """Messages and pairs, each at LANES frequencies."""

    firsts: FloatArray
    """The message from the left at the start of each stretch."""
    lefts: FloatArray
    pairs: FloatArray
    """These two are for each risk of the stretch in hand."""
    singles: FloatArray
    powers: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, risks: int, weights: int) -> "Scratch":
        counts = -(-risks // _STRETCH), _STRETCH, _STRETCH, 4
        firsts, lefts, pairs, singles = (_aligned_zeros(count, 4 * LANES) for count in counts)
        powers = _aligned_zeros(1, 2 * DEGREE * LANES)[0]
        return cls(firsts, lefts, pairs, singles, powers, _aligned_zeros(weights, 2 * LANES))


@allocation_free_kernel
def chain_tangents(
    pairs: Pairs,
    others: Pairs,
    rows: IntArray,
    stay: float,
    ends: ComplexArray,
    weights: ComplexArray,
    scratch: Scratch,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """They are added to `out`."""
    firsts, lefts, loaded, singles, powers, by_part = scratch
    message, right, replaced, other = singles[0], singles[1], singles[2], singles[3]
    d, stretches = len(rows), len(firsts)
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        split_powers(pairs, start, n, powers)
        for q in range(len(weights)):
            split(weights[q, start:], n, by_part[q])
        for rank in range(2):
            split(ends[0, rank, start:], n, message[2 * LANES * rank :])
            split(ends[1, rank, start:], n, right[2 * LANES * rank :])
        for k in range((stretches - 1) * _STRETCH + 1):
            if k % _STRETCH == 0:
                flush(message)
                _copy(message, firsts[k // _STRETCH])
            load(pairs, rows[k], start, n, powers, other)
            advance(message, other, stay, n)
        for stretch in range(stretches - 1, -1, -1):
            first = stretch * _STRETCH
            count = min(_STRETCH, d - first)
            _copy(firsts[stretch], message)
            for k in range(count):
                _copy(message, lefts[k])
                load(pairs, rows[first + k], start, n, powers, loaded[k])
                advance(message, loaded[k], stay, n)
            for k in range(count - 1, -1, -1):
                # The last risk meets the message from the right with no step between them.
                step = 1.0 if first + k == d - 1 else stay
                load(others, rows[first + k], start, n, powers, other)
                _copy(right, replaced)
                advance(replaced, other, step, n)
                _join(lefts[k], replaced, stay, n, other)
                for q in range(len(weights)):
                    out[q, first + k] += _weighted_sum(by_part[q], other, n) / 2
                advance(right, loaded[k], step, n)
            flush(right)
