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
_SINGLE_PRECISION = 1e-6  # Catastrophe models sum their losses in floats of seven digits.
_NOISE_IN_SD = 1e-3  # Of the mean. It is the root of that, since an sd comes from a sum of squares.


def largest_sd(means: FloatArray, exposures: FloatArray) -> FloatArray:
    """That of a loss which is always 0 or its whole exposure."""
    with np.errstate(invalid="ignore"):  # An infinite mean is refused later.
        room = np.where(means > 0, np.maximum(exposures - means, 0), 0)
        return np.sqrt(np.abs(means)) * np.sqrt(room)


def without_round_off(
    means: FloatArray, sds: FloatArray, exposures: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The sds and the exposures, for a model that wrote a sure loss of its exposure inexactly."""
    is_rounded = (exposures < means) & (exposures >= (1 - _SINGLE_PRECISION) * means)
    exposures = np.where(is_rounded, means, exposures)
    is_noise = (sds >= largest_sd(means, exposures)) & (sds <= _NOISE_IN_SD * means)
    return np.where(is_noise, 0.0, sds), exposures


def with_possible_spreads(
    rates: FloatArray, means: FloatArray, sds: FloatArray, exposures: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """A loss between 0 and its exposure varies most if it is always one or the other.

    An event whose sd is past that becomes a fixed loss of its exposure, which comes less often and
    keeps its mean.
    """
    is_past = (sds > 0) & (sds >= largest_sd(means, exposures))
    losses = np.where(is_past, exposures, means)
    rates = rates * np.divide(means, losses, out=np.ones(len(means)), where=is_past)
    return rates, losses, np.where(is_past, 0.0, sds), exposures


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
    sd, exposure = without_round_off(mean, sd, exposure)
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
    most = largest_sd(mean, exposure)

    def refuse(faulty: BoolArray, cause: str) -> None:
        for k in np.flatnonzero(faulty)[:1].tolist():
            facts = {"rate": rate[k], "mean": mean[k], "sd": sd[k], "exposure": exposure[k]}
            raise InputError(f"event {k}: {cause.format(most=most[k], **facts)}")

    for name, values in ("rate", rate), ("mean", mean), ("sd", sd):
        refuse(
            (values < 0) | np.isinf(values),
            f"its {name} must be finite and 0 or more, not {{{name}:g}}",
        )
    refuse(mean > exposure, "its mean, {mean:g}, is above its exposure, {exposure:g}")
    refuse(
        (sd > 0) & (sd >= most),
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
