"""The choice between the CPU and GPU back ends, and the way back when a GPU fails.

The GPU's figures here are estimates for an ordinary card on PCIe, and none was measured. So they
only decide whether it is tried. Its stages are then timed, and it is left if it proves the slower.
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from fastfgm_kernels.cpu.backend import CpuBackend
from fastfgm_kernels.cuda.device import Broken, Unavailable, cause_of, is_out_of_memory
from fastfgm_kernels.protocol import Backend, R
from fastfgm_kernels.threads import serial_blas

from . import checks
from .errors import BackendError, InputError, LimitError, warn
from .settings import Settings

# Times are in nanoseconds.
_START_UP = 1.5e9  # importing CuPy, making a context, and loading the kernels and libraries
_LAUNCH = 2e4  # of one kernel or one copy, from Python
_BYTE = 1 / 6  # from pageable memory, at 6 GB a second
_GPU_AS_CORES = 20  # in double precision, which most cards do slowly
_THRESHOLD_CELL = 20  # FASTFGM_GPU_THRESHOLD counts this time as one cell of a lattice
_LEAST_GAIN = 2  # the GPU must promise to be this many times as fast, since all these are rough

_TRIAL_TIME = 1e9  # the GPU is judged once it has had so long, by when its kernels have been loaded
_FORGETTING = 0.5  # of the times so far, that each stage keeps; the first ones, which compile, fade

_GPU_TRIES = 3  # each in pieces an eighth of the size of the last
_BLOCKS_IN_LIMIT = 16  # a stage holds several blocks of spectra at once, beside what is kept
_LARGEST_BLOCK = 128 << 20  # bytes; a larger one would be no faster


class Job(NamedTuple):
    """The part of a stage that a GPU would take over."""

    work: float
    """Nanoseconds on one core."""
    transfers: float
    """Bytes, both ways."""
    launches: float
    cells: float
    """Its size as FASTFGM_GPU_THRESHOLD counts it."""

    @classmethod
    def of(cls, work: float, transfers: float, launches: float) -> "Job":
        """One that is on no lattice, and so is counted in cells by its time."""
        return cls(work, transfers, launches, work / _THRESHOLD_CELL)

    def saving(self, threads: int) -> float:
        """What a GPU that is ready would save, or 0 if it is not clearly faster."""
        on_cpu = self.work / threads
        on_gpu = self.work / _GPU_AS_CORES + _BYTE * self.transfers + _LAUNCH * self.launches
        return on_cpu - on_gpu if on_cpu > _LEAST_GAIN * on_gpu else 0.0


@dataclass
class Pace:
    """How long a back end's recent stages took, beside the work that they were estimated at."""

    spent: float = 0.0
    work: float = 0.0
    total_time: float = 0.0

    def record(self, spent: float, work: float) -> None:
        self.spent, self.work = _FORGETTING * self.spent + spent, _FORGETTING * self.work + work
        self.total_time += spent

    def ratio(self, expected: float) -> float:
        """The time over the work, or what is `expected` of it if no stage has been timed."""
        return self.spent / self.work if self.work else expected


@dataclass
class DeviceHistory:
    """What this process has seen of the GPU."""

    is_warm: bool = False
    forgone: float = 0.0
    """What the jobs so far would have saved. Start-up is paid once they add up to it."""
    failure: str = ""
    """Why it is not to be tried again."""
    on_cpu: Pace = field(default_factory=Pace)
    on_gpu: Pace = field(default_factory=Pace)

    def forget(self) -> None:
        self.is_warm, self.forgone, self.failure = False, 0.0, ""
        self.on_cpu, self.on_gpu = Pace(), Pace()


history = DeviceHistory()
if hasattr(os, "register_at_fork"):  # CUDA does not survive a fork
    os.register_at_fork(after_in_child=history.forget)


