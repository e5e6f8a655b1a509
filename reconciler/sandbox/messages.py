"""Requests and replies, as the sandbox sees them."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]
# Fixed, and never a real organization's: a state or a plan made here cannot be used elsewhere.
ORGANIZATION_ID = "00000000-0000-4000-8000-00000005a4db"


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str] = field(repr=False)
    body: bytes
    client_port: int


@dataclass
class Reply:
    status: int
    body: Json | str  # Text is sent as HTML, the way a proxy would answer.
    headers: dict[str, str] = field(default_factory=dict)


Serve = Callable[[Request], Reply]
# Stands between the network and the API to inject faults. None drops the connection.
Interceptor = Callable[[Request, Serve], Reply | None]


class Rejection(Exception):
    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message


def bad_request(message: str) -> Rejection:
    return Rejection(400, f"BAD_REQUEST: {message}")


def envelope(status: int, /, **content: Any) -> Reply:
    return Reply(status, {"status": status, "requestId": str(uuid.uuid4()), **content})
