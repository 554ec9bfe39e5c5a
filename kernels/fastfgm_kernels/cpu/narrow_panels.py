"""Panels as points, where a row has so many that one FFT is quicker than integrating each by parts.

Gauss's rule is exact on a piece of a panel that the fastest wave does not turn far across. So a
narrow panel is NODES points, and a wider one is cut into a few such pieces.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..arrays import BoolArray, FloatArray
from ..measures import BY_PARTS_FROM, GAUSS_NODES, GAUSS_WEIGHTS, NODES, TO_LEGENDRE, Measures

# One piece costs the non-uniform FFT as much as integrating so many waves by parts.
_WAVES_A_PIECE = 96
_MOST_HALVINGS = 10  # A panel is halved no more often. Its points then take 256 kB.


class Split(NamedTuple):
    """Two sets of measures for the same rows, which add up to the whole."""

    points: Measures
    panels: Measures


@cache
def _pieces(halvings: int) -> tuple[FloatArray, FloatArray]:
    """The nodes of equal pieces of [-1, 1], and the matrix from a panel's masses to theirs."""
    count = 2**halvings
    nodes = ((2 * np.arange(count)[:, None] + 1 + GAUSS_NODES) / count - 1).ravel()
    densities = legendre.legvander(nodes, NODES - 1) @ TO_LEGENDRE
    return nodes, densities.T * np.tile(GAUSS_WEIGHTS / count, count)


def split(measures: Measures, frequency: float, waves: int) -> Split:
    """For a run of that many `waves`, up to that `frequency`."""
    pieces = np.maximum(measures.panel_radii * frequency / BY_PARTS_FROM, 1)
    halvings = np.ceil(np.log2(pieces))
    is_narrow = 2**halvings <= min(waves / _WAVES_A_PIECE, 2**_MOST_HALVINGS)
    rows = np.arange(measures.rows)
    of_panel = np.repeat(rows, np.diff(measures.panel_starts))

    owners = [np.repeat(rows, np.diff(measures.point_starts))]
    points, masses = [measures.points], [measures.point_masses]
    for level in np.unique(halvings[is_narrow]).tolist():
        is_at_level, (nodes, matrix) = halvings == level, _pieces(int(level))
        owners.append(np.repeat(of_panel[is_at_level], len(nodes)))
        offsets = np.outer(measures.panel_radii[is_at_level], nodes)
        points.append((measures.panel_middles[is_at_level, None] + offsets).ravel())
        masses.append((measures.panel_masses[:, is_at_level] @ matrix).reshape(measures.states, -1))
    of_point = np.concatenate(owners)
    order = np.argsort(of_point, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(of_point, minlength=measures.rows)))
    wide = _only_panels(measures, ~is_narrow)
    amounts, weights = np.concatenate(points)[order], np.hstack(masses).take(order, axis=1)
    return Split(Measures.of_points(starts, amounts, weights, measures.totals - wide.totals), wide)


def _only_panels(measures: Measures, chosen: BoolArray) -> Measures:
    """Each measure's total is what those panels hold."""
    owners = np.repeat(np.arange(measures.rows), np.diff(measures.panel_starts))[chosen]
    masses = np.ascontiguousarray(measures.panel_masses[:, chosen])
    return Measures(
        totals=np.array(
            [np.bincount(owners, in_state, measures.rows) for in_state in masses.sum(2)], float
        ),
        point_starts=np.zeros_like(measures.point_starts),
        points=np.zeros(0),
        point_masses=np.zeros((measures.states, 0)),
        panel_starts=np.searchsorted(owners, np.arange(measures.rows + 1)),
        panel_middles=measures.panel_middles[chosen],
        panel_radii=measures.panel_radii[chosen],
        panel_masses=masses,
    )
