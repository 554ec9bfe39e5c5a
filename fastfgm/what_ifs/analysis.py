"""What a `Distribution` holds of its portfolio, to answer derivatives and what-ifs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from fastfgm_kernels.arrays import FloatArray, IntArray

from ..families.response import Response
from ..results.what_ifs import Candidates, Sensitivities, Target
from .incremental import incremental
from .quotes import Quoter
from .sensitivities import sensitivities
from .subject import Subject


class Analysis:
    """A `WhatIfs`."""

    def __init__(self, subject: Subject, read: Callable[[object], Candidates]) -> None:
        self._subject, self._read, self._quoter = subject, read, Quoter(subject)

    def under(self, response: Response) -> "Analysis":
        return Analysis(replace(self._subject, sides=(*self._subject.sides, response)), self._read)

    def candidates(self, given: object) -> Candidates:
        return self._read(given)

    def sensitivities(self, target: Target) -> Sensitivities:
        return sensitivities(self._subject, target)

    def incremental(self, target: Target, segments: Sequence[IntArray] | None) -> FloatArray:
        return incremental(self._subject, target, segments)

    def quotes(self, target: Target, candidates: Candidates) -> FloatArray:
        return self._quoter.quotes(target, candidates)
