"""The moments of a portfolio's sum, its risks' covariances and its Laplace transform.

They come from the risks and the copula, and need no distribution of the sum.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from .. import checks, dispatch
from ..checks import Values
from ..copulas.base import reserve_matrix
from ..copulas.markov import ChainLaw
from ..copulas.state_law import StateLaw
from ..dispatch import Dispatcher
from ..errors import InputError
from ..families.records import SecondMoments
from ..methods import choose
from ..methods.book import Book
from ..methods.contraction import Contraction
from ..methods.discretization.moments import state_moments
from ..methods.law import Law, Method
from ..methods.moments.laplace import sum_laplace
from ..methods.moments.sum_moments import central_moment, sum_variance
from ..numerics.moments import missing_moment, shift_moments
from ..settings import Settings
from .moments import expectation

_MOMENTS_RTOL = 1e-7  # The tables of a query at this tolerance give moments to about 1e-9.
_HIGHEST_MOMENT = 100  # 170! overflows, and the series needs room above its order.


class SumMoments:
    """The methods of `Portfolio` that have the same names say what these give."""

    def __init__(self, book: Book, state_law: StateLaw) -> None:
        self._book, self._state_law = book, state_law

    @cached_property
    def _contraction(self) -> Contraction:
        host = dispatch.cpu(Settings.resolve())
        return Contraction(self._state_law, self._book.rows, self._book.repeats, host)

    @cached_property
    def _by_rules(self) -> Law | None:
        """A compound risk has no closed form for its minimum's mean, or for a layer on it."""
        if not self._book.holds_compounds:
            return None
        dispatcher = Dispatcher(Settings.resolve("cpu"))
        # Common factors get rules of their own for each moment, and the means need no copula.
        law = ChainLaw(self._book.d, 0.0) if self._state_law.resolution else self._state_law
        return choose.solve(self._book, law, dispatcher, _MOMENTS_RTOL, method=Method.INVERSION)

    def _second_moments(self, contraction: Contraction) -> SecondMoments:
        return (self._by_rules or self._book).second_moments(contraction.conditioning)

    def _expectation(
        self,
        name: str,
        order: int,
        compute: Callable[[Contraction], FloatArray | float],
        unit: float = 0.0,
    ) -> FloatArray:
        return expectation(self._book, self._contraction, name, order, compute, unit)

    def mean(self) -> float:
        if self._book.left_tail_index <= 1:
            return self.moment(1)
        return self._book.total(self._by_rules.means() if self._by_rules else self._book.means)

    def variance(self) -> float:

        def under(contraction: Contraction) -> float:
            return sum_variance(contraction, self._second_moments(contraction))

        return float(self._expectation("the variance", 2, under))

    def moment(self, m: int, central: bool = False) -> float:
        m = checks.whole(m, "m", 0)
        checks.number(m, "m", 0, _HIGHEST_MOMENT)
        indices = self._book.left_tail_index, self._book.tail_index
        if central and m and min(indices) <= 1:
            raise InputError("central moments are undefined, since a risk's mean is infinite")
        if missing := missing_moment(m, *indices):
            return missing
        if m < 2:
            return 1.0 if m == 0 else 0.0 if central else self.mean()

        def under(contraction: Contraction) -> float:
            families, conditioning = self._book.families, contraction.conditioning
            by_state = np.concatenate(
                [state_moments(family, m, conditioning) for family in families]
            )
            if central:
                return central_moment(contraction, by_state, m)
            centred = np.array([central_moment(contraction, by_state, j) for j in range(m + 1)])
            with np.errstate(over="ignore"):
                return float(shift_moments(centred, self.mean())[m])

        # An odd moment may be 0, so its error is judged beside the standard deviation.
        unit = math.sqrt(self.variance()) ** m if m % 2 and self._state_law.resolution else 0.0
        return float(self._expectation(f"moment {m}", m, under, unit))

    def standardized(self, m: int, name: str) -> float:
        variance = self.variance()
        if not 0 < variance < math.inf:
            raise InputError(f"{name} is undefined, since the sum's variance is {variance:g}")
        return float(self.moment(m, central=True) / variance ** (m / 2))

    def covariance(self) -> FloatArray:
        if min(self._book.left_tail_index, self._book.tail_index) <= 1:
            raise InputError("covariances are undefined, since a risk's mean is infinite")
        reserve_matrix(self._book.d)

        def under(contraction: Contraction) -> FloatArray:
            _, variances, gaps = (
                part[self._book.rows] for part in self._second_moments(contraction)
            )
            matrix = contraction.state_law.covariances(gaps)
            np.fill_diagonal(matrix, variances)
            return matrix

        return self._expectation("a covariance", 2, under)

    def laplace(self, t: ArrayLike) -> Values:
        given = checks.numbers(t, "t")
        if given.size and not 0 <= given.min() <= given.max() < math.inf:
            raise InputError("t must be finite and at least 0")
        values = self._expectation("laplace", 0, partial(sum_laplace, self._book, t=given.ravel()))
        return checks.shaped(values, given)