def cpu(settings: Settings) -> Backend:
    block_bytes = min(settings.memory_limit // _BLOCKS_IN_LIMIT, _LARGEST_BLOCK)
    return CpuBackend(settings.threads, block_bytes)


def gpu_threshold() -> float | None:
    """The size in cells from which the user wants a GPU, if that has been said."""
    if not (text := os.environ.get("FASTFGM_GPU_THRESHOLD", "").strip()):
        return None
    try:
        return checks.number(float(text), "FASTFGM_GPU_THRESHOLD", 0)
    except ValueError:
        raise InputError(f"FASTFGM_GPU_THRESHOLD must be a count of cells, not {text!r}") from None


class Dispatcher:
    """Runs the stages of one aggregation, and records where and why."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.host = self.backend = cpu(settings)
        self._is_settled = settings.backend != "auto"
        self.reason = "requested" if self._is_settled else "the job is too small to repay a GPU"
        if settings.backend == "gpu":
            self._open_gpu()

    def __reduce__(self) -> tuple[type["Dispatcher"], tuple[Settings]]:
        """A stored result must open on a machine with no GPU."""
        own = self.settings
        backend = "auto" if own.backend == "gpu" else own.backend
        return Dispatcher, (Settings(backend, own.threads, own.memory_limit),)

    def _open_gpu(self) -> None:
        from fastfgm_kernels.cuda.backend import CudaBackend

        try:
            self.backend, history.is_warm = CudaBackend(), True
        except Broken as error:
            self._give_up(str(error))
        except Unavailable as missing:
            if self.settings.backend == "gpu":
                raise BackendError(f"the GPU back end cannot run: {missing}") from None
            self.reason = history.failure = f"no GPU: {missing}"

    def _give_up(self, cause: str) -> None:
        """There is a GPU, and it has failed."""
        if self.settings.backend == "gpu":
            way_out = 'or use backend="cpu" (--backend cpu)'
            raise BackendError(f"the GPU back end failed: {cause}, {way_out}") from None
        self.backend, self.reason = self.host, f"the GPU failed: {cause}"
        history.failure = self.reason
        warn(f"{self.reason}; using the CPU", UserWarning)

    def _consider(self, job: Job) -> None:
        if (threshold := gpu_threshold()) is not None:
            if job.cells < threshold:
                return
            self.reason = f"the job is large ({job.cells:.3g} cells)"
        elif not (saving := job.saving(self.settings.threads)):
            return
        elif history.failure:
            self.reason = history.failure
            return
        else:
            history.forgone += saving
            if not history.is_warm and history.forgone < _START_UP:
                self.reason = "the job is too small to repay a GPU's start-up"
                return
            self.reason = f"a GPU should save about {saving / 1e9:.2g} s"
        self._is_settled = True
        self._open_gpu()

    def run(
        self,
        stage: Callable[[Backend], R],
        job: Callable[[], Job] | None = None,
        is_short: bool = False,
    ) -> R:
        """Run a stage. With a `job`, it and all later ones may move to a GPU.

        A stage that `is_short` wakes no thread of BLAS, so that need not be held.
        """
        if is_short and self.backend is self.host:
            return stage(self.host)
        with serial_blas():  # once woken, BLAS's own threads spin on the cores that ours need
            planned = job() if job and self.settings.backend == "auto" else None
            if planned and not self._is_settled:
                self._consider(planned)
            tries = 0
            while self.backend is not self.host:
                tries += 1
                try:
                    return self._timed(stage, planned)
                except (InputError, LimitError):
                    raise
                except Exception as error:  # CuPy's errors have no base class of their own
                    fault = _Fault(cause_of(error), is_out_of_memory(error), type(error))
                self._recover(fault, tries)  # out here, the traceback holds no arrays
            return self._timed(stage, planned)

    def _timed(self, stage: Callable[[Backend], R], job: Job | None) -> R:
        """A stage ends by downloading its result, so the clock has waited for the device."""
        start, is_on_gpu = time.perf_counter_ns(), self.backend is not self.host
        result = stage(self.backend)
        if job is None:
            return result
        pace = history.on_gpu if is_on_gpu else history.on_cpu
        pace.record(time.perf_counter_ns() - start, job.work)
        if is_on_gpu and pace.total_time > _TRIAL_TIME and gpu_threshold() is None:
            slowness = pace.ratio(0.0) / history.on_cpu.ratio(1 / self.settings.threads)
            if slowness > 1:
                self.backend = self.host
                self.reason = history.failure = f"the GPU took {slowness:.2g} times the CPU's time"
        return result

    def _recover(self, fault: "_Fault", tries: int) -> None:
        """Work in smaller pieces if that may help, and otherwise leave the GPU."""
        if fault.is_out_of_memory and tries < _GPU_TRIES:
            self.backend.shrink()
        elif issubclass(fault.kind, MemoryError):
            self.backend.shrink()
            self.backend, self.reason = self.host, "the GPU ran out of memory"
            warn("the GPU ran out of memory, even in small chunks; using the CPU", UserWarning)
        else:
            self._give_up(fault.cause)


class _Fault(NamedTuple):
    cause: str
    is_out_of_memory: bool
    kind: type[Exception]
