"""Each risk's part in a value of the sum, E[X_k; S is above or at x] (the paper's Section 8).

A value is a linear functional of the sum's transform. A risk's part in it is the same functional of
E[X_k exp(-s S)], which the reverse pass gives for all risks at once.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, ComplexArray, FloatArray, IntArray
from fastfgm_kernels.threads import slices

from ....numerics.queries import Kind
from ....numerics.series import GAP_TO_ERROR, Series
from ....numerics.tolerances import LEAST_TOTAL
from ... import costs
from ...book import Book
from ..cache import held_bytes
from ..errors.kinds import ErrorKind, Errors
from ..estimate import NEARBY, estimate, moments_errors, ripples
from ..expansion import JUST_UNDER, Expansion
from ..solve import Answers
from .curves import is_irreducible, on_atoms
from .roots import cut_for_tails

_HOPELESS = 1e3  # A relative error is held to this, so that it stays finite.
_MEMORY_SHARE = 1 / 8  # Of the limit, for the amounts that are worked on together.
# A row's term of order n moves its share n times as far as it moves the premium. With n up to 8,
# that is twice the safety factor that the premium's estimate has.
_OVER_PREMIUM = 2.0


@dataclass
class SharesQuery:
    """Its errors are relative to the total of the shares."""

    book: Book
    kind: Kind
    x: FloatArray
    rtol: float
    tails: FloatArray | None = None
    """If given, x is their VaR, and an atom there counts in part."""
    name: str = "shares"
    uses_enumeration: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.book.d,)

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        pilot, x = expansion.pilot, on_atoms(expansion, self.x[chosen])
        tightening = self.book.origin.tightening(self.x[chosen])
        rtol, of_atom = self.rtol * tightening, np.zeros(len(x), float)
        if self.tails is not None:
            x, of_atom = cut_for_tails(expansion, self.tails[chosen], x, float(rtol.max()))
        of_chance = estimate(expansion, self.kind, x, with_shift=self.tails is None).errors
        shares, truncation = _in_runs(expansion, self.kind, x, of_atom)
        # An error in the event's chance moves all shares alike, by that error times the amount.
        # The shares of a TVaR are scaled to it afterwards, which takes out the reducible part.
        if self.tails is not None:
            of_chance = of_chance.only_irreducible()
        by_kind = of_chance.by_kind * (x * tightening)
        by_kind[ErrorKind.TRUNCATION] += truncation
        if self.tails is not None:
            by_kind[ErrorKind.RIPPLES] = _ripples(expansion, x, shares, self.tails[chosen], rtol)
            # These are not spread in proportion, but fall on the largest of the small rows.
            of_premium = moments_errors(expansion, Kind.EXCESS, x)
            by_kind[[ErrorKind.MOMENTS, ErrorKind.SMALL_TABLES]] = _OVER_PREMIUM * of_premium
        totals = np.maximum(shares.sum(axis=1), TINY)
        errors = Errors(np.minimum(by_kind, _HOPELESS * totals) / totals)
        errors.by_kind[ErrorKind.QUADRATURE] += pilot.shift / x
        if self.kind is Kind.ABOVE:
            shares += pilot.risks.moments.cut_off_means[self.book.rows]
        return Answers(shares, errors, rtol, is_irreducible(errors, rtol), self.x[chosen])


class _Shares(NamedTuple):
    values: FloatArray
    """(amounts, d), for the capped risks."""
    truncation: FloatArray
    """The largest error of a share at each amount."""


def _in_runs(expansion: Expansion, kind: Kind, x: FloatArray, of_atom: FloatArray) -> _Shares:
    """As `_allocate`, for as many amounts at a time as fit in the memory."""
    transform = expansion.pilot.transform
    d, limit = transform.book.d, transform.dispatcher.settings.memory_limit
    out = _Shares(np.empty((len(x), d)), np.empty(len(x)))
    bytes_each = max(costs.SHARING_BYTES * d, held_bytes(expansion))
    for run in slices(len(x), _MEMORY_SHARE * limit / bytes_each):
        out.values[run], out.truncation[run] = _allocate(expansion, kind, x[run], of_atom[run])
    return out


def _allocate(expansion: Expansion, kind: Kind, x: FloatArray, of_atom: FloatArray) -> _Shares:
    """E[X_k; S is `kind` at x], blended with the same just under x in the proportion `of_atom`."""
    sides = [(x, 1 - of_atom), (x * JUST_UNDER, of_atom)][: 1 + bool(of_atom.any())]
    is_kink, pilot = expansion.at_kinks(kind, x), expansion.pilot

    def functionals(series: Series) -> ComplexArray:
        out = np.zeros((2, len(x), len(series)), complex)
        for (at, weights), at_kink in itertools.product(sides, set(is_kink.tolist())):
            alike = is_kink == at_kink
            out[:, alike] += series.functional(kind, at[alike], at_kink) * weights[alike, None]
        return out

    values, gaps = both = applied_to_each_risk(expansion, functionals)
    for at, weights in sides:
        for correction, served in expansion.corrections_near(at):
            for q in np.flatnonzero(served):
                both[:, q] += weights[q] * correction.allocation(kind, at[q], bool(is_kink[q]))
    means = pilot.risks.moments.means[pilot.book.rows]
    shares = values.real + np.outer(expansion.plan.contour.offset(kind, x), means)
    # What moves all shares in proportion is taken out when they are scaled to their total.
    totals = shares.sum(axis=1, keepdims=True)
    common = gaps.sum(axis=1, keepdims=True) / np.where(totals > LEAST_TOTAL, totals, math.inf)
    return _Shares(shares, GAP_TO_ERROR * np.abs(gaps - common * shares).max(axis=1))


def applied_to_each_risk(
    expansion: Expansion, functionals: Callable[[Series], ComplexArray]
) -> ComplexArray:
    """(2, Q, d): each risk's values and filter gaps, from (2, Q, terms) weights for each series."""
    spectrum, terms = expansion.spectrum, expansion.plan.terms
    if expansion.rest is None or expansion.on_lattice is None:
        return spectrum.allocate(functionals(expansion.series[0]), atoms_only=False)
    # The rest's transform is that of the whole sum less that of the atoms.
    of_rest, of_atoms = functionals(expansion.rest), functionals(expansion.on_lattice)
    of_atoms = np.pad(of_atoms, ((0, 0), (0, 0), (0, max(terms - of_atoms.shape[2], 0))))
    of_atoms[:, :, :terms] -= of_rest
    return spectrum.allocate(of_rest, False) + spectrum.allocate(of_atoms, atoms_only=True)


