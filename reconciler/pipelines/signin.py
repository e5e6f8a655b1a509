"""Trades a CI job's OIDC token for access to secret stores, so that no stored token can expire."""

import os
from collections.abc import Callable, Iterable

import requests

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.model.ci_access import CiAccess, OidcSignIn, SignIns
from reconciler.pipelines.id_token import describe_identity
from reconciler.pipelines.job_log import JobLogReporter
from reconciler.remedies.advisor import Advisor
from reconciler.remedies.pipeline_upgrade import how_to_upgrade_pipeline
from reconciler.scaffold.accesses import all_accesses
from reconciler.system import tls
from reconciler.system.github_retries import (
    GitHubError,
    passing_fault_of_exception,
    repeat_after_passing_faults,
)
from reconciler.system.patience import Patience
from reconciler.system.trust import Service
from reconciler.system.urls import checked_url

IdTokenSource = Callable[[OidcSignIn], Secret]  # Returns the job's OIDC token for one store.

_LONGEST_WAIT_FOR_ID_TOKEN = 90  # In seconds.
_GITHUB_TOKEN_SERVICE = Service(address_setting="ACTIONS_ID_TOKEN_REQUEST_URL")


class _TokenNotRequested(KeyctlError):
    """A GitLab pipeline asks for no OIDC token for a store, because it predates that store."""


def sign_in(
    accesses: Iterable[CiAccess], id_token_source: IdTokenSource, advisor: Advisor
) -> SignIns:
    """Sign a CI job in to secret stores with the job's OIDC identity token.

    Each item of `accesses` describes how to reach one store. A failed sign-in is returned and not
    raised, so that the job can still work on the keys whose secrets are stored elsewhere.
    """
    _unset_empty_variables()

    credentials = {}
    failures = {}
    for access in accesses:
        if access.oidc is None or not access.oidc.enabled_by.read():
            continue  # This store has no OIDC sign-in, or the user has not turned it on.
        try:
            credentials[access.oidc] = _sign_in_to_store(access.oidc, id_token_source)
        except _TokenNotRequested as error:  # The pipeline file is older than this store.
            failures[access.oidc] = f"{error} To add it, {how_to_upgrade_pipeline(advisor)}."
        except KeyctlError as error:
            failures[access.oidc] = str(error)
    return SignIns(credentials, failures)


def _unset_empty_variables() -> None:
    """Remove the environment variables that configure a secret store, if they are empty.

    A GitHub workflow passes a variable that nobody has set as an empty string. A store's client
    library could mistake that string for a real setting.
    """
    for access in all_accesses():
        for variable in access.variables:
            if not variable.read():
                os.environ.pop(variable.name, None)


def _sign_in_to_store(oidc: OidcSignIn, id_token_source: IdTokenSource) -> object:
    """Sign in to one secret store with the CI job's OIDC token, and return any credential.

    Every failure is a KeyctlError. If a token was obtained, the message names its identity, so
    that the user can compare it with the identities that the store trusts.
    """
    token_description = ""

    def get_and_describe_id_token() -> Secret:
        """Return the CI job's OIDC token, and save its description for a sign-in error message."""
        nonlocal token_description
        id_token = id_token_source(oidc)
        token_description = describe_identity(id_token)
        return id_token

    try:
        return oidc.sign_in(get_and_describe_id_token)
    except _TokenNotRequested:
        raise  # The caller adds advice on how to upgrade the pipeline.
    except KeyctlError as error:
        reason = str(error)
    except Exception as error:  # A store's library may raise anything.
        reason = f"{quote_masked(error)}."
    message = f"cannot sign in with {oidc.enabled_by.name}: {reason} {token_description}"
    raise KeyctlError(message.rstrip())


def github_id_token(oidc: OidcSignIn) -> Secret:
    """Ask GitHub Actions for a fresh OIDC token, which proves this job's identity.

    `oidc.audience` names the secret store that the token is for.
    """
    url = os.environ.get("ACTIONS_ID_TOKEN_REQUEST_URL")
    request_token = os.environ.get("ACTIONS_ID_TOKEN_REQUEST_TOKEN")
    if not url or not request_token:
        raise KeyctlError("the job needs the permission `id-token: write`.")

    with _open_github_session(url, Secret(request_token)) as session:
        return _request_id_token_with_retries(session, url, oidc.audience)


def _open_github_session(url: str, request_token: Secret) -> requests.Session:
    """Open an HTTP session that sends `request_token`. Raise if `url` is unsafe for a secret."""
    url_without_query = url.partition("?")[0]  # The safety check accepts no query.
    # An error reads "its address must look like ...", so that the URL itself is never printed.
    safe_url = checked_url(url_without_query, setting_name="its address")

    session = tls.open_session(safe_url, _GITHUB_TOKEN_SERVICE)
    session.headers.update({"Authorization": f"Bearer {request_token.reveal()}"})
    return session


def _request_id_token_with_retries(session: requests.Session, url: str, audience: str) -> Secret:
    """Ask GitHub for the job's OIDC token, and retry for a while after a temporary failure."""
    time_limit = Patience(_LONGEST_WAIT_FOR_ID_TOKEN, JobLogReporter())
    return repeat_after_passing_faults(
        lambda: _request_id_token(session, url, audience), time_limit
    )


def _request_id_token(session: requests.Session, url: str, audience: str) -> Secret:
    """Make one request to GitHub for the job's OIDC token, or raise GitHubError."""
    try:
        reply = session.get(url, params={"audience": audience}, timeout=30)
        reply.raise_for_status()
        return Secret(reply.json()["value"])
    except (OSError, KeyError, ValueError) as error:
        raise GitHubError(
            f"GitHub gave no OIDC token: {quote_masked(error)}.",
            status=None,
            # This tells the caller that the request had no effect, so a retry is safe.
            refused=True,
            # This tells the caller whether the failure is temporary, so that a retry may help.
            passing_fault=passing_fault_of_exception(error),
        ) from None


def gitlab_id_token(oidc: OidcSignIn) -> Secret:
    """Return the OIDC token that GitLab has put in the job's environment for one store."""
    variable = oidc.gitlab_token_variable
    token = os.environ.get(variable)
    if not token:
        raise _TokenNotRequested(f"the job needs {variable} among its `id_tokens`.")
    return Secret(token)
