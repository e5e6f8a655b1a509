# Fails when a managed key has been changed outside keyctl, using a read-only key.
# Replace your-org/keyctl and the zeros with your copy of keyctl and a commit in it.
name: Key drift

on:
  schedule:
    - cron: "17 * * * *"
  workflow_dispatch:

permissions: {}

env:
  KEYCTL_SOURCE: git+https://github.com/your-org/keyctl@0000000000000000000000000000000000000000

jobs:
  drift:
    runs-on: ubuntu-latest
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          persist-credentials: false
      - uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
        with:
          python-version: "3.13"
      - run: pip install "clickhouse-keyctl[aws] @ $KEYCTL_SOURCE"
      # Only for state in S3. This role needs to read, and no more.
      - uses: aws-actions/configure-aws-credentials@b47578312673ae6fa5b5096b330d9fbac3d116df # v4.2.1
        with:
          role-to-assume: ${{ vars.KEYCTL_AWS_READ_ROLE }}
          aws-region: ${{ vars.AWS_REGION }}
      - run: keyctl drift --format markdown >> "$GITHUB_STEP_SUMMARY"
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}