def _ripples(
    expansion: Expansion, x: FloatArray, shares: FloatArray, tails: FloatArray, rtol: FloatArray
) -> FloatArray:
    """How far ripples may move a share of each TVaR.

    A ripple changes which outcomes are in the tail, by up to the largest risk's part in it. Where
    that bound is too wide to pass, the ripple's own shares are measured.
    """
    bounds = ripples(expansion, Kind.ABOVE, x) * shares.max(axis=1) / tails
    for q in np.flatnonzero(bounds > rtol / 2 * shares.sum(axis=1)):
        bounds[q] = min(bounds[q], _measured_ripple(expansion, x[q]))
    return np.asarray(bounds)


def _measured_ripple(expansion: Expansion, x: float) -> float:
    """How far ripples may move any E[X_k; S > x], if x then moves so that the tail is as before.

    What is left is only how the risks' conditional means at x differ from crest to trough.
    """
    plan, spectrum, at = expansion.plan, expansion.spectrum, np.array([x])
    if (model := expansion.ripples_near(at)) is None:
        return 0.0
    transform, clearance = spectrum.for_ripples, x - expansion.pilot.lowest
    if transform is None or not spectrum.can_measure(model.probe_terms(plan.terms, clearance)):
        return math.inf
    beside = x + NEARBY * plan.wavelength * np.array([-1, 1])
    under, over = _allocate(expansion, Kind.ABOVE, beside, np.zeros(2)).values
    means, squares = (under - over) * x / max((under - over).sum(), TINY), np.zeros(len(under))
    known_past = spectrum.atoms_known_past(expansion.knows_atoms_near(at))
    for probe in model.probes(Kind.ABOVE, plan.terms, clearance, expansion.rest_near(at)):
        s = plan.contour.arguments(probe.start, probe.stop)
        weights = (probe.weights * np.exp(s.values * (x - spectrum.origin)))[None]
        moved = transform.allocate(s, spectrum.centres, weights)[0]
        if probe.stop > known_past:
            moved -= transform.allocate(s, spectrum.centres, weights, atoms_only=True)[0]
        squares += np.abs(moved - (weights @ probe.transform) * means) ** 2
    return math.sqrt(squares.max())
