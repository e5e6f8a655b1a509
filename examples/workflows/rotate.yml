# Rotates the keys that are due, and deletes old keys whose overlap has ended.
# Replace your-org/keyctl and the zeros with your copy of keyctl and a commit in it.
name: Rotate keys

on:
  schedule:
    - cron: "43 9 * * *"
  workflow_dispatch:

permissions: {}

# One run at a time, and never cancelled in the middle. The apply on merge shares this group.
concurrency:
  group: keyctl-apply
  cancel-in-progress: false

env:
  KEYCTL_SOURCE: git+https://github.com/your-org/keyctl@0000000000000000000000000000000000000000

jobs:
  rotate:
    runs-on: ubuntu-latest
    environment: clickhouse-keys
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          ref: main
          persist-credentials: false
      - uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
        with:
          python-version: "3.13"
      - run: pip install "clickhouse-keyctl[aws] @ $KEYCTL_SOURCE"
      - uses: aws-actions/configure-aws-credentials@b47578312673ae6fa5b5096b330d9fbac3d116df # v4.2.1
        with:
          role-to-assume: ${{ vars.KEYCTL_AWS_ROLE }}
          aws-region: ${{ vars.AWS_REGION }}
      - run: exec keyctl rotate --auto-approve
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_ADMIN_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_ADMIN_SECRET }}
