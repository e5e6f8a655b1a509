"""Helpers for tests of the AWS region or Vault namespace that a secret is delivered to."""

import pytest

ROTATES_MONTHLY = {"rotation": {"every": "30d"}}
for_vault_and_aws = pytest.mark.parametrize("kind", ["vault", "aws"])


def declare_destination(project, places, kind, block=ROTATES_MONTHLY, **settings):
    """Write a manifest whose only key, `a`, has a destination of this kind with these settings."""
    ((name, usual),) = places.block(kind, "a").items()
    return project.write({"a": {**block, "secret": {name: usual | settings}}})


def use_vault_token(vault, monkeypatch, **options):
    """Give keyctl a new Vault token that may read and write secrets, and return the token."""
    policy = 'path "secret/data/*" {capabilities = ["create", "update", "read"]}'
    vault.sys.create_or_update_acl_policy("delivers", policy)
    made = vault.auth.token.create(policies=["delivers"], **options)["auth"]["client_token"]
    monkeypatch.setenv("VAULT_TOKEN", made)
    return made
