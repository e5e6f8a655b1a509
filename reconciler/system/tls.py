"""Decides which certificate authorities (CAs) keyctl trusts, and makes connections that obey it.

For a library that takes a `requests.Session`, call `open_session`. A request in that session raises
TrustError, which says what to fix, if the server's certificate cannot be verified. Nothing here
changes how the rest of the process uses TLS, and no setting turns verification off.
"""

import os
import re
import ssl
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import requests
from requests.adapters import DEFAULT_POOLSIZE, HTTPAdapter
from requests.utils import DEFAULT_CA_BUNDLE_PATH
from urllib3.connection import HTTPSConnection
from urllib3.exceptions import NewConnectionError

from reconciler.system.trust import (
    STRICT_VARIABLE,
    CaSetting,
    Service,
    Trust,
    TrustError,
    explain_rejection,
    explain_unusable_setting,
    has_unknown_issuer,
)
from reconciler.system.urls import is_loopback

PYTHON_IS_STRICT = sys.version_info >= (3, 13)  # Whether Python sets VERIFY_X509_STRICT by default.
_OFF = ("0", "false", "no", "off")
_HASHED_NAME = re.compile(r"[0-9a-f]{8}\.\d+")  # A name that `openssl rehash` gives a certificate.


def open_session(
    url: str, service: Service, max_connections: int = DEFAULT_POOLSIZE
) -> requests.Session:
    """Make an HTTP session for calling a service at `url`. Threads may share the session.

    No certificate is loaded until the session makes an HTTPS connection.
    """
    session = requests.Session()
    # Ignore the environment's proxy for a loopback URL. Such a URL may be plain HTTP, and the proxy
    # would then see the credentials.
    session.trust_env = not is_loopback(url)
    session.mount("http://", HTTPAdapter(pool_maxsize=max_connections))
    session.mount("https://", _VerifyingAdapter(choose_trust(service), max_connections))
    return session


