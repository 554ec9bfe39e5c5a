"""How much of the machine a computation may use."""

import os
import re
from dataclasses import dataclass

from . import checks
from .cores import usable_cores
from .errors import InputError, LimitError

BACKENDS = ("auto", "cpu", "gpu")
_DEFAULT_MEMORY = 4 << 30  # bytes, which an ordinary laptop can spare
_LEAST_MEMORY = 1 << 20  # a smaller number was surely meant in other units


@dataclass(frozen=True)
class Settings:
    backend: str
    threads: int
    memory_limit: int

    @classmethod
    def resolve(
        cls,
        backend: str = "auto",
        threads: int | None = None,
        memory_limit: float | str | None = None,
    ) -> "Settings":
        """Arguments first, then the environment, then the defaults."""
        if checks.choice(backend, "backend", BACKENDS) == "auto":
            named = os.environ.get("FASTFGM_BACKEND", "").strip().lower() or "auto"
            backend = checks.choice(named, "FASTFGM_BACKEND", BACKENDS)
        if threads is None:
            text = os.environ.get("FASTFGM_THREADS", "").strip()
            if text and not (text.isdecimal() and int(text)):
                raise InputError(f"FASTFGM_THREADS must be a whole number above 0, not {text!r}")
            threads = int(text) if text else usable_cores()
        if memory_limit is None:
            memory_limit = os.environ.get("FASTFGM_MEMORY_LIMIT") or _DEFAULT_MEMORY
        return cls(backend, checks.whole(threads, "threads"), _bytes(memory_limit))

    def reserve(self, size: float, what: str, advice: str) -> None:
        """Refuse work of `size` bytes, before any of it is allocated, if it is past the limit."""
        if not size <= self.memory_limit:
            raise LimitError(
                f"{what} needs about {size_text(size)}, over the memory limit of "
                f"{size_text(self.memory_limit)}; {advice}, or raise the limit "
                "(memory_limit, --memory-limit or FASTFGM_MEMORY_LIMIT)"
            )


def _bytes(value: float | str) -> int:
    if not isinstance(value, str):
        return int(checks.number(value, "memory_limit, in bytes,", _LEAST_MEMORY))
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if not match:
        raise InputError(f"memory limit {value!r} is not a size; write it as 500MB or 8GiB")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return _bytes(float(match[1]) * (1024 if match[3] else 1000) ** power)


def size_text(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
