"""The pool's cumulants as a function of the common state.

That function is smooth, however steeply the sum's transform turns with the state. So the rows are
taken at a few dozen values of each coordinate, and their totals are interpolated from there. The
table's steps are chosen on a sample of the rows, and its error is then measured on all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FLOAT_BYTES, ComplexArray, FloatArray
from fastfgm_kernels.protocol import COLUMNS, LAST_MOMENT, LOST_MASS, Backend
from fastfgm_kernels.threads import serial_blas, slices
from numpy.typing import NDArray

from .... import progress
from ....copulas.common_state import CommonState, StateRule, Steps
from ....dispatch import Dispatcher, Job
from ... import costs
from ..rows.rule import Quadrature
from ..rows.small_rows import SmallRows
from ..state_integral.members import Members
from .cumulants import cumulants
from .shapes import Shapes

# The nodes on each side of a point. The difference from the second number shows the error.
_EACH_SIDE, _FEWER_EACH_SIDE = 10, 8
# Near an end the inner side has up to so many nodes more than the outer, so that the two orders
# still differ there. With more, a rough function would swing in the last cells.
_LEAN, _SMALLER_LEAN = 4, 2
_SAMPLED_ROWS = 12  # Spread evenly through the book. The largest and the most loaded are added.
_FINER, _MOST_TRIALS = 0.75, 8  # A step that fails is made this part of itself, so many times.
# States whose density is over this keep the whole tolerance, and rarer ones lose it in proportion.
_LEAST_DENSITY = 1e-4
_TABLE_SLACK = 10.0  # On the tolerance, since the lower order errs far more than the one in use.
_TELLING_FREQUENCY = 1 / 2  # Of the fastest that the rows serve. A filter takes out those over it.
_TELLING_SPREADS = 4.0  # Nor does a frequency tell past this over the pool's spread in a state.
# A trapezoidal rule's error in a mean comes from far off the real line, where the amount is larger
# than the row's size. On rules that were made too coarse, it was up to ten times the lost mass.
_MASS_LEVER = 16.0
_OF_LATTICES = COLUMNS  # The column after those of the cumulants.


Series: TypeAlias = Callable[[FloatArray], FloatArray]
"""From the coefficients of some power series to those of others, with the orders from 1 first."""


class Interpolation(NamedTuple):
    """From a table's nodes to those of a rule, as a (points, nodes) matrix for each coordinate."""

    scales: FloatArray
    factors: FloatArray

    @classmethod
    def of(
        cls, steps: Steps, rule: StateRule, each_side: int = _EACH_SIDE, lean: int = _LEAN
    ) -> "Interpolation":
        by_scale = steps.scales.interpolation(rule.scales, each_side, lean)
        return cls(by_scale, steps.factors.interpolation(rule.factors, each_side, lean))

    @classmethod
    def rough(cls, steps: Steps, rule: StateRule) -> "Interpolation":
        return cls.of(steps, rule, _FEWER_EACH_SIDE, _SMALLER_LEAN)

    def forward(self, values: FloatArray, scales: slice = slice(None)) -> FloatArray:
        """The last two axes are the coordinates."""
        return self.scales[scales] @ values @ self.factors.T

    def backward(self, weights: NDArray[Any], scales: slice = slice(None)) -> NDArray[Any]:
        """The transpose of `forward`, for real or complex weights."""
        return np.asarray(self.scales[scales].T @ (weights @ self.factors))


