"""Bernoulli vectors and tables of them. In a flat table, risk 0 is the highest bit of the place."""

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from .. import checks
from ..errors import InputError

EXACT_MARGIN = 1e-14
"""A margin this near 1/2 is off only by round-off."""

_MENDED_MARGIN = 1e-12  # what least squares can reach
_DEPENDENT = 1e-10  # a singular value under this shows a margin that others determine


def bits(places: IntArray, d: int) -> BoolArray:
    """(n, d): the vectors at these places of a flat table."""
    return np.stack([(places >> (d - 1 - k)) & 1 > 0 for k in range(d)], axis=1)


def walsh(values: FloatArray) -> FloatArray:
    """The Walsh-Hadamard transform: a flat table to all θ, or all θ to 2 ** d times the table.

    This is the correspondence of the paper's Theorem 1.
    """
    out, step = np.array(values, float), 1
    while step < len(out):
        view = out.reshape(-1, 2, step)
        difference = view[:, 0] - view[:, 1]
        view[:, 0] += view[:, 1]
        view[:, 1] = difference
        step *= 2
    return out


def check_margins(ones: FloatArray, count: int) -> None:
    """`ones` holds each P(I_k = 1), as summed from `count` typed probabilities."""
    k = int(np.abs(ones - 0.5).argmax())
    if abs(ones[k] - 0.5) > checks.rounding_slack(count):
        raise InputError(
            f"P(I_{k} = 1) is {ones[k]:.9g}, but every margin of I must be 1/2; "
            "one way is to give each vector and its complement the same probability"
        )


def balanced(vectors: FloatArray | BoolArray, weights: FloatArray) -> FloatArray:
    """Weights whose margins are 1/2 to round-off, from weights that miss by typed rounding.

    A margin of 0.500001 would change that risk's own distribution, and so the mean of the sum.
    """
    if np.abs(weights @ vectors - 0.5).max() <= EXACT_MARGIN:
        return weights
    signs = np.column_stack([np.ones(len(weights)), 1.0 - 2.0 * vectors])
    roots, gap = np.sqrt(weights), -(weights @ signs)
    gap[0] = 0.0
    mended: FloatArray = weights + roots * np.linalg.lstsq(signs.T * roots, gap, _DEPENDENT)[0]
    if mended.min() < 0 or np.abs(mended @ vectors - 0.5).max() > _MENDED_MARGIN:
        raise InputError(
            "no law on these vectors near the given one has every margin of I at 1/2; "
            "give the probabilities with more digits"
        )
    return mended
