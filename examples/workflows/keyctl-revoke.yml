# Disables a leaked key now. It does not wait for an apply.
name: keyctl-revoke

on:
  workflow_dispatch:
    inputs:
      key:
        description: The leaked key's Key ID or handle, and never its secret
        required: true

permissions: {}

jobs:
  revoke:
    runs-on: ubuntu-latest
    if: github.ref == 'refs/heads/main'
    environment: clickhouse-keys
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          command: revoke
          file: "keys.yaml"
          revoke: ${{ inputs.key }}
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_CLOUD_API_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_CLOUD_API_SECRET }}
