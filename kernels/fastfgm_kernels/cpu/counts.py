"""The exchangeable recursion e_j <- (1 - j/k) e_j m_k + (j/k) e_(j-1) M_k, vectorized across j.

A state is real (2, d + 3): real and imaginary parts, with e_j at j + 1 and zeros beside the band.
"""

import numpy as np

from ..arrays import TINY, ComplexArray, FloatArray, IntArray
from .jit import kernel, reducing_kernel


@kernel
def _step(
    old: FloatArray, new: FloatArray, low: complex, high: complex, k: int, a: int, b: int
) -> None:
    """Take in risk k, counted from 1, for the counts j from a to b."""
    re, im, out_re, out_im = old[0, a:], old[1, a:], new[0, a + 1 :], new[1, a + 1 :]
    inverse = 1.0 / k
    for i in range(b - a + 1):
        up, flat = (a + i) * inverse, (k - a - i) * inverse
        z = complex(flat * re[i + 1], flat * im[i + 1]) * low
        z += complex(up * re[i], up * im[i]) * high
        out_re[i] = z.real if abs(z.real) > TINY else 0.0
        out_im[i] = z.imag if abs(z.imag) > TINY else 0.0
    new[0, a] = new[1, a] = new[0, b + 2] = new[1, b + 2] = 0.0


@kernel
def counts(
    pairs: ComplexArray,
    rows: IntArray,
    band: IntArray,
    law: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """e_j is the expected product so far, given j ones. The result is Σ law[j] e_j."""
    d = len(rows)
    for f in range(lo, hi):
        old, new = np.zeros((2, d + 3)), np.zeros((2, d + 3))
        old[0, 1] = 1.0
        for k in range(1, d + 1):
            pair = pairs[rows[k - 1]]
            _step(old, new, pair[0, f], pair[1, f], k, band[k, 0], band[k, 1])
            old, new = new, old
        total = 0j
        for j in range(band[d, 0], band[d, 1] + 1):
            total += law[j] * complex(old[0, j + 1], old[1, j + 1])
        out[f] = total


@reducing_kernel
def counts_cotangents(
    pairs: ComplexArray,
    rows: IntArray,
    band: IntArray,
    law: FloatArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """States are saved every sqrt(d) risks and rebuilt in between, so memory is d ** 1.5."""
    d = len(rows)
    gap = int(np.sqrt(d)) + 1
    saved, states = np.zeros((d // gap + 2, 2, d + 3)), np.zeros((gap + 1, 2, d + 3))
    saved[0, 0, 1] = 1.0
    back = np.zeros(d + 2, np.complex128)
    for f in range(lo, hi):
        for j in range(d + 1):
            back[j] = law[j]
        stages = (d + gap - 1) // gap
        for visit in range(2 * stages - 1):
            stage = visit if visit < stages else 2 * stages - 2 - visit
            first, last = stage * gap, min(stage * gap + gap, d)
            _copy(saved[stage], states[0])
            for k in range(first + 1, last + 1):
                pair = pairs[rows[k - 1]]
                old, new = states[k - first - 1], states[k - first]
                _step(old, new, pair[0, f], pair[1, f], k, band[k, 0], band[k, 1])
            if visit < stages - 1:
                _copy(states[last - first], saved[stage + 1])
                continue
            for k in range(last, first, -1):
                old, pair = states[k - first - 1], pairs[rows[k - 1]]
                by_low = by_high = 0j
                a, b = band[k, 0], band[k, 1]
                if a:
                    back[a - 1] = 0
                for j in range(a, b + 1):
                    flat, up = back[j] * ((k - j) / k), back[j] * (j / k)
                    by_low += flat * complex(old[0, j + 1], old[1, j + 1])
                    by_high += up * complex(old[0, j], old[1, j])
                    back[j] = flat * pair[0, f]
                    if j:
                        back[j - 1] += up * pair[1, f]
                out[k - 1, 0, f], out[k - 1, 1, f] = by_low, by_high


@kernel
def _copy(source: FloatArray, target: FloatArray) -> None:
    for part in range(2):
        for j in range(source.shape[1]):
            target[part, j] = source[part, j]
