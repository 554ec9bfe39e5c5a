"""A sample of the single claims that make up a sum, and the frequencies at which they agree.

For a compound Poisson sum, minus the log of the modulus of the transform at the frequency ω is

    decay(ω) = Σ (mean number of claims of size x) × (1 - cos(ω x)).

Any sum of many rare claims is close to that. So a wave survives in the sum only if few claims lie
off the multiples of its wavelength. Unlike the transform itself, this is cheap to find at every
frequency from a sample of the claims.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray

from ....copulas.conditioning import Conditioning, last_from_others
from ..rows.protocol import Claims

_SAMPLE = 1024  # So many claims stand for a block, and then for the book.
_MOST_SPREAD = 24  # In a block. With more such risks, the sum's atoms are too light to matter.
_FEW = 2  # More risks with one amount can swap their claims in many ways that leave the total.
_FLAT_TOP = 0.7  # A mode whose neighbours have this much of its mass is the top of a smooth hill.
_MOST_STEPS = 30.0  # That such a risk counts for. Any more leave nothing between the peaks either.
# In a state with a light tail, a random sum of many claims has about this part of them.
_CLAIMS_IN_OTHER_STATES = 0.7
_OVERSAMPLING = 4  # Bins for each frequency, so that binning moves a wave by under 1% of itself.

_PAIRS = 48  # Of claims whose common divisor is tried as a unit.
_MOST_UNITS = 4  # Each costs a measurement of the transform, and few books have more than one.
_INCOHERENT = 0.75  # With more than this part of the claims off it, a unit is no better than any.
_DIGITS = 1e-9  # A remainder this small beside the amounts ends Euclid's algorithm.
_CLEAR_OF_NOISE = 100  # A divisor under this many such remainders is one that round-off made.
_UNIT_DIGITS = 6  # Two units that agree to so many digits are one.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples fill an interval evenly, and share no period.


class SpreadRisk(NamedTuple):
    """A risk that is seldom at its likeliest value, so that it is nothing like a rare claim."""

    amounts: FloatArray
    """Above its least."""
    masses: FloatArray
    atoms: FloatArray
    """The masses that are those of atoms, and 0 for the others."""


class ClaimSample(NamedTuple):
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

    def times(self, factor: float) -> "ClaimSample":
        """For that many times as many claims, of which none is then of a risk that stands out."""
        if factor == 1:
            return self
        scaled = self._replace(claims=factor * self.claims, mean=factor * self.mean)
        return scaled._replace(spread_risks=[], is_spread=np.zeros_like(self.is_spread))


def _drawn(weights: FloatArray) -> IntArray:
    """A systematic sample, so that a run repeats exactly."""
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
    even &= np.minimum(masses[near[:, 1]], masses[near[:, 3]]) > _FLAT_TOP * masses[near[:, 2]]
    if not even.any():
        return distances, masses
    mode, step = near[even, 2], steps[even, 0]
    variances = np.bincount(owners, masses * distances**2)[owners[mode]]
    distances, masses = distances.copy(), masses * ~np.isin(owners, owners[mode])
    distances[mode], masses[mode] = step, np.minimum(variances / step**2, _MOST_STEPS)
    return distances, masses


def sample_claims(
    claims: Claims,
    repeats: IntArray | FloatArray,
    conditioning: Conditioning,
    state_weights: FloatArray,
) -> ClaimSample:
    """As if each risk were in each state with the chance in `state_weights`."""
    measures, rows = claims.measures, np.arange(claims.measures.rows)
    counts = np.diff(measures.point_starts), np.diff(measures.panel_starts)
    owners = np.concatenate([np.repeat(rows, count) for count in counts])
    amounts = np.concatenate([measures.points, measures.panel_middles])
    radii = np.concatenate([np.zeros(len(measures.points)), measures.panel_radii])
    masses = np.append(measures.point_masses[0], measures.panel_masses[0].sum(axis=1))
    weights = 1.0 * repeats[claims.rows]
    means = np.bincount(owners, masses * amounts, len(rows))
    is_atom = (radii == 0) & (claims.atoms is not None)
    spread_rows, spread_risks = np.zeros(0, np.int64), []
    if claims.counts is None:  # A single risk's claim is any move from its likeliest value.
        heaviest, likeliest = np.zeros((2, len(rows)))
        np.maximum.at(heaviest, owners, masses)
        modes = np.flatnonzero(masses == heaviest[owners])
        likeliest[owners[modes]] = amounts[modes]
        spread_rows = np.flatnonzero((heaviest < 0.5) & (weights == 1))[:_MOST_SPREAD]
        for in_row in (owners == row for row in spread_rows):
            above, chances = amounts[in_row] - amounts[in_row].min(), masses[in_row].clip(0)
            spread_risks.append(SpreadRisk(above, chances, chances * is_atom[in_row]))
        distances = amounts - likeliest[owners]
        amounts, masses = _as_steps(distances, masses, owners, modes, len(measures.points))
    else:
        in_states = _claims_by_state(claims.counts, conditioning.take(claims.rows))
        weights *= claims.counts * (state_weights @ in_states)
    masses = np.maximum(masses, 0) * weights[owners] * ((amounts != 0) | (radii > 0))
    picks = _drawn(masses) if masses.any() else np.zeros(0, np.int64)
    within_panel = 2 * (np.arange(1, len(picks) + 1) * _GOLDEN % 1) - 1
    return ClaimSample(
        distances=np.abs(amounts[picks] + radii[picks] * within_panel),
        claims=float(masses.sum()),
        rates=masses[picks] * is_atom[picks],
        mean=float(weights @ means),
        spread_risks=spread_risks,
        is_spread=np.isin(owners[picks], spread_rows),
        shares_amounts=bool(masses @ (repeats[claims.rows][owners] > _FEW) > masses.sum() / 2),
    )


def _claims_by_state(counts: FloatArray, conditioning: Conditioning) -> FloatArray:
    """(states, rows): about how many claims a random sum has in each state, over its mean count.

    A sum that seldom has a claim has one in a state as often as it is above 0 in that state.
    """
    chance = np.minimum(counts, 1)
    others = conditioning.sfs(chance[:, None])[:-1, :, 0] / chance.clip(TINY)
    others *= _CLAIMS_IN_OTHER_STATES
    return np.vstack([others, last_from_others(conditioning.chances, 1.0, others)])


def _common_divisors(first: FloatArray, second: FloatArray) -> FloatArray:
    """Euclid's algorithm on each pair, where it ends before round-off takes over."""
    noise = _DIGITS * np.maximum(first, second)
    a, b = first, second
    while (going := b > noise).any():
        rest = np.abs(a - b * np.rint(a / np.where(going, b, 1)))
        a, b = np.where(going, b, a), np.where(going, rest, b)
    is_exact = (a > _CLEAR_OF_NOISE * noise) & (first > 0)
    multiples: FloatArray = np.rint(first[is_exact] / a[is_exact]).clip(1)
    return first[is_exact] / multiples


