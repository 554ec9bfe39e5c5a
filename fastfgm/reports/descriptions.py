"""Risks and copulas in words, for a reader who does not know the library."""

import math

from ..copulas.atoms import Atoms, Table
from ..copulas.base import Copula, order_of
from ..copulas.bernstein import Bernstein
from ..copulas.combined import Blocks, Mixture
from ..copulas.common_factor.archimedean import ClaytonCopula, GumbelCopula
from ..copulas.common_factor.elliptical import GaussianCopula, StudentTCopula, shape_of
from ..copulas.exchangeable import END, Exchangeable
from ..copulas.factor import Factor
from ..copulas.labels import Reordered
from ..copulas.markov import EPD, Independence, Markov
from ..copulas.tree import Tree
from ..families.base import Family
from ..families.claim import ClaimFamily
from ..families.compound import CompoundFamily
from ..families.constant import ConstantFamily
from ..families.counts import Binomial, Count, Poisson
from ..families.exponential import ExponentialFamily
from ..families.gamma import GammaFamily
from ..families.layer import LayerFamily
from ..families.lognormal import LognormalFamily
from ..families.mixture import MixtureFamily
from ..families.normal import NormalFamily
from ..families.pareto import ParetoIVFamily
from ..families.pooled import PooledFamily
from ..families.response import ResponseFamily
from ..families.scaled import NegatedFamily, ScaledFamily
from ..families.table import TableFamily
from ..families.treaties import FranchiseFamily, NetFamily, Treaty
from ..families.weibull import WeibullFamily
from ..fitting.shortfall import strongest_rho
from ..methods.discretization import moments
from ..numerics.order_statistics import FGM
from ..results.display import amount
from ..risks.total import TotalFamily
from ..risks.treaty_side import TreatySideFamily

_BY_MOMENTS = {
    LognormalFamily: "lognormal",
    GammaFamily: "gamma",
    WeibullFamily: "Weibull",
    NormalFamily: "normal",
}
_COPULAS: dict[type[Copula], str] = {
    Independence: "independence",
    EPD: "the strongest positive dependence of its order (EPD)",
    END: "the strongest negative dependence that treats all risks alike (END)",
    Exchangeable: "exchangeable: all pairs alike",
    Factor: "one common driver",
    Bernstein: "given by a list of outcomes of the ranks, such as a history's own",
    Tree: "a tree of linked pairs",
    Blocks: "independent groups",
    Mixture: "a mixture of copulas",
    Atoms: "given by a list of outcomes of the ranks",
    Table: "general, with a parameter for each set of risks",
}


def of_copula(copula: Copula) -> str:
    if isinstance(copula, Reordered):
        return of_copula(copula.original)
    text = _COPULAS.get(type(copula), f"{type(copula).__name__.lower()} parameters")
    match copula:
        case Markov():
            text = f"a Markov chain in the order of the rows, with α = {copula.alpha:g}"
        case GaussianCopula():
            return f"a Gaussian copula of {shape_of(copula)}"
        case StudentTCopula():
            return f"a t copula of {shape_of(copula)}, with {copula.df:.3g} degrees of freedom"
        case GumbelCopula():
            return f"a Gumbel copula with θ = {copula.theta:.4g}"
        case ClaytonCopula():
            return f"a {'flipped ' * copula.flipped}Clayton copula with θ = {copula.theta:.4g}"
    return text if order_of(copula) in (FGM, None) else f"{text}, at order {order_of(copula)}"


