"""The values of the sum's law at given amounts."""

from dataclasses import dataclass

import numpy as np
from fastfgm_kernels.arrays import BoolArray, FloatArray, IntArray

from ....numerics.queries import Kind
from ..errors.kinds import Errors
from ..estimate import estimate
from ..expansion import Expansion
from ..solve import Answers

# Of the tolerance. If the irreducible error takes more, further terms would gain too little.
_IRREDUCIBLE_SHARE = 0.7


def is_irreducible(errors: Errors, allowed: FloatArray) -> BoolArray:
    irreducible = errors.irreducible
    return (irreducible > _IRREDUCIBLE_SHARE * allowed) & (irreducible >= errors.reducible)


def on_atoms(expansion: Expansion, x: FloatArray) -> FloatArray:
    """Amounts that only the round-off of raising a signed sum has moved off an atom, put back."""
    origin = expansion.pilot.book.origin
    if not (origin.amount and expansion.plan.has_atoms):
        return x
    atoms = expansion.nearest_atoms(x)
    return np.where(np.abs(atoms - x) <= origin.round_off, atoms, x)


@dataclass
class CurveQuery:
    kind: Kind
    x: FloatArray
    rtol: float
    atol: FloatArray
    """For each amount, an absolute error that is good enough."""
    shape: tuple[int, ...] = ()
    uses_enumeration: bool = True

    @property
    def name(self) -> str:
        return self.kind.label

    def read(self, expansion: Expansion, chosen: IntArray) -> Answers:
        value, errors = estimate(expansion, self.kind, on_atoms(expansion, self.x[chosen]))
        allowed = np.maximum(self.rtol * value, self.atol[chosen])
        return Answers(value, errors, allowed, is_irreducible(errors, allowed), self.x[chosen])
