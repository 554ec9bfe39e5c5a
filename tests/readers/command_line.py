"""Runs of the command on a table, as the readers' tests look at them."""

import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

CASES = Path(__file__).parent / "cases"
_OPTION = re.compile(
    r"--(?:where|unit|set|skip-rows|keep-rows|blanks|weight|ignore|period|amount) "
    r'(?:"[^"]+"|[^\s,;]+)'
)


class Result(NamedTuple):
    output: dict
    notices: str

    @property
    def mean(self):
        return self.output["mean"]

    @property
    def figures(self):
        """The mean, and the first level's VaR and TVaR."""
        level = self.output["levels"][0]
        return self.mean, level["value_at_risk"], level["tvar"]

    @property
    def observed(self):
        level = self.output["observed"][0]
        return self.mean, level["value_at_risk"], level["tvar"]


class Command:
    """A table is a file's path, the name of one of the cases, or lines of text."""

    def __init__(self, cli, folder):
        self._cli, self._folder = cli, folder

    def _call(self, table, options):
        path = CASES / table if isinstance(table, str) and "\n" not in table else table
        if isinstance(path, str):
            path = self._folder / "table.csv"
            path.write_text(table, "utf-8")
        return self._cli("run", path, *shlex.split(options), "--format", "json")

    def run(self, table, options=""):
        status, out, errors = self._call(table, options)
        assert status == 0, errors
        return Result(json.loads(out), errors)

    def refusal(self, table, options=""):
        """The error, without the notices before it."""
        status, out, errors = self._call(table, options)
        assert status == 1 and not out
        return errors[errors.index("fastfgm: error") :]

    def remedies(self, table, options=""):
        """The options that the error suggests, each as it would be typed."""
        return _OPTION.findall(self.refusal(table, options))
