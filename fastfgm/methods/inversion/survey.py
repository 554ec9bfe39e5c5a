"""What is found out about a sum before any series is made: where it lies, and what atoms it has."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments

from ...numerics.divisors import common_span
from ...numerics.order_statistics import rank_cdfs
from ...numerics.series import Lattice
from ..sketch import Sketch
from .blocks import Block
from .claim_sample import Lean, Sample, pooled, sample_claims
from .moves import Moves, find_moves
from .parts import Parts
from .planning import LOG_NEGLIGIBLE, Growth, centres_below_the_mean
from .risk_transforms import AT_MEANS, Centres
from .transform import SumTransform

_CONCENTRATED = 6.0  # spreads from the lowest sum to the mean; with fewer, that sum is bound enough
_GENTLEST = 0.35  # over the spread: the first real argument, at which K(t) is still nearly 0
_RUNGS = 6  # doublings from there, to past the bound on a normal tail of exp(LOG_NEGLIGIBLE)
_ULPS_OF_A_SERIES = 16  # from the waves' recurrence, whatever the book
_MORE_RUNGS = 4  # times that the ladder is lengthened, if the spread was guessed too wide
_LOW_SHARE = 0.2  # of the way from one rank's total to the next, up to which the lower one counts
_STRAYS = 0.04  # the part of the risks that are then taken to have any rank
_RISE_TILTS = 8.0 * 4.0 ** np.arange(4)  # over the highest rise: the best for a d of 2 to 30,000
_CENTRING_SLACK = 100.0  # the log of how large a transform may get before its centre is moved


class Survey:
    """The sum at one resolution. Each fact is found when it is first needed."""

    def __init__(self, transform: SumTransform, sketch: Sketch) -> None:
        self.transform, self.sketch, self.book = transform, sketch, transform.book
        self.risks, self.resolution = transform.risks, transform.resolution
        self.lowest, self.highest = self.book.support
        self._moves: dict[Lean, tuple[float, Moves | None]] = {}
        self._samples: dict[Lean, Sample | None] = {}

    @cached_property
    def mean(self) -> float:
        """Of the capped risks."""
        return self.book.total(self.risks.summary.means)

    @cached_property
    def beyond(self) -> float:
        """The rest of the true mean."""
        return self.book.total(self.risks.summary.beyond)

    @cached_property
    def _misses(self) -> tuple[float, float]:
        """The largest error in a row's probabilities, and how far such a row can move the sum."""
        misses = self.book.repeats * self.risks.summary.misses
        if not misses.any():
            return 0.0, 0.0
        far = self.sketch.medians if self.resolution.left_tail else self.book.highs
        return float(misses.max()), float((far - self.book.lows)[misses > 0].max())

    def misses(self, growth: Growth, x: FloatArray) -> FloatArray | float:
        """The error in a probability at x that is not in proportion to it.

        One row's error counts only in the outcomes in which the others bring the sum near x.
        """
        floor, (miss, width) = self.resolution.negligible * self.book.d, self._misses
        if not miss:
            return floor
        if self.resolution.left_tail:  # either rank is under the median a quarter of the time
            log_chance = (growth.log_below(x + width) + math.log(4)).clip(max=0)
        else:
            log_chance = growth.log_above(x - min(width, x.max(initial=0)))
        return np.asarray(floor + miss * np.exp(log_chance))

    @cached_property
    def shift(self) -> float:
        """How far the errors of compound risks' tables may move the sum. They are unrelated."""
        return float(np.linalg.norm(self.book.repeats * self.risks.summary.shifts))

    @cached_property
    def round_off_growth(self) -> float:
        """The error of the sum's transform, in ulps. Those of identical risks add up."""
        return _ULPS_OF_A_SERIES + 2 * float(np.linalg.norm(self.book.repeats))

    @cached_property
    def growth(self) -> Growth:
        """For t > 0, which is all that the body of the sum needs."""
        if self.mean - self.lowest < _CONCENTRATED * self.sketch.spread:
            return Growth.at_zero(self.mean, self.lowest)
        s = Arguments(_GENTLEST / self.sketch.spread, None, _RUNGS)
        values = self.transform.values(s, AT_MEANS)
        growth = Growth.at_zero(self.mean, self.lowest).extended(s.values, values)
        for _ in range(_MORE_RUNGS):
            # Dependence, or a heavy tail, can make the sum far wider than it was guessed.
            if len(growth.t) == 1 or growth.logs[1] > 1:
                s = Arguments(min([s.first.real, *growth.t[1:]]) / 2**_RUNGS, None, _RUNGS)
            elif growth.t[-1] == s.values[-1].real and growth.logs[-1] < -LOG_NEGLIGIBLE:
                s = Arguments(s.first * 2**_RUNGS, None, _RUNGS)
            else:
                break
            growth = growth.extended(s.values, self.transform.values(s, AT_MEANS))
        return growth

    def centres(self, x: float, damping: float = math.inf) -> tuple[Centres, float]:
        """Centres for a series about x, and their sum."""
        if x >= self.mean or damping * (self.mean - x) < _CENTRING_SLACK:
            return AT_MEANS, self.mean
        rows = self.sketch.lows, self.sketch.medians, self.risks.summary.means, self.book.repeats
        by_row = centres_below_the_mean(*rows, x)
        return Centres(by_row, x), self.book.total(by_row)

    @cached_property
    def _rank_totals(self) -> FloatArray:
        """The sum's mean, were all risks to take each rank. A heavy tail's part is left out."""
        means, gaps = self.risks.summary.means[:, None], self.risks.summary.gaps
        lower = self.book.repeats @ np.maximum(gaps[:, :-1], -means)
        return self.mean + np.append(lower, -lower.sum())

    def shared_rise(self, tail: float) -> float:
        """Chernoff's bound on how far the ranks alone lift the sum's mean, with that chance."""
        gaps = np.minimum(self.risks.summary.gaps, self.resolution.reach)
        if not 0 < (most := self.book.total(gaps[:, -1])) < math.inf:
            return 0.0
        t = _RISE_TILTS / most
        logs = self.transform.contraction.log_expect(gaps[:, :, None] * t).logs
        return float(np.fmin.reduce((logs - math.log(tail)) / t, initial=most))

    def lean(self, x: float) -> Lean:
        """About how likely a risk is to take each rank when the sum is x.

        It errs toward the low ranks, which have fewer claims, and so make a rougher sum.
        """
        totals, order = self._rank_totals, self.resolution.order
        rank = int(np.interp(x, totals, np.arange(order)) + 1 - _LOW_SHARE)
        if not (totals[rank] < self.mean and np.isfinite(totals).all()):
            return (1 / order,) * order
        return tuple((_STRAYS / order + (1 - _STRAYS) * (np.arange(order) == rank)).tolist())

    @cached_property
    def may_have_atoms(self) -> bool:
        return all(family.traits.has_atoms for family in self.book.families)

    @cached_property
    def is_discrete(self) -> bool:
        """Whether the measures are atoms alone. A cap is a point, but not an atom."""
        return self.book.is_discrete and not self.beyond

    @cached_property
    def lowest_mass(self) -> float:
        """The probability that every risk is at its least."""
        if not self.may_have_atoms:
            return 0.0
        p = self.risks.by_row(lambda block: block.lowest_masses)
        factors = rank_cdfs(p, self.resolution.order, axis=1)[:, :, None]
        return float(self.transform.contraction.expect(factors)[0].real)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The coarsest that holds every atom of the sum. None if it has one atom at most."""

        def of_block(block: Block) -> tuple[float, float | None]:
            origin, steps = 0.0, []
            for rows, _, atoms, counts in block.claims():
                if atoms is not None and len(atoms.points):
                    firsts = atoms.points.take(atoms.point_starts[:-1], mode="clip")
                    firsts *= counts is None  # any number of claims may add up
                    origin += float(self.book.repeats[rows] @ firsts)
                    steps.append(atoms.points - np.repeat(firsts, np.diff(atoms.point_starts)))
            return origin, common_span(np.concatenate(steps)) if steps else 0.0

        origins, spans = zip(*self.risks.each_block(of_block), strict=True)
        span = None if None in spans else common_span(np.array(spans))
        return Lattice(math.fsum(origins), span) if span else None

    def moves(self, x: float, most: int) -> Moves | None:
        """For listing the atoms near x, if any is likely enough.

        Compound risks with endless atoms offer about `most` of them in all.
        """
        lean = self.lean(x)
        earlier, moves = self._moves.get(lean, (0, None))
        if not earlier or (moves and most > earlier):
            each = most // len(self.book.repeats)
            parts = Parts.joined(self.risks.each_block(lambda block: block.parts(each)))
            can_grow = any(self.risks.each_block(lambda block: block.has_endless_parts))
            found = find_moves(self.book, parts, np.array(lean))
            self._moves[lean] = most if can_grow else math.inf, found
        return self._moves[lean][1]

    def claims(self, x: float) -> Sample | None:
        """The single claims that make up sums near x. None if the sum cannot ripple."""
        traits = (family.traits for family in self.book.families)
        if not any(own.has_atoms or not own.is_unimodal for own in traits):
            return None
        if (lean := self.lean(x)) not in self._samples:
            samples = self.risks.each_block(
                lambda block: [
                    sample_claims(own, self.book.repeats, lean) for own in block.claims()
                ]
            )
            self._samples[lean] = pooled([own for each in samples for own in each])
        return self._samples[lean]
