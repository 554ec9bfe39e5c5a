"""Exact sums of mixed Erlang risks.

At one common rate, each risk is a random number of exponential stages. The numbers add up as
lattice risks do, and every query is an average over the Poisson count of stages ended by then.
"""

import math
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ...copulas.base import Copula
from ...dispatch import Dispatcher
from ...risks.discretize import Piece
from ...risks.erlang import order_weights, spread
from ..book import Book
from ..law import Law
from .law import frame_sizes
from .sheet import Sheet, Source
from .sum import LatticeSum


class Stages(Source):
    """The number of stages in each risk's minimum and maximum, at twice the highest rate."""

    def __init__(self, book: Book, shapes: list[tuple[Array, float]]) -> None:
        super().__init__(book)
        self.shapes, self.rates = shapes, np.array([rate for _, rate in shapes])
        self.rate = 2 * float(self.rates.max())
        self.longest = np.array([len(weights) for weights, _ in shapes])

    @classmethod
    def of(cls, book: Book) -> "Stages | None":
        shapes = []
        for family in book.families:
            for row in range(family._size):
                own = family._row(row)._shapes()
                if own is None:
                    return None
                shapes.append(own)
        return cls(book, shapes)

    def cost(self) -> float:
        """Rough nanoseconds to find the weights."""
        ratio = self.rate / self.rates
        used = np.array([np.count_nonzero(weights) for weights, _ in self.shapes])
        width = ratio * (45 + 20 * np.sqrt(self.longest))
        changing = (ratio > 2) * (used + 70 + 30 * np.sqrt(self.longest)) * width / 2
        window = math.sqrt(self.book.total(width**2)) + self.book.total(ratio * self.longest) / 3
        return float(8 * changing.sum() + 200 * window + 20 * width.sum())

    def advice(self, excess: float) -> str:
        return "give a span"

    def _build(self, cut: float, floor: float, held: float) -> Sheet:
        pieces, floor = [], floor * 1e-3
        doubled: dict[bytes, list[tuple[Array, int]]] = {}
        for row, (weights, rate) in enumerate(self.shapes):
            key = weights.tobytes()
            doubled[key] = doubled.get(key) or order_weights(weights, floor)
            states = [spread(*own, 2 * rate / self.rate, floor) for own in doubled[key]]
            start = min(first for _, first in states)
            masses = np.zeros((1, 2, max(first + len(own) for own, first in states) - start))
            for out, (own, first) in zip(masses[0], states, strict=True):
                out[first - start : first - start + len(own)] = own / own.sum()
            pieces.append((np.array([row]), Piece(masses, np.zeros((1, 2)), np.array([start]))))
        return Sheet(pieces, self.book.repeats, floor, 100 * floor * self.book.d)

    def _ends(self) -> tuple[Array, Array]:
        first = np.array([np.flatnonzero(weights)[0] + 1.0 for weights, _ in self.shapes])
        return first, np.full(len(first), math.inf)

    def _means(self) -> Array:
        return self.book.means * self.rate


