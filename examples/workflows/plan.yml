# Shows the plan on each pull request, using a read-only key.
# Replace your-org/keyctl and the zeros with your copy of keyctl and a commit in it.
name: Plan keys

on:
  pull_request:
    paths: [keys.yaml]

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
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          persist-credentials: false
      # With state in S3, add the AWS step from drift.yml here.
      - uses: your-org/keyctl@0000000000000000000000000000000000000000
        with:
          # A fork gets no secrets, so its plan is --no-refresh, and goes to the job summary.
          refresh: ${{ github.event.pull_request.head.repo.full_name == github.repository }}
          comment: ${{ github.event.pull_request.head.repo.full_name == github.repository }}
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_READ_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_READ_SECRET }}
