"""Requests and replies, as the sandbox sees them."""

import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]
# This ID is never a real organization's, so a state or a plan that was made in the sandbox cannot
# be used anywhere else.
ORGANIZATION_ID = "00000000-0000-4000-8000-00000005a4db"


@dataclass(frozen=True)
class Request:
    """An HTTP request that the sandbox received."""

    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str] = field(repr=False)  # The names are in lower case.
    body: bytes
    client_port: int


@dataclass
class Reply:
    """An HTTP response for the sandbox to send."""

    status: int
    body: Json | str  # Text is sent as HTML, the way a proxy would answer.
    headers: dict[str, str] = field(default_factory=dict)


Serve = Callable[[Request], Reply]
# An interceptor stands between the network and the API, to inject faults. It returns None to drop
# the connection.
Interceptor = Callable[[Request, Serve], Reply | None]


class Rejection(Exception):
    """Ends the handling of a request, and makes the sandbox answer with an HTTP error."""

    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message


def bad_request(message: str) -> Rejection:
    """Build the exception that answers a request with HTTP 400."""
    return Rejection(400, f"BAD_REQUEST: {message}")


def not_found(message: str) -> Rejection:
    """Build the exception that answers a request with HTTP 404."""
    return Rejection(404, f"NOT_FOUND: {message}")


def envelope(status: int, /, **content: Any) -> Reply:
    """Build a JSON reply in the API's format, with the status and a request ID in the body."""
    body = {"status": status, "requestId": str(uuid.uuid4()), **content}
    return Reply(status, body)


def read_json_body(request: Request) -> Json:
    """Parse a request's body as a JSON object, or reject the request with a 400."""
    rejection = bad_request("The request body must be a JSON object")
    try:
        body = json.loads(request.body)
    except ValueError:
        raise rejection from None

    if not isinstance(body, dict):
        raise rejection
    return body
