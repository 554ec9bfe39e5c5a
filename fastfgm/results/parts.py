"""The law of a sum whose shares go to the parts of its risks, and not to the risks themselves.

Regions that are hit by the same events are one risk under the copula. Each still gets a share.
"""

import numpy as np
from fastfgm_kernels.arrays import TINY, BoolArray, FloatArray
from fastfgm_kernels.lazy import cached_property

from ..copulas.conditioning import Conditioning
from ..families.records import AtomList, Noise, SecondMoments
from ..methods.event_parts import Outcomes, Split, proportions
from ..methods.law import Law, Sizes, Slack
from ..numerics.queries import Allocation, Estimate, Kind, TailMeasures

_SPLIT_SHARE = 0.5  # Of the tolerance. The rest is for the risks' own shares.


class PartsLaw(Law):
    def __init__(self, whole: Law, split: Split) -> None:
        super().__init__(whole.book, whole.state_law, whole.dispatcher)
        self._whole, self._split = whole, split
        self.method, self.rtol, self.note = whole.method, whole.rtol, whole.note
        self.round_off, self.span = whole.round_off, whole.span

    # The sum itself is that of the risks.

    def curve(self, kind: Kind, x: FloatArray, rtol: float, atol: Slack = 0.0) -> Estimate:
        return self._whole.curve(kind, x, rtol, atol)

    def quantile(self, side: Kind, p: FloatArray) -> Estimate:
        return self._whole.quantile(side, p)

    def fast_path(self, levels: FloatArray) -> TailMeasures | None:
        return self._whole.fast_path(levels)

    def sizes(self) -> Sizes:
        return self._whole.sizes()

    def atoms(self) -> AtomList | None:
        return self._whole.atoms()

    def takes(self, x: FloatArray) -> BoolArray:
        return self._whole.takes(x)

    @property
    def target(self) -> float:
        return self._whole.target

    @property
    def noise(self) -> Noise:
        return self._whole.noise

    @property
    def support(self) -> tuple[float, float]:
        return self._whole.support

    def means(self) -> FloatArray:
        return self._whole.means()

    def variance(self) -> float | None:
        return self._whole.variance()

    def second_moments(self, conditioning: Conditioning) -> SecondMoments:
        return self._whole.second_moments(conditioning)

    def loosened(self, rtol: float) -> "PartsLaw":
        loose = PartsLaw(self._whole.loosened(rtol), self._split)
        loose.rtol = max(rtol, self.rtol)
        return loose

    @property
    def coarsest(self) -> "PartsLaw":
        return PartsLaw(self._whole.coarsest, self._split)

    # Its shares

    @property
    def d(self) -> int:
        return len(self._split.parts)

    @cached_property
    def _of_means(self) -> FloatArray:
        return self._split.of_means()

    def mean_shares(self) -> FloatArray:
        return self._whole.mean_shares()[self._split.risk_of_part] * self._of_means

    def highest_shares(self) -> FloatArray:
        """A stream of events has a greatest total only if it has no loss at all."""
        return np.zeros(self.d)

    def _among_parts(self, of_risks: Allocation, sets: list[Outcomes]) -> Allocation:
        shares, totals = of_risks.shares[:, self._split.risk_of_part], of_risks.shares.sum(axis=1)
        if not len(used := np.flatnonzero(totals)):
            return of_risks._replace(shares=shares)
        sizes = (shares[used] / totals[used, None]).clip(TINY)
        allowed, limit = _SPLIT_SHARE * self.rtol / sizes, self.dispatcher.settings.memory_limit

        def measure(law: Law) -> Estimate:
            chosen = [sets[k] for k in used]
            return proportions(self._split, law.contraction, chosen, allowed, limit)

        found, errors = self._whole.settled(measure, lambda _: 2 * allowed), of_risks.error.copy()
        shares[used] *= found.value
        errors[used] = np.hypot(errors[used], (found.error * sizes).max(axis=1))
        return Allocation(shares, errors, max(of_risks.status, found.status))

    def allocation(self, kind: Kind, x: FloatArray) -> Allocation:
        sets = list(map(Outcomes, x.tolist()))
        if kind is Kind.ABOVE:
            sets = list(map(Outcomes, x.tolist(), self.curve(kind, x, self.rtol).value.tolist()))
        return self._among_parts(self._whole.allocation(kind, x), sets)

    def tail_shares(self, tail: FloatArray, var: FloatArray) -> Allocation:
        sets = list(map(Outcomes, var.tolist(), tail.tolist()))
        return self._among_parts(self._whole.tail_shares(tail, var), sets)
