"""Pilot estimates: what is found out about a sum before any series is made.

They say where the sum lies and what atoms it has. All rest on one quadrature of the risks, and each
is found when it is first needed.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.measures import Arguments

from ...copulas.conditioning import Conditioning, last_from_others
from ...copulas.state_law import Resolution
from ...families.compound import CompoundFamily
from ...numerics.divisors import common_span
from ...numerics.series import Lattice
from ..book import Book
from ..rough_scales import RoughScales
from .atoms.components import Components
from .atoms.deviations import Deviations, find_deviations
from .atoms.enumeration import masses_under
from .cumulants import LOG_NEGLIGIBLE, Cumulants
from .errors.claim_sample import ClaimSample, pooled, sample_claims
from .rows.block import Block
from .rows.book_transforms import AT_MEANS, Centres
from .transform import SumTransform

_StateWeights: TypeAlias = tuple[float, ...]

# If the mean is fewer spreads than this above the lowest sum, that sum is bound enough on the left.
_CONCENTRATED = 6.0
_GENTLEST = 0.35  # Over the spread, the first real argument, at which K(t) is still nearly 0.
_DOUBLINGS = 6  # From there, they reach past the bound on a normal tail of exp(LOG_NEGLIGIBLE).
_MOST_EXTENSIONS = 4  # Of that range, by as many doublings each, if the spread was guessed wrong.
_ULPS_OF_A_SERIES = 16  # The recurrence for the waves leaves so many, whatever the book.
_CENTRING_SLACK = 100.0  # The log of how large a transform may get before its centre is moved.
# A sum counts as being in a state until it is this part of the way to the next state's mean.
_LOW_SHARE = 0.2
_STRAYS = 0.04  # The part of the risks that are then taken to be in any state.
_RISE_TILTS = 8.0 * 2.0 ** np.arange(8)  # Over the highest rise, the best for d from 2 to 30,000.
_FARTHEST_TAIL = 1e-8  # Small rows serve no thinner one.
_UNRELATED_SPREADS = 6.0  # A normal sum passes so many with about that chance.
_WIDER = 1.5  # About the spread of a risk in the last of many states, over its own.
_SAMPLED_ROWS = 128  # So many stand for all the small rows, in the models of ripples and grain.
_RARER = 0.25  # Of a tail. A risk's states are followed this much further out, for a guess at it.


class Misfits(NamedTuple):
    """The absolute errors in the rows' probabilities, such as the noise of a table."""

    worst: float
    total: float
    widest: float
    """How far a row with such an error can move the sum."""
    moved: float
    """The total of each error times its row's range, which bounds that of any premium."""


