"""One side of a programme of layers, as a function of a year's claims."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ...families.base import Family
from ...families.response import Response
from ...numerics.divisors import common_span

_FEW_ATOMS = 64  # Of a claim that also has a density. More are unlikely to share a lattice.


def _marks(claim: Family) -> FloatArray:
    """The ends of a claim's support, and its first atoms if it also has a density."""
    marks = np.append(claim.lows, claim.highs)
    if not claim.traits.is_discrete:
        amounts, masses = claim.atoms().for_rows(1)
        marks = np.append(marks, amounts[masses > 0][:_FEW_ATOMS])
    return np.asarray(marks[np.isfinite(marks)])


class AggregateLayer(NamedTuple):
    deductible: float
    limit: float
    response: Response
    """What the side has of the layer, given the total of the claims' parts in it."""

    def part_of(self, claims: FloatArray | float) -> FloatArray:
        return np.asarray(np.clip(claims - self.deductible, 0, self.limit))


class YearlyTerms(NamedTuple):
    per_claim: Response
    """What the side has of each claim outside those layers. It is flat across them."""
    layers: tuple[AggregateLayer, ...]
    """From the lowest up. None overlaps another."""

    def of_years(self, claims: FloatArray, years: IntArray, count: int) -> FloatArray:
        """For `count` years, given each claim's year."""
        total = np.asarray(np.bincount(years, self.per_claim.at(claims), count), float)
        for layer in self.layers:
            total += layer.response.at(np.asarray(np.bincount(years, layer.part_of(claims), count)))
        return total

    def of_equal_claims(self, counts: FloatArray, claim: float) -> FloatArray:
        """For years that have so many claims of that size. Either may be infinite."""

        def times(part: FloatArray) -> FloatArray:
            return np.where(part > 0, counts, 0) * np.where(counts > 0, part, 0)

        of_layers = (layer.response.at(times(layer.part_of(claim))) for layer in self.layers)
        return np.asarray(sum(of_layers, times(self.per_claim.at(claim))))

    def of_huge_claim(self) -> Response:
        """What the side has of one claim, but for a bounded amount. It sets a heavy tail."""
        top = self.layers[-1]
        slope = top.response.slopes[-1] if top.limit == math.inf else self.per_claim.slopes[-1]
        return Response.of_layers(0.0, [(0.0, math.inf, slope)])

    @property
    def steepest(self) -> float:
        """The side is never more than the gross total times this."""
        return max(
            max(part.slopes) for part in (self.per_claim, *(x.response for x in self.layers))
        )

    def spans(self, claim: Family) -> list[float | None]:
        """Lattices that hold ever fewer of the side's atoms and kinks. The first holds them all."""
        own_span = claim.lattice_span() if claim.traits.is_discrete else 0.0
        marks = _marks(claim)
        of_terms = [self.per_claim.levels]
        of_layers, of_claims = [], [self.per_claim.at(marks)]
        if own_span:
            of_claims.append(np.outer(self.per_claim.slopes, [own_span, *self.per_claim.knots]))
        for layer in self.layers:
            slopes, width = layer.response.slopes, layer.limit if layer.limit < math.inf else 0.0
            of_layers += [layer.response.levels, np.outer(slopes, [width, *layer.response.knots])]
            ends = [own_span, layer.deductible] if own_span else []
            of_claims.append(np.outer(slopes, [*ends, *layer.part_of(marks)]))
        each = [*of_terms, *of_layers, *of_claims], [*of_terms, *of_layers], of_terms
        spans = [common_span(np.concatenate([np.ravel(part) for part in parts])) for parts in each]
        return [None, *spans[1:]] if own_span is None else spans
