"""Copulas that treat all risks alike, so that only the number of ones in I matters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray, IntArray
from fastfgm_kernels.balanced import Balanced
from fastfgm_kernels.forms import Counts, Form
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .base import BuiltInCopula, subset_theta
from .rank_law import RankLaw

_FEW_RISKS = 24  # up to here the recursion costs no more than END's own form, and never cancels
_EXACT_MEAN = 1e-15  # a mean of the count this near d / 2, relatively, is round-off
_ROUND_OFF = Fraction(1, 10**12)  # of the terms of a probability, which may be that far under 0


def _krawtchouk(d: int, k: int) -> list[int]:
    """For n = 0..d ones, the sum of ∏ (1 - 2 I) over all subsets of size k. Integers are exact."""
    values = [0, math.comb(d, k)]
    for n in range(d):
        values.append(((d - 2 * k) * values[-1] - n * values[-2]) // (d - n))
    return values[1:]


@dataclass(frozen=True, eq=False)
class CountLaw(RankLaw):
    count_pmf: FloatArray
    """The probabilities of 0..d ones, which are then placed at random."""

    def form(self, rows: IntArray, exact: bool) -> Form:
        return Counts(rows, self.count_pmf, exact)

    def theta(self, subset: IntArray) -> float:
        if len(subset) == 2:
            excess = self.d - 2.0 * np.arange(self.d + 1)
            return float(self.count_pmf @ (excess**2 - self.d) / (self.d * (self.d - 1.0)))
        terms = _krawtchouk(self.d, len(subset))
        return float(self.count_pmf @ [term / terms[0] for term in terms])

    @property
    def _of_a_pair(self) -> float:
        return subset_theta(self, np.arange(min(self.d, 2)))

    def pair_thetas(self) -> FloatArray:
        return np.full((self.d, self.d), self._of_a_pair)

    def pair_sum(self, g: FloatArray) -> float:
        return self._of_a_pair * float(g.sum() ** 2 - (g * g).sum()) / 2

    def draw(self, n: int, rng: np.random.Generator) -> BoolArray:
        ones = rng.choice(self.d + 1, n, p=self.count_pmf)
        return rng.permuted(np.arange(self.d) < ones[:, None], axis=1)


class HalfLaw(CountLaw):
    """d / 2 ones, or either nearest number if d is odd (the paper's Theorem 7)."""

    def form(self, rows: IntArray, exact: bool) -> Form:
        return super().form(rows, exact) if self.d <= _FEW_RISKS else Balanced(rows, exact)

    def theta(self, subset: IntArray) -> float:
        even = self.d + self.d % 2
        factors = (-j / (even - j) for j in range(1, len(subset), 2))
        return 0.0 if len(subset) % 2 else math.prod(factors)


class _Counted(BuiltInCopula):
    def __init__(self, law: CountLaw) -> None:
        super().__init__(law)
        self._count_pmf = checks.frozen(law.count_pmf)

    @property
    def count_pmf(self) -> FloatArray:
        """The probabilities of 0..d ones in I."""
        return self._count_pmf


class END(_Counted):
    """Extreme negative dependence: half of the risks, picked at random, take the maximum.

    It gives the safest sum of all exchangeable FGM copulas, though not of all FGM copulas.

    Examples:
        >>> fgm.END(4).spearman()[0].round(3)
        array([ 1.   , -0.111, -0.111, -0.111])
    """

    def __init__(self, d: int) -> None:
        d = checks.whole(d, "d")
        pmf = np.zeros(d + 1)
        pmf[d // 2] += 0.5
        pmf[(d + 1) // 2] += 0.5
        super().__init__(HalfLaw(d, pmf))


class Exchangeable(_Counted):
    """An exchangeable copula: count_pmf[n] is the probability that n of the d risks are maxima.

    The mean of that count must be d / 2.

    Examples:
        >>> round(fgm.Exchangeable([0.4, 0.2, 0.4]).theta([0, 1]), 6)
        0.6
    """

    _thetas: Mapping[int, float] = {}

    def __init__(self, count_pmf: ArrayLike) -> None:
        pmf = checks.masses(count_pmf, "count_pmf")
        if (d := len(pmf) - 1) < 1:
            raise InputError("count_pmf needs d + 1 entries, for 0..d ones")
        offsets = np.arange(d + 1) / d - 0.5
        gap = pmf @ offsets
        if abs(gap) > _EXACT_MEAN:  # typed rounding must not change the risks' own distributions
            spread = max(float(pmf @ (offsets - gap) ** 2), TINY)
            pmf = pmf * (1 - (offsets - gap) * gap / spread)
        if abs(gap) > checks.rounding_slack(d + 1) or pmf.min() < 0:
            raise InputError(
                f"the mean of count_pmf is {(gap + 0.5) * d:.9g}, but it must be "
                f"d / 2 = {d / 2:g} for every margin of I to be 1/2"
            )
        super().__init__(CountLaw(d, pmf))

    @classmethod
    def from_theta(cls, d: int, theta: Mapping[int, float]) -> "Exchangeable":
        """The copula with θ = theta[k] for every subset of size k, and 0 for sizes left out.

        Examples:
            >>> fgm.Exchangeable.from_theta(2, {2: 0.6}).count_pmf.round(3)
            array([0.4, 0.2, 0.4])
        """
        d = checks.whole(d, "d")
        if not isinstance(theta, Mapping):
            raise InputError("theta must map subset sizes to values, such as {2: 0.1}")
        # 2 ** d times the probability of one vector with n ones, and the sum of its terms' sizes.
        density, size = [Fraction(1)] * (d + 1), [Fraction(1)] * (d + 1)
        for key, value in theta.items():
            if checks.whole(key, "a subset size", 2) > d:
                raise InputError(f"theta names subsets of size {key}, but d is {d}")
            exact = Fraction(checks.number(value, f"θ_{key}", -1, 1))
            for n, term in enumerate(_krawtchouk(d, int(key))):
                density[n] += exact * term
                size[n] += abs(exact * term)
        pmf, vectors = np.empty(d + 1), 1
        for n in range(d + 1):
            if density[n] < -_ROUND_OFF * size[n]:
                raise InputError(
                    f"theta is outside the valid set: the probability of {n} ones in I would be "
                    "negative; move the values toward 0, or give count_pmf itself"
                )
            pmf[n] = max(density[n], Fraction(0)) * vectors / 2**d
            vectors = vectors * (d - n) // (n + 1)
        copula = cls(pmf)
        copula._thetas = {int(size): float(value) for size, value in theta.items()}
        return copula


def stated_thetas(copula: Exchangeable) -> Mapping[int, float]:
    """By the size of the subset, if it was built from those."""
    return copula._thetas
