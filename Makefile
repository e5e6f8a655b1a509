PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test lint pipelines examples bench faults cassettes live-test

demo: $(VENV)/.product
	@rm -rf examples/.keyctl/sandbox
	$(BIN)/keyctl plan --sandbox -f examples/keys.yaml
	$(BIN)/keyctl apply --sandbox -f examples/keys.yaml --auto-approve
	$(BIN)/keyctl state list --sandbox -f examples/keys.yaml
	$(BIN)/keyctl plan --sandbox -f examples/keys.yaml --detailed-exitcode

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict reconciler
	$(BIN)/lint-imports

# Runs the generated workflows under act, in a network namespace that has only loopback.
pipelines: $(VENV)/.test $(VENV)/.wheels
	$(BIN)/python -m tests.workflows.isolate $(VENV)/wheels

# Writes the example pipelines and the README's picture again.
examples: $(VENV)/.test
	$(BIN)/python -m tests.support.examples

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.run

faults: $(VENV)/.test
	KEYCTL_HISTORIES=2000 $(BIN)/pytest -q -n auto tests/history
	KEYCTL_KILL_STRIDE=1 $(BIN)/pytest -q -n auto tests/execution/test_kills.py tests/endpoints
	KEYCTL_FAULT_SCHEDULES=500 $(BIN)/pytest -q -n auto tests/execution/test_random_faults.py

# Records the client's cassettes again, from the sandbox.
cassettes: $(VENV)/.test
	$(BIN)/pytest tests/cloud/test_lifecycle.py -k recorded --record-mode=rewrite

# Creates, changes and deletes one key in the organization that your credentials belong to.
live-test: $(VENV)/.test
	$(BIN)/python -m tests.cloud.lifecycle

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.wheels: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --wheel-dir $(VENV)/wheels '.[age]' hatchling
	@rm -f $(VENV)/wheels/clickhouse_keyctl-*
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
