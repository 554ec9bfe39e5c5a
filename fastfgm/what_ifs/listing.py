"""All the derivatives of a measure as one table, in the book's order and its user's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.typing import NDArray

from ..results.what_ifs import Sensitivities
from ..risks.inputs import Inputs
from .kinds import Kind
from .subject import Subject

_SAME_LOADING = 1e-12  # A loading whose square is this near an asset correlation was made of it.


class _Lines(NamedTuple):
    """As the fields of `Sensitivities`, but with the risks by their places."""

    risks: IntArray
    parameters: NDArray[np.object_]
    values: FloatArray
    derivatives: FloatArray
    errors: FloatArray
    units: FloatArray

    def take(self, chosen: IntArray) -> "_Lines":
        return _Lines._make(column[chosen] for column in self)


def _lines(kind: Kind, derivatives: FloatArray, errors: FloatArray) -> _Lines:
    parameters = np.empty(len(kind.values), object)
    parameters[:] = kind.parameters()
    errors = np.where(np.isnan(derivatives), np.nan, errors)
    return _Lines(kind.risks, parameters, kind.values, derivatives, errors, kind.units)


def _as_stated(inputs: Inputs, d: int, of_risks: _Lines) -> _Lines:
    """Loadings, as the book's own column has them: one for each row, and perhaps as its square."""
    entries = inputs.of_risks(d)[of_risks.risks]
    is_first = (np.diff(entries, prepend=-1) != 0) | (np.diff(of_risks.values, prepend=np.nan) != 0)
    firsts = np.flatnonzero(is_first)
    lines = of_risks.take(firsts)._replace(
        derivatives=np.add.reduceat(of_risks.derivatives, firsts),
        errors=np.add.reduceat(of_risks.errors, firsts),
    )
    if (squares := inputs.entries.squared_loadings) is None:
        return lines
    loadings, squares = lines.values, squares[entries[firsts]]
    if not np.allclose(loadings**2, squares, _SAME_LOADING, 0):
        return lines
    lines.parameters[:] = "asset_correlation"
    rates = np.divide(1, 2 * loadings, out=np.full(len(loadings), np.nan), where=loadings > 0)
    return lines._replace(
        values=squares,
        derivatives=lines.derivatives * rates,
        errors=lines.errors * rates,
        units=squares,
    )


def listed(
    subject: Subject,
    kinds: Sequence[Kind],
    derivatives: Sequence[FloatArray],
    errors: Sequence[FloatArray],
) -> Sensitivities:
    """The last two have an array for each kind."""
    none, d = np.zeros(0), subject.book.d
    each = [_Lines(np.zeros(0, np.int64), np.zeros(0, object), none, none, none, none)]
    for kind, *found in zip(kinds, derivatives, errors, strict=True):
        lines = _lines(kind, *found)
        if kind.name == "loading" and subject.inputs:
            lines = _as_stated(subject.inputs, d, lines)
        each.append(lines)
    lines = _Lines._make(map(np.concatenate, zip(*each, strict=True)))
    lines = lines.take(np.argsort(np.where(lines.risks < 0, d, lines.risks), kind="stable"))
    names = np.fromiter([*subject.names, None], object, d + 1)
    return Sensitivities(names[lines.risks], *lines[1:], subject.is_approximate)
