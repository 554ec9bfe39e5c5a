"""One smooth book under many copulas, by one plan whose expansion holds a series for each.

The plan comes from a Chernoff bound that holds under all of them. Values and their errors are then
found just as for one sum, with an equal run of the amounts going to each copula. It serves batches.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from fastfgm_kernels.arrays import BoolArray, ComplexArray, FloatArray
from fastfgm_kernels.forms import values_of
from fastfgm_kernels.measures import Arguments
from fastfgm_kernels.protocol import Backend

from ...dispatch import Dispatcher
from ...numerics.queries import Kind, TailMeasures
from ..book import Book
from ..contraction import Contraction
from ..law import Law
from .estimate import estimate
from .evaluate import evaluate
from .expansion import Expansion
from .lengths import with_terms
from .plan import Region
from .planner import BODY_TAIL, Planner
from .problem import Problem
from .queries.roots import crossings, verified_to_tolerance
from .rows.book_transforms import BookTransforms, Centres
from .rows.protocol import Integrand
from .transform import SumTransform, Transformed

_MOST_TERMS = 1024  # Sums that need more differ too much to share a plan.


class _ManyTransforms(SumTransform):
    def __init__(
        self,
        contractions: Sequence[Contraction],
        risks: BookTransforms,
        contraction: Contraction,
        dispatcher: Dispatcher,
    ) -> None:
        super().__init__(risks, contraction, dispatcher)
        self._contractions = contractions

    def with_errors(self, s: Arguments, centres: Centres, atoms_only: bool = False) -> Transformed:
        """(F, copulas) on a contour. At real arguments, the largest under any copula."""
        forms = [copula.form if s.step else copula.exact for copula in self._contractions]

        def stage(backend: Backend) -> ComplexArray:
            runs = self.factors_in_runs(backend, s, centres, Integrand(atoms_only))
            return np.hstack([backend.download(values_of(forms, backend, run)) for run in runs])

        values = self.run(stage, s)
        values = values.T if s.step else values.real.max(axis=0) + 0j
        return Transformed(values, np.zeros((0, s.count), complex))


def can_sweep(book: Book, levels: FloatArray) -> bool:
    """Atoms and ripples are sought for one sum at a time, and a far tail needs its own plan."""
    traits = (family.traits for family in book.families)
    is_smooth = all(trait.is_unimodal and not trait.has_atoms for trait in traits)
    is_in_body = 0.5 <= levels.min() <= levels.max() <= 1 - BODY_TAIL
    return is_smooth and is_in_body and book.tail_index > 1


def swept_measures(
    lead: Law, contractions: Sequence[Contraction], levels: FloatArray
) -> list[TailMeasures | None]:
    """For each copula, or None where a level misses the tolerance.

    `lead` is the book's law under one of them, which is not independence unless all are.
    """
    transform, rtol = partial(_ManyTransforms, contractions), lead.rtol
    problem = Problem(lead.book, lead.contraction, lead.dispatcher, transform)
    planner, tails = Planner(problem, rtol, effort=1.0), np.tile(1 - levels, len(contractions))
    plan = planner.first_plan(planner.guess(Kind.ABOVE, 1 - levels.max()), Region.BODY)
    assert plan is not None
    expansion = evaluate(problem, plan)
    while True:
        var, tvar, errors, can_improve = _measures(expansion, tails, rtol)
        terms = 2 * expansion.plan.terms
        can_grow = terms <= _MOST_TERMS and problem.memory.fits_series(terms)
        if not (can_grow and (can_improve & (errors > rtol)).any()):
            break
        plan = with_terms(problem, expansion.plan, expansion.pilot, terms)
        expansion = evaluate(problem, plan, expansion)
    by_copula = (values.reshape(len(contractions), -1) for values in (var, tvar, errors))
    return [
        TailMeasures(its_var, its_tvar, float(error.max())) if error.max() <= rtol else None
        for its_var, its_tvar, error in zip(*by_copula, strict=True)
    ]


def _measures(
    expansion: Expansion, tails: FloatArray, rtol: float
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """VaR, TVaR, the larger of their relative errors, and whether more terms might shrink it."""
    var = crossings(expansion, Kind.ABOVE, tails)
    roots = verified_to_tolerance(expansion, Kind.ABOVE, tails, var, rtol)
    excess, errors = estimate(expansion, Kind.EXCESS, var)
    tvar = var + np.maximum(excess, 0) / tails
    is_inside = (var > expansion.plan.bottom) & (var < expansion.plan.top)
    is_irreducible = roots.is_irreducible & (errors.irreducible >= errors.reducible)
    worst = np.maximum(roots.error / var, errors.total / tails / tvar)
    return var, tvar, worst, is_inside & ~is_irreducible
