PYTHON ?= python3
BIN := .venv/bin

# The tests that run again on the build that users get, whose compiled code checks no index.
UNCHECKED := tests/engine/test_model.py tests/releases \
	tests/cli/orders/test_fast_parser.py tests/cli/output/test_printer.py \
	'tests/ops/drill/test_drill.py::test_a_drill_loses_nothing[repeated-failover]'

.PHONY: demo test test-slow test-lower-bounds lint

demo: .venv/installed
	$(BIN)/twinbook demo

test: .venv/tools-installed
	$(BIN)/pytest -q -n 3 --dist worksteal -m 'not slow'

test-slow: .venv/tools-installed
	NUMBA_BOUNDSCHECK=0 $(BIN)/pytest -q -n 2 --dist worksteal $(UNCHECKED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-lower-bounds:
	$(PYTHON) .ci/lower_bounds.py

lint: .venv/tools-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/tools-installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch .venv/installed $@
