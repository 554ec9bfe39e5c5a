"""What a copula gives a method: the law of the states, given which the risks are independent.

A `RankLaw` has finitely many states, and is summed exactly. A copula with common factors has a
continuum of them, and stands in for itself by a quadrature whose error a `Resolution` sets.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.protocol import Backend

from ..numerics.tolerances import DEFAULT_RTOL
from .common_state import CommonState
from .conditioning import Conditioning

SCRAMBLES = 8
"""The independent sets of quasi-random states, whose spread gives the error of their union."""

FIRST_WIDTH = 0.1
"""See `Resolution.least_width`. It changes no correlation by more than about 1%."""

# Of rtol. A density is taken to be off by 30 times as much as a probability, and must meet it.
# The states' error falls so fast that a small share costs little.
_STATES_SHARE = 1 / 45
_LEAST_PROBABILITY = 1e-9  # The tolerance is promised down to this.
# The first leaves an error of its square. No Gaussian copula is summed with less than the second.
_LOADING_STEP, _LEAST_RESIDUAL = 2e-4, 1e-3
_FIRST_POINTS = 1024  # All scrambles together then give a usual VaR to about 1e-3.


def loading_steps(loadings: FloatArray) -> FloatArray:
    """Those of central differences. A risk's law moves ever faster as its loading nears 1."""
    return _LOADING_STEP * np.maximum((1 - loadings) * (1 + loadings), _LEAST_RESIDUAL)


class Resolution(NamedTuple):
    """How closely a copula with common factors is to be followed."""

    relative: float
    absolute: float
    """A probability p may be off by relative × p + absolute."""
    least_width: float = FIRST_WIDTH
    """If a risk is all but a function of the factors, the copula is *regularized*: it is weakened
    until the risk's normal score has this standard deviation given them."""
    points: int = _FIRST_POINTS
    """The quasi-random states in each scramble."""
    spreads: FloatArray | None = None
    """The rough size of each risk. It turns the quasi-random states toward the total."""

    def sizes(self, d: int) -> FloatArray:
        """The spreads, which are all alike if they are not known."""
        return np.ones(d) if self.spreads is None else self.spreads

    @classmethod
    def of(cls, rtol: float, least_probability: float = _LEAST_PROBABILITY) -> "Resolution":
        return cls(_STATES_SHARE * rtol, _STATES_SHARE * rtol * least_probability)


USUAL_RESOLUTION = Resolution.of(DEFAULT_RTOL)


@dataclass(frozen=True, eq=False)
class StateLaw(ABC):
    """A sum needs `conditioning` and `form` alone. The diagonals of its matrices do not matter."""

    d: int
    labels: tuple[Hashable, ...] | None = field(default=None, kw_only=True)
    """The names of its risks, if it was made from a table that had them."""
    matched_order: int | None = field(default=None, kw_only=True)
    """Its order, if it was chosen for its rank correlations alone, with no thought for its tail."""

    # Sums

    @abstractmethod
    def conditioning(self, rows: IntArray) -> Conditioning:
        """The law of each of a book's rows in each state. Risk k is in the row rows[k]."""

    @abstractmethod
    def form(self, rows: IntArray, exact: bool) -> Form:
        """E ∏ factors[rows[k], I_k], for the risks' states I_k, as a function of the factors.

        Unless `exact`, it may take the value at the frequency 0 to be about 1, and make an absolute
        error that is round-off beside that.
        """

    def common_state(self) -> CommonState | None:
        """One state that makes all the risks independent, if it has one. Long books gain by it."""
        return None

    @abstractmethod
    def covariances(self, values: FloatArray) -> FloatArray:
        """A new matrix of E[values[i, I_i] values[j, I_j]], for (d, states) values of mean 0."""

    def covariance_sum(self, values: FloatArray, rows: IntArray) -> float | None:
        """The sum of those over i < j, for values by row, where there is a short way to it."""
        return None

    @abstractmethod
    def pair_law(self, i: int, j: int) -> FloatArray:
        """(states, states): the joint law of two risks' states."""

    # Derivatives of the contraction, where one pass gives many. Otherwise they are None.

    def loading_slopes(
        self, host: Backend, rows: IntArray, factors: ComplexArray
    ) -> ComplexArray | None:
        """(d, F): those by each risk's loading."""
        return None

    def correlation_slopes(
        self, host: Backend, factors: ComplexArray, weights: ComplexArray
    ) -> FloatArray | None:
        """(Q, d, d): those by each correlation, summed with (Q, F) weights, in their real parts.

        The factors have a row for each risk. Under quasi-random states only the first weights are
        used, and the other results are 0.
        """
        return None

    # The copula itself

    @abstractmethod
    def cdf(self, levels: FloatArray) -> FloatArray:
        """At (n, d) points."""

    @abstractmethod
    def pdf(self, levels: FloatArray) -> FloatArray:
        """At (n, d) points."""

    @abstractmethod
    def spearmans(self) -> FloatArray:
        """A new matrix of Spearman's ρ."""

    @abstractmethod
    def kendalls(self) -> FloatArray:
        """A new matrix of Kendall's τ."""

    def tail_dependences(self, is_upper: bool) -> FloatArray:
        """A new matrix of the coefficients of tail dependence. A bounded density has none."""
        return np.zeros((self.d, self.d))

    @abstractmethod
    def draw_levels(self, n: int, rng: np.random.Generator) -> FloatArray:
        """(n, d) draws from the copula."""

    # Quadrature of the states. The defaults suit a law that needs none.

    def resolved(self, resolution: Resolution) -> "StateLaw":
        """The same copula, with its states at that resolution."""
        return self

    @property
    def resolution(self) -> Resolution | None:
        """None if its sums are exact."""
        return None

    @property
    def sampled_scores(self) -> int:
        """How many normal scores a quasi-random state has. Only replicates show their error."""
        return 0

    @property
    def is_regularized(self) -> bool:
        """Whether it has been weakened, with an error that only a weaker one can show."""
        return False

    @property
    def is_approximate(self) -> bool:
        return bool(self.sampled_scores) or self.is_regularized

    def replicate(self, scramble: int) -> "StateLaw":
        """With one scramble of its quasi-random states in place of all of them."""
        return self
