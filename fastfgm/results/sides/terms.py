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
        return cls(
            checks.number(deductible, "deductible"),
            math.inf if limit == math.inf else checks.positive(limit, "limit"),
            checks.number(checks.positive(share, "share"), "share", 0, 1),
        )

    def ceded(self) -> Response:
        return Response.of_layers(0.0, [self])

    def net(self) -> Response:
        return Response.of_layers(1.0, [self._replace(share=-self.share)])

    def __str__(self) -> str:
        return layer_text(*self)
