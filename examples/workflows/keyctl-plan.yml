# Shows the plan on each pull request, with a read-only key.
name: keyctl-plan

on:
  pull_request:
    paths: ["keys.yaml", ".github/workflows/keyctl-*.yml"]

permissions: {}

concurrency:
  group: keyctl-plan-${{ github.ref }}
  cancel-in-progress: true

jobs:
  plan:
    runs-on: ubuntu-latest
    permissions:
      contents: read
      pull-requests: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          command: plan
          file: "keys.yaml"
          no-rotate: true
          strict: true
          refresh: ${{ github.event.pull_request.head.repo.full_name == github.repository }} # A fork gets no secrets.
          comment: ${{ github.event.pull_request.head.repo.full_name == github.repository }}
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}
