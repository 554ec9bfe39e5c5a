"""The survival functions of compound risks, each inverted on scales of its own.

The transform of a random sum is its count's generating function P at the transform ψ of one claim.
Its law in a hidden state, and a layer on it, need its cdf too. Split a claim into its atoms and the
rest, ψ = A + C. Then

    P(ψ) = P(A) + P'(A) C + R.

The first term holds the sum's atoms, and the second, with one claim off the atoms, holds its kinks.
Both are known without inversion. Only R is inverted, and it is smooth.

R is inverted by a Fourier series (`compound_series`) for each row and each power of four in the
amount, since a heavy tail has features at every scale. An FFT samples each series densely, and a
value is interpolated from those samples.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import (
    COMPLEX_BYTES,
    FLOAT_BYTES,
    TINY,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from fastfgm_kernels.cpu.series import STENCIL, interpolate, steps_at
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.protocol import Backend
from fastfgm_kernels.threads import slices

from ....copulas.conditioning import UNCONDITIONAL
from ....dispatch import Dispatcher, Job
from ....families.base import Family
from ....families.compound import CompoundFamily
from ....families.records import AtomList
from ....numerics.tolerances import HUGE_ROOT, SAME_AMOUNT
from ... import costs
from ..atoms.compound_atoms import (
    CompoundAtoms,
    coefficients,
    compound_atoms,
    only_amount,
    zero_and_rest,
)
from .compound_accuracy import NOISE, SeriesErrors, TableAccuracy
from .compound_ripples import Returns
from .compound_series import CONTOUR, OVERSAMPLING, SCALE_RATIO, Rests, first_sample, mean_errors
from .fitting import limited_means
from .panel_rules import panel_rule
from .rule import Quadrature, measures_of_atoms
from .tabulated import SumTable, with_tables

_SCALES = 2048  # That is more than double precision has, so a row and a scale make one number.
_FIRST_TERMS = 128  # Enough for most smooth claims.
_MOST_TERMS = 2**20  # Enough for the narrow peak of a billion claims.
_RULE_SHARE = 1 / 30  # Of the tolerance, for a rule that the table rests on.
_UNSEEN_SHARE = 1 / 100  # Of the tolerance. So little mass is not worth a series.
_LEAST_CLAIM_TAIL = 1e-6  # The thinnest tail of a claim that keeps its relative accuracy.
_CLAIM_FREQUENCY = 1e6  # Over a claim's median, it is past the last of any series that is made.
# It is well inside the distance at which a panel stops before an atom.
_SAME_ATOM = SAME_AMOUNT / 5


class _OneClaim(NamedTuple):
    """P'(A): C(0) masses[row, k] is the chance of one claim off the atoms and k at `steps`."""

    steps: FloatArray
    masses: FloatArray


