"""The contraction under END (the paper's Theorem 7), in time linear in the distinct risks.

With d even, END puts equal weight on the vectors with d/2 ones, so its contraction is the middle
coefficient of prod_k (m_k + z M_k), over C(d, d/2). The trapezoidal rule on the unit circle
extracts it. About 5 sqrt(d) nodes make aliasing negligible, by Hoeffding's bound, and all but a
few dozen of them are negligible themselves, by the inequality of the means. An odd d gets one
more risk, which is surely 0.
"""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from .arrays import PAIR_BYTES, DeviceArray, FloatArray, IntArray
from .forms import Form
from .protocol import Backend
from .threads import slices

_NEGLIGIBLE = 44.0  # Terms under exp(-44), or 1e-19, may be left out.
_STIRLING_FROM = 500  # From here, two terms of Stirling's series are right to round-off.
_USUAL_ANGLES = 48.0  # About so many angles are left in a long book.
_FEW_ANGLES = 32  # So few angles are cheaper to evaluate than to rule out.
_LEAST_MODULUS = 1e-150  # This stands in for 0, and its square is still a normal float.
_SADDLE_STEPS = 60  # Bisection alone crosses double precision in so many steps.
# Within so many standard deviations of the count, a nearer saddle gains no digit.
_NEAR_SADDLE = 0.25
_LEAST_VARIANCE = 1e-9  # This keeps Newton's step finite where the count is certain.


class _Saddle(NamedTuple):
    """A rescaling that makes d/2 ones the likeliest count, and each pair's mean modulus 1."""

    factors: FloatArray
    """(rows, 2, F)"""
    log_radius: FloatArray
    undo: FloatArray
    """(F,): what the contraction is to be multiplied by."""


class _Quadrature(NamedTuple):
    pairs: DeviceArray
    factors: DeviceArray | None
    """What the pairs have been multiplied by."""
    angles: FloatArray
    weights: DeviceArray
    """(angles, F)"""


def _middle_probability(half: int) -> float:
    """C(2n, n) / 4 ** n."""
    if half < _STIRLING_FROM:
        return float(math.comb(2 * half, half) / 4**half)
    return math.exp(-1 / (8 * half) + 1 / (192 * half**3)) / math.sqrt(math.pi * half)


