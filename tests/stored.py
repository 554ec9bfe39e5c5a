"""The answers of slow references, which are kept in tests/answers so that tests need not wait.

A test asks for one with `stored(compute)`, where `compute` is the reference itself. So the code
that made each answer stands in the test that uses it. `make answers` runs those again and rewrites
the files, which is needed whenever such a test's inputs change.
"""

import json
from pathlib import Path

import filelock
import numpy as np
import pytest

FOLDER = Path(__file__).parent / "answers"


class Stored:
    """For one case of one test, whose answers are told apart by the order of its calls."""

    def __init__(self, request):
        self._path = FOLDER / f"{request.path.stem.removeprefix('test_')}.json"
        self._case, self._calls = request.node.name, 0
        self._is_storing = request.config.getoption("--store-answers")

    def _all(self):
        return json.loads(self._path.read_text("utf-8")) if self._path.exists() else {}

    def __call__(self, compute):
        self._calls += 1
        key = self._case + (f" #{self._calls}" if self._calls > 1 else "")
        if self._is_storing:
            answer = np.asarray(compute(), float).tolist()
            with filelock.FileLock(FOLDER / ".lock"):
                answers = sorted({**self._all(), key: answer}.items())
                lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in answers)
                self._path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
                return np.array(answer)
        if key not in (answers := self._all()):
            pytest.fail(f"no answer is stored for {key}; run `make answers`")
        return np.array(answers[key])
