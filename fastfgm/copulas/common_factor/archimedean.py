"""The Gumbel and Clayton copulas."""

from ... import checks
from ...errors import InputError
from ..base import BuiltInCopula
from ..markov import ChainLaw
from ..state_law import StateLaw
from .archimedean_law import ArchimedeanLaw
from .generators import Clayton, Generator, Gumbel

_MOST_THETA = 1e4  # Kendall's τ is then 0.9999 or so, and no use is served by more.


def _law(d: int, generator: Generator, is_flipped: bool = False) -> StateLaw:
    if generator.theta == generator.independent_theta:
        return ChainLaw(d, 0.0)
    return ArchimedeanLaw(d, generator, is_flipped)


class GumbelCopula(BuiltInCopula):
    """`d` risks whose large losses come together. Kendall's τ is 1 - 1 / theta, for theta ≥ 1.

    Examples:
        >>> copula = fgm.GumbelCopula(2, theta=2)
        >>> copula.kendall()[0], copula.tail_dependence()[0].round(3)
        (array([1. , 0.5]), array([1.   , 0.586]))
    """

    def __init__(self, d: int, theta: float) -> None:
        self._theta = checks.number(theta, "a Gumbel copula's theta", 1, _MOST_THETA)
        super().__init__(_law(checks.whole(d, "d"), Gumbel(self._theta)))

    @property
    def theta(self) -> float:  # type: ignore[override]
        """The copula's parameter."""
        return self._theta

    def __repr__(self) -> str:
        return f"GumbelCopula(d={self.d}, theta={self.theta:g})"


class ClaytonCopula(BuiltInCopula):
    """`d` risks whose small losses come together, or their large ones if it is `flipped`.

    Kendall's τ is theta / (theta + 2), for theta ≥ 0.

    Examples:
        >>> fgm.ClaytonCopula(2, theta=1).tail_dependence("lower")[0]
        array([1. , 0.5])
        >>> fgm.ClaytonCopula(2, theta=1, flipped=True).tail_dependence()[0]
        array([1. , 0.5])
    """

    def __init__(self, d: int, theta: float, flipped: bool = False) -> None:
        self._theta = checks.number(theta, "a Clayton copula's theta", 0, _MOST_THETA)
        if flipped not in (True, False):
            raise InputError(f"flipped must be True or False, not {flipped!r}")
        self._flipped = bool(flipped)
        super().__init__(_law(checks.whole(d, "d"), Clayton(self._theta), self._flipped))

    @property
    def theta(self) -> float:  # type: ignore[override]
        """The copula's parameter."""
        return self._theta

    @property
    def flipped(self) -> bool:
        """Whether it joins large losses."""
        return self._flipped

    def __repr__(self) -> str:
        return f"ClaytonCopula(d={self.d}, theta={self.theta:g}{', flipped=True' * self.flipped})"
