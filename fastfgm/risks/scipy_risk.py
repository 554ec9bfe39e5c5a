"""Risks given as SciPy distributions. SciPy's stats module is never imported from here."""

import copy
import io
import math
import pickle
import sys
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from fastfgm_kernels.protocol import Array
from fastfgm_kernels.threads import slices

from ..errors import InputError
from .base import Risk
from .moments import atom_orders, shift_moments
from .numerics import SNAP, common_span

_NEW_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
_STEPS = np.arange(-4.2, 4.2, 1 / 24)
_REACH = np.exp(np.pi / 2 * np.sinh(_STEPS))  # exp-sinh quadrature on (0, ∞)
_WEIGHTS = _REACH * np.pi / 2 * np.cosh(_STEPS) / 24


def frozen_parameters(given: Any) -> tuple[str, tuple[float, ...], float, float] | None:
    """The name, shapes, loc and scale of a frozen distribution. Only SciPy's own have a name."""
    stats, family = sys.modules.get("scipy.stats"), getattr(given, "dist", None)
    if stats is None or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0.0, "scale": 1.0, **dict(zip(names, given.args, strict=False)), **given.kwds}
    if any(np.ndim(value) for value in values.values()):
        if np.ndim(given.support()[0]):
            raise InputError(f"{family.name} has array parameters; give one distribution a risk")
        return "", (), 0.0, 1.0
    if np.isnan(given.support()[0]):
        raise InputError(f"the parameters of this {family.name} distribution are not valid")
    *shapes, loc, scale = (float(values[name]) for name in names)
    known = type(family) is type(getattr(stats, str(family.name), None))
    return family.name if known else "", tuple(shapes), loc, scale


def _power_index(log_density: Any, unit: Any) -> Any:
    """The α for which the density falls as x ** -(α + 1), or `inf` if it falls faster."""
    with np.errstate(all="ignore"):
        logs = log_density(unit * np.array([[1e9, 1e12, 1e15]]))
        near, far = np.moveaxis(-np.diff(logs, axis=1) / math.log(1e3) - 1, 1, 0)[..., None]
        return np.where(np.abs(far - near) < 2e-3 * far, np.round(far, 6), math.inf)


def _pickled(given: Any) -> bytes:
    """With plain pickle, `scipy.stats.Normal(mu=1, sigma=2)` would come back as standard."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, type) or not hasattr(type(part), "ccdf"):
                return super().reducer_override(part)
            return object.__new__, (type(part),), part.__dict__

    stream = io.BytesIO()
    Pickler(stream).dump(given)
    return stream.getvalue()


class _Unpickled:
    def __init__(self, stored: bytes) -> None:
        self.stored = stored

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.stored,)


class _Scipy(Risk):
    """One distribution object, frozen or of SciPy's newer kind."""

    _given: Any

    def __init__(self, given: Any) -> None:
        new = hasattr(given, "ccdf")  # these are immutable
        self.__dict__.update(_given=given if new else copy.deepcopy(given), _new=new)

    def __getstate__(self) -> dict[str, Any]:
        if not self.__dict__["_new"]:
            return self.__dict__
        return {**self.__dict__, "_given": _Unpickled(_pickled(self._given))}

    def _key(self) -> Hashable:
        return id(self._given)

    def _kind(self) -> Hashable:
        return id(self)

    def __repr__(self) -> str:
        found = frozen_parameters(self._given)
        return _described(*found) if found and found[0] else type(self._given).__name__

    def _call(self, name: str, *args: Any) -> Any:
        method = getattr(self._given, _NEW_NAMES.get(name, name) if self.__dict__["_new"] else name)
        with np.errstate(all="ignore"):
            return method(*args)

    def _support(self) -> tuple[Any, Any]:
        low, high = self._call("support")
        return low * 1.0, high * 1.0

    def _checked(self, name: str, x: Array) -> Array:
        values = np.asarray(self._call(name, x), float)
        if np.isnan(values).any():
            at = np.broadcast_to(x, values.shape)[np.isnan(values)].min()
            if at < 1e15 * np.max(self._call("isf", 0.01)):
                raise InputError(f"the {name} of {self!r} is NaN at {at:g}")
            return np.asarray(np.nan_to_num(values, nan=float(name == "cdf")))
        return values

    def _cdf(self, x: Array) -> Array:
        return self._checked("cdf", x)

    def _sf(self, x: Array) -> Array:
        return self._checked("sf", x)


