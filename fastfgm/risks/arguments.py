"""The numbers that a risk has, by names such as "severity.sigma", and the risk with others."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..families.base import Family
from ..families.claim import ClaimFamily
from ..families.columns import is_number
from ..families.compound import CompoundFamily
from ..families.constant import ConstantFamily
from ..families.counts import Binomial, Count, Poisson
from ..families.custom import CustomFamily
from ..families.erlang import MixedErlangFamily
from ..families.layer import LayerFamily
from ..families.normal import NormalFamily
from ..families.order import OrderFamily
from ..families.scipy_continuous import NamedScipyFamily
from ..families.table import DiscreteFamily
from ..families.treaties import FranchiseFamily, NetFamily
from ..numerics.weights import rebalanced
from .base import BuiltInRisk, Risk, family_of, risk_of
from .compound import Compound
from .convert import as_family
from .derived import Layer, Net, RiskMixture
from .parametric import Exponential, Gamma, Lognormal, ParetoIV, Weibull
from .recipes import UNNAMED, Recipe, ingredient, made, recipe_of

WHOLE_NUMBERS = "count", "reinstatements"
"""The inputs that have no derivative, since they can only be whole."""

_PARAMETRIC = Exponential, Gamma, Lognormal, ParetoIV, Weibull


def _replaced(given: Any, /, **fields: Any) -> Any:
    return dataclasses.replace(given, **fields)


def _with_fields(family: Family, **fields: Any) -> Risk:
    return risk_of(_replaced(family, **fields))


def _of_rank(is_maximum: bool, risk: Any) -> Risk:
    return risk_of(OrderFamily(as_family(risk), is_maximum))


def _one_trial(p: float) -> Binomial:
    if not 0 <= p <= 1:
        raise InputError(f"p must be from 0 to 1, not {p:g}")
    return Binomial(1.0, p)


def _poisson(mu: float) -> Poisson:
    return Poisson(mu)


def _of_family(risk: BuiltInRisk) -> Recipe | None:
    """For a risk that has no recipe of its own, as one that a portfolio gives back has not."""
    family = family_of(risk)
    if isinstance(risk, _PARAMETRIC):
        return Recipe(type(risk), {name: getattr(risk, name) for name in family.__match_args__})
    match family:
        case NormalFamily() | ConstantFamily():
            return Recipe(
                partial(_with_fields, family),
                {name: getattr(family, name) for name in family.__match_args__},
            )
        case MixedErlangFamily():
            return Recipe(partial(_with_fields, family), {"rate": family.rate})
        case DiscreteFamily():
            return Recipe(partial(_with_fields, family), {"span": family.span})
        case NamedScipyFamily(name, parameters):
            from scipy import stats

            found: Recipe = ingredient(getattr(stats, name)(*parameters))
            return found
        case LayerFamily() | FranchiseFamily() | NetFamily():
            make = (
                Net
                if isinstance(family, NetFamily)
                else partial(Layer, franchise=isinstance(family, FranchiseFamily))
            )
            terms = {name: getattr(family, name) for name in ("deductible", "limit", "share")}
            return Recipe(make, {"risk": risk_of(family.inner), **terms})
        case ClaimFamily(inner, chance):
            return Recipe(
                Compound,
                {"frequency": Recipe(_one_trial, {"p": chance}), "severity": risk_of(inner)},
            )
        case CompoundFamily(count, severity):
            return Recipe(Compound, {"frequency": count, "severity": risk_of(severity)})
        case OrderFamily(inner, is_maximum):
            return Recipe(partial(_of_rank, is_maximum), {"risk": risk_of(inner)})
        case CustomFamily():
            return _as_recipe(family.risk)
    return None


def _as_recipe(given: Any) -> Recipe | None:
    """None if it has no arguments that are known."""
    if isinstance(given, Recipe):
        return given
    if isinstance(given, BuiltInRisk):
        return recipe_of(given) or _of_family(given)
    if isinstance(given, Poisson):
        return Recipe(_poisson, {"mu": given.rate})
    if isinstance(given, Count | type) or not dataclasses.is_dataclass(given):
        return None
    fields = (field.name for field in dataclasses.fields(given) if field.init)
    return Recipe(partial(_replaced, given), {name: getattr(given, name) for name in fields})


def _arguments(recipe: Recipe) -> Iterator[tuple[str, str, int | None, Any]]:
    """Each one's shown name, its own name, its place in a list if it is in one, and its value."""
    for name, value in recipe.arguments.items():
        if type(value) is tuple:
            yield from ((f"{name}[{k}]", name, k, own) for k, own in enumerate(value))
        else:
            yield name, name, None, value


def numbers_of(given: Any) -> dict[str, float]:
    """All the finite numbers in an ingredient, but for whole ones."""
    found: dict[str, float] = {}
    for shown, name, _, value in _arguments(recipe) if (recipe := _as_recipe(given)) else ():
        if not is_number(value):
            prefix = "" if name == UNNAMED else f"{shown}."
            found |= {prefix + inner: own for inner, own in numbers_of(value).items()}
        elif math.isfinite(value) and name not in WHOLE_NUMBERS:
            found[shown] = float(value)
    return found


def _changed(given: Any, changes: Mapping[str, float]) -> Any:
    if not changes or (recipe := _as_recipe(given)) is None:
        return made(given)
    arguments = {
        name: list(own) if type(own) is tuple else own for name, own in recipe.arguments.items()
    }
    for shown, name, place, value in _arguments(recipe):
        prefix = "" if name == UNNAMED else f"{shown}."
        inner = {
            key.removeprefix(prefix): own for key, own in changes.items() if key.startswith(prefix)
        }
        new = changes.get(shown, value) if is_number(value) else _changed(value, inner)
        if place is None:
            arguments[name] = new
        else:
            arguments[name][place] = new
    arguments = {
        name: tuple(own) if type(recipe.arguments[name]) is tuple else own
        for name, own in arguments.items()
    }
    if recipe.make is RiskMixture:
        old, new = np.array(recipe.arguments["weights"]), np.array(arguments["weights"])
        arguments["weights"] = tuple(rebalanced(old, new).tolist())
    return recipe.make(**arguments)


def family_with(given: Any, changes: Mapping[str, float]) -> Family:
    """That of an ingredient with those numbers. It raises `InputError` if they make no risk."""
    try:
        return as_family(_changed(given, changes))
    except (ValueError, TypeError, AssertionError) as error:  # A user's class checks as it likes.
        raise InputError(str(error)) from error
