"""The price of a sum under a distortion, and its Euler shares."""

import math
from collections.abc import Callable

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray

from ..errors import InputError, LimitError
from ..families.records import AtomList
from ..methods.budget import one_allowance
from ..methods.law import Law, Method
from ..numerics.queries import Allocation, DistortionRange, Estimate
from .allocations import reconciled
from .distortion import CheckedDistortion
from .price_panels import FINEST, PART, FirstPanels, Panels, PriceRule
from .queries import Queries
from .weighted_tails import weighted_tails

# Points times terms, and times risks too for shares that are taken one amount at a time. Each is
# some seconds of one core.
_MOST_WORK, _MOST_SHARING = 4e9, 1e9
_MOST_PANELS, _MOST_ROUNDS = 4096, 48
_BODY_TAIL = 1e-6  # the body's series have an absolute error, which a thinner tail would show
_MOST_FAR_TERMS = 128  # past the body; a tail that needs more is rough, and is allocated with it
_WIDE_PANEL = 1e-4  # of the range so far: the resolution of a series of some 100,000 terms
_BODY_PART = 0.9  # of the tolerance; its error and that of the far tail add as squares


def _on_outcomes(atoms: AtomList, g: CheckedDistortion) -> PriceRule:
    """Each value of the sum is a cell of its own."""
    amounts, masses = atoms.amounts[0], atoms.masses[0]
    reached = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    reached[0] = 1.0
    slopes = g.chords(reached[:-1], reached[1:])
    weights, tails = np.diff(slopes), np.cumsum(np.abs(amounts * masses)[::-1])[::-1]
    price = float(-np.diff(g(reached)) @ amounts)
    sizes = np.abs(weights) * tails[1:]
    return PriceRule(price, 0.0, amounts[:-1], weights, float(slopes[0]), sizes, reached[1:-1])


def _rule(queries: Queries, g: CheckedDistortion, most_work: float) -> PriceRule:
    """`most_work` limits the amounts times the terms of a series."""
    law = queries.law
    if queries.mean() == math.inf:
        raise LimitError(
            "the sum's mean is infinite, so even its finite prices are out of reach; "
            "cap the heavy risks with a Layer"
        )
    if law.method is Method.LISTED and (atoms := law.atoms()):
        return _on_outcomes(atoms, g)
    over = FirstPanels(queries, g)
    edges, is_jumpy, earlier, terms = over.edges, False, None, 1
    if len(edges) == 1:  # the sum is certain
        return PriceRule(over.centre, 0.0, edges[:0], edges[:0], 1.0, edges[:0], edges[:0])
    for _ in range(_MOST_ROUNDS):
        earlier = panels = Panels(over, edges, is_jumpy, earlier)
        terms = max(terms, law.sizes().frequencies if law.method is Method.INVERSION else 1)
        affordable = min(_MOST_PANELS, max(most_work / (FINEST * terms), 2 * len(over.edges)))
        over.allowed = PART * law.rtol * max(abs(panels.rule.price), law.unit, TINY)
        if panels.errors.sum() > 2 * over.allowed and len(edges) < affordable:
            is_rough = panels.errors > over.allowed / len(edges)
            edges = np.union1d(edges, (edges[:-1] + panels.widths / 2)[is_rough])
        elif panels.error_of_tails > 2 * over.allowed and not is_jumpy:
            is_jumpy, earlier = True, None
        else:
            break
    return panels.rule


def _infinite_price(law: Law, g: CheckedDistortion) -> float | None:
    low, high = law.support
    up = high == math.inf and g.diverges_right(law.tail_index)
    down = low == -math.inf and g.diverges_left(law.left_tail_index)
    if up and down:
        raise InputError("the price is undefined, since this distortion makes both tails infinite")
    return math.inf if up else -math.inf if down else None


def _settled(queries: Queries, measure: Callable[[Queries], Estimate]) -> Estimate:
    """Values whose first is a price, with a warning if that misses the tolerance."""
    law = queries.law

    def of_part(part: Law) -> Estimate:
        with one_allowance():
            return measure(queries if part is law else Queries(part))

    values, errors, status = law.settled(
        of_part, lambda value: np.full(len(value), law.rtol * max(abs(value[0]), law.unit))
    )
    price = Estimate(values[:1], errors[:1], status)
    queries.warn_of_misses("distorted_mean", None, price, law.rtol * law.unit)
    return Estimate(values, errors, status)


