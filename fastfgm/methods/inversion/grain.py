"""How coarse the atoms of a sum are near an amount.

A sum of several claims from a few unrelated amounts has a transform that is nearly 0 at most
frequencies, with tall peaks at the rare ones where the amounts agree. No band or scan of a
practical length need hold such a peak. But by Parseval's theorem their mean square is known: it is
the sum of the squares of the atoms' masses.

The *grain* at x is that sum per unit of amount, over the square of the density. Equal atoms at even
steps have their step as their grain. Atoms that fall at random, and are blurred by a series of
J terms and period L, leave the cdf off by about density × sqrt(grain × L / (2 π² J)).
"""

import math

import numpy as np
from fastfgm_kernels.protocol import FloatArray
from scipy import special

from .claim_sample import Sample

_NO_GRAIN = -70.0  # the log of a chance of two equal outcomes that no tolerance could show
_NEWTON_STEPS = 8  # the function is convex and nearly straight, and two digits are enough
_STEEPER = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 9, 13, 18])  # over the spread, for the squares' tilt
_LONGEST_STEP = 8.0  # the log of the most by which one of them multiplies a rate
_STEEPEST = 300.0  # exp() overflows at 709, and the rates have been tilted already


class Grain:
    """By saddle points, for claims that come as a Poisson process. It is good to a factor of ten."""

    def __init__(self, claims: Sample, step: float) -> None:
        """It is found at multiples of `step`."""
        amounts, firsts, tally = np.unique(claims.distances, return_index=True, return_counts=True)
        moved = amounts > 0
        self._amounts, self._atom_rates = amounts[moved], claims.rates[firsts[moved]]
        self._rates = tally[moved] * (claims.claims / len(claims.distances))
        """The mean number of claims that each amount stands for."""
        self._origin = claims.mean - float(self._rates @ self._amounts)
        self._step, self._found = step, dict[int, float]()

    def at(self, x: FloatArray) -> FloatArray:
        places = np.rint(x / self._step).astype(np.int64).tolist()
        for place in set(places) - set(self._found):
            self._found[place] = self._of_total(place * self._step - self._origin)
        return np.array([self._found[place] for place in places])

    def _of_total(self, total: float) -> float:
        count = int(self._amounts.searchsorted(total, "right"))  # no larger claim can be in it
        amounts, rates, atom_rates = (
            own[:count] for own in (self._amounts, self._rates, self._atom_rates)
        )
        if not atom_rates.any():
            return 0.0
        tilted = np.exp(_tilt(amounts, rates, total) * amounts)
        spread = math.sqrt(float(rates * tilted @ amounts**2))
        atoms = atom_rates > 0

        def log_squares(t: FloatArray) -> FloatArray:
            """log Σ mass² exp(t × (amount - total)), over the atoms of the tilted sum.

            An amount a that comes a Poisson(λ) number of times gives exp(-2λ) I₀(2λ exp(t a / 2)).
            """
            exponents = np.minimum(np.outer(t, amounts[atoms] / 2), _STEEPEST)
            z = 2 * (atom_rates * tilted)[atoms] * np.exp(exponents)
            logs = (np.log(special.i0e(z)) + z) @ (rates[atoms] / atom_rates[atoms])
            return np.asarray(logs - 2 * (rates @ tilted) - t * total)

        if log_squares(np.zeros(1))[0] < _NO_GRAIN:
            return 0.0
        return 2 * math.sqrt(math.pi) * spread * math.exp(log_squares(_STEEPER / spread).min())


def _tilt(amounts: FloatArray, rates: FloatArray, total: float) -> float:
    """The t at which claims of these amounts, at rates × exp(t × amount), have a mean `total`."""
    t = 0.0
    for _ in range(_NEWTON_STEPS):
        parts = rates * amounts * np.exp(t * amounts)
        mean = float(parts.sum())
        step = math.log(total / mean) * mean / float(parts @ amounts)
        t += min(step, _LONGEST_STEP / amounts[-1])
    return t
