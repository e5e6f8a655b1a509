"""Finds the API's URL, and the credentials to call it with."""

import os
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.system.urls import checked_url

DEFAULT_URL = "https://api.clickhouse.cloud"

# The pairs of variables that may hold a key ID and its secret, in order of preference.
_CREDENTIAL_VARIABLES = (
    ("CLICKHOUSE_CLOUD_API_KEY", "CLICKHOUSE_CLOUD_API_SECRET"),
    ("CLICKHOUSE_TOKEN_KEY", "CLICKHOUSE_TOKEN_SECRET"),
)


class Connection(NamedTuple):
    """The API's base URL, and the credentials of the key that keyctl runs with."""

    url: str  # Without /v1.
    key_id: Secret
    secret: Secret


def has_credential_variables() -> bool:
    """Return whether any of the variables for a key ID or a secret is set."""
    names = [name for pair in _CREDENTIAL_VARIABLES for name in pair]
    return any(os.environ.get(name, "").strip() for name in names)


def from_environment(api_url: str | None) -> Connection:
    """Read the API's URL and credentials from environment variables, or raise.

    If `api_url` is given, it overrides the environment's URL.
    """
    base_url = _choose_base_url(api_url)

    for key_id_variable, secret_variable in _CREDENTIAL_VARIABLES:
        key_id = os.environ.get(key_id_variable, "").strip()
        secret = os.environ.get(secret_variable, "").strip()
        if key_id and secret:
            return Connection(base_url, Secret(key_id), Secret(secret))
        if key_id:
            raise KeyctlError(f"{key_id_variable} is set, but {secret_variable} is not. Set both.")
        if secret:
            raise KeyctlError(f"{secret_variable} is set, but {key_id_variable} is not. Set both.")

    raise KeyctlError(
        "keyctl has no credentials for ClickHouse Cloud. Set CLICKHOUSE_CLOUD_API_KEY and "
        "CLICKHOUSE_CLOUD_API_SECRET, or try keyctl without an account by adding --sandbox."
    )


def _choose_base_url(api_url: str | None) -> str:
    """Return the API's URL without `/v1`. Raise if the URL is not safe to send credentials to."""
    url = api_url or os.environ.get("CLICKHOUSE_API_URL") or DEFAULT_URL
    return checked_url(url, "the API URL").removesuffix("/v1")
