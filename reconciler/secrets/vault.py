"""A Vault or OpenBao secret, in a KV version 2 engine."""

import os
from contextlib import suppress
from typing import Any

import requests

from reconciler import extras
from reconciler.errors import KeyctlError
from reconciler.masking import Secret, cite
from reconciler.model.destinations import VaultSecret
from reconciler.secrets.sink import Credential, Held, Unclear, held_in
from reconciler.urls import checked_url, is_loopback, never_sent

TIMEOUT = 30


def _variable(name: str) -> str | None:
    return (os.environ.get(f"VAULT_{name}") or os.environ.get(f"BAO_{name}") or "").strip() or None


def connect() -> Any:
    hvac = extras.require("hvac", "vault", "a `vault` destination")
    if not (address := _variable("ADDR")):
        raise KeyctlError("a `vault` destination needs VAULT_ADDR and VAULT_TOKEN to be set.")
    url = checked_url(address, "VAULT_ADDR")
    client = hvac.Client(
        url,
        token=_variable("TOKEN"),  # Without one, hvac reads ~/.vault-token.
        namespace=_variable("NAMESPACE"),
        verify=_variable("CACERT"),
        timeout=TIMEOUT,
        allow_redirects=False,
    )
    if not client.token:
        raise KeyctlError("a `vault` destination needs VAULT_TOKEN to be set.")
    Secret(client.token)  # From here on it is masked in all output.
    client.session.trust_env = not is_loopback(url)
    return client


class VaultSink:
    def __init__(self, destination: VaultSecret, client: Any) -> None:
        from hvac import exceptions

        self.where = f"Vault {destination.mount}/{destination.path}"
        self._mount, self._path = destination.mount, destination.path
        self._client = client
        self._errors = exceptions
        self._failures = (exceptions.VaultError, requests.RequestException)

    def check(self) -> None:
        path = f"{self._mount}/data/{self._path}"
        try:
            mount = self._client.adapter.get(f"/v1/sys/internal/ui/mounts/{self._mount}")["data"]
            if (mount.get("options") or {}).get("version") != "2":
                raise KeyctlError(f"{self.where}: the mount is not a KV version 2 engine.")
            with suppress(self._errors.Forbidden):  # A token need not be allowed to ask this.
                allowed = self._client.sys.get_capabilities([path])["capabilities"]
                if not {"create", "update", "root"} & {*allowed}:
                    raise KeyctlError(f"{self.where}: the token needs create and update on {path}.")
        except (*self._failures, KeyError, TypeError) as error:
            raise KeyctlError(
                f"cannot use {self.where}: {cite(error)}. Check the mount, VAULT_ADDR, and the "
                "token's policy."
            ) from None

    def deliver(self, credential: Credential) -> None:
        errors = self._errors
        refusals = (
            errors.InvalidRequest,
            errors.Unauthorized,
            errors.Forbidden,
            errors.InvalidPath,
        )
        try:
            reply = self._client.secrets.kv.v2.create_or_update_secret(
                self._path, credential.reveal(), mount_point=self._mount
            )
        except self._failures as error:
            refused = isinstance(error, (*refusals, errors.VaultDown)) or never_sent(error)
            kind = KeyctlError if refused else Unclear
            raise kind(f"cannot write {self.where}: {cite(error)}.") from None
        if not isinstance(reply, dict) or not reply.get("data"):
            raise Unclear(f"{self.where}: the reply to the write is not Vault's.")

    def held(self) -> Held | None:
        try:
            reply = self._client.secrets.kv.v2.read_secret_version(
                self._path, mount_point=self._mount, raise_on_deleted_version=True
            )
            return held_in(reply["data"]["data"])
        except self._errors.InvalidPath:
            return None
        except (*self._failures, KeyError, TypeError) as error:
            raise Unclear(f"cannot read {self.where}: {cite(error)}.") from None
