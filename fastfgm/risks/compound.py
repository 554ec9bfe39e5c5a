"""Random sums of claims."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from numpy.typing import ArrayLike

from ..dispatch import Dispatcher
from ..errors import InputError
from ..families.compound import CompoundFamily
from ..families.counts import Poisson
from ..families.largest import LargestClaimFamily
from ..numerics.queries import Kind
from ..results.queries import Queries
from ..results.standalone import alone
from ..settings import Settings
from .base import BuiltInRisk, Risk, family_of, risk_of
from .convert import RiskLike, as_family
from .counts import as_count
from .events import pooled_events
from .excess_of_loss import Tower, Treaties
from .recipes import with_recipe
from .reinsured import layer_figures, side_of

if TYPE_CHECKING:
    import pandas as pd

_RTOL = 1e-7  # a tenth of a portfolio's, since moments are integrated from these values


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

    `frequency` is any risk on 0, 1, 2, ..., such as a `Compound`, a `RiskMixture` or a
    `ZeroModified`. `scipy.stats.poisson`, `nbinom`, `binom` and `bernoulli` have closed forms. On a
    lattice, `severity` is discretized and then compounded.

    Examples:
        >>> claims = fgm.Compound(stats.poisson(3), fgm.Exponential(rate=0.01))
        >>> claims.mean()
        300.0
    """

    def __init__(self, frequency: RiskLike, severity: RiskLike) -> None:
        claim = as_family(severity)
        if claim.is_signed:
            raise InputError(
                "severity can be negative, but a random sum takes claims of 0 or more; make the "
                "recoveries a risk of their own, as Scaled(Compound(...), -1)"
            )
        super().__init__(SolvedCompounds(as_count(frequency), claim))
        with_recipe(self, Compound, frequency=frequency, severity=severity)

    @property
    def severity(self) -> Risk:
        """The size of one claim."""
        return risk_of(compound_of(self).severity)

    @classmethod
    def from_events(
        cls,
        rates: ArrayLike,
        means: ArrayLike,
        sds: ArrayLike | None = None,
        exposures: ArrayLike | None = None,
    ) -> "Compound":
        """A year's total from an event loss table, in which each event comes at a Poisson rate.

        An event's loss is its mean, unless it has a standard deviation. It is then beta on
        (0, exposure), or gamma if there is no exposure.

        Examples:
            >>> fgm.Compound.from_events(rates=[0.1, 0.05], means=[100, 200]).mean()
            20.0
        """
        rate, loss = pooled_events(rates, means, sds, exposures)
        return cls(Poisson(rate), risk_of(loss))

    def net_of(self, treaty: Treaties) -> Risk:
        """The total less what the treaty pays, plus its reinstatement premiums. A list is a tower.

        Examples:
            >>> round(claims.net_of(fgm.ExcessOfLoss(200, 100, reinstatements=0)).mean(), 2)
            277.17
        """
        return _side(self, treaty, is_net=True)

    def ceded_to(self, treaty: Treaties) -> Risk:
        """What the treaty or tower pays, before any reinstatement premiums.

        Examples:
            >>> round(claims.ceded_to(fgm.ExcessOfLoss(200, 100, reinstatements=0)).mean(), 2)
            22.83
        """
        return _side(self, treaty, is_net=False)

    def layer_summary(self, treaty: Treaties) -> "pd.DataFrame":
        """A row for each layer, in the order given.

        The columns are `expected_recovery`, `expected_reinstatement_premium`, `chance_hit`, which
        is that of any payment in a year, and `chance_exhausted`, which is that of the whole cover.

        Examples:
            >>> layers = claims.layer_summary(fgm.ExcessOfLoss(200, 100, reinstatements=0))
            >>> layers[["chance_hit", "chance_exhausted"]].round(4).values
            array([[0.3337, 0.1476]])
        """
        import pandas as pd

        rows = [layer_figures(compound_of(self), cover) for cover in Tower.of(treaty).covers]
        return pd.DataFrame(rows).set_index("layer")

    def largest_claim(self) -> Risk:
        """The largest of the claims, or 0 if there is none. Its `sf` is the occurrence curve.

        Examples:
            >>> round(claims.largest_claim().sf(500), 4)
            0.02
        """
        family = compound_of(self)
        return risk_of(LargestClaimFamily(family.severity, family.count))


def _side(unnamed: Compound, treaty: Treaties, is_net: bool) -> Risk:
    """The claims' numbers keep their names. See `recipes.UNNAMED`."""
    treaty = list(treaty) if isinstance(treaty, Iterable) else treaty
    risk = risk_of(side_of(compound_of(unnamed), Tower.of(treaty), is_net))
    with_recipe(risk, _side, unnamed=unnamed, treaty=treaty, is_net=is_net)
    return risk


def compound_of(risk: Compound) -> CompoundFamily:
    return cast(CompoundFamily, family_of(risk))
