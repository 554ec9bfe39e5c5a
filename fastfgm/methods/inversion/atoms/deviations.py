"""The outcomes of a sum of atoms, each as a few deviations from its mode.

In the mode, every component is on its likeliest atom. A deviation puts one component on another
atom, which shifts the sum and multiplies the outcome's chance by some odds. With minus the log of
those odds as its cost, the likeliest outcomes are the sets of deviations of least total cost.
"""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray

from ...book import Book
from .components import Components

_MOST_MASSES = 600_000  # Deviations times states, which take some 20 MB.
_LEAST_COST = 1e-6  # Between two equally likely atoms, so that a search by cost still ends.
_UNSEEN = 1e-18  # If the mode is less likely than this, no outcome is worth enumerating.


class Deviations(NamedTuple):
    """The mode, and one entry for each deviation from it."""

    mode: FloatArray
    """(d,): each risk's amount."""
    mode_masses: FloatArray
    """(d, states): the masses of those amounts."""
    mode_chance: float
    """Were the risks independent."""
    risks: IntArray
    components: IntArray
    """An outcome has one deviation at most for each. Identical risks have separate components."""
    shifts: FloatArray
    odds: FloatArray
    """Against the component's likeliest atom."""
    costs: FloatArray
    """Minus the log of the odds, but above 0."""
    masses: FloatArray
    """(deviations, states)"""
    log_outcomes: float
    """The log of the number of all outcomes."""
    complete_to: float
    """The cost from which some deviations are missing, or `inf` if none is."""


def find_deviations(book: Book, given: Components, weights: FloatArray) -> Deviations | None:
    """Atoms are judged as if each risk were in each state with the chance in `weights`.

    It is None if some component has no atom, or if even the mode is too unlikely to matter.
    """
    rows, atoms, is_complete = given
    counts, firsts = np.diff(atoms.point_starts), atoms.point_starts[:-1]
    if not counts.all():
        return None
    repeats, states = book.repeats[rows], len(weights)
    masses = np.broadcast_to(atoms.point_masses.T, (len(atoms.points), states))
    likelihoods = masses @ weights
    greatest = np.maximum.reduceat(likelihoods, firsts)
    log_chance = repeats @ np.log(np.maximum(greatest, TINY))
    if log_chance < math.log(_UNSEEN):
        return None
    owners = np.repeat(np.arange(len(rows)), counts)
    odds = likelihoods / greatest[owners]
    tops = np.flatnonzero(odds == 1)
    likeliest = tops[tops.searchsorted(firsts)]
    best_missing = np.minimum.reduceat(odds, firsts)[~is_complete].max(initial=0)
    odds[likeliest] = 0.0

    others = np.flatnonzero(odds > 0)
    if repeats[owners[others]].sum() * states > _MOST_MASSES:
        others = others[np.argsort(-odds[others], kind="stable")]
        is_kept = np.cumsum(repeats[owners[others]]) * states <= _MOST_MASSES
        others, best_missing = others[is_kept], odds[others[~is_kept]].max(initial=best_missing)
    shifts = atoms.points - atoms.points[likeliest][owners]
    costs = np.maximum(-np.log(np.maximum(odds, TINY)), _LEAST_COST)
    # The search bounds what is left by the shift that a unit of cost can buy, so it needs this
    # order.
    others = others[np.argsort(-shifts[others] / costs[others], kind="stable")]

    # The risks of a row with repeats each have the same deviations.
    copies = repeats[owners[others]]
    others = np.repeat(others, copies)
    deviating, copy = owners[others], np.arange(len(others)) - np.repeat(_starts(copies), copies)
    mode_masses = np.ones((len(book.repeats), states))
    np.multiply.at(mode_masses, rows, masses[likeliest])
    return Deviations(
        mode=np.asarray(np.bincount(rows, atoms.points[likeliest]), float)[book.rows],
        mode_masses=mode_masses[book.rows],
        mode_chance=math.exp(log_chance),
        risks=np.argsort(book.rows, kind="stable")[_starts(book.repeats)[rows[deviating]] + copy],
        components=_starts(repeats)[deviating] + copy,
        shifts=shifts[others],
        odds=odds[others],
        costs=costs[others],
        masses=masses[others],
        log_outcomes=float(repeats @ np.log(counts)),
        complete_to=-math.log(best_missing) if best_missing else math.inf,
    )


def _starts(lengths: IntArray) -> IntArray:
    """Of runs with those lengths, laid end to end."""
    return np.cumsum(lengths) - lengths
