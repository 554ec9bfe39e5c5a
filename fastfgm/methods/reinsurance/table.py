"""The survival function of one side of a programme, from the chain's lattices.

The amounts are covered by *scales*, each four times as long as the one under it, so that the cells
are everywhere small beside the amount. A scale's lattice is halved until Richardson's extrapolation
settles. The table ends where its tail is that of a single huge claim.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...errors import LimitError
from ...families.records import Noise
from ...numerics.tolerances import HUGE_ROOT
from .. import costs
from .cells import NOISE, Cells, SurvivalCurve
from .chain import Chain

_RATIO = 4  # Of two scales' lengths.
_FIRST_CELLS = 512  # Of a scale's first lattice. They settle a far scale of a few smooth claims.
_FEWEST_CELLS = 256  # With fewer, a scale is not worth making.
_MOST_CELLS = 2**19  # They resolve the small claims of a year that has some 100,000.
_MOST_BLURRED_CELLS = 2**16  # More gain little on atoms that lie off the lattice.
_SMEARED_CELLS = 16  # The roundings of a dozen claims spread an atom over so many on each side.
_BLOCKS = 32  # Of a scale. Another sum sees an error only as its mean over so wide a range.
# For the change between two extrapolations, which overstates the error of the finer by 3 at least.
_TOLERANCE, _OVERSTATED = 1e-7, 3.0
_POINTWISE_TOLERANCE = 5e-7
_ROUGH_CELLS = 0.01  # Of a scale's cells, which may miss that beside kinks.
_BLURRED = 1e-4  # A tail that changes by this part of itself holds an atom that is off the lattice.
_BODY_TAIL = 1e-3  # Under this cdf, an error is taken as absolute.
_MOST_BLURRED = 200  # Cells, which hold some 40 atoms. A rule takes 50 panels to follow each.
_USUAL_TAIL = 1e-4  # An error counts as relative above this probability, and as absolute under it.
_FAR_TAIL = 1e-6  # No capital is set beyond it, so only mean errors count there.
_MOST_SPANS = 2048  # In the first scale, of a span that the lattices are to be aligned with.
_SHORTEST = 1e-9  # Of the first scale's length. What lies under that is as good as 0.


class _Scale(NamedTuple):
    fine: Cells
    coarse: Cells
    """The extrapolation before the last, whose cells are twice as wide."""
    errors: FloatArray
    """For each block, the mean change between the two."""
    changes: FloatArray
    """The change at the middle of each fine cell."""

    @property
    def heights(self) -> FloatArray:
        """What the fine cells' errors are relative to."""
        return np.minimum(self.fine.means, np.maximum(1 - self.fine.means, _BODY_TAIL)).clip(0)

    @property
    def block_heights(self) -> FloatArray:
        return np.asarray(self.heights.reshape(len(self.errors), -1).max(axis=1))

    def between(self, start: float, end: float) -> "_Scale":
        """Those parts of its length."""

        def part(count: int) -> slice:
            return slice(round(start * count), round(end * count))

        fine, coarse = (cells.take(part(len(cells.means))) for cells in self[:2])
        return _Scale(fine, coarse, *(values[part(len(values))] for values in self[2:]))

    def blurs(self) -> FloatArray:
        """For each cell near an atom that is off the lattice, about its move over its amount."""
        is_blurred = (self.changes > _BLURRED * self.heights) & (self.fine.means > _FAR_TAIL)
        lefts, widths, *_ = self.fine.take(is_blurred)
        return np.asarray(widths / (lefts + widths))

    def has_settled_in_the_mean(self) -> bool:
        """Past the usual tail, each two decades may lose a digit."""
        heights = self.block_heights
        allowed = _TOLERANCE * np.maximum(heights, np.sqrt(_USUAL_TAIL * heights)) + NOISE
        return bool((self.errors <= allowed).all())

    def has_settled(self) -> bool:
        is_rough = self.changes > _POINTWISE_TOLERANCE * self.heights
        is_smooth = float(np.mean(is_rough & (self.fine.means > _FAR_TAIL))) <= _ROUGH_CELLS
        return self.has_settled_in_the_mean() and is_smooth and not len(self.blurs())


def _halved(means: FloatArray) -> FloatArray:
    return (means[::2] + means[1::2]) / 2


def _extrapolated(finer: FloatArray, coarser: FloatArray) -> FloatArray:
    """By Richardson's rule, but for the cells near any place where that would make the tail rise.

    An atom that lies off the lattice does so. The finer lattice alone then keeps its mean.
    """
    corrections = np.repeat(_halved(finer) - coarser, 2) / 3
    rises = np.diff(finer + corrections, append=0.0) > NOISE
    is_near = np.convolve(rises, np.ones(2 * _SMEARED_CELLS + 1), "same") > 0
    return np.where(is_near, finer, finer + corrections)


def _compared(top: float, lattices: list[FloatArray], atom_span: float | None) -> _Scale:
    """From the tails on three lattices, the finest first."""
    fine, coarse = (
        Cells.of(_extrapolated(finer, coarser), top / len(finer))
        for finer, coarser in (lattices[:2], lattices[1:3])
    )
    of_fine, of_coarse = (SurvivalCurve.of([cells], atom_span) for cells in (fine, coarse))
    middles = fine.lefts + fine.widths / 2
    changes = of_fine.sf(middles) - of_coarse.sf(middles)
    # A sine window keeps the two halves of a moved atom from falling into different blocks.
    moves = (_halved(of_fine.cells.means) - of_coarse.cells.means).reshape(_BLOCKS, -1)
    window = np.sin(np.pi * (np.arange(moves.shape[1]) + 0.5) / moves.shape[1]) ** 2
    return _Scale(fine, coarse, np.abs(moves @ window) / window.sum(), np.abs(changes))


