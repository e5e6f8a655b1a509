name: keyctl plan
description: Plan ClickHouse Cloud API keys, and show the plan on the pull request.

inputs:
  file:
    description: The manifest, from the repository's root.
    default: keys.yaml
  refresh:
    description: With false, compare with the recorded state alone. That needs no ClickHouse credentials.
    default: "true"
  comment:
    description: Keep one comment for this manifest up to date on the pull request.
    default: "true"
  github-token:
    description: "A token with `pull-requests: write`, for the comment."
    default: ${{ github.token }}

outputs:
  has-changes:
    description: Whether an apply would do anything, as true or false.
    value: ${{ steps.plan.outputs.has-changes }}
  digest:
    description: The plan's digest, for `keyctl apply --expect`.
    value: ${{ steps.plan.outputs.digest }}

# Python runs with -I throughout, so that no file in the pull request can pose as a module.
runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@a26af69be951a213d495a4c3e4e4022e16d87065 # v5.6.0
      with:
        python-version: "3.13"
        update-environment: false
    - name: Make an environment
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: '"$PYTHON" -I -m venv "$RUNNER_TEMP/keyctl"'
    - name: Install keyctl
      shell: bash
      run: '"$RUNNER_TEMP/keyctl/bin/python" -I -m pip install --quiet "${GITHUB_ACTION_PATH}[aws]"'
    - id: plan
      name: Plan
      shell: bash
      env:
        INPUT_FILE: ${{ inputs.file }}
        INPUT_REFRESH: ${{ inputs.refresh }}
        INPUT_COMMENT: ${{ inputs.comment }}
        INPUT_TOKEN: ${{ inputs.github-token }}
      run: '"$RUNNER_TEMP/keyctl/bin/python" -I -m reconciler.github'