def of_limits(copula: Copula) -> str:
    """What no copula of its kind can show."""
    if isinstance(copula, Reordered):
        return of_limits(copula.original)
    if isinstance(copula, GaussianCopula) or (
        isinstance(copula, ClaytonCopula) and not copula.flipped
    ):
        return (
            "This copula has no upper tail dependence: the more extreme a loss, the more seldom "
            "others come with it. A t or Gumbel copula with the same correlations gives more "
            "capital."
        )
    if (order := order_of(copula)) is None:
        return "Capital at a high level depends on the copula's tail, of which data tell little."
    if order == FGM:
        return (
            "FGM copulas give weak dependence only: Spearman's ρ stays within ±1/3, and there is "
            "no tail dependence. For stronger dependence, use a Gaussian, t or Gumbel copula."
        )
    return (
        f"At order {order}, Spearman's ρ stays within ±{strongest_rho(order):.3f}. Far beyond the "
        f"level {1 - 1 / order:.4g}, extreme losses come together ever more seldom: in the limit "
        "there is no tail dependence."
    )


def of_risk(risk: Family) -> str:
    """For a family of one row."""
    match risk:
        case CompoundFamily(count=count, severity=severity):
            return f"{_of_count(count)}, each {of_risk(severity)}"
        case ClaimFamily(inner=inner, chance=chance):
            return f"one claim with probability {100 * chance:g}%, {of_risk(inner)}"
        case LayerFamily():
            whole = "; on the total, " if risk.inner.traits.holds_compounds else ", with "
            return of_risk(risk.inner) + whole + _terms(risk)
        case NetFamily():
            return f"{of_risk(risk.inner)}; net of a layer with {_terms(risk)}"
        case TreatySideFamily(side=side):
            return f"{of_risk(side.gross)}; {risk.title}"
        case ResponseFamily(inner=inner, title=title):
            return f"{of_risk(inner)}; {title}"
        case FranchiseFamily():
            return f"{of_risk(risk.inner)}, under a franchise with {_terms(risk)}"
        case ScaledFamily(inner=inner, factor=factor, shift=shift):
            if isinstance(inner, NegatedFamily):
                inner, factor = inner.inner, -factor
            added = (
                f", {'plus' if shift > 0 else 'less'} {amount(abs(float(shift)))}" if shift else ""
            )
            return of_risk(inner) + (f"; times {factor:g}" if factor != 1 else "") + added
        case TotalFamily(total=total):
            return f"the total of {total.book.d:,} risks under a copula of their own"
        case PooledFamily():
            return f"one of {len(risk.weights):,} events, of mean {amount(risk.mean())} in all"
        case MixtureFamily(components=parts, weights=weights):
            pairs = zip(parts, weights, strict=True)
            return " or ".join(f"({100 * weight:g}%) {of_risk(part)}" for part, weight in pairs)
        case ConstantFamily():
            return f"a fixed sum of {amount(risk.lows[0])}"
        case TableFamily():
            ends = f"from {amount(risk.lows[0])} to {amount(risk.highs[0])}"
            return f"{int((risk.masses > 0).sum()):,} distinct amounts, {ends}"
        case ExponentialFamily():
            return f"exponential of mean {amount(risk.means()[0])}"
        case ParetoIVFamily(alpha=alpha, sigma=sigma, gamma=1.0, mu=0.0):
            return f"Lomax with α = {alpha:g} and scale {amount(float(sigma))}"
    if name := _BY_MOMENTS.get(type(risk)):
        mean, sd = risk.means()[0], math.sqrt(moments.variance(risk))
        return f"{name} of mean {amount(mean)} and standard deviation {amount(sd)}"
    return repr(risk)


def _of_count(count: Count) -> str:
    mean = f"of mean {amount(float(count.mean()))}"
    if isinstance(count, Poisson):
        return f"a Poisson number of claims {mean}"
    kind = "random"
    if isinstance(count, Binomial):
        kind = "binomial" if count.n > 0 else "negative binomial"
    return f"a {kind} number of claims {mean} and variance {amount(float(count.variance()))}"


def _terms(layer: LayerFamily | Treaty) -> str:
    terms = [
        f"deductible {amount(float(layer.deductible))}" if layer.deductible else "",
        f"limit {amount(float(layer.limit))}" if layer.limit < math.inf else "",
        f"share {100 * layer.share:g}%" if layer.share != 1 else "",
    ]
    return ", ".join(filter(None, terms)) or "no terms"
