# Applies on merge, and commits the state and any age-encrypted secrets back.
# Replace your-org/keyctl and the zeros with your copy of keyctl and a commit in it.
name: Apply keys

on:
  push:
    branches: [main]
    paths: [keys.yaml]

permissions: {}

# One run at a time, and never cancelled in the middle. Rotation shares this group.
concurrency:
  group: keyctl-apply
  cancel-in-progress: false

env:
  KEYCTL_SOURCE: git+https://github.com/your-org/keyctl@0000000000000000000000000000000000000000

jobs:
  apply:
    runs-on: ubuntu-latest
    environment: clickhouse-keys
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@11bd71901bbe5b1630ceea73d27597364c9af683 # v4.2.2
        with:
          ref: main # Includes the state that the run before this one committed.
          persist-credentials: true
      - uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
        with:
          python-version: "3.13"
      - run: pip install "clickhouse-keyctl[age] @ $KEYCTL_SOURCE"
      # With exec, a cancellation's signal reaches keyctl, which then saves.
      - run: exec keyctl apply --auto-approve
        env:
          CLICKHOUSE_CLOUD_API_KEY: ${{ secrets.CLICKHOUSE_ADMIN_KEY }}
          CLICKHOUSE_CLOUD_API_SECRET: ${{ secrets.CLICKHOUSE_ADMIN_SECRET }}
      - name: Commit the state
        if: always() # A failed apply has made keys too.
        run: |
          for path in keys.state.json secrets; do
            if [ -e "$path" ]; then git add "$path"; fi
          done
          git diff --cached --quiet && exit 0
          git config user.name 'github-actions[bot]'
          git config user.email 'github-actions[bot]@users.noreply.github.com'
          git commit --message 'Record the applied keys'
          for attempt in 1 2 3; do
            git pull --rebase origin main && git push origin HEAD:main && exit 0
            sleep "$attempt"
          done
          exit 1
