"""GitHub Actions secrets, of a repository or of one of its environments."""

import base64
import os
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote as url_quote

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import quote, quote_all
from reconciler.model.credential import Credential, StoredValues
from reconciler.model.destination import (
    HANDLE_PLACEHOLDER,
    Category,
    ContentUnknown,
    DeliveryContext,
    Destination,
    HalfWritten,
)
from reconciler.model.keys import Json
from reconciler.system import extras

_DEFAULT_FIELDS = {"CLICKHOUSE_CLOUD_API_KEY": "keyId", "CLICKHOUSE_CLOUD_API_SECRET": "keySecret"}


@dataclass(frozen=True)
class ActionsSecrets(Destination):
    """GitHub ignores the letter case of a repository, an environment and a secret's name."""

    kind = "github"
    extra = "github"
    category = Category.WRITE_ONLY

    repository: str
    environment: str | None

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        repository, environment = settings["repository"], settings.get("environment")
        pattern = r"[\w-]+/(?!\.\.?$)[\w.-]+"
        if not re.fullmatch(pattern, repository.replace(HANDLE_PLACEHOLDER, "x"), re.ASCII):
            raise ValueError(f"the repository {quote(repository, 60)} must be written OWNER/NAME.")
        if environment and (not environment.strip(".") or not environment.isprintable()):
            raise ValueError(f"{quote(environment, 60)} cannot be a GitHub environment.")
        given = settings.get("fields", _DEFAULT_FIELDS)
        for name in given:
            if not re.fullmatch(r"(?!GITHUB_)[A-Z_]\w*", name, re.ASCII | re.IGNORECASE):
                raise ValueError(
                    f"GitHub refuses the secret name {quote(name, 60)}. Use letters, digits and "
                    "`_`, and begin with neither a digit nor GITHUB_."
                )
        if len(fields := {name.upper(): part for name, part in given.items()}) < len(given):
            raise ValueError("two names in `fields` differ only in case, which GitHub ignores.")
        return cls(repository, environment, **cls.shared_options({**settings, "fields": fields}))

    def settings(self) -> object:
        environment = {"environment": self.environment} if self.environment else {}
        return {"repository": self.repository, **environment}

    def slot(self, name: str) -> Hashable:
        return self.label.casefold(), name

    @property
    def label(self) -> str:
        return f"GitHub {self.repository}" + (f" ({self.environment})" if self.environment else "")

    @property
    def overwrite_remedy(self) -> str:
        return "Delete that secret, choose other `fields`, or set `overwrite: true`."

    def _call(
        self, context: DeliveryContext, method: str, name: str, body: Json | None = None
    ) -> Any:
        from reconciler.system.github import GitHub

        if "github" not in context.clients:
            if not (token := os.environ.get("GH_TOKEN") or os.environ.get("GITHUB_TOKEN")):
                raise KeyctlError(
                    "a `github` destination needs GH_TOKEN or GITHUB_TOKEN to be set."
                )
            context.clients["github"] = GitHub(Secret(token.strip()))
        owner, permission = "actions", "Secrets"
        if self.environment:
            owner, permission = f"environments/{url_quote(self.environment, '')}", "Environments"
        needs = (
            f"The token needs write access to the repository's {permission}, which a workflow's "
            "own GITHUB_TOKEN never has."
        )
        path = f"/repos/{self.repository}/{owner}/secrets/{name}"
        return context.clients["github"].call(method, path, body, needs=needs)

    def _sealed(self, context: DeliveryContext, values: dict[str, object]) -> dict[str, Json]:
        """The request for each secret."""
        public = extras.require("nacl.public", "github", "a `github` destination", "pynacl")
        key = self._call(context, "GET", "public-key")
        try:
            box, key_id = (
                public.SealedBox(public.PublicKey(base64.b64decode(key["key"]))),
                key["key_id"],
            )
        except (KeyError, TypeError, ValueError):
            raise KeyctlError(f"{self.label}: the reply holds no public key.") from None
        return {
            name: {
                "encrypted_value": base64.b64encode(box.encrypt(str(value).encode())).decode(),
                "key_id": key_id,
            }
            for name, value in values.items()
        }

    def check_writable(self, context: DeliveryContext) -> None:
        self._sealed(context, {})

    def check_overwrite(self, context: DeliveryContext) -> None:
        own = context.ownership
        known = own.written_slots | own.claimed_slots | own.attempted_slots
        if own.is_leftover and not (own.last_stamp and self.has_stamp(context, own.last_stamp)):
            known = frozenset()
        unknown = [name for name, _ in self.fields if self.slot(name) not in known]
        if not self.overwrite and (taken := [n for n in unknown if self._found(context, n)]):
            raise self._overwrite_error(context, f"{quote_all(taken)}, which keyctl did not write")

    def _found(self, context: DeliveryContext, name: str) -> Json | None:
        from reconciler.system.github import GitHubError

        try:
            return dict(self._call(context, "GET", name))
        except GitHubError as error:
            if error.status != 404:
                raise
            return None

    def current_stamp(self, context: DeliveryContext) -> str | None:
        """GitHub shows when a secret was written, and never its value."""
        found = (self._found(context, name) or {} for name, _ in self.fields)
        return max(str(secret.get("updated_at", "")) for secret in found) or None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        if all(self._found(context, name) for name, _ in self.fields):
            return super().read_back(context)
        return None

    def deliver(self, context: DeliveryContext, credential: Credential) -> str | None:
        from reconciler.system.github import GitHubError

        requests = self._sealed(context, credential.reveal(self.fields))
        for written, (name, body) in enumerate(requests.items()):
            context.before_write()
            try:
                self._call(context, "PUT", name, body)
            except GitHubError as error:
                kind = HalfWritten if written else KeyctlError if error.refused else ContentUnknown
                missing = quote_all(list(requests)[written:])
                raise kind(f"cannot write {missing} in {self.label}: {error}") from None
        with suppress(KeyctlError):
            return self.current_stamp(context)
        return None
