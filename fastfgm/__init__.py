"""Risk aggregation under FGM copulas, without simulation.

The public API is `__all__`. Modules and names that it does not list may change.
"""

from . import distortions, plot
from .batch.many import aggregate_many
from .copulas.atoms import Atoms, Table
from .copulas.base import Copula
from .copulas.bernstein import Bernstein
from .copulas.combined import Blocks, Mixture
from .copulas.common_factor.archimedean import ClaytonCopula, GumbelCopula
from .copulas.common_factor.elliptical import GaussianCopula, StudentTCopula
from .copulas.exchangeable import END, Exchangeable
from .copulas.factor import Factor
from .copulas.markov import EPD, Independence, Markov
from .copulas.natural import Natural
from .copulas.tree import Tree
from .errors import (
    AccuracyWarning,
    BackendError,
    FitWarning,
    InputError,
    InputWarning,
    LimitError,
)
from .fitting.comparison import compare_fits
from .fitting.fits import fit_copula
from .fitting.spearman import match_spearman
from .portfolio import Portfolio
from .programmes import compare_programmes
from .results.bounds import Bounds
from .results.distribution import Distribution
from .risks.base import Risk
from .risks.compound import Compound
from .risks.counts import ZeroModified
from .risks.derived import Layer, Net, RiskMixture, Scaled
from .risks.discrete import Discrete, Empirical
from .risks.excess_of_loss import ExcessOfLoss
from .risks.parametric import Exponential, Gamma, Lognormal, MixedErlang, ParetoIV, Weibull
from .sum import Sum
from .version import __version__ as __version__

__all__ = [
    "END",
    "EPD",
    "AccuracyWarning",
    "Atoms",
    "BackendError",
    "Bernstein",
    "Blocks",
    "Bounds",
    "ClaytonCopula",
    "Compound",
    "Copula",
    "Discrete",
    "Distribution",
    "Empirical",
    "ExcessOfLoss",
    "Exchangeable",
    "Exponential",
    "Factor",
    "FitWarning",
    "Gamma",
    "GaussianCopula",
    "GumbelCopula",
    "Independence",
    "InputError",
    "InputWarning",
    "Layer",
    "LimitError",
    "Lognormal",
    "Markov",
    "MixedErlang",
    "Mixture",
    "Natural",
    "Net",
    "ParetoIV",
    "Portfolio",
    "Risk",
    "RiskMixture",
    "Scaled",
    "StudentTCopula",
    "Sum",
    "Table",
    "Tree",
    "Weibull",
    "ZeroModified",
    "aggregate_many",
    "compare_fits",
    "compare_programmes",
    "distortions",
    "fit_copula",
    "match_spearman",
    "plot",
]
