"""Sends HTTP requests to the API, with authentication, pacing, timeouts and safe retries.

A create must never take effect twice: the API cannot recognize a repeated request, so it would make
a second key. A create is a POST, and what happens when a POST fails depends on what is known:

- The request was never sent, or got a 429. It had no effect, and is sent again.
- The server refused it with another 4xx. It had no effect, and ApiError is raised.
- Anything else happened, including a 408 or 499. It may have had an effect, and Unanswered is
  raised.

Every other request is safe to repeat, and is retried after any failure that may be temporary. That
includes a POST whose body comes from a `BuildBody` function. No request is retried after the
server's certificate was rejected.
"""

import random
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

import requests
from requests.auth import HTTPBasicAuth

from reconciler.cloud.connection import Connection
from reconciler.cloud.failures import (
    ApiError,
    Unanswered,
    Untrusted,
    describe_failed_reply,
    has_api_envelope,
)
from reconciler.cloud.pacing import DOCUMENTED_READS, DOCUMENTED_WRITES, Limiter
from reconciler.cloud.server_clock import ServerClock
from reconciler.core.errors import Interrupted
from reconciler.core.masking import quote_masked
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.model.keys import Json
from reconciler.system import tls
from reconciler.system.trust import Service, TrustError
from reconciler.system.urls import never_sent
from reconciler.version import __version__

TIMEOUT = (10.0, 30.0)  # Seconds to connect, and to wait for the reply.
BACKOFF = (0.25, 0.5, 1.0, 2.0)  # The longest pause before each retry, in seconds.
DEFAULT_RETRIES = len(BACKOFF)
MAX_RATE_LIMIT_RETRIES = 12
MAX_CONNECTIONS = 64

_API = Service(address_setting="CLICKHOUSE_API_URL or --api-url")
_CLIENT_CLOSED_REQUEST = 499  # A status that some proxies use. It is not in the HTTP standard.
_PROXY_AND_TLS_ERRORS = (requests.exceptions.ProxyError, requests.exceptions.SSLError)

# Builds a request's body from a fresh read, or returns None if there is nothing to send.
BuildBody = Callable[[], Json | None]


class _Request(NamedTuple):
    """One call to the API, which may take several attempts."""

    method: str
    path: str
    query: dict[str, str] | None
    body: Json | BuildBody | None

    @property
    def label(self) -> str:
        """The request's method and path, in a form that is safe to print."""
        return f"{self.method} {sanitize(self.path)}"


