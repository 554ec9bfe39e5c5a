"""The outcomes of a sum of atoms, each as a few moves away from the likeliest one."""

import math
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import TINY, FloatArray, IntArray

from ..book import Book
from .parts import Parts

_MOST_MASSES = 600_000  # moves times ranks: some 20 MB of them
_LEAST_COST = 1e-6  # of a move between two equally likely atoms
_UNSEEN = 1e-18  # if the likeliest outcome is less likely than this, none is worth listing


class Moves(NamedTuple):
    """The likeliest outcome, and each way to move one part of a risk to another of its atoms."""

    start: FloatArray
    """(d,) amounts."""
    start_masses: FloatArray
    """(d, ranks): their masses under each rank."""
    chance: float
    """The likeliest outcome's, were the risks independent."""
    risks: IntArray
    parts: IntArray
    """An outcome moves each once at most. Identical risks have parts of their own."""
    shifts: FloatArray
    odds: FloatArray
    """Against the part's likeliest atom."""
    costs: FloatArray
    """Minus the log of the odds, but above 0."""
    masses: FloatArray
    """(moves, ranks)"""
    log_outcomes: float
    """The log of the number of all outcomes."""
    deepest: float
    """The cost from which some moves are missing, or `inf` if none is."""


def find_moves(book: Book, parts: Parts, lean: FloatArray) -> Moves | None:
    """Atoms are weighed as if a risk took each rank with the chance in `lean`."""
    rows, atoms, complete = parts
    counts, firsts, repeats = (
        np.diff(atoms.point_starts),
        atoms.point_starts[:-1],
        book.repeats[rows],
    )
    if not counts.all():
        return None
    masses = np.broadcast_to(atoms.point_masses.T, (len(atoms.points), len(lean)))
    likelihood = masses @ lean
    greatest = np.maximum.reduceat(likelihood, firsts)
    log_chance = repeats @ np.log(np.maximum(greatest, TINY))
    if log_chance < math.log(_UNSEEN):
        return None
    part_of = np.repeat(np.arange(len(rows)), counts)
    odds = likelihood / greatest[part_of]
    tops = np.flatnonzero(odds == 1)
    likeliest = tops[tops.searchsorted(firsts)]
    missing = np.minimum.reduceat(odds, firsts)[~complete].max(initial=0)
    odds[likeliest] = 0.0

    others = np.flatnonzero(odds > 0)
    if repeats[part_of[others]].sum() * len(lean) > _MOST_MASSES:
        others = others[np.argsort(-odds[others], kind="stable")]
        kept = np.cumsum(repeats[part_of[others]]) * len(lean) <= _MOST_MASSES
        others, missing = others[kept], odds[others[~kept]].max(initial=missing)
    shifts = atoms.points - atoms.points[likeliest][part_of]
    costs = np.maximum(-np.log(np.maximum(odds, TINY)), _LEAST_COST)
    others = others[np.argsort(-shifts[others] / costs[others], kind="stable")]

    # The risks of a row with repeats each have the same moves.
    copies = repeats[part_of[others]]
    others = np.repeat(others, copies)
    moved, copy = part_of[others], np.arange(len(others)) - np.repeat(_starts(copies), copies)
    start_masses = np.ones((len(book.repeats), len(lean)))
    np.multiply.at(start_masses, rows, masses[likeliest])
    return Moves(
        start=np.asarray(np.bincount(rows, atoms.points[likeliest]), float)[book.rows],
        start_masses=start_masses[book.rows],
        chance=math.exp(log_chance),
        risks=np.argsort(book.rows, kind="stable")[_starts(book.repeats)[rows[moved]] + copy],
        parts=_starts(repeats)[moved] + copy,
        shifts=shifts[others],
        odds=odds[others],
        costs=costs[others],
        masses=masses[others],
        log_outcomes=float(repeats @ np.log(counts)),
        deepest=-math.log(missing) if missing else math.inf,
    )


def _starts(lengths: IntArray) -> IntArray:
    """Of runs with those lengths, laid end to end."""
    return np.cumsum(lengths) - lengths
