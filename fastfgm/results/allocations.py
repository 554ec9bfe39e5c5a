"""Each risk's part in the sum, at any arguments (the paper's Section 8). All are (arguments, d)."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..errors import InputError, LimitError
from ..methods.law import Method
from ..numerics.queries import Estimate, Kind
from .queries import Queries

_CONDITIONAL_RTOL = 1e-7  # what is promised of conditional means, where a method aims lower
_LEAST_TOTAL = 1e-290  # dividing by less could overflow
_LOST_IN_ROUND_OFF = 1e-15  # of the amount: about all that a total with no right digit can be


def conditional_means(queries: Queries, x: FloatArray) -> FloatArray:
    """E[X_k | S = x] (Section 8.1)."""
    law = queries.law
    if (impossible := ~law.takes(x)).any():
        low, high = law.support
        choice = "a value inside the support, which runs"
        if law.method in (Method.LATTICE, Method.LISTED):
            choice = "a sum of values that the risks take; those run"
        raise InputError(
            f"the sum cannot take the value {x[impossible][0]:.12g}, so nothing can be "
            f"conditioned on it; choose {choice} from {low:.12g} to {high:.12g}"
        )
    out = np.zeros((len(x), law.book.d))
    if (positive := x > 0).any():
        shares, error = law.allocation(Kind.MASS, x[positive])
        totals = shares.sum(axis=1)
        lost = ~(error <= max(law.target, _CONDITIONAL_RTOL)) | ~(totals > _LEAST_TOTAL)
        if lost.any():
            raise LimitError(
                f"the probability of a sum of {x[positive][lost][0]:.12g} is 0 or too small "
                "to tell from the method's error, so its conditional means are unknown; "
                "choose a likelier value"
            )
        out[positive] = np.maximum(shares, 0) * (x[positive] / totals)[:, None]
    return out


def _checked(queries: Queries, name: str, kind: Kind, x: FloatArray) -> FloatArray:
    shares, error = queries.law.allocation(kind, x)
    shares = np.where(error[:, None] < 1, np.maximum(shares, 0), 0.0)
    totals = np.where(shares < math.inf, shares, 0).sum(axis=1)
    off = np.where(error < 1, error.clip(0, 1) * totals, _LOST_IN_ROUND_OFF * np.abs(x))
    queries.warn_of_misses(f"the total of {name}", x, Estimate(totals, off))
    return shares


def expected_allocation(queries: Queries, x: FloatArray) -> FloatArray:
    """E[X_k; S = x]."""
    out, inside = np.zeros((len(x), queries.law.book.d)), queries.law.takes(x) & (x > 0)
    if inside.any():
        out[inside] = _checked(queries, "expected_allocation", Kind.MASS, x[inside])
    return out


def tail_allocation(queries: Queries, x: FloatArray) -> FloatArray:
    """E[X_k; S > x]."""
    law = queries.law
    (low, high), out = law.support, np.zeros((len(x), law.book.d))
    if (x < low).any():
        out[x < low] = law.means()[law.book.rows]
    if (inside := (x >= low) & (x < high)).any():
        out[inside] = _checked(queries, "tail_allocation", Kind.ABOVE, x[inside])
    return out


def tvar_allocation(queries: Queries, level: FloatArray) -> FloatArray:
    """Euler's shares of each TVaR (Section 8.2)."""
    law, var, tvar = queries.law, queries.value_at_risk(level), queries.tvar(level)
    out = np.empty((len(level), law.book.d))
    if (level == 0).any():
        out[level == 0] = law.means()[law.book.rows]
    if (level == 1).any():
        if law.support[1] == math.inf:
            raise InputError(
                "the sum is unbounded, so it has no shares at level 1; use a lower level"
            )
        out[level == 1] = law.highs()[law.book.rows]
    if (inner := (level > 0) & (level < 1)).any():
        out[inner] = _scaled_shares(queries, level[inner], var[inner], tvar[inner])
    return out


def _scaled_shares(
    queries: Queries, level: FloatArray, var: FloatArray, tvar: FloatArray
) -> FloatArray:
    """Two routes must agree on the total. What is left is spread in proportion."""
    shares, error = queries.law.tail_shares(1 - level, var)
    shares = np.maximum(shares, 0) / (1 - level[:, None])
    ratio, usable = np.ones(len(tvar)), (tvar > 0) & (tvar < math.inf)
    ratio[usable] = tvar[usable] / shares[usable].sum(axis=1)
    error = np.maximum(error, np.abs(ratio - 1) / 2) * (tvar > 0)
    size = np.where(usable, tvar, 1.0)
    queries.warn_of_misses("the total of tvar_allocation", level, Estimate(size, error * size))
    return shares * ratio[:, None]
