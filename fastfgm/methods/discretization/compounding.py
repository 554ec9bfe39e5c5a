"""The pmf of a random sum of lattice claims, by FFT on a range from Chernoff's bounds.

An FFT's error is absolute. Where far tails must keep their digits, the sum is *tilted*: each
outcome is weighted by exp(t × its sum), which moves the bulk of the law out to the tail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import FloatArray

from ...families.counts import Count
from ...numerics.tolerances import LARGEST_EXPONENT
from .. import costs

Reserve: TypeAlias = Callable[[float, str], None]
"""Refuses that many bytes, for that purpose, if they are past the memory limit."""

_DEPTH = 42.0  # A range may leave out exp(-42) of the mass, which is 6e-19.
_BINS_AN_E_FOLD = 500  # For the bounds, claims are gathered in bins that are 0.2% wide.
# The tilts that are tried, times the largest claim. They serve up to 1e18 claims.
_LADDER = 2.0 ** np.arange(-30, 10, 0.5)
_LARGEST_LOG = 500.0  # If the log of a claim's mgf were larger, the count's would overflow.
_FFT_NOISE = 4e-16  # The round-off in a mass, over the mean modulus of the transform.

_PLAIN_MASS = 1e-20  # The plain transform serves probabilities down to this, with no tilt.
# The estimate of the noise is a typical value. Masses this far under it are dropped, and the error
# that is reported is this many times it.
_DROPPED_UNDER, _NOISE_SAFETY = 50, 20
# An error is not reported if it is under this part of the mass from its cell outward.
_HARMLESS = 1e-9

_LEAST_DECAY = 3.0
"""The log of how far a tilted tail must still fall over the cells that are wanted.

A negative binomial count has a pole. Nearer to it the range grows without end, for no gain.
"""
# The step between tilts, in the square root of minus the log probability. It is 3.5 standard
# deviations.
_STRIDE = 2.5
# The range of the tilts. The first is divided by the largest claim.
_GENTLEST, _STEEPEST = 1e-9, 700.0
_BISECTIONS = 24  # So many bisections of the log of a tilt leave it right to 1e-5.
# The step for the slope of the count's log mgf is about the square root of round-off.
_DIFFERENCE_STEP = 1e-7


class CompoundPmf(NamedTuple):
    first: int
    pmf: FloatArray
    """From cell `first` on."""
    noise: float
    """The absolute error of a mass."""


class _Tilted(NamedTuple):
    tilt: float
    masses: CompoundPmf
    log_scale: float
    """A true mass at cell j is exp(log_scale - tilt × j) times the tilted one."""


@dataclass(frozen=True)
class _RandomSum:
    count: Count
    cells: FloatArray
    """Those of one claim, from the first that has mass to the last."""
    log_masses: FloatArray
    top: int
    """The last cell that is wanted."""

    def _range(self, s: float, claim: FloatArray) -> tuple[int, int]:
        """Cells that hold nearly all of the sum of such claims, with the count tilted by s."""
        cells, size = self.cells, len(claim)
        marks = np.geomspace(1, size + 1, int(_BINS_AN_E_FOLD * math.log(size + 1)) + 2)
        starts = np.unique(marks.astype(int).clip(1, size) - 1)
        with np.errstate(divide="ignore"):
            logs = np.log(np.add.reduceat(claim, starts))
        tilts = _LADDER / max(cells[-1], 1)
        tilts = np.append(tilts, tilts[-1] * 2.0 ** np.arange(1, math.log2(cells[-1] + 2)))

        def bound(sign: int, places: FloatArray) -> float:
            """Each bin is put at the edge that keeps the bound valid."""
            terms = logs + sign * tilts[:, None] * places
            largest = terms.max(axis=1)
            growth = largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
            bounds = (self.count.log_mgf(s + growth) - self.count.log_mgf(s) + _DEPTH) / tilts
            return sign * float(bounds[growth < _LARGEST_LOG].min())

        fewest, most, _ = self.count.ends()
        low = max(bound(-1, cells[starts]), fewest * cells[0])
        high = bound(1, cells[np.append(starts[1:], size) - 1])
        return int(low), math.ceil(max(min(high, most * cells[-1] if cells[-1] else 0), low))

    def tilted(self, tilt: float, reserve: Reserve) -> _Tilted:
        """Its pmf is empty if all of it lies past the top."""
        logs = self.log_masses + tilt * self.cells
        claim = np.exp(logs - logs.max())
        s = float(logs.max()) + math.log(claim.sum())
        claim /= claim.sum()
        log_scale, (low, high) = float(self.count.log_mgf(s)), self._range(s, claim)
        if low > self.top:
            return _Tilted(tilt, CompoundPmf(low, np.zeros(0), 0.0), log_scale)
        reserve(
            costs.COMPOUND_CELL_BYTES * (high - low) + costs.COMPOUND_CLAIM_BYTES * len(claim),
            "a compound risk",
        )
        length = scipy.fft.next_fast_len(high - low + 1, real=True)
        # Summing by parts gives the claim's transform less 1 to full relative accuracy.
        # The survival function is 1 up to the least claim, and whole turns of that add nothing.
        sf = np.append(np.ones(int(self.cells[0]) % length), np.cumsum(claim[:0:-1])[::-1])
        wrapped = np.pad(sf, (0, -len(sf) % length if len(sf) else length)).reshape(-1, length)
        angles = -2 * np.pi / length * np.arange(length // 2 + 1)
        z_less_one = -2 * np.sin(angles / 2) ** 2 + 1j * np.sin(angles)
        with np.errstate(divide="ignore"):
            spectrum = self.count.tilted_pgf(s, z_less_one * scipy.fft.rfft(wrapped.sum(axis=0)))
        pmf = np.roll(scipy.fft.irfft(spectrum, length), -low)[: high - low + 1]
        noise = max(_FFT_NOISE * np.abs(spectrum).sum() / length, -2 * pmf.min())
        return _Tilted(tilt, CompoundPmf(low, pmf, noise), log_scale)

    def _is_near_pole(self, tilt: float) -> bool:
        logs = self.log_masses + (tilt + _LEAST_DECAY / (self.top + 1)) * self.cells
        return bool(self.count.log_mgf(np.logaddexp.reduce(logs)) == math.inf)

    def _depth(self, tilt: float) -> float:
        """Minus the log of Chernoff's bound at the tilted mean, or `inf` if that is of no use."""
        logs = self.log_masses + tilt * self.cells
        weights = np.exp(logs - logs.max())
        s = logs.max() + math.log(weights.sum())
        if abs(s) > _LARGEST_LOG or (tilt > 0 and self._is_near_pole(tilt)):
            return math.inf
        before, log_mgf, after = self.count.log_mgf(s + _DIFFERENCE_STEP * np.array([-1, 0, 1]))
        if after == math.inf:
            return math.inf
        mean = (after - before) / (2 * _DIFFERENCE_STEP) * (weights @ self.cells) / weights.sum()
        return float(tilt * mean - log_mgf) if mean < 2 * self.top + 2 else math.inf

    def tail(self, sign: int, depth: float, reserve: Reserve) -> list[_Tilted]:
        """Tilted pmfs, each further into one tail than the last, down to exp(-depth)."""
        steps: list[_Tilted] = []
        size, reached = _GENTLEST / (self.cells[-1] + 1), 0.0

        def beside_those(more: float, what: str) -> None:
            """Room is left for as many from the other tail, and for their union."""
            reserve(3 * sum(step.masses.pmf.nbytes for step in steps) + more, what)

        while reached < depth:
            goal, near, far = (math.sqrt(reached) + _STRIDE) ** 2, size, _STEEPEST
            for _ in range(_BISECTIONS):
                middle = math.sqrt(near * far)
                near, far = (middle, far) if self._depth(sign * middle) < goal else (near, middle)
            # Close to a pole, a tilt can reach far into the tail though it hardly moves the mean.
            is_steeper = (near - size) * self.top >= _LEAST_DECAY
            reaches_further = sign > 0 and is_steeper and self._is_near_pole(far)
            if self._depth(sign * near) < reached + 1 and not reaches_further:
                break
            size, reached = near, max(self._depth(sign * near), 0.0)
            steps.append(self.tilted(sign * size, beside_those))
        return steps


