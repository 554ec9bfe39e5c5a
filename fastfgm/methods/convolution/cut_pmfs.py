"""A book's pmfs, cut at some width and depth, with what the cut can do to a probability."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.forms import Form
from fastfgm_kernels.lattice.pmfs import PmfMatrix, Pmfs
from fastfgm_kernels.protocol import Backend

from ...copulas.conditioning import MIN_AND_MAX, Conditioning, OrderStatistics
from ...dispatch import Job
from ...numerics.order_statistics import masses_on_each_side
from ...numerics.tolerances import EPSILON
from .. import costs
from ..discretization.cells import CellMasses, width_class
from .transforms import PmfTransforms

_TAIL_SAFETY = 10  # A safety factor on the mean that is cut off, which is found as for a power law.
# A row's spectrum costs as much as this many cells, times the square root of the sum's reach.
_FREQUENCY_CELLS = 20
# A part with so many cells keeps its own matrix, since a copy would cost more.
_LARGE_PART = 12_000


class Part(NamedTuple):
    rows: IntArray
    cells: CellMasses


def job_cells(cells: int, rows: int, reach: float) -> float:
    """A job's size as FASTFGM_GPU_THRESHOLD counts it, if its sum can reach that many cells."""
    return cells + _FREQUENCY_CELLS * rows * math.sqrt(reach)


class CutPmfs:
    """A row counts as *cut* if more than `least_mass` lies past its last cell."""

    def __init__(
        self,
        parts: Iterable[Part],
        repeats: IntArray,
        least_mass: float,
        error: float,
        conditioning: Conditioning = MIN_AND_MAX,
    ) -> None:
        """`error` is what noise in the masses can add to a probability."""
        self.repeats, self.least_mass, self.conditioning = repeats, least_mass, conditioning
        self.states = conditioning.states
        self.beyond = np.empty((len(repeats), self.states))
        """The mass past each row's last cell, in each state."""
        start, width = np.empty((2, len(repeats)))
        alike: dict[Hashable, list[Part]] = {}
        for part in parts:
            rows, (masses, beyond, first) = part
            start[rows], width[rows] = first, masses.shape[-1]
            self.beyond[rows] = (
                beyond if beyond.ndim == 2 else conditioning.sfs(beyond[None])[:, 0].T
            )
            shape = masses.ndim, float(width_class(masses.shape[-1]))
            alike.setdefault(len(alike) if masses.size > _LARGE_PART else shape, []).append(part)
        by_state = (
            None if isinstance(conditioning, OrderStatistics) else partial(_by_state, conditioning)
        )
        self.pmfs = Pmfs(
            [_joined(alike.pop(key)) for key in list(alike)], start, self.states, by_state
        )
        self.offset = float(repeats @ start)
        """The sum of the rows' first cells."""
        self.reach = float(repeats @ (width - 1))
        """How far past `offset` the sum of the cut rows can be."""
        lost = conditioning.mean_of(self.beyond.T).clip(0)
        is_cut = lost > 2 * least_mass
        self.lost = float(repeats @ lost)
        """About the probability that some risk is past its last cell."""
        self.overlap = self.lost and self.lost * min(conditioning.greatest_lift * self.lost, 1)
        """The most by which that counts twice the outcomes in which several are."""
        self.error = error + 2 * float(repeats @ (lost * ~is_cut))
        """What noise and the uncut rows' lost tails can add to any probability."""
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

    def job(self, backend: Backend, least: int, forms: Sequence[Form]) -> Callable[[], Job]:
        """What a GPU could take over of a transform of that length. It is asked for at need."""

        def estimate() -> Job:
            cells = self.pmfs.cells
            size = job_cells(cells, len(self.repeats), self.reach)
            launches = costs.GPU_LATTICE_LAUNCHES + sum(form.steps for form in forms)
            work = self.on(backend).work(least, sum(form.work for form in forms))
            return Job(work, FLOAT_BYTES * (cells + least), launches, size)

        return estimate

    def normalized(self, spectra: ComplexArray) -> ComplexArray:
        """(sums, F) spectra, without the drift in total mass that many risks' round-off gives."""
        return spectra if self.overlap > EPSILON else spectra / (spectra[:, :1].real + self.lost)

    def lost_mean(self, last_cell: float, tail_index: float) -> float:
        """About the most that E[S] loses by the cut, for a pmf of the sum that ends there."""
        if not self.lost:
            return 0.0
        reach = last_cell + float(self.pmfs.width.max())
        return (
            math.inf if tail_index <= 1 else _TAIL_SAFETY * self.lost * reach / (1 - 1 / tail_index)
        )


def _by_state(conditioning: Conditioning, masses: FloatArray, beyond: FloatArray) -> FloatArray:
    below, above = masses_on_each_side(masses)
    by_state = conditioning.masses(masses, below, above + beyond[:, None])
    return np.ascontiguousarray(by_state.swapaxes(0, 1))


def _joined(parts: list[Part]) -> PmfMatrix:
    """The parts are taken out of the list, so that each is freed once it is copied."""
    rows = np.concatenate([part.rows for part in parts])
    beyond = np.concatenate(
        [cells.beyond.reshape(len(part_rows), -1)[:, 0] for part_rows, cells in parts]
    )
    if len(parts) == 1:
        return PmfMatrix(np.ascontiguousarray(parts[0].cells.masses), beyond, rows)
    width = max(part.cells.masses.shape[-1] for part in parts)
    masses, end = np.zeros((len(rows), *parts[0].cells.masses.shape[1:-1], width)), len(rows)
    while parts:
        of_part = parts.pop().cells.masses
        masses[end - len(of_part) : end, ..., : of_part.shape[-1]] = of_part
        end -= len(of_part)
    return PmfMatrix(masses, beyond, rows)
