"""Generates the CI pipelines that `keyctl init` writes, and upgrades those that it has written."""
