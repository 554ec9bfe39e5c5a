import os

import pytest

from fastfgm import cores
from fastfgm.settings import Settings

V1 = "sys/fs/cgroup/cpu,cpuacct"


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"sys/fs/cgroup/cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"sys/fs/cgroup/cpu.max": "max 100000\n"}, None),
        ("0::/", {"sys/fs/cgroup/cpu.max": "5000 100000\n"}, 1),
        ("0::/", {"sys/fs/cgroup/cpu.max": "garbled"}, None),
        ("0::/a/b", {"sys/fs/cgroup/a/b/cpu.max": "8 1", "sys/fs/cgroup/a/cpu.max": "3 1"}, 3),
        (
            "3:cpuset:/x\n2:cpu,cpuacct:/docker/1f",
            {f"{V1}/cpu.cfs_quota_us": "400000\n", f"{V1}/cpu.cfs_period_us": "100000\n"},
            4,
        ),
        (
            "2:cpu,cpuacct:/",
            {f"{V1}/cpu.cfs_quota_us": "-1\n", f"{V1}/cpu.cfs_period_us": "100000\n"},
            None,
        ),
        (None, {}, None),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, expected):
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.quota(str(tmp_path)) == expected


@pytest.mark.parametrize(("quota", "expected"), [(3, 3), (100, 64), (None, 64)])
def test_the_default_threads_keep_to_it(monkeypatch, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "quota", lambda: quota)
    assert Settings.resolve().threads == expected
    assert Settings.resolve(threads=8).threads == 8
