"""Decides which URLs may be sent a credential, and whether a failed request was sent at all."""

import ipaddress
from urllib.parse import urlsplit

from reconciler.core.errors import KeyctlError


def is_loopback(url: str) -> bool:
    """Return whether a URL's host is this machine."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def checked_url(url: str, what: str) -> str:
    """Check that a base URL may be sent credentials, and return it without a closing slash.

    An error names the setting, `what`, and leaves out the URL, which may hold a password.
    """
    url = url.strip()
    if not _is_plain_base_url(url):
        raise KeyctlError(f"{what} must look like https://HOST[:PORT], with no user or query.")

    parts = urlsplit(url)
    if parts.scheme == "http" and not is_loopback(url):
        raise KeyctlError(
            f"{what} is plain HTTP, which would expose credentials. Use https://. keyctl allows "
            "http:// only for a loopback address, such as 127.0.0.1."
        )
    return parts.geturl().rstrip("/")


def _is_plain_base_url(url: str) -> bool:
    """Return whether a URL is well-formed HTTP or HTTPS, with no user, query or fragment."""
    try:
        parts = urlsplit(url)
        port = parts.port  # Reading the port raises ValueError if it is malformed.
    except ValueError:
        return False

    if parts.scheme not in ("http", "https") or not parts.hostname or port == 0:
        return False
    if "\\" in url or "@" in parts.netloc:
        return False
    return not parts.query and not parts.fragment


def never_sent(error: Exception) -> bool:
    """Return whether an error from `requests` came before any byte of the request was sent."""
    from urllib3.exceptions import ConnectTimeoutError

    # requests wraps an error from urllib3, whose `reason` is the cause.
    urllib3_error = error.args[0] if error.args else None
    cause = getattr(urllib3_error, "reason", None)
    cause = getattr(cause, "original_error", cause)  # A proxy's failure wraps its cause again.

    # urllib3 also files a refused connection and a failed look-up under ConnectTimeoutError.
    if isinstance(cause, ConnectTimeoutError):
        return True
    return "CERTIFICATE_VERIFY_FAILED" in str(error)
