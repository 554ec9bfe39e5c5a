"""Recompute the five tables of Blier-Wong, Cossette and Marceau, "Risk aggregation with FGM
copulas", and print each value beside the one that they print."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import fastfgm as fgm

Row = tuple[str, float, str]  # what it is, our value, the printed value
COPULAS = {"END": fgm.END, "independence": fgm.Independence, "EPD": fgm.EPD}
LEVELS = (0.9, 0.99, 0.999)


def exponential_averages() -> Iterator[Row]:
    """VaR and TVaR of the average of d exponential risks with mean 10."""
    printed = {  # by level, then by copula
        (1, "VaR"): "23.03 23.03 23.03 46.05 46.05 46.05 69.08 69.08 69.08",
        (1, "TVaR"): "33.03 33.03 33.03 56.05 56.05 56.05 79.08 79.08 79.08",
        (2, "VaR"): "18.09 19.45 20.90 29.91 33.19 35.55 41.46 46.17 48.86",
        (2, "TVaR"): "23.25 25.47 27.37 34.93 38.85 41.36 46.47 51.66 54.43",
        (10, "VaR"): "13.63 14.21 17.85 17.58 18.78 23.19 20.95 22.66 27.40",
        (10, "TVaR"): "15.38 16.24 20.26 19.06 20.48 25.05 22.31 24.20 29.04",
        (100, "VaR"): "11.13 11.30 15.93 12.14 12.47 17.39 12.92 13.38 18.44",
        (100, "TVaR"): "11.58 11.83 16.60 12.48 12.87 17.86 13.21 13.72 18.82",
        (1000, "VaR"): "10.35 10.41 15.30 10.65 10.75 15.74 10.87 11.01 16.04",
        (1000, "TVaR"): "10.49 10.56 15.50 10.75 10.86 15.87 10.95 11.10 16.15",
    }
    for (d, measure), text in printed.items():
        for column, (name, copula) in enumerate(COPULAS.items()):
            total = fgm.Portfolio([fgm.Exponential(rate=0.1)] * d, copula(d)).aggregate()
            values = total.value_at_risk(LEVELS) if measure == "VaR" else total.tvar(LEVELS)
            for level, value, shown in zip(LEVELS, values, text.split()[column::3], strict=True):
                yield f"d = {d}, {name}, {measure} {level}", value / d, shown


def lognormal_bounds() -> Iterator[Row]:
    """Bounds on the TVaR of three lognormal risks under Markov dependence."""
    printed = {  # the three low bounds, then the three high ones
        2: "57.60 92.65 142.93 63.60 98.65 148.93",
        1: "59.08 94.13 144.42 62.08 97.13 147.42",
        0.5: "59.83 94.88 145.16 61.33 96.38 146.66",
        0.1: "60.43 95.48 145.76 60.73 95.78 146.06",
    }
    risks = [fgm.Lognormal.from_moments(mean=10, variance=v) for v in (20, 50, 100)]
    portfolio = fgm.Portfolio(risks, fgm.Markov(3, 0.5))
    for span, text in printed.items():
        labels = [
            f"span {span}, {side} TVaR {level}" for side in ("low", "high") for level in LEVELS
        ]
        yield from zip(
            labels, np.ravel(portfolio.bounds(span).tvar(LEVELS)), text.split(), strict=True
        )


def six_risks() -> list[fgm.MixedErlang]:
    extra = np.arange(400)  # the shape, less 1
    laws = [stats.geom(0.5, loc=-1), stats.poisson(5), stats.nbinom(2, 0.25)]
    laws += [stats.poisson(10), stats.nbinom(3, 0.2)]
    return [fgm.MixedErlang(w, rate=0.5) for w in ([1.0], *(law.pmf(extra) for law in laws))]


def erlang_risks() -> Iterator[Row]:
    """Six mixed Erlang risks, each on its own."""
    printed = ["2 4 9.21 11.21", "4 16 18.42 22.42", "12 44 31.44 35.40"]
    printed += ["14 124 50.86 59.90", "22 84 47.45 52.30", "26 292 79.72 92.03"]
    for k, (risk, text) in enumerate(zip(six_risks(), printed, strict=True), 1):
        alone = fgm.Portfolio([risk]).aggregate()
        values = risk.mean(), risk.variance(), alone.value_at_risk(0.99), alone.tvar(0.99)
        labels = [f"risk {k}, {what}" for what in ("mean", "variance", "VaR 0.99", "TVaR 0.99")]
        yield from zip(labels, values, text.split(), strict=True)


def conditional_means() -> Iterator[Row]:
    """Each of the six risks' mean, given their sum."""
    printed = {
        (40, "END"): "1.928175 2.987516 7.996234 5.766606 13.401958 7.919511",
        (40, "independence"): "1.575428 2.551020 7.668274 5.699930 13.761121 8.744228",
        (40, "EPD"): "0.941819 1.757806 7.136790 5.658961 14.296102 10.208524",
        (80, "END"): "2.030938 4.123420 12.407195 13.910778 22.776325 24.751343",
        (80, "independence"): "2.042401 4.106984 12.392149 13.867892 22.741896 24.848677",
        (80, "EPD"): "2.205948 4.149484 12.499946 13.398856 22.671998 25.073768",
        (160, "END"): "1.721004 4.234335 13.912178 30.207898 27.145704 82.778881",
        (160, "independence"): "2.330977 5.554256 15.892004 31.485783 29.453031 75.283950",
        (160, "EPD"): "3.347377 7.541924 18.660443 32.720014 32.458935 65.271307",
    }
    for (s, name), text in printed.items():
        values = fgm.Portfolio(six_risks(), COPULAS[name](6)).aggregate().conditional_means(s)
        labels = [f"s = {s}, {name}, risk {k}" for k in range(1, 7)]
        yield from zip(labels, values, text.split(), strict=True)


def tvar_allocations() -> Iterator[Row]:
    """The six risks' sum, and their shares of its TVaR at 0.99."""
    printed = {
        "END": "452.45 140.58 153.41 1.74 4.26 13.91 29.10 27.06 77.35",
        "independence": "564 146.71 160.14 2.33 5.55 15.87 31.44 29.41 75.54",
        "EPD": "1121.77 163.57 177.24 3.39 7.79 19.08 36.48 33.23 77.25",
    }
    measures = ["variance", "VaR", "TVaR", *(f"share of risk {k}" for k in range(1, 7))]
    for name, text in printed.items():
        total = fgm.Portfolio(six_risks(), COPULAS[name](6)).aggregate()
        values = [total.variance(), total.value_at_risk(0.99), total.tvar(0.99)]
        values += list(total.tvar_allocation(0.99))
        yield from zip([f"{name}, {what}" for what in measures], values, text.split(), strict=True)


TABLES = exponential_averages, lognormal_bounds, erlang_risks, conditional_means, tvar_allocations

if __name__ == "__main__":
    for table in TABLES:
        print(f"\n{table.__doc__}\n{'':40}{'fastfgm':>14}{'printed':>12}")
        for label, value, shown in table():
            print(f"{label:40}{value:14.{len(shown.partition('.')[2]) + 2}f}{shown:>12}")