class Table(NamedTuple):
    curve: SurvivalCurve
    coarser: SurvivalCurve
    """Its gap from that bounds the error at any one amount."""
    noise: Noise
    blur: float
    """See `Family.blur`."""
    is_rough: bool
    """Whether it has too many blurred atoms for a quadrature rule to follow each."""


@dataclass(frozen=True)
class Tabulator:
    chain: Chain
    size: float
    """About the side's quantile at which capital is set."""
    spans: list[float | None]
    """See `YearlyTerms.spans`."""
    far_tail: Callable[[FloatArray], FloatArray]
    """The tail that a single huge claim gives."""

    def _scale(self, top: float, atom_span: float | None, seconds: float) -> _Scale | None:
        """None if even a coarse one would take over those seconds."""
        if (most := min(self.chain.affordable_cells(top, seconds), _MOST_CELLS)) < _FEWEST_CELLS:
            return None
        most_if_rough = min(
            self.chain.affordable_cells(top, costs.ROUGH_SIDE_SCALE), _MOST_BLURRED_CELLS
        )
        cells = min(_FIRST_CELLS, 2 ** int(math.log2(most)))
        lattices = [self.chain.tails(top, cells >> k) for k in range(3)]
        while True:
            scale = _compared(top, lattices, atom_span)
            used, cells = scale.between(1 / _RATIO, 1), 2 * cells
            is_futile = cells > most_if_rough and used.has_settled_in_the_mean()
            if used.has_settled() or is_futile or cells > most:
                return scale
            lattices = [self.chain.tails(top, cells), *lattices[:2]]

    def _needed_scale(self, top: float, atom_span: float | None) -> _Scale:
        for seconds in costs.SIDE_SCALE, costs.DEAREST_SIDE_SCALE:
            if scale := self._scale(top, atom_span, seconds):
                return scale
        raise LimitError(
            "so many claims reach these layers, beside their aggregate terms, that the result "
            "cannot be summed in the time and memory allowed; raise the lowest deductible, or "
            "leave out the aggregate terms of a layer that is sure to use them up"
        )

    def _first_top(self) -> tuple[float, float | None]:
        """The first scale's length, and the span of the atoms that all lattices are to hold."""
        size = self.size
        span = next((span for span in self.spans if span and size < _MOST_SPANS * span), None)
        return (span * 2.0 ** math.ceil(math.log2(size / span)) if span else size), span

    def _without_far_tail(self, scale: _Scale) -> _Scale | None:
        """The scale up to where a single huge claim gives the same tail, if it reaches there."""
        lefts, widths, means, *_ = scale.fine
        far = self.far_tail(lefts + widths / 2)
        differs = (np.abs(means - far) > _TOLERANCE * far + NOISE) | (means > _FAR_TAIL)
        blocks = np.flatnonzero(differs.reshape(len(scale.errors), -1).any(axis=1))
        kept = int(blocks.max(initial=0)) + 2
        return scale.between(0, kept / len(scale.errors)) if kept <= len(scale.errors) else None

    def table(self) -> Table:
        size, atom_span = self._first_top()
        lowest = self._needed_scale(size, atom_span)
        scales, top = [lowest.between(1 / _RATIO, 1)], size
        while not (last := self._without_far_tail(scales[-1])) and top < HUGE_ROOT:
            top *= _RATIO
            scales.append(self._needed_scale(top, atom_span).between(1 / _RATIO, 1))
        scales[-1], top = last or scales[-1], size / _RATIO
        while not lowest.between(0, 1 / _RATIO).has_settled() and top > _SHORTEST * size:
            if not (lower := self._scale(top, atom_span, costs.ROUGH_SIDE_SCALE)):
                break
            lowest, top = lower, top / _RATIO
            scales.insert(0, lowest.between(1 / _RATIO, 1))
        blurs = np.concatenate([scale.blurs() for scale in scales])
        scales.insert(0, lowest.between(0, 1 / _RATIO))
        fine = SurvivalCurve.of([scale.fine for scale in scales], atom_span)
        coarse = SurvivalCurve.of([scale.coarse for scale in scales], atom_span)
        return Table(
            fine,
            coarse,
            _noise(scales, size),
            float(blurs.max(initial=0)),
            len(blurs) > _MOST_BLURRED,
        )


def _noise(scales: list[_Scale], size: float) -> Noise:
    """An error over a short range counts for less, as a sum's other risks spread it out."""
    errors, heights = [], []
    for scale in scales:
        weight = min(_BLOCKS * float(scale.fine.lefts[-1]) / size, 1.0)
        errors.append(scale.errors * weight / _OVERSTATED)
        heights.append(scale.block_heights)
    error, height = np.concatenate(errors), np.concatenate(heights)
    is_near = height > _USUAL_TAIL
    relative = float((error[is_near] / height[is_near]).max(initial=_TOLERANCE / 10))
    return Noise(relative, float((error - relative * height).max(initial=NOISE)))
