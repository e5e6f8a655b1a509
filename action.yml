name: keyctl
description: Plan, apply, rotate and check ClickHouse Cloud API keys.

inputs:
  command:
    description: plan, apply, rotate, check, revoke, drift or status.
    default: plan
  file:
    description: The manifest, from the repository's root.
    default: keys.yaml
  refresh:
    description: For plan. With false, compare with the state alone, which needs no ClickHouse credentials.
    default: "true"
  no-rotate:
    description: For plan. Leave out scheduled rotations, as this Action's apply does.
    default: "false"
  strict:
    description: For plan. Fail, and not only warn, where the merge is sure to fail.
    default: "false"
  digest:
    description: For apply. Approve the held keys with these digests, or the whole plan with this one.
    default: ""
  replace:
    description: For apply. Replace this leaked key at once, and change no other.
    default: ""
  keys:
    description: For rotate. Rotate these handles now, due or not, with spaces between. Other keys are left alone.
    default: ""
  revoke:
    description: Disable the key with this Key ID, handle or secret now, and do nothing else.
    default: ""
  unmanaged:
    description: For check. What to do about keys that are not in the state, as warn, fail or ignore.
    default: warn
  allow-reenable:
    description: For apply. Handles to bring back although they were cut off, with spaces between.
    default: ""
  allow-command:
    description: For apply and rotate. Run `command` destinations.
    default: "false"
  check-secrets:
    description: For check and status. Also check that each readable destination has its key.
    default: "false"
  comment:
    description: Keep a comment with the plan, and one with its outcome, on the pull request. For check, keep an issue.
    default: "true"
  github-token:
    description: "A token with `pull-requests: write` to comment, and `contents: write` to commit."
    default: ${{ github.token }}

outputs:
  has-changes:
    description: Whether the plan has changes, as true or false.
    value: ${{ steps.run.outputs.has-changes }}
  digest:
    description: The plan's digest, for `keyctl apply --expect`.
    value: ${{ steps.run.outputs.digest }}

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@a309ff8b426b58ec0e2a45f0f869d46889d02405 # v6.2.0
      with:
        python-version: "3.13"
        update-environment: false

    - name: Install keyctl and what the manifest needs
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_FILE: ${{ inputs.file }}
        INPUT_REVOKE: ${{ inputs.revoke }}
        INPUT_CHECK_SECRETS: ${{ inputs.check-secrets }}
        INPUT_TOKEN: ${{ inputs.github-token }}
      run: |
        bash "$GITHUB_ACTION_PATH/locks/install.sh" "$PYTHON" "$RUNNER_TEMP/keyctl"
        bash "$RUNNER_TEMP/keyctl/module" reconciler.pipelines.github prepare

    # With exec, a cancellation's signal reaches keyctl, which then saves.
    - id: run
      name: Run keyctl
      shell: bash
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_FILE: ${{ inputs.file }}
        INPUT_REFRESH: ${{ inputs.refresh }}
        INPUT_NO_ROTATE: ${{ inputs.no-rotate }}
        INPUT_STRICT: ${{ inputs.strict }}
        INPUT_REVOKE: ${{ inputs.revoke }}
        INPUT_UNMANAGED: ${{ inputs.unmanaged }}
        INPUT_DIGEST: ${{ inputs.digest }}
        INPUT_REPLACE: ${{ inputs.replace }}
        INPUT_KEYS: ${{ inputs.keys }}
        INPUT_ALLOW_REENABLE: ${{ inputs.allow-reenable }}
        INPUT_ALLOW_COMMAND: ${{ inputs.allow-command }}
        INPUT_CHECK_SECRETS: ${{ inputs.check-secrets }}
        INPUT_COMMENT: ${{ inputs.comment }}
        INPUT_TOKEN: ${{ inputs.github-token }}
      run: exec bash "$RUNNER_TEMP/keyctl/module" reconciler.pipelines.github run

    - name: Commit what a killed run left
      if: always() && steps.run.outcome != 'skipped' && (inputs.command == 'apply' || inputs.command == 'rotate')
      shell: bash
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_FILE: ${{ inputs.file }}
        INPUT_COMMENT: ${{ inputs.comment }}
        INPUT_TOKEN: ${{ inputs.github-token }}
      run: exec bash "$RUNNER_TEMP/keyctl/module" reconciler.pipelines.github rescue