def choose_trust(service: Service) -> Trust:
    """Work out from the environment which CAs may vouch for a service.

    The service's own variables come first, then REQUESTS_CA_BUNDLE, then CURL_CA_BUNDLE. The first
    of those that is set names the only CAs to trust. If none is set, keyctl trusts the system's
    store, certifi's public CAs, and the CAs in SSL_CERT_FILE and SSL_CERT_DIR.
    """
    exclusive = read_ca_variables(*service.ca_variables, "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
    user_wants_strict = os.environ.get(STRICT_VARIABLE, "").strip().lower() not in _OFF
    return Trust(
        service=service,
        exclusive_cas=next(iter(exclusive), None),
        added_cas=read_ca_variables("SSL_CERT_FILE", "SSL_CERT_DIR"),
        is_strict=PYTHON_IS_STRICT and user_wants_strict,
    )


def read_ca_variables(*names: str) -> tuple[CaSetting, ...]:
    """Read these environment variables, and leave out each one that is unset or blank."""
    settings = [CaSetting(name, os.environ.get(name, "").strip()) for name in names]
    return tuple(setting for setting in settings if setting.path)


def enforce_trust(pool: Any, trust: Trust) -> None:
    """Make a urllib3 pool verify each new HTTPS connection by `trust`, and by nothing else."""
    usual_class = type(pool).ConnectionCls
    if pool.scheme == "https":
        pool.ConnectionCls = _connection_class(usual_class, trust)


class _VerifyingAdapter(HTTPAdapter):
    """Makes `requests` verify servers by keyctl's rules, and ignore its own `verify` argument."""

    def __init__(self, trust: Trust, max_connections: int) -> None:
        super().__init__(pool_maxsize=max_connections)
        self._trust = trust

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """Set up TLS for the connection pool `conn`. `requests` calls this before each request."""
        # The base class still sets up the client's own certificate, which Vault may ask for.
        super().cert_verify(conn, url, True, cert)  # type: ignore[no-untyped-call]
        enforce_trust(conn, self._trust)


@cache
def _connection_class(usual_class: type, trust: Trust) -> type:
    """Derive a class that verifies by `trust` from a library's own class of HTTPS connection."""
    return type(usual_class.__name__, (_VerifyingConnection, usual_class), {"trust": trust})


class _VerifyingConnection:
    """A mixin for urllib3's HTTPS connections, which verifies the server and any HTTPS proxy."""

    trust: Trust

    def __init__(self, *arguments: Any, **options: Any) -> None:
        """Set up an HTTPS connection that trusts only the certificate authorities in `self.trust`.

        This overrides the TLS settings that urllib3 passes in `options`.
        """
        # Each connection gets its own TLS context. The truststore library modifies a context during
        # a handshake, so threads cannot safely share one.
        options["ssl_context"] = make_context(self.trust)
        options["cert_reqs"] = ssl.CERT_REQUIRED
        options["ca_certs"] = None
        options["ca_cert_dir"] = None

        # An HTTPS proxy has a certificate too. Verify it likewise, unless it has its own context.
        proxy = options.get("proxy")
        if proxy and proxy.scheme == "https" and not options["proxy_config"].ssl_context:
            proxy_context = make_context(self.trust)
            options["proxy_config"] = options["proxy_config"]._replace(ssl_context=proxy_context)
        super().__init__(*arguments, **options)

    def connect(self: Any) -> None:
        """Open the TLS connection. If that fails, raise an error that means no request was sent."""
        try:
            super().connect()  # type: ignore[misc]
        except ssl.SSLCertVerificationError as error:
            if has_unknown_issuer(error):
                # The real cause may be a CA file of the user's that cannot be loaded. If so, this
                # call raises an error about that file instead.
                _require_usable_added_cas(self.trust)
            raise TrustError(explain_rejection(error, _peer_name(self), self.trust)) from None
        except OSError as error:
            # Left alone, a failed handshake or proxy tunnel would look like a lost reply, and the
            # caller would have to assume that the server may have acted on the request.
            raise NewConnectionError(self, str(error)) from error


def _peer_name(connection: HTTPSConnection) -> str:
    """Name the host whose certificate a connection is checking: the server, or else its proxy."""
    if connection.proxy is None:
        return connection.host
    # With a proxy, urllib3 keeps the proxy's name in `host`, and the server's in `_tunnel_host`.
    if connection.has_connected_to_proxy:
        return connection._tunnel_host or connection.host
    return f"the proxy {connection.host}"


def make_context(trust: Trust) -> ssl.SSLContext:
    """Make the TLS context for one connection, with the certificate authorities (CAs) to trust.

    The user's settings either replace the default CAs (`exclusive_cas`) or add to them
    (`added_cas`). Raise TrustError if the replacement CAs cannot be loaded.
    """
    if trust.exclusive_cas:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        _load_setting(context, trust.exclusive_cas)
    else:
        context = _context_with_default_cas()
        for setting in trust.added_cas:
            # A leftover variable may name a file that is gone. The default CAs may still suffice.
            with suppress(TrustError):
                _load_setting(context, setting)

    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # A trusted CA need not be a root.
    if trust.is_strict:
        context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.hostname_checks_common_name = trust.accepts_common_name
    context.post_handshake_auth = True  # A server may ask late for a client certificate.
    key_log = os.environ.get("SSLKEYLOGFILE")  # Python's usual aid for debugging TLS.
    if key_log:
        context.keylog_filename = key_log
    return context


def _require_usable_added_cas(trust: Trust) -> None:
    """Raise TrustError if the user's extra certificate authorities (CAs) cannot be loaded.

    keyctl normally skips an unreadable CA file in silence. Once a server's certificate has been
    rejected, this check finds out whether such a file may be the cause.
    """
    if trust.exclusive_cas:
        return  # The user has named the only CAs to trust, so the extra CAs are not in use.

    trial_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for setting in trust.added_cas:
        _load_setting(trial_context, setting)


def _context_with_default_cas() -> ssl.SSLContext:
    """Make a TLS context that trusts the system's store, and the public CAs that certifi lists."""
    import truststore

    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # A slim container may have no store, and an old system's store may lack a newer CA.
    context.load_verify_locations(cafile=DEFAULT_CA_BUNDLE_PATH)
    return context


def _load_setting(context: ssl.SSLContext, setting: CaSetting) -> None:
    """Make a TLS context trust the CAs that a setting names. Raise TrustError if that fails."""
    try:
        for path in _paths_in(setting):
            if path.is_dir():
                _load_folder(context, path)
            else:
                context.load_verify_locations(cafile=path)
    except OSError as error:
        raise TrustError(explain_unusable_setting(setting, error)) from None


def _paths_in(setting: CaSetting) -> list[Path]:
    """Return the files or folders that a setting names. Only SSL_CERT_DIR can name several."""
    if setting.name == "SSL_CERT_DIR":
        # Such a list often has the folders of several systems, of which only some exist here.
        folders = [Path(path) for path in setting.path.split(os.pathsep) if os.path.isdir(path)]
        if folders:
            return folders
    return [Path(os.path.expanduser(setting.path))]


def _load_folder(context: ssl.SSLContext, folder: Path) -> None:
    """Make a TLS context trust the certificates in a folder, skipping the folder's other files."""
    paths = list(folder.iterdir())
    is_indexed = any(_HASHED_NAME.fullmatch(path.name) for path in paths)
    if is_indexed and sys.platform == "linux":
        # `openssl rehash` has named the files by their hashes, so OpenSSL can look up each
        # certificate on demand. macOS and Windows cannot, so there every file is loaded below.
        context.load_verify_locations(capath=folder)
        return

    for path in paths:
        if path.is_file():
            with suppress(OSError):  # The file is unreadable, or is no certificate.
                context.load_verify_locations(cafile=path)
