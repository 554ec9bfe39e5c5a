"""How a risk was built, so that it can be built again with one number changed.

A family forgets some of that, such as the terms of a treaty, so the risks that wrap others keep a
`Recipe`. Its arguments are *ingredients*: numbers, risks, other recipes, and lists of those.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..families.scipy_base import ScipyDistribution, frozen_parameters
from .base import BuiltInRisk, Risk, risk_of
from .convert import as_family


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    make: Callable[..., Any]
    """It takes the arguments by name, once any recipes among them have been made."""
    arguments: Mapping[str, Any]


_RECIPE = "_recipe"

UNNAMED = "unnamed"
"""The numbers of an argument of this name go by their own names alone."""


def with_recipe(built: Risk, make: Callable[..., Any], /, **arguments: Any) -> None:
    keep_recipe(built, Recipe(make, {name: ingredient(own) for name, own in arguments.items()}))


def keep_recipe(built: Risk, recipe: Recipe) -> None:
    vars(built)[_RECIPE] = recipe


def recipe_of(risk: BuiltInRisk) -> Recipe | None:
    found: Recipe | None = vars(risk).get(_RECIPE)
    return found


def ingredient(given: Any) -> Any:
    """It cannot be changed later by its owner, and is quick to pickle."""
    if isinstance(given, BuiltInRisk | Recipe | float | int | str | None):
        return given
    if isinstance(given, list | tuple):
        return tuple(map(ingredient, given))
    if (frozen := frozen_parameters(given)) and frozen.name and not hasattr(given.dist, "xk"):
        return _of_scipy(frozen.name, given)
    if dataclasses.is_dataclass(given):
        return copy.copy(given)
    return risk_of(as_family(given)) if hasattr(given, "cdf") else given


def _frozen(name: str, fixed: Mapping[str, float], **arguments: float) -> ScipyDistribution:
    from scipy import stats

    return getattr(stats, name)(**fixed, **arguments)


@lru_cache(maxsize=256)
def _is_whole(name: str, argument: str, others: tuple[tuple[str, float], ...]) -> bool:
    """Whether SciPy allows that argument of a discrete law only whole values."""
    from scipy import stats

    values = dict(others)
    values[argument] += 0.5
    return argument == "loc" or bool(np.isnan(getattr(stats, name).support(**values)[0]))


def _of_scipy(name: str, given: ScipyDistribution) -> Recipe:
    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {
        key: float(own) for key, own in (*zip(names, given.args, strict=False), *given.kwds.items())
    }
    fixed = {}
    if hasattr(given.dist, "pmf"):
        whole = (key for key, own in values.items() if own.is_integer() and (own > 1 or key != "p"))
        fixed = {key: values[key] for key in whole if _is_whole(name, key, tuple(values.items()))}
    free = {key: own for key, own in values.items() if key not in fixed}
    return Recipe(partial(_frozen, name, fixed), free)


def made(given: Any) -> Any:
    """What an ingredient stands for."""
    if isinstance(given, Recipe):
        return given.make(**{name: made(own) for name, own in given.arguments.items()})
    return tuple(map(made, given)) if type(given) is tuple else given
