"""How coarse the atoms of a sum are near an amount.

A sum of several claims from a few unrelated amounts has a transform that is nearly 0 at most
frequencies, with tall peaks at the rare ones where the amounts agree. No series or scan of a
practical length need hold such a peak. But by Parseval's theorem their mean square is known: it is
the sum of the squares of the atoms' masses.

The *grain* at x is that sum per unit of amount, over the square of the density. Equal atoms at even
steps have their step as their grain. Atoms that fall at random, and are smeared by a series of
J terms and period L, leave the cdf off by about density × sqrt(grain × L / (2 π² J)).
"""

import math

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray
from scipy import special

from .claim_sample import ClaimSample, SpreadRisk

_NO_GRAIN = -70.0  # The log of a chance of two equal outcomes that no tolerance could show.
_NEWTON_STEPS = 8  # The function is nearly straight, and two digits are enough.
_LONGEST_STEP = 8.0  # The log of the most by which one such step multiplies a probability.
# Over the sum's spread, the further tilts at which the sum of squares is bounded.
_STEEPER = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 9, 13, 18])
_STEEPEST = 300.0  # exp() overflows at 709, and the rates have been tilted already.


class _TiltedSum:
    """The independent components of a sum up to `total`: Poisson claims, and spread risks."""

    def __init__(self, claims: ClaimSample, total: float) -> None:
        usable = (claims.distances > 0) & (claims.distances <= total) & ~claims.is_spread
        self.amounts, firsts, tally = np.unique(
            claims.distances[usable], return_index=True, return_counts=True
        )
        self.rates = tally * (claims.claims / len(claims.distances))
        """The mean number of claims that each amount stands for."""
        self.atom_rates = claims.rates[usable][firsts]
        self.spread_risks = [
            SpreadRisk(*(column[risk.amounts <= total] for column in risk))
            for risk in claims.spread_risks
        ]
        each = self.amounts, *(risk.amounts for risk in self.spread_risks)
        self.largest = max(amounts.max(initial=0) for amounts in each)

    def tilt(self, t: float) -> None:
        """Weigh each outcome by exp(t × its sum), and rescale."""
        factors = np.exp(t * self.amounts)
        self.rates, self.atom_rates = self.rates * factors, self.atom_rates * factors
        for number, (amounts, masses, atoms) in enumerate(self.spread_risks):
            factors = np.exp(t * amounts)
            factors /= masses @ factors
            self.spread_risks[number] = SpreadRisk(amounts, masses * factors, atoms * factors)

    def mean_and_variance(self) -> tuple[float, float]:
        mean, variance = self.rates @ self.amounts, self.rates @ self.amounts**2
        for amounts, masses, _ in self.spread_risks:
            centre = masses @ amounts
            mean, variance = mean + centre, variance + masses @ (amounts - centre) ** 2
        return float(mean), float(variance)

    def log_squares(self, t: FloatArray) -> FloatArray:
        """log Σ mass² exp(t × amount), over the atoms of the sum.

        An amount a that comes a Poisson(λ) number of times gives exp(-2λ) I₀(2λ exp(t a / 2)).
        """
        held = self.atom_rates > 0
        exponents = np.minimum(np.outer(t, self.amounts[held] / 2), _STEEPEST)
        z = 2 * self.atom_rates[held] * np.exp(exponents)
        logs = (np.log(special.i0e(z)) + z) @ (self.rates[held] / self.atom_rates[held])
        for amounts, _, atoms in self.spread_risks:
            logs += np.log(np.exp(np.minimum(np.outer(t, amounts), _STEEPEST)) @ atoms**2 + TINY)
        return np.asarray(logs - 2 * self.rates.sum())


def _grain(claims: ClaimSample, total: float) -> float:
    """By saddle points, where the sum is `total` above its origin. Good to a factor of ten."""
    tilted = _TiltedSum(claims, total)
    if not tilted.largest:
        return 0.0
    for _ in range(_NEWTON_STEPS):
        mean, variance = tilted.mean_and_variance()
        if not variance:
            return 0.0
        longest = _LONGEST_STEP / tilted.largest
        tilted.tilt(min(max(math.log(total / mean) * mean / variance, -longest), longest))
    spread = math.sqrt(tilted.mean_and_variance()[1])
    if not spread or tilted.log_squares(np.zeros(1))[0] < _NO_GRAIN:
        return 0.0
    steeper = _STEEPER / spread
    least = (tilted.log_squares(steeper) - steeper * total).min()
    return 2 * math.sqrt(math.pi) * spread * math.exp(least)


class Grain:
    """The grain of one sum, found at multiples of `step` as they are asked for."""

    def __init__(self, claims: ClaimSample, step: float) -> None:
        self._claims, self._step, self._known = claims, step, dict[int, float]()
        others = claims.distances[~claims.is_spread].sum() * claims.claims / len(claims.distances)
        spread = sum(risk.masses @ risk.amounts for risk in claims.spread_risks)
        self._origin = claims.mean - float(others + spread)

    def at(self, x: FloatArray) -> FloatArray:
        places = np.rint(x / self._step).astype(np.int64).tolist()
        for place in set(places) - set(self._known):
            total = place * self._step - self._origin
            self._known[place] = _grain(self._claims, total) if total > 0 else 0.0
        return np.array([self._known[place] for place in places])
