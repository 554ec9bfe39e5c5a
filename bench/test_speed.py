"""The same workloads under pytest-benchmark, which can save and compare runs."""

import pytest

from .workloads import WORKLOADS

COMPARISONS = [own for workload in WORKLOADS for own in workload(True)]


@pytest.mark.parametrize("side", ["ours", "other"])
@pytest.mark.parametrize("own", COMPARISONS, ids=lambda own: f"{own.name} against {own.against}")
def test_speed(benchmark, own, side):
    if side == "other" and own.other_seconds:
        pytest.skip("this baseline is scaled up from a sample; see `make bench`")
    benchmark.group = f"{own.name} against {own.against}"
    found = benchmark.pedantic(getattr(own, side), rounds=3, warmup_rounds=1)
    if side == "ours":
        own.check(found, own.other())
