"""Transforms of points at a long run of evenly spaced frequencies, by matrix products.

With j = a × side + b, exp(-s_j y) is one factor in a times one in b. So the sum over a row's points
is the product of two thin matrices, and BLAS takes it several times as fast as a loop would.
A row of hundreds of points goes through `nufft` instead.
"""

import math

import numpy as np

from ..arrays import ComplexArray, IntArray
from ..measures import NUFFT_POINTS, NUFFT_STATES, Arguments, Measures, Placement
from ..threads import slices
from . import nufft

_LONG_RUN = 1024  # With so many frequencies, the two factors cost little beside their product.
_FAR_OUT = 256  # So many steps from s = 0, a transform is no longer close to 1.
# The waves of so many points fill a quarter of a core's cache.
_POINTS_A_RUN, _WAVES_A_RUN = 96, 256
_CACHED = 2**16  # A factor or a product of so many entries stays in a core's cache.


def first_suited(measures: Measures, s: Arguments) -> int:
    """The place in `s` from which this file takes over, or its length if it never does.

    Near s = 0 the other kernel is needed, since it keeps the digits of the transform less 1.
    It also takes all of any rows that have panels, unless they are long enough for a non-uniform
    FFT.
    """
    uses_nufft = bool(s.step and not s.step.real and measures.uses_nufft)
    if not s.step or (len(measures.panel_radii) and not uses_nufft):
        return s.count
    first = 0 if abs(s.first) >= abs(s.step) * _FAR_OUT else _FAR_OUT
    return first if s.count - first >= (_FAR_OUT if uses_nufft else _LONG_RUN) else s.count


def groups(measures: Measures, placement: Placement, count: int) -> list[IntArray]:
    """Sets of results whose rows have equally many points."""
    points = np.diff(measures.point_starts)[placement.rows]
    order, each = np.argsort(points, kind="stable"), _CACHED / max(measures.states / 2, 1)
    return [
        group[part]
        for group in np.split(order, np.flatnonzero(np.diff(points[order])) + 1)
        for part in slices(len(group), each / max(count, points[group[0]] * math.sqrt(count)))
    ]


def _powers(first: ComplexArray, factor: ComplexArray, count: int) -> ComplexArray:
    """(n, count, points): first × factor ** k."""
    out = np.repeat(factor[:, None], count, axis=1)
    out[:, 0] = first
    return np.cumprod(out, axis=1)


def _of_many_ranks(
    measures: Measures, placement: Placement, s: Arguments, weighted: bool, result: int
) -> ComplexArray:
    """(ranks, F). The ranks share each wave, and a run of points has mass under only some."""
    assert s.step is not None
    first, last = measures.point_starts[placement.rows[result] :][:2]
    out = np.full((measures.states, s.count), -placement.less, complex)
    for part in slices(last - first, _POINTS_A_RUN):
        points_at = slice(first + part.start, first + part.stop)
        amounts, masses = measures.points[points_at], measures.point_masses[:, points_at]
        if not len(held := np.flatnonzero(masses.any(axis=1))):
            continue
        ranks = slice(held[0], held[-1] + 1)
        masses = masses[ranks] * (amounts if weighted else 1)
        y = (amounts - placement.centres[result]) * placement.scales[result]
        fine = np.exp(np.outer(y, -s.step * np.arange(_WAVES_A_RUN)))
        for run in slices(s.count, _WAVES_A_RUN):
            waves = np.exp(-s[run].first * y)[:, None] * fine[:, : run.stop - run.start]
            out[ranks, run] += (masses @ waves.view(float)).view(complex)
    return out


def _by_nufft(
    measures: Measures, placement: Placement, s: Arguments, weighted: bool, result: int
) -> ComplexArray:
    """(ranks, F)."""
    points = slice(*measures.point_starts[placement.rows[result] :][:2])
    amounts = measures.points[points]
    y = (amounts - placement.centres[result]) * placement.scales[result]
    masses = measures.point_masses[:, points] * (amounts if weighted else 1)
    return np.stack([nufft.transform(y, rank, s) for rank in masses]) - placement.less


def transforms(
    measures: Measures, placement: Placement, s: Arguments, weighted: bool, group: IntArray
) -> ComplexArray:
    """(len(group), ranks, F), for one of the `groups`."""
    assert s.step is not None
    if measures.states > NUFFT_STATES:
        return np.stack([_of_many_ranks(measures, placement, s, weighted, i) for i in group])
    rows, side = placement.rows[group], math.isqrt(s.count - 1) + 1
    starts = measures.point_starts[rows]
    if measures.point_starts[rows[0] + 1] - starts[0] >= NUFFT_POINTS and not s.step.real:
        return np.stack([_by_nufft(measures, placement, s, weighted, i) for i in group])
    out = np.full((len(rows), measures.states * side, side), -placement.less, complex)
    for part in slices(measures.point_starts[rows[0] + 1] - starts[0], _CACHED // side):
        places = starts[:, None] + np.arange(part.start, part.stop)
        amounts = measures.points[places]
        y = (amounts - placement.centres[group, None]) * placement.scales[group, None]
        masses = measures.point_masses[:, places] * (amounts if weighted else 1)
        coarse = _powers(np.exp(-s.first * y), np.exp(-s.step * side * y), side)
        fine = _powers(np.ones(y.shape, complex), np.exp(-s.step * y), side)
        left = masses.swapaxes(0, 1)[:, :, None] * coarse[:, None]
        out += left.reshape(len(rows), -1, y.shape[1]) @ fine.swapaxes(1, 2)
    return out.reshape(len(rows), measures.states, -1)[:, :, : s.count]
