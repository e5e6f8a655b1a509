"""A credential in plain text, for `keyctl output`. No other view reveals a secret."""

import shlex

from reconciler.model.credential import Credential
from reconciler.model.keys import Json
from reconciler.views.json import document_header


def credential_json(handle: str, credential: Credential, sandbox: bool) -> Json:
    return {
        **document_header(credential.organization_id, sandbox),
        "handle": handle,
        "id": credential.id,
        "name": credential.name,
        "keyId": credential.key_id.reveal(),
        "keySecret": credential.secret.reveal(),
    }


def shell_exports(credential: Credential) -> str:
    """Return the commands that make a POSIX shell export the credential."""
    key_id = shlex.quote(credential.key_id.reveal())
    secret = shlex.quote(credential.secret.reveal())
    return f"export CLICKHOUSE_CLOUD_API_KEY={key_id}\nexport CLICKHOUSE_CLOUD_API_SECRET={secret}"
