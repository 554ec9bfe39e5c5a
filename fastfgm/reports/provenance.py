"""All that is needed to repeat a run: its files, its options, the versions and the copula."""

import platform
import shlex
from collections.abc import Hashable, Sequence
from importlib import metadata
from typing import NamedTuple

from fastfgm_kernels.arrays import FloatArray

from ..copulas.base import Copula, state_law_of
from ..copulas.common_factor.archimedean import ClaytonCopula, GumbelCopula
from ..copulas.common_factor.elliptical import GaussianCopula, StudentTCopula, has_full_matrix
from ..copulas.exchangeable import END
from ..copulas.factor import Factor
from ..copulas.labels import Reordered
from ..copulas.markov import EPD, Independence, Markov
from ..copulas.tree import Tree
from ..portfolio import Portfolio
from ..version import __version__
from .tables import Table

_LIBRARIES = "numpy", "scipy", "numba"
_FEW_RISKS = 12  # Their matrix fits across a page, so it is shown even if one number gives it.
# A matrix of more risks is shown only if it is the copula's own input. A list of so many loadings
# fills some pages, and any longer one is in the book's own file.
_MOST_DERIVED, _MOST_LISTED = 100, 500
_OF_ONE_NUMBER = Independence, EPD, END, Markov, GumbelCopula, ClaytonCopula


class Heading(NamedTuple):
    """What the user says of the report. Each is plain text."""

    title: str | None = None
    currency: str | None = None
    date: str | None = None


class Provenance(NamedTuple):
    heading: Heading
    arguments: Sequence[str]
    """As they were typed, after the command's own name."""
    options: dict[str, object]
    """Those that bear on the figures, with their defaults filled in."""
    files: dict[str, str]
    """The SHA-256 of each, by its path as it was given."""

    def facts(self) -> dict[str, str]:
        libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
        return {
            "command": shlex.join(["fastfgm", *self.arguments]),
            **{name: str(value) for name, value in self.options.items() if value is not None},
            "version": f"fastfgm {__version__}",
            "libraries": f"Python {platform.python_version()}, {libraries}",
        }

    def files_table(self) -> Table:
        return Table("Files", ["file", "SHA-256"], list(self.files.items()))

    def tables(self) -> list[Table]:
        heading = {name: text for name, text in self.heading._asdict().items() if text}
        facts = Table("Run", ["item", "value"], list((heading | self.facts()).items()))
        return [facts, self.files_table()]


def _matrix_table(what: str, names: Sequence[Hashable], matrix: FloatArray) -> Table:
    labels = list(map(str, names))
    rows = [[label, *row] for label, row in zip(labels, matrix.tolist(), strict=True)]
    return Table("Matrix", [what, *labels], rows)


def _tables(copula: Copula, names: Sequence[Hashable]) -> list[Table]:
    if isinstance(copula, Reordered):
        labels = state_law_of(copula.original).labels
        if labels is not None:
            return _tables(copula.original, labels)
    if isinstance(copula, GaussianCopula | StudentTCopula):
        if has_full_matrix(copula) or copula.d <= _MOST_DERIVED:
            return [_matrix_table("the copula's own correlation", names, copula.correlation)]
        return []
    tables = []
    if isinstance(copula, Tree) and copula.edges:
        rows = [[str(names[i]), str(names[j]), theta] for (i, j), theta in copula.edges.items()]
        tables.append(Table("Tree", ["the tree's link from", "to", "θ"], rows))
    if isinstance(copula, Factor) and copula.d <= _MOST_LISTED:
        loadings = list(zip(map(str, names), copula.loadings.tolist(), strict=True))
        tables.append(Table("Loadings", ["risk", "loading"], loadings))
    is_given = tables or isinstance(copula, _OF_ONE_NUMBER)
    if 1 < copula.d <= (_FEW_RISKS if is_given else _MOST_DERIVED):
        tables.append(_matrix_table("the copula's Spearman ρ", names, copula.spearman()))
    return tables


def copula_tables(portfolio: Portfolio) -> list[Table]:
    """The matrix or the tree itself, as it was used after any fit or repair."""
    return _tables(portfolio.copula, portfolio.names)
