"""Passes over a large array of pmfs, each of which would take NumPy several."""

import numpy as np

from ..arrays import FloatArray, IntArray
from .jit import kernel, reducing_kernel


@reducing_kernel
def normalize(
    given: FloatArray, weights: FloatArray, slack: float, out: FloatArray, marks: FloatArray
) -> bool:
    """Divide each row by its total. False if one has a value under 0, or misses 1 by over `slack`.

    A row's mark is its sum with the `weights`, by which equal rows can be found.
    """
    for i in range(len(given)):
        row, scaled, total, negatives, mark = given[i], out[i], 0.0, 0, 0.0
        for j in range(len(row)):
            total += row[j]
            mark += row[j] * weights[j]
            negatives += row[j] < 0
        if negatives or not abs(total - 1) <= slack:
            return False
        factor, marks[i] = 1 / total, mark
        for j in range(len(row)):
            scaled[j] = row[j] * factor
    return True


@kernel
def zeros_at_start(masses: FloatArray, rows: IntArray) -> IntArray:
    """How many each of those rows starts with. It reads no further."""
    out = np.zeros(len(rows), np.int64)
    for i in range(len(rows)):
        row, j = masses[rows[i]], 0
        while j < len(row) - 1 and not row[j]:
            j += 1
        out[i] = j
    return out


@reducing_kernel
def summed_differences(masses: FloatArray) -> FloatArray:
    """(rows, 3): Σ|differences| of orders 1, 3 and 5, with zeros before and after each row."""
    out, padded = np.empty((len(masses), 3)), np.zeros(masses.shape[1] + 10)
    a, b, c, d, e, f = padded, padded[1:], padded[2:], padded[3:], padded[4:], padded[5:]
    for i in range(len(masses)):
        row, first, third, fifth = masses[i], 0.0, 0.0, 0.0
        for j in range(len(row)):
            f[j] = row[j]
        for j in range(len(f)):
            first += abs(f[j] - e[j])
            third += abs((f[j] - c[j]) - 3 * (e[j] - d[j]))
            fifth += abs((f[j] - a[j]) - 5 * (e[j] - b[j]) + 10 * (d[j] - c[j]))
        out[i, 0], out[i, 1], out[i, 2] = first, third, fifth
    return out
