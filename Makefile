# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2

# uv installs no bytecode, and the tests start many interpreters.
unexport PYTHONDONTWRITEBYTECODE

BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --editable

.PHONY: run test test-long test-install lint docs race

run: $(VENV)/has-package
	$(BIN)/python -m prlmc_jax

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

test-long: $(VENV)/has-test
	$(BIN)/python -m pytest -m long $(PYTEST_ARGS)

test-install: $(VENV)/has-test
	$(BIN)/python -m pytest -q -p no:cacheprovider --durations=5 -m install tests/test_package.py

docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs site

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

race: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.race $(RACE_ARGS)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/has-package: pyproject.toml | $(BIN)/uv
	$(INSTALL) .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(INSTALL) ".[$*]"
	touch $@
