"""What Vault and Secrets Manager share: a secret that may hold other people's fields too."""

import threading
from abc import abstractmethod
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import short_list
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import Category, DeliveryContext, Destination, Unreadable
from reconciler.model.keys import Json

# The stamp of a write that kept other fields. It lets no later write go ahead unread.
AMONG_OTHERS = "among other fields"


class Version(NamedTuple):
    content: Json | None  # None if it is no JSON object.
    version: str  # Empty if there has never been one.


class SharedSecret(Destination):
    category = Category.READABLE

    @abstractmethod
    def fetch(self, context: DeliveryContext) -> Version:
        """Raises Unreadable where keyctl may not read it, and KeyctlError for any other failure."""

    @abstractmethod
    def check_unread(self, context: DeliveryContext) -> None:
        """Fail if it can be told, without reading, that a write would replace someone's content."""

    @abstractmethod
    def store(
        self, context: DeliveryContext, key_id: str, content: Json, over: Version | None
    ) -> str | None:
        """Write a version, and return its stamp. None if another write came first.

        `over` is the version that was read, or None where keyctl may not read.
        """

    def _labelled(self, name: str) -> str:
        return (
            f"{name} ({', '.join(value for _, value in self.location)})" if self.location else name
        )

    @property
    def overwrite_remedy(self) -> str:
        return "Choose other `fields` or another destination, or set `overwrite: true`."

    @property
    @abstractmethod
    def read_permission(self) -> str:
        """What to grant, so that keyctl may read it."""

    def unread_refusal(self) -> KeyctlError:
        return KeyctlError(
            f"{self.label} holds something that keyctl may not read and did not write. Grant "
            f"{self.read_permission}, or set `overwrite: true` to replace the whole secret."
        )

    def check_overwrite(self, context: DeliveryContext) -> None:
        neighbours = context.ownership.neighbours
        if self.overwrite and not neighbours:
            return
        try:
            stored = self.fetch(context)
        except Unreadable:
            if neighbours:
                raise KeyctlError(
                    f"keyctl may not read {self.label}, so a write would erase the fields of "
                    f"{short_list(neighbours)}. Grant {self.read_permission}, or give each "
                    "a secret."
                ) from None
            self.check_unread(context)
        else:
            if not self.overwrite:
                self._refuse_foreign_values(
                    context, parse_stored_values(self._kept(context, stored), self.fields)
                )

    def _kept(self, context: DeliveryContext, stored: Version | None) -> Json:
        may_go = self.overwrite or context.ownership.may_reclaim
        if stored and stored.content is None and not may_go:
            raise self._overwrite_error(context, "something that is no JSON object")
        return (stored and stored.content) or {}

    def deliver(self, context: DeliveryContext, credential: Credential) -> str:
        values = credential.reveal(self.fields)
        # Several keys of one run can share a secret.
        with context.clients.setdefault(self.without_location.label, threading.Lock()):
            for _ in range(5):
                try:
                    stored = self.fetch(context)
                except Unreadable:
                    if context.ownership.neighbours:
                        raise KeyctlError(f"keyctl may no longer read {self.label}.") from None
                    stored = None
                content = {**self._kept(context, stored), **values}
                context.before_write()
                if stamp := self.store(context, credential.id, content, stored):
                    return stamp if content.keys() == values.keys() else AMONG_OTHERS
        raise KeyctlError(f"cannot write {self.label}: something else keeps writing to it.")

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        return parse_stored_values(self.fetch(context).content, self.fields)
