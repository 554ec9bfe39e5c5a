"""Each benchmark runs once at a small size, and its answers are checked. Nothing is timed."""

import pytest

from bench import calibrate
from bench.calibrate import CONSTANTS
from bench.workloads import WORKLOADS, factor_peers, on_gpu, peers


@pytest.mark.parametrize("workload", WORKLOADS)
@pytest.mark.slow
def test_both_sides_agree(workload, request):
    if workload is on_gpu:
        request.getfixturevalue("gpu")
    comparisons = list(workload(False))
    if workload in (peers, factor_peers) and not comparisons:
        pytest.skip("needs the peers extra")
    assert comparisons
    for own in comparisons:
        own.check(own.ours(), own.other())
        assert own.other_seconds is None or own.other_seconds() > 0


@pytest.mark.slow
@pytest.mark.parametrize("constant", CONSTANTS, ids=lambda constant: constant.name)
def test_each_cost_can_be_measured(constant, monkeypatch):
    monkeypatch.setattr(calibrate, "TURNS", 1)
    assert getattr(constant.module, constant.name) > 0 and constant.measure() > 0
