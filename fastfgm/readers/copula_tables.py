"""A copula's table in a model file, and what it is being built for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from .. import checks
from ..copulas.base import checked_order
from ..errors import InputError
from .factor_columns import FactorColumns
from .model_keys import Toml, TomlTable, take, values
from .outcomes import History


@dataclass(frozen=True)
class Context:
    """What a copula is being built for."""

    names: Sequence[str]
    folder: Path
    """Where the files that it names are."""
    history: History | None
    factors: FactorColumns
    order: int | None = None
    """It replaces that of each copula which has one."""

    @property
    def d(self) -> int:
        return len(self.names)


class Spec(NamedTuple):
    """A copula's table, without its type."""

    kind: str
    keys: TomlTable

    def need(self, name: str) -> Toml:
        return take(self.keys, name, f"the {self.kind} copula")

    def order(self, context: Context) -> int | None:
        given = self.keys.get("order") if context.order is None else context.order
        return None if given is None else checked_order(values(given))

    def either(self, first: str, second: str) -> bool:
        """Whether it is the first that is given."""
        if len(self.keys) != 1:
            raise InputError(f"the {self.kind} copula needs exactly one of {first} and {second}")
        return first in self.keys

    def switch(self, name: str) -> bool:
        if not isinstance(given := self.keys.get(name, False), bool):
            raise InputError(f"{name} must be true or false, not {given!r}")
        return given

    def loadings(self, context: Context, if_missing: str) -> FloatArray:
        """Its own, or else the book's column. `if_missing` is the error if it has neither."""
        if "loadings" in self.keys:
            loadings = checks.numbers(values(self.need("loadings")), "loadings")
            if loadings.ndim and loadings.shape != (context.d,):
                raise InputError(f"give one loading for all risks, or a list of {context.d}")
            return np.broadcast_to(loadings, context.d)
        if (column := context.factors.loadings) is None:
            raise InputError(if_missing)
        for k in np.flatnonzero(np.isnan(column))[:1].tolist():
            raise InputError(f"{context.names[k]!r} has no loading; write 0 if it is independent")
        return column
