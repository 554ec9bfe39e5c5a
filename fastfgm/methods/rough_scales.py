"""The rough size and spread of a sum, from its risks' quantiles."""

import math

import numpy as np

from ..numerics.tolerances import DEEPEST
from .book import Book

ONE_SD_TAIL = 0.16
"""The tail one standard deviation out, for a normal law."""

_SAME_QUANTILE = 1e-9  # Two that are this near, relatively, are both at a limit.


class RoughScales:
    """Guesses from the risks' quantiles alone. They steer the work, and no answer rests on them."""

    def __init__(self, book: Book) -> None:
        self.book = book
        self.lows, self.medians = book.lows, self.book.rough_quantiles(0.5)
        chance, size = np.minimum(book.claims, 1), np.maximum(self.medians - self.lows, 0)
        spreads = np.hypot(
            self.book.rough_quantiles(ONE_SD_TAIL) - self.medians, np.sqrt(1 - chance) * size
        )
        spreads *= np.sqrt(chance)
        self.spreads = spreads
        """Each row's own standard deviation, roughly."""
        self.typical = book.total(chance * size)
        """A sum in the body of the law, less the lowest."""
        unit = spreads.max() or self.typical or 1.0
        self.spread = unit * math.sqrt(book.total((spreads / unit) ** 2)) or unit
        """The standard deviation of the body, were the risks independent."""
        self._jumps: dict[int, float] = {}

    def largest_loss(self, tail: float) -> float:
        """How far above its median one risk or another is, with about that probability.

        Each risk's tail is taken to fall by one power, read off the longest at `tail` and beyond.
        """
        key = math.floor(2 * math.log10(tail))  # Half decades are near enough.
        if key not in self._jumps:
            tail, d = max(10 ** (key / 2), DEEPEST), self.book.d
            near = np.maximum(self.book.rough_quantiles(tail) - self.medians, 0)
            far = (
                float((self.book.rough_quantiles(tail / d) - self.medians).max()) if d > 1 else 0.0
            )
            jump = longest = float(near.max())
            if far > longest * (1 + _SAME_QUANTILE) > 0:
                power = math.log(d) / math.log(far / longest)
                with np.errstate(divide="ignore"):  # NumPy has vector forms only for single floats.
                    parts = np.exp(power * np.log(near / longest, dtype=np.float32))
                jump *= self.book.total(parts.astype(float)) ** (1 / power)
            self._jumps[key] = jump or far
        return self._jumps[key]


def rough_scales_of(book: Book) -> RoughScales:
    return book.shared(RoughScales, lambda: RoughScales(book))
