"""The atoms of random sums: the outcomes in which every claim falls on an atom of the severity.

If the claim's atoms lie on a short lattice, their generating function is a polynomial A(z), and the
sum's atoms are the coefficients of P(A(z)), which one FFT gives. Otherwise they are endless, and
the heaviest are found by convolving claim after claim and pruning.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
from fastfgm_kernels.arrays import ComplexArray, FloatArray, IntArray

from ....families.counts import Count
from ....families.records import AtomList
from ....numerics.divisors import common_span
from ....numerics.tolerances import SAME_AMOUNT

_NOISE = 1e-16  # An FFT leaves this much in a probability, so anything less is taken as 0.
_UNSEEN_CLAIM = 1e-20  # Even ten thousand claims would leave such an atom under the noise.
_CLEAR_OF_NOISE = 10  # A coefficient under this many times the noise counts as empty.
_MOST_VALUES = 2**21  # In the series of all rows together, which is 16 MiB.
_MEAN_ROOM = 2.5  # A series' length over its mean, so that it cannot wrap into its lower half.
_MOST_CELLS = 2**17  # Of a lattice on which every atom is found, in a few milliseconds.
_USUAL_LIST = 1000  # Of atoms on no such lattice, besides those of one claim.
_LIGHTEST = 1e-10  # Lighter atoms are too small to be seen at any usual tolerance.
_LEAST_KEPT = 1e-3  # Of the outcomes of n claims. With less, each atom would lack most of its mass.
_PAIRS_AN_ATOM, _MOST_PAIRS = 100, 2**21  # The sums that one step of a convolution forms.
_PAIRS_SORTED = 3  # Times those that could make up the sums that are kept.


class CompoundAtoms(NamedTuple):
    table: AtomList
    complete: bool
    """Whether all are listed. If not, the light ones are left out, or have part of their mass."""


def coefficients(
    pgf: Callable[[ComplexArray], ComplexArray], claim: FloatArray, least: int = 32
) -> FloatArray | None:
    """(n, m): the power series of pgf(claim(z) - 1), or None if it has too many terms.

    `claim` holds the (n, width) coefficients of a polynomial. Its length is doubled until the
    upper half of the series is empty, so that nothing has wrapped round.
    """
    length = 2 ** math.ceil(math.log2(max(least, 2 * claim.shape[1])))
    while length * len(claim) <= _MOST_VALUES and length <= 2 * _MOST_CELLS:
        series: FloatArray = scipy.fft.irfft(pgf(scipy.fft.rfft(claim, length) - 1), length)
        noise = np.maximum(-4 * series.min(axis=1, keepdims=True), _NOISE)
        series[series <= noise] = 0.0
        if series[:, length // 2 :].max() <= _CLEAR_OF_NOISE * noise.max():
            used = np.flatnonzero(series[:, : length // 2].any(axis=0))
            return series[:, : used[-1] + 1 if len(used) else 1]
        length *= 2
    return None


def _least_length(count: Count, claim: FloatArray) -> int:
    """A first length for `coefficients`."""
    atomic = count.pgf(claim.sum(axis=1, keepdims=True) - 1 + 0j).real
    mean = count.mean() * (claim @ np.arange(claim.shape[1]))[:, None]
    return int(min(_MEAN_ROOM * np.max(mean * (atomic > _NOISE)), 4 * _MOST_CELLS)) + 16


def zero_and_rest(atoms: AtomList) -> FloatArray:
    """(n, 2): the mass of each row's atoms at 0, and of all its others."""
    at_zero = (atoms.masses * (atoms.amounts == 0)).sum(axis=1)
    return np.stack([at_zero, (atoms.masses * (atoms.amounts > 0)).sum(axis=1)], axis=1)


def only_amount(atoms: AtomList) -> FloatArray | None:
    """Each row's one atom above 0, such as a limit, or 0 if it has none. None if a row has two."""
    held = (atoms.masses > 0) & (atoms.amounts > 0)
    largest = np.where(held, atoms.amounts, 0.0).max(axis=1, initial=0.0)
    return None if (held & (atoms.amounts < largest[:, None])).any() else largest


def _short_span(amounts: FloatArray) -> float | None:
    """That of a lattice which holds these rising amounts in few enough cells."""
    span = common_span(amounts)
    return span if span and amounts[-1] / span < _MOST_CELLS else None


