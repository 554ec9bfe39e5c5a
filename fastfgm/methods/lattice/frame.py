"""One transform of the sum, tilted or not, and the error of everything read from it.

The kinds of value at a cell j are "mass", "below" P(S ≤ j), "above" P(S > j), "excess"
E[(S - j)+] and "shortfall" E[(j - S)+].
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from fastfgm_kernels.protocol import Array, Backend
from fastfgm_kernels.spectra import Spectra
from fastfgm_kernels.threads import slices

from ..structure import Structure
from .chernoff import Outline, Tilter
from .sheet import Sheet

EPS = 2.2e-16


class Frame:
    def __init__(
        self,
        sheet: Sheet,
        structure: Structure,
        backend: Backend,
        reserve: Callable[[float], None],
        tilted: tuple[Tilter, float] | None = None,
    ) -> None:
        self.whole, self.structure = sheet, structure
        self.trust = outline = Outline(sheet, structure, backend)
        self.tilt, self.growth, self.gains, self.form = 0.0, 0.0, None, structure.form
        if tilted:
            self.tilt, self.form = tilted[1], structure.exact
            sheet, self.gains, self.growth = tilted[0].apply(self.tilt)
            if not (math.isfinite(self.growth) and np.isfinite(self.gains).all()):
                raise FloatingPointError("the tilt is beyond double precision")
            outline = Outline(sheet, structure, backend, self.gains)
        self.sheet, self.first = sheet, sheet.offset + outline.low
        reserve(96 * (outline.high - outline.low) + (32 if tilted else 8) * sheet.stack.cells)
        self.size = int(outline.high - outline.low) + 1
        spectra = sheet.spectra(backend, self.size)
        self.length, self.frequencies = spectra.length, len(spectra.frequencies)
        spectrum = spectra.contract(self.form, self.gains)
        for real in (0, -1):  # the length is even, and cuFFT needs both ends to be real
            spectrum[real] = spectrum[real].real
        circle = backend.download(backend.fft.irfft(spectrum, n=self.length))
        turn = int(outline.low % self.length)
        self.pmf = (np.roll(circle, -turn) if turn else circle)[: self.size]
        self._measure(backend.download(backend.xp.abs(spectrum[: spectra.frequencies[-1] + 1])))
        if spectra.pairs is not None and spectra.pairs.nbytes > 32 << 20 and not sheet.keeps:
            spectra.pairs = None
        self._spectra: Spectra = spectra

    @property
    def nbytes(self) -> int:
        """With the running sums that queries will add, and the sheet."""
        spectra = 0 if self._spectra.pairs is None else int(self._spectra.pairs.nbytes)
        return 48 * self.length + (16 if self.tilt else 8) * self.sheet.stack.cells + spectra

    def _measure(self, sizes: Array) -> None:
        """Estimate the round-off in one mass (`noise`) and in a running sum (`drift`)."""
        repeats, lost = self.whole.repeats, self.whole.lost
        growth = 3 + math.sqrt(repeats @ repeats.astype(float)) + repeats.sum() / 50
        total = self.total = float(sizes[0])
        flat = 3 * total * math.sqrt(self.frequencies)
        self.noise = EPS * (2 * growth * sizes.sum() + flat) / self.length + 1e-19 * total
        self.noise = max(self.noise, -2 * self.pmf.min())
        self.drift = (
            EPS * (growth * (sizes[1:] / np.arange(1, len(sizes))).sum() + 4 * total) + 1e-17
        )
        self.drift = max(self.drift, self.noise)
        self.defect, self.defect_error = lost, 2 * lost * lost
        if lost > 1e-8:
            kept = (
                self.structure.expect(1 - self.whole.beyond[:, :, None])[0].real
                if self.tilt
                else total
            )
            self.defect, self.defect_error = max(1 - kept, 0.0), EPS * growth

    def normalize(self) -> None:
        """Take out the drift in total mass that many risks' round-off adds up to."""
        if self.whole.lost <= 1e-8:
            self.pmf /= self.pmf.sum() + self.defect

    def _scale(self, j: Array) -> Array | float:
        """What undoes the tilt."""
        if not self.tilt:
            return 1.0
        return np.exp(np.clip(self.growth - self.tilt * (j - self.sheet.offset), -740, 600))

    @cached_property
    def _masses(self) -> Array:
        return self.pmf * self._scale(self.first + np.arange(self.size)) if self.tilt else self.pmf

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """Mass at or below, and above, each cell from the one before the first."""
        below, above = np.zeros(self.size + 1), np.zeros(self.size + 1)[::-1]
        if self.tilt:  # only the far side means anything
            np.cumsum(self._masses, out=below[1:])
            np.cumsum(self._masses[::-1], out=above[-2::-1])
            split = self.size + 1 if self.tilt < 0 else 0
        else:
            # Each side is summed from its own end, up to the block that holds the median.
            blocks = np.add.reduceat(self.pmf, np.arange(0, self.size, 4096)).cumsum()
            reach = min(4096 * (int(blocks.searchsorted(0.5)) + 1), self.size)
            np.cumsum(self.pmf[:reach], out=below[1 : reach + 1])
            split = int(np.count_nonzero(below[: reach + 1] < 0.5))
            np.cumsum(self.pmf[: split - 1 : -1], out=above[-2 : split - 1 : -1])
        upper = above[split:][::-1]
        np.maximum.accumulate(upper, out=upper)
        upper += self.defect
        below[:split] = np.maximum.accumulate(below[:split])
        if not self.tilt:
            np.minimum(upper, 1 - below[split - 1], out=upper)
            np.subtract(1, above[split:], out=below[split:])
            np.subtract(1, below[:split], out=above[:split])
        return below, above

    @cached_property
    def _excess(self) -> Array:
        return np.cumsum((self._sums[1] - self.defect)[::-1])[::-1]

    @cached_property
    def _shortfall(self) -> Array:
        return np.append(0.0, np.cumsum(self._sums[0]))

    def serves(self, kind: str) -> bool:
        return not self.tilt or kind == "mass" or (self.tilt > 0) == (kind in ("above", "excess"))

    def values(self, kind: str, j: Array) -> Array:
        place = j - (self.first - 1)
        at = np.minimum(np.maximum(place, 0), self.size).astype(np.int64)
        if kind == "mass":
            return np.where(place == np.maximum(at, 1), self._masses[at - 1], 0.0)
        if kind == "excess":
            return np.asarray(self._excess[at] + np.maximum(-place, 0) * self._sums[1][0])
        if kind == "shortfall":
            return np.asarray(self._shortfall[at] + np.maximum(place - at, 0) * self._sums[0][-1])
        return self._sums[kind == "above"][at]

    def errors(self, kind: str, j: Array) -> Array:
        """Absolute errors. For "excess", the part of the mean that the cut removes is left out."""
        cut = np.full(len(j), self.whole.error)
        if self.whole.exact_to < math.inf:
            cut += np.where(
                j > self.trust.valid,
                2 * self.whole.lost,
                self.trust.leak * (j > self.whole.exact_to),
            )
        if kind == "mass":
            return np.asarray(cut + self.noise * self._scale(j))
        error = (
            cut
            + self.drift * self._scale(j + (self.tilt > 0))
            + self.defect_error * (kind == "above")
        )
        if kind == "excess":
            room = np.maximum(self.first + self.size - j, 1) / 2
            error *= np.minimum(room, 1 + 1 / self.tilt) if self.tilt else room
        return np.asarray(
            error * np.maximum(j - self.first, 1) / 2 if kind == "shortfall" else error
        )

    def search(self, kind: str, p: Array) -> Array:
        """The first cell with "below" ≥ p, or with "above" ≤ p."""
        if kind == "below":
            return self._sums[0].searchsorted(p) + (self.first - 1)
        return self.size + self.first - self._sums[1][::-1].searchsorted(p, "right")

    def bulk(self) -> tuple[float, float]:
        """The cells between which the tilted law has nearly all of its mass."""
        low, high = np.searchsorted(np.maximum.accumulate(np.cumsum(self.pmf)), [0.01, 0.99])
        return self.first + low, min(self.first + high, self.trust.valid)

    def allocate(self, kind: str, first: Array, weights: Array, backend: Backend) -> Array:
        """For each q, the sum over i of weights[q, i] E[X_k; S is `kind` at first[q] + i]."""
        old, place = self._spectra, (backend.name, backend.block_bytes)
        if not old.spare or (old.backend.name, old.block_bytes) != place:
            self._spectra = self.sheet.spectra(backend, self.length, spare=True)
        rows, cells = self.structure.rows, self.first + np.arange(self.size)
        spectra = self._spectra
        if len(rows) > 2 * len(self.sheet.repeats) + 100 and self.gains is None:
            spectra = spectra.for_allocation(self.form)
        if kind != "mass":
            weights = np.cumsum(weights if kind == "above" else weights[:, ::-1], axis=1)
            weights = np.pad(weights, ((0, 0), (1, 0)))[:, :: 1 if kind == "above" else -1]
        else:
            weights = np.pad(weights, ((0, 0), (1, 1)))
            first = first - 1
        out = np.empty((len(first), len(rows)))
        for part in slices(len(first), backend.block_bytes // (16 * self._spectra.length)):
            at = np.clip(cells - first[part, None], 0, weights.shape[1] - 1).astype(np.int64)
            own = np.take_along_axis(weights[part], at, axis=1) * self._scale(cells)
            circle = np.zeros((len(own), self._spectra.length))
            circle[:, : self.size] = own
            circle = np.roll(
                circle, int((self.first - self.sheet.offset) % circle.shape[1]), axis=1
            )
            out[part] = spectra.allocate(self.form, len(rows), circle, self.gains)
            out[part] += (own @ self.pmf)[:, None] * self.sheet.stack.start[rows]
        return out
