"""Watching a Dask cluster, whose futures never finish if its scheduler or its workers are gone."""

import time
from typing import Any

from ..errors import warn

DEFAULT_WAIT = 120.0
"""Seconds. A queueing system often takes a minute to start its first worker."""

CHECK_SECONDS = 1.0
"""How long to wait for a result before asking after the cluster."""

_ANSWER_SECONDS = 5.0  # a scheduler that is up answers in far less


class GaveUp(Exception):
    """No more work can be done. The message says why."""


class Cluster:
    def __init__(self, client: Any, patience: float) -> None:
        self._client, self._patience = client, patience
        self._name = f"the Dask scheduler at {getattr(client.scheduler, 'address', 'its address')}"
        self._stalled_since: float | None = None
        self.executor = client.get_executor(pure=False)
        self.threads = 0
        """Those of all its workers, when it was last asked."""

    def check(self) -> None:
        """Say what is being waited for, and raise `GaveUp` once that has taken too long."""
        asked = time.monotonic()
        if self._client.status in ("closing", "closed"):
            raise GaveUp(f"{self._name} has stopped")
        try:
            self.threads = sum(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
            trouble = "" if self.threads else "has no workers"
        except Exception:  # Dask has many ways to say that a connection is lost
            trouble = "does not answer"
        if not trouble:
            self._stalled_since = None
        elif self._stalled_since is None:
            self._stalled_since = asked
            warn(
                f"{self._name} {trouble}; waiting up to {self._patience:g} s (--wait)", UserWarning
            )
        elif time.monotonic() - self._stalled_since > self._patience:
            raise GaveUp(f"{self._name} {trouble}, after a wait of {self._patience:g} s")
