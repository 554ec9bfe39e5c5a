"""Risks that are built on others: layers, what they leave, changes of scale, and mixtures."""

import math
from collections.abc import Iterable

from numpy.typing import ArrayLike

from .. import checks
from ..copulas.markov import ONE_RISK
from ..errors import InputError
from ..families.constant import ConstantFamily
from ..families.layer import LayerFamily
from ..families.mixture import MixtureFamily
from ..families.scaled import NegatedFamily, ScaledFamily
from ..families.treaties import FranchiseFamily, NetFamily
from ..methods.book import Book
from .base import BuiltInRisk, Parameter, Risk, family_of, risk_of
from .convert import RiskLike, as_family
from .recipes import with_recipe
from .total import Total, TotalFamily


class _Treaty(BuiltInRisk):
    deductible = Parameter[float]()
    limit = Parameter[float]()
    share = Parameter[float]()

    @property
    def risk(self) -> Risk:
        """The loss from the ground up."""
        return risk_of(family_of(self).parts[0])


class Layer(_Treaty, families=(LayerFamily, FranchiseFamily)):
    """share * min(max(X - deductible, 0), limit), where X is `risk`.

    `limit` is the layer's width. As a `Compound`'s severity it applies to each claim; around a
    `Compound` or a `Sum` it applies to the total. With `franchise`, a loss above the deductible is
    paid from the ground up, to at most `limit`.

    Examples:
        >>> fgm.Layer(fgm.Empirical([50, 150, 900]), deductible=100, limit=250).mean()
        100.0
    """

    def __init__(
        self,
        risk: RiskLike,
        deductible: float = 0.0,
        limit: float = math.inf,
        share: float = 1.0,
        franchise: bool = False,
    ) -> None:
        inner, terms = as_family(risk), checks.layer_terms(deductible, limit, share)
        with_recipe(self, Layer, risk=risk, **terms._asdict(), franchise=franchise)
        if franchise not in (True, False):
            raise InputError(f"franchise must be True or False, not {franchise!r}")
        if franchise and inner.traits.holds_compounds:  # no lattice would place the jump exactly
            inner = TotalFamily(Total(Book.of_family(inner), ONE_RISK, repr(inner)))
        has_cuts = terms.deductible > 0 or terms.limit < math.inf or inner.is_signed
        super().__init__(
            FranchiseFamily(inner, *terms) if franchise else LayerFamily(inner, *terms, has_cuts)
        )

    @property
    def franchise(self) -> bool:
        """Whether the deductible is paid too, once it is passed."""
        return isinstance(family_of(self), FranchiseFamily)


class Net(_Treaty, families=(NetFamily,)):
    """X less `Layer(X, deductible, limit, share)`: what is kept once that layer is ceded.

    Examples:
        >>> fgm.Net(fgm.Empirical([50, 150, 1000]), deductible=100, limit=250).mean()
        300.0
    """

    def __init__(
        self, risk: RiskLike, deductible: float = 0.0, limit: float = math.inf, share: float = 1.0
    ) -> None:
        inner, terms = as_family(risk), checks.layer_terms(deductible, limit, share)
        super().__init__(NetFamily(inner, *terms))
        with_recipe(self, Net, risk=risk, **terms._asdict())


class Scaled(BuiltInRisk, families=(ScaledFamily, NegatedFamily)):
    """factor * X + shift, with any signs. Claims less a premium are `Scaled(claims, 1, -premium)`.

    A copula joins the scaled risks, so a negative factor does not reverse the dependence.

    Examples:
        >>> fgm.Scaled(fgm.Exponential(rate=0.01), factor=0.5, shift=-80).mean()
        -30.0
    """

    def __init__(self, risk: RiskLike, factor: float = 1.0, shift: float = 0.0) -> None:
        inner = as_family(risk)
        factor, shift = checks.number(factor, "factor"), checks.number(shift, "shift")
        with_recipe(self, Scaled, risk=risk, factor=factor, shift=shift)
        if factor < 0:
            inner = inner.inner if isinstance(inner, NegatedFamily) else NegatedFamily(inner)
        super().__init__(
            ScaledFamily(inner, abs(factor), shift) if factor else ConstantFamily(shift)
        )


class RiskMixture(BuiltInRisk, families=(MixtureFamily,)):
    """risks[i] with probability weights[i].

    Examples:
        >>> fgm.RiskMixture([fgm.Exponential(1), fgm.Exponential(0.01)], [0.9, 0.1]).mean()
        10.9
    """

    weights = Parameter[tuple[float, ...]]()

    def __init__(self, risks: Iterable[RiskLike], weights: ArrayLike) -> None:
        given = list(risks) if isinstance(risks, Iterable) else []
        parts = [as_family(risk) for risk in given]
        shares = checks.masses(weights, "weights")
        if len(shares) != len(parts):
            raise InputError(f"there are {len(parts)} risks but {len(shares)} weights")
        used = tuple(part for part, share in zip(parts, shares, strict=True) if share)
        super().__init__(MixtureFamily(used, tuple(shares[shares > 0].tolist())))
        with_recipe(self, RiskMixture, risks=given, weights=shares.tolist())

    @property
    def risks(self) -> tuple[Risk, ...]:
        """Those whose weight is above 0."""
        return tuple(map(risk_of, family_of(self).parts))
