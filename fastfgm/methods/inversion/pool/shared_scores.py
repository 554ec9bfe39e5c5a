"""The moments in many states of rows that have both atoms and a continuous part.

Each such row has its points at levels of its own, and the states' densities at all of them would
take an exponential for each row, point and state. But a state's density is a smooth function of the
level's normal score. So it is found on one even grid of scores, the rows' terms are spread to that
grid, and the moments are a matrix product. The error shows in the rows' masses, as the rule's does.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import DeviceArray
from fastfgm_kernels.cpu.spreading import EACH_SIDE, spread_terms
from fastfgm_kernels.protocol import LAST_MOMENT, Backend

from ....copulas.common_factor.scales import NormalScore
from ....copulas.common_state import StateLaws
from ....numerics import special
from ..rows.state_moments import Levels

NODES_A_STEP = 4
"""To each step of the rows' own rule.

Interpolation needs twice the nodes that a sum does, and this stencil twice as many again.
"""

_LAST_SCORE = 12.0  # Past it lies 2e-33 of a row's mass, so a point there may as well be moved in.


class SharedScores:
    def __init__(
        self, backend: Backend, laws: StateLaws, levels: Levels, offsets: DeviceArray, step: float
    ) -> None:
        """All the rows must have the same `laws`. `step` is that of their rule's scores."""
        atoms, step = len(offsets) - len(levels.weights), step / NODES_A_STEP
        self._backend, self._atom_offsets = backend, offsets[:atoms]
        self._atom_masses = levels.atom_masses(backend, laws)
        scores = NormalScore().latent(levels.cdfs, levels.sfs).clip(-_LAST_SCORE, _LAST_SCORE)
        # The nodes are multiples of the step, so a row's moments do not depend on its neighbours.
        first = math.floor(scores.min() / step) - EACH_SIDE
        nodes = step * np.arange(first, math.ceil(scores.max() / step) + EACH_SIDE + 1)[:, None]
        densities = laws.densities(backend, special.ndtr(nodes), special.ndtr(-nodes))[:, :, 0]
        self._densities = densities * backend.upload(np.exp(-(nodes.T**2) / 2))
        """(states, nodes): those of the score, but for the normal's constant."""
        masses, own = levels.weights * np.exp(scores**2 / 2), backend.download(offsets[atoms:])
        self._terms = backend.upload(spread_terms(scores / step - first, masses, own, len(nodes)))

    def coefficients(self, states: slice) -> DeviceArray:
        """As `Backend.moment_coefficients` gives them."""
        columns = self._backend.moment_coefficients(self._atom_offsets, self._atom_masses[states])
        of_moments = columns[: LAST_MOMENT + 1]
        of_moments += self._densities[states] @ self._terms.transpose(0, 2, 1)
        return columns
