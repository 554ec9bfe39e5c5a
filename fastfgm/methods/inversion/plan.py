"""A plan: all the choices that one evaluation of the sum's Fourier series depends on."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from fastfgm_kernels.arrays import BoolArray, FloatArray

from ...numerics.series import Contour, Lattice
from .cumulants import Cumulants
from .rows.rule import Quadrature


class Region(IntEnum):
    """What a contour is made for. A query tries them in this order, and then only one tail."""

    CLOSE = 0
    """One amount in the body of a rough sum, for which a far shorter period will do."""
    BODY = 1
    """All levels up to about 0.9999."""
    LONG_PERIOD = 2
    """The right tail of a sum with small rows, by a contour like the body's that magnifies next to
    nothing. It is tried before the tail's own, for which every row needs a rule."""
    LEFT_TAIL = 3
    RIGHT_TAIL = 4


class Search(NamedTuple):
    """An enumeration of the likeliest outcomes near one amount."""

    centre: float
    steps: float
    outcomes: int
    """It stops at so many steps or outcomes."""


class History(NamedTuple):
    """What the planner remembers of the plans that led to this one. Evaluation does not read it."""

    excess: float = float("inf")
    """The error over the tolerance, when the series was last made longer."""
    searches_seen: int = 0
    """How many of the plan's searches the next two take account of."""
    vain_searches: int = 0
    """So many in a row have got no further."""
    heaviest_left: float = float("inf")
    """The greatest mass of an outcome that the last one missed."""
    moments_failures: int = 0
    """How often the error of the small rows has been too large."""
    table_excess: float = float("inf")
    """The error of their tables over the tolerance, when those were last made finer."""


@dataclass(frozen=True)
class Plan:
    region: Region
    bottom: float
    top: float
    """The series serves the amounts from `bottom` to `top`."""
    contour: Contour
    cumulants: Cumulants
    """Those that the contour was chosen by, which also bound its aliasing."""
    quadrature: Quadrature
    effort: float
    """The work that the series may grow to, as a multiple of the usual budget."""
    terms: int = 0
    has_atoms: bool = False
    """Whether the sum has atoms that matter in this range."""
    lattice: Lattice | None = None
    """If the atoms lie on one, they have a series of their own, and the other is of the rest."""
    is_all_on_lattice: bool = False
    """If so, there is no rest."""
    lattice_terms: int = 0
    """Those of the atoms' series."""
    searches: tuple[Search, ...] = ()
    history: History = field(default_factory=History)

    def covers(self, x: FloatArray) -> BoolArray:
        return (x >= self.bottom) & (x <= self.top)

    @property
    def wavelength(self) -> float:
        """That of the last term."""
        return self.contour.period / self.terms

    @property
    def nyquist_terms(self) -> int:
        """With so many terms, the series of the atoms on the lattice is exact."""
        return round(self.contour.period / self.lattice.span) // 2 + 1 if self.lattice else 0

    @property
    def atoms_are_exact(self) -> bool:
        return self.lattice is not None and self.lattice_terms >= self.nyquist_terms

    @property
    def is_exact(self) -> bool:
        """Whether no more terms could change anything."""
        return self.is_all_on_lattice and self.atoms_are_exact
