"""Serves the sandbox over HTTP on loopback."""

import json
import socketserver
import sys
import threading
import time
from contextlib import AbstractContextManager, nullcontext
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

from reconciler.sandbox.api import Api
from reconciler.sandbox.messages import Interceptor, Reply, Request
from reconciler.sandbox.organization import Organization


class Sandbox:
    """A running stand-in. With a `folder`, its organization outlives the process."""

    def __init__(self, folder: Path | None = None, port: int = 0, legacy: bool = False) -> None:
        self.organization = Organization(legacy)
        self.api = Api(self.organization)
        self.latency = 0.0  # Seconds for a round trip, half of it each way.
        self.intercept: Interceptor = lambda request, serve: serve(request)
        self._folder = folder
        self._lock = threading.Lock()
        with self._stored():  # A damaged file is reported now, not in the middle of a request.
            self._server = _Server(self, port)
        self.url = f"http://127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def provide_endpoint(self, service: str, endpoint: str | None) -> None:
        with self._lock, self._stored():
            self.api.services.provide(service, endpoint)

    def answer(self, request: Request) -> Reply | None:
        time.sleep(self.latency / 2)
        reply = self.intercept(request, self._serve)
        time.sleep(self.latency / 2)
        return reply

    def _serve(self, request: Request) -> Reply:
        with self._lock, self._stored():
            return self.api.serve(request)

    def _stored(self) -> AbstractContextManager[None]:
        if self._folder is None:
            return nullcontext()
        from reconciler.sandbox.storage import synchronized

        return synchronized(self.organization, self._folder)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, sandbox: Sandbox, port: int) -> None:
        self.sandbox = sandbox
        super().__init__(("127.0.0.1", port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # A client may hang up at any time.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    server_version = "keyctl-sandbox"
    sys_version = ""
    disable_nagle_algorithm = True

    def _handle(self) -> None:
        url, length = urlsplit(self.path), int(self.headers.get("Content-Length", 0))
        request = Request(
            self.command,
            url.path,
            dict(parse_qsl(url.query)),
            {name.lower(): value for name, value in self.headers.items()},
            self.rfile.read(length),
            self.client_address[1],
        )
        is_whole = len(request.body) == length  # A client can die between its headers and its body.
        reply = self.server.sandbox.answer(request) if is_whole else None
        if reply is None:
            self.close_connection = True
            return
        if isinstance(reply.body, str):
            kind, body = "text/html", reply.body.encode()
        else:
            kind, body = "application/json", json.dumps(reply.body).encode()
        self.send_response(reply.status)
        headers = {"Content-Type": kind, "Content-Length": str(len(body)), **reply.headers}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _handle

    def date_time_string(self, timestamp: float | None = None) -> str:
        return super().date_time_string(self.server.sandbox.organization.now().timestamp())

    def log_message(self, format: str, *args: Any) -> None:
        pass