def distorted_mean(queries: Queries, g: CheckedDistortion) -> float:
    def price(of: Queries) -> Estimate:
        rule = _rule(of, g, _MOST_WORK)
        return Estimate(np.array([rule.price]), np.array([rule.error]), rule.status)

    return _infinite_price(queries.law, g) or float(_settled(queries, price).value[0])


def _term_by_term(law: Law, rule: PriceRule, allowed: float) -> Estimate:
    return weighted_tails(law, rule.amounts, rule.weights, rule.sizes, allowed)


def _clear_edge(rule: PriceRule, is_allowed: BoolArray) -> int:
    """The last such amount that lies between two wide panels, or 0 if none does.

    Panels close in on a heavy atom, and a range that ended beside one would cut its smoothed step
    in two.
    """
    edges = rule.amounts[::FINEST]
    widths, inner = np.diff(edges), edges[1:-1]
    is_clear = np.minimum(widths[:-1], widths[1:]) >= _WIDE_PANEL * (inner - edges[:1])
    found = np.flatnonzero(is_clear & is_allowed[::FINEST][1:-1])
    return FINEST * (int(found[-1]) + 1) if len(found) else 0


def _shares(law: Law, g: CheckedDistortion, rule: PriceRule, size: float) -> Estimate:
    """Less the means' own part. The body of the sum is taken at once, if the method can do so."""
    allowed = max(PART * law.rtol * size, rule.error)
    body = last = _clear_edge(rule, rule.tails >= _BODY_TAIL)
    if len(felt := np.flatnonzero(rule.sizes > allowed)) and felt[-1] - body > _MOST_FAR_TERMS:
        last = _clear_edge(rule, np.arange(len(rule.amounts)) < felt[-1] + FINEST)
    if not (body and law.has_distortion_shares):
        return _term_by_term(law, rule, allowed)
    # The far tail comes first, since the body may lengthen the series that it would use.
    is_far, is_first = np.arange(len(rule.amounts)) > last, np.arange(len(rule.amounts)) == 0
    far = rule._replace(weights=rule.weights * is_far, sizes=rule.sizes * is_far)
    of_far = _term_by_term(law, far, allowed)
    low, middle, high = rule.amounts[[0, body, last]].tolist()
    last_slope = rule.of_means + rule.weights[~is_far].sum()
    in_body = _BODY_PART * law.rtol * size
    in_range = law.distortion_shares(
        DistortionRange(low, middle, high, g.chords, rule.tails[0], last_slope, in_body)
    )
    step = (in_range.first_slope - rule.of_means) * is_first
    of_step = _term_by_term(law, rule._replace(weights=step, sizes=np.abs(step) * size), allowed)
    error = math.hypot(of_far.error, in_range.error, of_step.error)
    status = max(of_far.status, in_range.status, of_step.status)
    return Estimate(of_far.value + in_range.shares + of_step.value, np.array(error), status)


def _price_and_shares(queries: Queries, g: CheckedDistortion) -> Estimate:
    law = queries.law
    rule = _rule(queries, g, _MOST_WORK if law.has_distortion_shares else _MOST_SHARING / law.d)
    shares, error, status = _shares(law, g, rule, max(abs(rule.price), law.unit, TINY))
    shares = shares + rule.of_means * law.mean_shares()
    errors = np.append(rule.error, np.full(law.d, error))
    return Estimate(np.append(rule.price, shares), errors, max(status, rule.status))


def distortion_allocation(queries: Queries, g: CheckedDistortion) -> FloatArray:
    if _infinite_price(queries.law, g):
        raise InputError(
            "the price is infinite, so it has no shares; "
            "use a milder distortion, or cap the heavy risks with a Layer"
        )
    values, errors, status = _settled(queries, lambda of: _price_and_shares(of, g))
    size = max(abs(values[0]), queries.law.unit, TINY)
    whole = Allocation(values[None, 1:], errors[1:].max(keepdims=True) / size, status)
    return np.asarray(reconciled(queries, "distortion_allocation", None, whole, values[:1])[0])
