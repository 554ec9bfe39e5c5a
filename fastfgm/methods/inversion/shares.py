"""Each risk's part in a value of the sum, from a window.

A value is linear in the sum's transform. E[X_k; ...] is the same functional of E[X_k exp(-s S)],
which is the paper's Section 8, with risk k's transforms weighted by the amount.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, ComplexArray, FloatArray

from ...numerics.queries import Kind
from ...numerics.series import BAND_TO_ERROR, Series
from ...numerics.tolerances import LEAST_TOTAL
from .estimates import NEARBY
from .window import JUST_UNDER, Window


class Shares(NamedTuple):
    values: FloatArray
    """(amounts, d), for the capped risks."""
    blur: FloatArray
    """The largest at each amount."""


def allocate(window: Window, kind: Kind, x: FloatArray, under: FloatArray) -> Shares:
    """E[X_k; S is `kind` at x], blended with that just under x in the proportion `under`."""
    sides = [(x, 1 - under), (x * JUST_UNDER, under)][: 1 + bool(under.any())]
    kinks, book = window.at_kinks(kind, x), window.survey.book

    def weights(series: Series) -> ComplexArray:
        out = np.zeros((2, len(x), len(series)), complex)
        for (at, part), at_kink in itertools.product(sides, set(kinks.tolist())):
            own = kinks == at_kink
            out[:, own] += series.functional(kind, at[own], at_kink) * part[own, None]
        return out

    found = applied(window, weights)
    for at, part in sides:
        for listed, served in window.listed(at):
            for q in np.flatnonzero(served):
                found[:, q] += part[q] * listed.allocation(kind, at[q], bool(kinks[q]))
    means = window.survey.risks.summary.means[book.rows]
    shares = found[0].real + np.outer(window.contour.offset(kind, x), means)
    # What moves all shares in proportion is taken out when they are scaled to their total.
    totals = shares.sum(axis=1, keepdims=True)
    common = found[1].sum(axis=1, keepdims=True) / np.where(totals > LEAST_TOTAL, totals, math.inf)
    return Shares(shares, BAND_TO_ERROR * np.abs(found[1] - common * shares).max(axis=1))


def applied(window: Window, functionals: Callable[[Series], ComplexArray]) -> ComplexArray:
    """(2, Q, d): each risk's values and bands, from (2, Q, terms) weights for each series."""
    if window.atoms is None:
        assert window.rest is not None
        return _contract(window, functionals(window.rest), atoms=False)
    of_atoms = functionals(window.atoms)
    if window.rest is None:
        return _contract(window, of_atoms, atoms=False)
    # The rest's series is that of the whole less that of the atoms.
    of_rest, more = functionals(window.rest), max(window.terms - of_atoms.shape[2], 0)
    of_atoms = np.pad(of_atoms, ((0, 0), (0, 0), (0, more)))
    of_atoms[:, :, : window.terms] -= of_rest
    return _contract(window, of_rest, atoms=False) + _contract(window, of_atoms, atoms=True)


def _contract(window: Window, weights: ComplexArray, atoms: bool) -> ComplexArray:
    """Chunk by chunk as the transform was found, so that what was kept of that serves again."""
    flat, start, transform = weights.reshape(-1, weights.shape[2]), 0, window.survey.transform
    out = np.zeros((len(flat), transform.book.d), complex)
    for chunk in window.chunks[atoms]:
        stop = min(start + len(chunk), flat.shape[1])
        if flat[:, start:stop].any():
            s = window.contour.arguments(start, stop)
            out += transform.allocate(s, window.centres, flat[:, start:stop], atoms)
        start = stop
    return out.reshape(2, -1, transform.book.d)


def ripple_in_shares(window: Window, x: float) -> float:
    """How far ripples may move any E[X_k; S > x], if x then moves so that the tail is as before.

    What is left is only how the risks' conditional means at x differ from crest to trough.
    """
    at, transform = np.array([x]), window.survey.transform
    if (ripples := window.ripples_near(at)) is None:
        return 0.0
    beside = x + NEARBY * window.wavelength * np.array([-1, 1])
    under, over = allocate(window, Kind.ABOVE, beside, np.zeros(2)).values
    means, squares = (under - over) * x / max((under - over).sum(), TINY), np.zeros(len(under))
    for probe in ripples.probes(Kind.ABOVE, window.terms, x - window.survey.lowest):
        s = window.contour.arguments(probe.start, probe.stop)
        weights = (probe.weights * np.exp(s.values * (x - window.origin)))[None]
        moved = transform.allocate(s, window.centres, weights)[0]
        if window.knows_atoms_near(at) or window.atoms_cover(probe.stop):
            moved -= transform.allocate(s, window.centres, weights, atoms=True)[0]
        squares += np.abs(moved - (weights @ probe.transform) * means) ** 2
    return math.sqrt(squares.max())
