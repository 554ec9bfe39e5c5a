"""Integrals of a law's curves, by the composite Gauss-Legendre rule on panels that double."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...methods.law import Law
from ...numerics.queries import Estimate, Kind, Status

Curve: TypeAlias = Callable[[FloatArray], Estimate]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A panel is cut into so many parts in turn. With the last, a kink leaves some 1e-7 of it.
_PARTS = 1, 2, 8, 32, 128, 512
_MOST_PANELS = 200  # They reach 1e60 times as far as the first.
_FIRST_PANEL = 2.0**-10  # Of a layer. Under a heavy tail, most of its area may lie near its start.
_SHARE = 0.1  # Of the tolerance, for each panel and for what lies past the last.


def _on_panel(curve: Curve, start: float, end: float, rtol: float, so_far: float) -> Estimate:
    earlier: FloatArray = np.array(math.inf)
    for parts in _PARTS:
        places = (np.arange(parts)[:, None] + (1 + _NODES) / 2).ravel() / parts
        values, errors, status = curve(start + (end - start) * places)
        weights = np.tile(_WEIGHTS, parts) * abs(end - start) / (2 * parts)
        area, noise = weights @ values, weights @ errors
        change, earlier = abs(area - earlier), area
        if change <= max(_SHARE * rtol * (so_far + area), noise):
            break
    return Estimate(area, noise + change, status)


def area_under(curve: Curve, start: float, end: float, first_width: float, rtol: float) -> Estimate:
    """Of a curve that falls on the way from `start` to `end`, which may be infinite or the lower.

    On the way to infinity, the panels' areas are taken to go on as a geometric series.
    """
    sign, length = math.copysign(1, end - start), abs(end - start)
    area = error = last = near = 0.0
    estimate, status = math.inf, Status.MET
    for _ in range(_MOST_PANELS):
        far = min(2 * near + first_width, length)
        panel = _on_panel(curve, start + sign * near, start + sign * far, rtol, area)
        part, status = float(panel.value), max(status, panel.status)
        area, error, near = area + part, error + float(panel.error), far
        if far == length or not part:
            return Estimate(np.array(area), np.array(error), status)
        rest = part**2 / (last - part) if part < last and length == math.inf else math.inf
        change, estimate, last = abs(area + rest - estimate), area + rest, part
        if (change := min(rest, change)) <= _SHARE * rtol * area:
            break
    doubt = change if math.isfinite(change) else math.inf
    return Estimate(
        np.array(estimate if doubt < math.inf else area), np.array(error + doubt), status
    )


def layer_means(
    law: Law, starts: FloatArray, end: float, rtol: float, atol: FloatArray
) -> Estimate:
    """∫ P(S > x) dx from each start to the end.

    That is a difference of two stop-loss premiums. It is integrated where the difference has lost
    its digits, as for a thin layer, or where the premiums are infinite.
    """
    count, is_endless = len(starts), end >= law.support[1]
    if is_endless and starts.min() >= law.extent[1]:
        return Estimate(np.zeros(count), np.zeros(count), Status.MET)
    if law.tail_index > 1:
        amounts = starts if is_endless else np.append(starts, end)
        slack = atol if is_endless else np.append(atol, atol.min()) / 2
        premiums, errors, status = law.curve(Kind.EXCESS, amounts, rtol, slack)
        if is_endless:
            return Estimate(premiums, errors, status)
        found = Estimate((premiums[:count] - premiums[-1]).clip(0), errors[:count] + errors[-1])
    else:
        found, status = Estimate(np.zeros(count), np.full(count, math.inf)), Status.MET

    def tail(x: FloatArray) -> Estimate:
        return law.curve(Kind.ABOVE, x, rtol / 2)

    for k in np.flatnonzero(found.error > np.maximum(max(rtol, law.rtol) * found.value, atol)):
        width = (end - starts[k]) * (_FIRST_PANEL if law.tail_index <= 1 else 1)
        area = area_under(tail, starts[k], end, width, rtol)
        if area.error < found.error[k]:
            found.value[k], found.error[k], status = area.value, area.error, area.status
    return found._replace(status=status)
