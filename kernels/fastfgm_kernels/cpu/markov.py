"""Message passing along Markov chains of two ranks, for frequencies lo..hi-1.

`trees` can take any chain. This one has 2 × 2 transfer matrices, so a book can come in stretches.
"""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..forms import LONGEST_PLAIN_RUN
from ..protocol import DEGREE, Pairs
from .chain_steps import LANES, advance, advance_by_squaring, flush, load, split_powers
from .jit import kernel, strict_inner_kernel

# Tiny values are set to 0 after so many risks, since subnormals are slow and can linger for ever.
_FLUSH_EVERY = 32
# A loop over a multiple of so many frequencies is all in vectors, so idle lanes are added to it.
_VECTORS = 8


@strict_inner_kernel
def _along(
    pairs: Pairs,
    rows: IntArray,
    repeats: IntArray,
    stays: FloatArray,
    start: int,
    n: int,
    messages: FloatArray,
    powers: FloatArray,
    pair: FloatArray,
) -> None:
    """Pass the messages through all the risks. It stands apart so that it counts no references."""
    whole = -(-n // _VECTORS) * _VECTORS
    for k in range(len(rows)):
        is_stored = rows[k] >= len(pairs.polynomials.coefficients)  # It then has no idle lanes.
        load(pairs, rows[k], start, n if is_stored else whole, powers, pair)
        for i in range(len(stays)):
            message = messages[i]
            if repeats[k] > LONGEST_PLAIN_RUN:
                advance_by_squaring(message, pair, stays[i], n, repeats[k])
            else:
                for _ in range(repeats[k]):
                    advance(message, pair, stays[i], whole)
            if (k + 1) % _FLUSH_EVERY == 0:
                flush(message)


@kernel
def chain(
    pairs: Pairs,
    rows: IntArray,
    repeats: IntArray,
    starts: FloatArray,
    stays: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """out[i] = starts[i] × the product over risks of [[stay, move], [move, stay]] diag(m, M).

    Each message i has its own `stay`, and all of them share one reading of the pairs.
    """
    messages, pair = np.empty((len(stays), 4 * LANES)), np.zeros(4 * LANES)
    powers = np.zeros(2 * DEGREE * LANES)
    for start in range(lo, hi, LANES):
        n = min(LANES, hi - start)
        split_powers(pairs, start, n, powers)
        for i in range(len(stays)):
            for f in range(4 * LANES):
                messages[i, f] = 0.0 if f // LANES % 2 else starts[i, f // (2 * LANES)]
        _along(pairs, rows, repeats, stays, start, n, messages, powers, pair)
        for i in range(len(stays)):
            for rank in range(2):
                parts = messages[i, 2 * LANES * rank :]
                for f in range(n):
                    out[i, rank, start + f] = complex(parts[f], parts[f + LANES])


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
        left, right, low, high = lefts[k], rights[k % 2], out[k, 0, lo:], out[k, 1, lo:]
        for f in range(left.shape[1]):
            low[f] = complex(left[0, f], left[1, f]) * complex(right[0, f], right[1, f])
        for f in range(left.shape[1]):
            high[f] = complex(left[2, f], left[3, f]) * complex(right[2, f], right[3, f])
        _pass_on(right, pairs[rows[k]], lo, stay, rights[1 - k % 2])


@kernel
def chain_cotangents(
    pairs: ComplexArray,
    rows: IntArray,
    stay: float,
    ends: ComplexArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """By the forward-backward algorithm."""
    d, n = len(rows), hi - lo
    lefts, rights = np.empty((d, 4, n)), np.zeros((2, 4, n))
    for f in range(n):
        rights[0, 0, f] = rights[0, 2, f] = 0.5
    _pass_on(rights[0], ends[0], lo, stay, lefts[0])
    for state in range(2):
        for f in range(n):
            rights[(d - 1) % 2, 2 * state, f] = ends[1, state, lo + f].real
            rights[(d - 1) % 2, 2 * state + 1, f] = ends[1, state, lo + f].imag
    _meet(pairs, rows, stay, lefts, rights, out, lo)
