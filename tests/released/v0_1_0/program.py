"""A user's program, written against release 0.1.0. It uses the public names alone."""

import inspect
from pathlib import Path

from scipy import stats

import fastfgm as fgm

HERE = Path(__file__).parent


def signatures():
    """For each public callable, its parameters as [name, kind, default]. None for the others."""

    def parameters(member):
        try:
            found = inspect.signature(member).parameters.values()
        except (TypeError, ValueError):
            return None
        return [[own.name, own.kind.name, repr(own.default)] for own in found]

    public = {name: getattr(fgm, name) for name in fgm.__all__}
    public |= {f"plot.{name}": getattr(fgm.plot, name) for name in fgm.plot.__all__}
    for name, value in list(public.items()):
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = inspect.getmembers(value)
            public |= {f"{name}.{key}": own for key, own in members if not key.startswith("_")}
    del public["Distribution"], public["Bounds"]  # users get these, and do not build them
    return {name: parameters(value) for name, value in public.items()}


def measures(portfolio, **options):
    total = portfolio.aggregate(**options)
    var = total.value_at_risk(0.99)
    return {
        "moments": [total.mean(), total.std(), portfolio.mean(), portfolio.std()],
        "capital": [var, total.tvar(0.99), total.value_at_risk(0.5)],
        "curves": [total.cdf(0.7071 * var), total.sf(1.1071 * var), total.stop_loss(0.9071 * var)],
        "shares": total.tvar_allocation(0.99).tolist(),
        "standalone": total.summary(0.99)["standalone_tvar"].tolist(),
        "diagnostics": sorted(total.diagnostics),
    }


def results():
    smooth = [fgm.Lognormal(2, 0.6), fgm.Weibull(1.5, 9), stats.invgauss(0.8, scale=7)]
    claims = fgm.Compound(stats.nbinom(3, 0.5), fgm.Layer(fgm.ParetoIV(2.5, 4), 1, 20))
    treaty = fgm.Layer(fgm.Compound(stats.poisson(4), fgm.Gamma(1.5, 2)), 5, 30, 0.8)
    blend = fgm.RiskMixture([fgm.Exponential(0.2), fgm.Empirical([1.5, 4, 30])], [0.7, 0.3])
    tables = [fgm.Discrete([0.5, 0.3, 0.2], 2), stats.poisson(3), fgm.Empirical([0, 0, 4, 10])]
    stages = [fgm.Exponential(0.5), fgm.Gamma(3, 1), fgm.MixedErlang([0.4, 0.6], 2)]
    return {
        "smooth": measures(fgm.Portfolio(smooth, fgm.Markov(3, 0.5))),
        "on a span": measures(fgm.Portfolio(smooth, fgm.END(3)), span=0.05),
        "claims": measures(fgm.Portfolio([claims, treaty, blend], fgm.EPD(3))),
        "tables": measures(fgm.Portfolio(tables, fgm.Natural(3, {(0, 1, 2): 0.7}))),
        "stages": measures(fgm.Portfolio(stages, fgm.Tree(3, {(0, 2): -0.6}))),
        "model file": measures(fgm.Portfolio.from_file(HERE / "insurer.toml")),
        "book": measures(fgm.Portfolio.from_file(HERE / "book.csv", "markov:0.3")),
    }
