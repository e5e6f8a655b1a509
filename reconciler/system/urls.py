"""Which addresses may be sent a credential, and whether a request left at all."""

import ipaddress
from urllib.parse import urlsplit

from reconciler.core.errors import KeyctlError


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def checked_url(url: str, what: str) -> str:
    """`url` without a closing slash. Errors leave it out, since it may hold a password."""
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "\\" in url or "@" in parts.netloc or parts.query or parts.fragment:
        raise KeyctlError(f"{what} must look like https://HOST[:PORT], with no user or query.")
    if parts.scheme == "http" and not is_loopback(url.strip()):
        raise KeyctlError(
            f"{what} is plain HTTP, which would expose credentials. Use https:// (http:// is "
            "for loopback only)."
        )
    return parts.geturl().rstrip("/")


def never_sent(error: Exception) -> bool:
    """Whether this error from `requests` came before any byte of the request was sent."""
    from urllib3.exceptions import ConnectTimeoutError

    cause = getattr(error.args[0] if error.args else None, "reason", None)
    cause = getattr(cause, "original_error", cause)  # A proxy's failure wraps its cause.
    # urllib3 files a refused connection and a failed look-up under ConnectTimeoutError.
    return isinstance(cause, ConnectTimeoutError) or "CERTIFICATE_VERIFY_FAILED" in str(error)
