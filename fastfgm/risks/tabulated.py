"""Moments of risks that hold a compound sum, which have no closed form and no cheap cdf."""

import math
from functools import lru_cache

import numpy as np
from fastfgm_kernels.protocol import Array

from .base import Request, Risk
from .moments import shift_moments


def tabulate(risk: Risk, m: int) -> list[tuple[float, Risk]]:
    """Approximants that keep m moments, with the weights that extrapolate them to a span of 0."""
    bulk = float(np.max(risk._rough(1e-3))) or float(np.max(risk._rough(1e-12))) or 1.0
    high = min(max(2 * float(np.max(risk._rough(1e-16))), 8 * bulk), 64 * bulk)
    span, weights = 2.0 ** math.floor(math.log2(bulk / 2**14)), [4 / 3, -1 / 3]
    span = min(span, 2.0 ** math.floor(math.log2(max(risk._detail() / 32, high / 2**20))))
    step = risk._lattice()
    if step and risk._discrete and high < 2**21 * step:
        span, weights = step, [1.0]
    elif step and step > 2 * span:
        span = step / 2 ** math.ceil(math.log2(step / span))
    requests = [Request(span * 2**i, "unbiased", high, 1e-17, m) for i in range(len(weights))]
    return [(w, risk._approximant(own)) for w, own in zip(weights, requests, strict=True)]


@lru_cache(maxsize=256)
def tabulated_orders(risk: Risk, m: int) -> tuple[float, Array]:
    """The mean and `Risk._orders`."""
    if risk._tail_index() <= 1:
        return math.inf, np.full((1, 2, m + 1), math.inf)
    tables = tabulate(risk, m)
    mean = sum(weight * table.mean() for weight, table in tables)
    moments = (w * shift_moments(table._orders(m), table.mean() - mean) for w, table in tables)
    return mean, np.asarray(sum(moments))
