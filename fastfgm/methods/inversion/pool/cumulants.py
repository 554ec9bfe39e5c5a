"""The cumulants of small rows given the common state, a few hundred rows at a time.

Each row gets the columns of `fastfgm_kernels.protocol`, in the unit of the small rows. Column n
is the cumulant of that order over n!, about the row's mean. RAW_SQUARE is its mean square above its
least value, which bounds a transform. LOST_MASS is about the error in its mean, from its rule or
from a random sum's lattices.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, DeviceArray, FloatArray, IntArray
from fastfgm_kernels.protocol import COLUMNS, LOST_MASS, Backend
from fastfgm_kernels.threads import slices

from ....copulas.common_rank import CommonRank
from ....copulas.common_state import CommonState, Steps
from ....families.base import Family
from ....families.compound import CompoundFamily
from ... import costs
from ..rows.compound_moments import compound_moments
from ..rows.small_rows import SmallRows
from ..rows.state_moments import MomentRule, scores_of
from ..state_integral.members import Members
from .shared_scores import SharedScores

_LONG_RUN = 16  # So many rows of one loading are worth a piece of their own, to share its weights.


class Piece(NamedTuple):
    """Some members of one sector, in some states."""

    sector: int
    states: slice
    places: IntArray
    """Among the members that were asked for."""
    columns: DeviceArray
    """(COLUMNS, states, members)"""


def _runs(keys: FloatArray | IntArray, shortest: int = 1) -> list[slice]:
    """Those of equal keys. Any that are shorter than `shortest` are joined to others that are."""
    if keys.min() == keys.max():
        return [slice(0, len(keys))]
    ends = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
    is_long = np.diff(ends) >= shortest
    cuts = ends[np.append(True, is_long) | np.append(is_long, True)].tolist()
    return list(map(slice, cuts[:-1], cuts[1:]))


def cumulants(
    backend: Backend, small: SmallRows, state: CommonState, steps: Steps, members: Members
) -> Iterator[Piece]:
    """At every node of the two tables in `steps`. The members must be in order of row."""
    book = small.book
    numbers = np.searchsorted(book.firsts, members.rows, "right") - 1
    for run in _runs(numbers):
        family, first = book.families[numbers[run.start]], book.firsts[numbers[run.start]]
        has_weights = not (family.traits.is_discrete or family.traits.holds_compounds)
        by_loading = [members.loadings[run]] if has_weights else []
        places = run.start + np.lexsort([members.sectors[run], *by_loading])
        for part in _runs(members.loadings[places], _LONG_RUN) if by_loading else [slice(None)]:
            alike = members.take(places[part])
            risks = family.take(alike.rows - first)
            if isinstance(risks, CompoundFamily):
                assert isinstance(state, CommonRank)  # Under any other, they are not small.
                pieces = _of_compounds(backend, small, state, risks, alike)
            else:
                pieces = _of_family(backend, small, state, steps, risks, alike)
            for piece in pieces:
                yield piece._replace(places=places[part][piece.places])


def _of_compounds(
    backend: Backend, small: SmallRows, state: CommonRank, family: CompoundFamily, members: Members
) -> Iterator[Piece]:
    """Their lattices serve their own ranks, and so do not depend on their loadings."""
    rows, unit = members.rows, small.unit
    by_rank, errors = compound_moments(backend, family, state.laws, unit, small.lattice_tolerance)
    mixed = state.from_own_states(by_rank.swapaxes(0, 1), members.loadings)
    columns = backend.upload(np.ascontiguousarray(mixed.swapaxes(0, 1)))
    above_lows = small.known.means[rows] - small.book.lows[rows]
    backend.cumulant_columns(columns, above_lows / unit, small.known.sizes[rows] / unit)
    columns[LOST_MASS] = backend.upload(errors * np.abs(members.loadings))
    yield Piece(0, slice(None), np.arange(len(rows)), columns)


def _at_own_points(
    backend: Backend, offsets: DeviceArray, masses: DeviceArray, states: slice
) -> DeviceArray:
    return backend.moment_coefficients(offsets, masses[states])


def _of_family(
    backend: Backend,
    small: SmallRows,
    state: CommonState,
    steps: Steps,
    family: Family,
    members: Members,
) -> Iterator[Piece]:
    """The family has a row for each member, or one for them all."""
    nodes, loadings = (steps.scales.nodes, steps.factors.nodes), members.loadings
    has_one_loading = loadings.min() == loadings.max()
    shares_masses = has_one_loading and not family.traits.has_atoms
    scores = scores_of(family, steps.score)
    states, fitting = len(nodes[0]) * len(nodes[1]), backend.chunk_bytes / FLOAT_BYTES
    values = states * (COLUMNS + len(scores) * (not shares_masses)) + len(scores)
    has_own_levels = family.traits.has_atoms and not family.traits.is_discrete
    shares_scores = has_one_loading and has_own_levels and min(states, len(loadings)) >= _LONG_RUN
    masses = None
    for part in slices(len(loadings), max(fitting / values, costs.FEWEST_POOLED_ROWS)):
        places, rows = np.arange(part.start, part.stop), members.rows[part]
        risks, means = family.take(part), small.known.means[rows]
        rule = MomentRule.of(backend, risks, scores)
        offsets, sectors = rule.offsets(backend, means, small.unit), members.sectors[part]
        laws = state.given(*nodes, loadings[:1] if has_one_loading else loadings[part])
        coefficients: Callable[[slice], DeviceArray]
        if shares_scores:
            on_grid = SharedScores(backend, laws, rule.levels, offsets, steps.score)
            coefficients = on_grid.coefficients
        else:
            if masses is None or not shares_masses:
                masses = rule.levels.masses(backend, laws)
            coefficients = partial(_at_own_points, backend, offsets, masses)
        above_lows, sizes = means - small.book.lows[rows], small.known.sizes[rows]
        for some in slices(states, fitting / (COLUMNS * len(rows))):
            columns = coefficients(some)
            backend.cumulant_columns(columns, above_lows / small.unit, sizes / small.unit)
            for run in _runs(sectors):
                yield Piece(int(sectors[run.start]), some, places[run], columns[:, :, run])
