"""Risks that are built on others: layers and mixtures."""

import math
from collections.abc import Iterable

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..families.layer import LayerFamily
from ..families.mixture import MixtureFamily
from .base import BuiltInRisk, Parameter, Risk, family_of, risk_of
from .convert import RiskLike, as_family


class Layer(BuiltInRisk, families=(LayerFamily,)):
    """share * min(max(X - deductible, 0), limit), where X is `risk`.

    `limit` is the layer's width. As a `Compound`'s severity it applies to each claim; around a
    `Compound` it applies to the total.
    """

    deductible = Parameter[float]()
    limit = Parameter[float]()
    share = Parameter[float]()

    def __init__(
        self, risk: RiskLike, deductible: float = 0.0, limit: float = math.inf, share: float = 1.0
    ) -> None:
        inner, deductible = as_family(risk), checks.number(deductible, "deductible", 0)
        limit = math.inf if limit == math.inf else checks.positive(limit, "limit")
        share = checks.number(checks.positive(share, "share"), "share", 0, 1)
        has_cuts = deductible > 0 or limit < math.inf
        super().__init__(LayerFamily(inner, deductible, limit, share, has_cuts))

    @property
    def risk(self) -> Risk:
        """The loss from the ground up."""
        return risk_of(family_of(self).parts[0])


class RiskMixture(BuiltInRisk, families=(MixtureFamily,)):
    """risks[i] with probability weights[i]."""

    weights = Parameter[tuple[float, ...]]()

    def __init__(self, risks: Iterable[RiskLike], weights: ArrayLike) -> None:
        parts = [as_family(risk) for risk in risks] if isinstance(risks, Iterable) else []
        shares = checks.masses(weights, "weights")
        if len(shares) != len(parts):
            raise InputError(f"there are {len(parts)} risks but {len(shares)} weights")
        used = tuple(part for part, share in zip(parts, shares, strict=True) if share)
        super().__init__(MixtureFamily(used, tuple(shares[shares > 0].tolist())))

    @property
    def risks(self) -> tuple[Risk, ...]:
        """Those whose weight is above 0."""
        return tuple(map(risk_of, family_of(self).parts))
