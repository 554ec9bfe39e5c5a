"""Message passing along Markov chains and trees, for frequencies lo..hi-1."""

import numpy as np

from ..arrays import TINY, ComplexArray, FloatArray, IntArray
from ..forms import LONGEST_PLAIN_RUN
from .jit import kernel, strict_inner_kernel

LANES = 64  # frequencies taken together; their transfer matrices fill 4 KiB of first-level cache
_FLUSH_EVERY = 32  # risks; subnormals are slow, and can linger for ever


@kernel
def chain(
    pairs: ComplexArray,
    rows: IntArray,
    repeats: IntArray,
    stay: float,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """out = product over risks of [[stay, move], [move, stay]] diag(m, M)."""
    move = 1 - stay
    # One buffer at fixed offsets, so the compiler sees that its parts do not overlap. Row i of
    # the matrix holds re, im of its first entry and re, im of its second, LANES values each.
    t = np.empty(8 * LANES)
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        t[:] = 0.0
        t[:LANES] = 1.0
        t[6 * LANES : 7 * LANES] = 1.0
        for k in range(len(rows)):
            low, high = pairs[rows[k], 0, start : start + n], pairs[rows[k], 1, start : start + n]
            if repeats[k] > LONGEST_PLAIN_RUN:
                for f in range(n):
                    _advance_by_squaring(t[f:], low[f], high[f], stay, repeats[k])
                continue
            for _ in range(repeats[k]):
                for i in range(2):
                    v = t[4 * LANES * i :]
                    for f in range(n):
                        xr, xi, yr, yi = v[f], v[f + LANES], v[f + 2 * LANES], v[f + 3 * LANES]
                        x = complex(stay * xr + move * yr, stay * xi + move * yi) * low[f]
                        y = complex(move * xr + stay * yr, move * xi + stay * yi) * high[f]
                        v[f], v[f + LANES] = x.real, x.imag
                        v[f + 2 * LANES], v[f + 3 * LANES] = y.real, y.imag
            if (k + 1) % _FLUSH_EVERY == 0:
                for f in range(8 * LANES):
                    t[f] = 0.0 if abs(t[f]) < TINY else t[f]
        for i in range(4):
            for f in range(n):
                out[i // 2, i % 2, start + f] = complex(
                    t[2 * i * LANES + f], t[(2 * i + 1) * LANES + f]
                )


@kernel
def _advance_by_squaring(
    t: FloatArray, low: complex, high: complex, stay: float, count: int
) -> None:
    """Multiply the matrix in `t` by the `count`-th power of one risk's."""
    a, b, c, d = stay * low, (1 - stay) * high, (1 - stay) * low, stay * high
    while count:
        if count & 1:
            for at in (0, 4 * LANES):
                x = complex(t[at], t[at + LANES])
                y = complex(t[at + 2 * LANES], t[at + 3 * LANES])
                x, y = x * a + y * c, x * b + y * d
                t[at], t[at + LANES] = x.real, x.imag
                t[at + 2 * LANES], t[at + 3 * LANES] = y.real, y.imag
        a, b, c, d = a * a + b * c, b * (a + d), c * (a + d), d * d + b * c
        count >>= 1


@strict_inner_kernel
def _pass_on(
    message: FloatArray, pair: ComplexArray, lo: int, stay: float, out: FloatArray
) -> None:
    """Multiply a message by one risk's pair, and take it one step along the chain.

    A message is (4, n): the real and imaginary parts for one state, and then for the other.
    """
    move, low, high = 1 - stay, pair[0, lo:], pair[1, lo:]
    for f in range(message.shape[1]):
        x = complex(message[0, f], message[1, f]) * low[f]
        y = complex(message[2, f], message[3, f]) * high[f]
        out[0, f], out[1, f] = stay * x.real + move * y.real, stay * x.imag + move * y.imag
        out[2, f], out[3, f] = move * x.real + stay * y.real, move * x.imag + stay * y.imag


@strict_inner_kernel
def _meet(
    pairs: ComplexArray,
    slopes: ComplexArray,
    rows: IntArray,
    stay: float,
    lefts: FloatArray,
    rights: FloatArray,
    out: ComplexArray,
    lo: int,
) -> None:
    """Messages from the left are kept, and are met by the one from the right."""
    for k in range(1, len(rows)):
        _pass_on(lefts[k - 1], pairs[rows[k - 1]], lo, stay, lefts[k])
    for k in range(len(rows) - 1, -1, -1):
        left, right, result = lefts[k], rights[k % 2], out[k, lo:]
        low, high = slopes[rows[k], 0, lo:], slopes[rows[k], 1, lo:]
        for f in range(left.shape[1]):
            x = complex(left[0, f], left[1, f]) * complex(right[0, f], right[1, f])
            y = complex(left[2, f], left[3, f]) * complex(right[2, f], right[3, f])
            result[f] = x * low[f] + y * high[f]
        _pass_on(right, pairs[rows[k]], lo, stay, rights[1 - k % 2])


@kernel
def chain_tangents(
    pairs: ComplexArray,
    slopes: ComplexArray,
    rows: IntArray,
    stay: float,
    ends: ComplexArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """out[k] is the chain's contraction with risk k's pair replaced by its slopes."""
    d, n = len(rows), hi - lo
    lefts, rights = np.empty((d, 4, n)), np.zeros((2, 4, n))
    for f in range(n):
        rights[0, 0, f] = rights[0, 2, f] = 0.5
    _pass_on(rights[0], ends[0], lo, stay, lefts[0])
    for state in range(2):
        for f in range(n):
            rights[(d - 1) % 2, 2 * state, f] = ends[1, state, lo + f].real
            rights[(d - 1) % 2, 2 * state + 1, f] = ends[1, state, lo + f].imag
    _meet(pairs, slopes, rows, stay, lefts, rights, out, lo)


@kernel
def _collect(
    pairs: ComplexArray,
    rows: IntArray,
    parent: IntArray,
    stay: FloatArray,
    held: ComplexArray,
    before: ComplexArray,
    lo: int,
) -> None:
    """Send messages to the root. before[k], if kept, is what k's parent held ahead of k's."""
    n = held.shape[2]
    for k in range(len(rows)):
        for s in range(2):
            for f in range(n):
                held[k, s, f] = pairs[rows[k], s, lo + f]
    for k in range(len(rows) - 1, 0, -1):
        keep, move = stay[k], 1 - stay[k]
        for s in range(2):  # plain rows, so that the loops vectorize
            own, same, other = held[parent[k], s], held[k, s], held[k, 1 - s]
            if len(before):
                saved = before[k, s]
                for f in range(n):
                    saved[f] = own[f]
            for f in range(n):
                own[f] *= keep * same[f] + move * other[f]


@kernel
def tree(
    pairs: ComplexArray,
    rows: IntArray,
    parent: IntArray,
    stay: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """The contraction over a tree. stay[k] is the chance that k has its parent's rank."""
    held = np.empty((len(rows), 2, hi - lo), np.complex128)
    _collect(pairs, rows, parent, stay, held, held[:0], lo)
    for f in range(hi - lo):
        out[lo + f] = 0.5 * (held[0, 0, f] + held[0, 1, f])


@kernel
def tree_tangents(
    pairs: ComplexArray,
    slopes: ComplexArray,
    rows: IntArray,
    parent: IntArray,
    stay: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """Messages go to the root and back, so that each risk meets the product of all the others."""
    n = hi - lo
    held = np.empty((len(rows), 2, n), np.complex128)
    back = np.empty((len(rows), 2, n), np.complex128)
    _collect(pairs, rows, parent, stay, held, back, lo)
    back[0] = 0.5
    for k in range(1, len(rows)):
        p, keep, move = parent[k], stay[k], 1 - stay[k]
        for f in range(n):
            x, y = back[p, 0, f] * back[k, 0, f], back[p, 1, f] * back[k, 1, f]
            back[k, 0, f], back[k, 1, f] = keep * x + move * y, move * x + keep * y
            back[p, 0, f] *= keep * held[k, 0, f] + move * held[k, 1, f]
            back[p, 1, f] *= move * held[k, 0, f] + keep * held[k, 1, f]
    for k in range(len(rows)):
        slope = slopes[rows[k]]
        for f in range(n):
            out[k, lo + f] = back[k, 0, f] * slope[0, lo + f] + back[k, 1, f] * slope[1, lo + f]
