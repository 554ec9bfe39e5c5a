"""One side of a programme on a lattice, by a Markov chain in the number of large claims.

The layers cut the sizes of a claim into *bands*. A claim above a band takes all of it, and a claim
within it takes a part. So what the side has of a band depends only on the number m of claims above
it, and on the n claims within it, and the next band down has m + n claims above it. The chain
carries, for each such number, the transform of what the side has of all higher bands. The claims
under the lowest layer then come in through the count's generating function.

Every amount is discretized without bias, and is held as its *tails*: the mean of its survival
function over each cell.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray
from fastfgm_kernels.threads import keep_freed_memory, slices
from scipy import special

from ...families.base import Family, at_any_amount
from ...families.counts import Count, Poisson
from ...families.piecewise import Piece
from ...families.response import Response, ResponseFamily, top_of_layer
from ...numerics.damped import CELL_BYTES, DampedTransform
from ...settings import Settings
from .. import costs
from ..discretization.cells import unbiased_tails
from .terms import YearlyTerms

_LOG_UNSEEN = 38.0  # The numbers of claims left out have a chance under exp(-38), or 3e-17.
_UNSEEN = 3e-16  # A step of the chain with less chance than this is left out. It is round-off.
_TILTS = 2.0 ** np.arange(-12, 5, 0.25)  # For Chernoff's bound on up to a billion claims.
_ON_A_NODE = 1e-9  # In cells. An amount so near a node is on it but for round-off.
_FINEST = 2.0**50  # Past this ratio, a whole layer is under the round-off of one cell.
_IDENTITY = Response((0.0,), (1.0, 1.0))
_VALUES_AT_ONCE = 2**18  # Of a generating function: 4 MiB.


def _in_cells(amount: float, span: float) -> float:
    place = amount / span
    return float(round(place)) if abs(place - np.rint(place)) < _ON_A_NODE else place


def _sure(place: float, cells: int) -> FloatArray:
    """The tails of a sure amount of so many cells."""
    return np.asarray(np.clip(place - np.arange(cells), 0, 1))


def _coarsened(tails: FloatArray, ratio: int) -> FloatArray:
    """On cells that are so many times as wide, for amounts that end within the given ones."""
    if ratio == 1:
        return tails
    return np.asarray(np.add.reduceat(tails, np.arange(0, tails.shape[1], ratio), axis=1) / ratio)


def _powers(transform: ComplexArray, most: int) -> ComplexArray:
    """(most + 1, F), from the power 0."""
    out = np.ones((most + 1, len(transform)), complex)
    for n in range(most):
        np.multiply(out[n], transform, out=out[n + 1])
    return out


class _Band(NamedTuple):
    low: float
    high: float
    part: Response
    """What a claim has in it."""
    width: float
    """What a claim above it has."""
    response: Response
    """What the side has of the total of those parts."""
    above_low: float
    above_high: float
    """The chances that a claim passes its two ends."""

    def of_claims_above(self, m: int) -> float:
        return m * self.width if m else 0.0


class _Step(NamedTuple):
    band: _Band
    chances: FloatArray
    """(m, m + n): that m claims pass the band's top, given that m + n pass its bottom."""


