"""A sample of the single claims that make up a sum, and the frequencies at which they agree.

A wave of frequency ω survives in the sum if few claims are off the multiples of its period. The
mean number that are, Σ P(claim) (1 - cos(ω × amount)), is about minus the log of the modulus of
the sum's transform. It is cheap enough to be found at every frequency.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray

from ...numerics.order_statistics import rank_sfs
from .blocks import Claims

Lean: TypeAlias = tuple[float, ...]
"""The chance that a risk takes each rank, in the outcomes that matter."""

_SAMPLE = 1024  # claims that stand for a block, and then for the book
_MOST_SPREAD = 24  # in a block; with more, the sum's atoms are too light to matter either way
_PAIRS = 48  # of claims whose common divisor is tried
_LEVEL = 0.7  # a mode whose neighbours have this much of its mass is the top of a smooth hill
_MOST_STEPS = 30.0  # that one such risk counts for; any more leave nothing between the peaks either
_MOST_UNITS = 4
_FEW = 2  # risks with one amount; more can swap their claims in many ways that leave the total
_COHERENT = 0.75  # with more than this part of the claims off it, a unit is no better than any
_OVERSAMPLING = 4  # bins for each frequency, so that binning moves a wave by under 1% of itself
_DIGITS = 1e-9  # a remainder this small beside the amounts ends Euclid's algorithm
_CLEAR_OF_NOISE = 100  # times that remainder; a smaller divisor is one that round-off made
_UNIT_DIGITS = 6  # to which two units must agree to be one
# About the part of a random sum's claims that a lower rank has, if they are many.
_LOWER_CLAIMS = 0.7
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill an interval evenly, and share no period


class SpreadRisk(NamedTuple):
    """A risk that is seldom at its likeliest value, so that it is nothing like a rare claim."""

    amounts: FloatArray
    """Above its least."""
    masses: FloatArray
    atoms: FloatArray
    """The masses that are those of atoms, and 0 for the others."""


class Sample(NamedTuple):
    """Distances of equally likely claims from the likeliest values of their risks."""

    distances: FloatArray
    claims: float
    """The mean number of claims that they stand for."""
    rates: FloatArray
    """For each, the mean number of claims at just that distance: 0 unless it is an atom."""
    mean: float
    """That of the sum that they make up."""
    spread_risks: list[SpreadRisk]
    is_spread: BoolArray
    """Whether each claim is of a risk that `spread_risks` holds."""
    shares_amounts: bool
    """Whether most claims are of amounts that several risks have, so that outcomes coincide."""


def _drawn(weights: FloatArray) -> IntArray:
    totals = np.cumsum(weights)
    marks: FloatArray = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1]
    return np.searchsorted(totals, marks)


def _as_steps(
    distances: FloatArray, masses: FloatArray, owners: IntArray, modes: IntArray, points: int
) -> tuple[FloatArray, FloatArray]:
    """A risk such as a Poisson count is many claims of one step, and not one claim of any size.

    It is known by the even steps and masses about its mode. Only the first `points` are points.
    """
    near = modes[(modes >= 2) & (modes < points - 2), None] + np.arange(-2, 3)
    steps = np.diff(distances[near], axis=1)
    even = (owners[near[:, 0]] == owners[near[:, -1]]) & (
        np.ptp(steps, axis=1) < _DIGITS * steps[:, 0]
    )
    even &= np.minimum(masses[near[:, 1]], masses[near[:, 3]]) > _LEVEL * masses[near[:, 2]]
    if not even.any():
        return distances, masses
    mode, step = near[even, 2], steps[even, 0]
    variances = np.bincount(owners, masses * distances**2)[owners[mode]]
    distances, masses = distances.copy(), masses * ~np.isin(owners, owners[mode])
    distances[mode], masses[mode] = step, np.minimum(variances / step**2, _MOST_STEPS)
    return distances, masses


def sample_claims(claims: Claims, repeats: IntArray, lean: Lean) -> Sample:
    own, ranks = claims.measures, np.array(lean)
    rows = np.arange(own.rows)
    counts = np.diff(own.point_starts), np.diff(own.panel_starts)
    owners = np.concatenate([np.repeat(rows, count) for count in counts])
    amounts = np.concatenate([own.points, own.panel_middles])
    radii = np.concatenate([np.zeros(len(own.points)), own.panel_radii])
    by_rank = np.hstack([own.point_masses, own.panel_masses.sum(axis=2)])
    masses = ranks @ by_rank if own.ranks > 1 else by_rank[0]
    weights = 1.0 * repeats[claims.rows]
    means = np.bincount(owners, masses * amounts, own.rows)
    is_atom = (radii == 0) & (claims.atoms is not None)
    spread_rows, spread_risks = np.zeros(0, np.int64), []
    if claims.counts is None:
        heaviest, references = np.zeros((2, own.rows))
        np.maximum.at(heaviest, owners, masses)
        modes = masses == heaviest[owners]
        references[owners[modes]] = amounts[modes]
        spread_rows = np.flatnonzero((heaviest < 0.5) & (weights == 1))[:_MOST_SPREAD]
        for held in (owners == row for row in spread_rows):
            above, chances = amounts[held] - amounts[held].min(), masses[held].clip(0)
            spread_risks.append(SpreadRisk(above, chances, chances * is_atom[held]))
        amounts = amounts - references[owners]
        amounts, masses = _as_steps(amounts, masses, owners, np.flatnonzero(modes), len(own.points))
    else:  # a lower rank has claims only if all copies above it have
        chance = np.minimum(claims.counts, 1)
        lower = rank_sfs(chance, len(ranks))[:-1] / chance.clip(TINY) * _LOWER_CLAIMS
        weights *= claims.counts * (ranks @ np.vstack([lower, len(ranks) - lower.sum(axis=0)]))
    masses = np.maximum(masses, 0) * weights[owners] * ((amounts != 0) | (radii > 0))
    picks = _drawn(masses) if masses.any() else np.zeros(0, np.int64)
    within = 2 * (np.arange(1, len(picks) + 1) * _GOLDEN % 1) - 1
    return Sample(
        distances=np.abs(amounts[picks] + radii[picks] * within),
        claims=float(masses.sum()),
        rates=masses[picks] * is_atom[picks],
        mean=float(weights @ means),
        spread_risks=spread_risks,
        is_spread=np.isin(owners[picks], spread_rows),
        shares_amounts=bool(masses @ (repeats[claims.rows][owners] > _FEW) > masses.sum() / 2),
    )


def _common_divisors(first: FloatArray, second: FloatArray) -> FloatArray:
    """Euclid's algorithm on each pair, where it ends before round-off takes over."""
    noise = _DIGITS * np.maximum(first, second)
    a, b = first, second
    while (going := b > noise).any():
        rest = np.abs(a - b * np.rint(a / np.where(going, b, 1)))
        a, b = np.where(going, b, a), np.where(going, rest, b)
    found = (a > _CLEAR_OF_NOISE * noise) & (first > 0)
    multiples: FloatArray = np.rint(first[found] / a[found]).clip(1)
    return first[found] / multiples


