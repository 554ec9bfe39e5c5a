"""A weighted sum over points, of products of splines that are evaluated there.

Each risk's factors are the coefficients of a quadratic B-spline with a knot at every half integer.
A point has a place on each risk's spline, and so reads three of its factors.

Complex numbers are held as a plane of real parts and one of imaginary parts, with the frequency
last, so that the compiler uses vector instructions. Indices are unsigned for the same reason.
"""

import numpy as np

from ..arrays import TINY_ROOT, ComplexArray, FloatArray, IntArray
from .jit import kernel, strict_inner_kernel

# So many frequencies are taken together. With 16 a product takes twice as long.
_FREQUENCIES = 64
# So many points are taken together. Their products stay in the cache, and so does one risk's table
# while they all read it. The reverse pass keeps the products at every risk, and so takes fewer.
_POINTS, _POINTS_IN_REVERSE = 256, 32


@kernel
def _planes(factors: ComplexArray) -> FloatArray:
    """(risks, 2, states, frequencies)"""
    d, states, width = factors.shape
    out = np.empty((d, 2, states, width))
    for k in range(d):
        for state in range(states):
            for f in range(width):
                value = factors[k, state, f]
                out[k, 0, state, f], out[k, 1, state, f] = value.real, value.imag
    return out


@strict_inner_kernel
def _basis(place: float) -> tuple[int, float, float, float]:
    """The first of the three states that are read at a place, and the B-splines of all three."""
    nearest = int(place + 0.5)
    offset = place - nearest
    return nearest - 1, (0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2


@strict_inner_kernel
def _multiply_by_spline(table: FloatArray, places: FloatArray, products: FloatArray) -> None:
    """`table` is one risk's, and `products` is (2, points, frequencies)."""
    xs, ys, reals, imaginaries = table[0], table[1], products[0], products[1]
    for point in range(len(places)):
        first, a, b, c = _basis(places[point])
        i, j, k = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
        for f in range(reals.shape[1]):
            x = a * xs[i, f] + b * xs[j, f] + c * xs[k, f]
            y = a * ys[i, f] + b * ys[j, f] + c * ys[k, f]
            u, v = reals[point, f], imaginaries[point, f]
            reals[point, f], imaginaries[point, f] = u * x - v * y, u * y + v * x


@strict_inner_kernel
def _spread(heads: FloatArray, tails: FloatArray, places: FloatArray, out: FloatArray) -> None:
    """The reverse of reading a spline, for the cotangents heads × tails. It overwrites `heads`."""
    reals, imaginaries, xs, ys = heads[0], heads[1], tails[0], tails[1]
    for point in range(len(places)):
        for f in range(reals.shape[1]):
            u, v, x, y = reals[point, f], imaginaries[point, f], xs[point, f], ys[point, f]
            reals[point, f], imaginaries[point, f] = u * x - v * y, u * y + v * x
        first, a, b, c = _basis(places[point])
        for shift, share in enumerate((a, b, c)):
            into_reals, into_imaginaries = out[0, first + shift], out[1, first + shift]
            for f in range(reals.shape[1]):
                into_reals[f] += share * reals[point, f]
                into_imaginaries[f] += share * imaginaries[point, f]


@strict_inner_kernel
def _start(products: FloatArray, values: FloatArray) -> None:
    for point in range(len(values)):
        for f in range(products.shape[2]):
            products[0, point, f], products[1, point, f] = values[point], 0.0


@strict_inner_kernel
def _copy(source: FloatArray, target: FloatArray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def at_points(
    factors: ComplexArray,
    places: FloatArray,
    weights: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    for start in range(lo, hi, _FREQUENCIES):
        width = min(_FREQUENCIES, hi - start)
        tables = _planes(factors[:, :, start : start + width])
        products, totals = np.empty((2, _POINTS, width)), np.zeros(width, np.complex128)
        for first in range(0, len(weights), _POINTS):
            by_risk = np.ascontiguousarray(places[first : first + _POINTS].T)
            _start(products, weights[first : first + _POINTS])
            for k in range(len(tables)):
                _multiply_by_spline(tables[k], by_risk[k], products)
            for point in range(by_risk.shape[1]):
                for f in range(width):
                    totals[f] += complex(products[0, point, f], products[1, point, f])
        for f in range(width):
            out[start + f] = totals[f]


@kernel
def at_points_cotangents(
    factors: ComplexArray,
    places: FloatArray,
    weights: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """At each point, the product of the risks before k meets that of the risks after it."""
    d, ones = len(factors), np.ones(_POINTS_IN_REVERSE)
    for start in range(lo, hi, _FREQUENCIES):
        width = min(_FREQUENCIES, hi - start)
        tables = _planes(factors[:, :, start : start + width])
        totals, products = np.zeros(tables.shape), np.zeros((2, _POINTS_IN_REVERSE, width))
        heads = np.empty((d, 2, _POINTS_IN_REVERSE, width))
        for first in range(0, len(weights), _POINTS_IN_REVERSE):
            some = places[first : first + _POINTS_IN_REVERSE]
            _start(products, weights[first : first + _POINTS_IN_REVERSE])
            for k in range(d):
                _copy(products.reshape(-1), heads[k].reshape(-1))
                _multiply_by_spline(tables[k], some[:, k], products)
            _start(products, ones)
            for k in range(d - 1, -1, -1):
                _spread(heads[k], products, some[:, k], totals[k])
                _multiply_by_spline(tables[k], some[:, k], products)
        for k in range(d):
            for state in range(out.shape[1]):
                for f in range(width):
                    real, imaginary = totals[k, 0, state, f], totals[k, 1, state, f]
                    out[k, state, start + f] = complex(real, imaginary)


@strict_inner_kernel
def _read(table: ComplexArray, place: float, out: ComplexArray) -> None:
    first, a, b, c = _basis(place)
    left, middle, right = table[first], table[first + 1], table[first + 2]
    for f in range(len(out)):
        real = a * left[f].real + b * middle[f].real + c * right[f].real
        out[f] = complex(real, a * left[f].imag + b * middle[f].imag + c * right[f].imag)


@kernel
def spline_ratios(
    factors: ComplexArray,
    others: ComplexArray,
    rows: IntArray,
    places: FloatArray,
    products: ComplexArray,
    ratios: ComplexArray,
) -> None:
    """Fill the (points, F) `products` of all risks' splines, and the (others, points, F) `ratios`.

    A ratio is that of another spline to the one of its row, at that row's place. A spline that is
    all but 0 is given a value that can be divided by.
    """
    inverses = np.empty((len(factors), factors.shape[2]), np.complex128)
    for point in range(len(places)):
        product = products[point]
        product[:] = 1.0
        for k in range(len(factors)):
            values = inverses[k]
            _read(factors[k], places[point, k], values)
            for f in range(len(product)):
                is_zero = abs(values[f].real) + abs(values[f].imag) < TINY_ROOT
                value = complex(TINY_ROOT) if is_zero else values[f]
                scale = 1 / (value.real**2 + value.imag**2)
                product[f] *= value
                values[f] = complex(value.real * scale, -value.imag * scale)
        for n, k in enumerate(rows):
            out = ratios[n, point]
            _read(others[n], places[point, k], out)
            for f in range(len(product)):
                out[f] *= inverses[k, f]
