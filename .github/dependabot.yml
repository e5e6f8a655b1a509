# Dependabot has not run with this file yet.
version: 2

updates:
  # This entry covers .github/workflows and action.yml. Dependabot cannot see the pin of
  # actions/checkout that `keyctl init` writes, so a test fails when that pin falls behind. Copy the
  # new pin to reconciler/scaffold/github.py, and run `make examples`.
  - package-ecosystem: github-actions
    directory: /
    schedule:
      interval: monthly
    cooldown:
      default-days: 7
    groups:
      actions:
        patterns: ["*"]

  # This entry covers pyproject.toml, but not locks/. The locks must be resolved together, because a
  # pipeline installs several of them into one environment. Renew them with `make lock`, before each
  # release and after a security advisory for a dependency.
  - package-ecosystem: pip
    directory: /
    exclude-paths: ["locks/**"]
    # Leave each lowest version as it is, so that keyctl still installs beside older libraries.
    versioning-strategy: increase-if-necessary
    schedule:
      interval: monthly
    cooldown:
      default-days: 7
