"""The value of a common-factor form with two risks replaced, for all pairs in one pass.

At one node of the factors the risks are independent, and the form is a product P. Replacing the
factors of risks k and l multiplies P by the ratios r_k and r_l of the new factors to the old. So
the sum over nodes and frequencies is a Gram matrix of the ratios, which is one matrix product.

A ratio keeps its relative accuracy however small its denominator is, since P has the same factor.
Every row of the factors must belong to one risk. All the work is on the host.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from .arrays import COMPLEX_BYTES, TINY_ROOT, ComplexArray, FloatArray, IntArray
from .cpu.splines import spline_ratios
from .factor_forms import (
    AtPoints,
    Calibrated,
    Factor,
    InChunks,
    OverFactor,
    OverSectors,
    Refined,
    Remixed,
)
from .forms import Form, Sum
from .mixing import forward
from .protocol import Backend
from .threads import slices

_FEWEST_TERMS = 256  # A Gram matrix needs so many terms at a time for BLAS to reach its speed.


class Replacements(NamedTuple):
    """Other factors for some risks. A risk may have several, or none.

    A form that has a `reverse` mixing takes them through that, and so differentiates them.
    """

    factors: ComplexArray
    """(n, states, F)"""
    rows: IntArray
    """(n,): the row of the form's own factors that each replaces."""

    def columns(self, chosen: IntArray | slice) -> "Replacements":
        return Replacements(np.ascontiguousarray(self.factors[:, :, chosen]), self.rows)


@singledispatch
def pair_tangents(
    form: Form, host: Backend, factors: ComplexArray, others: Replacements, weights: ComplexArray
) -> FloatArray:
    """(Q, n, n): the real part of each pair's value, summed with the (Q, F) `weights`.

    An entry means nothing if both its replacements are of the same row.
    """
    raise TypeError(f"{type(form).__name__} is not a form of common factors")


def _gram(ratios: ComplexArray, weights: ComplexArray) -> FloatArray:
    """(Q, n, n): the real part of Σ weights × r_k × r_l, for (n, ...) and (Q, ...) arrays."""
    flat = ratios.reshape(len(ratios), -1)
    # With one side conjugated, a real product of the two gives the real part.
    conjugates = np.conj(flat).view(float).T
    return np.array([(flat * own.ravel()).view(float) @ conjugates for own in weights])


def _places_in(rows: IntArray, wanted: IntArray) -> IntArray:
    order = np.argsort(rows)
    return np.asarray(order[np.searchsorted(rows, wanted, sorter=order)])


class _AtNodes(NamedTuple):
    products: ComplexArray
    """(nodes, F)"""
    ratios: ComplexArray
    """(n, nodes, F)"""

    @classmethod
    def of(
        cls, factor: Factor, host: Backend, factors: ComplexArray, others: Replacements
    ) -> "_AtNodes":
        mixing, reverse = factor.mixing, factor.reverse or factor.mixing
        own, places = factors[factor.rows], _places_in(factor.rows, others.rows)
        products = np.empty((mixing.nodes, factors.shape[2]), complex)
        ratios = np.empty((len(places), *products.shape), complex)
        for block in mixing.blocks:
            values = forward(host, mixing.band(factor.kinds, block), own)
            # The form is linear in each factor, so this changes it by no more than that much.
            values[np.abs(values) < TINY_ROOT] = TINY_ROOT
            replaced = forward(host, reverse.band(factor.kinds[places], block), others.factors)
            products[block], ratios[:, block] = values.prod(axis=0), replaced / values[places]
        return cls(products, ratios)

    def pairs(self, seeds: ComplexArray | FloatArray, weights: ComplexArray) -> FloatArray:
        """`seeds` are the cotangents of the products."""
        return _gram(self.ratios, seeds * self.products * weights[:, None])


@pair_tangents.register
def _over_factor(
    form: OverFactor,
    host: Backend,
    factors: ComplexArray,
    others: Replacements,
    weights: ComplexArray,
) -> FloatArray:
    return _AtNodes.of(form.factor, host, factors, others).pairs(form.factor.weights.T, weights)


