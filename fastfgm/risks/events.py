"""The rate and the loss of any event of an event loss table."""

import math

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..families.base import Family
from ..families.beta import BetaFamily
from ..families.constant import ConstantFamily
from ..families.gamma import GammaFamily
from ..families.mixture import MixtureFamily
from ..families.pooled import PooledFamily
from ..families.table import EmpiricalFamily

_LEAST_CV = 1e-7  # a loss that varies less is fixed, to well within the default tolerance


class EventError(InputError):
    """A fault in one event, by its place in the table."""

    def __init__(self, place: int, column: str, cause: str) -> None:
        super().__init__(f"event {place}: {cause}")
        self.place, self.column, self.cause = place, column, cause

    def __reduce__(self) -> tuple[object, ...]:
        return EventError, (self.place, self.column, self.cause)


def pooled_events(
    rates: ArrayLike, means: ArrayLike, sds: ArrayLike | None, exposures: ArrayLike | None
) -> tuple[float, Family]:
    """The total rate of the events that cause a loss, and the loss of one of them."""
    rate = checks.amounts(rates, "rates", signed=True)
    mean, sd, exposure = (
        np.full(len(rate), default) if given is None else _like(rate, given, name)
        for given, name, default in (
            (means, "means", 0.0),
            (sds, "sds", 0.0),
            (exposures, "exposures", math.inf),
        )
    )
    _check(rate, mean, sd, exposure)
    counts = (rate > 0) & (mean > 0)
    if not counts.any():
        return 0.0, ConstantFamily(0.0)
    varies, is_capped = sd > _LEAST_CV * mean, exposure < math.inf
    parts, totals = [], []
    for chosen in counts & ~varies, counts & varies & is_capped, counts & varies & ~is_capped:
        if chosen.any():
            totals.append(math.fsum(rate[chosen]))
            parts.append(
                _loss(
                    rate[chosen] / totals[-1], mean[chosen], (sd * varies)[chosen], exposure[chosen]
                )
            )
    total = math.fsum(totals)
    if len(parts) == 1:
        return total, parts[0]
    return total, MixtureFamily(tuple(parts), tuple(own / total for own in totals))


def _like(rates: FloatArray, given: ArrayLike, name: str) -> FloatArray:
    found = checks.amounts(given, name, signed=True)
    if len(found) != len(rates):
        raise InputError(f"there are {len(rates)} rates but {len(found)} {name}")
    return found


def _check(rate: FloatArray, mean: FloatArray, sd: FloatArray, exposure: FloatArray) -> None:
    def refuse(faulty: BoolArray, column: str, cause: str) -> None:
        for k in np.flatnonzero(faulty)[:1].tolist():
            most = math.sqrt(max(mean[k] * (exposure[k] - mean[k]), 0)) if mean[k] else 0.0
            facts = {"rate": rate[k], "mean": mean[k], "sd": sd[k], "exposure": exposure[k]}
            raise EventError(k, column, cause.format(most=most, **facts))

    for name, values in ("rate", rate), ("mean", mean), ("sd", sd):
        refuse(
            (values < 0) | np.isinf(values),
            name,
            f"its {name} must be finite and 0 or more, not {{{name}:g}}",
        )
    refuse(mean > exposure, "exposure", "its mean, {mean:g}, is above its exposure, {exposure:g}")
    room = mean * np.where(mean > 0, exposure - mean, 0)
    refuse(
        (sd > 0) & (sd * sd >= room),
        "sd",
        "its sd is {sd:g}, but that of a loss with its mean and exposure is under {most:g}",
    )


def _loss(weights: FloatArray, mean: FloatArray, sd: FloatArray, exposure: FloatArray) -> Family:
    """Of events that are all fixed, all beta or all gamma."""
    if not sd.any():
        amounts, at = np.unique(mean, return_inverse=True)
        if len(amounts) == 1:
            return ConstantFamily(float(amounts[0]))
        return EmpiricalFamily(np.asarray(np.bincount(at, weights), float)[None], amounts)
    centre, squared_cv = mean[:, None], (sd / mean)[:, None] ** 2
    if exposure[0] == math.inf:
        return PooledFamily(GammaFamily(1 / squared_cv, centre * squared_cv), weights, sd)
    damage = centre / exposure[:, None]
    a = (1 - damage) / squared_cv - damage
    return PooledFamily(
        BetaFamily(a, a * (1 - damage) / damage, exposure[:, None].copy()), weights, sd
    )
