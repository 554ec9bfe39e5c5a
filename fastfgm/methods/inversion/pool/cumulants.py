"""The cumulants of small rows given the common state, a few hundred rows at a time.

Each row gets the columns of `fastfgm_kernels.protocol`, in the unit of the small rows. Column n
is the cumulant of that order over n!, about the row's mean. RAW_SQUARE is its mean square above its
least value, which bounds a transform. LOST_MASS is about the rule's error in its mean.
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
from .compound_scores import CompoundScores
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
    lattice_errors: FloatArray | None = None
    """(states, members): for random sums, the errors that their lattices leave in their means."""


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
        by_loading = [] if family.traits.is_discrete else [members.loadings[run]]
        places = run.start + np.lexsort([members.sectors[run], *by_loading])
        # The lattices of random sums are quicker for many rows at once, whatever their loadings.
        is_divided = by_loading and not family.traits.holds_compounds
        for part in _runs(members.loadings[places], _LONG_RUN) if is_divided else [slice(None)]:
            alike = members.take(places[part])
            risks = family.take(alike.rows - first)
            if not isinstance(risks, CompoundFamily):
                pieces = _of_family(backend, small, state, steps, risks, alike)
            elif isinstance(state, CommonRank):
                pieces = _of_sums_in_ranks(backend, small, state, risks, alike)
            else:
                pieces = _of_sums(backend, small, state, steps, risks, alike)
            for piece in pieces:
                yield piece._replace(places=places[part][piece.places])


def _take_logarithms(
    backend: Backend, small: SmallRows, rows: IntArray, columns: DeviceArray
) -> None:
    above_lows, sizes = small.known.means[rows] - small.book.lows[rows], small.known.sizes[rows]
    backend.cumulant_columns(columns, above_lows / small.unit, sizes / small.unit)


def _of_sums_in_ranks(
    backend: Backend, small: SmallRows, state: CommonRank, family: CompoundFamily, members: Members
) -> Iterator[Piece]:
    """The family has a row for each member, or one for them all. There is only one sector."""
    by_rank, errors = compound_moments(
        backend, family, state.laws, small.unit, small.lattice_tolerance
    )
    mixed = state.from_own_states(by_rank.swapaxes(0, 1), members.loadings)
    columns = backend.upload(np.ascontiguousarray(mixed.swapaxes(0, 1)))
    _take_logarithms(backend, small, members.rows, columns)
    errors = np.tile(errors * np.abs(members.loadings), (len(mixed), 1))
    yield Piece(0, slice(None), np.arange(len(members.rows)), columns, errors)


def _of_sums(
    backend: Backend,
    small: SmallRows,
    state: CommonState,
    steps: Steps,
    family: CompoundFamily,
    members: Members,
) -> Iterator[Piece]:
    """The same under common factors. The members must be in order of loading."""
    nodes = steps.scales.nodes, steps.factors.nodes
    scores = CompoundScores(backend, family, small.unit, small.lattice_tolerance, steps.score)
    fitting = backend.chunk_bytes / FLOAT_BYTES / (len(nodes[0]) * len(nodes[1]))
    for run in _runs(members.loadings, _LONG_RUN):
        is_shared = members.loadings[run.start] == members.loadings[run.stop - 1]
        size = max(fitting / COLUMNS, costs.FEWEST_POOLED_ROWS)
        if not is_shared:  # Each row then has its own tail at every node, in every state.
            size = max(fitting / scores.nodes, _LONG_RUN)
        for part in slices(run.stop - run.start, size):
            places = run.start + np.arange(part.start, part.stop)
            loadings = members.loadings[places[:1] if is_shared else places]
            steepest = state.given(*nodes, loadings[[np.abs(loadings).argmax()]])
            own = np.minimum(places, family.size - 1)
            columns, of_lattices, of_grid = scores.in_states(
                own, state.given(*nodes, loadings), steepest
            )
            _take_logarithms(backend, small, members.rows[places], columns)
            columns[LOST_MASS] = backend.upload(of_grid)
            sectors = members.sectors[places]
            for some in _runs(sectors):
                how = places[some], columns[:, :, some], of_lattices[:, some]
                yield Piece(int(sectors[some.start]), slice(None), *how)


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
        for some in slices(states, fitting / (COLUMNS * len(rows))):
            columns = coefficients(some)
            _take_logarithms(backend, small, rows, columns)
            for run in _runs(sectors):
                yield Piece(int(sectors[run.start]), some, places[run], columns[:, :, run])
