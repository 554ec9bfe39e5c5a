"""One book's sums under many copulas, which go through each step together."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import COMPLEX_BYTES
from fastfgm_kernels.forms import Form
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ...dispatch import Dispatcher
from ..contraction import Contraction
from .chernoff import SumRange, sum_ranges
from .cut_pmfs import CutPmfs
from .fast_path import Sums, sums_of
from .risks import LatticeRisks

# Sums whose widths are within this factor share a circle, and so the risks' transforms.
_ONE_CIRCLE = 1.5


def swept_sums(
    risks: LatticeRisks, contractions: Sequence[Contraction], dispatcher: Dispatcher
) -> Iterator[tuple[list[int], Sums]]:
    """Groups of the copulas, by number, each with its sums. One too wide for memory is left out."""
    pmfs = risks.pmfs(risks.first_cut(), risks.least_mass, held=0)
    ranges = sum_ranges(dispatcher, pmfs, contractions)
    sizes = np.array([int(cells.high - cells.low) + 1 for cells in ranges])
    pending = np.argsort(sizes, kind="stable")
    while len(pending):
        count = int(np.searchsorted(sizes[pending], _ONE_CIRCLE * sizes[pending[0]], "right"))
        group, pending = pending[:count], pending[count:]
        size = int(sizes[group[-1]])
        if not (at_once := dispatcher.host.block_bytes // (COMPLEX_BYTES * size)):
            return
        for members in (group[part].tolist() for part in slices(len(group), at_once)):
            forms = [contractions[i].form for i in members]
            stage = partial(_contracted, risks, pmfs, [ranges[i] for i in members], forms, size)
            yield members, dispatcher.run(stage, pmfs.job(dispatcher.backend, size, forms))


def _contracted(
    risks: LatticeRisks,
    pmfs: CutPmfs,
    ranges: list[SumRange],
    forms: list[Form],
    size: int,
    backend: Backend,
) -> Sums:
    spectra = pmfs.on(backend).spectra(size, forms[0])
    return sums_of(risks, pmfs, ranges, pmfs.normalized(spectra.contract(forms)), spectra.length)
