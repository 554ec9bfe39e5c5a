"""Time each workload beside its baseline, and print the ratios as a Markdown table."""

import platform
import sys
import time
import tracemalloc
from importlib import metadata
from typing import Any

import click

import fastfgm as fgm

from .books import book
from .comparison import Call, Comparison, markov, timed
from .ordinary import peak_memory_of_a_million
from .workloads import WORKLOADS


def clock(call: Call) -> tuple[float, Any]:
    start = time.perf_counter()
    found = call()
    return time.perf_counter() - start, found


def best_times(own: Comparison, budget: float) -> tuple[float, float]:
    """The sides take turns, so that a busy spell falls on both. Each keeps its best time."""
    times, spent, answers = [float("inf")] * 2, [0.0, 0.0], [None, None]
    if own.warm_up:
        own.ours()
    for turn in range(60):
        for side, call in enumerate((own.ours, own.other)):
            if spent[side] < budget or (turn < 3 and spent[side] < 4 * budget):
                seconds, answers[side] = clock(call)
                times[side], spent[side] = min(times[side], seconds), spent[side] + seconds
    own.check(*answers)
    return times[0], min(own.other_seconds() for _ in range(2)) if own.other_seconds else times[1]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def row(own: Comparison, budget: float) -> str:
    ours, other = best_times(own, budget)
    if own.least is None:
        ratio, target = f"{ours / other:.2f}× the time", f"≤ {own.most:g}×" if own.most else "none"
        met = not own.most or ours / other <= own.most
    else:
        speed = other / ours
        ratio, met = f"{speed:,.{2 if speed < 10 else 0}f}× as fast", speed >= own.least
        ratio = ratio if speed >= 1 else f"{1 / speed:.{1 if speed > 0.1 else 0}f}× slower"
        target = f"≥ {own.least:,g}×" if own.least else "none"
    cells = (
        own.name,
        own.against,
        duration(ours),
        duration(other),
        ratio,
        target + ", **missed**" * (not met),
    )
    return "| " + " | ".join(cells) + " |"


def peak_memory() -> str:
    pmfs, found = book(100_000, 256), []
    for name, copula in (("Markov", markov), ("END", fgm.END)):
        tracemalloc.start()
        timed(pmfs, copula)()
        found.append(f"{name} {1 + tracemalloc.get_traced_memory()[1] / pmfs.nbytes:.1f}×")
        tracemalloc.stop()
    return f"Peak memory at 100,000 risks over the input's size: {', '.join(found)} (target ≤ 4×)."


def plot_scaling(path: str) -> None:
    from matplotlib.figure import Figure

    figure, pmfs = Figure((6, 3.8), layout="constrained"), book(100_000, 256)
    ax, sizes = figure.subplots(), [10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000]
    for name, copula in (("Markov 0.5", markov), ("END", fgm.END), ("EPD", fgm.EPD)):
        times = [min(clock(timed(pmfs[:d], copula))[0] for _ in range(3)) for d in sizes]
        ax.loglog(sizes, times, marker="o", label=name)
    ax.set(xlabel="different risks, of 256 cells each", ylabel="seconds to VaR and TVaR")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([own.__name__ for own in WORKLOADS]))
@click.option("--budget", default=1.5, help="Seconds of repeats for each side.")
@click.option("--plot", help="Only draw the scaling plot, to this file.")
def main(names: tuple[str, ...], budget: float, plot: str | None) -> None:
    """Run the named workloads, or all."""
    if plot:
        return plot_scaling(plot)
    wanted = {"numpy", "scipy", "numba", "aggregate", "openturns"}
    versions = sorted(
        f"{own.name} {own.version}"
        for own in metadata.distributions()
        if own.name.lower() in wanted
    )
    print(f"Python {platform.python_version()}, {', '.join(versions)}\n")
    print("| workload | against | fastfgm | other | ratio | target |\n" + "| --- " * 6 + "|")
    for workload in WORKLOADS:
        for own in workload(True) if not names or workload.__name__ in names else ():
            print(row(own, budget), flush=True)
    if not names or "scaling" in names:
        print(f"\n{peak_memory()}")
    if (not names or "ordinary_books" in names) and sys.platform == "linux":
        print(f"\n{peak_memory_of_a_million()}")


if __name__ == "__main__":
    main()
