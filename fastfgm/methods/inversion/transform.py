"""The Laplace transform of the sum, and its reverse pass.

By the paper's Theorem 3, the transform is the expectation, over the hidden states, of the product
of the risks' transforms. That *contraction* is linear in each risk's factors. So replacing one
risk's factors by those of X exp(-s X) gives E[X_k exp(-s S)], and one reverse pass gives all d.

A chain of two states takes one block of risks after another, in `chain_of_blocks`. Any other
structure needs all the risks together, and so takes a few frequencies at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import PAIR_BYTES, BoolArray, ComplexArray, DeviceArray, IntArray
from fastfgm_kernels.forms import Chain, Form
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import DEGREE, LAST_MOMENT, Backend, R

from ... import progress
from ...dispatch import Dispatcher, Job
from .. import costs
from ..contraction import Contraction
from .chain_of_blocks import ChainOfBlocks, Visit
from .memory import frequency_runs
from .rows.book_transforms import AT_MEANS, BookTransforms, Centres
from .rows.protocol import Integrand

_TRUSTED = 0.5  # At a real argument, a series is of no use if it leaves out more of its value.


class Transformed(NamedTuple):
    values: ComplexArray
    errors: ComplexArray
    """(terms, F): the first terms that taking rows by their moments leaves out, if any are."""


class SumTransform:
    """The risks' transforms under one copula."""

    keeps_runs = True
    """Whether `allocate` is quicker for the same arguments that `values` was given."""

    def __init__(
        self, risks: BookTransforms, contraction: Contraction, dispatcher: Dispatcher
    ) -> None:
        self.risks, self.contraction, self.dispatcher = risks, contraction, dispatcher
        self.book, self._states = risks.book, risks.conditioning.states

    @property
    def neglected_states(self) -> float:
        """The chance of any states that it leaves out, besides those that the copula does."""
        return 0.0

    def work(self, count: int, atoms_only: bool = False) -> float:
        """About how many nanoseconds `count` frequencies take, on one core."""
        points = self.risks.cost.atom_points if atoms_only else self.risks.cost.points
        return costs.MULTIPLICATION * count * (points + self.contraction.form.work)

    def budget(self, effort: float) -> float:
        """The nanoseconds that one series may take, which grow with the book.

        Under common factors a term can be so dear that the sure terms would take many minutes.
        """
        sure = self.work(costs.SURE_TERMS) + costs.SERIES_TERM * costs.SURE_TERMS
        if self.risks.conditioning.has_rare_states:
            sure = min(sure, max(costs.DEAREST_WITHOUT_MOMENTS, self.work(costs.USUAL_TERMS)))
        return effort * max(costs.WORK_BUDGET, sure)

    def values(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> ComplexArray:
        """E[exp(-s (S - Σ centres))], perhaps over the outcomes in which all risks are on atoms."""
        return self.with_errors(s, centres, atoms_only).values

    def with_errors(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> Transformed:
        """A small row's factors are near 1, so its error multiplies all but the whole transform."""
        integrand = Integrand(atoms_only)

        def stage(backend: Backend) -> ComplexArray:
            if self.by_blocks:
                return self.by_blocks.values(backend, s, centres, integrand)
            form, factors = self._form(s), self.factors_in_runs(backend, s, centres, integrand)
            return np.concatenate([backend.download(form.value(backend, run)) for run in factors])

        values, small = self.run(stage, s), self.risks.small
        if small is None:
            return Transformed(values, np.zeros((0, s.count), complex))
        with np.errstate(all="ignore"):
            powers = (-small.unit * s.values) ** np.arange(DEGREE + 1, LAST_MOMENT + 1)[:, None]
            omitted = self.risks.omitted[:, None] * powers
            if s.is_real:  # These give Chernoff's bounds, so they must err upward.
                relative = np.abs(omitted).sum(axis=0)
                values = values * np.where(relative < _TRUSTED, 1 + relative, np.nan)
            return Transformed(values, omitted * values)

    def allocate(
        self, s: Arguments, centres: Centres, weights: ComplexArray, atoms_only: bool = False
    ) -> ComplexArray:
        """(Q, d): Σ_j weights[q, j] E[X_k exp(-s_j (S - Σ centres))], for each risk k."""
        plain, weighted = Integrand(atoms_only), Integrand(atoms_only, is_weighted=True)

        def stage(backend: Backend) -> ComplexArray:
            if self.by_blocks:
                return self.by_blocks.allocate(backend, s, centres, weights, plain)
            out = np.zeros((len(weights), self.book.d), complex)
            runs = self.runs(backend, s, self.book.d, copies=4)
            step = progress.stage("sharing among the risks", len(runs))
            for run in runs:
                factors = self.all_factors(backend, s[run], centres, plain)
                slopes = self.all_factors(backend, s[run], centres, weighted)
                tangents = self._form(s).tangents(backend, factors, slopes)
                out += backend.download(backend.upload(weights[:, run]) @ tangents.T)
                step()
            return out

        return self.run(stage, s)

    def visit_cotangents(self, s: Arguments, forms: Sequence[Form], visit: Visit) -> None:
        """On the host, and about the means. With no `forms`, they are of the copula's own.

        Each risk is visited once for each frequency, and never on two threads at once.
        """
        host, plain = self.dispatcher.host, Integrand()
        if self.by_blocks and not forms:
            self.by_blocks.visit_cotangents(s, visit)
            return
        runs = self.runs(host, s, self.book.d, copies=3 + len(forms))
        step = progress.stage("differentiating", len(runs))
        for run in runs:
            factors = self.all_factors(host, s[run], AT_MEANS, plain)
            cotangents = np.stack(
                [form.cotangents(host, factors) for form in forms or [self._form(s)]]
            )
            visit(np.arange(self.book.d), run, cotangents)
            step()

    def job(self, s: Arguments) -> Job:
        """Compound risks' generating functions stay on the host, so their claims come back."""
        sums = sum(family.size for family in self.book.families if family.traits.holds_compounds)
        transfers = costs.GPU_POINT_BYTES * self.risks.cost.points
        transfers += self._states * PAIR_BYTES * sums * s.count
        launches = costs.GPU_BLOCK_LAUNCHES * len(self.risks.members) + self.contraction.form.steps
        return Job.of(self.work(s.count), transfers, launches)

    def run(self, stage: Callable[[Backend], R], s: Arguments) -> R:
        """On whichever back end suits that many frequencies."""
        is_short = self.work(s.count) < costs.SHORT_STAGE
        with np.errstate(all="ignore"):
            return self.dispatcher.run(stage, partial(self.job, s), is_short)

    def runs(self, backend: Backend, s: Arguments, rows: int, copies: int) -> list[slice]:
        """Runs of frequencies for which that many copies of that many rows' factors fit."""
        size = min(self.risks.memory.factors, costs.FACTORS_BYTES)
        return frequency_runs(self.dispatcher, backend, s.count, rows, self._states * copies, size)

    # All the risks together

    def _form(self, s: Arguments) -> Form:
        """Along a real line, or under a tilt, transforms differ too much in size for short cuts."""
        is_plain = not s.is_real and not self.risks.quadrature.is_tilted
        return self.contraction.form if is_plain else self.contraction.exact

    def all_factors(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> DeviceArray:
        """Those of all the rows that are in blocks."""
        return self.factors_of(backend, self.risks.rows, s, centres, integrand)

    def factors_of(
        self, backend: Backend, rows: IntArray, s: Arguments, centres: Centres, integrand: Integrand
    ) -> DeviceArray:
        """Those of some of them, in rising order. A block that holds none is passed over."""
        out = backend.xp.empty((len(rows), self._states, s.count), complex)
        if not len(rows):
            return out

        def are_wanted(own: IntArray) -> BoolArray:
            return np.asarray(rows.take(rows.searchsorted(own), mode="clip") == own)

        def fill(number: int) -> None:
            if not are_wanted(self.risks.members[number]).any():
                return
            block = self.risks.block(number)
            factors = self.risks.factors(backend, block, s, centres, integrand)
            if not (is_wanted := are_wanted(block.rows)).all():
                factors = factors[backend.upload(np.flatnonzero(is_wanted))]
            out[backend.upload(rows.searchsorted(block.rows[is_wanted]))] = factors

        backend.map(fill, range(len(self.risks.members)))
        return out

    def factors_in_runs(
        self, backend: Backend, s: Arguments, centres: Centres, integrand: Integrand
    ) -> Iterator[DeviceArray]:
        """Those of all rows, at as many frequencies at a time as fit."""
        runs = self.runs(backend, s, len(self.book.repeats), copies=1)
        step = progress.stage(f"transforming {self.book.d:,} risks", len(runs))
        for run in runs:
            yield self.all_factors(backend, s[run], centres, integrand)
            step()

    # A chain, block by block

    @cached_property
    def by_blocks(self) -> ChainOfBlocks | None:
        """For the copula's chain, if it meets the rows one after another."""
        form = self.contraction.form
        if not isinstance(form, Chain):
            return None
        is_in_order = form.is_exchangeable or np.array_equal(form.runs, self.book.order)
        return ChainOfBlocks(self.risks, form, self.dispatcher) if is_in_order else None