class PoolTable:
    def __init__(
        self, small: SmallRows, state: CommonState, quadrature: Quadrature, dispatcher: Dispatcher
    ) -> None:
        self.small, self.state, self._dispatcher = small, state, dispatcher
        everyone, class_of_risks = Members.of(small.book, state)
        is_small = small.is_small[everyone.rows]
        self.members = members = everyone.take(np.flatnonzero(is_small))
        self.large = everyone.take(np.flatnonzero(~is_small))
        places = np.where(is_small, np.cumsum(is_small), len(members.rows) + np.cumsum(~is_small))
        self.member_of_risks = places[class_of_risks] - 1
        """Each risk's place among the pool's members, and then among the large ones after those."""
        self.sectors = state.sector_count
        above_lows = (small.known.means - small.book.lows)[members.rows] * members.repeats
        self.above_lowest = np.bincount(members.sectors, above_lows, self.sectors) / small.unit
        """Each sector's mean less its least value."""
        self._rule = state.rule(state.coarse_rule)
        with serial_blas():
            self.steps = self._fitted_steps(quadrature)
        self._shapes = self._shapes_of(small, members)
        totals = dispatcher.run(self._summed, self._job)
        self.values = totals[:, :COLUMNS]
        """(sectors, COLUMNS, scales, factors). LOST_MASS becomes the mean's error, centred."""
        self.values[:, LOST_MASS] *= _MASS_LEVER
        self.values[:, LOST_MASS] += totals[:, _OF_LATTICES]
        chances = np.outer(self._rule.scale_chances, self._rule.factor_chances)
        self._chances = Interpolation.of(self.steps, self._rule).backward(chances)
        # The rules' error in the mean is known, and is taken out. It stands for that in each state.
        misses = np.tensordot(self.values[:, 1], self._chances, 2)
        self.values[:, 1] -= misses[:, None, None]
        self.shift = small.unit * float(np.abs(misses).sum())
        # An error that is the same in all states only moves the sum, and is counted as a shift.
        usual_errors = np.tensordot(self.values[:, LOST_MASS], self._chances, 2)
        self.values[:, LOST_MASS] -= usual_errors[:, None, None]
        self.error_shift = small.unit * float(np.abs(usual_errors).sum())
        rough = Interpolation.rough(self.steps, self._rule).backward(chances)
        self.mean_errors = -np.tensordot(self.values[:, 1], rough, 2)
        """For each sector, the part of the estimated error in its mean that was taken out so."""

    def _summed_over(
        self, backend: Backend, members: Members, weights: FloatArray, steps: Steps, sectors: int
    ) -> FloatArray:
        """With (COLUMNS, members) weights. One more column has the errors of any lattices."""
        shape = len(steps.scales.nodes), len(steps.factors.nodes)
        totals = backend.xp.zeros((sectors, COLUMNS, shape[0] * shape[1], 1))
        of_lattices = np.zeros((sectors, 1, *totals.shape[2:]))
        for piece in cumulants(backend, self.small, self.state, steps, members):
            if piece.lattice_errors is not None:
                of_lattices[piece.sector, 0] += (
                    piece.lattice_errors @ weights[LOST_MASS, piece.places, None]
                )
            of_piece = totals[piece.sector, :, piece.states]
            of_piece += piece.columns @ backend.upload(
                np.ascontiguousarray(weights[:, piece.places, None])
            )
        return np.hstack([backend.download(totals), of_lattices]).reshape(sectors, -1, *shape)

    def _fitted_steps(self, quadrature: Quadrature) -> Steps:
        """Each of the three steps is made finer until it suits a sample of the rows."""
        members, steps, finer = self.members, self.state.steps, quadrature.table_steps
        if self.state.rules == 1:  # The table then has every value of the state.
            return steps.refined(1, 1, finer)
        # With fewer cells, the two orders of interpolation could both take all the nodes.
        fewest = 2 * _FEWER_EACH_SIDE + 1
        steps = Steps(
            steps.scales.with_cells(fewest), steps.factors.with_cells(fewest), steps.score
        )
        sizes, loadings = self.small.known.sizes[members.rows], members.loadings
        evenly = np.linspace(0, len(sizes) - 1, _SAMPLED_ROWS).astype(np.int64)
        places = np.union1d(evenly, [loadings.argmin(), loadings.argmax(), sizes.argmax()])
        sample = members.take(places)._replace(sectors=np.zeros_like(places))
        for _ in range(_MOST_TRIALS):
            errors = self._sample_errors(sample, steps, quadrature.moments_frequency)
            if max(errors) <= quadrature.tolerance:
                break
            steps = steps.refined(*np.where(errors > quadrature.tolerance, _FINER, 1).tolist())
        return steps.refined(finer, finer, finer)

    def _sample_errors(self, sample: Members, steps: Steps, frequency: float) -> FloatArray:
        """Those that each step leaves, as relative shifts of the mean that do as much harm.

        An error in the nth cumulant is weighed by the power n - 1 of a frequency that tells.
        """
        small, rule = self.small, self._rule
        weights = np.tile(sample.repeats, (COLUMNS, 1))
        (totals,) = self._summed_over(self._dispatcher.host, sample, weights, steps, 1)
        fine, rough = Interpolation.of(steps, rule), Interpolation.rough(steps, rule)
        tabulated = totals[1 : LAST_MOMENT + 1]
        found = fine.forward(tabulated)
        spreads = np.sqrt(2 * self.members.repeats.sum() / sample.repeats.sum() * np.abs(found[1]))
        turns = 1 / np.maximum(
            1 / (_TELLING_FREQUENCY * frequency * small.unit), spreads / _TELLING_SPREADS
        )
        harms = turns ** np.arange(LAST_MOMENT)[:, None, None] / _TABLE_SLACK
        errors = (
            harms * (fine._replace(scales=rough.scales).forward(tabulated) - found),
            harms * (fine._replace(factors=rough.factors).forward(tabulated) - found),
            Interpolation.of(steps, rule, each_side=1).forward(totals[LOST_MASS]),
        )
        mean = sample.repeats @ (small.known.means - small.book.lows)[sample.rows] / small.unit
        chances = np.abs(np.outer(rule.scale_chances, rule.factor_chances))
        importance = np.minimum(chances / (_LEAST_DENSITY * chances.max()), 1)
        return np.array(
            [np.abs(importance * own / (mean + np.abs(found[0]))).max() for own in errors]
        )

    # The passes over all the members

    @property
    def _states(self) -> int:
        return self.steps.scales.nodes.size * self.steps.factors.nodes.size

    def _shapes_of(self, small: SmallRows, members: Members) -> Shapes:
        is_worth_sorting = self._states >= costs.STATES_WORTH_SHAPES
        return Shapes.of(small, members) if is_worth_sorting else Shapes.apart(members)

    def _job(self) -> Job:
        """Each row's points go to the device once, however many states there are."""
        rows = self._shapes.models.rows
        continuous = len(rows) - int(np.count_nonzero(self.small.known.is_discrete[rows]))
        values = COLUMNS * len(rows) + costs.POINTS_OF_A_MOMENT_RULE * continuous
        pieces = 1 + values * self._states / costs.GPU_PIECE_VALUES
        work = costs.MOMENT_TERM * values * self._states
        return Job.of(work, FLOAT_BYTES * values, costs.GPU_MOMENT_LAUNCHES * pieces)

    def _batches(self, backend: Backend, shapes: Shapes) -> list[slice]:
        """Of the models, such that each thread gets several and Ctrl-C need not wait."""
        count, values = len(shapes.models.rows), costs.POOLED_BATCH_VALUES
        if backend is not self._dispatcher.host:
            values = costs.GPU_PIECE_VALUES
        size = min(values / self._states, count / (2 * backend.workers))
        if self.small.has_compounds and self._states > 1:
            has_ranks = self.state.rules == 1
            size = min(size, costs.COMPOUNDS_AT_ONCE if has_ranks else costs.COMPOUNDS_ON_SCORES)
        return slices(count, min(max(size, costs.FEWEST_POOLED_ROWS), costs.POOLED_BATCH_ROWS))

    def _summed(self, backend: Backend) -> FloatArray:
        batches, weights = (
            self._batches(backend, self._shapes),
            self._shapes.weights(self.members.repeats),
        )
        step = progress.stage(f"pooling {len(self.members.rows):,} risks", len(batches))

        def of_batch(batch: slice) -> FloatArray:
            models = self._shapes.models.take(batch)
            totals = self._summed_over(backend, models, weights[:, batch], self.steps, self.sectors)
            step()
            return totals

        # The batches are added in order, so that the result does not depend on the threads' timing.
        groups = slices(len(batches), costs.RESULTS_A_THREAD * backend.workers)
        return np.asarray(sum(sum(backend.map(of_batch, batches[group])) for group in groups))

    def against_each(self, weights: ComplexArray) -> ComplexArray:
        """(Q, members): the first cumulants of one risk of each, summed with weights.

        `weights` is (sectors, Q, DEGREE, scales, factors), and the result is in the book's amounts.
        """
        parts = self.small.unit * np.concatenate([weights.real, weights.imag], axis=1)
        stage = partial(self._against, parts, self.small, self._shapes, None)
        real, imaginary = np.split(self._dispatcher.run(stage, self._job), 2)
        return np.asarray(real + 1j * imaginary)

    def against_others(
        self, weights: FloatArray, small: SmallRows, members: Members, series: Series | None
    ) -> FloatArray:
        """The same for real weights, and for the members of any book, in its own unit.

        If given, `series` turns each one's coefficients into others before they are summed.
        """
        shapes = self._shapes_of(small, members)
        return self._against(weights, small, shapes, series, self._dispatcher.host)

    def _against(
        self,
        weights: FloatArray,
        small: SmallRows,
        shapes: Shapes,
        series: Series | None,
        backend: Backend,
    ) -> FloatArray:
        # Each row's own mean is corrected, as that of the whole pool was.
        weights, orders = weights.swapaxes(1, 2).copy(), weights.shape[2]
        weights[:, 0] -= weights[:, 0].sum(axis=(2, 3), keepdims=True) * self._chances
        uploaded = backend.upload(weights.reshape(*weights.shape[:3], -1))
        # The orders are kept apart only if other members are to be scaled from their models.
        kept, batches = 1 if shapes.ratios is None else orders, self._batches(backend, shapes)
        out = np.zeros((kept, weights.shape[2], len(shapes.models.rows)))
        step = progress.stage("sharing among the risks", len(batches))

        def fill(batch: slice) -> None:
            pieces = cumulants(backend, small, self.state, self.steps, shapes.models.take(batch))
            for sector, states, places, columns, _ in pieces:
                coefficients = columns[1 : orders + 1]
                sums = uploaded[sector, :, :, states] @ (
                    series(coefficients) if series else coefficients
                )
                out[:, :, batch.start + places] += backend.download(
                    sums if kept > 1 else sums.sum(axis=0)
                )
            step()

        backend.map(fill, batches)
        return shapes.for_members(out)
