"""The choice between the CPU and GPU back ends."""

import os
from collections.abc import Callable

from fastfgm_kernels.cpu.backend import CpuBackend
from fastfgm_kernels.protocol import Backend, R
from fastfgm_kernels.threads import serial_blas

from . import checks
from .errors import BackendError, InputError, warn
from .settings import Settings

_GPU_THRESHOLD = 2e8  # cells; an estimate of a few seconds on the CPU, not measured on a GPU
_GPU_TRIES = 3  # each in pieces an eighth of the size of the last
_SMALL_STAGE = 5000  # cells; BLAS wakes no thread for fewer, so it need not be held
_BLOCKS_IN_LIMIT = 16  # a stage holds several blocks of spectra at once, beside what is kept
_LARGEST_BLOCK = 128 << 20  # bytes; a larger one would be no faster


def cpu(settings: Settings) -> Backend:
    return CpuBackend(
        settings.threads, min(settings.memory_limit // _BLOCKS_IN_LIMIT, _LARGEST_BLOCK)
    )


def gpu_threshold() -> float:
    text = os.environ.get("FASTFGM_GPU_THRESHOLD", "").strip()
    try:
        return checks.number(float(text or _GPU_THRESHOLD), "FASTFGM_GPU_THRESHOLD", 0)
    except ValueError:
        raise InputError(f"FASTFGM_GPU_THRESHOLD must be a count of cells, not {text!r}") from None


class Dispatcher:
    """Runs the stages of one aggregation, and records where and why."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.host = self.backend = cpu(settings)
        self.reason = "the job is too small to repay a GPU's start-up"
        self._settled = settings.backend != "auto"
        if self._settled:
            self.reason = "requested"
        if settings.backend == "gpu":
            self._open_gpu()

    def __reduce__(self) -> tuple[type["Dispatcher"], tuple[Settings]]:
        """A stored result must open on a machine with no GPU."""
        own = self.settings
        backend = "auto" if own.backend == "gpu" else own.backend
        return Dispatcher, (Settings(backend, own.threads, own.memory_limit),)

    def _open_gpu(self) -> None:
        from fastfgm_kernels.cuda.backend import CudaBackend
        from fastfgm_kernels.cuda.device import Unavailable

        try:
            self.backend = CudaBackend()
        except Unavailable as missing:
            if self.settings.backend == "gpu":
                raise BackendError(f"the GPU back end cannot run: {missing}") from None
            self.reason = f"no GPU: {missing}"

    def run(self, stage: Callable[[Backend], R], cells: float = _SMALL_STAGE) -> R:
        """Run a stage, again in smaller pieces or on the CPU if the device's memory runs out."""
        if not self._settled and cells >= gpu_threshold():
            self._settled, self.reason = True, f"the job is large ({cells:.3g} cells)"
            self._open_gpu()
        for _ in range(_GPU_TRIES):
            if self.backend is self.host:
                break
            try:
                return stage(self.backend)
            except MemoryError:
                pass  # leaving this block frees the arrays that the traceback holds
            self.backend.shrink()
        if self.backend is not self.host:
            self.backend, self.reason = self.host, "the GPU ran out of memory"
            warn("the GPU ran out of memory, even in small chunks; using the CPU", UserWarning)
        if cells < _SMALL_STAGE:
            return stage(self.host)
        with serial_blas():  # once woken, BLAS's own threads spin on the cores that ours need
            return stage(self.host)
