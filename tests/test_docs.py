"""The manual's code runs and prints what it says, and the examples and the wheel work."""

import doctest
import inspect
import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastfgm as fgm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_page(page, cli, capsys, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text("utf-8")
    for code in blocks(page, "python"):
        exec(code, names)
        promised = re.findall(r"^(?:print\(.*\)  )?# (.*)", code, re.M)
        assert capsys.readouterr().out.splitlines() == promised
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("fastfgm "):
            status, out, _ = cli(*shlex.split(line)[1:])
            shown = re.search(rf"{re.escape(line)}\n```\n\n```text\n(.*?)```", text, re.S)
            assert status == 0, line
            assert not shown or set(shown[1].splitlines()) <= set(out.splitlines()), line
    for model in blocks(page, "toml"):
        Path("model.toml").write_text(model)
        assert cli("run", "model.toml")[0] == 0
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", ["architecture.md", "method.md", "inversion.md"])
def test_the_code_that_a_page_names_exists(page):
    text = (ROOT / "docs" / "developers" / page).read_text("utf-8")
    names = re.findall(r"`([a-z_]+(?:\.\w+){2,})`", text)
    files = re.findall(r"`(\w+/[\w/]+\.py)`", text)
    assert len(names + files) > 15
    for name in names:
        assert pkgutil.resolve_name(name if name.startswith("fastfgm") else f"fastfgm.{name}")
    for file in files:
        assert any((ROOT / top / file).exists() for top in (".", "fastfgm", "kernels")), file


def test_the_pool_shares_out_exactly_its_loss(capsys):
    pool = runpy.run_path(str(ROOT / "examples" / "pool.py"), run_name="__main__")
    assert pool["bills"].sum() == pytest.approx(pool["loss"])
    assert pool["total"].mean() == pytest.approx(pool["pool"].mean())
    assert "a bad year" in capsys.readouterr().out


@pytest.mark.slow
def test_the_insurer_agrees_with_a_simulation():
    portfolio = fgm.Portfolio.from_file(ROOT / "examples" / "insurer.toml")
    beyond = portfolio.sample(10_000, rng=0).sum(axis=1) > portfolio.aggregate().value_at_risk(0.9)
    assert beyond.mean() == pytest.approx(0.1, abs=0.012)


def test_everything_public_has_a_docstring():
    for name in fgm.__all__:
        public = getattr(fgm, name)
        members = [getattr(public, own) for own in getattr(public, "__all__", ())]
        if inspect.isclass(public) and not issubclass(public, Exception):
            hidden = getattr(public, "__dataclass_fields__", ())  # The class says what they mean.
            found = inspect.getmembers(public)
            members = [own for key, own in found if not key.startswith("_") and key not in hidden]
        assert public.__doc__ and all(map(inspect.getdoc, members)), name


def documented(public):
    """A public object, and then its own public functions and methods."""
    if inspect.ismodule(public):
        return [getattr(public, name) for name in public.__all__]
    members = (getattr(public, name) for name in vars(public) if not name.startswith("_"))
    return [public, *filter(inspect.isroutine, (m for m in members if callable(m)))]


@pytest.mark.parametrize("name", fgm.__all__)
def test_everything_public_is_in_the_reference_with_an_example_that_runs(name, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(ROOT)
    assert f"::: fastfgm.{name}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {"fgm": fgm, "np": np, "pd": pd, "stats": stats}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for member in documented(getattr(fgm, name)):
        test = doctest.DocTestParser().get_doctest(member.__doc__, names, name, None, 0)
        assert test.examples, member
        assert not runner.run(test, clear_globs=False).failed, member
        names = test.globs


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    assert "Euler share of TVaR" in (tmp_path / "api.html").read_text("utf-8")


@pytest.mark.slow
def test_the_wheel_runs_where_nothing_can_be_cached(tmp_path):
    """Neither the install folder nor a home folder takes a cache, as in a read-only install."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = set(archive.namelist())
        archive.extractall(tmp_path / "site")
    assert {"fastfgm/py.typed", "fastfgm_kernels/cuda/markov.cu"} <= shipped
    assert "fastfgm/reports/html/style.css" in shipped
    (tmp_path / "site/fastfgm_kernels/cpu/__pycache__").touch()  # a file, where a folder is wanted
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "HOME": os.devnull}
    environment |= {"XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    code = "import fastfgm.cli as c, fastfgm_kernels as k; print(c.__file__, k.__file__); c.main()"
    arguments = [sys.executable, "-c", code, "run", ROOT / "examples" / "book.csv"]
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.count(str(tmp_path / "site")) == 2 and "873.67" in done.stdout
    assert "compiling" in done.stderr
