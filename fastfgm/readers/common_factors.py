"""Gaussian, t, Gumbel and Clayton copulas from their tables in a model file."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import checks
from ..copulas.base import Copula
from ..copulas.common_factor.archimedean import ClaytonCopula, GumbelCopula
from ..copulas.common_factor.elliptical import (
    checked_df,
    checked_factors,
    elliptical_copula,
    structure_of_matrix,
)
from ..errors import InputError, InputWarning, warn
from . import cells
from .copula_tables import Context, Spec
from .correlations import read_matrix
from .factor_columns import sector_labels
from .model_keys import Toml, values

MATRIX_KEYS = "correlation", "spearman"
ELLIPTICAL_KEYS = *MATRIX_KEYS, "loadings", "sectors", "sector_correlation", "nearest"


def _matrix(given: Toml, context: Context, name: str) -> FloatArray:
    """From a file or a list of rows, in the order of the risks."""
    if isinstance(given, str):
        return read_matrix(context.folder / given, context.names)
    matrix = checks.numbers(values(given), name)
    if matrix.shape != (context.d, context.d):
        raise InputError(f"{name} must be {context.d} x {context.d}, not of shape {matrix.shape}")
    return matrix


def _sectors(spec: Spec, context: Context) -> Sequence[str]:
    sectors = context.factors.sectors
    if "sectors" in spec.keys:
        given = spec.need("sectors")
        if not isinstance(given, list) or len(given) != context.d:
            raise InputError(
                f"sectors must be a list with a label for each of the {context.d} risks"
            )
        sectors = sector_labels(list(map(str, given)))
    if sectors is None:
        raise InputError("a sector correlation needs a column sector in the book")
    if "" in sectors:
        name = context.names[sectors.index("")]
        raise InputError(f"{name!r} has no sector; give it one, which may be its own")
    return sectors


def _sector_correlation(given: Toml, names: list[str], context: Context) -> FloatArray:
    """One number, a file, or a list of rows in the order in which the sectors first appear."""
    if isinstance(given, str) and not cells.readings(given):
        return read_matrix(context.folder / given, names, "sector")
    matrix = checks.numbers(values(given), "sector_correlation")
    if matrix.ndim and matrix.shape != (len(names), len(names)):
        raise InputError(f"sector_correlation must be one number, or {len(names)} x {len(names)}")
    return matrix


def elliptical(spec: Spec, context: Context) -> Copula:
    df = checked_df(values(spec.need("df"))) if spec.kind == "t" else math.inf
    nearest, example = spec.switch("nearest"), "t:4:0.5" if spec.kind == "t" else "gaussian:0.5"
    given = [key for key in ELLIPTICAL_KEYS if key in spec.keys and key != "nearest"]
    if given and given[0] in MATRIX_KEYS:
        if len(given) > 1:
            raise InputError(
                f"give the {spec.kind} copula its {given[0]} matrix or {given[1]}, not both"
            )
        source = spec.need(given[0])
        name = f"the matrix in {Path(source).name}" if isinstance(source, str) else given[0]
        matrix = _matrix(source, context, given[0])
        structure = structure_of_matrix(
            matrix, df, nearest, given[0] == "spearman", name, context.names
        )
        return elliptical_copula(
            structure, df, "spearman" if given[0] == "spearman" else "correlation"
        )
    if_missing = (
        f"{spec.kind} needs a loading, as in {example}; or a matrix, with --correlation or "
        "--spearman; or a column loading or asset_correlation in the book"
    )
    if context.history:
        if_missing += f". To fit it to the history, use fit:{spec.kind}"
    loadings = spec.loadings(context, if_missing)
    if "sector_correlation" not in spec.keys and "sectors" not in spec.keys:
        if len(set(context.factors.sectors or ())) > 1:
            warn(
                "the sectors are not used, so all risks load on one factor; to give each sector "
                "its own, add --sector-correlation",
                InputWarning,
            )
        stated = checked_factors(loadings)
        return elliptical_copula(stated.structure(), df, stated)
    sectors = _sectors(spec, context)
    place = {name: number for number, name in enumerate(dict.fromkeys(sectors))}
    among = _sector_correlation(spec.need("sector_correlation"), list(place), context)
    numbers = np.fromiter(map(place.__getitem__, sectors), np.int64, context.d)
    stated = checked_factors(loadings, numbers, among, nearest)._replace(names=list(place))
    return elliptical_copula(stated.structure(), df, stated)


def gumbel(spec: Spec, context: Context) -> Copula:
    return GumbelCopula(context.d, values(spec.need("theta")))


def clayton(spec: Spec, context: Context) -> Copula:
    is_flipped = spec.switch("flipped") or spec.kind == "flipped-clayton"
    return ClaytonCopula(context.d, values(spec.need("theta")), is_flipped)
