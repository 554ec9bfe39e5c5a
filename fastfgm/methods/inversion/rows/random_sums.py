"""The Laplace transforms of random sums, from those of their claims.

With P the count's generating function and φ the claim's transform, a sum that is measured from a
centre C has the transform exp(s C) P(φ(s)). The error estimates take each such factor to be right
to a few ulps of its value at Re s, so φ must reach P in a form that keeps those digits.

- Many claims make P steep at 1, so φ - 1 is computed directly. Its round-off is absolute, which is
  harmless as long as P(0) is not small beside the slope of P.
- If the count is seldom 0, then P(φ) vanishes with φ. A strong damping takes φ under the round-off
  of 1, or out of the range of floats, and exp(s C) magnifies what was lost. So the claim is
  measured from a centre c of its own, and P is given log φ = log E[exp(-s (X - c))] - s c.
"""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import ComplexArray, FloatArray
from fastfgm_kernels.measures import Arguments, Placement
from fastfgm_kernels.protocol import Backend

from ....families.counts import Count, finite_log, log_one_plus
from ..memory import Cache
from .protocol import Integrand
from .rule import Rule

_SMALL_TRANSFORM = 0.5  # Under this modulus, a transform has more digits than itself less 1.


@dataclass(frozen=True, eq=False)
class RandomSums:
    """Some rows' counts, and the rule of their claims."""

    count: Count
    claim: Rule
    kept: Cache
    """The claims' transforms, which shares need twice more, if they are of long tables."""

    def _claim_centres(self, sum_centres: FloatArray) -> FloatArray:
        """Each claim's mean, or less if the fewest claims of that size would pass the centre."""
        if not self.count.is_seldom_zero:
            return np.zeros(len(sum_centres))
        fewest = np.maximum(np.ravel(self.count.support().low), 1)
        return np.asarray(np.minimum(self.claim.means[0], sum_centres / fewest))

    def transform(
        self, backend: Backend, s: Arguments, placement: Placement, integrand: Integrand
    ) -> ComplexArray:
        """(rows, F): E[exp(-s (S - centre))], for each row's sum S.

        The sum counts as on an atom if every claim is. The weighted transform is minus the
        derivative by s, which is P'(φ) times the claim's weighted transform.
        """
        atoms, weighted = integrand
        count, centres = self.count, self._claim_centres(placement.centres)
        measures = self.claim.atom_measures() if atoms else self.claim.measures
        negligible = placement.negligible / max(float(np.max(count.mean())), 1)

        def of_claim(less: float = 0.0, weighted: bool = False) -> ComplexArray:
            where = placement._replace(centres=centres, less=less, negligible=negligible)
            return backend.download(backend.transforms(measures, where, s, weighted))[:, 0]

        less_one = self.kept.get(key := (s, atoms, backend.name, centres.tobytes()))
        if not isinstance(less_one, np.ndarray):
            less_one = of_claim(less=1.0)
            if not weighted:  # A weighted transform may leave out more terms.
                self.kept.keep(key, less_one, less_one.nbytes)
        # The weighted transform of the claim brings the factor exp(s c) with it.
        log_factor = np.outer(placement.centres - weighted * centres, s.values)
        if count.is_seldom_zero:
            logs = log_one_plus(less_one)
            # About its mean, a claim's transform is at least 1 at real s, by Jensen's inequality.
            if (centres < self.claim.means[0]).any():
                is_small = np.abs(1 + less_one) < _SMALL_TRANSFORM
                logs = np.where(is_small, finite_log(of_claim()), logs)
            logs -= np.outer(centres, s.values)
            values = (count.pgf_slope_at_log if weighted else count.pgf_at_log)(logs, log_factor)
        else:
            values = (count.pgf_slope if weighted else count.pgf)(less_one, log_factor)
        return values * of_claim(weighted=True) if weighted else values
