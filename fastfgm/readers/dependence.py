"""Copulas as text, such as "markov:0.5", and as tables of a model file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .. import checks
from ..copulas.atoms import Atoms, Table
from ..copulas.base import Copula, checked_order, order_of
from ..copulas.bernstein import Bernstein
from ..copulas.combined import Blocks, Mixture
from ..copulas.exchangeable import END, Exchangeable
from ..copulas.factor import Factor
from ..copulas.markov import EPD, Independence, Markov
from ..copulas.natural import Natural
from ..copulas.tree import Tree
from ..errors import InputError
from ..fitting.fits import fit_copula
from ..fitting.spearman import match_named
from ..numerics.order_statistics import FGM
from . import cells, common_factors
from .copula_tables import Context, Spec
from .correlations import read_spearman
from .model_keys import Toml, TomlTable, keyed, tables, take, values
from .outcomes import History

_LARGEST_SUBSET = 10_000  # that an exchangeable θ may name; each size is a key to be spelled out


def _subsets(given: Toml, names: Sequence[str], what: str) -> dict[Toml, float]:
    """Terms or edges, each a table of `risks`, by name or by index, and `theta`."""

    def index(risk: Toml) -> int:
        if not isinstance(risk, str):
            return checks.whole(risk, "an index", 0)
        if names.count(checks.choice(risk, "risk", names)) > 1:
            raise InputError(f"{risk!r} stands for several policies; give an index instead")
        return names.index(risk)

    found = {}
    for item in tables(given, what):
        own = keyed(item, ("risks", "theta"), what)
        risks = take(own, "risks", what)
        members = tuple(map(index, risks if isinstance(risks, list) else [risks]))
        if members in found:
            raise InputError(f"{what} gives {risks} twice")
        found[members] = values(take(own, "theta", what))
    return found


def _markov(spec: Spec, context: Context) -> Copula:
    return Markov(context.d, values(spec.need("alpha")), spec.order(context) or FGM)


def _factor(spec: Spec, context: Context) -> Copula:
    if_missing = "factor needs a loading, as in factor:0.5, or a column loading in the book"
    return Factor(spec.loadings(context, if_missing), spec.order(context) or FGM)


def _bernstein(spec: Spec, context: Context) -> Copula:
    if "ranks" in spec.keys or "probabilities" in spec.keys:
        ranks, probabilities = values(spec.need("ranks")), values(spec.keys.get("probabilities"))
        own_order = spec.order(replace(context, order=None))  # the ranks mean nothing at another
        return Bernstein(ranks, probabilities, own_order or FGM)
    if context.history is None:
        raise InputError("bernstein takes its ranks from a history of losses; add --losses")
    return Bernstein.from_losses(context.history.even_losses(), spec.order(context))


def _exchangeable(spec: Spec, context: Context) -> Copula:
    if spec.either("count_pmf", "theta"):
        return Exchangeable(values(spec.need("count_pmf")))
    sizes = [str(k) for k in range(2, min(context.d, _LARGEST_SUBSET) + 1)]
    thetas = keyed(spec.need("theta"), sizes, "theta")
    return Exchangeable.from_theta(context.d, {int(k): values(own) for k, own in thetas.items()})


def _atoms(spec: Spec, context: Context) -> Copula:
    return Atoms(values(spec.need("vectors")), values(spec.need("probabilities")))


def _table(spec: Spec, context: Context) -> Copula:
    pmf = checks.numbers(values(spec.need("pmf")), "pmf")
    return Table(pmf.reshape((2,) * context.d) if pmf.shape == (2**context.d,) else pmf)


def _natural(spec: Spec, context: Context) -> Copula:
    if spec.either("theta", "terms"):
        return Natural(context.d, values(spec.need("theta")))
    return Natural(context.d, _subsets(spec.need("terms"), context.names, "terms"))


def _tree(spec: Spec, context: Context) -> Copula:
    return Tree(
        context.d, _subsets(spec.need("edges"), context.names, "edges"), spec.order(context) or FGM
    )


def _blocks(spec: Spec, context: Context) -> Copula:
    blocks, start, history = [], 0, context.history
    for block in tables(spec.need("blocks"), "blocks"):
        end = start + checks.whole(take(block, "size", "each block"), "size")
        if end > context.d:
            raise InputError(f"the blocks' sizes add up to more than the {context.d} risks")
        part = history and History(
            history.losses[:, start:end], history.columns[start:end], history.weights
        )
        factors = context.factors.part(slice(start, end))
        own = replace(context, names=context.names[start:end], history=part, factors=factors)
        blocks.append(_built(block, own))
        start = end
    return Blocks(blocks)


def _mixture(spec: Spec, context: Context) -> Copula:
    parts = tables(spec.need("parts"), "parts")
    weights = [values(take(part, "weight", "each part")) for part in parts]
    return Mixture([_built(part, context) for part in parts], weights)


def _spearman(spec: Spec, context: Context) -> Copula:
    given, d, order = spec.need("matrix"), context.d, spec.order(context) or FGM
    if isinstance(given, str):
        return read_spearman(context.folder / given, context.names, order)
    matrix = checks.numbers(values(given), "matrix")
    if matrix.shape != (d, d):
        raise InputError(f"matrix must be {d} x {d}, not of shape {matrix.shape}")
    return match_named(matrix, list(context.names), order)


def _fit(spec: Spec, context: Context) -> Copula:
    if context.history is None:
        raise InputError("a copula can be fitted only to a history of losses; add --losses")
    return fit_copula(context.history, _standard(spec.keys.get("family", "auto")))


class _Type(NamedTuple):
    build: Callable[[Spec, Context], Copula]
    keys: tuple[str, ...] = ()


_TYPES = {
    "independence": _Type(lambda _, context: Independence(context.d)),
    "epd": _Type(lambda spec, context: EPD(context.d, spec.order(context) or FGM), ("order",)),
    "end": _Type(lambda _, context: END(context.d)),
    "markov": _Type(_markov, ("alpha", "order")),
    "factor": _Type(_factor, ("loadings", "order")),
    "bernstein": _Type(_bernstein, ("ranks", "probabilities", "order")),
    "exchangeable": _Type(_exchangeable, ("count_pmf", "theta")),
    "atoms": _Type(_atoms, ("vectors", "probabilities")),
    "table": _Type(_table, ("pmf",)),
    "natural": _Type(_natural, ("theta", "terms")),
    "tree": _Type(_tree, ("edges", "order")),
    "blocks": _Type(_blocks, ("blocks",)),
    "mixture": _Type(_mixture, ("parts",)),
    "spearman": _Type(_spearman, ("matrix", "order")),
    "fit": _Type(_fit, ("family",)),
    "gaussian": _Type(common_factors.elliptical, common_factors.ELLIPTICAL_KEYS),
    "t": _Type(common_factors.elliptical, ("df", *common_factors.ELLIPTICAL_KEYS)),
    "gumbel": _Type(common_factors.gumbel, ("theta",)),
    "clayton": _Type(common_factors.clayton, ("theta", "flipped")),
    "flipped-clayton": _Type(common_factors.clayton, ("theta",)),
}
_AS_TEXT: dict[str, tuple[str, ...]] = {
    "independence": (),
    "epd": (),
    "end": (),
    "markov": ("alpha",),
    "factor": ("loadings",),
    "bernstein": (),
    "fit": ("family",),
    "gaussian": ("loadings",),
    "t": ("df", "loadings"),
    "gumbel": ("theta",),
    "clayton": ("theta",),
    "flipped-clayton": ("theta",),
}
"""The types that have a short form, each with the keys that may follow it after colons."""

_EXAMPLES = {"markov": "0.5", "t": "4", "gumbel": "1.5", "clayton": "1", "flipped-clayton": "1"}
"""For the types whose first key must be given."""

_SPELLINGS = {
    "independent": "independence",
    "normal": "gaussian",
    "studentt": "t",
    "flippedclayton": "flipped-clayton",
}


def _standard(name: Toml) -> str:
    return _SPELLINGS.get(cells.key(name), cells.key(name))


def table_of(text: str) -> TomlTable:
    """A copula's short form as its table."""
    name, *arguments = (part.strip() for part in text.split(":"))
    keys = _AS_TEXT[kind := checks.choice(_standard(name), "copula", _AS_TEXT)]
    if kind in _EXAMPLES and not any(arguments[:1]):
        raise InputError(f"{kind} needs its {keys[0]}, as in {kind}:{_EXAMPLES[kind]}")
    if arguments and not keys:
        more = ", with --order for its order" if "order" in _TYPES[kind].keys else ""
        raise InputError(f"{kind} takes no parameter; write just {kind}{more}")
    if len(arguments) > len(keys):
        raise InputError(
            f"{text!r} has too many parts; write {':'.join([kind, *map(str.upper, keys)])}"
        )
    return {"type": kind} | {
        key: value for key, value in zip(keys, arguments, strict=False) if value
    }


