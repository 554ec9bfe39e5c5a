"""The rules of the source that import-linter cannot hold."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted(path for name in ("fastfgm", "kernels") for path in (ROOT / name).rglob("*.py"))
DOCUMENTED = {"_asdict", "_fields", "_make", "_replace", "_getframe", "_exit"}  # as public


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


def borrowed_private_names(code):
    """Those that the code imports, or reads as attributes without defining them."""
    imported, read, defined = set(), set(), set()
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.ImportFrom(names=names):
                imported |= {alias.name for alias in names}
            case ast.Attribute(attr=name, ctx=ast.Load()):
                read.add(name)
            case ast.Attribute(attr=name) | ast.FunctionDef(name=name):
                defined.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
    return set(filter(is_private, imported | (read - defined)))


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("from a import _b", {"_b"}),
        ("risk._cdf(1)", {"_cdf"}),
        ("self._x = 1; other._x", set()),
    ],
)
def test_the_search_for_private_names(code, found):
    assert borrowed_private_names(code) == found


def test_an_underscore_means_this_file_only():
    found = {path: borrowed_private_names(path.read_text("utf-8")) for path in SOURCES}
    assert len(found) > 100
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "path", [own for own in SOURCES if own.stem == "__init__"], ids=lambda path: path.parent.name
)
def test_an_init_file_defines_nothing(path):
    body = ast.parse(path.read_text("utf-8")).body
    assert not [node.name for node in body if isinstance(node, ast.ClassDef | ast.FunctionDef)]
