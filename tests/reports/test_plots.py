"""Summaries and plots."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastfgm as fgm


@pytest.mark.parametrize("span", [None, 0.25])
@pytest.mark.parametrize("first", [fgm.Exponential(0.5), fgm.Lognormal(0, 0.8)])
def test_summary_and_plots_show_the_results_own_numbers(first, span):
    portfolio = fgm.Portfolio({"a": first, "b": fgm.Gamma(3, 1)}, fgm.EPD(2))
    total = portfolio.aggregate(span)
    summary = total.summary(0.95)
    alone = [fgm.Portfolio([risk]).aggregate(span).tvar(0.95) for risk in portfolio.risks]
    assert list(summary.index) == ["a", "b"]
    assert summary["standalone_tvar"].tolist() == pytest.approx(alone, rel=1e-6)
    assert summary["diversification_benefit"].sum() == pytest.approx(
        sum(alone) - total.tvar(0.95), rel=1e-5
    )
    assert f"{total.tvar(0.99):.6g}" in total._repr_html_()

    def drawn(plot, *arguments):
        return plot(*arguments, ax=Figure().subplots())

    ax = drawn(fgm.plot.distribution, total, 0.95)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(total.cdf(edges[-1]), abs=2e-3)
    assert [line.get_xdata()[0] for line in ax.lines] == [
        total.value_at_risk(0.95),
        total.tvar(0.95),
    ]
    for ax in (drawn(fgm.plot.tail, total), drawn(fgm.plot.dependence, {"EPD": total})):
        x, y = ax.lines[0].get_data()
        assert ax.get_yscale() == "log" and list(y) == pytest.approx(total.sf(x), rel=1e-2)
    widths = [bar.get_width() for bar in drawn(fgm.plot.allocation, total, 0.95).patches]
    assert sorted(widths[2:]) == pytest.approx(sorted(summary["allocated_tvar"]))
    upper, lower = (
        line.get_ydata() for line in drawn(fgm.plot.bounds, portfolio.bounds(0.5)).lines
    )
    assert (upper >= lower).all() and (upper > lower + 0.05).any()
    x, y = drawn(fgm.plot.conditional_means, total).lines[0].get_data()
    assert np.abs(total.conditional_means(np.round(x[10] * 4) / 4) - y[10]).min() < 0.1


@pytest.mark.parametrize("scale", [1e6, 3e8, 1e10])
def test_the_labels_of_large_amounts_do_not_overlap(scale):
    total = fgm.Portfolio([fgm.Gamma(20, scale)] * 2).aggregate()
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = fgm.plot.distribution(total, ax=figure.subplots())
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert len(boxes) >= 2
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
