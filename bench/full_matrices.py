"""Whether the error that is stated under quasi-random states covers the true one.

No quadrature reaches a full matrix, so the books are those whose sum is known in closed form:
normal risks under a Gaussian copula, and t risks under a t copula of the same degrees of freedom.
The product is not told so, and takes each as it would any other SciPy law.

    python -m bench.full_matrices [BOOKS [FIRST_SEED]]
"""

import itertools
import signal
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import fastfgm as fgm

_STUDENT_SHARE, _SINGULAR_SHARE = 0.25, 0.1
_BOOKS_A_SHARE = 5  # Shares take most of the time, so only one book in so many has them judged.
_MOST_SECONDS = 15  # A book that takes longer is stopped and counted apart. It needs Unix.
_LEVELS = 0.9, 0.99, 0.995, 0.999


class Outcome(NamedTuple):
    true_error: float
    """The larger of the VaR's and the TVaR's, which is what `error_estimate` is about."""
    stated_error: float
    share_error: float
    """The largest of the shares', relative to the TVaR, or NaN if they were not asked for."""
    has_warned: bool
    description: str


def _matrix(d: int, rng: np.random.Generator) -> np.ndarray:
    is_singular = rng.random() < _SINGULAR_SHARE
    loadings = rng.normal(size=(d, d - 1 if is_singular else rng.integers(2, d + 1)))
    loadings[:, 0] += rng.uniform(0, 2) * np.sqrt(loadings.shape[1]) / 2
    covariances = loadings @ loadings.T
    if not is_singular:
        covariances += np.diag(np.diag(covariances) * rng.uniform(0.2, 2, d))
    return covariances / np.sqrt(np.outer(np.diag(covariances), np.diag(covariances)))


def judge(seed: int, most_risks: int = 30, with_shares: bool = True) -> Outcome:
    rng = np.random.default_rng(seed)
    d = round(np.exp(rng.uniform(np.log(4), np.log(most_risks))))
    matrix, scales, level = _matrix(d, rng), rng.lognormal(0, 0.7, d), rng.choice(_LEVELS)
    centres = scales * rng.uniform(0, 3)
    if rng.random() < _STUDENT_SHARE:
        df = int(rng.integers(5, 13))
        family, shapes, copula = stats.t, [df], fgm.StudentTCopula(matrix, df)
    else:
        family, shapes, copula = stats.norm, [], fgm.GaussianCopula(matrix)
    standard, spread = family(*shapes), np.sqrt(scales @ matrix @ scales)
    quantile = standard.ppf(level)
    tail_mean = standard.expect(lb=quantile, conditional=True)
    var = centres.sum() + spread * quantile
    shares = centres + scales * (matrix @ scales) / spread * tail_mean

    risks = [family(*shapes, *own) for own in zip(centres, scales, strict=True)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        total = fgm.Portfolio(risks, copula).aggregate()
        errors = [
            abs(total.value_at_risk(level) / var - 1),
            abs(total.tvar(level) / shares.sum() - 1),
        ]
        of_shares = np.nan
        if with_shares:
            of_shares = np.abs(total.tvar_allocation(level) - shares).max() / shares.sum()
    stated = total.diagnostics["error_estimate"]
    return Outcome(max(errors), stated, of_shares, bool(caught), f"{copula!r} at {level}")


def _stop(*_: object) -> None:
    raise TimeoutError


def main(books: int = 200, first: int = 0) -> None:
    outcomes: list[Outcome] = []
    seeds = itertools.count(first)
    signal.signal(signal.SIGALRM, _stop)
    while len(outcomes) < books:
        seed, start = next(seeds), time.perf_counter()
        signal.alarm(_MOST_SECONDS)
        try:
            outcomes.append(outcome := judge(seed, with_shares=seed % _BOOKS_A_SHARE == 0))
        except TimeoutError:
            print(f"seed {seed}: stopped", flush=True)
            continue
        finally:
            signal.alarm(0)
        print(
            f"seed {seed}: {outcome.description}; {outcome.true_error:.1e} within "
            f"{outcome.stated_error:.1e}; shares {outcome.share_error:.1e}"
            f"{'; warned' * outcome.has_warned}; {time.perf_counter() - start:.1f} s",
            flush=True,
        )
    covered = sum(outcome.true_error <= outcome.stated_error for outcome in outcomes)
    print(f"The stated error covers the true one in {covered} of {books} books.")
    of_shares = np.nanmax([own.share_error for own in outcomes])
    print(f"The largest error of a share is {of_shares:.1e}.")
    print(f"{sum(outcome.has_warned for outcome in outcomes)} warned.")
    print(f"{next(seeds) - first - books} more were stopped.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
