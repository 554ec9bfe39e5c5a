"""The rough size and spread of a sum."""

import math

import numpy as np
from fastfgm_kernels.protocol import FloatArray

from .book import Book

_ONE_SD = 0.16  # the tail one standard deviation out, for a normal law


class Sketch:
    """Guesses from the risks' quantiles alone. They steer the work, and no answer rests on them."""

    def __init__(self, book: Book) -> None:
        self.book = book
        self.lows, self.medians = book.ends[0], self._quantiles(0.5)
        claims = np.concatenate([family.claims for _, family in book.kinds])
        chance, size = np.minimum(claims, 1), np.maximum(self.medians - self.lows, 0)
        spreads = np.hypot(self._quantiles(_ONE_SD) - self.medians, np.sqrt(1 - chance) * size)
        spreads *= np.sqrt(chance)
        self.typical = book.total(chance * size)
        """A sum in the body of the law, less the lowest."""
        unit = spreads.max() or self.typical or 1.0
        self.spread = unit * math.sqrt(book.total((spreads / unit) ** 2)) or unit
        """The standard deviation of the body, were the risks independent."""
        self._jumps: dict[int, float] = {}

    def _quantiles(self, tail: float) -> FloatArray:
        return np.concatenate([own.rough_quantile(tail) for _, own in self.book.kinds])

    def largest_loss(self, tail: float) -> float:
        """How far above its median one risk or another is, with about that probability.

        Each risk's tail is taken to fall by one power, read off the longest at `tail` and beyond.
        """
        key = math.floor(2 * math.log10(tail))
        if key not in self._jumps:
            tail, d = max(10 ** (key / 2), 1e-130), self.book.d
            near = np.maximum(self._quantiles(tail) - self.medians, 0)
            far = float((self._quantiles(tail / d) - self.medians).max()) if d > 1 else 0.0
            jump = longest = float(near.max())
            if far > longest * (1 + 1e-9) > 0:
                power = math.log(d) / math.log(far / longest)
                jump *= self.book.total((near / longest) ** power) ** (1 / power)
            self._jumps[key] = jump or far
        return self._jumps[key]
