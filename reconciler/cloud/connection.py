"""Where the API is, and the key to call it with."""

import os
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.system.urls import checked_url

DEFAULT_URL = "https://api.clickhouse.cloud"
_VARIABLES = (
    ("CLICKHOUSE_CLOUD_API_KEY", "CLICKHOUSE_CLOUD_API_SECRET"),
    ("CLICKHOUSE_TOKEN_KEY", "CLICKHOUSE_TOKEN_SECRET"),
)


class Connection(NamedTuple):
    url: str  # Without /v1.
    key_id: Secret
    secret: Secret


def from_environment(api_url: str | None) -> Connection:
    url = checked_url(api_url or os.environ.get("CLICKHOUSE_API_URL") or DEFAULT_URL, "the API URL")
    for names in _VARIABLES:
        key_id, secret = (os.environ.get(name, "").strip() for name in names)
        if key_id and secret:
            return Connection(url.removesuffix("/v1"), Secret(key_id), Secret(secret))
        if key_id or secret:
            present, missing = names if key_id else reversed(names)
            raise KeyctlError(f"{present} is set, but {missing} is not. Set both.")
    raise KeyctlError(
        "no credentials. Set CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET, or try "
        "keyctl without an account by adding --sandbox."
    )