def _described(name: str, shapes: Any, loc: Any, scale: Any) -> str:
    named = [f"{key}={value:g}" for key, value in (("loc", loc), ("scale", scale))]
    shown = [f"{v:g}" for v in shapes] + [t for t in named if t not in ("loc=0", "scale=1")]
    return f"{name}({', '.join(shown)})"


class ScipyContinuous(_Scipy):
    def _lacks_tail(self) -> bool:
        """Whether SciPy takes the sf as 1 - cdf, which is noise in the tail."""
        family = getattr(self._given, "dist", self._given)
        return (
            "rv_generic" in str(type(family).__mro__) and "rv_continuous" in family._sf.__qualname__
        )

    def _sf(self, x: Array) -> Array:
        tail = np.array(super()._sf(x))
        if np.min(self._support()[1]) == math.inf and self._lacks_tail():
            rows, columns = np.nonzero(tail < 1e-5)
            for part in slices(len(rows), 4096):
                at = np.broadcast_to(x, tail.shape)[rows[part], columns[part], None]
                unit = (at - self._take(rows[part])._support()[0]) / 16
                with np.errstate(over="ignore"):
                    points = np.minimum(at + unit * _REACH, 1e305)
                density = np.nan_to_num(self._take(rows[part])._call("pdf", points), posinf=0)
                tail[rows[part], columns[part]] = density @ _WEIGHTS * unit[:, 0]
        return tail

    def _pdf(self, x: Array) -> Array:
        return self._checked("pdf", x)

    def _inverse(self, name: str, q: Array, curve: Any, fallback: Any) -> Array:
        """SciPy's own answer, if it is finite and consistent; otherwise one by bisection."""
        if q.min(initial=1) < 1e-10:  # many of SciPy's inverses fail, warn or hang this far out
            return np.asarray(fallback(q))
        try:
            x = np.asarray(self._call(name, q), float)
        except (ValueError, OverflowError, RuntimeError):
            return np.asarray(fallback(q))
        if np.isfinite(x).all():
            ratio = curve(x) / q
            if (((ratio < 1.01) & (ratio > 0.99)) | (np.max(self._support()[1]) < math.inf)).all():
                return x
        return np.asarray(fallback(q))

    def _ppf(self, q: Array) -> Array:
        return self._inverse("ppf", q, self._cdf, super()._ppf)

    def _isf(self, q: Array) -> Array:
        return self._inverse("isf", q, self._sf, super()._isf)

    def _extent(self, floor: float) -> tuple[Any, Any]:
        low, high = self._support()
        near, far = np.moveaxis(self._call("ppf", np.array([[0.01, 0.99]])), 1, 0)[..., None]
        if np.min((near - low) / (far - near)) > 1:  # worth trimming
            low = self._ppf(np.array([[floor]]))
        return low, high if np.max(high) < math.inf else self._isf(np.array([[floor]]))

    def _tail_index(self) -> Any:
        unit = np.reshape(self._call("isf", 0.1), (-1, 1))
        index = _power_index(lambda x: self._call("logpdf", x), unit)
        return index if self._size > 1 else float(index[0, 0])

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        if self.__dict__["_new"]:
            return np.asarray(self._given.sample((1, n), rng=rng))
        return np.asarray(self._call_rvs((self._size, n), rng))

    def _call_rvs(self, size: tuple[int, int], rng: np.random.Generator) -> Any:
        return self._given.rvs(size=size, random_state=rng)


class ScipyFamily(ScipyContinuous):
    """One of SciPy's own continuous families, held by its parameters so that it can be stacked."""

    _fields = ("_name", "_values")
    _name: str
    _values: Any

    def __init__(self, name: str, shapes: tuple[float, ...], loc: float, scale: float) -> None:
        given = getattr(sys.modules["scipy.stats"], name)
        self.__dict__.update(_name=name, _values=(*shapes, loc, scale), _given=given, _new=False)

    def _key(self) -> Hashable:
        return self._name, self._values

    def _kind(self) -> Hashable:
        return self._name

    def __repr__(self) -> str:
        *shapes, loc, scale = np.atleast_2d(self._values)[0]
        return _described(self._name, shapes, loc, scale)

    def _arguments(self) -> Any:
        return self._values if isinstance(self._values, tuple) else self._values.T[:, :, None]

    def _call(self, name: str, *args: Any) -> Any:
        return super()._call(name, *args, *self._arguments())

    def _call_rvs(self, size: tuple[int, int], rng: np.random.Generator) -> Any:
        return self._given.rvs(*self._arguments(), size=size, random_state=rng)


