"""A book's pmfs, cut at some width and depth, with what the cut can do to a probability."""

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import IntArray
from fastfgm_kernels.lattice.pmfs import PmfMatrix, Pmfs
from fastfgm_kernels.protocol import Backend

from ...numerics.order_statistics import RANKS, rank_sfs
from ..discretization.cells import CellMasses, width_class
from .transforms import PmfTransforms

_LARGE_PART = 12_000  # cells, which are enough for a matrix of their own and not worth a copy


class Part(NamedTuple):
    rows: IntArray
    cells: CellMasses


class CutPmfs:
    """A row counts as *cut* if more than its `floor` of mass lies past its last cell."""

    def __init__(
        self, parts: Iterable[Part], repeats: IntArray, floor: float, error: float
    ) -> None:
        """`error` is what noise in the masses can add to a probability."""
        self.repeats, self.floor = repeats, floor
        self.beyond = np.empty((len(repeats), RANKS))
        """The mass past each row's last cell, for its minimum and its maximum."""
        start, width = np.empty((2, len(repeats)))
        alike: dict[Hashable, list[Part]] = {}
        for part in parts:
            rows, (masses, beyond, first) = part
            start[rows], width[rows] = first, masses.shape[-1]
            self.beyond[rows] = beyond if beyond.ndim == 2 else rank_sfs(beyond, axis=1)
            shape = masses.ndim, float(width_class(masses.shape[-1]))
            alike.setdefault(len(alike) if masses.size > _LARGE_PART else shape, []).append(part)
        self.pmfs = Pmfs([_joined(alike.pop(key)) for key in list(alike)], start)
        self.offset = float(repeats @ start)
        """The sum of the rows' first cells."""
        self.reach = float(repeats @ (width - 1))
        """How far past `offset` the sum of the cut rows can be."""
        lost = self.beyond.mean(axis=1)
        is_cut = lost > 2 * floor
        self.lost = float(repeats @ lost)
        """About the probability that some risk is past its last cell."""
        self.error = error + 2 * float(repeats @ (lost * ~is_cut))
        """What noise and the floor can add to any probability."""
        self.exact_to = self.offset + width[is_cut].min() - 1 if is_cut.any() else math.inf
        """No cut changes the sum's pmf up to this cell."""
        self.is_shared = False
        """Whether other scenarios of a sweep will use it."""
        self._transforms: PmfTransforms | None = None

    def on(self, backend: Backend) -> PmfTransforms:
        kept = self._transforms
        if not kept or (kept.backend.name, kept.block_bytes) != (backend.name, backend.block_bytes):
            kept = PmfTransforms(self.pmfs, self.repeats, self.beyond, backend, self.is_shared)
        self._transforms = kept
        return kept


def _joined(parts: list[Part]) -> PmfMatrix:
    """The parts are taken out of the list, so that each is freed once it is copied."""
    rows = np.concatenate([part.rows for part in parts])
    beyond = np.concatenate([cells.beyond.reshape(len(own), -1)[:, 0] for own, cells in parts])
    if len(parts) == 1:
        return PmfMatrix(np.ascontiguousarray(parts[0].cells.masses), beyond, rows)
    width = max(part.cells.masses.shape[-1] for part in parts)
    masses, end = np.zeros((len(rows), *parts[0].cells.masses.shape[1:-1], width)), len(rows)
    while parts:
        own = parts.pop().cells.masses
        masses[end - len(own) : end, ..., : own.shape[-1]] = own
        end -= len(own)
    return PmfMatrix(masses, beyond, rows)
