PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test quick answers lint docs bench bench-pytest

demo: $(VENV)/.installed
	$(BIN)/fastfgm run examples/book.csv --copula markov:0.5 --level 0.99 --level 0.995

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --quick -q

answers: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --store-answers -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# Where these two are set, they hold OpenBLAS to slower code than it would pick.
TIMED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python

bench: $(VENV)/.dev
	$(TIMED) -m bench $(ARGS)

bench-pytest: $(VENV)/.dev
	$(TIMED) -m pytest bench $(ARGS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