class CompoundTable:
    """A `SumTable`. The series of a row and a scale is made when it is first needed."""

    def __init__(
        self,
        family: CompoundFamily,
        tabulate: Callable[[CompoundFamily], SumTable],
        accuracy: TableAccuracy,
        dispatcher: Dispatcher,
    ) -> None:
        """`tabulate` is for any random sums that lie within the claims."""
        self.family, self.count = family, family.count
        self.severity = with_tables(family.severity, tabulate)
        self.accuracy, self._dispatcher = accuracy, dispatcher
        self.shifts = np.zeros(family.size)
        """For each row, about how far the errors so far move its mass: ∫ |error|."""
        self.forget()

    def forget(self) -> None:
        """Drop the series, which take far more memory than a rule. They are made again at need."""
        for name in "_rests", "_returns":
            vars(self).pop(name, None)
        self._keys: IntArray = np.zeros(0, np.int64)
        self._firsts: IntArray = np.zeros(0, np.int64)
        """For each key, where in `_samples` the amount 0 would lie."""
        self._rates: FloatArray = np.zeros(0)
        """For each key, the samples in one period."""
        self._samples: list[FloatArray] = []
        self._sampled = 0

    @property
    def tabulated(self) -> Family:
        """The random sums as a family that reads this table."""
        return with_tables(self.family, lambda _: self)

    @cached_property
    def claim_atoms(self) -> AtomList:
        return self.severity.atoms().for_rows(self.severity.size)

    @cached_property
    def _atoms(self) -> CompoundAtoms:
        return compound_atoms(self.count, self.claim_atoms)

    @property
    def atoms(self) -> AtomList:
        return self._atoms.table

    def heaviest_atoms(self, most: int) -> AtomList:
        """`atoms`, or a longer list if they are fewer than `most` and not all that there are."""
        if self.lists_all_atoms or most <= 2 * self.atoms.masses.shape[1]:
            return self.atoms
        return compound_atoms(self.count, self.claim_atoms, most).table

    @property
    def lists_all_atoms(self) -> bool:
        return self._atoms.complete

    @property
    def is_discrete(self) -> bool:
        return self.severity.traits.is_discrete and self._atoms.complete

    @property
    def nbytes(self) -> int:
        of_samples = sum(samples.nbytes for samples in self._samples)
        return of_samples + self._rests.nbytes if self._samples else 0

    @cached_property
    def _continuous_mass(self) -> FloatArray:
        """C(0)."""
        rest: FloatArray = np.maximum(1 - self.claim_atoms.masses.sum(axis=1), 0)
        return rest * (not self.severity.traits.is_discrete)

    @cached_property
    def _one_claim(self) -> _OneClaim:
        """All of P'(A) where the one atom above 0 is a limit. Otherwise only its term at 0."""
        split, limits = zero_and_rest(self.claim_atoms), only_amount(self.claim_atoms)
        steps = np.full(len(split), math.inf)
        if limits is not None and limits.any() and self.atoms.masses.any():
            capped = (limits > 0) & (limits >= self.severity.highs * (1 - SAME_AMOUNT))
            split[~capped, 1] = 0.0
            slopes = coefficients(self.count.pgf_slope, split, 4 * self.atoms.masses.shape[1])
            if slopes is not None:
                return _OneClaim(np.where(capped, limits, steps), slopes)
        return _OneClaim(steps, self.count.pgf_slope(split[:, :1] - 1 + 0j).real)

    @cached_property
    def _rest_mass(self) -> FloatArray:
        """R(0)."""
        single = self._one_claim.masses.sum(axis=1) * self._continuous_mass
        return np.asarray(1 - self.atoms.masses.sum(axis=1) - single)

    @cached_property
    def _rests(self) -> Rests:
        smallest = float(np.min(self.severity.rough_quantiles(0.5), initial=HUGE_ROOT)) or 1.0
        quadrature = Quadrature(
            self.accuracy.tolerance * _RULE_SHARE,
            least_probability=_LEAST_CLAIM_TAIL,
            frequency=_CLAIM_FREQUENCY / smallest,
            reach=HUGE_ROOT,
            risks=self.family.size,
        )
        if self.severity.traits.is_discrete:
            claim = measures_of_atoms(self.claim_atoms)
        else:
            caps = np.full(self.family.size, quadrature.reach)
            claim = panel_rule(self.severity, UNCONDITIONAL, quadrature, caps).measures
        steps, masses = self._one_claim
        beside = np.outer(np.where(steps < math.inf, steps, 0.0), np.arange(masses.shape[1]) * 1.0)
        one_claim = None
        if not self.severity.traits.is_discrete:
            one_claim = measures_of_atoms(AtomList(beside, masses))
        claim = claim._replace(totals=np.ones_like(claim.totals))
        of_atoms = measures_of_atoms(self.claim_atoms), measures_of_atoms(self.atoms)
        return Rests(self.count, claim, *of_atoms, one_claim, self._rest_mass)

    def _invert(self, keys: IntArray, known: ComplexArray | None = None) -> None:
        """Make the series of these rows and scales, doubling the terms of those that need more."""
        terms, dispatcher = _FIRST_TERMS if known is None else 2 * known.shape[1], self._dispatcher
        most_at_once = dispatcher.host.block_bytes // (2 * costs.SERIES_TERM_BYTES)
        cached = dispatcher.backend.chunk_bytes // costs.TABLE_TERM_BYTES
        for part in slices(len(keys), min(most_at_once, cached) // terms):
            rows, scales = self._decode(keys[part])
            earlier = None if known is None else known[part]
            stage = partial(_series, self._rests, rows, scales, terms, earlier)
            transforms, errors, squares, samples = dispatcher.run(
                stage, partial(_job, len(rows) * terms)
            )
            tails = self._tails_within(rows, scales, samples)
            found = SeriesErrors(errors, squares, *tails, *np.zeros((2, len(rows))))
            done, shifts = self._judge(found, rows, scales, terms)
            done |= terms >= min(_MOST_TERMS, 2 * most_at_once)
            np.add.at(self.shifts, rows[done], shifts[done])
            self._keep(keys[part][done], samples[done], first_sample(terms), OVERSAMPLING * terms)
            if not done.all():
                self._invert(keys[part][~done], transforms[~done])

    @cached_property
    def _returns(self) -> Returns:
        at_zero, atoms = zero_and_rest(self.claim_atoms)[:, 0], self.claim_atoms.masses.shape[1]
        return Returns.of(self._dispatcher.host, self.family, self._rests.claim, at_zero, atoms)

    def _tails_within(
        self, rows: IntArray, scales: FloatArray, samples: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """At the start of the amounts that each series serves, and at about half of its scale."""
        known = self._known_tail(rows, np.outer(scales, [1 / SCALE_RATIO, 1 / 2]))
        first, middle = np.abs(samples[:, [STENCIL, samples.shape[1] // 3]] + known).T
        return first, middle

    def _judge(
        self, found: SeriesErrors, rows: IntArray, scales: FloatArray, terms: int
    ) -> tuple[BoolArray, FloatArray]:
        """As `TableAccuracy.judge`. Ripples are sought only past series that could end."""
        how = scales, terms, self.family.size
        if (done := self.accuracy.judge(found, *how)[0]).any():
            found.places[done] = self._returns.suspects(rows[done], scales[done], terms)
        if (own := found.places > 0).any():
            where = rows[own], scales[own], found.places[own]
            found.ripples[own] = self._dispatcher.run(
                lambda backend: self._rests.ripples(backend, *where, terms),
                partial(_job, int(own.sum()) * terms),
            )
        return self.accuracy.judge(found, *how)

    def _keep(self, keys: IntArray, samples: FloatArray, first: int, rate: int) -> None:
        firsts = self._sampled + np.arange(len(keys)) * samples.shape[1] - first
        self._keys, self._firsts = np.append(self._keys, keys), np.append(self._firsts, firsts)
        self._rates = np.append(self._rates, np.full(len(keys), float(rate)))
        self._samples.append(samples.ravel())
        self._sampled += samples.size

    @staticmethod
    def _decode(keys: IntArray) -> tuple[IntArray, FloatArray]:
        return keys // _SCALES, SCALE_RATIO ** (keys % _SCALES - _SCALES // 2)

    def _rest_tail(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """For flat arrays of rows and of amounts above 0."""
        levels = np.ceil(np.log(x) / math.log(SCALE_RATIO)).astype(np.int64)
        keys = rows * _SCALES + levels + _SCALES // 2
        distinct = np.unique(keys[np.append(True, keys[1:] != keys[:-1])])
        if len(missing := np.setdiff1d(distinct, self._keys, assume_unique=True)):
            self._invert(missing)
            order = np.argsort(self._keys)
            self._keys, self._firsts = self._keys[order], self._firsts[order]
            self._rates, self._samples = self._rates[order], [np.concatenate(self._samples)]
        at = np.searchsorted(self._keys, keys)
        steps = self._rates / (self._decode(self._keys)[1] * CONTOUR.period)
        return interpolate(self._samples[0], self._firsts[at], x * steps[at])

    @cached_property
    def _atom_tails(self) -> tuple[FloatArray, FloatArray]:
        """For the sums and for one claim: the mass of the atoms from each column on."""
        sums, claims = (
            np.pad(np.cumsum(atoms.masses[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
            for atoms in (self.atoms, self.claim_atoms)
        )
        return sums, claims

    @cached_property
    def _one_claim_by_step(self) -> tuple[FloatArray, FloatArray]:
        """The masses of P'(A) with a 0 after them, and the mass of P'(A) C past each of those."""
        masses = np.pad(self._one_claim.masses, ((0, 0), (0, 2)))
        later = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1] * self._continuous_mass[:, None]
        return masses[:, :-1].copy(), later[:, 1:].copy()

    def _continuous_tail(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """The mass of one claim's continuous part above x."""
        atoms = _tail_of(self.claim_atoms.amounts, self._atom_tails[1], rows, x)
        return np.maximum(self.severity.take(rows).sf(x) - atoms, 0)

    def _known_tail(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """The mass of P(A) + P'(A) C above x."""
        tail = _tail_of(self.atoms.amounts, self._atom_tails[0], rows, x)
        if self.severity.traits.is_discrete:
            return tail
        steps, masses = self._one_claim
        whole = np.floor(x * (1 + _SAME_ATOM) / steps[rows, None])
        part = np.maximum(x - whole * np.where(steps < math.inf, steps, 0)[rows, None], 0)
        k = np.minimum(whole, masses.shape[1]).astype(np.int64)
        at_step, past_step = self._one_claim_by_step
        places = k + at_step.shape[1] * rows[:, None]
        tail += at_step.take(places) * self._continuous_tail(rows, part)
        return np.asarray(tail + past_step.take(places))

    def _rest_below(self, rows: IntArray, x: FloatArray) -> FloatArray:
        """A bound on the mass of R up to x, in which no claim can be above x."""
        small = self.count.take(rows).pgf(0j - self.severity.take(rows).sf(x)).real
        known = 1 - self._rest_mass[rows, None] - self._known_tail(rows, x)
        return np.asarray(small - known)

    @cached_property
    def _ends(self) -> FloatArray:
        """Past these amounts the tails are lost in the noise, so no series is made there."""
        return self.family.per_row(self.family.extent(NOISE).high)

    def sf(self, rows: IntArray, x: FloatArray) -> FloatArray:
        tail = self._known_tail(rows, x)
        if self.is_discrete:
            return tail
        low, high = self.family.lows[rows, None], self._ends[rows, None]
        rest = np.where(x < high, self._rest_mass[rows, None], 0.0)
        # Series are needed only for intervals of amounts that R reaches into.
        reached = (
            self._rest_below(rows, x.max(axis=1, keepdims=True))
            > self.accuracy.tolerance * _UNSEEN_SHARE
        )
        wanted = reached & (x > low) & (x < high) & (rest > NOISE)
        if wanted.any():
            owners = np.broadcast_to(rows[:, None], x.shape)[wanted]
            of_rest = self._rest_tail(owners, x[wanted])
            rest[wanted] = np.where(of_rest > NOISE, of_rest, 0.0)
        return np.clip(tail + rest, 0, 1)

    def limited_means(self, rows: IntArray, limits: FloatArray) -> FloatArray:
        frequency = 1 / max(float(limits.max()), TINY)
        tolerance = self.accuracy.tolerance * _RULE_SHARE
        quadrature = Quadrature(tolerance, NOISE, frequency, reach=0.0, risks=1)
        return limited_means(self.tabulated.take(rows), quadrature, limits)


class _Series(NamedTuple):
    transforms: ComplexArray
    errors: FloatArray
    squares: FloatArray
    samples: FloatArray


def _series(
    rests: Rests,
    rows: IntArray,
    scales: FloatArray,
    terms: int,
    earlier: ComplexArray | None,
    backend: Backend,
) -> _Series:
    """`earlier` holds the first terms, if those are known."""
    start = 0 if earlier is None else earlier.shape[1]
    transforms = rests.transforms(backend, rows, scales, start, terms)
    if earlier is not None:
        transforms = backend.xp.concatenate([backend.upload(earlier), transforms], axis=1)
    samples = rests.samples(backend, rows, transforms)
    return _Series(backend.download(transforms), *mean_errors(backend, transforms), samples)


def _job(terms: int) -> Job:
    """Each term comes back from a device, with about three samples."""
    transfers = (COMPLEX_BYTES + 3 * FLOAT_BYTES) * terms
    return Job.of(costs.TABLE_TERM * terms, transfers, costs.GPU_TABLE_LAUNCHES)


def _tail_of(amounts: FloatArray, tails: FloatArray, rows: IntArray, x: FloatArray) -> FloatArray:
    """The mass of each row's atoms above x. One row of atoms may stand for them all."""
    own = np.minimum(rows, len(amounts) - 1)
    return steps_at(np.ascontiguousarray(amounts), tails, own, x * (1 + _SAME_ATOM))
