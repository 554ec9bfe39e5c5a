"""The steps by which a query was answered. They go to the logger "fastfgm" at the level DEBUG."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray

from ...numerics.queries import Status
from .errors.kinds import ErrorKind, Errors
from .plan import Plan


class Step(NamedTuple):
    """One reading of one expansion, for some of a query's arguments."""

    query: str
    plan: Plan
    errors: Errors
    allowed: FloatArray
    statuses: IntArray

    def __str__(self) -> str:
        plan = self.plan
        with np.errstate(over="ignore"):
            ratios = (self.errors.by_kind / np.maximum(self.allowed, TINY)).max(axis=1)
        errors = [f"{_words(kind.name)} {ratios[kind]:.1e}" for kind in ErrorKind if ratios[kind]]
        tally = Counter(Status(status) for status in self.statuses.tolist())
        series = [f"{plan.terms:,} terms", f"period {plan.contour.period:.4g}"]
        if plan.lattice:
            series.append(f"{plan.lattice_terms:,} terms for the atoms {plan.lattice.span:g} apart")
        if plan.quadrature.moments_frequency < math.inf:
            series.append("small rows by their moments")
        if plan.searches:
            series.append(f"atoms enumerated near {len(plan.searches)} of the amounts")
        return (
            f"{self.query}: {_words(plan.region.name)} from {plan.bottom:.6g} to {plan.top:.6g}, "
            f"{', '.join(series)}; errors over the tolerance: {', '.join(errors) or 'none'}; "
            f"{', '.join(f'{count} {_words(status.name)}' for status, count in tally.items())}"
        )


def _words(name: str) -> str:
    return name.lower().replace("_", " ")