def compound_pmf(
    count: Count, claim: FloatArray, start: int, top: int, least_mass: float, reserve: Reserve
) -> CompoundPmf:
    """The sum of `count` claims, right up to cell `top` for probabilities down to `least_mass`.

    `claim` is the pmf from cell `start` on. It may lack the mass above `top`.
    """
    used = np.flatnonzero(claim)
    if not len(used):
        fewest, _, chance = count.ends()
        return CompoundPmf(0, np.array([0.0 if fewest else chance]), 0.0)
    with np.errstate(divide="ignore"):
        logs = np.log(claim[used[0] : used[-1] + 1])
    total = _RandomSum(count, start + np.arange(used[0], used[-1] + 1.0), logs, top)
    plain = total.tilted(0.0, reserve)
    if least_mass >= _PLAIN_MASS:
        first, pmf, noise = plain.masses
        pmf = np.where(pmf > noise / _DROPPED_UNDER, pmf, 0) * math.exp(plain.log_scale)
        return CompoundPmf(first, pmf, _NOISE_SAFETY * noise)
    tails = [step for sign in (-1, 1) for step in total.tail(sign, -math.log(least_mass), reserve)]
    return _best_of([plain, *tails], top)


def _best_of(candidates: list[_Tilted], top: int) -> CompoundPmf:
    """Each mass from the tilt that has it with the least error."""
    candidates = [candidate for candidate in candidates if len(candidate.masses.pmf)] or candidates
    low = min(candidate.masses.first for candidate in candidates)
    out = np.zeros(
        max(candidate.masses.first + len(candidate.masses.pmf) for candidate in candidates) - low
    )
    errors = np.full(len(out), math.inf)
    for tilt, (first, pmf, noise), log_scale in candidates:
        cells = np.arange(first, first + len(pmf))
        factor = np.exp(np.minimum(log_scale - tilt * cells, LARGEST_EXPONENT))
        better = noise * factor < errors[cells - low]
        out[cells[better] - low] = (np.where(pmf > noise, pmf, 0) * factor)[better]
        errors[cells[better] - low] = noise * factor[better]
    outward = np.minimum(np.cumsum(out), np.cumsum(out[::-1])[::-1])
    counted = (errors > _HARMLESS * outward) & (errors < 1) & (low + np.arange(len(out)) <= top)
    return CompoundPmf(low, out, float(errors[counted].max(initial=0)))
