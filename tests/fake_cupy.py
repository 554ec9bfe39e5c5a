"""A strict stand-in for CuPy: only the names that fastfgm uses, and no mixing with NumPy arrays."""

import operator
from types import SimpleNamespace

import emulator
import numpy as np

FUNCTIONS = ["abs", "ascontiguousarray", "broadcast_to", "concatenate", "exp", "expm1"]
FUNCTIONS += ["log", "matmul", "maximum", "minimum", "stack", "take", "where"]
METHODS = ["conj", "min", "prod", "reshape", "sum", "transpose", "view"]
calls = set()
"""Each (name, number of positional arguments, keywords) that was used."""
state = SimpleNamespace(
    free=1 << 28,
    largest=np.inf,
    devices=1,
    status=None,
    faults={},
    transfers=0,
    major=8,
    cuda=13_020,
)


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


def _host(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(_host, value))
    return value._host if isinstance(value, ndarray) else value


def _lifted(name, function):
    @emulator.working()
    def call(*args, **keywords):
        calls.add((name, len(args), tuple(keywords)))
        if name in state.faults:
            raise state.faults[name]
        return ndarray(function(*_host(args), **{k: _host(v) for k, v in keywords.items()}))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host):
        self._host = np.asarray(host)  # as in CuPy, a reduction gives a 0-d array
        if self._host.base is None and self._host.nbytes > state.largest:
            raise OutOfMemoryError

    def __array__(self, *args, **keywords):
        raise TypeError("a device array was used on the host")

    def __len__(self):
        return len(self._host)

    @emulator.working()
    def __setitem__(self, index, value):
        target, given = self._host[_host(index)], _host(value)
        assert not np.shares_memory(target, given), "CuPy skips or garbles a copy onto itself"
        self._host[_host(index)] = given

    @emulator.working()
    def __getitem__(self, index):
        return ndarray(self._host[_host(index)])


for _name in ("shape", "ndim", "size", "dtype", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_host.{_name}")))
for _name in ("real", "imag", "T"):
    setattr(ndarray, _name, property(lambda self, name=_name: ndarray(getattr(self._host, name))))
for _name in METHODS:
    setattr(ndarray, _name, _lifted(f"ndarray.{_name}", getattr(np.ndarray, _name)))
for _name in [
    "add",
    "radd",
    "iadd",
    "sub",
    "rsub",
    "isub",
    "neg",
    "mul",
    "rmul",
    "imul",
    "truediv",
    "matmul",
]:
    setattr(
        ndarray,
        f"__{_name}__",
        _lifted(f"ndarray.__{_name}__", getattr(np.ndarray, f"__{_name}__")),
    )
globals().update({name: _lifted(name, getattr(np, name)) for name in (*FUNCTIONS, "zeros", "ones")})
empty = _lifted("empty", lambda shape, dtype=float: np.full(shape, np.nan, dtype))
RawModule = emulator.RawModule


@emulator.working()
def asarray(a, order=None):
    calls.add(("asarray", 1, ("order",)))
    assert isinstance(a, np.ndarray)
    state.transfers += 1
    return ndarray(np.array(a, order=order))


@emulator.working()
def asnumpy(a):
    calls.add(("asnumpy", 1, ()))
    state.transfers += 1
    return a._host.copy()


def _count():
    if state.status:
        raise CUDARuntimeError(state.status)
    return state.devices


_plans = SimpleNamespace(clear=lambda: None)
fft = SimpleNamespace(
    rfft=_lifted("fft.rfft", np.fft.rfft),
    fft=_lifted("fft.fft", np.fft.fft),
    ifft=_lifted("fft.ifft", np.fft.ifft),
    irfft=_lifted("fft.irfft", np.fft.irfft),
    config=SimpleNamespace(get_plan_cache=lambda: _plans),
)
cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=_count,
        getDevice=lambda: 0,
        runtimeGetVersion=lambda: state.cuda,
        memGetInfo=lambda: (state.free, 1 << 30),
        getDeviceProperties=lambda i: {
            "name": b"Emulated",
            "major": state.major,
            "minor": 0,
            "totalGlobalMem": 1 << 30,
        },
    )
)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
