"""An array with one pmf a row."""

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.cpu.rows import normalize
from fastfgm_kernels.threads import parallel_map, slices
from numpy.typing import ArrayLike

from .. import checks
from ..families.table import DiscreteFamily
from ..methods.book import Book
from ..settings import Settings

_FEW_PMFS = 8  # not worth a search for equal ones
_CACHED_MASSES = 100_000  # compared at once, so that no copy of a large book is made
_MASSES_A_JOB = 250_000  # which outlast the waking of a thread


def pmf_book(given: ArrayLike, span: float) -> Book:
    masses, marks = _in_one_pass(given) or (checks.masses(given, "pmfs", 2), None)
    rows = np.arange(len(masses))
    if len(masses) > _FEW_PMFS:
        marks = np.einsum("kj,j->k", masses, _weights(masses)) if marks is None else marks
        if not np.diff(np.sort(marks)).all():
            kept, rows = np.unique(_first_twins(masses, marks), return_inverse=True)
            masses = masses[kept]
    return Book([DiscreteFamily(checks.frozen(masses), span)], rows)


def _weights(masses: FloatArray) -> FloatArray:
    """A row's *mark* is its sum with these. Being unrelated, they tell most rows apart."""
    return np.asarray(np.sqrt(np.arange(masses.shape[1]) + np.pi))


def _in_one_pass(given: ArrayLike) -> tuple[FloatArray, FloatArray] | None:
    """As `checks.masses`, with the rows' marks. None unless it is a large array with no fault."""
    if type(given) is not np.ndarray or given.dtype != float or given.ndim != 2:
        return None
    if given.size < _MASSES_A_JOB:
        return None
    (count, width), weights = given.shape, _weights(given)
    masses, marks, slack = np.empty((count, width)), np.empty(count), checks.rounding_slack(width)

    def fill(part: slice) -> bool:
        return normalize(
            np.ascontiguousarray(given[part]), weights, slack, masses[part], marks[part]
        )

    parts = slices(count, _MASSES_A_JOB // width)
    return (masses, marks) if all(parallel_map(fill, parts, Settings.resolve().threads)) else None


def _first_twins(masses: FloatArray, marks: FloatArray) -> IntArray:
    """For each row, the first that equals it. Rows are matched by mark, and then in full."""
    _, first, of_rows = np.unique(marks, return_index=True, return_inverse=True)
    twins = first[of_rows]
    copies = np.flatnonzero(twins != np.arange(len(twins)))
    for part in slices(len(copies), _CACHED_MASSES // masses.shape[1]):
        own = copies[part]
        unequal = own[(masses[own] != masses[twins[own]]).any(axis=1)]
        twins[unequal] = unequal
    return twins
