"""Trades a CI job's OIDC token for access to Vault and AWS, so that no stored token runs out."""

import os
from collections.abc import Callable, Collection, Iterator

import requests

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.masking import Secret, quote_masked
from reconciler.system import aws
from reconciler.system.urls import checked_url, is_loopback

IdToken = Callable[[str], Secret]  # By its audience.


def sign_in(extras: Collection[str], id_token: IdToken) -> Iterator[Diagnostic]:
    """For each store that the job needs, if its role is set. A failure holds up no other key."""
    for name in ("AWS_DEFAULT_REGION", "VAULT_NAMESPACE"):
        if not os.environ.get(name):  # A workflow passes an unset variable on as an empty one.
            os.environ.pop(name, None)
    for extra, variable, way in (("aws", "KEYCTL_AWS_ROLE", _aws), ("vault", "VAULT_ROLE", _vault)):
        if extra in extras and (role := os.environ.get(variable, "").strip()):
            try:
                way(role, id_token)
            except KeyctlError as error:
                yield warning(f"cannot sign in with the role in {variable}: {error}")


def from_github(audience: str) -> Secret:
    url, token = (os.environ.get(f"ACTIONS_ID_TOKEN_REQUEST_{part}") for part in ("URL", "TOKEN"))
    if not (url and token):
        raise KeyctlError("the job needs the permission `id-token: write`.")
    bearer = f"Bearer {Secret(token).reveal()}"
    try:
        with requests.Session() as session:
            session.trust_env = not is_loopback(checked_url(url.partition("?")[0], "its address"))
            reply = session.get(
                url, params={"audience": audience}, headers={"Authorization": bearer}, timeout=30
            )
        reply.raise_for_status()
        return Secret(reply.json()["value"])
    except (OSError, KeyError, ValueError) as error:
        raise KeyctlError(f"GitHub gave no OIDC token: {quote_masked(error)}.") from None


def from_gitlab(audience: str) -> Secret:
    name = "KEYCTL_VAULT_ID_TOKEN" if audience == "keyctl" else "KEYCTL_AWS_ID_TOKEN"
    if not (token := os.environ.get(name)):
        raise KeyctlError(f"the job needs {name} among its `id_tokens`.")
    return Secret(token)


def _aws(role: str, id_token: IdToken) -> None:
    # Should this fail, the runner's own credentials must not take a secret to another account.
    os.environ.update(dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "none"))
    client, token = aws.client("sts", "signing in"), id_token("sts.amazonaws.com")
    try:
        given = client.assume_role_with_web_identity(
            RoleArn=role, RoleSessionName="keyctl", WebIdentityToken=token.reveal()
        )["Credentials"]
    except aws.failures() as error:
        raise KeyctlError(f"{quote_masked(error)}.") from None
    os.environ["AWS_ACCESS_KEY_ID"] = given["AccessKeyId"]
    os.environ["AWS_SECRET_ACCESS_KEY"] = Secret(given["SecretAccessKey"]).reveal()
    os.environ["AWS_SESSION_TOKEN"] = Secret(given["SessionToken"]).reveal()
    aws.forget_credentials()


def _vault(role: str, id_token: IdToken) -> None:
    from reconciler.destinations import vault

    os.environ["VAULT_TOKEN"] = vault.log_in(role, id_token("keyctl")).reveal()
