"""A Vault or OpenBao secret, in a KV version 2 engine."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple, Self

from reconciler.core.clock import format_age
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.text import quote, sanitize
from reconciler.destinations.shared import AMONG_OTHERS, SharedSecret, Version
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import ContentUnknown, DeliveryContext, Unreadable
from reconciler.model.keys import Json
from reconciler.system import extras
from reconciler.system.urls import checked_url, is_loopback, never_sent

TIMEOUT = 30
NOTICE = timedelta(days=7)  # How long before a token's end `rotate` begins to fail.
STORED = timedelta(days=1)  # A token with a shorter life is made anew for each job.
_ROOT = "root"  # Vault's own name for the namespace at the top.


def _variable(name: str) -> str | None:
    return (os.environ.get(f"VAULT_{name}") or os.environ.get(f"BAO_{name}") or "").strip() or None


def _usual_namespace() -> str:
    return (_variable("NAMESPACE") or "").strip("/") or _ROOT


def _connect(namespace: str) -> Any:
    hvac = extras.require("hvac", "vault", "a `vault` destination")
    if not (address := _variable("ADDR")):
        raise KeyctlError("a `vault` destination needs VAULT_ADDR and VAULT_TOKEN to be set.")
    url = checked_url(address, "VAULT_ADDR")
    client = hvac.Client(
        url,
        token=_variable("TOKEN"),  # Without one, hvac reads ~/.vault-token.
        namespace=None if namespace == _ROOT else namespace,
        verify=_variable("CACERT"),
        timeout=TIMEOUT,
        allow_redirects=False,
    )
    client.session.trust_env = not is_loopback(url)
    return client


def _client(context: DeliveryContext, namespace: str) -> Any:
    if (name := f"vault {namespace}") in context.clients:
        return context.clients[name]
    if not (client := _connect(namespace)).token:
        raise KeyctlError(
            "a `vault` destination needs VAULT_TOKEN to be set, or in a pipeline VAULT_ROLE."
        )
    Secret(client.token)  # From here on it is masked in all output.
    return context.clients.setdefault(name, client)


def log_in(role: str, jwt: Secret) -> Secret:
    """A token for this job, from the JWT method."""
    client, mount = _connect(_usual_namespace()), _variable("AUTH_PATH") or "jwt"
    try:
        reply = client.auth.jwt.jwt_login(role, jwt.reveal(), path=mount)
        return Secret(reply["auth"]["client_token"])
    except Exception as error:  # hvac's own errors, or a reply that is not Vault's.
        raise KeyctlError(f"{quote_masked(error)}.") from None


class _Reply(NamedTuple):
    status: int  # 0 where the request never left, and 599 where no reply came.
    data: Json
    said: str = ""


def _request(client: Any, method: str, path: str, body: Json | None = None) -> _Reply:
    try:
        reply = client.adapter.request(method, f"/v1/{path}", json=body, raise_exception=False)
    except OSError as error:
        return _Reply(0 if never_sent(error) else 599, {}, quote_masked(error))
    status, content = (200, reply) if isinstance(reply, dict) else (reply.status_code, None)
    with suppress(AttributeError, ValueError):
        content = content or reply.json()
    if 300 <= status < 400:
        said = "a redirect, which keyctl never follows. Point VAULT_ADDR at the active node"
        return _Reply(status, {}, f"HTTP {status}, {said}")
    if not isinstance(content, dict) or not {"data", "errors"} & content.keys():
        return _Reply(599, {}, f"HTTP {status}, and the reply is not Vault's")
    data, errors = content.get("data"), " ".join(map(str, content.get("errors") or ()))
    return _Reply(
        status, data if isinstance(data, dict) else {}, f"HTTP {status}: {quote_masked(errors)}"
    )


@dataclass(frozen=True)
class VaultSecret(SharedSecret):
    kind = "vault"
    extra = "vault"
    mount: str
    path: str

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        return cls(
            settings.get("mount", "secret"), settings["path"], **cls.shared_options(settings)
        )

    def settings(self) -> object:
        return {"mount": self.mount, "path": self.path}

    @property
    def label(self) -> str:
        return self._labelled(f"Vault {self.mount}/{self.path}")

    @property
    def settings_warning(self) -> str | None:
        slip = re.match(rf"(v1/)?({re.escape(self.mount)}/)?(data/)?", self.path)
        if not (slip and slip[0]):
            return None
        return (
            f"its Vault `path` looks like an API path, and the secret would go to "
            f"{sanitize(self._data_path)}. Leave out {quote(slip[0])}, unless that is a folder."
        )

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        return self.location or (("namespace", _usual_namespace()),)

    def _call(
        self, context: DeliveryContext, method: str, path: str, body: Json | None = None
    ) -> _Reply:
        client = _client(context, dict(self.current_location(context))["namespace"])
        return _request(client, method, path, body)

    def renew_access(self, context: DeliveryContext) -> None:
        client = _client(context, dict(self.current_location(context))["namespace"])
        if "vault token" not in context.clients:
            lookup = partial(_request, client, "GET", "auth/token/lookup-self")
            if (token := lookup().data).get("renewable"):
                whole = {"increment": token.get("creation_ttl")}
                _request(client, "POST", "auth/token/renew-self", whole)
                token = lookup().data
            context.clients["vault token"] = token
        token = context.clients["vault token"]
        left, life = (timedelta(seconds=token.get(name) or 0) for name in ("ttl", "creation_ttl"))
        if life > STORED and token.get("expire_time") and left < min(NOTICE, life / 2):
            raise KeyctlError(
                f"the Vault token ends in {format_age(left)}, and cannot be renewed further. Set "
                "VAULT_TOKEN to a periodic token, which each `keyctl rotate` renews."
            )

    @property
    def _data_path(self) -> str:
        return f"{self.mount}/data/{self.path}"

    def check_writable(self, context: DeliveryContext) -> None:
        status, mount, said = self._call(context, "GET", f"sys/internal/ui/mounts/{self.mount}")
        if status != 200:
            raise KeyctlError(
                f"cannot use {self.label}: {said}. Check the mount, VAULT_ADDR, and the token's "
                "policy, namespace and expiry."
            )
        if (mount.get("options") or {}).get("version") != "2":
            raise KeyctlError(f"{self.label}: the mount is not a KV version 2 engine.")
        if self.mount.startswith(real := f"{str(mount.get('path')).strip('/')}/"):
            raise KeyctlError(
                f"{self.label}: {self.mount} is a folder in the mount {real}. Write "
                f"`mount: {real[:-1]}` and `path: {self.mount.removeprefix(real)}/{self.path}`."
            )
        self._check_token(context)

    def _check_token(self, context: DeliveryContext) -> None:
        reply = self._call(context, "POST", "sys/capabilities-self", {"paths": [self._data_path]})
        allowed = {*reply.data.get("capabilities", ())}
        if reply.status != 200 or "root" in allowed:  # A token may be unable to ask this.
            return
        try:
            exists = bool(self.fetch(context).version)
        except Unreadable:
            exists = bool(self.slots & context.ownership.written_slots)
        if (needed := "update" if exists else "create") not in allowed:
            raise KeyctlError(
                f"{self.label}: the token lacks {needed} on {self._data_path}. It needs create for "
                "a new secret, and update for one that exists."
            )

    def fetch(self, context: DeliveryContext) -> Version:
        status, data, said = self._call(context, "GET", self._data_path)
        if status not in (200, 404):
            raise (Unreadable if status == 403 else KeyctlError)(
                f"cannot read {self.label}: {said}."
            )
        # A deleted version answers 404 with its number, which check-and-set still asks for.
        return Version(data.get("data") or {}, str((data.get("metadata") or {}).get("version", "")))

    def _expected(self, context: DeliveryContext) -> Sequence[int | None]:
        """The versions that a write may replace unread. None stands for any."""
        ownership = context.ownership
        if self.overwrite:
            return [None]
        if ownership.last_stamp == AMONG_OTHERS:
            raise self.unread_refusal()
        if ownership.last_stamp and ownership.last_stamp.isdecimal():
            return range(
                int(ownership.last_stamp),
                int(ownership.last_stamp) + ownership.unfinished_attempts + 1,
            )
        return (
            [None] if self.slots & ownership.written_slots else [0]
        )  # Version 1 recorded no stamp.

    @property
    def read_permission(self) -> str:
        return f"the token read on {self._data_path}"

    def check_unread(self, context: DeliveryContext) -> None:
        expected = self._expected(context)
        version = self._call(context, "GET", f"{self.mount}/metadata/{self.path}").data.get(
            "current_version"
        )
        if version is not None and not {None, version} & {*expected}:
            raise self.unread_refusal()

    def store(
        self, context: DeliveryContext, key_id: str, content: Json, over: Version | None
    ) -> str | None:
        for expected in [int(over.version or 0)] if over else self._expected(context):
            body = {"data": content, "options": {} if expected is None else {"cas": expected}}
            status, data, said = self._call(context, "POST", self._data_path, body)
            if status != 400 or "did not match" not in said:
                break
        else:
            if over is None:
                raise self.unread_refusal()
            return None
        if status == 200 and data.get("version"):
            return str(data["version"])
        is_refusal = status in (0, 503) or 300 <= status < 500
        raise (KeyctlError if is_refusal else ContentUnknown)(f"cannot write {self.label}: {said}.")