class Balanced(Form):
    """Unless `exact`, every value must lie in the unit disc, and the error is absolute.

    With `exact` the circle's radius is moved to the saddle point, so the error is small beside
    the contraction of the moduli, whatever their size.
    """

    def __init__(self, rows: IntArray, exact: bool) -> None:
        tally = np.bincount(rows)
        self.distinct = np.flatnonzero(tally)
        self.repeats = tally[self.distinct]
        self.rows, self.exact, self.d = rows, exact, len(rows)
        half = (self.d + 1) // 2
        nodes = min(half + 1, math.ceil(math.sqrt(half * _NEGLIGIBLE)))
        self.angles = np.pi * (np.arange(nodes) - nodes // 2) / nodes
        self.scale = 1 / (nodes * _middle_probability(half))
        self.work = len(self.distinct) * min(nodes, _USUAL_ANGLES)

    def _own(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return pairs if len(pairs) == len(self.distinct) else pairs[backend.upload(self.distinct)]

    def _saddle(self, sizes: FloatArray) -> _Saddle:
        """By Newton's method within a bracket, from the (rows, 2, F) moduli."""
        logs = np.log(np.maximum(sizes, _LEAST_MODULUS))
        gaps, weights = (logs[:, 1] - logs[:, 0]) / 2, self.repeats.astype(float)
        low, high = np.minimum(gaps.min(axis=0), 0), np.maximum(gaps.max(axis=0), 0)
        shift = weights @ gaps / (self.d + self.d % 2)
        for _ in range(_SADDLE_STEPS):
            mean_signs = np.tanh(gaps - shift)
            excess = weights @ mean_signs - self.d % 2 * np.tanh(shift)
            curve = self.d - weights @ mean_signs**2 + _LEAST_VARIANCE
            moving = np.abs(excess) > _NEAR_SADDLE * np.maximum(np.sqrt(curve), 1)
            if not moving.any():
                break
            low, high = np.where(excess > 0, shift, low), np.where(excess > 0, high, shift)
            newton = shift + excess / curve
            step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
            shift = np.where(moving, step, shift)
        radius = np.exp(np.stack([shift, -shift]))
        size = (np.maximum(sizes, _LEAST_MODULUS) * radius).mean(axis=1, keepdims=True)
        with np.errstate(over="ignore"):
            return _Saddle(radius / size, shift, np.exp(weights @ np.log(size[:, 0])))

    def _angles_that_matter(self, backend: Backend, pairs: DeviceArray, spare: int) -> FloatArray:
        """By the inequality of the means, which holds with any `spare` risks left out."""
        if len(self.angles) <= _FEW_ANGLES:
            return self.angles
        repeats, columns = backend.upload(self.repeats.astype(float)), pairs.shape[2]

        def sums(part: slice) -> DeviceArray:
            """Over those rows: the squares of re and im for each rank, and then conj(m) M."""
            of_part = pairs[part]
            flat, cross = (
                of_part.view(float).reshape(len(of_part), -1),
                of_part[:, 0].conj() * of_part[:, 1],
            )
            terms = (flat * flat, cross.view(float))
            return backend.xp.concatenate([repeats[part] @ term for term in terms])

        parts = slices(len(pairs), backend.chunk_bytes // (4 * PAIR_BYTES * columns))
        totals = backend.download(reduce(add, backend.map(sums, parts))).reshape(3, columns, 2)
        squares, cross = totals[:2].sum(axis=(0, 2)), totals[2].view(complex)[:, 0]
        turned = np.exp(2j * self.angles)[:, None] * cross
        left = self.d - spare
        mean_square = (squares + 2 * turned.real) / (4 * left)
        matters = ~(mean_square.max(axis=1) < math.exp(-2 * _NEGLIGIBLE / left))
        return self.angles[matters] if matters.any() else self.angles[:1]

    def _quadrature(self, backend: Backend, pairs: DeviceArray, spare: int) -> _Quadrature:
        pairs = self._own(backend, pairs)
        factors, shift, undo = None, np.zeros(pairs.shape[2]), np.ones(pairs.shape[2])
        if self.exact:
            on_host, shift, undo = self._saddle(backend.download(backend.xp.abs(pairs)))
            factors = backend.upload(on_host)
            pairs = pairs * factors
        angles = self._angles_that_matter(backend, pairs, spare)
        extra = np.cosh(shift - 1j * angles[:, None]) if self.d % 2 else np.ones((len(angles), 1))
        with np.errstate(invalid="ignore"):
            weights = (extra * (self.scale * undo)).astype(complex)
        return _Quadrature(pairs, factors, angles, backend.upload(weights))

    def value(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        pairs, _, angles, weights = self._quadrature(backend, pairs, 0)
        return (backend.products(pairs, self.repeats, angles) * weights).sum(axis=0)

    def _of_distinct_rows(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        pairs, factors, angles, weights = self._quadrature(backend, pairs, 1)
        cotangents = backend.products_cotangents(pairs, self.repeats, angles, weights)
        return cotangents if factors is None else cotangents * factors

    def _for_each_risk(self, backend: Backend, of_rows: DeviceArray) -> DeviceArray:
        return of_rows[backend.upload(np.searchsorted(self.distinct, self.rows))]

    def cotangents(self, backend: Backend, pairs: DeviceArray) -> DeviceArray:
        return self._for_each_risk(backend, self._of_distinct_rows(backend, pairs))

    def tangents(self, backend: Backend, pairs: DeviceArray, others: DeviceArray) -> DeviceArray:
        """Once for each row, which may stand for many risks."""
        of_rows = backend.along(self._of_distinct_rows(backend, pairs), others, self.distinct)
        return self._for_each_risk(backend, of_rows)
