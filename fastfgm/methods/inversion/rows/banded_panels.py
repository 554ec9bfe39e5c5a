"""Panels among hundreds of states, each of which has mass in only a few of them.

The states are taken in bands, and each band holds only the panels that it has mass in. That saves
nine tenths of the memory and the time that all states on all panels would take.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.measures import GAUSS_NODES, NODES, Measures

from ....numerics.panels import Band, node_masses


class PanelBand(NamedTuple):
    states: slice
    places: IntArray
    """Those of its panels, among all."""
    measures: Measures
    """They have no points."""


def sums_by_row(values: FloatArray, starts: IntArray) -> FloatArray:
    """(states, rows): sums over each row's run of the last axis, which may be empty."""
    sums = np.add.reduceat(np.pad(values, ((0, 0), (0, 1))), starts[:-1], axis=1)
    return np.asarray(sums * (np.diff(starts) > 0))


class BandedPanels(NamedTuple):
    starts: IntArray
    """Where each row's panels start, and then their number."""
    middles: FloatArray
    radii: FloatArray
    bands: list[PanelBand]

    @classmethod
    def of(
        cls, starts: IntArray, middles: FloatArray, radii: FloatArray, cdfs: Iterable[Band]
    ) -> "BandedPanels":
        """`cdfs` holds each state's at the panels' nodes, but for a constant."""
        bands = []
        for states, places, values in cdfs:
            of_band, masses = (
                np.searchsorted(places, starts),
                node_masses(values.reshape(-1, NODES + 2)),
            )
            masses = masses.reshape(len(values), len(places), NODES)
            totals = sums_by_row(values[:, :, -1] - values[:, :, 0], of_band)
            no_points = np.zeros_like(starts), np.zeros(0), np.zeros((len(masses), 0))
            measures = Measures(totals, *no_points, of_band, middles[places], radii[places], masses)
            bands.append(PanelBand(states, places, measures))
        return cls(starts, middles, radii, bands)

    def totals(self, states: int) -> FloatArray:
        """(states, rows): the mass on the panels."""
        out = np.zeros((states, len(self.starts) - 1))
        for band in self.bands:
            out[band.states] = band.measures.totals
        return out

    def state_means(self, points: Measures) -> FloatArray:
        """(states, rows), of the panels together with those points."""
        out = sums_by_row(points.point_masses * points.points, points.point_starts)
        for states, _, band in self.bands:
            nodes = band.panel_middles[:, None] + band.panel_radii[:, None] * GAUSS_NODES
            out[states] += sums_by_row(
                np.einsum("spn,pn->sp", band.panel_masses, nodes), band.panel_starts
            )
        return out

    def mixed(self, points: Measures, weights: FloatArray) -> Measures:
        """The panels together with those points, in one state that mixes all with those weights."""
        masses = np.zeros((len(self.radii), NODES))
        for states, places, band in self.bands:
            masses[places] += np.tensordot(weights[states], band.panel_masses, 1)
        of_points = points.point_starts, points.points, (weights @ points.point_masses)[None]
        totals = np.full((1, points.rows), weights.sum())
        return Measures(totals, *of_points, self.starts, self.middles, self.radii, masses[None])
