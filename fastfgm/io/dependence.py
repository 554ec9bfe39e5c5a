"""Copulas as text, as tables of a model file, and as files of correlations."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..copulas.atoms import Atoms, Table
from ..copulas.base import Copula
from ..copulas.combined import Blocks, Mixture
from ..copulas.exchangeable import END, Exchangeable
from ..copulas.markov import EPD, Independence, Markov
from ..copulas.natural import Natural
from ..copulas.tree import Tree
from ..errors import InputError
from ..fitting.likelihood import fit_copula
from ..fitting.spearman import match_named
from . import cells
from .history import History
from .table import read_table

_PLAIN: dict[str, Callable[[int], Copula]] = {"independence": Independence, "epd": EPD, "end": END}
_KEYS = {
    **dict.fromkeys(_PLAIN, ()),
    "markov": ("alpha",),
    "exchangeable": ("count_pmf", "theta"),
    "atoms": ("vectors", "probabilities"),
    "table": ("pmf",),
    "natural": ("theta", "terms"),
    "tree": ("edges",),
    "blocks": ("blocks",),
    "mixture": ("parts",),
    "spearman": ("matrix",),
    "fit": ("family",),
}


def keyed(table: Any, known: Sequence[str], what: str) -> dict[str, Any]:
    """A model file's table, with its keys in their standard spelling."""
    if not isinstance(table, dict):
        raise InputError(f"{what} must be a table of keys and values, not {str(table)[:40]!r}")
    standard, found = {cells.key(name): name for name in known}, {}
    for name, value in table.items():
        own = standard.get(cells.key(name))
        if own is None or own in found:
            cause = (
                "is given twice" if own else f"is unknown; {checks.suggest(name.lower(), known)}"
            )
            raise InputError(f"{what}: the key {name!r} {cause}")
        found[own] = value
    return found


def values(given: Any) -> Any:
    """Numbers, from any that were written as text, such as "50%"."""
    if isinstance(given, list):
        return [values(item) for item in given]
    return cells.number(given, None if "," in given else ".") if isinstance(given, str) else given


def take(table: dict[str, Any], name: str, what: str) -> Any:
    """Remove the key, however it is spelled, and return its value."""
    for own in table if isinstance(table, dict) else ():
        if cells.key(own) == cells.key(name):
            return table.pop(own)
    raise InputError(f"{what} needs the key {name!r}")


def tables(given: Any, what: str) -> list[dict[str, Any]]:
    if not (given and isinstance(given, list) and all(isinstance(item, dict) for item in given)):
        raise InputError(f"{what} must be a list of tables")
    return [dict(item) for item in given]


def read_spearman(path: Path, names: Sequence[str]) -> Copula:
    """A square of correlations. Names above or beside it may come in any order."""
    table = read_table(path, needs_header=False)
    if not any(map(cells.readings, table.columns[-1])) and len(table.columns) > len(names):
        table.header.insert(0, table.header.pop())  # the names are on the right
        table.columns.insert(0, table.columns.pop())
    labelled = not all(cells.is_blank(c) or cells.readings(c) for c in table.columns[0])
    labelled = labelled or (any(table.header) and len(table.columns) == len(table.lines) + 1)
    table.labels = {0} if labelled else set()
    if (len(table.lines), len(table.columns) - labelled) != (len(names), len(names)):
        found = f"{len(table.lines)} x {len(table.columns) - labelled}"
        raise table.error(None, None, f"the matrix is {found}, but there are {len(names)} risks")
    matrix = np.column_stack([table.numbers(k) for k in range(labelled, len(table.columns))])

    def order(labels: Sequence[Any]) -> list[int] | None:
        keys = [cells.key(label) for label in labels]
        if not any(keys):
            return None
        for name in names:
            if (
                keys.count(cells.key(name)) != 1
                or list(map(cells.key, names)).count(cells.key(name)) > 1
            ):
                hint = checks.suggest(name, map(cells.text_of, labels))
                raise table.error(None, None, f"the risk {name!r} must be named once; {hint}")
        return [keys.index(cells.key(name)) for name in names]

    across, down = order(table.header[labelled:]), order(table.columns[0] if labelled else ())
    plain = list(range(len(names)))
    across, down = across or down or plain, down or across or plain
    matrix = matrix[np.ix_(down, across)]
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # one triangle is enough
    np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=1))
    for i, j in np.argwhere(np.isnan(matrix))[:1].tolist():
        raise table.error(down[i], names[j], "it is empty; write 0 for no correlation")
    try:
        return match_named(matrix, list(names))
    except InputError as error:
        raise table.error(None, None, error) from None


