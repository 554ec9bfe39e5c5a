"""The contraction over a list of Bernoulli vectors: Σ_t w_t ∏_k pairs[k, vectors[t, k]].

All the products of each group of up to eight risks are tabulated first, so a term takes one
multiplication for each group. This is the method of four Russians.
"""

import numpy as np

from ..arrays import ByteArray, ComplexArray, FloatArray, IntArray
from .jit import kernel

LANES = 16  # So many frequencies are taken together. A table of 256 products of them fills 64 KiB.

# A table for a group of g risks costs 2 ** g products, which takes this many terms to repay.
_TERMS_FOR_EIGHT, _TERMS_FOR_FOUR = 200, 8


@kernel
def terms(
    pairs: ComplexArray,
    rows: IntArray,
    bits: ByteArray,
    weights: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    d, count = len(rows), len(weights)
    group = 8 if count > _TERMS_FOR_EIGHT else 4 if count > _TERMS_FOR_FOUR else 2
    table, running = np.zeros((2**group, 2 * LANES)), np.empty((count, 2 * LANES))
    pair = np.zeros((2, 2 * LANES))
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        running[:, :LANES], running[:, LANES:] = 1.0, 0.0
        for first in range(0, d, group):
            table[0, :LANES], table[0, LANES:] = 1.0, 0.0
            for i in range(min(group, d - first)):
                for s in range(2):
                    for f in range(n):
                        z = pairs[rows[first + i], s, start + f]
                        pair[s, f], pair[s, LANES + f] = z.real, z.imag
                for code in range(1 << i):
                    for f in range(2 * LANES):
                        table[code + (1 << i), f] = table[code, f]
                    _multiply(table, code + (1 << i), pair, 1, n)
                    _multiply(table, code, pair, 0, n)
            for term in range(count):
                code = (bits[first // 8, term] >> (first % 8)) & (2**group - 1)
                _multiply(running, term, table, code, n)
        for f in range(n):
            out[start + f] = 0
        for term in range(count):
            for f in range(n):
                out[start + f] += weights[term] * complex(
                    running[term, f], running[term, LANES + f]
                )


@kernel
def _multiply(target: FloatArray, i: int, factor: FloatArray, j: int, n: int) -> None:
    for f in range(n):
        a, b, x, y = target[i, f], target[i, LANES + f], factor[j, f], factor[j, LANES + f]
        target[i, f], target[i, LANES + f] = a * x - b * y, a * y + b * x


@kernel
def terms_cotangents(
    pairs: ComplexArray,
    rows: IntArray,
    bits: ByteArray,
    weights: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """For each term, the product of the risks before k meets that of the risks after it."""
    d, n = len(rows), hi - lo
    heads, running = np.empty((d, n), np.complex128), np.empty(n, np.complex128)
    out[:, :, lo:hi] = 0
    for term in range(len(weights)):
        running[:] = weights[term]
        for k in range(d):
            value = pairs[rows[k], (bits[k // 8, term] >> (k % 8)) & 1, lo:hi]
            for f in range(n):
                heads[k, f] = running[f]
                running[f] *= value[f]
        running[:] = 1
        for k in range(d - 1, -1, -1):
            state = (bits[k // 8, term] >> (k % 8)) & 1
            value, total = pairs[rows[k], state, lo:hi], out[k, state, lo:hi]
            for f in range(n):
                total[f] += heads[k, f] * running[f]
                running[f] *= value[f]
