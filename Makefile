PYTHON ?= python3
CASES ?= 2000
PAPERS := correlated_rest rest_markov series_standby warm_cold_interchange
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist worksteal
# Without bytecode, each of the tests' many processes would compile derive again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: example quick test soak lint generated vendor benchmark

example: .venv/.installed
	$(BIN)/derive build models/series_standby.toml

quick: .venv/.tools
	$(PYTEST) -m "not slow and not needs"

test: .venv/.tools
	$(PYTEST)

soak: .venv/.tools
	DERIVE_CASES=$(CASES) $(PYTEST)

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: .venv/.installed
	$(BIN)/derive build $(PAPERS:%=models/%.toml) > /dev/null

vendor: .venv/.installed
	$(BIN)/python -m pip install --quiet brotli
	$(BIN)/python vendor/build.py

benchmark: .venv/.installed
	$(BIN)/python -m pip install --quiet -e ".[benchmark]"
	$(BIN)/python -m benchmarks

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.tools: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch .venv/.installed $@
