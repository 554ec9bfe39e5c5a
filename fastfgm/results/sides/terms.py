"""The terms of a stop loss, and what each of its sides is as a function of the total."""

import math
from typing import NamedTuple

from ... import checks
from ...families.response import Response
from ..display import layer_text


class StopLoss(NamedTuple):
    deductible: float
    limit: float
    share: float

    @classmethod
    def checked(cls, deductible: float, limit: float, share: float) -> "StopLoss":
        """The deductible may be negative, since the total may be."""
        return cls(*checks.layer_terms(deductible, limit, share, -math.inf))

    def ceded(self) -> Response:
        return Response.of_layers(0.0, [self])

    def net(self) -> Response:
        return Response.of_layers(1.0, [self._replace(share=-self.share)])

    def __str__(self) -> str:
        return layer_text(*self)
