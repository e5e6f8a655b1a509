"""A Vault or OpenBao secret, in a KV version 2 engine."""

import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, cite
from reconciler.model.destination import Credential, Destination, Held, Site, Unclear, held_in
from reconciler.system import extras
from reconciler.system.urls import checked_url, is_loopback, never_sent

TIMEOUT = 30


def _variable(name: str) -> str | None:
    return (os.environ.get(f"VAULT_{name}") or os.environ.get(f"BAO_{name}") or "").strip() or None


def _client(site: Site) -> Any:
    if "vault" in site.clients:
        return site.clients["vault"]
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
    return site.clients.setdefault("vault", client)


def _failures(*names: str) -> tuple[type[Exception], ...]:
    """hvac's errors by name, or else all that a call can raise. An odd reply is among them."""
    from hvac import exceptions

    anything = (exceptions.VaultError, OSError, KeyError, TypeError)
    return tuple(getattr(exceptions, name) for name in names) or anything


@dataclass(frozen=True)
class VaultSecret(Destination):
    kind = "vault"
    mount: str
    path: str

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        return cls(settings.get("mount", "secret"), settings["path"])

    def settings(self) -> object:
        return {"mount": self.mount, "path": self.path}

    @property
    def label(self) -> str:
        return f"Vault {self.mount}/{self.path}"

    def check(self, site: Site) -> None:
        client, path = _client(site), f"{self.mount}/data/{self.path}"
        try:
            mount = client.adapter.get(f"/v1/sys/internal/ui/mounts/{self.mount}")["data"]
            if (mount.get("options") or {}).get("version") != "2":
                raise KeyctlError(f"{self.label}: the mount is not a KV version 2 engine.")
            with suppress(*_failures("Forbidden")):  # A token may be unable to ask this.
                allowed = client.sys.get_capabilities([path])["capabilities"]
                if not {"create", "update", "root"} & {*allowed}:
                    needs = f"the token needs create and update on {path}"
                    raise KeyctlError(f"{self.label}: {needs}.")
        except _failures() as error:
            raise KeyctlError(
                f"cannot use {self.label}: {cite(error)}. Check the mount, VAULT_ADDR, "
                "and the token's policy."
            ) from None

    def deliver(self, site: Site, credential: Credential) -> None:
        client = _client(site)
        refusals = ("InvalidRequest", "Unauthorized", "Forbidden", "InvalidPath", "VaultDown")
        try:
            reply = client.secrets.kv.v2.create_or_update_secret(
                self.path, credential.reveal(), mount_point=self.mount
            )
        except _failures() as error:
            refused = isinstance(error, _failures(*refusals)) or never_sent(error)
            kind = KeyctlError if refused else Unclear
            raise kind(f"cannot write {self.label}: {cite(error)}.") from None
        if not isinstance(reply, dict) or not reply.get("data"):
            raise Unclear(f"{self.label}: the reply to the write is not Vault's.")

    def held(self, site: Site) -> Held | None:
        client = _client(site)
        try:
            reply = client.secrets.kv.v2.read_secret_version(
                self.path, mount_point=self.mount, raise_on_deleted_version=True
            )
            return held_in(reply["data"]["data"])
        except _failures("InvalidPath"):
            return None
        except _failures() as error:
            raise Unclear(f"cannot read {self.label}: {cite(error)}.") from None
