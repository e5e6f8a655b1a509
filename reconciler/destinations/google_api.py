"""Sends requests to Google's APIs, with credentials from the `google-auth` library."""

import json
import os
import re
import threading
import time
import warnings
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.model.keys import Json
from reconciler.system import extras
from reconciler.system.trust import Service
from reconciler.system.urls import checked_url, never_sent

SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
RETRY_PAUSES: tuple[float, ...] = (0.5, 1.0, 2.0)
_TIMEOUT_SECONDS = 30
_TOO_MANY_REQUESTS = 429
_GOOGLE = Service(address_setting="any CLOUDSDK_API_ENDPOINT_OVERRIDES_ variable")
_TOKEN_IN_JSON = re.compile(rb'"(?:access_token|accessToken|id_token|refresh_token)":\s*"([^"]+)"')
_HOW_TO_SIGN_IN = (
    "Run `gcloud auth application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS. In a "
    "pipeline, set KEYCTL_GOOGLE_PROVIDER instead."
)
# The keys are the reasons that Google gives in the details of an error, or else the error's status.
_ADVICE_BY_CAUSE = {
    "SERVICE_DISABLED": "Enable the API: `gcloud services enable secretmanager.googleapis.com`.",
    "CONSUMER_INVALID": "Check that `project` in the manifest is the ID of an existing project.",
    "UNAUTHENTICATED": _HOW_TO_SIGN_IN,
}


class Reply(NamedTuple):
    """The outcome of one call of the Secret Manager API."""

    status: str  # "OK", or Google's name for the error, such as "NOT_FOUND", or else "UNKNOWN".
    body: Json
    error_text: str = ""  # Whole sentences for the user, with secrets masked.
    surely_changed_nothing: bool = False  # The request was never sent, or was refused.
    lacks_permission: bool = False


def require_library(module: str) -> Any:
    """Import one of Google's modules, or raise a KeyctlError that says how to install it."""
    return extras.require(module, "google", "a `googleSecretManager` destination")


def api_url(api_name: str) -> str:
    """Return the base URL of one of Google's APIs. gcloud's variable for that API overrides it."""
    variable = f"CLOUDSDK_API_ENDPOINT_OVERRIDES_{api_name.upper()}"
    url = os.environ.get(variable) or f"https://{api_name}.googleapis.com"
    return checked_url(url, variable) + "/v1"


def describe_error(error: Exception) -> str:
    """Quote an error from `google-auth` on one line, with its secrets masked."""
    from google.auth.exceptions import OAuthError

    # An OAuthError's second argument only repeats the first. In other errors, it is the cause.
    parts = error.args[:1] if isinstance(error, OAuthError) else error.args
    text = " ".join(str(part) for part in parts)
    return quote_masked(" ".join(text.split()))


class Transport:
    """Sends the requests of `google-auth` and of keyctl, by keyctl's rules for TLS.

    It follows no redirect, and masks every token that it receives.
    """

    def __init__(self) -> None:
        self._library = require_library("google.auth.transport.requests")
        self._senders_by_host: dict[str, Any] = {}

    def _sender_for(self, url: str) -> Any:
        """Return a `google-auth` callable that sends HTTP requests to the URL's host.

        There is one for each host, so that its connections are reused.
        """
        from reconciler.system import tls  # Imported here, because it loads `requests`.

        host = urlsplit(url).netloc
        if host not in self._senders_by_host:
            session = tls.open_session(url, _GOOGLE)
            # Set an `auth` hook that does nothing. Without one, `requests` would replace Google's
            # access token with any login that it finds in ~/.netrc.
            session.auth = lambda request: request
            self._senders_by_host.setdefault(host, self._library.Request(session))
        return self._senders_by_host[host]

    def send_once(self, url: str, method: str = "GET", **options: Any) -> Any:
        """Send one HTTP request, and keep any token in the response out of keyctl's output.

        Return the response. If none arrives, `google-auth` raises TransportError.
        """
        options["timeout"] = options.get("timeout") or _TIMEOUT_SECONDS
        send_request = self._sender_for(url)
        response = send_request(url, method, allow_redirects=False, **options)
        for token in _TOKEN_IN_JSON.findall(response.data):
            Secret(token.decode())  # Creating a Secret masks the token in all later output.
        return response

    def send(
        self, url: str, method: str = "GET", *, may_repeat: bool = True, **options: Any
    ) -> Any:
        """Send a request, and retry after a network error, a server error or a rate limit.

        If `may_repeat` is false, retry only if the failed attempt surely had no effect.
        """
        from google.auth.exceptions import TransportError

        for pause in RETRY_PAUSES:
            try:
                response = self.send_once(url, method, **options)
            except TransportError as error:
                should_retry = may_repeat or _was_never_sent(error)
                if not should_retry:
                    raise
            else:
                is_server_fault = response.status >= 500
                is_rate_limit = response.status == _TOO_MANY_REQUESTS
                should_retry = is_rate_limit or (is_server_fault and may_repeat)
                if not should_retry:
                    return response
            time.sleep(pause)
        return self.send_once(url, method, **options)


def _was_never_sent(transport_error: Exception) -> bool:
    """Tell whether an error from `google-auth` proves that a request never reached the server."""
    cause = transport_error.__cause__
    return isinstance(cause, OSError) and never_sent(cause)


