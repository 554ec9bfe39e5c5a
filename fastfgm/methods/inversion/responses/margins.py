"""All that quotes need of a solved book: the cotangents of a new risk in each of some places."""

import math
from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.threads import serial_blas, slices

from .... import progress
from ...book import Book
from ...responses import Responses
from ..plan import Plan
from .substitutes import Setting, Substitutes, items_at_once, read_against

_THIN = 1e-9  # A candidate is taken to reach no further than its quantiles at this tail.
# Of the period, for a candidate in a far tail's series, which has no caps to spare.
_TILTED_REACH = 1 / 8


@dataclass(frozen=True, eq=False)
class SeriesMargin:
    setting: Setting
    plan: Plan
    cotangents: ComplexArray
    """(replicates, places, states, F)"""

    def rises(self, candidates: Book, places: IntArray, weights: FloatArray) -> Responses:
        setting, (replicates, _, _, columns) = self.setting, self.cotangents.shape
        parts = slices(candidates.d, items_at_once(setting, columns, replicates))
        step = progress.stage(f"quoting {candidates.d:,} candidates", len(parts))

        def of_part(part: slice) -> None:
            items = np.arange(part.start, part.stop)
            blends = np.zeros((len(items), self.cotangents.shape[1]))
            np.add.at(blends, (items[:, None] - part.start, places[part]), weights[part])
            flat = self.cotangents.view(float).reshape(*self.cotangents.shape[:2], -1)
            cotangents = (blends @ flat).view(complex).reshape(replicates, len(items), -1, columns)
            with np.errstate(all="ignore"):
                read_against(setting, [(substitutes, items)], slice(0, columns), cotangents)
            step()

        with serial_blas(), np.errstate(all="ignore"):
            substitutes = Substitutes(candidates, setting, replicates)
            setting.dispatcher.host.map(of_part, parts)
            readings = substitutes.readings()
            aliasing = self._aliasing(candidates, readings.shifts)
            return setting.reader.rises(readings._replace(noise=readings.noise + aliasing))

    def _aliasing(self, candidates: Book, means: FloatArray) -> FloatArray:
        """The period was made for the book alone, and a candidate may reach past its ends."""
        damping, period = self.plan.contour.damping, self.plan.contour.period
        reader = self.setting.reader
        falls = (means - candidates.rough_left_quantiles(_THIN)[candidates.rows]).clip(0)
        if self.plan.quadrature.is_tilted:
            rises = candidates.rough_quantiles(_THIN**2)[candidates.rows] - means
            return np.where(np.maximum(falls, rises) > _TILTED_REACH * period, math.inf, 0.0)
        logs = self.plan.cumulants.log_below(reader.var + falls - period) + damping * period
        wrapped = np.exp(np.minimum(logs, 0)) / min(reader.tail, 1 - reader.tail)
        return np.asarray(wrapped * falls)
