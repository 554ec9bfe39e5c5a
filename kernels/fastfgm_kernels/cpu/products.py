"""Products of cos(a) (m + M) / 2 + i sin(a) (M - m) / 2 over risks, vectorized across angles."""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .jit import kernel, reducing_kernel


@kernel
def _power(base: complex, count: int) -> complex:
    result = 1.0 + 0j
    while count:
        if count & 1:
            result *= base
        base *= base
        count >>= 1
    return result


@kernel
def _blend(pair: ComplexArray, f: int) -> tuple[complex, complex]:
    """The coefficients of cos(a) and sin(a) in one risk's factor."""
    return 0.5 * (pair[0, f] + pair[1, f]), 0.5j * (pair[1, f] - pair[0, f])


@kernel
def _scale(
    re: FloatArray, im: FloatArray, a: complex, b: complex, cos: FloatArray, sin: FloatArray, n: int
) -> None:
    """Multiply re + i im by (a cos + b sin) ** n."""
    for j in range(len(re)):
        z = _power(a * cos[j] + b * sin[j], n) * complex(re[j], im[j])
        re[j], im[j] = z.real, z.imag


@kernel
def products(
    pairs: ComplexArray,
    repeats: IntArray,
    cos: FloatArray,
    sin: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """out[j, f] is the product over all risks at angle j."""
    count = len(cos)
    re, im = np.ones((hi - lo, count)), np.zeros((hi - lo, count))
    for k in range(len(repeats)):
        for f in range(hi - lo):
            low, high = pairs[k, 0, lo + f], pairs[k, 1, lo + f]
            a, b = 0.5 * (low + high), 0.5j * (high - low)
            if repeats[k] != 1:
                _scale(re[f], im[f], a, b, cos, sin, repeats[k])
                continue
            for j in range(count):
                x, y = a.real * cos[j] + b.real * sin[j], a.imag * cos[j] + b.imag * sin[j]
                re[f, j], im[f, j] = re[f, j] * x - im[f, j] * y, re[f, j] * y + im[f, j] * x
    for f in range(hi - lo):
        for j in range(count):
            out[j, lo + f] = complex(re[f, j], im[f, j])


@reducing_kernel
def products_cotangents(
    pairs: ComplexArray,
    repeats: IntArray,
    cos: FloatArray,
    sin: FloatArray,
    weights: ComplexArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """The products before each row are kept, and are met by a running product from the end."""
    rows, count = len(repeats), len(cos)
    head_re, head_im = np.empty((rows + 1, count)), np.empty((rows + 1, count))
    re, im = np.empty(count), np.empty(count)
    for f in range(lo, hi):
        for j in range(count):
            head_re[0, j], head_im[0, j] = weights[j, f].real, weights[j, f].imag
            re[j], im[j] = 1.0, 0.0
        for k in range(rows):
            a, b = _blend(pairs[k], f)
            if repeats[k] != 1:  # Every copy multiplies in, but for the one that is replaced.
                _scale(head_re[k], head_im[k], a, b, cos, sin, repeats[k] - 1)
            for j in range(count):
                x, y = a.real * cos[j] + b.real * sin[j], a.imag * cos[j] + b.imag * sin[j]
                head_re[k + 1, j] = head_re[k, j] * x - head_im[k, j] * y
                head_im[k + 1, j] = head_re[k, j] * y + head_im[k, j] * x
        for k in range(rows - 1, -1, -1):
            a, b = _blend(pairs[k], f)
            cos_re = cos_im = sin_re = sin_im = 0.0
            for j in range(count):
                u = head_re[k, j] * re[j] - head_im[k, j] * im[j]
                v = head_re[k, j] * im[j] + head_im[k, j] * re[j]
                cos_re += u * cos[j]
                cos_im += v * cos[j]
                sin_re += u * sin[j]
                sin_im += v * sin[j]
                x, y = a.real * cos[j] + b.real * sin[j], a.imag * cos[j] + b.imag * sin[j]
                re[j], im[j] = re[j] * x - im[j] * y, re[j] * y + im[j] * x
            if repeats[k] != 1:
                _scale(re, im, a, b, cos, sin, repeats[k] - 1)
            by_cos, by_sin = 0.5 * complex(cos_re, cos_im), 0.5j * complex(sin_re, sin_im)
            out[k, 0, f], out[k, 1, f] = by_cos - by_sin, by_cos + by_sin
