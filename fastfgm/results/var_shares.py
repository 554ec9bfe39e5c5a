"""Euler's shares of VaR, E[X_k | S = VaR], and how far they can be trusted.

TVaR's shares average over a whole tail, but VaR's rest on a single total. If the sum has atoms,
that total may be one combination of losses, and the next total a quite different one. So the shares
are compared with their means over a narrow band of levels on each side of VaR.
"""

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray

from ..errors import AccuracyWarning, InputError, InputWarning, LimitError, collected_warnings, warn
from ..numerics.queries import Kind
from .allocations import conditional_means, tvar_allocation
from .queries import Queries

# A band's width, as a part of the nearer tail. For a smooth sum, the two bands then give the shares
# at VaR to about a thousandth.
_BAND = 0.1
_NOTABLE = 0.01  # Of VaR. A share that moves less keeps its two leading digits as a percentage.
# A band is a difference of two tails, which loses a digit. This leaves a tenth of what is notable.
_BAND_RTOL = 1e-4
_THINNEST_BAND = 1e-9  # Of its full width. What is left of a band past the last atom is round-off.


def _beside(queries: Queries, level: float, var: float) -> FloatArray | None:
    """The shares of VaR that the bands on each side of it suggest, if they are finite."""
    loose, at = Queries(queries.law.coarsest.loosened(_BAND_RTOL)), np.array([var])
    width = _BAND * min(level, 1 - level)
    with collected_warnings():  # The bands are only compared with the answer.
        top = max(1 - loose.curve(Kind.ABOVE, at)[0], level)
        bottom = min(top - loose.curve(Kind.MASS, at)[0], level)
        levels = np.clip([bottom - width, bottom, top, top + width], 0, 1)
        tails, inner = np.zeros((len(levels), loose.law.d)), 1 - levels > _THINNEST_BAND * width
        tails[inner] = tvar_allocation(loose, levels[inner]) * (1 - levels[inner, None])
    if not np.isfinite(tails).all():
        return None
    widths, amounts = np.diff(levels)[::2], -np.diff(tails, axis=0)[::2]
    is_used = widths > _THINNEST_BAND * width
    if not is_used.any():
        return None
    # The bands' means are interpolated to the total VaR. A single band is scaled to it.
    bands = amounts[is_used] / widths[is_used, None]
    under, over = (np.zeros(bands.shape[1]), *bands)[-2:]
    return np.asarray(under + (over - under) * (var - under.sum()) / ((over - under).sum() or 1))


def _at_level(queries: Queries, level: float, var: float) -> FloatArray:
    law, name, at = queries.law, f"var_allocation({level:.12g})", np.array([var])
    try:
        shares: FloatArray = conditional_means(queries, at, _NOTABLE, f"{name}, given VaR ")[0]
    except (InputError, LimitError):
        if (beside := _beside(queries, level, var)) is None:
            raise
        warn(
            f"{name} is a mean over the levels within {_BAND * min(level, 1 - level):.2g} of it, "
            "since the sum is too rough to condition on VaR itself; the shares of that one total "
            "may be quite different. Those of TVaR have no such doubt",
            AccuracyWarning,
        )
        return beside
    may_have_atoms = all(family.traits.has_atoms for family in law.book.families)
    if may_have_atoms and (beside := _beside(queries, level, var)) is not None:
        moved = np.abs(shares - beside).max() / max(abs(var), law.unit, TINY)
        if moved > _NOTABLE and var:
            warn(
                f"{name} is right for the total {var:.9g}, but the sum has atoms, and at the "
                f"totals beside it a share differs by {moved:.0%} of VaR; a small change in the "
                "level or the risks can move the shares that far. Those of TVaR are stable",
                InputWarning,
            )
    return shares


def var_allocation(queries: Queries, level: FloatArray) -> FloatArray:
    """(levels, d)"""
    for outside in level[(level == 0) | (level == 1)][:1]:
        raise InputError(f"VaR has shares at levels strictly between 0 and 1, not at {outside:g}")
    var = queries.value_at_risk(level)
    if queries.law.d == 1:
        return var[:, None]
    each = [_at_level(queries, *pair) for pair in zip(level.tolist(), var.tolist(), strict=True)]
    return np.reshape(each, (len(level), queries.law.d))
