"""Random sums of claims."""

import math
from functools import cached_property
from typing import cast

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..dispatch import Dispatcher
from ..errors import InputError, LimitError
from ..families.compound import CompoundFamily
from ..families.counts import Binomial, Count, Listed, Poisson
from ..families.scipy_base import frozen_parameters
from ..numerics.queries import Kind
from ..results.queries import Queries
from ..results.summary import alone
from ..settings import Settings
from .base import BuiltInRisk, Risk, family_of, risk_of
from .convert import RiskLike, as_family

_RTOL = 1e-7  # a tenth of a portfolio's, since moments are integrated from these values
_UNLISTED = 1e-15  # the most mass that a count's table may lump into its last atom


class SolvedCompounds(CompoundFamily):
    """Random sums with their distribution functions, which a single one gets from the methods."""

    @cached_property
    def _queries(self) -> Queries:
        return alone(self, Dispatcher(Settings.resolve()), _RTOL)

    def _lowest_mass(self) -> float:
        """The probability of the least sum."""
        low = self.severity.lows[:, None]
        of_claim = float(self.severity.cdf(low)[0, 0])
        if of_claim and not low.any():  # any number of claims may all be 0
            return math.exp(self.count.log_mgf(math.log(of_claim)))
        fewest, _, chance = self.count.ends()
        return float(chance * of_claim**fewest)

    def _probability(self, kind: Kind, x: FloatArray) -> FloatArray:
        low = self.lows[0]
        below = np.where(x < low, 0.0, self._lowest_mass())
        out = below if kind is Kind.BELOW else 1 - below
        if (x > low).any():
            out[x > low] = self._queries.curve(kind, x[x > low])
        return out

    def cdf(self, x: FloatArray) -> FloatArray:
        return self._probability(Kind.BELOW, x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._probability(Kind.ABOVE, x)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._queries.value_at_risk(q.ravel()).reshape(q.shape)

    def isf(self, q: FloatArray) -> FloatArray:
        return self._queries.isf(q.ravel()).reshape(q.shape)


class Compound(BuiltInRisk, families=(SolvedCompounds,)):
    """The total of N independent claims, where N has the distribution `frequency`.

    `frequency` is any distribution on 0, 1, 2, ...: `scipy.stats.poisson`, `nbinom`, `binom` and
    `bernoulli` have closed forms. On a lattice, `severity` is discretized and then compounded.
    """

    def __init__(self, frequency: RiskLike, severity: RiskLike) -> None:
        claim = as_family(severity)
        super().__init__(SolvedCompounds(_as_count(frequency), claim))

    @property
    def severity(self) -> Risk:
        """The size of one claim."""
        return risk_of(cast(CompoundFamily, family_of(self)).severity)


def _as_count(frequency: RiskLike) -> Count:
    if isinstance(frequency, Count):
        return frequency
    if isinstance(frequency, int | float):
        raise InputError(
            f"frequency must be a distribution, not the number {frequency}; "
            f"for a Poisson count with that mean write scipy.stats.poisson({frequency})"
        )
    match frozen_parameters(frequency):
        case "poisson", (mean,), 0.0, _:
            return Poisson(mean)
        case "bernoulli", (p,), 0.0, _:
            return Binomial(1.0, p)
        case "binom", (n, p), 0.0, _:
            return Binomial(n, p if n else 0.0)
        case "nbinom", (n, p), 0.0, _:
            return Binomial(-n, 1 - 1 / p)
    return _listed(frequency)


def _listed(frequency: RiskLike) -> Count:
    law = as_family(frequency)
    step = law.lattice_span() if law.traits.lists_all_mass else None
    if step is None or step != round(step):
        raise InputError(
            "frequency must be a distribution on 0, 1, 2, ..., such as scipy.stats.poisson(3) "
            "or Discrete([0.9, 0.1]); the severity comes second"
        )
    if law.highs[0] == math.inf and law.atoms().masses[0, -1] > _UNLISTED:
        raise LimitError("the frequency's tail is too long to tabulate; cap it with a Layer")
    count = Listed(law)
    return Binomial(1.0, count.mean()) if law.highs[0] <= 1 else count