class Transport:
    """Sends requests to the API. Threads may share one transport."""

    def __init__(self, connection: Connection, reporter: Reporter, stop: threading.Event) -> None:
        """Prepare to call the API. Once `stop` is set, the transport sends no new request."""
        self._url = connection.url
        self._reporter = reporter
        self._stop = stop
        self._session = open_session(connection)
        self._read_limiter = Limiter(DOCUMENTED_READS, reporter, stop)
        self._write_limiter = Limiter(DOCUMENTED_WRITES, reporter, stop)
        self._server_clock = ServerClock()

        # This hook is called just before each write is sent, and may raise to forbid the write.
        self.before_write: Callable[[], None] = lambda: None

    def close(self) -> None:
        self._session.close()

    def now(self) -> datetime:
        """Return the server's time, by which a key's `createdAt` and `expireAt` are measured."""
        return self._server_clock.now()

    def synced_now(self) -> datetime:
        """Return the current time by the server's clock, which may differ from the local clock.

        Replies carry the server's time. If none has done so yet, make a request to get one.
        """
        if not self._server_clock.is_synced:
            with suppress(ApiError):
                # Only the reply's Date header matters here.
                self.call("GET", "/v1/organizations", retries=1)
        return self.now()

    def pause(self, reason: str, seconds: float) -> None:
        """Sleep, and tell the user why. Raise Interrupted if the run is told to stop meanwhile."""
        self._reporter.waiting(reason, seconds)
        was_stopped = self._stop.wait(seconds)
        if was_stopped:
            raise Interrupted from None

    def call(
        self,
        method: str,
        path: str,
        body: Json | BuildBody | None = None,
        *,
        query: dict[str, str] | None = None,
        retries: int = DEFAULT_RETRIES,
    ) -> Json:
        """Send a request, retry it where that is safe, and return the JSON of the reply.

        `body` is either JSON, or a function that builds the JSON from the server's current data
        before each attempt.
        """
        request = _Request(method=method, path=path, query=query, body=body)
        remaining_pauses = list(BACKOFF[:retries])
        rate_limit_retries_left = MAX_RATE_LIMIT_RETRIES

        while True:
            try:
                return self._attempt(request)
            except ApiError as error:
                post_may_have_taken_effect = isinstance(error, Unanswered)
                rereads_server_first = callable(body)
                if post_may_have_taken_effect and not rereads_server_first:
                    raise  # Repeating the same POST blindly could create a second key.

                if error.status == HTTPStatus.TOO_MANY_REQUESTS and rate_limit_retries_left:
                    rate_limit_retries_left -= 1  # The rate limiter delays the next attempt.
                elif _may_be_temporary(error) and remaining_pauses:
                    self._pause_before_retry(error, longest_pause=remaining_pauses.pop(0))
                else:
                    raise

    def _pause_before_retry(self, error: ApiError, longest_pause: float) -> None:
        """Log an error, and pause for a random time so that threads do not all retry at once."""
        self._reporter.debug(str(error))
        self.pause("retrying after an error", longest_pause * random.uniform(0.5, 1))

    def _attempt(self, request: _Request) -> Json:
        """Wait for the rate limit, send a request once, and return the JSON of the reply."""
        limiter = self._limiter_for(request)
        limiter.acquire()

        will_send = False
        try:
            body = request.body
            if callable(body):
                body = body()  # Build the body after the wait, so that it is based on fresh data.
                if body is None:
                    return {}  # The function found that there is nothing to write.
            if request.method != "GET":
                self.before_write()  # This raises if an apply has lost its lock on the state.
            will_send = True
        finally:
            if not will_send:
                limiter.cancel()  # Let another request have this turn.

        reply = self._send(request, body, limiter)
        return self._read_reply(request, reply)

    def _limiter_for(self, request: _Request) -> Limiter:
        """Return the rate limiter for a request. The API limits reads and writes separately."""
        if request.method == "GET":
            return self._read_limiter
        return self._write_limiter

    def _send(self, request: _Request, body: Json | None, limiter: Limiter) -> requests.Response:
        """Send a request that the rate limiter has admitted, and tell the limiter how it ended."""
        reply = None
        sent_at = time.monotonic()
        try:
            reply = self._session.request(
                request.method,
                self._url + request.path,
                params=request.query,
                json=body,
                timeout=TIMEOUT,
                allow_redirects=False,
            )
        except TrustError as error:
            raise Untrusted(str(error)) from None
        except OSError as error:  # The errors of `requests` are all OSErrors.
            raise _error_for_no_reply(request, error, host=urlsplit(self._url).netloc) from None
        finally:
            if reply is None:
                limiter.release(sent_at, status=None, headers={})
            else:
                limiter.release(sent_at, status=reply.status_code, headers=reply.headers)

        milliseconds = (time.monotonic() - sent_at) * 1000
        self._reporter.debug(f"{request.label}: HTTP {reply.status_code} in {milliseconds:.0f} ms")
        return reply

    def _read_reply(self, request: _Request, reply: requests.Response) -> Json:
        """Return the JSON of a successful reply, or raise an error for any other reply."""
        reply_body = _parse_json_object(reply)
        if reply_body is None:
            raise _error_for_failed_reply(request, reply.status_code, reply_body=None)

        # Note the server's time, which even a reply that reports an error can give.
        self._server_clock.sync(reply.headers.get("Date", ""))

        has_success_status = 200 <= reply.status_code < 300
        if not has_success_status or reply_body.get("error"):
            raise _error_for_failed_reply(request, reply.status_code, reply_body)
        return reply_body


