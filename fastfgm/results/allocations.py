"""Each risk's part in the sum, at any arguments (the paper's Section 8). All are (arguments, d)."""

import math

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ..errors import InputError, LimitError
from ..methods.law import Method
from ..numerics.queries import Allocation, Estimate, Kind
from .queries import Queries

_CONDITIONAL_RTOL = 1e-7  # what is promised of conditional means, where a method aims lower
_LOST_IN_ROUND_OFF = 1e-15  # of the amount: about all that a total with no right digit can be


def conditional_means(
    queries: Queries, x: FloatArray, usable_error: float = 0.0, name: str = "conditional_means"
) -> FloatArray:
    """E[X_k | S = x] (Section 8.1). Up to that error, a miss is a warning and not a refusal.

    `name` is what the warning calls the query.
    """
    law = queries.law
    low, high = law.support
    for far in x[np.logical_or(*queries.beyond_extent(x)) & (x > low) & (x < high)][:1]:
        raise _too_unlikely(far)
    if (impossible := ~law.takes(x)).any():
        choice = "a value inside the support, which runs"
        if law.method in (Method.LATTICE, Method.LISTED):
            choice = "a sum of values that the risks take; those run"
        raise InputError(
            f"the sum cannot take the value {x[impossible][0]:.12g}, so nothing can be "
            f"conditioned on it; choose {choice} from {low:.12g} to {high:.12g}"
        )
    means, error, status = law.conditional_means(x)
    # Under approximate states an error may miss, and still be small.
    if (error < (1 if law.state_law.is_approximate else usable_error)).all():
        sizes = np.maximum(np.abs(x), law.unit)
        queries.warn_of_misses(f"the total of {name}", x, Estimate(sizes, error * sizes, status))
    elif (lost := ~(error <= max(law.target, _CONDITIONAL_RTOL))).any():
        raise _too_unlikely(x[lost][0])
    return means


def _too_unlikely(amount: float) -> LimitError:
    return LimitError(
        f"the probability of a sum of {amount:.12g} is 0 or too small to tell from the method's "
        "error, so its conditional means are unknown; choose a likelier value"
    )


def _least_share(queries: Queries) -> float:
    return -math.inf if queries.law.book.is_signed else 0.0


def _checked(queries: Queries, name: str, kind: Kind, x: FloatArray) -> FloatArray:
    shares, error, status = queries.law.allocation(kind, x)
    shares = np.where(error[:, None] < 1, np.maximum(shares, _least_share(queries)), 0.0)
    totals = np.where(shares < math.inf, np.abs(shares), 0).sum(axis=1)
    off = np.where(error < 1, error.clip(0, 1) * totals, _LOST_IN_ROUND_OFF * np.abs(x))
    queries.warn_of_misses(f"the total of {name}", x, Estimate(totals, off, status))
    return shares


def expected_allocation(queries: Queries, x: FloatArray) -> FloatArray:
    """E[X_k; S = x]."""
    out = np.zeros((len(x), queries.law.d))
    inside = ~np.logical_or(*queries.beyond_extent(x)) & (x > _least_share(queries))
    inside[inside] = queries.law.takes(x[inside])
    if inside.any():
        out[inside] = _checked(queries, "expected_allocation", Kind.MASS, x[inside])
    return out


def tail_allocation(queries: Queries, x: FloatArray) -> FloatArray:
    """E[X_k; S > x]."""
    law = queries.law
    (low, high), out = law.support, np.zeros((len(x), law.d))
    is_under, is_over = queries.beyond_extent(x)
    if (under := is_under | (x < low)).any():
        out[under] = law.mean_shares()
    if (inside := ~under & ~is_over & (x < high)).any():
        out[inside] = _checked(queries, "tail_allocation", Kind.ABOVE, x[inside])
    return out


def tvar_allocation(queries: Queries, level: FloatArray) -> FloatArray:
    """Euler's shares of each TVaR (Section 8.2)."""
    law, var, tvar = queries.law, queries.value_at_risk(level), queries.tvar(level)
    out = np.empty((len(level), law.d))
    if (level == 0).any():
        out[level == 0] = law.mean_shares()
    if (level == 1).any():
        if law.support[1] == math.inf:
            raise InputError(
                "the sum is unbounded, so it has no shares at level 1; use a lower level"
            )
        out[level == 1] = law.highest_shares()
    if law.d == 1:
        return tvar[:, None]
    if (inner := (level > 0) & (level < 1)).any():
        out[inner] = _scaled_shares(queries, level[inner], var[inner], tvar[inner])
    return out


def _scaled_shares(
    queries: Queries, level: FloatArray, var: FloatArray, tvar: FloatArray
) -> FloatArray:
    shares, error, status = queries.law.tail_shares(1 - level, var)
    shares = np.maximum(shares, _least_share(queries)) / (1 - level[:, None])
    return reconciled(queries, "tvar_allocation", level, Allocation(shares, error, status), tvar)


def reconciled(
    queries: Queries, name: str, at: FloatArray | None, found: Allocation, totals: FloatArray
) -> FloatArray:
    """Two routes must agree on each total. What is left is spread by the sizes of the shares."""
    shares, sizes = found.shares.copy(), np.maximum(np.abs(totals), queries.law.unit)
    usable, error = (sizes > 0) & (sizes < math.inf), found.error * (sizes > 0)
    left, weights = totals[usable] - shares[usable].sum(axis=1), np.abs(shares[usable])
    shares[usable] += left[:, None] * (weights / weights.sum(axis=1, keepdims=True).clip(TINY))
    error[usable] = np.maximum(error[usable], np.abs(left) / sizes[usable] / 2)
    sizes = np.where(usable, sizes, 1.0)
    queries.warn_of_misses(f"the total of {name}", at, Estimate(sizes, error * sizes, found.status))
    return shares