@pair_tangents.register
def _over_sectors(
    form: OverSectors,
    host: Backend,
    factors: ComplexArray,
    others: Replacements,
    weights: ComplexArray,
) -> FloatArray:
    """Two risks of different sectors replace two sectors' totals. Those of one replace just one."""
    totals = form.totals(host, factors)
    seeds = form.among.cotangents(host, totals)[np.argsort(form.among.rows)]
    count, within = len(others.rows), []
    of_sectors = Replacements(np.empty((count, *totals.shape[1:]), complex), np.empty(count, int))
    for number, sector in enumerate(form.sectors):
        if not len(own := np.flatnonzero(np.isin(others.rows, sector.rows))):
            continue
        nodes = _AtNodes.of(
            sector, host, factors, Replacements(others.factors[own], others.rows[own])
        )
        replaced = (nodes.ratios * nodes.products).view(float)
        of_sectors.factors[own] = (sector.weights @ replaced).view(complex)
        of_sectors.rows[own] = number
        at_nodes = (sector.weights.T @ seeds[number].view(float)).view(complex)
        within.append((own, nodes.pairs(at_nodes, weights)))
    out = pair_tangents(form.among, host, totals, of_sectors, weights)
    for own, pairs in within:
        out[:, own[:, None], own] = pairs
    return out


@pair_tangents.register
def _at_points(
    form: AtPoints,
    host: Backend,
    factors: ComplexArray,
    others: Replacements,
    weights: ComplexArray,
) -> FloatArray:
    count, columns = len(others.rows), factors.shape[2]
    terms = max(host.chunk_bytes / (COMPLEX_BYTES * count), _FEWEST_TERMS)
    out = np.zeros((len(weights), count, count))
    for part in slices(len(form.weights), terms / columns):
        products = np.empty((part.stop - part.start, columns), complex)
        ratios = np.empty((count, *products.shape), complex)
        spline_ratios(factors, *others, form.places[part], products, ratios)
        out += _gram(ratios, form.weights[part, None] * products * weights[:, None])
    return out


@pair_tangents.register
def _remixed(
    form: Remixed, host: Backend, factors: ComplexArray, others: Replacements, weights: ComplexArray
) -> FloatArray:
    remixing = Remixed(form.reverse or form.mixing, form.kinds[others.rows], form.inner)
    mixed = others._replace(factors=remixing.mixed(host, others.factors))
    return pair_tangents(form.inner, host, form.mixed(host, factors), mixed, weights)


@pair_tangents.register
def _calibrated(
    form: Calibrated,
    host: Backend,
    factors: ComplexArray,
    others: Replacements,
    weights: ComplexArray,
) -> FloatArray:
    classes = _places_in(form.rows, others.rows)
    corrected = others.factors + form.shortfalls[classes] @ others.factors
    inner = Replacements(corrected, classes)
    return pair_tangents(form.inner, host, form.corrected(host, factors), inner, weights)


@pair_tangents.register
def _sum(
    form: Sum, host: Backend, factors: ComplexArray, others: Replacements, weights: ComplexArray
) -> FloatArray:
    each = (w * pair_tangents(part, host, factors, others, weights) for w, part in form.parts)
    return np.asarray(sum(each))


@pair_tangents.register
def _refined(
    form: Refined, host: Backend, factors: ComplexArray, others: Replacements, weights: ComplexArray
) -> FloatArray:
    each = (
        pair_tangents(rule, host, factors.take(own, axis=2), others.columns(own), weights[:, own])
        for rule, own in form.chosen_rules(host, factors)
    )
    return np.asarray(sum(each))


@pair_tangents.register
def _in_chunks(
    form: InChunks,
    host: Backend,
    factors: ComplexArray,
    others: Replacements,
    weights: ComplexArray,
) -> FloatArray:
    def of_part(part: slice) -> FloatArray:
        own = np.ascontiguousarray(factors[:, :, part])
        return pair_tangents(form.inner, host, own, others.columns(part), weights[:, part])

    return np.asarray(sum(form.by_columns(host, factors.shape[2], of_part)))