def pooled(samples: Sequence[Sample]) -> Sample | None:
    """One sample for them all, or None if they have no claim."""
    claims, mean = sum(own.claims for own in samples), sum(own.mean for own in samples)
    if not claims:
        return None
    weights = [np.full(len(own.distances), own.claims / _SAMPLE) for own in samples]
    picks = _drawn(np.concatenate(weights))
    distances = np.concatenate([own.distances for own in samples])[picks]
    rates = np.concatenate([own.rates for own in samples])[picks]
    # Different risks with one amount make one atom, which the sample then holds several times.
    _, of_pick, tally = np.unique(distances, return_inverse=True, return_counts=True)
    shared = (tally[of_pick] - 1) * (claims / _SAMPLE) * (rates > 0)
    spread_risks = [risk for own in samples for risk in own.spread_risks]
    is_spread = np.concatenate([own.is_spread for own in samples])[picks]
    in_repeated_rows = sum(own.claims for own in samples if own.shares_amounts) / claims
    coincide = bool(in_repeated_rows + np.mean(shared > _FEW * rates) > 1 / 2)
    rates = np.maximum(rates, shared)
    return Sample(distances, claims, rates, mean, spread_risks, is_spread, coincide)


def claims_off(sample: Sample, period: float, count: int) -> FloatArray:
    """The mean number of claims that are off each of the frequencies 2π j / period, j < count."""
    length = _OVERSAMPLING * count
    places = sample.distances / period % 1 * length
    bins, upper = np.divmod(places, 1)
    bins = np.concatenate([bins, bins + 1]).astype(np.int64) % length
    histogram = np.bincount(bins, np.concatenate([1 - upper, upper]), length)
    # Splitting a claim between two bins damps its wave by sinc², which is taken back.
    waves = scipy.fft.rfft(histogram)[:count].real / np.sinc(np.arange(count) / length) ** 2
    return np.asarray(sample.claims * np.maximum(1 - waves / _SAMPLE, 0))


def round_units(sample: Sample, most_off: float) -> list[tuple[float, float]]:
    """A few amounts that most claims are multiples of, each with the mean number that are not."""
    places = (np.arange(2 * _PAIRS) * _GOLDEN % 1 * _SAMPLE).astype(np.int64)
    # Half of the pairs are drawn by size, since a small claim is near a multiple of any unit.
    tried = sample.distances[np.append(places[:_PAIRS], _drawn(sample.distances)[places[_PAIRS:]])]
    units = _common_divisors(tried[::2], tried[1::2])
    units = units[np.unique(np.round(np.log(units), _UNIT_DIGITS), return_index=True)[1]]
    off = 1 - np.cos(2 * math.pi * sample.distances / units[:, None]).mean(axis=1)
    likely = np.flatnonzero((off <= _COHERENT) & (off * sample.claims <= most_off))
    # A step moves a quantile in proportion to its length and to what is left of it.
    best = likely[np.argsort(off[likely] * sample.claims - np.log(units[likely]))][:_MOST_UNITS]
    return [(float(units[i]), float(off[i] * sample.claims)) for i in best]
