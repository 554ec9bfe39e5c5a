"""The place that a copula gives a new risk, where it gives one."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from ..errors import InputError
from .base import BuiltInCopula, Copula, state_law_of
from .common_factor.archimedean_law import ArchimedeanLaw
from .common_factor.elliptical import GaussianCopula, Loadings, StudentTCopula, stated_of
from .common_factor.elliptical_law import EllipticalLaw
from .common_factor.structures import OneFactor, Sectors
from .factor import Factor, FactorLaw
from .labels import Reordered, spelling
from .margins import Margin
from .markov import ChainLaw
from .state_law import StateLaw

_WHAT_WOULD = (
    "A new risk joins independence, EPD, Gumbel and Clayton as any other does, a Markov chain at "
    "its end, and a Factor, Gaussian or t copula of loadings by its own loading and sector. "
    "Otherwise build the larger portfolio with its own copula, and take its incremental"
)


class Places(NamedTuple):
    """Those of some new risks, on the common state of a book that has one."""

    loadings: FloatArray
    sectors: IntArray

    def take(self, chosen: IntArray | slice) -> "Places":
        return Places(self.loadings[chosen], self.sectors[chosen])


def stated_loadings(copula: Copula) -> Loadings | None:
    """The loadings of its risks, in their order, if it was built from those."""
    if isinstance(copula, Margin) and (whole := stated_loadings(copula.whole)):
        sectors = None if whole.sectors is None else whole.sectors[copula.risks]
        return whole._replace(loadings=whole.loadings[copula.risks], sectors=sectors)
    if isinstance(copula, Reordered) and (whole := stated_loadings(copula.original)):
        labels = map(spelling, state_law_of(copula.original).labels or ())
        place = {label: k for k, label in enumerate(labels)}
        order = [place[spelling(name)] for name in copula.names]
        sectors = None if whole.sectors is None else whole.sectors[order]
        return whole._replace(loadings=whole.loadings[order], sectors=sectors)
    if isinstance(copula, Factor):
        return Loadings(copula.loadings)
    if isinstance(copula, GaussianCopula | StudentTCopula):
        stated = stated_of(copula)
        return stated if isinstance(stated, Loadings) else None
    return None


def stated_places(
    copula: Copula, risks: IntArray
) -> tuple[FloatArray | None, list[Hashable] | None]:
    """The loadings of some of its risks and the names of their sectors, where it has those."""
    if (stated := stated_loadings(copula)) is None:
        return None, None
    if stated.sectors is None:
        return stated.loadings[risks], None
    return stated.loadings[risks], [stated.names[k] for k in stated.sectors[risks].tolist()]


def _innermost(copula: Copula) -> Copula:
    if isinstance(copula, Margin | Reordered):
        return _innermost(copula.whole if isinstance(copula, Margin) else copula.original)
    return copula


def has_alike_places(copula: Copula) -> bool:
    """Whether it is the same rule for any number of risks, none of which has terms of its own."""
    law, inner = state_law_of(copula), state_law_of(_innermost(copula))
    # A chain that has lost some of its inner risks is no longer one.
    is_whole = type(law) is type(inner) or law.d == 1
    return is_whole and isinstance(inner, ChainLaw | ArchimedeanLaw)


class Extension:
    """One copula, as it extends to new risks."""

    def __init__(self, copula: Copula) -> None:
        self._law, self._inner = state_law_of(copula), state_law_of(_innermost(copula))
        self._stated = stated_loadings(copula)
        if not (has_alike_places(copula) or self._stated):
            raise InputError(f"{copula!r} gives a new risk no place. {_WHAT_WOULD}")

    def places(
        self,
        names: Sequence[Hashable],
        loadings: FloatArray | None,
        sectors: Sequence[Hashable] | None,
    ) -> Places:
        """From what the new risks state. A loading that all the book has is the default."""
        count, stated = len(names), self._stated
        if stated is None:
            state = self._inner.common_state()
            alike = 0.0 if state is None else state.loadings[0]
            return Places(np.full(count, alike), np.zeros(count, np.int64))
        given = np.full(count, np.nan) if loadings is None else loadings.copy()
        if (is_missing := np.isnan(given)).any():
            if np.ptp(stated.loadings):
                raise InputError(
                    f"the candidate {names[int(is_missing.argmax())]!r} has no loading, and the "
                    "book's risks have different ones; give the candidates a column loading"
                )
            given[is_missing] = stated.loadings[0]
        if len(stated.names) < 2:
            return Places(given, np.zeros(count, np.int64))
        number = {spelling(name): k for k, name in enumerate(stated.names)}
        found = np.array([number.get(spelling(own), -1) for own in sectors or [None] * count])
        for k in np.flatnonzero(found < 0)[:1].tolist():
            known = ", ".join(map(repr, stated.names))
            fault = (
                f"is in the sector {sectors[k]!r}" if sectors and sectors[k] else "has no sector"
            )
            raise InputError(
                f"the candidate {names[k]!r} {fault}; give it a column sector with one of {known}"
            )
        return Places(given, found)

    def joined(self, places: Places) -> StateLaw:
        """The law of the book's risks, and then those."""
        law, stated, d = self._inner, self._stated, self._law.d + len(places.loadings)
        if stated is None:
            return replace(law if self._law.d == 1 else self._law, d=d, labels=None)
        loadings = np.append(stated.loadings, places.loadings)
        if isinstance(law, FactorLaw):
            return FactorLaw(d, loadings, order=law.order)
        assert isinstance(law, EllipticalLaw)
        if stated.sectors is None:
            return EllipticalLaw(d, OneFactor(loadings), law.df)
        used, sectors = np.unique(np.append(stated.sectors, places.sectors), return_inverse=True)
        among = (
            stated.among if isinstance(stated.among, float) else stated.among[np.ix_(used, used)]
        )
        return EllipticalLaw(d, Loadings(loadings, sectors, (), among).structure(), law.df)

    def copula(self, places: Places) -> Copula:
        """That of the same law as `joined`."""
        return BuiltInCopula(self.joined(places))

    def suits_own_states(self, places: Places) -> bool:
        """Whether the states that were made for the book alone serve risks in those places too."""
        law, stated = self._law, self._stated
        if law.d == 1 or stated is None:
            return law.d > 1
        if isinstance(law, FactorLaw):
            return bool(law.loadings.any())
        if not isinstance(law, EllipticalLaw) or not isinstance(law.structure, OneFactor | Sectors):
            return False
        structure = law.structure
        none = np.zeros(law.d, np.int64)
        sectors = structure.sectors if isinstance(structure, Sectors) else none
        is_as_stated = np.array_equal(sectors, none if stated.sectors is None else stated.sectors)
        is_as_stated &= np.array_equal(structure.loadings, stated.loadings)
        is_within = np.abs(places.loadings).max() <= np.abs(stated.loadings).max()
        return bool(is_as_stated and is_within and places.sectors.max() <= sectors.max())
