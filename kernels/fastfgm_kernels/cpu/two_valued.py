"""Products over independent risks that each take one of two values, at many sets of chances.

A risk's factor is low + chance × (high - low). The frequencies are taken a tile at a time, with
their real and imaginary parts apart, so that the loops over them are packed.
"""

import numpy as np

from ..arrays import TINY, ComplexArray, FloatArray
from .jit import allocation_free_kernel, strict_inner_kernel

_TILE = 64  # Frequencies. Those of the risks in one pass then take 32 KiB, which stays in L1.
_RISKS_A_PASS = 16  # Between two looks at whether a product has fallen under its floor.
_LOW_REAL, _LOW_IMAGINARY, _RISE_REAL, _RISE_IMAGINARY = range(4)


@strict_inner_kernel
def _factor(parts: FloatArray, risk: int, chance: float, f: int) -> complex:
    return complex(
        parts[risk, _LOW_REAL, f] + chance * parts[risk, _RISE_REAL, f],
        parts[risk, _LOW_IMAGINARY, f] + chance * parts[risk, _RISE_IMAGINARY, f],
    )


@allocation_free_kernel
def _multiply(parts: FloatArray, chances: FloatArray, floors: FloatArray, out: FloatArray) -> None:
    """`parts` is (risks, 4, F) and `out` is (nodes, 2, F). The risks must be even in number."""
    for first in range(0, len(parts), _RISKS_A_PASS):
        for node in range(len(out)):
            real, imaginary, floor, alive = out[node, 0], out[node, 1], floors[node], 0
            for f in range(len(real)):
                is_kept = not abs(real[f]) + abs(imaginary[f]) <= floor  # A NaN is kept too.
                real[f], imaginary[f] = real[f] * is_kept, imaginary[f] * is_kept
                alive += is_kept
            if not alive:
                continue
            for k in range(first, min(first + _RISKS_A_PASS, len(parts)), 2):
                one, other = chances[node, k], chances[node, k + 1]
                for f in range(len(real)):
                    pair = _factor(parts, k, one, f) * _factor(parts, k + 1, other, f)
                    product = complex(real[f], imaginary[f]) * pair
                    real[f], imaginary[f] = product.real, product.imag


@allocation_free_kernel
def _divide(parts: FloatArray, chances: FloatArray, terms: FloatArray, out: FloatArray) -> None:
    """Add chance × term / factor to (risks, 2, F) `out`, for each node of (nodes, 2, F) `terms`."""
    for first in range(0, len(parts), _RISKS_A_PASS):
        for node in range(len(terms)):
            real, imaginary, alive = terms[node, 0], terms[node, 1], 0
            for f in range(len(real)):
                alive += abs(real[f]) + abs(imaginary[f]) != 0
            if not alive:
                continue
            for k in range(first, min(first + _RISKS_A_PASS, len(parts))):
                chance, out_real, out_imaginary = chances[node, k], out[k, 0], out[k, 1]
                for f in range(len(real)):
                    factor = _factor(parts, k, chance, f)
                    weight = chance / (factor.real**2 + factor.imag**2 + TINY)
                    ratio = complex(real[f], imaginary[f]) * factor.conjugate()
                    out_real[f] += weight * ratio.real
                    out_imaginary[f] += weight * ratio.imag


def _apart(*arrays: ComplexArray) -> FloatArray:
    """(n, 2 × arrays, F): the real and then the imaginary part of each (n, F) array."""
    return np.stack([part for array in arrays for part in (array.real, array.imag)], axis=1)


def _tiles(columns: int) -> list[slice]:
    """A short remainder joins the last tile."""
    starts = range(0, max(columns - _TILE // 2, 1), _TILE)
    return list(map(slice, starts, [*starts[1:], columns]))


def two_valued_products(
    starts: ComplexArray, chances: FloatArray, values: ComplexArray, floors: FloatArray
) -> ComplexArray:
    """As `Backend.two_valued_products`."""
    if len(values) % 2:
        values = np.concatenate([values, np.ones_like(values[:1])])
        chances = np.hstack([chances, chances[:, :1]])
    out = np.empty(starts.shape, complex)
    for tile in _tiles(starts.shape[1]):
        lows, products = values[:, 0, tile], _apart(starts[:, tile])
        _multiply(_apart(lows, values[:, 1, tile] - lows), chances, floors, products)
        out.real[:, tile], out.imag[:, tile] = products.swapaxes(0, 1)
    return out


def upper_parts(terms: ComplexArray, chances: FloatArray, values: ComplexArray) -> ComplexArray:
    """As `Backend.upper_parts`."""
    out = np.empty((len(values), terms.shape[1]), complex)
    for tile in _tiles(terms.shape[1]):
        lows, highs = values[:, 0, tile], values[:, 1, tile]
        sums = np.zeros((len(values), 2, lows.shape[1]))
        _divide(_apart(lows, highs - lows), chances, _apart(terms[:, tile]), sums)
        out[:, tile] = highs * (sums[:, 0] + 1j * sums[:, 1])
    return out
