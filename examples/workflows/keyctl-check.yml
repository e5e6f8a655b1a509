# Fails when a key was changed outside keyctl, or someone must act.
name: keyctl-check

on:
  schedule:
    - cron: "17 */4 * * *"
  workflow_dispatch:

permissions: {}

jobs:
  drift:
    runs-on: ubuntu-latest
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          command: drift
          file: "keys.yaml"
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}

  status:
    runs-on: ubuntu-latest
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          command: status
          file: "keys.yaml"
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}
