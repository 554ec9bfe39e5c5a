"""Message passing along a `Forest` of any number of ranks, for frequencies lo..hi-1.

A message is (ranks, n): the expected product over a subtree, given the rank of the node above it.
"""

import numpy as np

from ..arrays import TINY, ComplexArray, IntArray
from ..protocol import Forest
from .jit import kernel, strict_inner_kernel

# Tiny values are set to 0 after so many nodes, since subnormals are slow and can linger for ever.
_FLUSH_EVERY = 32


@strict_inner_kernel
def _cross_edge(message: ComplexArray, alpha: float, mean: ComplexArray) -> None:
    """From given the rank on one side of an edge, to given that on the other."""
    (ranks, n), keep = message.shape, abs(alpha)
    share = (1 - keep) / ranks
    for f in range(n):
        mean[f] = 0
    for r in range(ranks):
        of_rank = message[r]
        for f in range(n):
            mean[f] += complex(share * of_rank[f].real, share * of_rank[f].imag)
    for r in range(ranks):
        of_rank = message[r]
        for f in range(n):
            of_rank[f] = complex(keep * of_rank[f].real, keep * of_rank[f].imag) + mean[f]
    for r in range(ranks // 2 if alpha < 0 else 0):
        low, high = message[r], message[ranks - 1 - r]
        for f in range(n):
            low[f], high[f] = high[f], low[f]


@strict_inner_kernel
def _multiply(target: ComplexArray, by: ComplexArray, first: int, power: int) -> None:
    """By that power of the columns of `by` from `first`."""
    for r in range(len(target)):
        product, other = target[r], by[r, first:]
        if power == 1:
            for f in range(len(product)):
                product[f] *= other[f]
            continue
        for f in range(len(product)):
            base, count = other[f], power
            while count:
                product[f] *= base if count & 1 else 1
                count >>= 1
                base *= base if count else 1


@strict_inner_kernel
def _fill(target: ComplexArray, value: float) -> None:
    for r in range(target.shape[0]):
        for f in range(target.shape[1]):
            target[r, f] = value


@strict_inner_kernel
def _flush(message: ComplexArray) -> None:
    for r in range(message.shape[0]):
        for f in range(message.shape[1]):
            if abs(message[r, f].real) + abs(message[r, f].imag) < TINY:
                message[r, f] = 0


@kernel
def reused_slots(parent: IntArray) -> IntArray:
    """Where each node's product may be held, if it is forgotten once sent. A chain takes two."""
    slots, free = np.full(len(parent), -1), np.empty(len(parent), np.int64)
    used = freed = 0
    for k in range(len(parent) - 1, -1, -1):
        for node in (k, parent[k]):
            if slots[node] < 0 and freed:
                freed -= 1
                slots[node] = free[freed]
            elif slots[node] < 0:
                slots[node], used = used, used + 1
        free[freed], freed = slots[k], freed + 1
    return slots


@kernel
def _collect(
    factors: ComplexArray,
    forest: Forest,
    slots: IntArray,
    held: ComplexArray,
    before: ComplexArray,
    lo: int,
) -> None:
    """Send messages to the root. before[k], if kept, is the product of k's later siblings'."""
    rows, parent, alpha, repeats = forest
    is_open, mean = np.zeros(len(rows), np.bool_), np.empty(held.shape[2], np.complex128)
    for k in range(len(rows) - 1, -1, -1):
        for node in (k, parent[k]):
            if not is_open[node]:
                _fill(held[slots[node]], 1.0)
                is_open[node] = True
        message, above = held[slots[k]], held[slots[parent[k]]]
        if rows[k] >= 0:
            _multiply(message, factors[rows[k]], lo, 1)
        if k == 0:
            return
        _cross_edge(message, alpha[k], mean)
        if len(before):
            _fill(before[k], 1.0)
            _multiply(before[k], above, 0, 1)
        _multiply(above, message, 0, repeats[k])
        if k % _FLUSH_EVERY == 0:
            _flush(above)


@kernel
def tree(
    factors: ComplexArray, forest: Forest, slots: IntArray, out: ComplexArray, lo: int, hi: int
) -> None:
    """The contraction, in which the root's rank is uniform."""
    ranks = factors.shape[1]
    held = np.empty((slots.max() + 1, ranks, hi - lo), np.complex128)
    _collect(factors, forest, slots, held, held[:0], lo)
    for f in range(hi - lo):
        total = 0j
        for r in range(ranks):
            total += held[slots[0], r, f]
        out[lo + f] = total * (1 / ranks)


@kernel
def tree_cotangents(
    factors: ComplexArray, forest: Forest, out: ComplexArray, lo: int, hi: int
) -> None:
    """Messages go to the root and back, so that each node meets the product of all the others."""
    (rows, parent, alpha, repeats), ranks, n = forest, factors.shape[1], hi - lo
    sent = np.empty((len(rows), ranks, n), np.complex128)
    others, mean = np.empty((len(rows), ranks, n), np.complex128), np.empty(n, np.complex128)
    _collect(factors, forest, np.arange(len(rows)), sent, others, lo)
    _fill(others[0], 1 / ranks)
    for k in range(1, len(rows)):
        outside, above = others[k], others[parent[k]]
        _multiply(outside, above, 0, 1)
        if rows[parent[k]] >= 0:
            _multiply(outside, factors[rows[parent[k]]], lo, 1)
        if repeats[k] > 1:  # Every copy multiplies in, but for the one that is replaced.
            _multiply(outside, sent[k], 0, repeats[k] - 1)
        _cross_edge(outside, alpha[k], mean)
        _multiply(above, sent[k], 0, repeats[k])
    for k in range(len(rows)):
        for r in range(ranks):
            rest, result = others[k, r], out[k, r, lo:]
            for f in range(n):
                result[f] = rest[f]
