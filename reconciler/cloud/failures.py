"""The errors of API calls, and the messages that tell the user their likely remedy."""

from http import HTTPStatus

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.core.text import sanitize
from reconciler.model.keys import Json

_KEY_VERB_BY_METHOD = {"GET": "view", "POST": "create", "PATCH": "update", "DELETE": "delete"}


class ApiError(KeyctlError):
    """A call to the API failed."""

    def __init__(self, message: str, status: int | None = None, from_api: bool = False) -> None:
        """Describe a failed call.

        `status` is the reply's HTTP status, or None if there is none to report. `from_api` is true
        if the API itself sent the error, and false if a proxy may have sent it.
        """
        super().__init__(message)
        self.status = status
        self.from_api = from_api

    @property
    def means_not_found(self) -> bool:
        """Whether the API itself said that the resource does not exist.

        A 404 from a proxy proves nothing about the resource, so it does not count.
        """
        return self.status == HTTPStatus.NOT_FOUND and self.from_api


class Unanswered(ApiError):
    """A POST got no clear answer, so it may or may not have taken effect.

    If the POST was a create, a key may exist now, and the request must not be sent again.
    """


def has_api_envelope(body: Json) -> bool:
    """Return whether a reply has the fields in which the API wraps each result and error.

    Being JSON is not enough to show that the API sent a reply: a gateway can answer in JSON too.
    """
    return "status" in body or "requestId" in body


def describe_failed_reply(*, method: str, path: str, status: int, body: Json | None) -> str:
    """Write the error message for a failed reply. `body` is None if it was not a JSON object."""
    summary = f"{method} {sanitize(path)}: HTTP {status}"
    if 300 <= status < 400:
        return f"{summary}: a redirect, which keyctl never follows. Check the API URL."
    if body is None or "error" not in body:
        return f"{summary}, and the reply is not the API's JSON. Check the API URL and any proxy."

    message = f"{summary}: {quote_masked(body['error'])}"
    request_id = body.get("requestId")
    if request_id:
        message += f" (requestId {sanitize(str(request_id))})"

    remedy = _suggest_remedy(method=method, path=path, status=status, api_error=str(body["error"]))
    return f"{message}. {remedy}".rstrip()


def _suggest_remedy(*, method: str, path: str, status: int, api_error: str) -> str:
    """Return advice on how to fix an error that the API sent, or "" if there is none to give."""
    if status == HTTPStatus.UNAUTHORIZED:
        return (
            "Check CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET, and that the key is "
            "enabled and has not expired."
        )
    if status == HTTPStatus.FORBIDDEN:
        permission = _required_permission(method, path)
        return (
            f"The key probably lacks the permission control-plane:{permission}. "
            "If it has that, check its IP access list and the organization ID."
        )
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        return "Something else may be using this key's rate limit. Try again later."
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        return "The fault is on the server's side. Try again later."

    error_text = api_error.lower()
    if "custom roles" in error_text:
        return "Check `roleModel` in the manifest: `auto` follows the organization."
    if "quota" in error_text or "limit" in error_text:
        return "Delete unused keys, or ask ClickHouse support to raise the quota."
    if status == HTTPStatus.NOT_FOUND and method == "GET":
        return "Check the organization ID and the API URL."
    return ""


def _required_permission(method: str, path: str) -> str:
    """Return the permission that a request needs, which the API's 403 often fails to name."""
    if "/services" in path:
        if method == "GET":
            return "service:view-query-api-endpoints"
        return "service:manage-query-api-endpoints"
    if "/keys" in path:
        return f"organization:{_KEY_VERB_BY_METHOD[method]}-api-keys"
    if path.endswith("/roles"):
        return "organization:manage"
    if path.endswith("/activities"):
        return "organization:view-activities"
    return "organization:view"
