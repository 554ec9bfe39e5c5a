"""Capital and treaties from their definitions, on lists of outcomes. Nothing here uses fastfgm."""

import itertools
import math

import numpy as np
from reference import order_pmfs


def outcomes_under(law, pmfs):
    """(n, d) losses and their chances, for pmfs on 0, 1, 2, ... and a law of the vector I."""
    losses = np.array(list(itertools.product(*(range(len(pmf)) for pmf in pmfs))))
    pairs, chances = [order_pmfs(np.asarray(pmf)) for pmf in pmfs], 0
    for vector, chance in law.items():
        each = [pair[i][column] for pair, i, column in zip(pairs, vector, losses.T, strict=True)]
        chances = chances + chance * np.prod(each, axis=0)
    return 1.0 * losses, chances


def weights(totals, chances, level, measure):
    """Each outcome's weight in VaR or TVaR, which is the weighted sum of the totals."""
    totals, order = totals.round(9), np.argsort(totals, kind="stable")
    var = totals[order][np.argmax(np.cumsum(chances[order]) >= level - 1e-13)]
    on_var = chances * (totals == var) / chances[totals == var].sum()
    if measure == "var":
        return on_var
    above = chances * (totals > var) / (1 - level)
    return above + on_var * (1 - above.sum())


def shares(losses, chances, level, measure="tvar"):
    return weights(losses.sum(axis=1), chances, level, measure) @ losses


def capital(totals, chances, level, measure="tvar"):
    return (weights(totals, chances, level, measure) - chances) @ totals


def side(losses, deductible, limit, share, is_net):
    """Each risk's part in a side of a stop loss, in proportion to its loss."""
    totals = losses.sum(axis=1, keepdims=True)
    ceded = share * np.clip(totals - deductible, 0, limit) / np.where(totals > 0, totals, 1)
    return losses * (1 - ceded if is_net else ceded)


def settle(claims, treaties):
    """(years, treaties) recoveries and reinstatement premiums, a claim at a time as a broker would.

    `claims` is (years, most claims), with 0 where there is none.
    """
    recoveries, premiums = np.zeros((2, len(claims), len(treaties)))
    for k, treaty in enumerate(treaties):
        to_keep = np.full(len(claims), treaty.aggregate_deductible)
        spare = math.inf if treaty.reinstatements is None else treaty.reinstatements * treaty.limit
        cover, spare = np.full(len(claims), treaty.limit), np.full(len(claims), spare)
        for claim in claims.T:
            in_layer = np.clip(claim - treaty.deductible, 0, treaty.limit)
            kept = np.minimum(in_layer, to_keep)
            paid = np.minimum(in_layer - kept, cover)
            reinstated = np.minimum(paid, spare)
            to_keep, spare, cover = to_keep - kept, spare - reinstated, cover - paid + reinstated
            recoveries[:, k] += treaty.share * paid
            premiums[:, k] += treaty.reinstatement_premium * reinstated / treaty.limit
    return recoveries, premiums


def net_and_ceded(claims, treaties):
    recoveries, premiums = (part.sum(axis=1) for part in settle(claims, treaties))
    return claims.sum(axis=1) - recoveries + premiums, recoveries


def tallies(rates, most):
    """Every count of each of some kinds of Poisson event, up to `most` in all, and its chance."""
    counts = [c for c in itertools.product(range(most + 1), repeat=len(rates)) if sum(c) <= most]
    factorials = np.array([math.factorial(n) for n in range(most + 1)], float)
    each = np.power(rates, counts) * np.exp(-np.array(rates)) / factorials[np.array(counts)]
    return np.array(counts), each.prod(axis=1)


def claims_of(counts, amounts):
    """(years, most claims), for those counts of each amount."""
    claims = np.zeros((len(counts), counts.sum(axis=1).max()))
    for year, of_year in zip(claims, counts, strict=True):
        year[: of_year.sum()] = np.repeat(amounts, of_year)
    return claims


def simulated_claims(frequency, severity, years, rng):
    """From SciPy distributions."""
    counts = frequency.rvs(years, random_state=rng)
    claims = severity.rvs((years, counts.max()), random_state=rng)
    return claims * (np.arange(counts.max()) < counts[:, None])
