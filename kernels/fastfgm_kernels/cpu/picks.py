"""A weighted sum of products, each of which picks one blend of ranks for every risk."""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..protocol import Picks
from .jit import kernel, strict_inner_kernel

# So many frequencies are taken together, so that a history's thousand blends fit in a core's cache.
LANES = 16


@strict_inner_kernel
def _blend(factors: ComplexArray, picks: Picks, start: int, n: int, out: FloatArray) -> None:
    """Each blend at n frequencies: LANES real parts, and then as many imaginary ones."""
    for blend in range(len(out)):
        blended = out[blend]
        for f in range(2 * LANES):
            blended[f] = 0.0
        for i in range(picks.starts[blend], picks.starts[blend + 1]):
            values, share = factors[picks.rows[blend], picks.ranks[i], start:], picks.shares[i]
            for f in range(n):
                blended[f] += share * values[f].real
                blended[LANES + f] += share * values[f].imag


@strict_inner_kernel
def _multiply(target: FloatArray, by: FloatArray) -> None:
    for f in range(LANES):
        a, b, x, y = target[f], target[LANES + f], by[f], by[LANES + f]
        target[f], target[LANES + f] = a * x - b * y, a * y + b * x


@strict_inner_kernel
def _start(target: FloatArray, value: float) -> None:
    for f in range(LANES):
        target[f], target[LANES + f] = value, 0.0


@kernel
def picked(factors: ComplexArray, picks: Picks, out: ComplexArray, lo: int, hi: int) -> None:
    blends, choices = np.empty((len(picks.rows), 2 * LANES)), picks.choices
    product, total = np.empty(2 * LANES), np.empty(2 * LANES)
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        _blend(factors, picks, start, n, blends)
        _start(total, 0.0)
        for term in range(len(choices)):
            _start(product, picks.weights[term])
            for k in range(choices.shape[1]):
                _multiply(product, blends[choices[term, k]])
            for f in range(2 * LANES):
                total[f] += product[f]
        for f in range(n):
            out[start + f] = complex(total[f], total[LANES + f])


@kernel
def picked_cotangents(
    factors: ComplexArray, picks: Picks, firsts: IntArray, out: ComplexArray, lo: int, hi: int
) -> None:
    """For each term, the product of the risks before k meets that of the risks after it.

    That gives each blend's cotangent, which is then shared among its ranks.
    """
    choices, d = picks.choices, picks.choices.shape[1]
    blends, totals = np.empty((len(picks.rows), 2 * LANES)), np.empty((len(picks.rows), 2 * LANES))
    heads, product = np.empty((d, 2 * LANES)), np.empty(2 * LANES)
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        _blend(factors, picks, start, n, blends)
        for blend in range(len(totals)):
            _start(totals[blend], 0.0)
        for term in range(len(choices)):
            _start(product, picks.weights[term])
            for k in range(d):
                for f in range(2 * LANES):
                    heads[k, f] = product[f]
                _multiply(product, blends[choices[term, k]])
            _start(product, 1.0)
            for k in range(d - 1, -1, -1):
                head, total = heads[k], totals[choices[term, k]]
                _multiply(head, product)
                _multiply(product, blends[choices[term, k]])
                for f in range(2 * LANES):
                    total[f] += head[f]
        for k in range(d):
            for rank in range(out.shape[1]):
                for f in range(n):
                    out[k, rank, start + f] = 0
            for blend in range(firsts[k], firsts[k + 1]):
                total = totals[blend]
                for i in range(picks.starts[blend], picks.starts[blend + 1]):
                    result, share = out[k, picks.ranks[i], start:], picks.shares[i]
                    for f in range(n):
                        result[f] += complex(share * total[f], share * total[LANES + f])
