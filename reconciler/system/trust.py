"""The values that say whom keyctl trusts for TLS, and the messages for when that trust fails.

`tls.py` chooses the values and applies them. This module is separate because it is quick to import.
"""

import os
from typing import TYPE_CHECKING, NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked

if TYPE_CHECKING:
    from ssl import SSLCertVerificationError

STRICT_VARIABLE = "KEYCTL_X509_STRICT"

# The codes with which OpenSSL, macOS and Windows say why they rejected a certificate.
_UNKNOWN_ISSUER_CODES = {2, 7, 18, 19, 20, 21} | {-67843, -25318} | {0x800B0109, 0x800B010A}
_OUT_OF_DATE_CODES = {9, 10} | {-67818, -67819} | {0x800B0101}
_WRONG_HOST_CODES = {62, 64} | {-67602} | {0x800B010F}
_STRICT_CHECK_CODES = range(78, 95)  # OpenSSL's codes for the checks of VERIFY_X509_STRICT.


class TrustError(KeyctlError):
    """keyctl could not verify a server's certificate, so it did not send the request.

    Trying again does not help. The message is whole sentences that name the setting to change.
    """


class Service(NamedTuple):
    """The names of the settings with which a user configures a service that keyctl calls."""

    address_setting: str  # The setting that holds the service's URL.
    ca_variables: tuple[str, ...] = ()  # The service's own variables for CAs. The first wins.
    ignored_variable: str | None = None  # The variable that turns verification off in other tools.


class CaSetting(NamedTuple):
    """A setting, such as an environment variable, that names a file or a folder of CAs."""

    name: str
    path: str


class Trust(NamedTuple):
    """Which certificate authorities (CAs) may vouch for a service, and how strictly to check."""

    service: Service
    exclusive_cas: CaSetting | None  # If this is set, keyctl trusts no other CA.
    added_cas: tuple[CaSetting, ...]  # Otherwise, keyctl trusts these as well as the default CAs.
    is_strict: bool  # Whether to reject a certificate that departs from RFC 5280.
    accepts_common_name: bool = False  # Whether a certificate's subject alone may name the host.


def has_unknown_issuer(error: "SSLCertVerificationError") -> bool:
    """Tell whether a certificate was rejected because no trusted CA had issued it."""
    return getattr(error, "verify_code", 0) in _UNKNOWN_ISSUER_CODES


def explain_rejection(error: "SSLCertVerificationError", host: str, trust: Trust) -> str:
    """Tell the user why a host's certificate was rejected, and which setting fixes that."""
    reason = getattr(error, "verify_message", None) or str(error)
    advice = _advice_for_code(getattr(error, "verify_code", 0), trust)
    message = f"cannot verify the certificate of {host}: {quote_masked(reason)}. {advice}"

    skip_variable = trust.service.ignored_variable
    if skip_variable and os.environ.get(skip_variable):
        message += f" keyctl ignores {skip_variable}, and always verifies certificates."
    return message


def _advice_for_code(verify_code: int, trust: Trust) -> str:
    """Return the cause and the remedy for the code with which a certificate was rejected."""
    if verify_code in _UNKNOWN_ISSUER_CODES:
        return (
            "keyctl does not trust the certificate authority (CA) that issued it, which may be "
            f"your company's own, or that of a proxy that inspects TLS. {_how_to_add_ca(trust)}"
        )
    if verify_code in _OUT_OF_DATE_CODES:
        return (
            "The certificate, or that of its issuer, has expired or is not valid yet. Check this "
            "machine's clock. If the clock is right, whoever runs the server or the proxy must "
            "renew the certificate."
        )
    if verify_code in _WRONG_HOST_CODES:
        return (
            f"The certificate is for another host name. Check {trust.service.address_setting}, "
            "and HTTPS_PROXY if you use a proxy."
        )
    if verify_code in _STRICT_CHECK_CODES and trust.is_strict:
        return (
            "Python 3.13 and later reject a certificate that departs from RFC 5280, as those of "
            "some proxies do. Ask its owner to issue it again. Until then, set "
            f"{STRICT_VARIABLE}=false, and keyctl verifies certificates as Python 3.12 does."
        )
    return (
        "Show this reason to whoever runs the server or the proxy. They may have a certificate "
        f"authority (CA) of their own. {_how_to_add_ca(trust)}"
    )


def _how_to_add_ca(trust: Trust) -> str:
    """Tell the user how to make keyctl trust another certificate authority (CA).

    If a setting already names a file or folder of CAs, advise adding the certificate there.
    """
    if trust.exclusive_cas:
        name, path = trust.exclusive_cas
        return (
            f"Add the CA's certificate to {quote_masked(path)}, because {name} makes keyctl trust "
            f"only the CAs there.{_how_to_index(path)}"
        )

    paths_by_name = dict(trust.added_cas)
    if "SSL_CERT_FILE" in paths_by_name:
        path = paths_by_name["SSL_CERT_FILE"]
        return (
            f"Add the CA's certificate to {quote_masked(path)}, which SSL_CERT_FILE names."
            f"{_how_to_index(path)}"
        )

    # Also offer the service's own variable, such as VAULT_CACERT, if it has one.
    variables = " or ".join(["SSL_CERT_FILE", *trust.service.ca_variables[:1]])
    return (
        f"Add the CA's certificate to the system's trust store, or set {variables} to a PEM file "
        "that holds it."
    )


def _how_to_index(path: str) -> str:
    """Return a sentence, after a space, on making OpenSSL see a new CA in a folder of CAs.

    OpenSSL reads only the files that a folder's index lists. For a file, return an empty string.
    """
    if not os.path.isdir(os.path.expanduser(path)):
        return ""
    return " Give the new file the ending .pem, and then run `openssl rehash` on that folder."


def explain_unusable_setting(setting: CaSetting, error: OSError) -> str:
    """Tell the user that keyctl cannot load the CA certificates that a setting names."""
    from ssl import SSLError

    problem = f"cannot be read: {error.strerror}"
    if isinstance(error, SSLError):
        problem = "is not a file of certificates in PEM format"
    return (
        f"{setting.name} names {quote_masked(setting.path)}, which {problem}. Point "
        f"{setting.name} at your CA certificates, or unset it."
    )
