"""Continuous SciPy distributions, with their weak spots in the tails made good."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import slices

from .base import Traits
from .columns import Column, Key, columns
from .power_tail import power_of_decay
from .records import Interval
from .scipy_base import ScipyDistribution, ScipyFamily, ScipyObject, describe

_TRAITS = Traits(has_quick_mean=False)

# Exp-sinh quadrature on (0, ∞). These steps reach from 1e-23 to 1e22, and give ten digits.
_STEP = 1 / 24
_STEPS = np.arange(-4.2, 4.2, _STEP)
_DISTANCES = np.exp(np.pi / 2 * np.sinh(_STEPS))
_WEIGHTS = _DISTANCES * np.pi / 2 * np.cosh(_STEPS) * _STEP
_UNITS = 16  # in the distance from the lower end: about the scale on which a tail falls there
_FARTHEST = 1e305  # keeps the nodes finite
_TAILS_AT_ONCE = 4096  # at 200 nodes each, some 6 MB

_NOISY_TAIL = 1e-5  # 1 - cdf has only eleven digits here
_THINNEST_INVERSE = 1e-10  # many of SciPy's inverses fail, warn or hang further out
_CONSISTENT = 0.01  # an inverse that misses its level by more, relatively, has failed


class ScipyContinuous(ScipyFamily):
    @property
    def generator(self) -> ScipyDistribution:
        """The object whose class holds the formulas."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return _TRAITS

    @property
    def _median(self) -> FloatArray:
        return np.reshape(self.call("ppf", 0.5), (-1, 1))

    def _lacks_tail(self) -> bool:
        """Whether SciPy takes the sf as 1 - cdf. It has no public way to say so."""
        formula = getattr(type(self.generator), "_sf", None)
        return "rv_continuous" in getattr(formula, "__qualname__", "")

    def sf(self, x: FloatArray) -> FloatArray:
        tail = np.array(super().sf(x))
        if self._lacks_tail() and self.highs.min() == math.inf:
            rows, places = np.nonzero(tail < _NOISY_TAIL)
            for part in slices(len(rows), _TAILS_AT_ONCE):
                at = rows[part], places[part]
                tail[at] = self.take(at[0])._integrated_tail(np.broadcast_to(x, tail.shape)[at])
        return tail

    def _integrated_tail(self, x: FloatArray) -> FloatArray:
        """The integral of the density above one amount a row."""
        unit = (x[:, None] - (self._median if self.is_signed else self.support().low)) / _UNITS
        with np.errstate(over="ignore"):
            nodes = np.minimum(x[:, None] + unit * _DISTANCES, _FARTHEST)
        density: FloatArray = np.nan_to_num(self.checked("pdf", nodes), posinf=0)
        return np.asarray(density @ _WEIGHTS * unit[:, 0])

    def pdf(self, x: FloatArray) -> FloatArray:
        return self.checked("pdf", x)

    def _own_inverse(
        self, name: str, q: FloatArray, function: Callable[[FloatArray], FloatArray]
    ) -> FloatArray | None:
        """SciPy's answer, if it is finite and `function` takes it back to q."""
        if q.min(initial=1) < _THINNEST_INVERSE:
            return None
        try:
            x: FloatArray = np.asarray(self.call(name, q), float)
        except (ValueError, OverflowError, RuntimeError):
            return None
        if not np.isfinite(x).all():
            return None
        is_consistent = (np.abs(function(x) / q - 1) < _CONSISTENT).all()
        return x if is_consistent or self.highs.max() < math.inf else None

    def ppf(self, q: FloatArray) -> FloatArray:
        x = self._own_inverse("ppf", q, self.cdf)
        return super().ppf(q) if x is None else x

    def isf(self, q: FloatArray) -> FloatArray:
        x = self._own_inverse("isf", q, self.sf)
        return super().isf(q) if x is None else x

    def extent(self, least_mass: float) -> Interval:
        """The left is trimmed only if the bulk lies further from the lower end than it is wide."""
        (low, high), q = self.support(), np.array([[least_mass]])
        bulk = self.call("ppf", np.array([[0.01, 0.99]]))
        if np.min((bulk[:, :1] - low) / (bulk[:, 1:] - bulk[:, :1])) > 1:
            low = self.ppf(q)
        return Interval(low, high if np.max(high) < math.inf else self.isf(q))

    def tail_index(self) -> Column:
        return self._power_of_decay(self._median if self.is_signed else 0.0, "isf")

    def left_tail_index(self) -> Column:
        return self._power_of_decay(self._median, "ppf") if self.is_signed else math.inf

    def _power_of_decay(self, origin: Column, quantile: str) -> Column:
        scale = np.reshape(self.call(quantile, 0.1), (-1, 1)) - origin
        index = power_of_decay(lambda x: self.call("logpdf", origin + x), scale, less=1)
        return index if self.size > 1 else float(index[0, 0])


@columns
class ContinuousObject(ScipyObject, ScipyContinuous):
    """A distribution that is not one of SciPy's named families."""

    @property
    def generator(self) -> ScipyDistribution:
        return getattr(self.given, "dist", self.given)


@columns
class NamedScipyFamily(ScipyContinuous):
    """One of SciPy's own families, held by its parameters so that it can be stacked."""

    name: str
    parameters: tuple[Column, ...]
    """The shapes, loc and scale."""

    @property
    def generator(self) -> ScipyDistribution:
        from scipy import stats

        return getattr(stats, self.name)

    def call(self, name: str, *arguments: object) -> Any:
        with np.errstate(all="ignore"):
            return getattr(self.generator, name)(*arguments, *self.parameters)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        draws = self.generator.rvs(*self.parameters, size=(self.size, n), random_state=rng)
        return np.asarray(draws)

    def stacking_key(self) -> Key:
        return self.name

    def __repr__(self) -> str:
        *shapes, loc, scale = (float(np.ravel(own)[0]) for own in self.parameters)
        return describe(self.name, shapes, loc, scale)
