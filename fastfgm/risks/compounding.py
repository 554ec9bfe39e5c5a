"""The pmf of a random sum of lattice claims, by FFT on a Chernoff window."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.fft
from fastfgm_kernels.protocol import Array

from .counts import Count

Reserve: TypeAlias = Callable[[float, str], None]
"""Refuses that many bytes, for that purpose, if they are past the memory limit."""

_LEAST_DECAY = 3.0
"""The log of how far a tilted tail must still fall over the cells that are wanted.

A negative binomial count has a pole. Nearer to it the window grows without end, for no gain.
"""


def _window(count: Count, s: float, claim: Array, cells: Array, depth: float) -> tuple[int, int]:
    """Cells that hold all but exp(-depth) of the sum, with the count tilted by s."""
    # Claims are gathered in bins 0.2% wide, at the edge that keeps each bound valid.
    marks = np.geomspace(1, len(claim) + 1, int(500 * math.log(len(claim) + 1)) + 2)
    edges = np.unique(marks.astype(int).clip(1, len(claim)) - 1)
    with np.errstate(divide="ignore"):
        logs = np.log(np.add.reduceat(claim, edges))
    tilts = 2.0 ** np.arange(-30, 10, 0.5)[:, None] / max(cells[-1], 1)
    tilts = np.vstack([tilts, tilts[-1] * 2.0 ** np.arange(1, math.log2(cells[-1] + 2))[:, None]])
    own, ends = count.cumulant(np.array(s)), []
    for sign, at in ((-1, cells[edges]), (1, cells[np.append(edges[1:], len(claim)) - 1])):
        terms = logs + sign * tilts * at
        top = terms.max(axis=1)
        growth = top + np.log(np.exp(terms - top[:, None]).sum(axis=1))
        bounds = (count.cumulant(s + growth) - own + depth) / tilts[:, 0]
        ends.append(sign * bounds[growth < 500].min())
    least, most, _ = count.ends()
    low = max(ends[0], least * cells[0])
    return int(low), math.ceil(max(min(ends[1], most * cells[-1] if cells[-1] else 0), low))


def _tilted(
    count: Count, logs: Array, cells: Array, tilt: float, top: int, reserve: Reserve
) -> tuple[int, Array, float, float]:
    """The first cell, the tilted pmf, its log scale and its noise. Empty if all is past `top`."""
    claim = logs + tilt * cells
    s = float(claim.max())
    claim = np.exp(claim - s)
    s += math.log(claim.sum())
    claim /= claim.sum()
    scale = float(count.cumulant(np.array(s)))
    low, high = _window(count, s, claim, cells, 42.0)
    if low > top:
        return low, np.zeros(0), scale, 0.0
    reserve(128.0 * (high - low) + 64 * len(cells), "a compound risk")
    length = scipy.fft.next_fast_len(high - low + 1, real=True)
    # Summing by parts gives the claim's transform less 1 to full relative accuracy.
    tail = np.append(np.ones(int(cells[0])), np.cumsum(claim[:0:-1])[::-1])
    folded = np.pad(tail, (0, -len(tail) % length or length * (not len(tail))))
    angles = -2 * np.pi / length * np.arange(length // 2 + 1)
    step = -2 * np.sin(angles / 2) ** 2 + 1j * np.sin(angles)
    with np.errstate(divide="ignore"):
        spectrum = count.transform(s, step * scipy.fft.rfft(folded.reshape(-1, length).sum(axis=0)))
    pmf = np.roll(scipy.fft.irfft(spectrum, length), -low)[: high - low + 1]
    noise = max(4e-16 * np.abs(spectrum).sum() / length, -2 * pmf.min())
    return low, pmf, scale, noise


def compound_pmf(
    count: Count, claim: Array, start: int, top: int, floor: float, reserve: Reserve
) -> tuple[int, Array, float]:
    """The first cell, the pmf from there on, and its absolute error up to cell `top`.

    `claim` may lack the mass above `top`. A `floor` under 1e-20 asks for relative accuracy, which
    comes from tilted transforms, each reaching further into a tail than the last.
    """
    used = np.flatnonzero(claim)
    if not len(used):
        least, _, chance = count.ends()
        return 0, np.array([0.0 if least else chance]), 0.0
    cells = start + np.arange(used[0], used[-1] + 1.0)
    with np.errstate(divide="ignore"):
        logs = np.log(claim[used[0] : used[-1] + 1])
    frames = [(0.0, *_tilted(count, logs, cells, 0.0, top, reserve))]
    if floor >= 1e-20:
        _, low, pmf, scale, noise = frames[0]
        return low, np.where(pmf > noise / 50, pmf, 0) * math.exp(scale), 20 * noise
    for sign in (-1, 1):
        frames += _march(count, logs, cells, top, sign, -math.log(floor), reserve)
    frames = [frame for frame in frames if len(frame[2])] or frames
    low = min(frame[1] for frame in frames)
    out = np.zeros(max(frame[1] + len(frame[2]) for frame in frames) - low)
    errors = np.full(len(out), math.inf)
    for tilt, first, pmf, scale, noise in frames:
        at = np.arange(first, first + len(pmf))
        factor = np.exp(np.minimum(scale - tilt * at, 600))
        better = noise * factor < errors[at - low]
        out[at[better] - low] = (np.where(pmf > noise, pmf, 0) * factor)[better]
        errors[at[better] - low] = noise * factor[better]
    # An error counts unless it is small beside the mass from there outward.
    outward = np.minimum(np.cumsum(out), np.cumsum(out[::-1])[::-1])
    counted = (errors > 1e-9 * outward) & (errors < 1) & (low + np.arange(len(out)) <= top)
    return low, out, float(errors[counted].max(initial=0))


def _diverges(count: Count, logs: Array) -> bool:
    """Whether the generating function is infinite at the total of exp(logs)."""
    return bool(count.cumulant(np.array(np.logaddexp.reduce(logs))) == math.inf)


def _march(
    count: Count, logs: Array, cells: Array, top: int, sign: int, depth: float, reserve: Reserve
) -> list[tuple[float, int, Array, float, float]]:
    """Frames whose means have log probabilities 12 or so apart, down to -depth."""

    def rate(tilt: float) -> float:
        claim = logs + tilt * cells
        weights = np.exp(claim - claim.max())
        s = claim.max() + math.log(weights.sum())
        if abs(s) > 500 or (tilt > 0 and stopped_by_pole(tilt)):
            return math.inf
        before, own, after = count.cumulant(s + np.array([-1e-7, 0, 1e-7]))
        if after == math.inf:
            return math.inf
        mean = (after - before) / 2e-7 * (weights @ cells) / weights.sum()
        return float(tilt * mean - own) if mean < 2 * top + 2 else math.inf

    def stopped_by_pole(tilt: float) -> bool:
        return _diverges(count, logs + (tilt + _LEAST_DECAY / (top + 1)) * cells)

    frames: list[tuple[float, int, Array, float, float]] = []
    size, reached = 1e-9 / (cells[-1] + 1), 0.0
    while reached < depth:
        goal, near, far = (math.sqrt(reached) + 2.5) ** 2, size, 700.0
        for _ in range(24):
            middle = math.sqrt(near * far)
            near, far = (middle, far) if rate(sign * middle) < goal else (near, middle)
        # Close to a pole, a tilt can reach far into the tail though it hardly moves the mean.
        reaches_further = sign > 0 and stopped_by_pole(far) and (near - size) * top >= _LEAST_DECAY
        if rate(sign * near) < reached + 1 and not reaches_further:
            break
        size, reached = near, max(rate(sign * near), 0.0)
        held = 3 * sum(frame[2].nbytes for frame in frames)  # the other tail's, and their union

        def beside_those(more: float, what: str, held: float = held) -> None:
            reserve(held + more, what)

        frames.append((sign * size, *_tilted(count, logs, cells, sign * size, top, beside_those)))
    return frames
