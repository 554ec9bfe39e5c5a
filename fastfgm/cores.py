"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath


def usable_cores() -> int:
    """Those that it may run on, or fewer if a container's CPU quota allows no more."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(count, quota() or count)


@cache
def quota(root: str = "/") -> int | None:
    """The tightest CPU quota of its Linux control group and those above, in cores, rounded up."""
    found = []
    for folder in _control_groups(Path(root)):
        try:
            if (folder / "cpu.max").exists():
                allowed, period = (folder / "cpu.max").read_text().split()
            else:  # the first version of control groups
                allowed = (folder / "cpu.cfs_quota_us").read_text()
                period = (folder / "cpu.cfs_period_us").read_text()
            found.append(math.ceil(int(allowed) / int(period)))
        except (OSError, ValueError, ZeroDivisionError):  # no such group, or "max"
            continue
    return min((cores for cores in found if cores > 0), default=None)


def _control_groups(root: Path) -> Iterator[Path]:
    """In a container the group's own folder is mounted as the top one, so all levels are tried."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        return
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers or "cpu" in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            for own in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / own
