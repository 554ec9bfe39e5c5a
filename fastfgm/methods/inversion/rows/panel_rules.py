"""Quadrature rules of polynomial panels, which suit any risk that has a cdf.

Panels start at edges that grow geometrically from the low end of the support, and at each atom.
They are split until a polynomial fits the survival function in every state (`numerics.panels`).
What the cdf gains between two panels is a point mass.
"""

import math
from collections.abc import Iterator

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.measures import NODES, Measures

from ....copulas.conditioning import Conditioning
from ....families.base import Family
from ....numerics import panels
from .banded_panels import BandedPanels
from .rule import FEW_RISKS, Caps, Quadrature, Rule, point_measures, row_starts, with_moments

_OFF_ROUND = 1.13781  # Any odd number keeps the first edges clear of limits and round amounts.
# The ratio of two edges, and its power at the first one. A short book saves rounds of splitting by
# starting fine, and a long one saves panels by starting coarse.
_SHORT_BOOK_EDGES, _LONG_BOOK_EDGES = (2.0, -12), (4.0, -2)
_EDGES_AT_ONCE = 12  # So many further edges are tried together, in search of the tail's end.
_FARTHEST_EDGE = 1e100  # In units of the risk's scale, so that its square times a tail is finite.
# On the tolerance, for a cdf with thousands of kinks. That leaves a tenth of rtol at each kink, and
# those errors swing about 0 and cancel.
_KINK_SLACK = 100.0


def panel_rule(
    family: Family,
    conditioning: Conditioning,
    quadrature: Quadrature,
    limits: FloatArray | None = None,
) -> Rule:
    """For a family that is not discrete. Given `limits`, it is the rule of min(X, limit)."""
    low, medians = family.lows, family.rough_quantiles(0.5)
    caps = medians + quadrature.reach if limits is None else limits
    widths = np.minimum(np.minimum(caps, family.highs) - low, 1)
    scales = np.where(medians > low, medians - low, widths)
    scales = _OFF_ROUND * np.where(scales > 0, scales, 1)
    edges, is_cut = _edges(family, conditioning, quadrature, scales, caps)

    def probabilities(rows: IntArray, x: FloatArray) -> FloatArray:
        chosen = family.take(rows)
        return chosen.cdf(x) if quadrature.is_left_tail else chosen.sf(x)

    def in_bands(rows: IntArray, values: FloatArray) -> Iterator[panels.Band]:
        return conditioning.take(rows).bands(values, quadrature.is_left_tail)

    tolerance = _tolerance(family, conditioning, quadrature)
    fit = panels.fit(probabilities, _first_panels(family, edges), low, tolerance, in_bands)
    measures, true_atoms = _points(family, conditioning, fit, quadrature.is_left_tail)
    measures, banded = _with_panels(measures, conditioning, fit, quadrature.is_left_tail)
    has_closed_moments = family.traits.has_quick_mean and not family.traits.has_atoms
    are_far_out = not (quadrature.is_tilted or quadrature.noise or has_closed_moments)
    is_cut &= limits is None and conditioning.is_complete
    cuts = Caps(edges[:, -1], is_cut, are_far_out)
    return with_moments(family, conditioning, measures, true_atoms, cuts, fit.misfits, banded)


def _tolerance(
    family: Family, conditioning: Conditioning, quadrature: Quadrature
) -> panels.Tolerance:
    relative = quadrature.tolerance * (_KINK_SLACK if family.traits.has_many_kinks else 1)
    # Among many states a low one falls far faster than the risk, yet a far tail may depend on it.
    is_for_each = quadrature.is_tilted and conditioning.states > 2 and not quadrature.noise
    is_for_each &= not conditioning.has_rare_states
    return panels.Tolerance(
        relative=relative,
        least_value=quadrature.least_probability,
        frequency=quadrature.frequency,
        shift=relative / math.sqrt(quadrature.risks),
        weights=None if is_for_each else np.abs(conditioning.chances) / conditioning.chances.sum(),
        may_ripple=quadrature.noise > 0,  # It is read from the table of a random sum.
    )


