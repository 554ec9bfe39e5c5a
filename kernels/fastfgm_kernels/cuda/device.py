"""Finding a GPU, and loading kernels on it. CuPy is imported on first use, never before."""

from pathlib import Path
from typing import Any

SOURCES = (
    "orders",
    "markov",
    "trees",
    "picks",
    "splines",
    "products",
    "counts",
    "erlang",
    "laplace",
    "moments",
    "two_valued",
)
OPTIONS = ("--std=c++17",)
_CUDA_13, _OLDEST_FOR_CUDA_13 = (
    13_000,
    (7, 5),
)  # It dropped Pascal and Volta, such as P100 and V100.
_NO_DEVICE = 100  # This is the status cudaErrorNoDevice.
_NO_MEMORY_CODES = "ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY"
_LONGEST_CAUSE = 200  # An error repeats at most so many characters of CuPy's own message.


class Unavailable(Exception):
    """There is no GPU to use. The message says what is missing and what to install."""


class Broken(Unavailable):
    """There is one, but CuPy cannot run on it."""


def is_out_of_memory(error: Exception) -> bool:
    """Only CuPy's own pool raises a `MemoryError`. cuFFT, cuBLAS and the driver have codes."""
    return isinstance(error, MemoryError) or any(code in str(error) for code in _NO_MEMORY_CODES)


def cause_of(error: Exception) -> str:
    """What went wrong on the device, and what to do about it."""
    said = " ".join(str(error).split())[:_LONGEST_CAUSE]
    if is_out_of_memory(error):
        advice = "free some of the device's memory"
    else:
        advice = "install fastfgm's cuda12 or cuda13 extra, to match the driver"
    return f"{type(error).__name__}: {said}; {advice}"


def source(name: str) -> str:
    folder = Path(__file__).parent
    return "".join((folder / f"{stem}.cu").read_text("utf-8") for stem in ("common", name))


def open_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        cause = (
            "is not installed"
            if error.name == "cupy"
            else f"does not load ({str(error).strip()[:_LONGEST_CAUSE]})"
        )
        raise Unavailable(
            f"CuPy {cause}; install fastfgm's cuda12 or cuda13 extra, to match the driver"
        ) from None
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise Unavailable(
                f"no working NVIDIA driver ({error}); install one that is as new as CuPy's CUDA. "
                "CUDA also fails in a process forked after its use"
            ) from None
        count = 0
    if not count:
        raise Unavailable(
            "the driver finds no CUDA device; install one, or check CUDA_VISIBLE_DEVICES"
        )
    return cupy


def check_generation() -> None:
    """Raise `Broken` if this CUDA cannot compile for the device in use."""
    runtime = open_cupy().cuda.runtime
    device = runtime.getDeviceProperties(runtime.getDevice())
    capability = device["major"], device["minor"]
    if runtime.runtimeGetVersion() >= _CUDA_13 and capability < _OLDEST_FOR_CUDA_13:
        raise Broken(
            f"CUDA 13 cannot compile for the {device['name'].decode()} "
            f"(sm_{capability[0]}{capability[1]}); uninstall cupy-cuda13x, and install "
            "fastfgm's cuda12 extra"
        )


def devices() -> list[str]:
    runtime = open_cupy().cuda.runtime
    properties = [runtime.getDeviceProperties(i) for i in range(runtime.getDeviceCount())]
    return [
        f"{device['name'].decode()}, sm_{device['major']}{device['minor']}, "
        f"{device['totalGlobalMem'] / 2**30:.1f} GiB"
        for device in properties
    ]