def _from_text(text: str) -> dict[str, Any]:
    kind, colon, argument = (part.strip() for part in text.partition(":"))
    kind = {"independent": "independence"}.get(cells.key(kind), cells.key(kind))
    checks.choice(kind, "copula", [*_PLAIN, "markov", "fit"])
    if kind == "markov" and not argument:
        raise InputError("markov needs its alpha, as in markov:0.5")
    if colon and kind in _PLAIN:
        raise InputError(f"{kind} takes no parameter; write just {kind}")
    return {"type": kind, **({_KEYS[kind][0]: argument} if argument else {})}


def _subsets(given: Any, names: Sequence[str], what: str) -> dict[Any, float]:
    """Terms or edges, each a table of `risks`, by name or by index, and `theta`."""
    found: dict[Any, float] = {}
    for item in tables(given, what):
        own, members = keyed(item, ("risks", "theta"), what), []
        risks = take(own, "risks", what)
        for risk in risks if isinstance(risks, list) else [risks]:
            if isinstance(risk, str) and names.count(checks.choice(risk, "risk", names)) > 1:
                raise InputError(f"{risk!r} stands for several policies; give an index instead")
            members.append(
                names.index(risk) if isinstance(risk, str) else checks.whole(risk, "an index", 0)
            )
        if tuple(members) in found:
            raise InputError(f"{what} gives {risks} twice")
        found[tuple(members)] = values(take(own, "theta", what))
    return found


def copula_from(
    given: Any, names: Sequence[str], folder: Path = Path(), history: History | None = None
) -> Copula:
    """A copula for the named risks, from text such as "markov:0.5" or a model file's table."""
    if isinstance(given, Copula):
        return given
    if not isinstance(given, str | dict):
        raise InputError(f"copula must be a copula or text such as 'epd', not {given!r}")
    spec, d = _from_text(given) if isinstance(given, str) else dict(given), len(names)
    kind = checks.choice(cells.key(take(spec, "type", "a copula")), "copula", _KEYS)
    spec = keyed(spec, _KEYS[kind] or ("type",), f"the {kind} copula")
    if kind in ("exchangeable", "natural") and len(spec) != 1:
        raise InputError(f"the {kind} copula needs exactly one of {' and '.join(_KEYS[kind])}")

    def need(name: str) -> Any:
        return take(spec, name, f"the {kind} copula")

    match kind:
        case "markov":
            return Markov(d, values(need("alpha")))
        case "exchangeable" if "theta" in spec:
            sizes = keyed(spec["theta"], [str(k) for k in range(2, min(d, 10_000) + 1)], "theta")
            return Exchangeable.from_theta(d, {int(k): values(v) for k, v in sizes.items()})
        case "exchangeable":
            return Exchangeable(values(need("count_pmf")))
        case "atoms":
            return Atoms(values(need("vectors")), values(need("probabilities")))
        case "table":
            pmf = checks.numbers(values(need("pmf")), "pmf")
            return Table(pmf.reshape((2,) * d) if pmf.shape == (2**d,) else pmf)
        case "natural":
            return Natural(
                d,
                values(spec["theta"])
                if "theta" in spec
                else _subsets(spec["terms"], names, "terms"),
            )
        case "tree":
            return Tree(d, _subsets(need("edges"), names, "edges"))
        case "blocks":
            blocks, start = [], 0
            for block in tables(need("blocks"), "blocks"):
                end = start + checks.whole(take(block, "size", "each block"), "size")
                if end > d:
                    raise InputError(f"the blocks' sizes add up to more than the {d} risks")
                part = history and History(history.losses[:, start:end], history.columns[start:end])
                blocks.append(copula_from(block, names[start:end], folder, part))
                start = end
            return Blocks(blocks)
        case "mixture":
            parts = tables(need("parts"), "parts")
            weights = [values(take(part, "weight", "each part")) for part in parts]
            return Mixture([copula_from(part, names, folder, history) for part in parts], weights)
        case "spearman":
            matrix = need("matrix")
            if isinstance(matrix, str):
                return read_spearman(folder / matrix, names)
            matrix = checks.numbers(values(matrix), "matrix")
            if matrix.shape != (d, d):
                raise InputError(f"matrix must be {d} x {d}, not of shape {matrix.shape}")
            return match_named(matrix, list(names))
        case "fit":
            if history is None:
                raise InputError("a copula can be fitted only to a history of losses; add --losses")
            return fit_copula(history, cells.key(spec.get("family", "auto")))
    return _PLAIN[kind](d)