def takes_order(text: str) -> bool:
    return "order" in _TYPES[table_of(text)["type"]].keys


def takes_correlations(text: str) -> bool:
    """Whether it names a Gaussian or t copula."""
    return _standard(text.partition(":")[0]) in ("gaussian", "t")


def uses_loadings(given: Toml) -> bool:
    """Whether a copula, as text or as a table, reads a book's column of them."""
    table = table_of(given) if isinstance(given, str) else given
    if not isinstance(table, dict):
        return False
    keys = {cells.key(name): value for name, value in table.items()}
    parts = keys.get("blocks") or keys.get("parts") or []
    has_its_own = keys.keys() & {"loadings", *common_factors.MATRIX_KEYS}
    takes_them = "loadings" in _TYPES[_standard(keys["type"])].keys
    return any(map(uses_loadings, parts)) or (takes_them and not has_its_own)


def copula_from(given: Copula | str | TomlTable, context: Context) -> Copula:
    copula = _built(given, context)
    if context.order is not None and order_of(copula) != checked_order(context.order):
        raise InputError(
            f"{copula!r} cannot be given the order {context.order}; an order applies to the "
            "copulas epd, markov, factor, bernstein and tree, and to --spearman"
        )
    return copula


def _built(given: Copula | str | TomlTable, context: Context) -> Copula:
    if isinstance(given, Copula):
        return given
    if not isinstance(given, str | dict):
        raise InputError(f"copula must be a copula or text such as 'epd', not {given!r}")
    table = table_of(given) if isinstance(given, str) else dict(given)
    kind = checks.choice(_standard(take(table, "type", "a copula")), "copula", _TYPES)
    build, keys = _TYPES[kind]
    return build(Spec(kind, keyed(table, keys or ("type",), f"the {kind} copula")), context)
