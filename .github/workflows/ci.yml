# Lints and tests keyctl itself. The workflows for keyctl's users are in examples/workflows.
#
# This workflow has not run on GitHub. It has only passed actionlint, zizmor and check-jsonschema.
#
# It leaves out two things:
# - The tests of the API's contract are skipped. They need ClickHouse's OpenAPI document, which is
#   not in this repository.
# - `make pipelines` does not run. It needs a network namespace, and Ubuntu's runners restrict those.
name: ci

on:
  pull_request:
  push:
    branches: [main]

permissions: {}

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  lint:
    name: make lint
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: actions/setup-python@a309ff8b426b58ec0e2a45f0f869d46889d02405 # v6.2.0
        with:
          python-version: "3.11"
      - run: make lint

  test:
    name: make ${{ matrix.target }} on Python ${{ matrix.python }}
    runs-on: ubuntu-24.04 # This image has conda, which a later image may lack.
    timeout-minutes: 60
    permissions:
      contents: read
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.15"] # The oldest and the newest version in pyproject.toml.
        target: [test, test-slow]
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
          fetch-depth: 0 # Some tests install earlier releases from the Git history.
      - uses: actions/setup-python@a309ff8b426b58ec0e2a45f0f869d46889d02405 # v6.2.0
        with:
          python-version: ${{ matrix.python }}
      # The runner has no micromamba, and conda takes the same arguments.
      - name: Install sops, actionlint and the other programs that tests need
        run: make programs MICROMAMBA="$CONDA/bin/conda"
      - name: Run the tests
        run: make "$TARGET"
        env:
          TARGET: ${{ matrix.target }}
          KEYCTL_NEEDS_PROGRAMS: "1" # A test that lacks its program fails, and is not skipped.
