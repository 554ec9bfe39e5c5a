"""The convex order of two sums, through their stop-loss transforms."""

import math

import numpy as np
from scipy import special

from ..errors import InputError
from ..methods.law import Law


def convex_order(first: Law, second: Law) -> str:
    laws = first, second
    means = [law.book.total(law.means()) for law in laws]
    if math.inf in means:
        raise InputError("the convex order needs finite means; cap the heavy risks with a Layer")
    if abs(means[0] - means[1]) > 1e-10 * max(means):
        return "not ordered"
    # Two transforms are furthest apart where the cdfs cross, so retentions follow the quantiles.
    tails = special.expit(np.linspace(-16.1, 0, 24))
    marks = [law.quantile(kind, tails)[0] for law in laws for kind in ("below", "above")]
    knots = np.unique(np.concatenate(marks))
    retentions = np.interp(np.arange(0, len(knots) - 0.99, 1 / 8), np.arange(len(knots)), knots)
    for law in laws:  # on a lattice the transform is straight between cells, so all are checked
        span = law.describe()["span"] if law.method == "lattice" else None
        if span and knots[-1] - knots[0] < 2e6 * span:
            cells = np.arange(math.floor(knots[0] / span), math.ceil(knots[-1] / span) + 1)
            retentions = np.append(retentions, cells * span)
    slack = 1e-13 * means[0]
    (one, one_error), (two, two_error) = (
        law.curve("excess", retentions, law.rtol, slack) for law in laws
    )
    noise = one_error + two_error + slack + abs(means[0] - means[1])
    above, below = (one - two > noise).any(), (two - one > noise).any()
    return ("not ordered" if below else "larger") if above else ("smaller" if below else "equal")