class Chain:
    def __init__(self, count: Count, claim: Family, terms: YearlyTerms) -> None:
        keep_freed_memory()
        self._count, self._claim, self._terms = count, claim, terms
        self._discretizations: dict[tuple[float, float], FloatArray] = {}
        self._bottom, *upper = self._bands()
        self._most = self._most_claims(self._bottom.above_high)
        self._upper = [band for band in reversed(upper) if band.above_low]

    def _bands(self) -> list[_Band]:
        """From the lowest up. Between two layers, the side has the whole of the claims' parts."""

        def band(low: float, high: float, of_claim: Response, response: Response) -> _Band:
            above = at_any_amount(self._claim, self._claim.sf, np.array([[low, high]]), 1.0, 0.0)[0]
            part = of_claim.between(max(low, 0), high)
            return _Band(low, high, part, float(part.at(high)), response, *above.tolist())

        bands, low = [], -math.inf
        for deductible, limit, response in self._terms.layers:
            if low < deductible:
                bands.append(band(low, deductible, self._terms.per_claim, _IDENTITY))
            low = top_of_layer(deductible, limit)
            bands.append(band(deductible, low, _IDENTITY, response))
        return bands + [band(low, math.inf, self._terms.per_claim, _IDENTITY)] * (low < math.inf)

    def _most_claims(self, chance: float) -> int:
        """Of a kind that each claim is with that chance, by Chernoff's bound."""
        growth = self._count.log_mgf(np.log1p(chance * np.expm1(_TILTS)))
        return int(min(((growth + _LOG_UNSEEN) / _TILTS).min(), self._count.ends().most))

    def _by_number(self, chance: float, others: ComplexArray) -> ComplexArray:
        """(m, F): E[the others' transform; m claims are of that kind], from a DFT in a marker.

        `others` is what the other claims add to the transform of a claim, less 1.
        """
        size = self._most + 1
        markers = chance * special.expm1(2j * np.pi / size * np.arange(size))
        return np.asarray(scipy.fft.fft(self._count.pgf(markers[:, None] + others), axis=0) / size)

    def _number_chances(self, chance: float) -> FloatArray:
        return self._by_number(chance, np.zeros(1, complex))[:, 0].real

    def _steps(self, top: float) -> list[_Step]:
        """From the highest band down, without the years that are unlikely or surely past `top`."""
        steps, numbers = [], np.arange(self._most + 1)
        is_reached = numbers == 0
        for band in self._upper:
            totals = self._number_chances(band.above_low)
            totals[self._terms.of_equal_claims(1.0 * numbers, band.low) > top] = 0.0
            m, all_n = np.flatnonzero(is_reached)[:, None], np.flatnonzero(totals > _UNSEEN)
            n, passing = (all_n - m).clip(0), band.above_high / band.above_low
            logs = special.gammaln(m + n + 1) - special.gammaln(m + 1) - special.gammaln(n + 1)
            given = np.exp(logs + special.xlogy(m, passing) + special.xlog1py(n, -passing))
            given *= all_n >= m
            chances = np.zeros((m.max(initial=0) + 1, all_n.max(initial=0) + 1))
            chances[m, all_n] = given * (given * totals[all_n] > _UNSEEN)
            steps.append(_Step(band, chances))
            is_reached = chances.any(axis=0)
        return steps

    @staticmethod
    def _reach(band: _Band, piece: Piece, top: float, most: int) -> float:
        """How much of the total of `most` parts a piece needs, in units of what the side has."""
        if not piece.slope:
            return 0.0
        end = min(piece.end, piece.anchor + (top - piece.level) / piece.slope)
        if end <= max(piece.start, 0):
            return 0.0
        return float(piece.slope * min(end, band.of_claims_above(most)))

    def affordable_cells(self, top: float, seconds: float) -> float:
        """How many a lattice up to `top` can have in that time, and within the memory limit."""
        if self._most > costs.MOST_CHAINED_CLAIMS:
            return 0.0
        transforms, products, held = 4.0, 0, 1.0
        for band, chances in self._steps(top):
            bent = [m for m in range(len(chances)) if self._is_bent(band, m)]
            length, most = top / self._refinement(band, top), chances.shape[1] - 1
            reaches = [
                self._reach(band, piece, length, most) / length for piece in band.response.pieces
            ]
            transforms += len(chances) + np.count_nonzero(chances[bent])
            transforms += chances.shape[1] * sum(reaches) * bool(bent)
            products += int(np.count_nonzero(chances))
            held = max(held, chances.shape[1] * max(1, *reaches))
        transforms += 0 if isinstance(self._count, Poisson) else 2 * self._most
        time = costs.CHAIN_TRANSFORM * transforms + costs.CHAIN_PRODUCT * products
        size = costs.CHAIN_ARRAYS * CELL_BYTES * held
        return float(min(seconds / time, Settings.resolve().memory_limit / size))

    @staticmethod
    def _is_bent(band: _Band, m: int) -> bool:
        """Whether the response still has a knot past what m whole claims bring."""
        return band.of_claims_above(m) < band.response.knots[-1]

    def _refinement(self, band: _Band, top: float) -> int:
        """How many times finer a lattice can be and still hold all that the side has of the band.

        A far scale's cells may be wider than the whole layer, and would not see its terms.
        """
        most = float(band.response.at(band.of_claims_above(self._most)))
        return int(2 ** math.floor(math.log2(np.clip(top / most / 2, 1, _FINEST)))) if most else 1

    def _within(self, band: _Band, span: float, cells: int) -> FloatArray:
        """The tails of a claim's part in the band, counting only the claims that end within it."""
        width = _in_cells(band.width, span) if band.width < math.inf else math.inf
        used, out = math.ceil(min(cells, width)), np.zeros(cells)
        finer = self._discretizations.get((band.low, span / 2), out[:0])
        if len(finer) >= min(2 * used, 2 * width):
            out[:used] = np.append(finer, [0.0, 0.0])[: 2 * used].reshape(used, 2).mean(axis=1)
        elif used:
            out[:used] = unbiased_tails(ResponseFamily(self._claim, band.part), span, used)
            out[:used] -= band.above_high * _sure(width, used)
        self._discretizations[band.low, span] = out[:used]
        return out

    def _powers_within(
        self, band: _Band, span: float, lattice: DampedTransform, most: int
    ) -> ComplexArray:
        """The transforms of the total of n claims that lie within the band, for n up to `most`."""
        chance = band.above_low - band.above_high
        tails: FloatArray = np.zeros(lattice.cells)
        if most and chance > 0:
            tails = self._within(band, span, lattice.cells) / chance
        return _powers(lattice.transform(tails), most)

    def _totals_by_piece(
        self, band: _Band, span: float, cells: int, most: int
    ) -> list[tuple[Piece, FloatArray]]:
        """For each sloped piece, the tails of those totals on a lattice that it maps to `span`."""
        reaches = [(p, self._reach(band, p, span * cells, most)) for p in band.response.pieces]
        by_slope: dict[float, FloatArray] = {}
        for piece, reach in sorted(reaches, key=lambda pair: -pair[1]):
            if reach and (slope := float(piece.slope)) not in by_slope:
                lattice = DampedTransform(math.ceil(reach / span) + 2)
                by_slope[slope] = lattice.tails(
                    self._powers_within(band, span / slope, lattice, most)
                )
        return [(piece, by_slope[float(piece.slope)]) for piece, reach in reaches if reach]

    def _bent_tails(
        self,
        band: _Band,
        m: int,
        n: IntArray,
        totals: list[tuple[Piece, FloatArray]],
        span: float,
        cells: int,
    ) -> FloatArray:
        """(n, cells): what the side has of the band, given m claims above it and n within it."""
        sure, response = band.of_claims_above(m), band.response
        out = np.tile(_sure(_in_cells(float(response.at(sure)), span), cells), (len(n), 1))
        for piece, tails in totals:
            start, slope = max(float(piece.start), sure), float(piece.slope)
            offset = _in_cells(slope * (start - sure), span)
            first = _in_cells(float(response.at(start)), span)
            last = min(first + tails.shape[1] - 1 - offset, cells)
            last = (
                min(_in_cells(float(response.at(piece.end)), span), last)
                if piece.end < math.inf
                else last
            )
            if first >= last:
                continue
            # A cell of the side overlaps two cells of the band's total at most.
            used = slice(math.floor(first), math.ceil(last))
            edges = np.arange(used.start, used.stop + 1).clip(first, last) - first + offset
            under = edges[:-1].astype(np.int64)
            middle = np.minimum(edges[1:], under + 1)
            out[:, used] += tails[np.ix_(n, under)] * (middle - edges[:-1])
            if (edges[1:] > middle).any():
                out[:, used] += tails[np.ix_(n, under + 1)] * (edges[1:] - middle)
        return out

    def _down(
        self, states: ComplexArray, step: _Step, span: float, lattice: DampedTransform
    ) -> ComplexArray:
        """From the transforms by the number of claims above a band to those at its bottom."""
        (band, chances), cells = step, lattice.cells
        out = np.zeros((chances.shape[1], states.shape[1]), complex)
        rows = np.flatnonzero(chances.any(axis=1)).tolist()
        within = {m: np.flatnonzero(chances[m]) - m for m in rows}
        bent = [m for m in rows if self._is_bent(band, m)]
        if bent:
            finer = self._refinement(band, span * cells)
            most = max(within[m][-1] for m in bent)
            totals = self._totals_by_piece(band, span / finer, cells, most)
        if straight := [m for m in rows if m not in bent]:
            slope, most = band.response.slopes[-1], max(within[m][-1] for m in straight)
            powers = np.ones((most + 1, 1), complex)
            if slope:
                powers = self._powers_within(band, span / slope, lattice, most)
        for m, n in within.items():
            if m in bent:
                tails = self._bent_tails(band, m, n, totals, span / finer, cells)
                factors = lattice.transform(_coarsened(tails, finer))
                factors *= states[m]
            else:
                sure = _in_cells(float(band.response.at(band.of_claims_above(m))), span)
                factors = powers[n] * (states[m] * lattice.transform(_sure(sure, cells)))
            for number, factor in zip((m + n).tolist(), factors, strict=True):
                factor *= chances[m, number]
                out[number] += factor
        return out

    def tails(self, top: float, cells: int) -> FloatArray:
        """The side's tails on so many cells up to `top`. A finer lattice should be asked first."""
        span, lattice, bottom = top / cells, DampedTransform(cells), self._bottom
        small = lattice.less_one(self._within(bottom, span, cells))
        states = np.ones((1, len(small)), complex)
        for step in self._steps(top):
            states = self._down(states, step, span, lattice)
        for m in np.flatnonzero(states[1:, 0] if bottom.width else []) + 1:
            states[m] *= lattice.transform(_sure(_in_cells(m * bottom.width, span), cells))
        if isinstance(self._count, Poisson):  # The small claims are independent of the others.
            chances = self._number_chances(bottom.above_high)[: len(states)]
            return lattice.tails(self._count.pgf(small) * (chances @ states))
        transform = np.empty(len(small), complex)
        for part in slices(len(small), _VALUES_AT_ONCE // (self._most + 1)):
            by_number = self._by_number(bottom.above_high, small[part])[: len(states)]
            transform[part] = (by_number * states[:, part]).sum(axis=0)
        return lattice.tails(transform)
