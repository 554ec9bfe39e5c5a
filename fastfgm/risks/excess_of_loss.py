"""Excess-of-loss treaties, and the towers that are built of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple, TypeAlias

from .. import checks
from ..errors import InputError
from ..families.response import Response
from ..methods.reinsurance.terms import AggregateLayer, YearlyTerms
from ..numerics.tolerances import SAME_AMOUNT
from ..results.display import amount, layer_text


@dataclass(frozen=True)
class ExcessOfLoss:
    """A layer of `limit` above `deductible` on each claim or event, of which `share` is placed.

    The claims' parts in the layer are added up over the year. The first `aggregate_deductible` of
    that total is not paid, and the rest is paid up to (1 + reinstatements) × limit. Both are for
    the whole layer, before the share. `reinstatements` is None if they are unlimited.

    `reinstatement_premium` is what the cedent pays for one whole reinstatement of its share. It is
    an amount, and is paid in proportion to the amount that is reinstated.

    Examples:
        >>> treaty = fgm.ExcessOfLoss(10, 20, reinstatements=1, reinstatement_premium=4)
        >>> claims = fgm.Compound(stats.poisson(3), fgm.Empirical([2, 2, 10, 25, 40]))
        >>> round(claims.mean(), 2), round(claims.net_of(treaty).mean(), 2)
        (47.4, 31.28)
    """

    deductible: float
    limit: float
    share: float = 1.0
    reinstatements: int | None = None
    reinstatement_premium: float = 0.0
    aggregate_deductible: float = 0.0

    def __post_init__(self) -> None:
        checked = checks.layer_terms(self.deductible, self.limit, self.share)._asdict()
        is_unlimited = self.limit == math.inf
        has_count = self.reinstatements not in (None, math.inf)
        checked["reinstatements"] = (
            checks.whole(self.reinstatements, "reinstatements", 0) if has_count else None
        )
        for name in "reinstatement_premium", "aggregate_deductible":
            checked[name] = checks.number(getattr(self, name), name, 0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if is_unlimited and (has_count or self.reinstatement_premium):
            name = "reinstatements" if has_count else "reinstatement_premium"
            raise InputError(f"{name} needs a limit, since an unlimited layer is never used up")
        if self.reinstatements == 0 and self.reinstatement_premium:
            raise InputError(
                "reinstatement_premium is never paid, since reinstatements is 0; leave it out, or "
                "allow a reinstatement"
            )

    def __str__(self) -> str:
        terms = [layer_text(self.deductible, self.limit, self.share)]
        if (count := self.reinstatements) is not None or self.reinstatement_premium:
            price = f" at {amount(self.reinstatement_premium)}" * bool(self.reinstatement_premium)
            number = "unlimited" if count is None else count or "no"
            terms.append(f"{number} reinstatement{'s' * (count != 1)}{price}")
        if self.aggregate_deductible:
            terms.append(f"aggregate deductible {amount(self.aggregate_deductible)}")
        return ", ".join(terms)


Treaties: TypeAlias = ExcessOfLoss | Iterable[ExcessOfLoss]

_Slab: TypeAlias = tuple[float, float, float]
"""A start, a width and a weight, as `Response.of_layers` takes them."""


class Cover(NamedTuple):
    """A treaty's terms on the year's total of the claims' parts in its layer."""

    deductible: float
    limit: float
    recovery: _Slab
    premium: _Slab
    title: str

    @classmethod
    def of(cls, treaty: ExcessOfLoss) -> "Cover":
        start, limit = treaty.aggregate_deductible, treaty.limit
        reinstated = math.inf if treaty.reinstatements is None else treaty.reinstatements * limit
        recovery = start, reinstated + limit, treaty.share
        premium = start, reinstated, treaty.reinstatement_premium / limit
        return cls(treaty.deductible, limit, recovery, premium, str(treaty))


class Tower(NamedTuple):
    """Layers on the same claims. Two that overlap are shares of one layer."""

    covers: tuple[Cover, ...]

    @classmethod
    def of(cls, treaties: Treaties) -> "Tower":
        given = list(treaties) if isinstance(treaties, Iterable) else [treaties]
        if not given or not all(isinstance(treaty, ExcessOfLoss) for treaty in given):
            raise InputError("a treaty must be an ExcessOfLoss, or a list of them for a tower")
        tower = cls(tuple(map(Cover.of, given)))
        for (lower, *_), (upper, *_) in pairwise(tower._layers()):
            if (lower.deductible + lower.limit) * (1 - SAME_AMOUNT) > upper.deductible:
                raise InputError(
                    f"the layers {lower.title} and {upper.title} overlap, so a loss would be "
                    "recovered twice; each deductible is from the ground up, and must be at or "
                    "above the top of the layer under it"
                )
        for covers in tower._layers():
            if (placed := sum(cover.recovery[2] for cover in covers)) > 1 + SAME_AMOUNT:
                layer = layer_text(covers[0].deductible, covers[0].limit, 1)
                raise InputError(f"the shares of {layer} add up to {placed:.6g}, which is over 1")
        return tower

    def _layers(self) -> list[list[Cover]]:
        in_order = sorted(self.covers, key=lambda cover: cover[:2])
        return [list(covers) for _, covers in groupby(in_order, key=lambda cover: cover[:2])]

    def terms(self, is_net: bool) -> YearlyTerms:
        """A layer whose terms are straight in its total is a term on each claim."""
        own, sign = (1.0, -1.0) if is_net else (0.0, 1.0)
        on_each, layers = list[_Slab](), []
        for covers in self._layers():
            slabs = [(*cover.recovery[:2], sign * cover.recovery[2]) for cover in covers]
            response = Response.of_layers(own, slabs + [c.premium for c in covers if is_net])
            deductible, limit, *_ = covers[0]
            if is_bent := response.knots[-1] > 0:
                layers.append(AggregateLayer(deductible, limit, response))
            on_each.append((deductible, limit, (0.0 if is_bent else response.slopes[-1]) - own))
        return YearlyTerms(Response.of_layers(own, on_each), tuple(layers))

    def __str__(self) -> str:
        return "; ".join(cover.title for cover in self.covers)
