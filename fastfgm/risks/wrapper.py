"""The common part of risks that are built on one other risk."""

import copy
from collections.abc import Callable
from typing import Any, Self

from .base import Request, Risk


class Wrapper(Risk):
    risk: Risk

    def _wrap(self, risk: Risk) -> Self:
        self.__dict__.update(
            risk=risk,
            _discrete=risk._discrete,
            _composite=risk._composite,
            _tabular=risk._tabular,
            _unimodal=risk._unimodal,
            _noise=risk._noise,
        )
        return self

    def _around(self, risk: Risk) -> Self:
        """The same wrapper on another risk."""
        return self if risk is self.risk else copy.copy(self)._wrap(risk)

    def _kind(self) -> Any:
        inner = self.risk._kind()
        alone = isinstance(inner, int) or self._tabular
        return id(self) if alone else (type(self), self._continuous, inner)

    def _approximant(self, request: Request) -> Risk:
        return self._around(self.risk._approximant(request))

    def _with_compounds(self, replace: Callable[[Any], Risk]) -> Risk:
        return self._around(self.risk._with_compounds(replace))

    def _pieces(self) -> Any:
        return self.risk._pieces()

    def _has_quick_mean(self) -> bool:
        return not self._composite and self.risk._has_quick_mean()

    def _detail(self) -> float:
        return self.risk._detail()

    def _tail_index(self) -> Any:
        return self.risk._tail_index()
