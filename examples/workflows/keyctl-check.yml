# Fails, and keeps an issue open, while the manifest is not in force.
name: keyctl-check

on:
  schedule:
    - cron: "17 */4 * * *"
  workflow_dispatch:

permissions: {}

jobs:
  check:
    runs-on: ubuntu-latest
    permissions:
      contents: read
      issues: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          command: check
          file: "keys.yaml"
          unmanaged: fail
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}