class Pilot:
    def __init__(self, transform: SumTransform, scales: RoughScales) -> None:
        self.transform, self.book, self._scales = transform, transform.book, scales
        self.risks, self.quadrature = transform.risks, transform.risks.quadrature
        self.small = self.risks.small
        self.lowest, self.highest = self.book.support
        self._deviations: dict[_StateWeights, tuple[float, Deviations | None]] = {}
        self._samples: dict[_StateWeights, ClaimSample | None] = {}

    # Where the sum lies

    @cached_property
    def mean(self) -> float:
        """Of the capped risks."""
        return self.book.total(self.risks.moments.means)

    @cached_property
    def cut_off_mean(self) -> float:
        """The rest of the true mean."""
        return self.book.total(self.risks.moments.cut_off_means)

    @cached_property
    def cumulants(self) -> Cumulants:
        """For t > 0, which is all that the body of the sum needs."""
        cumulants = Cumulants.at_zero(self.mean, self.lowest)
        if self.mean - self.lowest < _CONCENTRATED * self._scales.spread:
            return cumulants
        first = _GENTLEST / self._scales.spread
        for _ in range(1 + _MOST_EXTENSIONS):
            s = Arguments(first, None, _DOUBLINGS)
            cumulants = cumulants.extended(s.values, self.transform.values(s, AT_MEANS))
            t, logs = cumulants.t, cumulants.logs
            if len(t) == 1 or logs[1] > 1:  # Dependence or a heavy tail has made the sum far wider.
                first = min([first, *t[1:]]) / 2**_DOUBLINGS
            elif t[-1] == s.values[-1].real and logs[-1] < -LOG_NEGLIGIBLE:  # It is far narrower.
                first *= 2**_DOUBLINGS
            else:
                break
        return cumulants

    def centres(self, x: float, damping: float = math.inf) -> tuple[Centres, float]:
        """The amounts to measure the risks from, for a series about x, and their sum."""
        if x >= self.mean or damping * (self.mean - x) < _CENTRING_SLACK:
            return AT_MEANS, self.mean
        by_row = _centres_below_the_mean(self._scales, self.risks.moments.means, x)
        return Centres(by_row, x), self.book.total(by_row)

    def past_the_states(self, tail: float, normal: float, jump: float) -> float | None:
        """A guess at the quantile of that tail, if the left tail says too little of it.

        Two states lie evenly about the mean. Among more, the high ones lie further above it than
        the low ones do below. `normal` and `jump` are the deviations of independent risks.
        """
        if self.risks.conditioning.states <= 2:
            return None
        # A basis of rare states is so narrow that next to nothing varies within one.
        is_narrow = self.risks.conditioning.has_rare_states
        within_state = 0.0 if is_narrow else math.hypot(_WIDER * normal, jump)
        return self.mean + self._shared_rise(tail) + within_state

    def _shared_rise(self, tail: float) -> float:
        """Chernoff's bound on how far the states alone lift the sum's mean, with that chance."""
        gaps = np.minimum(self.risks.moments.state_gaps, self.quadrature.reach)
        if self.risks.conditioning.has_rare_states:  # Far rarer states would spoil the bound.
            limits = self.book.rough_quantiles(_RARER * tail) - self.risks.moments.means
            gaps = np.minimum(gaps, limits.clip(0)[:, None])
        return self._rise(gaps, tail)

    def _rise(self, gaps: FloatArray, tail: float) -> float:
        """The same for any (rows, states) gaps."""
        if not 0 < (most := self.book.total(gaps.max(axis=1))) < math.inf:
            return 0.0
        t = _RISE_TILTS / most
        logs = self.log_moments_of_rise(gaps, t)
        return float(np.fmin.reduce((logs - math.log(tail)) / t, initial=most))

    def log_moments_of_rise(self, gaps: FloatArray, t: FloatArray) -> FloatArray:
        """The log of E exp(t Σ gaps), where each row has a gap for each state."""
        return self.transform.contraction.log_expect(gaps[:, :, None] * t).logs

    def variance(self, book: Book) -> float | None:
        """The sum's own, if there is a shorter way to it than by each row's law in each state."""
        return None

    # The errors that come with the risks' rules and the copula's states

    @cached_property
    def misfits(self) -> Misfits | None:
        """None if every row's rule met its relative tolerance."""
        by_row = self.book.repeats * self.risks.moments.misfits
        if not len(rows := np.flatnonzero(by_row)):
            return None
        far_ends = self._scales.medians if self.quadrature.is_left_tail else self.book.highs
        errors, ranges = by_row[rows], (far_ends - self.book.lows)[rows]
        return Misfits(*map(float, (errors.max(), errors.sum(), ranges.max(), errors @ ranges)))

    @cached_property
    def _states_error(self) -> Resolution:
        return self.transform.contraction.state_law.resolution or Resolution(0.0, 0.0)

    @property
    def relative_error(self) -> float:
        """That of a tail probability, from the risks' rules and the copula's states."""
        return self.risks.tolerance + self._states_error.relative

    @property
    def dropped_mass(self) -> float:
        """What the risks' rules and the copula's states leave out altogether."""
        of_states = self._states_error.absolute + self.transform.neglected_states
        return self.quadrature.negligible * self.book.d + of_states

    @cached_property
    def shift(self) -> float:
        """How far the errors of compound risks' tables may move the sum. They are unrelated."""
        shifts = self.book.repeats * self.risks.moments.shifts
        return float(np.linalg.norm(shifts * ~self.small.is_small if self.small else shifts))

    @property
    def small_shift(self) -> float:
        """The same for all the errors in the small rows' moments."""
        return self.rule_shift + self.lattice_shift

    @cached_property
    def lattice_shift(self) -> float:
        """That of the small random sums' lattices, whose errors are all in the state gaps.

        They are taken to be in one direction, and then add up as far as the states go together.
        Unrelated errors are added to that, since states may also go against each other.
        """
        gaps, errors = self.risks.moments.state_gaps, self.risks.moments.gap_errors
        if self.small is None or not errors.any():
            return 0.0
        by_state = gaps * (errors / np.maximum(np.abs(gaps).max(axis=1), TINY))[:, None]
        together = max(self._rise(way * by_state, _FARTHEST_TAIL) for way in (-1, 1))
        return together + _UNRELATED_SPREADS * math.sqrt(self.book.total(errors**2))

    @property
    def lattice_errors(self) -> float:
        """Those of all the small random sums, added up."""
        return self.book.total(self.risks.moments.gap_errors)

    @property
    def has_rough_lattices(self) -> bool:
        """Whether they fell short of their tolerance, as those of nearly fixed claims do.

        A curve has that in its error estimate, but a variance has none.
        """
        if self.small is None or not self.small.has_compounds:
            return False
        spreads = self.book.total(self._scales.spreads * self.small.is_small)
        return self.lattice_errors > self.small.lattice_tolerance * spreads

    @cached_property
    def rule_shift(self) -> float:
        """That of the rule of their moments, whose errors have known signs."""
        if self.small is None:
            return 0.0
        shifts = self.book.repeats * self.risks.moments.shifts * self.small.is_small
        return float(np.linalg.norm(shifts) + abs(shifts.sum()))

    @property
    def factor_powers(self) -> FloatArray | IntArray:
        """The power to which each factor of the sum's transform is raised."""
        return self.book.repeats

    @cached_property
    def transform_ulps(self) -> float:
        """The round-off in the sum's transform. That of identical risks adds up."""
        return _ULPS_OF_A_SERIES + 2 * float(np.linalg.norm(self.factor_powers))

    # Its atoms

    @cached_property
    def may_have_atoms(self) -> bool:
        return all(family.traits.has_atoms for family in self.book.families)

    @cached_property
    def is_discrete(self) -> bool:
        """Whether the rules are atoms alone. A cap is a point, but not an atom."""
        return self.risks.is_discrete and not self.cut_off_mean

    @property
    def hides_atoms(self) -> bool:
        """Whether the sum has atoms that are taken as too light to matter, and are not sought."""
        return self.may_have_atoms and self.small is not None and not self.small.are_discrete

    def bound_on_lowest_mass(self) -> float:
        return self.lowest_mass

    @cached_property
    def lowest_mass(self) -> float:
        """The probability that every risk is at its least."""
        if not self.may_have_atoms:
            return 0.0
        masses = self.risks.by_row(lambda block: block.lowest_masses)
        factors = self.risks.conditioning.cdfs(masses[:, None]).swapaxes(0, 1)
        return float(self.transform.contraction.expect(factors)[0].real)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The coarsest that holds every atom of the sum. None if it has one atom at most."""

        def of_block(block: Block) -> tuple[float, float | None]:
            origin, steps, chances = 0.0, [], self.risks.conditioning.chances
            for rows, _, atoms, counts in (kind.claims(chances) for kind in block.fitted):
                if atoms is not None and len(atoms.points):
                    firsts = atoms.points.take(atoms.point_starts[:-1], mode="clip")
                    firsts *= counts is None  # Any number of claims may add up, so these count too.
                    origin += float(self.book.repeats[rows] @ firsts)
                    steps.append(atoms.points - np.repeat(firsts, np.diff(atoms.point_starts)))
            return origin, common_span(np.concatenate(steps)) if steps else 0.0

        each = self.risks.each_block(of_block)
        for rows, family in (
            self.book.groups_of(np.flatnonzero(self.small.is_small)) if self.small else ()
        ):
            lows = family.lows
            if isinstance(family, CompoundFamily):  # Any number of its claims may add up.
                family, lows = family.severity, 0 * lows
            amounts, masses = family.atoms().for_rows(len(rows))
            steps = (amounts - lows[:, None])[masses > 0]
            each.append((float(self.book.repeats[rows] @ lows), common_span(steps)))
        origins, spans = zip(*each, strict=True)
        span = None if None in spans else common_span(np.array(spans))
        return Lattice(math.fsum(origins), span) if span else None

    @cached_property
    def _state_means(self) -> FloatArray:
        """The sum's mean, were all risks in each state. A heavy tail's part is left out."""
        means, gaps = self.risks.moments.means[:, None], self.risks.moments.state_gaps
        if self.risks.conditioning.has_rare_states:
            return np.asarray(self.mean + self.book.repeats @ gaps)
        others = np.asarray(self.book.repeats @ np.maximum(gaps[:, :-1], -means), float)
        last = last_from_others(self.risks.conditioning.chances, 0.0, others)
        return self.mean + np.append(others, last)

    def state_weights(self, x: float) -> _StateWeights:
        """About how likely a risk is to be in each state when the sum is x.

        It errs toward the low states, which have fewer claims, and so make a rougher sum.
        """
        means, chances = self._state_means, self.risks.conditioning.chances
        states, chances = np.arange(len(chances)), np.abs(chances)
        by_mean = np.argsort(means, kind="stable")
        state = by_mean[int(np.interp(x, means[by_mean], states) + 1 - _LOW_SHARE)]
        if means[state] < self.mean and np.isfinite(means).all():
            chances = _STRAYS * chances + (1 - _STRAYS) * (states == state)
        return tuple(chances.tolist())

    def deviations(self, x: float, most_atoms: int) -> Deviations | None:
        """For enumerating the atoms near x, if any is likely enough.

        The compound risks that have endless atoms offer about `most_atoms` of them in all.
        """
        if self.small:  # They have too many claims for any outcome to be likely.
            return None
        weights = self.state_weights(x)
        offered, known = self._deviations.get(weights, (0, None))
        if not offered or (known and most_atoms > offered):
            each = most_atoms // len(self.book.repeats)

            def of_block(block: Block) -> tuple[Components, bool]:
                components = Components.joined([kind.components(each) for kind in block.fitted])
                return components, any(kind.has_endless_atoms for kind in block.fitted)

            parts, are_endless = zip(*self.risks.each_block(of_block), strict=True)
            known = find_deviations(self.book, Components.joined(parts), np.array(weights))
            self._deviations[weights] = most_atoms if any(are_endless) else math.inf, known
        return known

    def outcome_masses(self, deviations: Deviations, chosen: IntArray) -> FloatArray:
        """Under the copula. See `Outcomes.chosen`."""
        return masses_under(self.transform.contraction, deviations, chosen)

    def claims(self, x: float) -> ClaimSample | None:
        """The single claims that make up sums near x. None if the sum cannot ripple."""
        traits = (family.traits for family in self.book.families)
        if not any(trait.has_atoms or not trait.is_unimodal for trait in traits):
            return None
        if (weights := self.state_weights(x)) not in self._samples:
            self._samples[weights] = pooled(self.sampled_claims(weights))
        return self._samples[weights]

    def sampled_claims(self, weights: _StateWeights) -> list[ClaimSample]:
        chances = np.array(weights)
        return self.fitted_claims(chances) + self.small_claims(self.risks.conditioning, chances)

    def fitted_claims(self, state_weights: FloatArray) -> list[ClaimSample]:
        how = self.book.repeats, self.risks.conditioning, state_weights
        samples = self.risks.each_block(
            lambda block: [sample_claims(kind.claims(state_weights), *how) for kind in block.fitted]
        )
        return [sample for of_block in samples for sample in of_block]

    def small_claims(self, laws: Conditioning, state_weights: FloatArray) -> list[ClaimSample]:
        """A few of the small rows, picked in proportion to their claims, are fitted with rules."""
        if self.small is None:
            return []
        claims = self.book.repeats * self.small.known.claims * self.small.is_small
        totals = np.cumsum(claims)
        marks = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * totals[-1]
        rows, picks = np.unique(totals.searchsorted(marks), return_counts=True)
        repeats = np.zeros(len(claims))
        repeats[rows] = picks * (totals[-1] / _SAMPLED_ROWS) / self.small.known.claims[rows]
        kinds, how = self.risks.block_of(rows, laws).fitted, (repeats, laws, state_weights)
        samples = (sample_claims(kind.claims(state_weights), *how) for kind in kinds)
        return [one._replace(rates=0 * one.rates, shares_amounts=False) for one in samples]


def _levelled(amounts: FloatArray, repeats: IntArray, total: float) -> FloatArray:
    """The amounts, with the largest cut down to one level so that they add up to `total`."""
    order = np.argsort(amounts)
    sizes, counts = amounts[order], repeats[order]
    under = np.cumsum(sizes * counts) - sizes * counts
    levels = (total - under) / np.cumsum(counts[::-1])[::-1]
    return amounts.clip(max=float(levels.max()))


def _centres_below_the_mean(scales: RoughScales, means: FloatArray, total: float) -> FloatArray:
    """An amount for each row, which add up to a `total` that is under the sum's mean.

    Under a damping that suits `total`, each is about its row's mean. What goes first is a mean's
    excess over the median, which is due to a heavy tail that the damping hides.
    """
    lows, repeats = scales.book.lows, scales.book.repeats
    typical = np.clip(scales.medians, lows, np.maximum(means, lows))
    if (left_over := total - float(repeats @ typical)) >= 0:
        return typical + _levelled(np.maximum(means - typical, 0), repeats, left_over)
    return lows + _levelled(typical - lows, repeats, total - float(repeats @ lows))
