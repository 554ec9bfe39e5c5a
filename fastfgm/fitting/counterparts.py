"""Copulas of other families that have the rank correlations of a given one."""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ..copulas.base import Copula, order_of, state_law_of
from ..copulas.common_factor.archimedean_law import ArchimedeanLaw
from ..copulas.common_factor.elliptical import elliptical_copula, structure_of_matrix
from ..copulas.common_factor.elliptical_law import EllipticalLaw
from ..copulas.common_factor.structures import OneFactor
from ..copulas.common_factor.student import correlation_of, spearman_of
from ..copulas.factor import Factor, FactorLaw
from ..copulas.markov import ChainLaw
from ..errors import collected_warnings
from ..numerics.order_statistics import FGM
from .shortfall import strongest_rho
from .spearman import match_named

_LARGEST_MATRIX = 500  # More risks have counterparts only if they have one factor, or sectors.


def _rank_loadings(copula: Copula) -> FloatArray | None:
    """Numbers whose products are the pairs' Spearman's ρ, or nearly so, if it has one factor."""
    law = state_law_of(copula)
    if isinstance(law, FactorLaw):
        return law.loadings * math.sqrt(strongest_rho(law.order))
    if isinstance(law, ChainLaw) and law.alpha in (0, 1):
        return np.full(law.d, math.sqrt(law.alpha * strongest_rho(law.order)))
    if isinstance(law, ArchimedeanLaw):
        return np.full(law.d, math.sqrt(law.pair_spearman))
    if isinstance(law, EllipticalLaw) and isinstance(law.structure, OneFactor):
        loadings = law.structure.loadings
        return np.copysign(np.sqrt(spearman_of(loadings**2, law.df)), loadings)
    return None


def elliptical_counterpart(copula: Copula, df: float) -> Copula | None:
    """A t copula, or a Gaussian one if `df` is infinite. None if there are too many risks.

    That of another Gaussian or t copula has the same matrix, and so the same Kendall's τ.
    """
    if isinstance(law := state_law_of(copula), EllipticalLaw):
        return elliptical_copula(law.structure, df)
    if (loadings := _rank_loadings(copula)) is not None:
        matched = np.copysign(np.sqrt(correlation_of(loadings**2, df)), loadings)
        return elliptical_copula(OneFactor(matched), df)
    return elliptical_with(copula.spearman(), df) if copula.d <= _LARGEST_MATRIX else None


def elliptical_with(spearmans: FloatArray, df: float) -> Copula:
    """With those rank correlations, or the nearest that it can have."""
    name = "the matrix of rank correlations"
    return elliptical_copula(structure_of_matrix(spearmans, df, True, True, name), df)


def fgm_counterpart(copula: Copula) -> Copula | None:
    """As near as FGM comes. None if it is one already, or if there are too many risks."""
    if order_of(copula) == FGM:
        return None
    if (loadings := _rank_loadings(copula)) is not None:
        return Factor((loadings / math.sqrt(strongest_rho(FGM))).clip(-1, 1))
    if copula.d > _LARGEST_MATRIX:
        return None
    with collected_warnings():  # How far it falls short is what a comparison is to show.
        return match_named(copula.spearman(), range(copula.d))
