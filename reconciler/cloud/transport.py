"""HTTP: authentication, pacing, timeouts, and retries where a retry is safe."""

import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from requests.auth import HTTPBasicAuth

from reconciler.cloud.connection import Connection
from reconciler.cloud.failures import ApiError, Unanswered, describe, is_the_apis
from reconciler.cloud.pacing import DOCUMENTED_READS, DOCUMENTED_WRITES, Limiter
from reconciler.core import clock
from reconciler.core.errors import Interrupted
from reconciler.core.masking import quote_masked
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.model.keys import Json
from reconciler.system.urls import is_loopback, never_sent
from reconciler.version import __version__

TIMEOUT = (10.0, 30.0)  # Seconds to connect, and to wait for the reply.
BACKOFF = (0.25, 0.5, 1.0, 2.0)  # The longest pause before each retry.
MAX_THROTTLES = 12
MAX_CONNECTIONS = 64
_SET_UP_FAILURES = (requests.exceptions.ProxyError, requests.exceptions.SSLError)

# A function is asked for the body before each attempt, once the rate limit has made room, so that
# what it reads is fresh. Such a request is safe to repeat. With None from it, nothing is sent.
Body = Json | Callable[[], Json | None] | None


class Transport:
    """Safe to share between threads. Once `stop` is set, it sends nothing new."""

    def __init__(self, connection: Connection, reporter: Reporter, stop: threading.Event) -> None:
        self._url = connection.url
        self._reporter = reporter
        self._stop = stop
        self._reads = Limiter(DOCUMENTED_READS, reporter, stop)
        self._writes = Limiter(DOCUMENTED_WRITES, reporter, stop)
        self._skew, self._is_synced = timedelta(), False
        self.before_write: Callable[[], None] = lambda: None  # It may raise, and so forbid it.
        self._session = session = requests.Session()
        session.auth = HTTPBasicAuth(
            *(
                part.reveal().encode(errors="replace")
                for part in (connection.key_id, connection.secret)
            )
        )
        session.headers.update(
            {"Accept": "application/json", "User-Agent": f"keyctl/{__version__}"}
        )
        session.trust_env = not is_loopback(connection.url)  # A proxy would see plain HTTP.
        session.mount(connection.url, HTTPAdapter(pool_maxsize=MAX_CONNECTIONS))

    def close(self) -> None:
        self._session.close()

    def now(self) -> datetime:
        """The server's time, which is what `createdAt` and `expireAt` are measured in."""
        return clock.now() + self._skew

    def synced_now(self) -> datetime:
        """The same, asking the server first if it has not answered yet."""
        if not self._is_synced:
            with suppress(ApiError):
                self.call("GET", "/v1/organizations", retries=1)
        return self.now()

    def call(
        self,
        method: str,
        path: str,
        body: Body = None,
        query: dict[str, str] | None = None,
        retries: int = len(BACKOFF),
    ) -> Json:
        """The reply's envelope. A create is sent again only if it is known to have done nothing."""
        pauses, throttles = list(BACKOFF[:retries]), 0
        while True:
            try:
                return self._once(method, path, body, query)
            except ApiError as error:
                if isinstance(error, Unanswered) and not callable(body):
                    raise
                if error.status == 429 and throttles < MAX_THROTTLES:
                    throttles += 1  # The limiter does the waiting.
                    continue
                if not pauses or not _may_pass(error.status):
                    raise
                self._reporter.debug(str(error))
                self.pause("retrying after an error", pauses.pop(0) * random.uniform(0.5, 1))

    def pause(self, reason: str, seconds: float) -> None:
        self._reporter.waiting(reason, seconds)
        if self._stop.wait(seconds):
            raise Interrupted from None

    def _once(self, method: str, path: str, body: Body, query: dict[str, str] | None) -> Json:
        limiter = self._reads if method == "GET" else self._writes
        limiter.acquire()
        with ExitStack() as unless_sent:
            unless_sent.callback(limiter.cancel)
            if callable(body) and (body := body()) is None:
                return {}
            if method != "GET":
                self.before_write()
            unless_sent.pop_all()
        reply, sent = None, time.monotonic()
        try:
            reply = self._session.request(
                method, self._url + path, query, json=body, timeout=TIMEOUT, allow_redirects=False
            )
        except OSError as error:
            raise self._no_reply(method, path, error) from None
        finally:
            status, headers = (None, {}) if reply is None else (reply.status_code, reply.headers)
            limiter.release(sent, status, headers)
        status, took = reply.status_code, (time.monotonic() - sent) * 1000
        self._reporter.debug(f"{method} {sanitize(path)}: HTTP {status} in {took:.0f} ms")
        envelope = _envelope(reply)
        if envelope is not None:
            self._read_clock(reply.headers.get("Date", ""))
            if 200 <= status < 300 and not envelope.get("error"):
                return envelope
        refused = 400 <= status < 500 and status not in (408, 499)
        kind = Unanswered if method == "POST" and not refused else ApiError
        from_api = envelope is not None and "error" in envelope and is_the_apis(envelope)
        raise kind(describe(method, path, status, envelope), status, from_api)

    def _no_reply(self, method: str, path: str, error: OSError) -> ApiError:
        host = urlsplit(self._url).netloc
        if never_sent(error) or (method != "POST" and isinstance(error, _SET_UP_FAILURES)):
            cause = getattr(error.args[0], "reason", error)
            said = quote_masked(getattr(cause, "__cause__", None) or cause)
            return ApiError(f"cannot connect to {host}: {said}. Check the network and the API URL.")
        what = "timed out" if isinstance(error, requests.Timeout) else "lost the connection"
        kind = Unanswered if method == "POST" else ApiError
        return kind(f"{method} {sanitize(path)}: {what} before {host} answered.")

    def _read_clock(self, date: str) -> None:
        with suppress(TypeError, ValueError):
            skew = parsedate_to_datetime(date) - clock.now()
            self._is_synced = True
            # The header is good to a second or two; within that, the local clock is better.
            self._skew = skew if abs(skew) > timedelta(seconds=2) else timedelta()


def _may_pass(status: int | None) -> bool:
    return status is None or status < 300 or status == 408 or status >= 500


def _envelope(reply: requests.Response) -> Json | None:
    if reply.status_code == 204:
        return {}
    try:
        body = reply.json()
    except (ValueError, RecursionError):
        return None
    return body if isinstance(body, dict) else None
