"""The API's failures, worded with their likely remedy."""

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.core.text import sanitize
from reconciler.model.keys import Json

_KEY_VERBS = {"GET": "view", "POST": "create", "PATCH": "update", "DELETE": "delete"}
_READ_PERMISSIONS = {"roles": "manage", "activities": "view-activities"}


class ApiError(KeyctlError):
    """`status` is None without a reply. `from_api` is false for a proxy's reply."""

    def __init__(self, message: str, status: int | None = None, from_api: bool = False) -> None:
        super().__init__(message)
        self.status = status
        self.from_api = from_api

    @property
    def gone(self) -> bool:
        return self.status == 404 and self.from_api


class Unanswered(ApiError):
    """A create may or may not have made a key."""


def is_the_apis(body: Json) -> bool:
    """Whether a reply has the API's envelope. A gateway can answer in JSON too."""
    return "status" in body or "requestId" in body


def describe(method: str, path: str, status: int, body: Json | None) -> str:
    call = f"{method} {sanitize(path)}: HTTP {status}"
    if 300 <= status < 400:
        return f"{call}: a redirect, which keyctl never follows. Check the API URL."
    if body is None or "error" not in body:
        return f"{call}, and the reply is not the API's JSON. Check the API URL and any proxy."
    request_id = f" (requestId {sanitize(str(body['requestId']))})" if body.get("requestId") else ""
    remedy = _remedy(method, path, status, str(body["error"]).lower())
    return f"{call}: {quote_masked(body['error'])}{request_id}. {remedy}".rstrip()


def _permission(method: str, path: str) -> str:
    if "/services" in path:
        return f"service:{'view' if method == 'GET' else 'manage'}-query-api-endpoints"
    if "/keys" in path:
        return f"organization:{_KEY_VERBS[method]}-api-keys"
    return f"organization:{_READ_PERMISSIONS.get(path.rpartition('/')[2], 'view')}"


def _remedy(method: str, path: str, status: int, said: str) -> str:
    if status == 401:
        return (
            "Check CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET, and that the key is "
            "enabled and has not expired."
        )
    if status == 403:
        return (
            f"The key probably lacks the permission control-plane:{_permission(method, path)}. "
            "If it has that, check its IP access list and the organization ID."
        )
    if status == 429:
        return "Something else may be using this key's rate limit. Try again later."
    if status >= 500:
        return "The fault is on the server's side. Try again later."
    if "custom roles" in said:
        return "Check `roleModel` in the manifest: `auto` follows the organization."
    if "quota" in said or "limit" in said:
        return "Delete unused keys, or ask ClickHouse support to raise the quota."
    return "Check the organization ID and the API URL." if status == 404 and method == "GET" else ""
