"""Each benchmark runs once at a small size, and its answers are checked. Nothing is timed."""

import pytest

from bench.workloads import WORKLOADS, on_gpu, peers


@pytest.mark.parametrize("workload", WORKLOADS)
@pytest.mark.slow
def test_both_sides_agree(workload, request):
    if workload is on_gpu:
        request.getfixturevalue("gpu")
    comparisons = list(workload(False))
    if workload is peers and not comparisons:
        pytest.skip("needs the peers extra")
    assert comparisons
    for own in comparisons:
        own.check(own.ours(), own.other())
        assert own.other_seconds is None or own.other_seconds() > 0
