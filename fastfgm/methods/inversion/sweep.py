"""One smooth book under many copulas, in one window that holds a series for each.

The window is planned from a Chernoff bound that holds under all of them. Values and their errors
are then found just as for one sum, with an equal run of the amounts going to each copula.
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
from . import quantiles
from .estimates import estimate
from .risk_transforms import Centres, RiskTransforms
from .transform import SumTransform
from .window import Window
from .windows import BODY_TAIL, Region, Windows

_LONGEST_SERIES = 1024  # terms; sums that need more differ too much to share a window


class _ManyTransforms(SumTransform):
    def __init__(
        self,
        contractions: Sequence[Contraction],
        risks: RiskTransforms,
        contraction: Contraction,
        dispatcher: Dispatcher,
    ) -> None:
        super().__init__(risks, contraction, dispatcher)
        self._contractions = contractions

    def values(self, s: Arguments, centres: Centres, atoms: bool = False) -> ComplexArray:
        """(F, copulas) on a contour. At real arguments, the largest under any copula."""
        forms = [own.form if s.step else own.exact for own in self._contractions]

        def stage(backend: Backend) -> ComplexArray:
            found = [
                backend.download(values_of(forms, backend, factors))
                for factors in self.factors_in_runs(backend, s, centres, atoms)
            ]
            return np.concatenate(found, axis=1)

        found = self.run(stage, s)
        return found.T if s.step else found.real.max(axis=0) + 0j


def can_sweep(book: Book, levels: FloatArray) -> bool:
    """Atoms and ripples are sought for one sum at a time, and a far tail needs its own window."""
    is_smooth = all(own.traits.is_unimodal and not own.traits.has_atoms for own in book.families)
    return (
        is_smooth and book.tail_index > 1 and 0.5 <= levels.min() <= levels.max() <= 1 - BODY_TAIL
    )


def swept_measures(
    lead: Law, contractions: Sequence[Contraction], levels: FloatArray
) -> list[TailMeasures | None]:
    """For each copula, or None where a level misses the tolerance.

    `lead` is the book's law under one of them, which is not independence unless all are.
    """
    transform, rtol = partial(_ManyTransforms, contractions), lead.rtol
    windows = Windows(lead.book, lead.contraction, lead.dispatcher, rtol, 1.0, transform)
    window = windows.at(windows.guess(Kind.ABOVE, 1 - levels.max()), Region.BODY)
    assert window is not None
    tails = np.tile(1 - levels, len(contractions))
    while True:
        var, tvar, errors, can_improve = _measures(window, tails, rtol)
        wanted = can_improve & (errors > rtol)
        if not wanted.any() or window.terms >= _LONGEST_SERIES or not window.double():
            break
    by_copula = (own.reshape(len(contractions), -1) for own in (var, tvar, errors))
    return [
        TailMeasures(own_var, own_tvar, float(error.max())) if error.max() <= rtol else None
        for own_var, own_tvar, error in zip(*by_copula, strict=True)
    ]


def _measures(
    window: Window, tails: FloatArray, rtol: float
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """VaR, TVaR, the larger of their relative errors, and whether more terms might shrink it."""
    var = quantiles.crossings(window, Kind.ABOVE, tails)
    var_error, floored = quantiles.errors_within(window, Kind.ABOVE, tails, var, rtol)
    excess = estimate(window, Kind.EXCESS, var)
    tvar = var + np.maximum(excess.value, 0) / tails
    errors = np.maximum(var_error / var, excess.error / tails / tvar)
    is_inside = (var > window.plan.bottom) & (var < window.plan.top)
    return var, tvar, errors, is_inside & ~(floored & (excess.floor >= excess.blur))
