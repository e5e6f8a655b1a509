PYTHON ?= python3
VENV ?= .venv
MICROMAMBA ?= micromamba
BIN := $(VENV)/bin
PROGRAMS := $(VENV)/programs
export PATH := $(abspath $(BIN)):$(abspath $(PROGRAMS))/bin:$(PATH)

.PHONY: demo test test-slow coverage lint programs pipelines lock examples bench faults compare \
  cassettes live-test

demo: $(VENV)/.product
	@rm -rf examples/.keyctl/sandbox
	$(BIN)/keyctl plan --sandbox -f examples/keys.yaml
	$(BIN)/keyctl apply --sandbox -f examples/keys.yaml --auto-approve
	$(BIN)/keyctl state list --sandbox -f examples/keys.yaml
	$(BIN)/keyctl plan --sandbox -f examples/keys.yaml --detailed-exitcode

# Many tests start keyctl as a process, so it is compiled once beforehand.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q reconciler
	$(BIN)/pytest -n 4 --dist worksteal -m "not slow"

# The tests that `make test` leaves out. tests/conftest.py says which they are.
test-slow: $(VENV)/.test
	$(BIN)/python -m compileall -q reconciler
	$(BIN)/pytest -n 4 --dist worksteal -m slow

# Runs the tests, and lists the lines and the branches that none of them reaches.
coverage: $(VENV)/.test
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -n 4 --dist worksteal
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict reconciler
	$(BIN)/mypy --strict -m tests.live.command -m tests.live.replay
	$(BIN)/mypy --strict --platform win32 --cache-dir .mypy_cache/win32 reconciler
	$(BIN)/lint-imports

# Installs the programs that some tests need. It needs micromamba, or conda with MICROMAMBA=conda.
CONDA_PACKAGES := act actionlint go-sops nodejs openssh rsync
CONDA_PROGRAMS := $(addprefix $(PROGRAMS)/bin/,act actionlint sops node sshd rsync)
MISSING_PROGRAMS := $(filter-out $(wildcard $(CONDA_PROGRAMS)),$(CONDA_PROGRAMS))
# `create` would empty a folder that already has some of the programs.
CONDA_COMMAND := $(if $(wildcard $(PROGRAMS)/conda-meta),install,create)
programs: | $(BIN)/python
ifneq ($(MISSING_PROGRAMS),)
	$(MICROMAMBA) $(CONDA_COMMAND) --quiet --yes --prefix $(abspath $(PROGRAMS)) \
	  --override-channels --channel conda-forge $(CONDA_PACKAGES)
endif
	test -x $(PROGRAMS)/bin/gitlab-ci-local || npm install --silent --global --ignore-scripts \
	  --prefix $(PROGRAMS) gitlab-ci-local@4.75.1

# Runs the generated pipelines, in a network namespace that has only loopback.
pipelines: $(VENV)/.test $(VENV)/.wheels
	$(BIN)/python -m tests.pipelines.runners.isolate $(VENV)/wheels

# Renews the locks that the pipelines install from.
lock: $(VENV)/.test
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/python -m tests.support.locks

# Writes the example pipelines and the README's picture again.
examples: $(VENV)/.test
	$(BIN)/python -m tests.support.examples

bench: $(VENV)/.test
	$(BIN)/python -m compileall -q reconciler
	$(BIN)/python -m benchmarks.run

faults: $(VENV)/.test
	KEYCTL_HISTORIES=2000 $(BIN)/pytest -q -n auto tests/history
	KEYCTL_KILL_STRIDE=1 $(BIN)/pytest -q -n auto tests/execution/test_kills.py \
	  tests/execution/test_query_endpoint_rotation.py tests/planning/test_query_endpoints.py \
	  tests/planning/test_query_endpoints_with_edits.py
	KEYCTL_FAULT_SCHEDULES=500 $(BIN)/pytest -q -n auto tests/execution/test_random_faults.py

# Compares the working tree's behaviour with a commit's: make compare COMMIT=main HISTORIES=50
# SEED, and with it STEP, run one history or one situation again. JOBS sets how many processes run.
compare: $(VENV)/.test
	$(BIN)/python -m tests.comparison $(COMMIT:%=--commit=%) $(HISTORIES:%=--histories=%) \
	  $(SEED:%=--seed=%) $(STEP:%=--step=%) $(JOBS:%=--jobs=%)

# Records the cassettes of the client and of the live test again, from the sandbox.
cassettes: $(VENV)/.test
	$(BIN)/pytest tests/cloud/test_key_lifecycle.py -k recorded --record-mode=rewrite
	$(BIN)/python -m tests.support.live

# Tries docs/api-assumptions.md, with short-lived keys in your credentials' organization.
# YES=1 agrees without being asked. RECORD=1 also writes a scrubbed cassette.
# Both count only on make's command line, so that a stray environment variable cannot agree.
YES :=
RECORD :=
live-test: $(VENV)/.test
	@$(BIN)/python -m tests.live $(if $(filter 1,$(YES)),--yes) $(if $(filter 1,$(RECORD)),--record)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.wheels: locks/base.txt locks/cli.txt locks/age.txt | $(BIN)/python
	$(BIN)/python -m pip download --quiet --dest $(VENV)/wheels --no-deps $(addprefix -r ,$^)
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
