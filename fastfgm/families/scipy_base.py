"""What the families of SciPy distributions share. SciPy's stats module is slow to import, so it is
used only once the user has imported it.
"""

import io
import math
import pickle
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray

from ..errors import InputError
from ..numerics.tolerances import DEEPEST
from .base import Family
from .columns import Key, columns
from .records import Interval

ScipyDistribution: TypeAlias = Any
"""A frozen distribution, or one of SciPy's newer kind. The two have no common type."""

_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
_ON_THE_WAY = 1, 1 / 2, 1 / 4, 1 / 16, 1 / 64  # from the median, in logs; a density can be NaN too


class Frozen(NamedTuple):
    name: str
    """Empty, unless it is one of SciPy's own families."""
    shapes: tuple[float, ...]
    loc: float
    scale: float


def frozen_parameters(given: ScipyDistribution) -> Frozen | None:
    """None, unless it is a frozen distribution."""
    stats, family = sys.modules.get("scipy.stats"), getattr(given, "dist", None)
    if stats is None or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0.0, "scale": 1.0, **dict(zip(names, given.args, strict=False)), **given.kwds}
    if any(np.ndim(value) for value in values.values()):
        if np.ndim(given.support()[0]):
            raise InputError(f"{family.name} has array parameters; give one distribution a risk")
        return Frozen("", (), 0.0, 1.0)
    if np.isnan(given.support()[0]):
        raise InputError(f"the parameters of this {family.name} distribution are not valid")
    *shapes, loc, scale = (float(values[name]) for name in names)
    is_own = type(family) is type(getattr(stats, str(family.name), None))
    return Frozen(family.name if is_own else "", tuple(shapes), loc, scale)


def describe(name: str, shapes: Sequence[float], loc: float, scale: float) -> str:
    named = [f"loc={loc:g}"] * bool(loc != 0) + [f"scale={scale:g}"] * bool(scale != 1)
    return f"{name}({', '.join([*(f'{shape:g}' for shape in shapes), *named])})"


class ScipyFamily(Family):
    def call(self, name: str, *arguments: object) -> Any:
        """One of the distribution's methods, under the name that a frozen distribution gives it."""
        raise NotImplementedError

    def checked(self, name: str, x: FloatArray) -> FloatArray:
        """`call`, with no NaN."""
        values: FloatArray = np.asarray(self.call(name, x), float)
        if not np.isnan(values).any():
            return values
        # Far out a formula may take ∞ - ∞. The mass tells whether anything is left there.
        x, median = np.broadcast_to(x, values.shape), self.call("ppf", 0.5)
        is_fault = np.isnan(values) & ~self._has_ended(x, median)
        if is_fault.any():
            row = self.row(int(np.argwhere(is_fault)[0, 0])) if self.size > 1 else self
            raise InputError(f"the {name} of {row!r} is NaN at {x[is_fault][0]:g}")
        is_all = (x > median) if name == "cdf" else (x < median) & (name == "sf")
        return np.where(np.isnan(values), 1.0 * is_all, values)

    def _has_ended(self, x: FloatArray, median: FloatArray) -> BoolArray:
        """Whether the tail on that side of the median has vanished, at x or on the way to it."""
        log_mass = "logpmf" if self.traits.is_discrete else "logpdf"
        low, ended = self.support().low, np.zeros(x.shape, bool)
        origin = np.where(low > -math.inf, low, median)  # from which distances are measured
        unit = np.where(low > -math.inf, median - low, np.sign(x - median))
        with np.errstate(all="ignore"):
            for part in _ON_THE_WAY:
                at = origin + unit * ((x - origin) / unit) ** part
                at = np.floor(at) if self.traits.is_discrete else at
                ended |= self.call(log_mass, at) + np.log(np.abs(at - origin)) < math.log(DEEPEST)
        return np.asarray(ended | (x <= low) | (x == math.inf))

    def cdf(self, x: FloatArray) -> FloatArray:
        return self.checked("cdf", x)

    def sf(self, x: FloatArray) -> FloatArray:
        return self.checked("sf", x)

    def support(self) -> Interval:
        low, high = self.call("support")
        return Interval(low * 1.0, high * 1.0)


@columns
class ScipyObject(ScipyFamily):
    """One risk, held as the object that the user gave."""

    given: ScipyDistribution

    @property
    def is_newer_kind(self) -> bool:
        return hasattr(self.given, "ccdf")

    def call(self, name: str, *arguments: object) -> Any:
        method = getattr(self.given, _NEWER_NAMES.get(name, name) if self.is_newer_kind else name)
        with np.errstate(all="ignore"):
            return method(*arguments)

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        if self.is_newer_kind:
            return np.asarray(self.given.sample((1, n), rng=rng), float)
        return np.asarray(self.given.rvs(size=(1, n), random_state=rng), float)

    def key(self) -> Key:
        return id(self.given)

    def stacking_key(self) -> None:
        return None

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (_Pickled(self.given) if self.is_newer_kind else self.given,)

    def __repr__(self) -> str:
        frozen = frozen_parameters(self.given)
        return describe(*frozen) if frozen and frozen.name else type(self.given).__name__


class _Pickled:
    """It unpickles as the distribution. With plain pickle, `scipy.stats.Normal(mu=1, sigma=2)`
    would come back as the standard one.
    """

    def __init__(self, given: ScipyDistribution) -> None:
        self.given = given

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, part: object) -> object:
                if isinstance(part, type) or not hasattr(type(part), "ccdf"):
                    return super().reducer_override(part)
                return object.__new__, (type(part),), vars(part)

        stream = io.BytesIO()
        Pickler(stream).dump(self.given)
        return pickle.loads, (stream.getvalue(),)
