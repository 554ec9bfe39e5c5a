"""The periods at which a sum may have steps or ripples that are far finer than its spread.

If most policies pay round amounts, the transform dies away and then comes back at the frequency of
the round unit. A series that has not reached that far sees a smooth cdf, and its band sees no
error. This file only names the suspects. A window then measures the transform at each.

A period survives in the sum if few claims are off its multiples. The mean number that are,
Σ P(claim) (1 - cos(2π amount / period)), is about minus the log of the transform's modulus.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.protocol import FloatArray, IntArray

from .blocks import Claims

_SAMPLE = 256  # claims that stand for a block, and then for the book
_PAIRS = 48  # of claims whose common divisor is tried
_MOST_PERIODS = 6
_DEAD = 36.0  # claims off the period that leave exp(-36) of it, with room for dependence
_COHERENT = 0.75  # with more than this part of the claims off it, a period is no better than any
_DIGITS = 1e-9  # a remainder this small beside the amounts ends Euclid's algorithm
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill an interval evenly, and share no period


class Sample(NamedTuple):
    """Distances of equally likely claims from the likeliest values of their risks."""

    distances: FloatArray
    claims: float
    """The mean number of claims that they stand for."""


def _drawn(weights: FloatArray) -> IntArray:
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1])


def sample_claims(claims: Claims, repeats: IntArray, lean: float) -> Sample:
    """`lean` is the chance that a risk takes its maximum, in the outcomes that matter."""
    own, ranks = claims.measures, np.array([1 - lean, lean])
    rows = np.arange(own.rows)
    counts = np.diff(own.point_starts), np.diff(own.panel_starts)
    owners = np.concatenate([np.repeat(rows, count) for count in counts])
    amounts = np.concatenate([own.points, own.panel_middles])
    radii = np.concatenate([np.zeros(len(own.points)), own.panel_radii])
    masses = ranks @ np.hstack([own.point_masses, own.panel_masses.sum(axis=2)])[[0, -1]]
    weights = 1.0 * repeats[claims.rows]
    if claims.counts is None:
        heaviest, references = np.zeros((2, own.rows))
        np.maximum.at(heaviest, owners, masses)
        modes = masses == heaviest[owners]
        references[owners[modes]] = amounts[modes]
        amounts = amounts - references[owners]
    else:  # a minimum has claims only if both copies have
        of_minimum = np.minimum(claims.counts, 1) * 0.7
        weights *= claims.counts * (ranks @ np.stack([of_minimum, 2 - of_minimum]))
    masses = np.maximum(masses, 0) * weights[owners] * ((amounts != 0) | (radii > 0))
    if not masses.any():
        return Sample(np.zeros(0), 0.0)
    picks = _drawn(masses)
    within = 2 * (np.arange(1, _SAMPLE + 1) * _GOLDEN % 1) - 1
    return Sample(np.abs(amounts[picks] + radii[picks] * within), float(masses.sum()))


def _common_divisors(first: FloatArray, second: FloatArray) -> FloatArray:
    """Euclid's algorithm on each pair, where it ends before round-off takes over."""
    noise = _DIGITS * np.maximum(first, second)
    a, b = first, second
    while (going := b > noise).any():
        rest = np.abs(a - b * np.rint(a / np.where(going, b, 1)))
        a, b = np.where(going, b, a), np.where(going, rest, b)
    found = a > 1e2 * noise
    return first[found] / np.rint(first[found] / a[found]).clip(1)


def suspects(samples: Sequence[Sample]) -> FloatArray:
    """A few periods, longest first."""
    claims = sum(sample.claims for sample in samples)
    if not claims:
        return np.zeros(0)
    weights = np.concatenate([np.full(len(own), total / _SAMPLE) for own, total in samples])
    distances = np.concatenate([sample.distances for sample in samples])[_drawn(weights)]
    places = (np.arange(2 * _PAIRS) * _GOLDEN % 1 * _SAMPLE).astype(np.int64)
    tried = distances[places]
    periods = np.unique(np.append(tried, _common_divisors(tried[::2], tried[1::2])))
    turns = distances / periods[periods > 0, None]
    # Amounts that are only nearly equal ring at their mean, so each period is fitted once more.
    whole = np.rint(turns)
    near = np.abs(turns - whole) < 0.2
    fitted = (near * whole * distances).sum(axis=1) / np.maximum((near * whole**2).sum(axis=1), 1)
    periods = np.append(periods[periods > 0], fitted[fitted > 0])
    off = 1 - np.cos(2 * math.pi * distances / periods[:, None]).mean(axis=1)
    chosen: list[float] = []
    # A step moves a quantile in proportion to its period and to what is left of it.
    for i in np.argsort(off * claims / 2 - np.log(periods)):
        new = all(abs(periods[i] / own - 1) > 0.1 for own in chosen)
        fine = periods[i] <= 1.5 * distances.max() and off[i] <= min(_COHERENT, _DEAD / claims)
        if new and fine and len(chosen) < _MOST_PERIODS - 1:
            chosen.append(float(periods[i]))
    best = periods[
        off <= off.min() + 1e-9
    ].max()  # the one that most claims share comes in any case
    if off.min() * claims <= _DEAD and all(abs(best / own - 1) > 1e-6 for own in chosen):
        chosen.append(float(best))
    return np.sort(chosen)[::-1]