class ScipyDiscrete(_Scipy):
    """A distribution on consecutive points one apart."""

    _continuous, _discrete, _tabular = False, True, True
    _MOST = 2**22  # atoms listed when all are asked for

    def _cdf(self, x: Array) -> Array:
        return super()._cdf(self._point_at(x))

    def _sf(self, x: Array) -> Array:
        return super()._sf(self._point_at(x))

    def _point_at(self, x: Array) -> Any:
        low, far = self._support()[0], min(self._extent(1e-300)[1], 1e18)
        return low + np.floor(np.minimum(x * (1 + SNAP), far) - low)

    @cached_property
    def _probes(self) -> tuple[Array, Array, int]:
        """Points at growing distances from the median, bounds on the mass past each, its place."""
        (low, high), middle = self._support(), float(self._call("ppf", 0.5))
        steps = np.unique(np.ceil(2.0 ** np.arange(0, 62, 0.125)))
        left, right = middle - steps[::-1], middle + steps
        points = np.concatenate([left[left > low], [middle], right[right < high]])
        masses = np.nan_to_num(self._call("pmf", points))
        return points, 10 * masses * (np.abs(points - middle) + 1), int((left > low).sum())

    def _extent(self, floor: float) -> tuple[Any, Any]:
        (low, high), (points, bounds, middle) = self._support(), self._probes
        heavy = np.append(np.flatnonzero(bounds > floor), middle)
        return np.append(low, points)[heavy.min()], np.append(points, high)[heavy.max() + 1]

    def _isf(self, q: Array) -> Array:
        return self._search(lambda x: self._sf(x) <= q * (1 + SNAP), q)

    def _ppf(self, q: Array) -> Array:
        return self._search(lambda x: self._cdf(x) >= q * (1 - SNAP), 1 - q)

    def _search(self, test: Any, q: Array) -> Array:
        low = np.full(q.shape, self._support()[0] - 1)
        high = np.full(q.shape, min(self._extent(max(q.min(initial=1), 1e-300) / 2)[1], 2.0**52))
        while (high - low > 1).any():
            middle = low + np.ceil((high - low) / 2)
            holds = test(middle)
            low, high = (
                np.where(holds, low, np.minimum(middle, high - 1)),
                np.where(holds, middle, high),
            )
        return high

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        if self.__dict__["_new"]:
            return np.asarray(self._given.sample((1, n), rng=rng), float)
        return (
            super()._draw(n, rng) if self._support()[0] % 1 else 1.0 * self._given.rvs((1, n), rng)
        )

    def _atoms(self, high: float) -> tuple[Array, Array]:
        low, end = self._extent(1e-140)
        last = min(end, low + self._MOST if high == math.inf else max(high, low) + 1)
        points = low + np.arange(math.floor(last - low) + 2.0)
        masses = np.array(self._checked("pmf", points))
        masses[-1] = self._sf(points[None, -2:-1])[0, 0] if last < end else 0.0
        return points[None], masses[None] / masses.sum()

    def _lattice(self) -> float | None:
        return common_span(np.array([1.0, self._support()[0]]))

    def _tail_index(self) -> Any:
        low = self._support()[0]
        return float(_power_index(lambda x: self._call("logpmf", x + low), 1.0)[0, 0])

    def _mean(self) -> Any:
        return float(self._call("mean")) if self._tail_index() > 1 else math.inf

    def _orders(self, m: int) -> Array:
        mean, index = self._mean(), self._tail_index()
        out = atom_orders(*self._atoms(math.inf), np.array([[mean]]), m)
        if index < math.inf:  # the list is cut short, which matters to the maximum alone
            raw = [self._call("moment", j) if j < index else math.nan for j in range(1, m + 1)]
            out[:, 1] = 2 * shift_moments(np.array([1.0, *raw]), -mean) - out[:, 0]
        return out