def open_session(connection: Connection) -> requests.Session:
    """Make an HTTP session that authenticates to the API and reuses its connections."""
    session = tls.open_session(connection.url, _API, max_connections=MAX_CONNECTIONS)
    session.auth = HTTPBasicAuth(
        username=connection.key_id.reveal().encode(errors="replace"),
        password=connection.secret.reveal().encode(errors="replace"),
    )
    session.headers["Accept"] = "application/json"
    session.headers["User-Agent"] = f"keyctl/{__version__}"
    return session


def _parse_json_object(reply: requests.Response) -> Json | None:
    """Return a reply's body as a JSON object, or None if the body is anything else."""
    if reply.status_code == HTTPStatus.NO_CONTENT:
        return {}

    try:
        body = reply.json()
    except (ValueError, RecursionError):
        return None

    if not isinstance(body, dict):
        return None
    return body


def _error_for_failed_reply(request: _Request, status: int, reply_body: Json | None) -> ApiError:
    """Build the error for a reply that reports a failure, or that cannot be read."""
    message = describe_failed_reply(
        method=request.method, path=request.path, status=status, body=reply_body
    )
    # Record whether the API itself sent the error, and not a proxy in front of the API.
    from_api = reply_body is not None and "error" in reply_body and has_api_envelope(reply_body)

    if request.method == "POST" and not _proves_no_effect(status):
        # The POST may have created a key despite the error. `Unanswered` tells the caller not to
        # repeat the request.
        return Unanswered(message, status, from_api)
    return ApiError(message, status, from_api)


def _proves_no_effect(status: int) -> bool:
    """Return whether an HTTP status shows that the server refused a request and did nothing."""
    if status in (HTTPStatus.REQUEST_TIMEOUT, _CLIENT_CLOSED_REQUEST):
        return False  # A proxy may send these after it has passed the request on.
    return 400 <= status < 500


def _error_for_no_reply(request: _Request, error: OSError, host: str) -> ApiError:
    """Build the error for a request that got no reply.

    Only a POST is unsafe to repeat, because it may have created a key. If a POST may have reached
    the server, the error is `Unanswered`, which warns against repeating it.
    """
    if never_sent(error):
        return _cannot_connect_error(error, host)

    if isinstance(error, requests.Timeout):
        message = f"{request.label}: timed out before {host} answered."
    else:
        message = f"{request.label}: lost the connection before {host} answered."

    if request.method == "POST":
        # This includes proxy and TLS errors, which can happen after the request was sent.
        return Unanswered(message)

    # A proxy or TLS error usually means that no connection was made, so report it that way.
    if isinstance(error, _PROXY_AND_TLS_ERRORS):
        return _cannot_connect_error(error, host)
    return ApiError(message)


def _cannot_connect_error(error: OSError, host: str) -> ApiError:
    """Build the error for a failed connection, quoting the underlying cause."""
    # `requests` wraps an error from urllib3, whose `reason` may in turn wrap the socket's error.
    urllib3_error = error.args[0]
    reason = getattr(urllib3_error, "reason", error)
    root_cause = getattr(reason, "__cause__", None) or reason
    return ApiError(
        f"cannot connect to {host}: {quote_masked(root_cause)}. Check the network and the API URL."
    )


def _may_be_temporary(error: ApiError) -> bool:
    """Return whether a request that failed with this error might succeed if it were sent again."""
    if isinstance(error, Untrusted):
        return False  # The server's TLS certificate could not be verified.
    if error.status is None:
        return True  # No usable reply came.
    if error.status < 300:
        return True  # The status meant success, but the body was garbled or held an error.
    if error.status == HTTPStatus.REQUEST_TIMEOUT:
        return True
    return error.status >= HTTPStatus.INTERNAL_SERVER_ERROR
