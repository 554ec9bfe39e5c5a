"""The sum of lattice risks, in cells. It adds frames as queries need them."""

import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array

from ...copulas.base import Copula
from ...dispatch import Dispatcher
from ...errors import LimitError
from ..law import is_complement
from ..structure import Structure
from .chernoff import Tilter
from .frame import EPS, Frame
from .sheet import DEEP, Sheet, Source

_KEPT_SHARE = 0.75  # of the memory limit; the rest is for blocks of spectra


class LatticeSum:
    """A first, plain frame serves ordinary queries, and is widened if one lies past its cut.

    A tilted frame is added where a value's error is over the relative tolerance asked for.
    """

    def __init__(self, source: Source, copula: Copula, dispatcher: Dispatcher) -> None:
        self.source, self.copula, self.dispatcher = source, copula, dispatcher
        book = source.book
        self.structure = Structure(copula, book.rows, book.repeats, dispatcher.host)
        self._frames: list[Frame] = []
        self._cut = 0.0
        self._tried: list[tuple[float, float]] = []
        self._tilter: Tilter | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return LatticeSum, (self.source, self.copula, self.dispatcher)

    @cached_property
    def ends(self) -> tuple[float, float]:
        low, high = self.source.ends
        return self.source.book.total(low), self.source.book.total(high)

    @cached_property
    def mean(self) -> float:
        return self.source.book.total(self.source.means)

    def _reserve(self, size: float) -> None:
        """Make room for that many bytes beside the frames that are kept, or refuse them."""
        settings = self.dispatcher.settings
        while len(self._frames) > 1 and size + self._kept() > _KEPT_SHARE * settings.memory_limit:
            self._frames, self._tried = [self._frames[0], *self._frames[2:]], self._tried[-2:]
        size = (size + self._kept()) / _KEPT_SHARE
        if size > settings.memory_limit:
            advice = self.source.advice(2 * size / settings.memory_limit)
            settings.reserve(size, "the sum's grid", advice)

    def _kept(self) -> int:
        return sum(frame.nbytes for frame in self._frames)

    def _frame(self, sheet: Sheet, tilted: tuple[Tilter, float] | None = None) -> Frame:
        cells = sheet.stack.cells + 20 * len(sheet.repeats) * math.sqrt(sheet.span)
        return self.dispatcher.run(
            lambda backend: Frame(sheet, self.structure, backend, self._reserve, tilted), cells
        )

    def _rebuild(self, cut: float) -> None:
        frame = self._frame(self.source.sheet(cut, self.source.floor, self._kept()))
        frame.normalize()
        self._cut, self._frames = cut, [frame, *self._frames[1:]]

    def base(self, reach: float | None = None) -> Frame:
        """The plain frame, right up to cell `reach` at least."""
        with self._lock:
            if not self._frames:
                near = math.inf if reach is None else math.ceil(1.5 * max(reach, 0)) + 16
                self._rebuild(min(self.source.first_cut(), near))
            while reach is not None and (short := reach - self._frames[0].trust.valid) > 0:
                self._rebuild(math.ceil(self._cut + max(1.1 * short, self._cut / 4)))
            return self._frames[0]

    def _tilt(self, target: float) -> bool:
        """Add a frame centred on `target`, unless one was tried there. Say whether it was added."""
        with self._lock:
            if any(low <= target <= high for low, high in self._tried):
                return False
            base = self.base()
            inner, centre, outer = base.search("below", base.total * np.array([0.16, 0.5, 0.84]))
            right = target > centre
            cut = 2 * (target - base.first) + 16 if right else 1.25 * (target - self.ends[0]) + 4
            guess = (target - centre or -1) / max((outer - inner) / 2, 0.5) ** 2
            self._tried.append((target, target))
            try:
                if self._tilter is None or self._tilter.sheet.exact_to < math.inf:
                    sheet = self.source.sheet(math.ceil(cut), DEEP, self._kept())
                    self._reserve(64 * sheet.stack.cells)
                    self._tilter = Tilter(sheet, self.structure)
                limit = 100 / self._tilter.sheet.stack.width.max()
                tilt = self._tilter.toward(target, min(max(guess, -limit), limit))
                frame = self._frame(self._tilter.sheet, (self._tilter, tilt))
            except (LimitError, FloatingPointError):
                self._tried.append((target, math.inf) if right else (-math.inf, target))
                return False
            self._tried.append(frame.bulk())
            self._frames = [*self._frames, frame]
            return True

    def _lost_mean(self, frame: Frame) -> float:
        """About the most that E[S] loses when a frame leaves out what lies beyond its rows."""
        if not frame.whole.lost:
            return 0.0
        index = self.source.book.tail_index
        reach = frame.first + frame.size + frame.whole.stack.width.max()
        return math.inf if index <= 1 else 10 * frame.whole.lost * reach / (1 - 1 / index)

    def _best(self, kind: str, j: Array) -> tuple[Array, Array]:
        """Each value from the frame that has it with the least error."""
        found = [
            (
                frame.values(kind, j),
                frame.errors(kind, j) + (self._lost_mean(frame) if kind == "excess" else 0),
            )
            for frame in self._frames
            if frame.serves(kind)
        ]
        value, error = found[0]
        for other, own in found[1:]:
            value, error = np.where(own < error, other, value), np.minimum(own, error)
        return value, error

    def attainable(self, rtol: float) -> float:
        """No tilt removes the round-off of a very large book, so it is not asked to."""
        return max(rtol, 300 * self._frames[0].drift)

    def values(
        self, kind: str, j: Array, rtol: float = math.inf, atol: Any = 0.0
    ) -> tuple[Array, Array]:
        """Values at whole cells j, and their absolute errors."""
        low, high = self.ends
        inside = (j >= low) & (j < high + (kind == "mass"))
        if inside.all():
            return self._refined(kind, j, rtol, atol)
        value, error = np.zeros((2, len(j)))
        if kind != "mass" and (kind == "below" or (j < low).any()):
            value = np.where(
                j < low, self.mean - j if kind == "excess" else kind == "above", kind == "below"
            )
            value = value.astype(float)
        if inside.any():
            atol = atol[inside] if np.ndim(atol) else atol
            value[inside], error[inside] = self._refined(kind, j[inside], rtol, atol)
        return value, error

    def _refined(self, kind: str, j: Array, rtol: float, atol: Any) -> tuple[Array, Array]:
        base = self.base(j.max())
        value, error = self._best(kind, j)
        rtol, atol = self.attainable(min(rtol, 1e300)), np.maximum(atol, self.floor)
        if kind == "excess" and (error > np.maximum(1e-12 * value, atol / 100)).any():
            # A heavy tail's mean is known whole, and what lies below j is in the frame.
            own = base.errors("shortfall", j) + 8 * EPS * (min(self.mean, 1e300) + j) * (
                self.mean < math.inf
            )
            from_left = self.mean - j + base.values("shortfall", j)
            value, error = np.where(own < error, from_left, value), np.minimum(own, error)
        for _ in range(60 if rtol < 1 else 0):
            wanted = j[error > np.maximum(rtol * value, atol)]
            for low, high in self._tried if len(wanted) else ():
                wanted = wanted[(wanted < low) | (wanted > high)]
            if not len(wanted):
                break
            nearest = wanted[
                np.abs(wanted - base.search("below", np.array(base.total / 2))).argmin()
            ]
            if self._tilt(nearest + (kind in ("above", "excess"))):
                fresh, own = self._best(kind, j)
                value, error = np.where(own < error, fresh, value), np.minimum(own, error)
            self._tried.append((nearest, nearest))
        return np.where(value > error / 2, value, 0.0), np.maximum(error, -value)

    @property
    def floor(self) -> float:
        """Probabilities under this are not pursued."""
        return 1e-115 if self._frames[0].whole.error else 1e-280

    def _search(self, kind: str, p: Array, rtol: float) -> tuple[Array, Array, Array]:
        """Quantiles, the errors of the probabilities there, and whether those leave any doubt."""
        sign = 1 if kind == "below" else -1
        j, error, doubt = np.zeros(len(p)), np.full(len(p), math.inf), np.ones(len(p), bool)
        for frame in self._frames:
            if not frame.serves(kind):
                continue
            own = frame.search(kind, p)
            noise = frame.errors(kind, own)
            if frame.tilt:  # the cell before has a say too, and its error can be far larger
                earlier = frame.errors(kind, own - 1)
                unsure = np.abs(frame.values(kind, own - 1) - p) <= earlier
                noise = np.where(unsure, np.maximum(noise, earlier), noise)
                noise[(own < frame.first) | (own >= frame.first + frame.size)] = math.inf
            # A level within round-off of a jump is on it, if the jump is far larger than that.
            fuzz = np.where(is_complement(p), 1, np.maximum(noise, 1e-3 * p))
            fuzz = np.minimum(self._frames[0].drift, fuzz) + 2 * EPS * p
            early = frame.search(kind, p - sign * fuzz)
            if (early != own).any():
                short = sign * (p - frame.values(kind, early))
                own = np.where(short <= 0.01 * frame.values("mass", early), early, own)
            clear = noise <= rtol * p
            if not clear.all():
                before, at = (sign * (frame.values(kind, own - i) - p) for i in (1, 0))
                reached = (at > noise) | ((at > -fuzz) & (noise < 1e-4 * p)) | (own == self.ends[1])
                clear |= reached & ((before < -noise) | (own == self.ends[0]))
            better = noise < error
            j, error = np.where(better, own, j), np.minimum(noise, error)
            doubt = np.where(better, ~clear, doubt)
        return j, error, doubt

    def quantile(self, kind: str, p: Array, rtol: float) -> tuple[Array, Array]:
        """The first cells with "below" ≥ p or "above" ≤ p, and how many cells they may be off."""
        base = self.base()
        while base.trust.valid < math.inf and base.whole.lost > 1e-15:
            if (reach := float(base.search(kind, p).max())) <= base.trust.valid:
                break
            past = reach >= base.first + base.size
            base = self.base(base.trust.valid + (self._cut if past else reach - base.trust.valid))
        rtol = self.attainable(rtol)
        j, error, doubt = self._search(kind, p, rtol)
        pending = doubt.copy()
        while pending.any():
            level = p[pending].max()
            self._pursue(kind, level, rtol)
            j, error, doubt = self._search(kind, p, rtol)
            pending &= doubt & (p < level)
        off = np.zeros(len(p))
        if doubt.any():
            early, late = (
                self._search(kind, p[doubt] + s * error[doubt], rtol)[0] for s in (-1, 1)
            )
            off[doubt] = np.where(error[doubt] < p[doubt], np.abs(late - early), math.inf)
        return np.minimum(np.maximum(j, self.ends[0]), self.ends[1]), off

    def _pursue(self, kind: str, p: float, rtol: float) -> None:
        """Step outward, then bisect, tilting on the way, until a frame holds the quantile."""
        base, (low, high) = self.base(), self.ends
        centre, inner = base.search(kind, np.array([0.5, max(p, 1e3 * base.drift)]))
        outer, step = None, max(abs(inner - centre), 1) / 4
        for _ in range(60):
            if outer is None:
                target = min(inner + step, high - 1) if kind == "above" else max(inner - step, low)
                step *= 2
            else:
                target = (inner + outer) // 2
            target = math.floor(target)
            value = self.values(kind, np.array([target], float), rtol)[0][0]
            if not self._search(kind, np.array([p]), rtol)[2][0] or target in (inner, outer):
                return
            inner, outer = (target, outer) if value > p else (inner, target)

    def allocate(self, kind: str, first: Array, weights: Array, rtol: float) -> tuple[Array, Array]:
        """For each q, the sum over i of weights[q, i] E[X_k; S is `kind` at first[q] + i].

        Also returns the errors, relative to the sum over the risks.
        """
        cells = first[:, None] + np.arange(weights.shape[1])
        weights = weights * (cells <= self.ends[1]) * ((cells >= self.ends[0]) | (kind != "mass"))
        sizes = np.abs(weights)
        base = self.base(min(cells.max(), self.ends[1]))
        rtol, amount = self.attainable(rtol), np.maximum(np.abs(cells), 1) + max(base.first, 1)

        def errors(frame: Frame, kind: str, lost: float) -> Any:
            own = frame.errors(kind, cells.ravel()).reshape(cells.shape) * amount + min(lost, 1e250)
            return (sizes * np.minimum(own, 1e280)).sum(axis=1)

        def rank() -> tuple[list[tuple[Frame, str]], Array]:
            ways = [(frame, kind) for frame in self._frames if frame.serves(kind)]
            return ways, np.array(
                [errors(f, kind, self._lost_mean(f) * (kind == "above")) for f, _ in ways]
            )

        def totals() -> Array:
            plain = self.values(kind, cells.ravel())[0].reshape(cells.shape)
            return np.asarray(np.multiply(sizes * plain, np.maximum(np.abs(cells), 1)))

        ways, table = rank()
        terms, from_left = totals(), np.full(len(first), math.inf)
        if kind == "above" and (table.min(axis=0) > 1e-12 * terms.sum(axis=1)).any():
            finite = self.source.book.total(
                np.where(self.source.means < math.inf, self.source.means, 0)
            )
            from_left = errors(base, "below", 8 * EPS * finite)
        for q in range(len(first)):
            if min(table[:, q].min(), from_left[q]) > rtol * terms[q].sum():
                self.values(
                    kind,
                    cells[q][sizes[q] > 0],
                    rtol,
                    rtol * terms[q].sum() / amount[q].max() / 100,
                )
                terms = totals()
                ways, table = rank()
                if min(table[:, q].min(), from_left[q]) > rtol * terms[q].sum() > 0:
                    self._tilt(cells[q, terms[q].argmax()] + (kind == "above"))
                    ways, table = rank()
        ways, table = [*ways, (base, "below")], np.vstack([table, from_left])
        chosen, out = table.argmin(axis=0), np.empty((len(first), self.source.book.d))
        for number in np.unique(chosen):
            (frame, side), own = ways[number], chosen == number
            out[own] = self.dispatcher.run(
                lambda backend, f=frame, s=side, o=own: f.allocate(s, first[o], weights[o], backend)  # type: ignore[misc]
            )
            if side != kind:
                means = self.source.means[self.source.book.rows]
                out[own] = weights[own].sum(axis=1)[:, None] * means - out[own]
        return out, table.min(axis=0) / np.maximum(terms.sum(axis=1), 1e-300).clip(
            table.min(axis=0) * 1e-300
        )
