"""Links between two handles whose changes concern one live key, and so are held together.

An example is a handle that is renamed without `movedFrom`. The plan deletes the key under its old
handle and creates it under the new one. If only the create were held, the key would be lost.
"""

from collections.abc import Iterable, Sequence
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from reconciler.model.changes import Change, NewKey, Origin, Reason


class LinkField(StrEnum):
    """The field by which a block in the manifest refers to another handle's key."""

    IMPORT_ID = "importId"
    MOVED_FROM = "movedFrom"
    HASH_DATA = "hashData"
    SECRET = "secret"
    NAME = "name"
    ROTATION = "rotation"


class LinkOrder(Enum):
    """Which comes first: the new handle's create, or the delete of the old handle's keys."""

    ANY = auto()  # The old handle stays in the manifest, or its keys are only forgotten.
    CREATE_FIRST = auto()  # The old key must keep working if the create fails.
    DELETE_FIRST = auto()  # Both keys have one credential, so they cannot exist at the same time.


class Link(NamedTuple):
    """The manifest declares under `new_handle` a key that the state has under `old_handle`."""

    old_handle: str
    new_handle: str
    field: LinkField
    order: LinkOrder = LinkOrder.ANY

    def describe(self) -> str:
        """State the link as a clause, for use in a message."""
        return f"the `{self.field}` of {self.new_handle} matches the key of {self.old_handle}"


def links_by_other_handle(links: Iterable[Link], handle: str) -> dict[str, Link]:
    """Return the links that involve `handle`, each indexed by the handle at its other end.

    A handle is a key's name in the manifest. A link joins two handles that refer to the same API
    key, such as the old and the new name in a rename.
    """
    links_by_handle = {}
    for link in links:
        if link.old_handle == handle:
            links_by_handle[link.new_handle] = link
        elif link.new_handle == handle:
            links_by_handle[link.old_handle] = link
    return links_by_handle


def changes_that_can_wait(changes: Sequence[Change]) -> list[Change]:
    """Pick from one key's planned changes those that may safely be left for a later run."""
    if _must_all_happen_in_this_run(changes):
        return []
    if any(change.disables for change in changes):
        # Disabling a key is urgent, so only the creation of its replacement may wait.
        return new_key_changes(changes)
    # Everything can wait, except deleting a key that was revoked because it may have leaked.
    return [change for change in changes if change.reason is not Reason.REVOKED]


def _must_all_happen_in_this_run(changes: Sequence[Change]) -> bool:
    """Return whether all of one key's planned changes must be made now, and none postponed.

    Say a user edits a key in the manifest. The user can apply that edit again later, so it may be
    postponed, along with any routine work that was planned with it. The exception is a run that
    also replaces the key, to revoke it or because a rotation is due. If there is no edit at all,
    the changes are scheduled or already begun, and must happen on time.
    """
    has_manifest_edit = any(change.origin is Origin.MANIFEST for change in changes)
    if has_manifest_edit:
        return any(_is_urgent_new_key(change) for change in changes)
    return True


def _is_urgent_new_key(change: Change) -> bool:
    """Return whether a change makes a new key in order to revoke one, or with no edit asking."""
    if not isinstance(change, NewKey):
        return False
    return change.revokes or change.origin is not Origin.MANIFEST


def new_key_changes(changes: Iterable[Change]) -> list[Change]:
    """Return a handle's create or replacement, and the deletes that must follow it."""
    return [
        change
        for change in changes
        if isinstance(change, NewKey) or change.reason is Reason.OVERLAP_CUT
    ]