def _edges(
    family: Family,
    conditioning: Conditioning,
    quadrature: Quadrature,
    scales: FloatArray,
    caps: FloatArray,
) -> tuple[FloatArray, BoolArray]:
    """(n, m) edges at growing distances, held at the last that matters, and the rows that are cut.

    The last is the cap, the end of the support, or where even the variance has no more to gain.
    """
    low, high = family.lows, family.highs
    ratio, first = _SHORT_BOOK_EDGES if quadrature.risks < FEW_RISKS else _LONG_BOOK_EDGES
    ends = np.minimum(caps, high)[:, None]
    edges = [np.minimum(low[:, None] + scales[:, None] * ratio ** np.arange(first, 0), ends)]
    rows, is_cut = np.arange(family.size), np.zeros(family.size, bool)
    while len(rows):
        multiples = ratio ** (_EDGES_AT_ONCE * (len(edges) - 1) + np.arange(_EDGES_AT_ONCE))
        x = np.minimum(low[rows, None] + scales[rows, None] * multiples, ends[rows])
        tails = family.take(rows).sf(x)
        if not conditioning.is_complete:  # Without the last state, the tail ends much sooner.
            in_states = conditioning.take(rows).sfs(tails)
            tails = 2 * np.tensordot(conditioning.chances, in_states, 1)
        distances = np.minimum((x - low[rows, None]) / scales[rows, None], _FARTHEST_EDGE)
        is_spent = np.abs(tails) * (1 + distances**2) <= quadrature.negligible
        ends[rows, 0] = np.where(is_spent, x, ends[rows]).min(axis=1)
        edges.append(np.repeat(ends, _EDGES_AT_ONCE, axis=1))
        edges[-1][rows] = np.minimum(x, ends[rows])
        is_cut[rows] = ~is_spent.any(axis=1)
        rows = rows[x[:, -1] < ends[rows, 0]]
    is_cut = (is_cut | (family.tail_indices <= 2)) & (ends[:, 0] < high)
    return np.hstack([low[:, None], *edges]), is_cut


def _first_panels(family: Family, edges: FloatArray) -> panels.Panels:
    """Panels between the edges, further split at each atom."""
    atoms = family.atoms(float(edges[:, -1].max())).for_rows(family.size)
    is_atom = np.zeros(edges.shape, bool)
    offsets: FloatArray = np.zeros(edges.shape)
    if atoms.amounts.shape[1]:
        inside = (atoms.masses > 0) & (atoms.amounts <= edges[:, -1:])
        edges = np.hstack([np.where(inside, atoms.amounts, edges[:, :1]), edges])
        order = np.argsort(edges, axis=1, kind="stable")  # An atom comes before an equal edge.
        edges = np.take_along_axis(edges, order, axis=1)
        is_atom = np.take_along_axis(np.hstack([inside, is_atom]), order, axis=1)
        offsets = family.offset(edges)
    is_used = edges[:, 1:] > edges[:, :-1]
    is_used[:, 0] |= ~is_used.any(axis=1)  # A row with one value still gets a panel, of no width.
    rows, left = np.nonzero(is_used)
    right = rows, left + 1
    return panels.Panels(rows, edges[rows, left], edges[right], is_atom[right], offsets[right])


def _points(
    family: Family, conditioning: Conditioning, fit: panels.Fit, are_cdfs: bool
) -> tuple[Measures, Measures | None]:
    """Points for what the cdf gains between the panels, and the true atoms alone."""
    rows, _, right, ends_at_atom, _ = fit.panels
    starts = row_starts(rows, family.size)
    following = np.roll(fit.values[:, 0], -1)
    following[starts[1:] - 1] = float(are_cdfs)
    is_last = np.zeros(len(rows), bool)
    is_last[starts[1:] - 1] = True

    # There is a point at each row's low end, and after each panel that ends at an atom or a cap.
    jumps = np.flatnonzero(ends_at_atom | is_last)
    point_rows = np.concatenate([np.arange(family.size), rows[jumps]])
    amounts = np.concatenate([family.lows, right[jumps]])
    before = np.append(np.full(family.size, float(not are_cdfs)), fit.values[jumps, -1])
    sides = np.column_stack([before, np.append(fit.values[starts[:-1], 0], following[jumps])])
    of_rows = conditioning.take(point_rows)
    masses = np.diff(of_rows.cdfs(sides) if are_cdfs else -of_rows.sfs(sides))[:, :, 0]
    order = np.argsort(point_rows, kind="stable")
    order = order[masses.max(axis=0)[order] > 0]
    measures = point_measures(point_rows[order], amounts[order], masses[:, order], family.size)
    if not family.traits.has_atoms:
        return measures, None
    order = order[np.concatenate([np.ones(family.size, bool), ends_at_atom[jumps]])[order]]
    return measures, point_measures(
        point_rows[order], amounts[order], masses[:, order], family.size
    )


def _with_panels(
    points: Measures, conditioning: Conditioning, fit: panels.Fit, are_cdfs: bool
) -> tuple[Measures, BandedPanels | None]:
    """Those with mass are added to the measures, or kept beside them if some states are rare."""
    has_mass = (fit.values[:, 0] != fit.values[:, -1]) & (fit.panels.right > fit.panels.left)
    (rows, left, right, *_), values = fit.panels.take(has_mass), fit.values[has_mass]
    starts, middles, radii = row_starts(rows, points.rows), (left + right) / 2, (right - left) / 2
    # Minus the survival function is the cdf but for a constant.
    bands = conditioning.take(rows).bands(values, are_cdfs)
    cdfs = (band if are_cdfs else band._replace(values=-band.values) for band in bands)
    if conditioning.has_rare_states:
        return points, BandedPanels.of(starts, middles, radii, cdfs)
    (whole,) = cdfs
    masses = panels.node_masses(whole.values.reshape(-1, NODES + 2)).reshape(
        points.states, -1, NODES
    )
    placed = points._replace(panel_starts=starts, panel_middles=middles, panel_radii=radii)
    return placed._replace(panel_masses=masses), None
