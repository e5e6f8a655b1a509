"""Connects to Azure Key Vault through Azure's own libraries, and explains their failures."""

import logging
import os
import re
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, TypeVar

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.system import extras
from reconciler.system.trust import Service
from reconciler.system.urls import never_sent

RETRY_PAUSES: tuple[float, ...] = (1, 3, 7)  # Together they outlast 10 seconds of throttling.

_SUFFIX_VARIABLE = "KEYCTL_AZURE_VAULT_SUFFIX"
_AUTHORITY_VARIABLE = "AZURE_AUTHORITY_HOST"  # Azure's library reads this one itself.
_NO_LOGGING = logging.NullHandler()

# Key Vault's codes for errors.
NOT_FOUND = "SecretNotFound"
DISABLED = "SecretDisabled"
DELETED = "ObjectIsDeletedButRecoverable"
NO_PERMISSION = ("Forbidden", "ForbiddenByRbac", "ForbiddenByPolicy", "AccessDenied")

ADVICE_BY_CODE = {
    DISABLED: "Enable the secret's current version in Azure, or choose another `name`.",
    DELETED: "Recover the secret with `az keyvault secret recover`, purge it with "
    "`az keyvault secret purge`, or choose another `name`.",
    "ForbiddenByFirewall": "Allow this machine's address in the vault's firewall.",
    "ForbiddenByConnection": "Run keyctl in a network that has a private endpoint for the vault.",
    "Unauthorized": "keyctl uses only the tenant that it is signed in to. Check that `vault` names "
    "your own vault, and sign in to its tenant, for example with `az login --tenant TENANT`.",
}

_Result = TypeVar("_Result")


class FailedRequest(KeyctlError):
    """A request to Key Vault failed. The message gives the cause and, if one is known, the fix."""

    def __init__(self, message: str, *, code: str, may_have_taken_effect: bool) -> None:
        super().__init__(message)
        self.code = code
        self.may_have_taken_effect = may_have_taken_effect


def import_library(module: str) -> Any:
    """Import one of Azure's libraries, and keep their log messages off the user's terminal."""
    for logger_name in ("azure", "msal", "msal_extensions"):
        # Python prints a logger's warnings if the logger has no handler at all.
        logging.getLogger(logger_name).addHandler(_NO_LOGGING)
    return extras.require(module, extra="azure", purpose="an `azureKeyVault` destination")


def _read_vault_suffix() -> str:
    """Return the domain of Azure's key vaults, which is vault.azure.net by default.

    An environment variable can name the domain of another Azure cloud, such as China's. A manifest
    cannot.
    """
    suffix = os.environ.get(_SUFFIX_VARIABLE, "").strip().lower() or "vault.azure.net"
    if not re.fullmatch(r"\.?[a-z0-9-]+(\.[a-z0-9-]+)+", suffix):
        raise KeyctlError(f"{_SUFFIX_VARIABLE} must be a DNS suffix, such as vault.azure.cn.")
    return suffix.removeprefix(".")


def _open_transport(url: str, address_setting: str) -> Any:
    """Make the object through which Azure's libraries send requests, with keyctl's TLS rules."""
    from reconciler.system import tls

    session = tls.open_session(url, Service(address_setting))
    transports = import_library("azure.core.pipeline.transport")
    return transports.RequestsTransport(session=session, connection_timeout=10, read_timeout=30)


def open_sign_in_transport() -> Any:
    return _open_transport(os.environ.get(_AUTHORITY_VARIABLE, ""), _AUTHORITY_VARIABLE)


class VaultTokens:
    """Gets access tokens that are only for Key Vault, and only from the signed-in user's tenant.

    A vault says which resource and tenant it wants a token for, and Azure's library would obey.
    But a manifest can name any vault, including a stranger's.
    """

    def __init__(self, credential: Any, sign_in_remedy: str) -> None:
        self.scope = f"https://{_read_vault_suffix()}/.default"
        self._credential = credential
        self._sign_in_remedy = sign_in_remedy

    def get_token(self, scope: str, **_ignored_options: object) -> Any:
        """Return an access token for Key Vault. Azure's library calls this when a vault wants one.

        A manifest can name a stranger's vault, which could ask for a token for another service or
        tenant. So any other `scope` is refused, and the options, which name the tenant, are
        ignored.
        """
        if scope != self.scope:
            raise KeyctlError(f"the server wants a token for {quote_masked(scope)}, not Key Vault.")
        try:
            access_token = self._credential.get_token(self.scope)
        except KeyctlError:
            raise
        except Exception as error:  # Each kind of credential has errors of its own.
            reason = quote_masked(_most_useful_reason(error))
            raise KeyctlError(
                f"Azure gave no access token: {reason}. {self._sign_in_remedy}"
            ) from None

        Secret(access_token.token)  # Wrapping the token makes keyctl mask it in all output.
        return access_token


