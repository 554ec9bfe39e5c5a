"""The steps of a message along a Markov chain of two ranks, at up to LANES frequencies."""

from ..arrays import TINY, ComplexArray, FloatArray
from ..protocol import DEGREE, Pairs
from .jit import inlined_kernel, strict_inner_kernel

LANES = 64
"""So many frequencies are taken together. A message then fills 2 KiB of the first-level cache."""


@inlined_kernel
def advance(message: FloatArray, pair: FloatArray, stay: float, n: int) -> None:
    """Multiply by [[stay, move], [move, stay]] diag(m, M), at the first n of LANES frequencies.

    Both arrays hold re and im for one rank, and then for the other. Their parts lie at fixed
    offsets, so the compiler sees that they do not overlap.
    """
    move = 1 - stay
    for f in range(n):
        xr, xi = message[f], message[f + LANES]
        yr, yi = message[f + 2 * LANES], message[f + 3 * LANES]
        x = complex(stay * xr + move * yr, stay * xi + move * yi)
        y = complex(move * xr + stay * yr, move * xi + stay * yi)
        x *= complex(pair[f], pair[f + LANES])
        y *= complex(pair[f + 2 * LANES], pair[f + 3 * LANES])
        message[f], message[f + LANES] = x.real, x.imag
        message[f + 2 * LANES], message[f + 3 * LANES] = y.real, y.imag


@strict_inner_kernel
def advance_by_squaring(
    message: FloatArray, pair: FloatArray, stay: float, n: int, repeats: int
) -> None:
    """As `advance` would, that many times."""
    for f in range(n):
        low = complex(pair[f], pair[f + LANES])
        high = complex(pair[f + 2 * LANES], pair[f + 3 * LANES])
        x = complex(message[f], message[f + LANES])
        y = complex(message[f + 2 * LANES], message[f + 3 * LANES])
        a, b, c, d, count = stay * low, (1 - stay) * high, (1 - stay) * low, stay * high, repeats
        while count:
            if count & 1:
                x, y = x * a + y * c, x * b + y * d
            a, b, c, d = a * a + b * c, b * (a + d), c * (a + d), d * d + b * c
            count >>= 1
        message[f], message[f + LANES] = x.real, x.imag
        message[f + 2 * LANES], message[f + 3 * LANES] = y.real, y.imag


@strict_inner_kernel
def split(values: ComplexArray, n: int, parts: FloatArray) -> None:
    for f in range(n):
        parts[f], parts[f + LANES] = values[f].real, values[f].imag


@inlined_kernel
def _evaluate(coefficients: FloatArray, powers: FloatArray, n: int, pair: FloatArray) -> None:
    """Both ranks' polynomials. `powers` has the real and then the imaginary parts of each power."""
    a0, a1, a2, a3, a4, a5, a6 = coefficients[0, :7]
    b0, b1, b2, b3, b4, b5, b6 = coefficients[1, :7]
    for part in range(2):
        t, out = powers[part * LANES :], pair[part * LANES :]
        low, high = a0 * (1 - part), b0 * (1 - part)
        for f in range(n):
            t1, t2, t3 = t[f], t[f + 2 * LANES], t[f + 4 * LANES]
            t4, t5, t6 = t[f + 6 * LANES], t[f + 8 * LANES], t[f + 10 * LANES]
            # The constant comes last, so that only one sum is rounded beside it.
            out[f] = a6 * t6 + a5 * t5 + a4 * t4 + a3 * t3 + a2 * t2 + a1 * t1 + low
            out[f + 2 * LANES] = b6 * t6 + b5 * t5 + b4 * t4 + b3 * t3 + b2 * t2 + b1 * t1 + high


@strict_inner_kernel
def split_powers(pairs: Pairs, start: int, n: int, powers: FloatArray) -> None:
    for order in range(DEGREE if len(pairs.polynomials.coefficients) else 0):
        split(pairs.polynomials.powers[order + 1, start:], n, powers[2 * LANES * order :])


@inlined_kernel
def load(pairs: Pairs, row: int, start: int, n: int, powers: FloatArray, pair: FloatArray) -> None:
    """One row's pair at n frequencies from `start`, for which `split_powers` has been called."""
    coefficients = pairs.polynomials.coefficients
    if row < len(coefficients):
        _evaluate(coefficients[row], powers, n, pair)
    else:
        for rank in range(2):
            split(pairs.stored[row - len(coefficients), rank, start:], n, pair[2 * LANES * rank :])


@strict_inner_kernel
def flush(message: FloatArray) -> None:
    for f in range(len(message)):
        message[f] = 0.0 if abs(message[f]) < TINY else message[f]
