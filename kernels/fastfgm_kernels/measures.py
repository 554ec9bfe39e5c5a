"""Losses as weighted points and polynomial densities, and the places to transform them at.

This is all that the transform kernels know of a risk. A fixed sum is one point, and a smooth
density is a few *panels*: intervals on each of which it is a polynomial of degree NODES - 1.
A panel is held as its masses at the Gauss-Legendre nodes, so that a slow wave sees NODES points.
A fast wave is integrated by parts, exactly, so a panel serves every frequency.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .arrays import ComplexArray, FloatArray, IntArray

NODES = 16
GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(NODES)

BY_PARTS_FROM = 5.0
"""The |s| × half-width from which a panel is integrated by parts.

Up to here Gauss's rule is exact to round-off. Below here the terms by parts would cancel.
"""

NUFFT_POINTS = 256
"""On the CPU, a long run of frequencies costs no more for a row of more points than this."""

NUFFT_PANELS = 192
"""Nor for a row of more panels than this, since most of them are then narrow."""

NUFFT_STATES = 4
"""That holds up to this many states. With more, each point has mass under only a few of them."""

TO_LEGENDRE: FloatArray = np.ascontiguousarray(
    (legendre.legvander(GAUSS_NODES, NODES - 1) * (np.arange(NODES) + 0.5)).T
)
"""Row n takes a panel's masses to the coefficient of P_n in its density on [-1, 1]."""

END_DERIVATIVES: FloatArray = np.array(
    [
        [math.perm(n + k, 2 * k) / (2**k * math.factorial(k)) for n in range(NODES)]
        for k in range(NODES)
    ]
)
"""Entry (k, n) is the k-th derivative of P_n at 1. At -1 it has the sign of (-1) ** (n + k)."""


class Measures(NamedTuple):
    """For each of n rows, one measure for each hidden state, on the same points and panels.

    Row i owns points point_starts[i] to point_starts[i + 1] - 1, and likewise its panels.
    """

    totals: FloatArray
    """(states, n): each measure's exact mass. What its weights lack of it is put at its centre."""
    point_starts: IntArray
    points: FloatArray
    point_masses: FloatArray
    """(states, points)"""
    panel_starts: IntArray
    panel_middles: FloatArray
    panel_radii: FloatArray
    panel_masses: FloatArray
    """(states, panels, NODES)"""

    @classmethod
    def of_points(
        cls, starts: IntArray, points: FloatArray, masses: FloatArray, totals: FloatArray
    ) -> "Measures":
        none, no_masses = np.zeros(0), np.zeros((len(masses), 0, NODES))
        return cls(totals, starts, points, masses, np.zeros_like(starts), none, none, no_masses)

    @classmethod
    def joined(cls, parts: Sequence["Measures"]) -> "Measures":
        """The rows of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]

        def starts(each: list[IntArray]) -> IntArray:
            return np.cumsum(np.concatenate([[0], *map(np.diff, each)]))

        return cls(
            np.concatenate([part.totals for part in parts], axis=1),
            starts([part.point_starts for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.point_masses for part in parts], axis=1),
            starts([part.panel_starts for part in parts]),
            np.concatenate([part.panel_middles for part in parts]),
            np.concatenate([part.panel_radii for part in parts]),
            np.concatenate([part.panel_masses for part in parts], axis=1),
        )

    def mixed(self, weights: FloatArray) -> "Measures":
        """One row, which is the sum of these rows with those weights."""
        of_points = np.repeat(weights, np.diff(self.point_starts))
        of_panels = np.repeat(weights, np.diff(self.panel_starts))
        order = np.argsort(self.points, kind="stable")
        return self._replace(
            totals=self.totals @ weights[:, None],
            point_starts=self.point_starts[[0, -1]],
            points=self.points[order],
            point_masses=np.ascontiguousarray((self.point_masses * of_points)[:, order]),
            panel_starts=self.panel_starts[[0, -1]],
            panel_masses=self.panel_masses * of_panels[:, None],
        )

    @property
    def rows(self) -> int:
        return len(self.point_starts) - 1

    @property
    def states(self) -> int:
        return len(self.totals)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def uses_nufft(self) -> bool:
        """Whether its rows are so long, on average, that the CPU takes them by FFTs."""
        share = len(self.points) / NUFFT_POINTS + len(self.panel_radii) / NUFFT_PANELS
        return share >= self.rows and self.states <= NUFFT_STATES

    @property
    def terms(self) -> int:
        """The work of one frequency, counted in points."""
        return len(self.points) + NODES * len(self.panel_radii)


@dataclass(frozen=True)
class Arguments:
    """The values of s at which to take E[exp(-s X)], in order of growing modulus.

    They are first + j × step for j < count, or first × 2 ** j if there is no step.
    """

    first: complex
    step: complex | None
    count: int

    @property
    def values(self) -> ComplexArray:
        j = np.arange(self.count)
        arguments = self.first * 2.0**j if self.step is None else self.first + j * self.step
        return arguments.astype(complex, copy=False)

    @property
    def is_real(self) -> bool:
        """Whether they lie along the real line, and not up a contour."""
        return self.step is None or bool(self.step.real)

    def __getitem__(self, part: slice) -> "Arguments":
        start, stop, _ = part.indices(self.count)
        first = self.first * 2.0**start if self.step is None else self.first + start * self.step
        return Arguments(first, self.step, stop - start)


class Placement(NamedTuple):
    """How to read each of m results off the measures: as the law of (X - centre) × scale."""

    rows: IntArray
    centres: FloatArray
    scales: FloatArray
    less: float = 0.0
    """Taken from each result before any rounding, so that φ - 1 keeps its digits near s = 0."""
    negligible: float = 0.0
    """Terms of a smaller modulus may be left out."""

    @classmethod
    def about(cls, centres: FloatArray, negligible: float = 0.0) -> "Placement":
        """Each row once, in its own unit."""
        return cls(np.arange(len(centres)), centres, np.ones(len(centres)), negligible=negligible)