def _most_useful_reason(sign_in_error: Exception) -> str:
    """Pick the reason to show from an Azure error that lists why each sign-in method failed."""
    reasons = str(sign_in_error).split("\n\t")
    # If the library got as far as the Azure CLI, the user most likely meant to use `az login`.
    for reason in reasons:
        if reason.startswith("AzureCliCredential"):
            return reason
    # The library stopped at a method that was set up but failed. Drop its closing boilerplate.
    return reasons[-1].partition("\nTo mitigate")[0]


def find_usual_credentials() -> VaultTokens:
    """Return a source of tokens that uses Azure's usual credentials, such as `az login`'s."""
    identity = import_library("azure.identity")
    try:
        credential = identity.DefaultAzureCredential(
            transport=open_sign_in_transport(),
            process_timeout=30,
            disable_instance_discovery=True,  # Ask no public address about the user's own cloud.
        )
    except Exception as error:  # The library opens and parses any certificate file at once.
        raise KeyctlError(f"an AZURE_ variable is not valid: {quote_masked(error)}.") from None

    remedy = (
        "Run `az login`, or set AZURE_TENANT_ID, AZURE_CLIENT_ID and AZURE_CLIENT_SECRET. In "
        "keyctl's pipelines, set up the OIDC sign-in that `init` describes."
    )
    return VaultTokens(credential, remedy)


def connect(vault: str, tokens: VaultTokens) -> Any:
    """Make a client for the secrets in the key vault of this name."""
    url = f"https://{vault.lower()}.{_read_vault_suffix()}"
    return import_library("azure.keyvault.secrets").SecretClient(
        url,
        tokens,
        api_version="7.5",
        transport=_open_transport(url, _SUFFIX_VARIABLE),
        permit_redirects=False,
        retry_total=0,  # The library would not say whether an earlier attempt had arrived.
    )


def send(request: Callable[[], _Result], *, permission: str) -> _Result:
    """Make a request to Key Vault, repeat it after a passing fault, and return its result.

    Raises FailedRequest, whose message names `permission` if that is what keyctl lacks.
    """
    pauses = list(RETRY_PAUSES)
    may_have_taken_effect = False
    while True:
        try:
            return request()
        except Exception as error:  # Azure's library raises more than its own errors.
            outcome_is_unknown = not _had_no_effect(error)
            may_have_taken_effect = may_have_taken_effect or outcome_is_unknown
            is_throttled = _status_of(error) == HTTPStatus.TOO_MANY_REQUESTS
            is_worth_repeating = outcome_is_unknown or is_throttled
            if not is_worth_repeating or not pauses:
                raise FailedRequest(
                    _explain(error, permission),
                    code=_code_of(error),
                    may_have_taken_effect=may_have_taken_effect,
                ) from None
        time.sleep(pauses.pop(0))


def _had_no_effect(error: Exception) -> bool:
    """Tell whether an error proves that Key Vault refused a request, or never received it."""
    # keyctl raises its own error only before sending: for a missing token or a bad certificate.
    stopped_before_sending = isinstance(error, KeyctlError)
    if stopped_before_sending:
        return True

    status = _status_of(error)
    was_redirected_or_refused = 300 <= status < 500
    timed_out = status == HTTPStatus.REQUEST_TIMEOUT  # The request may still have been carried out.
    if was_redirected_or_refused and not timed_out:
        return True
    return _could_not_connect(error)


def _could_not_connect(error: Exception) -> bool:
    network_error = getattr(error, "inner_exception", None)
    return network_error is not None and never_sent(network_error)


def _status_of(error: Exception) -> int:
    """Return the HTTP status of a failed request, or 0 if no answer came."""
    return getattr(error, "status_code", None) or 0


def _code_of(error: Exception) -> str:
    """Return the most specific code that Key Vault gave for an error, or "" if it gave none."""
    details = getattr(error, "error", None)
    if details is None:
        return ""
    inner_error = details.innererror or {}
    return str(inner_error.get("code") or details.code)


def _explain(error: Exception, permission: str) -> str:
    """Say why a request to Key Vault failed, and what the user can do about it."""
    if isinstance(error, KeyctlError):
        return str(error)

    code = _code_of(error)
    advice = ADVICE_BY_CODE.get(code, "")
    if code in NO_PERMISSION:
        advice = f"Grant {permission}. The role Key Vault Secrets Officer includes it."
    elif _could_not_connect(error):
        advice = "Check that `vault` names an existing key vault, and that this machine reaches it."

    reason = getattr(error, "error", None) or error  # Key Vault's own words, if it answered.
    return f"{quote_masked(getattr(reason, 'message', reason))}. {advice}".rstrip()