def pooled(samples: Sequence[ClaimSample]) -> ClaimSample | None:
    """One sample for them all, or None if they have no claim."""
    claims, mean = sum(sample.claims for sample in samples), sum(sample.mean for sample in samples)
    if not claims:
        return None
    weights = [np.full(len(sample.distances), sample.claims / _SAMPLE) for sample in samples]
    picks = _drawn(np.concatenate(weights))
    distances = np.concatenate([sample.distances for sample in samples])[picks]
    rates = np.concatenate([sample.rates for sample in samples])[picks]
    # Different risks with one amount make one atom, which the sample then holds several times.
    _, of_pick, tally = np.unique(distances, return_inverse=True, return_counts=True)
    shared = (tally[of_pick] - 1) * (claims / _SAMPLE) * (rates > 0)
    spread_risks = [risk for sample in samples for risk in sample.spread_risks]
    is_spread = np.concatenate([sample.is_spread for sample in samples])[picks]
    in_repeated_rows = sum(sample.claims for sample in samples if sample.shares_amounts) / claims
    coincide = bool(in_repeated_rows + np.mean(shared > _FEW * rates) > 1 / 2)
    rates = np.maximum(rates, shared)
    return ClaimSample(distances, claims, rates, mean, spread_risks, is_spread, coincide)


def decays(sample: ClaimSample, period: float, count: int) -> FloatArray:
    """decay(2π j / period) for j < count, by one FFT of the claims' histogram."""
    length = _OVERSAMPLING * count
    places = sample.distances / period % 1 * length
    bins, upper = np.divmod(places, 1)
    bins = np.concatenate([bins, bins + 1]).astype(np.int64) % length
    histogram = np.bincount(bins, np.concatenate([1 - upper, upper]), length)
    # Splitting a claim between two bins damps its wave by sinc², which is taken back.
    waves = scipy.fft.rfft(histogram)[:count].real / np.sinc(np.arange(count) / length) ** 2
    return np.asarray(
        sample.claims * np.maximum(1 - waves / _SAMPLE, _least_decays(sample, period, count))
    )


def _least_decays(sample: ClaimSample, period: float, count: int) -> FloatArray:
    """For one claim, from 1 - cos(2π t) ≥ 8 t² for turns t up to a half.

    In a long book the claims may all lie in the histogram's first bin, which then cannot show it.
    """
    turns, terms = np.sort(sample.distances) / period, np.arange(count)
    squares = np.append(0.0, np.cumsum(turns**2)) * (8 / _SAMPLE)
    return np.asarray(squares[turns.searchsorted(0.5 / terms.clip(1))] * terms**2)


def round_units(sample: ClaimSample, most_decay: float) -> list[tuple[float, float]]:
    """A few amounts that most claims are multiples of, each with the decay at its frequency."""
    places = (np.arange(2 * _PAIRS) * _GOLDEN % 1 * _SAMPLE).astype(np.int64)
    # Half of the pairs are drawn by size, since a small claim is near a multiple of any unit.
    tried = sample.distances[np.append(places[:_PAIRS], _drawn(sample.distances)[places[_PAIRS:]])]
    units = _common_divisors(tried[::2], tried[1::2])
    units = units[np.unique(np.round(np.log(units), _UNIT_DIGITS), return_index=True)[1]]
    off = 1 - np.cos(2 * math.pi * sample.distances / units[:, None]).mean(axis=1)
    likely = np.flatnonzero((off <= _INCOHERENT) & (off * sample.claims <= most_decay))
    # A step moves a quantile in proportion to its length and to what is left of it.
    best = likely[np.argsort(off[likely] * sample.claims - np.log(units[likely]))][:_MOST_UNITS]
    return [(float(units[i]), float(off[i] * sample.claims)) for i in best]