class SecretManagerApi:
    """A client of the Secret Manager API. Threads may share it."""

    def __init__(self, credentials: Any) -> None:
        """Use these credentials, or Application Default Credentials if `credentials` is None."""
        require_library("google_crc32c")  # Every write needs it, so fail before any key is made.
        self._transport = Transport()
        self._url = api_url("secretmanager")
        self._sign_in_lock = threading.Lock()
        self._credentials = credentials
        self._why_no_credentials = ""
        if credentials is None:
            self._find_default_credentials()

    def _find_default_credentials(self) -> None:
        """Look for Application Default Credentials, and remember them or why there are none.

        A search that finds nothing takes seconds, so a run does not repeat it for each key.
        """
        google_auth = require_library("google.auth")
        with_scopes_if_required = require_library("google.auth.credentials").with_scopes_if_required

        # Secret Manager needs no quota project, so the library's warning about one would mislead.
        warnings.filterwarnings("ignore", "Your application has authenticated using end user")
        try:
            # Add the scopes in a second step. If they were passed to `default`, it would make a
            # needless request to another API for the project's ID.
            credentials, _ = google_auth.default(request=self._transport.send_once)
            self._credentials = with_scopes_if_required(credentials, SCOPES)
        except Exception as error:  # A damaged credentials file can raise anything.
            self._why_no_credentials = describe_error(error)

    def _sign_in(self, method: str, url: str) -> dict[str, str]:
        """Return the headers that authorize a request, fetching a new access token if need be."""
        if self._credentials is None:
            raise KeyctlError(
                f"keyctl found no usable Google credentials: {self._why_no_credentials}. "
                f"{_HOW_TO_SIGN_IN}"
            )

        # Wrapping a token in Secret registers it, so that it is masked in all later output.
        Secret(getattr(self._credentials, "refresh_token", None) or "")
        headers: dict[str, str] = {}
        try:
            with self._sign_in_lock:
                # This refreshes the access token if necessary, and adds it to `headers`.
                self._credentials.before_request(self._transport.send, method, url, headers)
        except KeyctlError:
            raise
        except Exception as error:  # One of the library's errors, or a reply that is not Google's.
            raise KeyctlError(
                f"Google gave no access token: {describe_error(error)}. {_HOW_TO_SIGN_IN}"
            ) from None

        Secret(self._credentials.token)  # Mask the access token too.
        return headers

    def call(self, path: str, body: Json | None = None, *, may_repeat: bool = True) -> Reply:
        """GET a path of the API, or POST `body` to it. A failure is described in the reply.

        Pass `may_repeat=False` if the request must not be carried out twice.
        """
        from google.auth.exceptions import TransportError

        url = f"{self._url}/{path}"
        method = "GET" if body is None else "POST"
        data = None if body is None else json.dumps(body).encode()
        try:
            headers = {"Content-Type": "application/json", **self._sign_in(method, url)}
            response = self._transport.send(
                url, method, may_repeat=may_repeat, body=data, headers=headers
            )
        except KeyctlError as error:  # The sign-in failed, or the server's certificate is wrong.
            return Reply("UNKNOWN", body={}, error_text=str(error), surely_changed_nothing=True)
        except TransportError as error:
            return Reply(
                "UNKNOWN",
                body={},
                error_text=f"{quote_masked(error)}.",
                surely_changed_nothing=_was_never_sent(error),
            )
        return _interpret_response(response.status, response.data)


def _interpret_response(http_status: int, data: bytes) -> Reply:
    """Turn the HTTP status and the body of a response from Google's API into a Reply."""
    was_refused = 300 <= http_status < 500  # After a 5xx, the request may have taken effect.
    try:
        body = dict(json.loads(data))
        if http_status == 200:
            return Reply("OK", body)
        return _interpret_error(http_status, body["error"], was_refused=was_refused)
    except (AttributeError, KeyError, TypeError, ValueError):
        # The body is not in Google's format, so a proxy may have answered. Report the status as
        # unknown, because a proxy's 404 does not mean that the secret is missing.
        error_text = f"HTTP {http_status}, and the reply does not look like a reply from Google."
        return Reply("UNKNOWN", body={}, error_text=error_text, surely_changed_nothing=was_refused)


def _interpret_error(http_status: int, error: Json, *, was_refused: bool) -> Reply:
    """Turn an error from Google's API into a Reply, with advice if the cause is a well-known one.

    `was_refused` says that the HTTP status shows that the request changed nothing.
    """
    status = error["status"]
    reasons = [detail["reason"] for detail in error.get("details", []) if "reason" in detail]
    advice = [_ADVICE_BY_CAUSE[cause] for cause in (*reasons, status) if cause in _ADVICE_BY_CAUSE]
    error_text = " ".join([f"HTTP {http_status}: {quote_masked(error['message'])}.", *advice])

    # Google also answers PERMISSION_DENIED for a disabled API or a wrong project, but then gives
    # another reason. So a permission is missing only if no other reason is given.
    lacks_permission = status == "PERMISSION_DENIED" and set(reasons) <= {"IAM_PERMISSION_DENIED"}
    return Reply(
        status,
        error,
        error_text,
        surely_changed_nothing=was_refused,
        lacks_permission=lacks_permission,
    )
