"""Copulas that treat all risks alike, so that only the number of ones in I matters."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from fastfgm_kernels.balanced import Balanced
from fastfgm_kernels.forms import Counts, Form
from fastfgm_kernels.protocol import Array
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import Copula


def _krawtchouk(d: int, k: int) -> list[int]:
    """For n = 0..d ones, the sum of ∏ (1 - 2 I) over all subsets of size k. Integers are exact."""
    values = [0, math.comb(d, k)]
    for n in range(d):
        values.append(((d - 2 * k) * values[-1] - n * values[-2]) // (d - n))
    return values[1:]


class _Counted(Copula):
    _law: Array

    @property
    def count_pmf(self) -> Array:
        """The probabilities of 0..d ones in I."""
        return self._law

    def _pair_thetas(self) -> Array:
        return np.full((self.d, self.d), self._theta(np.arange(2)) if self.d > 1 else 0.0)

    def _pair_sum(self, g: Array) -> float:
        return self.theta(range(min(self.d, 2))) * float(g.sum() ** 2 - (g * g).sum()) / 2

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        ones = rng.choice(self.d + 1, n, p=self._law)
        return rng.permuted(np.arange(self.d) < ones[:, None], axis=1)


class END(_Counted):
    """Extreme negative dependence: half of the risks, picked at random, take the maximum.

    It gives the safest sum of all exchangeable FGM copulas, though not of all FGM copulas.
    """

    def __init__(self, d: int) -> None:
        super().__init__(d)
        law = np.zeros(self.d + 1)
        law[self.d // 2] += 0.5
        law[(self.d + 1) // 2] += 0.5
        self._law = checks.frozen(law)

    def _form(self, rows: Array, exact: bool) -> Form:
        # With few risks the recursion costs no more, and it has no cancellation at all.
        return Counts(rows, self._law, exact) if self.d <= 24 else Balanced(rows, exact)

    def _theta(self, subset: Array) -> float:
        even = self.d + self.d % 2
        factors = (-j / (even - j) for j in range(1, len(subset), 2))
        return 0.0 if len(subset) % 2 else math.prod(factors)


class Exchangeable(_Counted):
    """An exchangeable copula: count_pmf[n] is the probability that n of the d risks are maxima.

    The mean of that count must be d / 2.
    """

    def __init__(self, count_pmf: ArrayLike) -> None:
        law = checks.masses(count_pmf, "count_pmf")
        if len(law) < 2:
            raise InputError("count_pmf needs d + 1 entries, for 0..d ones")
        super().__init__(len(law) - 1)
        offsets = np.arange(len(law)) / self.d - 0.5
        gap = law @ offsets
        if abs(gap) > 1e-15:  # typed rounding must not change the risks' own distributions
            spread = max(float(law @ (offsets - gap) ** 2), 1e-300)
            law = law * (1 - (offsets - gap) * gap / spread)
        if abs(gap) > checks.rounding_slack(len(law)) or law.min() < 0:
            raise InputError(
                f"the mean of count_pmf is {(gap + 0.5) * self.d:.9g}, but it must be "
                f"d / 2 = {self.d / 2:g} for every margin of I to be 1/2"
            )
        self._law = checks.frozen(law)

    @classmethod
    def from_theta(cls, d: int, theta: Mapping[int, float]) -> "Exchangeable":
        """The copula with θ = theta[k] for every subset of size k, and 0 for sizes left out."""
        d = checks.whole(d, "d")
        if not isinstance(theta, Mapping):
            raise InputError("theta must map subset sizes to values, such as {2: 0.1}")
        density, size = [Fraction(1)] * (d + 1), [1.0] * (d + 1)
        for key, value in theta.items():
            if checks.whole(key, "a subset size", 2) > d:
                raise InputError(f"theta names subsets of size {key}, but d is {d}")
            exact = Fraction(checks.number(value, f"θ_{key}", -1, 1))
            for n, term in enumerate(_krawtchouk(d, int(key))):
                density[n] += exact * term
                size[n] += float(min(abs(exact * term), Fraction(10**300)))
        law, ways = np.empty(d + 1), 1
        for n in range(d + 1):
            if density[n] < -1e-12 * size[n]:
                raise InputError(
                    f"theta is outside the valid set: the probability of {n} ones in I would be "
                    "negative; move the values toward 0, or give count_pmf itself"
                )
            law[n] = max(density[n], Fraction(0)) * ways / 2**d
            ways = ways * (d - n) // (n + 1)
        return cls(law)

    def _form(self, rows: Array, exact: bool) -> Form:
        return Counts(rows, self._law, exact)

    def _theta(self, subset: Array) -> float:
        if len(subset) == 2:
            excess = self.d - 2.0 * np.arange(self.d + 1)
            return float(self._law @ (excess**2 - self.d) / (self.d * (self.d - 1.0)))
        terms = _krawtchouk(self.d, len(subset))
        return float(self._law @ [term / terms[0] for term in terms])
