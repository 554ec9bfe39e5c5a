"""The choice of a quadrature rule for a family of risks.

A discrete risk is its own atoms. A smooth risk that is small beside the sum takes the trapezoidal
rule in the normal score. Any other takes panels that are fitted to its cdf.
"""

from dataclasses import replace
from typing import TypeGuard

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.measures import Measures

from ....copulas.conditioning import UNCONDITIONAL, Conditioning
from ....families.base import Family
from ....families.mixture import MixtureFamily
from ....families.records import AtomList
from ....families.table import table_length
from .normal_scores import has_smooth_quantile, normal_score_rules
from .panel_rules import panel_rule
from .rule import FEW_RISKS, Caps, Quadrature, Rule, measures_of_atoms, with_moments

_DROPPED_SHARE = 1e-6  # Of a negligible probability, for all of a row's dropped atoms together.
_LONG_TABLE = 16  # With so many atoms, a panel for each would be as many as a smooth risk has.


def fit_rules(family: Family, conditioning: Conditioning, quadrature: Quadrature) -> list[Rule]:
    """Rules that between them cover each row once."""
    if family.traits.is_discrete:
        return [_atom_rule(family, conditioning, quadrature)]
    if conditioning == UNCONDITIONAL and _holds_long_table(family):
        return [_mixture_rule(family, quadrature)]
    rules: list[Rule] = []
    rest = np.arange(family.size)
    if has_smooth_quantile(family) and quadrature.risks >= FEW_RISKS and not quadrature.is_tilted:
        rules, rest = normal_score_rules(family, conditioning, quadrature.frequency)
    if len(rest):
        others = family.take(rest) if rules else family
        rules.append(panel_rule(others, conditioning.take(rest), quadrature)._replace(rows=rest))
    return rules


def limited_means(family: Family, quadrature: Quadrature, limits: FloatArray) -> FloatArray:
    """E[min(X, limit)] for each row."""
    if not family.traits.is_discrete:
        return np.asarray(panel_rule(family, UNCONDITIONAL, quadrature, limits).means[0])
    amounts, masses = family.atoms(float(limits.max())).for_rows(family.size)
    return np.asarray((np.minimum(amounts, limits[:, None]) * masses).sum(axis=1))


def _atom_rule(family: Family, conditioning: Conditioning, quadrature: Quadrature) -> Rule:
    """A policy that pays a fixed sum is two points."""
    caps = family.rough_quantiles(0.5) + quadrature.reach
    amounts, masses = family.atoms(float(caps.max())).for_rows(family.size)
    # Most atoms of a Poisson law, say, are far too light to matter. Among many states, so is each
    # atom in all but a few of them, unless a tilt gives it weight.
    lightest = _DROPPED_SHARE * quadrature.negligible / masses.shape[1]
    by_state = conditioning.pmfs(masses) * (masses > lightest)
    by_state *= by_state > (0.0 if quadrature.is_tilted else lightest)
    is_capped = amounts > caps[:, None]
    is_cut = np.asarray((is_capped & (masses > 0)).any(axis=1))
    capped = AtomList(np.minimum(amounts, caps[:, None]), masses)
    measures = atoms = measures_of_atoms(capped, by_state)
    if is_cut.any():  # The mass that is moved to a cap is a point, but no atom of the risk.
        atoms = measures_of_atoms(AtomList(amounts, masses), by_state * ~is_capped)
    cuts = Caps(caps, is_cut & conditioning.is_complete)
    return with_moments(family, conditioning, measures, atoms, cuts, np.zeros(family.size))


def _holds_long_table(family: Family) -> TypeGuard[MixtureFamily]:
    return isinstance(family, MixtureFamily) and any(
        part.traits.is_discrete and table_length(part) > _LONG_TABLE for part in family.components
    )


def _mixture_rule(family: MixtureFamily, quadrature: Quadrature) -> Rule:
    """From its components' rules, since one fit to its cdf would take a panel for each atom."""
    of_parts = replace(quadrature, reach=quadrature.reach + float(family.rough_quantiles(0.5)[0]))
    rules = [fit_rules(part, UNCONDITIONAL, of_parts)[0] for part in family.components]
    weights = np.array(family.weights)
    measures = Measures.joined([rule.measures for rule in rules]).mixed(weights)
    atoms = Measures.joined([rule.atom_measures() for rule in rules]).mixed(weights)
    means, variances, cut_off, misfits = np.hstack(
        [[rule.means[0], rule.variances, rule.cut_off_means, rule.misfits] for rule in rules]
    )
    true_means = means + cut_off
    with np.errstate(invalid="ignore"):  # An infinite mean leaves the variance unknown.
        variances += (true_means - weights @ true_means) ** 2
    mixed = (np.array([means, variances, cut_off, misfits]) @ weights)[:, None]
    return Rule(
        np.zeros(1, np.int64),
        measures._replace(totals=np.ones((1, 1))),
        measures_of_atoms(AtomList(atoms.points[None], atoms.point_masses)),
        mixed[:1],
        *mixed[1:],
    )
