"""Quadrature rules of polynomial panels, which suit any risk that has a cdf.

Panels start at edges that grow geometrically from the low end of the support, and at each atom.
They are split until a polynomial fits the survival function in every state (`numerics.panels`).
What the cdf gains between two panels is a point mass.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray
from fastfgm_kernels.measures import NODES, Measures

from ....copulas.conditioning import Conditioning
from ....families.base import Family
from ....families.records import AtomList
from ....numerics import panels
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

    def by_state(rows: IntArray, values: FloatArray) -> FloatArray:
        chosen = conditioning.take(rows)
        return chosen.cdfs(values) if quadrature.is_left_tail else chosen.sfs(values)

    atoms = family.atoms(float(edges[:, -1].max())).for_rows(family.size)
    tolerance = _tolerance(family, conditioning, quadrature)
    fit = panels.fit(probabilities, _first_panels(edges, atoms), low, tolerance, by_state)
    in_states = by_state(fit.panels.rows, fit.values)
    measures, true_atoms = _measures(family, fit, in_states, quadrature.is_left_tail)
    has_closed_moments = family.traits.has_quick_mean and not family.traits.has_atoms
    are_far_out = not (quadrature.is_tilted or quadrature.noise or has_closed_moments)
    is_cut &= limits is None and conditioning.is_complete
    cuts = Caps(edges[:, -1], is_cut, are_far_out)
    return with_moments(family, conditioning, measures, true_atoms, cuts, fit.misfits)


def _tolerance(
    family: Family, conditioning: Conditioning, quadrature: Quadrature
) -> panels.Tolerance:
    relative = quadrature.tolerance * (_KINK_SLACK if family.traits.has_many_kinks else 1)
    # Among many states a low one falls far faster than the risk, yet a far tail may depend on it.
    is_for_each = quadrature.is_tilted and conditioning.states > 2 and not quadrature.noise
    return panels.Tolerance(
        relative=relative,
        least_value=quadrature.least_probability,
        frequency=quadrature.frequency,
        shift=relative / math.sqrt(quadrature.risks),
        weights=None if is_for_each else conditioning.chances / conditioning.chances.sum(),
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
        is_spent = tails * (1 + distances**2) <= quadrature.negligible
        ends[rows, 0] = np.where(is_spent, x, ends[rows]).min(axis=1)
        edges.append(np.repeat(ends, _EDGES_AT_ONCE, axis=1))
        edges[-1][rows] = np.minimum(x, ends[rows])
        is_cut[rows] = ~is_spent.any(axis=1)
        rows = rows[x[:, -1] < ends[rows, 0]]
    is_cut = (is_cut | (family.tail_indices <= 2)) & (ends[:, 0] < high)
    return np.hstack([low[:, None], *edges]), is_cut


def _first_panels(edges: FloatArray, atoms: AtomList) -> panels.Panels:
    """Panels between the edges, further split at each atom."""
    is_atom = np.zeros(edges.shape, bool)
    if atoms.amounts.shape[1]:
        inside = (atoms.masses > 0) & (atoms.amounts <= edges[:, -1:])
        edges = np.hstack([np.where(inside, atoms.amounts, edges[:, :1]), edges])
        order = np.argsort(edges, axis=1, kind="stable")  # An atom comes before an equal edge.
        edges = np.take_along_axis(edges, order, axis=1)
        is_atom = np.take_along_axis(np.hstack([inside, is_atom]), order, axis=1)
    is_used = edges[:, 1:] > edges[:, :-1]
    is_used[:, 0] |= ~is_used.any(axis=1)  # A row with one value still gets a panel, of no width.
    rows, left = np.nonzero(is_used)
    return panels.Panels(rows, edges[rows, left], edges[rows, left + 1], is_atom[rows, left + 1])


def _measures(
    family: Family, fit: panels.Fit, in_states: FloatArray, are_cdfs: bool
) -> tuple[Measures, Measures | None]:
    """The panels with points for what the cdf gains between them, and the true atoms alone.

    `in_states` holds the fitted function at the panels' nodes, in each state.
    """
    rows, left, right, ends_at_atom = fit.panels
    # This is each state's cdf but for a constant, so it rises from `start` to `start + 1`.
    rising, start = (in_states, 0.0) if are_cdfs else (-in_states, -1.0)
    starts = row_starts(rows, family.size)
    following = np.roll(rising[:, :, 0], -1, axis=1)
    following[:, starts[1:] - 1] = start + 1
    is_last = np.zeros(len(rows), bool)
    is_last[starts[1:] - 1] = True

    # There is a point at each row's low end, and after each panel that ends at an atom or a cap.
    jumps = np.flatnonzero(ends_at_atom | is_last)
    point_rows = np.concatenate([np.arange(family.size), rows[jumps]])
    amounts = np.concatenate([family.lows, right[jumps]])
    at_lows, at_jumps = rising[:, starts[:-1], 0] - start, (following - rising[:, :, -1])[:, jumps]
    masses = np.hstack([at_lows, at_jumps])
    order = np.argsort(point_rows, kind="stable")
    order = order[(masses[:, order] > 0).any(axis=0)]
    measures = point_measures(point_rows[order], amounts[order], masses[:, order], family.size)
    atoms = None
    if family.traits.has_atoms:
        order = order[np.concatenate([np.ones(family.size, bool), ends_at_atom[jumps]])[order]]
        atoms = point_measures(point_rows[order], amounts[order], masses[:, order], family.size)

    has_mass = (fit.values[:, 0] != fit.values[:, -1]) & (right > left)
    node_masses = panels.node_masses(rising[:, has_mass].reshape(-1, NODES + 2))
    measures = measures._replace(
        panel_starts=row_starts(rows[has_mass], family.size),
        panel_middles=(left + right)[has_mass] / 2,
        panel_radii=(right - left)[has_mass] / 2,
        panel_masses=node_masses.reshape(len(rising), -1, NODES),
    )
    return measures, atoms