class ErlangLaw(Law):
    method = "erlang"
    rtol = 1e-8

    def __init__(self, source: Stages, copula: Copula, dispatcher: Dispatcher) -> None:
        super().__init__(source.book, copula, dispatcher)
        self.sum, self.rate = LatticeSum(source, copula, dispatcher), source.rate
        self.worst = self.sum.base().drift
        # Chernoff's bound at half the lowest rate puts all tails past here under 1e-300.
        slowest = source.rates.min()
        self._far = (
            1400 + 2.8 * self.book.total(source.longest * slowest / source.rates)
        ) / slowest

    @property
    def target(self) -> float:
        return 5e-11

    def describe(self) -> dict[str, Any]:
        return {"span": None, **frame_sizes(self.sum)}

    def weights(self) -> Array:
        frame = self.sum.base()
        weights = self.sum.values("mass", frame.first + np.arange(frame.size))[0]
        return np.pad(np.trim_zeros(weights, "b"), (int(frame.first) - 1, 0))

    def _poisson_range(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Counts that hold all but 1e-125 of Poisson laws with means from `low` to `high`."""
        return np.floor(np.maximum(low - 24 * np.sqrt(low), 0)), np.ceil(
            high + 24 * np.sqrt(high) + 120
        )

    def _average(self, kind: str, means: Array, rtol: float, atol: float = 0.0) -> Array:
        """Values and errors, as two rows, for sorted Poisson means."""
        first, last = self._poisson_range(means[0], means[-1])
        if last - first > 2e6 and len(means) > 1:
            halves = np.array_split(means, 2)
            return np.hstack([self._average(kind, half, rtol, atol) for half in halves])
        cells = np.arange(first, last + 1) + (kind == "density")
        tables = self.sum.values("mass" if kind == "density" else kind, cells, rtol, atol)

        def average(table: Array) -> Array:
            arguments = table, int(first), table[-1], means
            return self.dispatcher.run(lambda backend: backend.poisson_average(*arguments))

        return np.stack([average(table) for table in tables])

    def curve(self, kind: str, x: Array, rtol: float, atol: Any = 0.0) -> tuple[Array, Array]:
        if kind == "mass":
            return np.zeros(len(x)), np.zeros(len(x))
        rtol = self.target if rtol <= self.rtol else rtol
        unit = {"density": self.rate, "excess": 1 / self.rate}.get(kind, 1.0)
        order = np.argsort(x)
        means, slack = (
            self.rate * x[order].clip(0, self._far),
            (atol + np.zeros(len(x)))[order] / unit,
        )
        found = self._average(kind, means, math.inf)
        # Each round settles the values that are at least a thousandth of the least error so far.
        for _ in range(16):
            allowed = np.maximum(self.sum.attainable(rtol) * found[0], np.maximum(slack, 1e-115))
            pending = found[1] > allowed
            if not pending.any():
                break
            floor = max((rtol * np.maximum(found[0], 1e-6 * found[1]))[pending].min() / 4, 1e-116)
            before = found[1, pending]
            found[:, pending] = self._average(kind, means[pending], rtol / 2, floor)
            if (found[1, pending] > before / 2).all():
                break
        value, error = found[:, np.argsort(order)] * unit
        value = np.where(value > error / 2, value, 0.0)
        if kind == "excess":
            return value - np.minimum(x, 0), error
        return np.where(x < 0, kind == "above", value), error * (x >= 0)

    def quantile(self, kind: str, p: Array) -> tuple[Array, Array]:
        """Newton's method on the log of the tail against the log of x, kept within a bracket."""
        sign, base = (1 if kind == "below" else -1), self.sum.base()
        x = np.maximum(base.search(kind, np.maximum(p, 1e-12)), 1) / self.rate
        low, high = np.full(len(p), 1e-305), np.full(len(p), self._far)
        error, at = np.full(len(p), math.inf), np.arange(len(p))
        for _ in range(200):
            own, goal = x[at], p[at]
            tail, noise = self.curve(kind, own, self.rtol, self.target * goal)
            density = self.curve("density", own, 1e-3, 1e-6 * goal / own)[0]
            short = sign * (tail - goal) < 0
            low[at], high[at] = np.where(short, own, low[at]), np.where(short, high[at], own)
            with np.errstate(all="ignore"):
                step = sign * np.log(goal / tail) * tail / (density * own)
                newton, error[at] = own * np.exp(np.clip(step, -50, 0.7)), noise / density
            inside = (newton >= low[at]) & (newton <= high[at])
            middle = np.clip(np.sqrt(low[at]) * np.sqrt(high[at]), own / 4, 2 * own)
            flat = np.abs(tail - goal) <= noise
            x[at] = np.where(flat, own, np.where(inside, newton, middle))
            at = at[~flat & (np.abs(x[at] - own) > 1e-13 * own)]
            if not len(at):
                break
        return x, np.fmin(error, x)

    def allocation(self, kind: str, x: Array) -> tuple[Array, Array]:
        means = self.rate * x.clip(1e-300, self._far)
        first, last = self._poisson_range(means, means)
        out, error = np.empty((len(x), self.book.d)), np.empty(len(x))
        size = max(int(2e6 // (last - first).max()), 1)
        for at in np.array_split(np.arange(len(x)), -(-len(x) // size)):
            counts = first[at, None] + np.arange((last - first)[at].max() + 1)
            steps = np.log(means[at, None] / np.maximum(counts, 1))
            # Logs are summed outward from the mode, where they are small and keep their digits.
            upper = counts > means[at, None]
            logs = np.cumsum(steps * upper, axis=1)
            logs[:, :-1] -= np.cumsum((steps * ~upper)[:, :0:-1], axis=1)[:, ::-1]
            weights = np.exp(logs)
            weights /= weights.sum(axis=1, keepdims=True)
            start = first[at] - (kind == "above")
            out[at], error[at] = self.sum.allocate(kind, start, weights, self.target)
        return out / (self.rate if kind == "above" else 1), error