def are_scattered(claims: AtomList) -> bool:
    """Whether some row has several amounts on no short lattice, so that its sums are endless."""
    if only_amount(claims) is not None:
        return False
    held = (amounts[masses > _UNSEEN_CLAIM] for amounts, masses in zip(*claims, strict=True))
    return any(of_row.any() and _short_span(of_row) is None for of_row in held)


def compound_atoms(count: Count, claims: AtomList, most: int = _USUAL_LIST) -> CompoundAtoms:
    """The atoms of each row's sum, from those of one claim: all, or the `most` heaviest."""
    split = zero_and_rest(claims)
    numbers = coefficients(count.pgf, split, _least_length(count, split))
    if numbers is None:  # There are so many claims that no one number of them is likely.
        none = np.zeros((len(split), 1))
        return CompoundAtoms(AtomList(none, none), False)
    if (amount := only_amount(claims)) is not None:
        return CompoundAtoms(AtomList(amount[:, None] * np.arange(numbers.shape[1]), numbers), True)
    tables = [
        _of_one_row(count.take(np.array([row])), AtomList(amounts, masses), numbers[row], most)
        for row, (amounts, masses) in enumerate(zip(*claims, strict=True))
    ]
    width = max(len(of_row.table.amounts) for of_row in tables)
    amounts, masses = np.zeros((2, len(tables), width))
    for row, (table, _) in enumerate(tables):
        amounts[row] = np.pad(table.amounts, (0, width - len(table.amounts)), mode="edge")
        masses[row, : len(table.masses)] = table.masses
    return CompoundAtoms(AtomList(amounts, masses), all(of_row.complete for of_row in tables))


def _of_one_row(count: Count, claims: AtomList, numbers: FloatArray, most: int) -> CompoundAtoms:
    """All tables here are flat. numbers[n] is the chance of n atoms above 0 and no other claim."""
    held = claims.masses > _UNSEEN_CLAIM
    amounts, masses = claims.amounts[held], claims.masses[held]
    if span := _short_span(amounts):
        claim = np.bincount(np.rint(amounts / span).astype(np.int64), masses).astype(float)[None]
        series = coefficients(count.pgf, claim, _least_length(count, claim))
        if series is not None:
            cells = np.append(0, np.flatnonzero(series[0, 1:]) + 1)
            return CompoundAtoms(AtomList(cells * span, series[0, cells]), True)
    above = amounts > 0
    if not above.any():
        return CompoundAtoms(AtomList(np.zeros(1), numbers[:1]), True)
    claim_atoms = AtomList(amounts[above], masses[above] / masses[above].sum())
    return CompoundAtoms(_likeliest(claim_atoms, numbers, most), False)


def _merged(amounts: FloatArray, masses: FloatArray, most: int) -> AtomList:
    """The `most` heaviest of the distinct amounts, in order."""
    order = np.argsort(amounts)
    amounts = amounts[order]
    firsts = np.flatnonzero(np.append(True, np.diff(amounts) > SAME_AMOUNT * amounts[1:]))
    amounts, masses = amounts[firsts], np.add.reduceat(masses[order], firsts)
    kept = _heaviest(masses, most)
    return AtomList(amounts[kept], masses[kept])


def _heaviest(masses: FloatArray, most: int) -> IntArray:
    """Their places, in rising order."""
    if len(masses) <= most:
        return np.arange(len(masses))
    return np.sort(np.argpartition(-masses, most)[:most])


def _likeliest(claim: AtomList, numbers: FloatArray, most: int) -> AtomList:
    """Convolve claim after claim, keeping the heaviest sums."""
    width = len(claim.amounts)
    most, pairs = most + width, min(_PAIRS_AN_ATOM * most, _MOST_PAIRS)
    total, sums = AtomList(np.zeros(1), numbers[:1]), AtomList(np.zeros(1), np.ones(1))
    for n in range(1, len(numbers)):
        sums = _merged(*sums, max(pairs // width, 1))
        amounts = np.add.outer(sums.amounts, claim.amounts).ravel()
        masses = np.outer(sums.masses, claim.masses).ravel()
        # A sum of n claims comes of n pairs at most, so the rest are not worth sorting.
        likely = _heaviest(masses, _PAIRS_SORTED * n * most)
        sums = _merged(amounts[likely], masses[likely], most)
        lightest = total.masses.min() if len(total.masses) == most else _LIGHTEST
        if sums.masses.max() * numbers[n:].max() < lightest or sums.masses.sum() < _LEAST_KEPT:
            break
        masses = np.append(total.masses, numbers[n] * sums.masses)
        total = _merged(np.append(total.amounts, sums.amounts), masses, most)
    return total
