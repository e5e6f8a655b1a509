import uuid

import pytest

from tests.support.destinations import Destinations


@pytest.fixture
def places(project, aws, vault, github):
    return Destinations(project, aws, vault, github)


@pytest.fixture
def vault_may(vault, monkeypatch):
    """Gives keyctl a token with only these capabilities on the secrets."""

    def narrow(*capabilities):
        name, listed = uuid.uuid4().hex, ", ".join(f'"{each}"' for each in capabilities)
        vault.sys.create_or_update_acl_policy(
            name, f'path "secret/data/*" {{capabilities = [{listed}]}}'
        )
        monkeypatch.setenv(
            "VAULT_TOKEN", vault.auth.token.create(policies=[name])["auth"]["client_token"]
        )

    return narrow
