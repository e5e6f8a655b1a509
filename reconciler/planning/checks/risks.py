"""Finds the risks of a change: what a reviewer should look at twice.

A risk stops nothing. The order here is the order in which a plan lists a change's risks.
"""

from collections.abc import Iterator, Set

from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model import addresses
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import (
    Change,
    Forget,
    Import,
    NewKey,
    OldKeyChange,
    Replace,
    Risk,
    Update,
)
from reconciler.model.keys import SYSTEM_ROLES, LiveKey, LiveOrganization, Role, Settings
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import CutOff, KeyRecord
from reconciler.planning.bindings import endpoints_bound_to
from reconciler.planning.checks import edit_risks, outage_risks


def find_risks(change: Change, keyring: Keyring, live: LiveOrganization) -> Iterator[Risk]:
    """Yield everything about a planned change to a key that a reviewer should look at twice."""
    # A key that is being phased out needs no check for gained access, as its successor gets one.
    is_being_phased_out = isinstance(change, OldKeyChange)
    if change.after and not is_being_phased_out:
        yield from _broad_access_risks(change, change.after.settings)
        yield from _unverified_role_risks(change.before, change.after, live)
        already_bound = endpoints_bound_to(change.before, live.endpoints)
        yield from _query_access_risks(change.after, already_bound)

    if change.before and change.after:
        yield from edit_risks.find_edit_risks(change, change.before, change.after)

    yield from _risks_of_restoring_access(change)
    yield from _risks_of_replacing_key_on_import(change, keyring)

    # Forgetting a key only stops keyctl from managing it, so its users cannot lose access.
    if not isinstance(change, Forget):
        yield from outage_risks.find_outage_risks(change, keyring, live)


def find_risks_of_drift(drift: Update, live: LiveOrganization) -> Iterator[Risk]:
    """Yield the risks of an edit that someone has already made to a live key.

    `drift` describes that edit as if it were a planned update: `before` is what keyctl last
    applied, and `after` is the live key. So the checks for a planned update can be reused.
    """
    recorded_bindings = drift.before.bindings
    already_bound = recorded_bindings.endpoints if recorded_bindings else frozenset()

    yield from _broad_access_risks(drift, drift.after.settings)
    yield from _unverified_role_risks(drift.before, drift.after, live)
    yield from _query_access_risks(drift.after, already_bound)
    yield from edit_risks.find_edit_risks(drift, drift.before, drift.after)


def find_risks_of_unmanaged_key(key: LiveKey, live: LiveOrganization) -> Iterator[Risk]:
    """Yield the risks of a key that keyctl does not manage, judged by everything that it has."""
    record = KeyRecord(key.id, key.settings)
    yield from _broad_access_risks(Import(handle="", before=None, after=record), key.settings)
    yield from _unverified_role_risks(None, record, live)


def _broad_access_risks(change: Change, after: Settings) -> Iterator[Risk]:
    """Flag a key that gets an admin role, or becomes usable from any address.

    A new key is judged by everything that it has, and an existing key only by what it gains.
    """
    gained_roles = after.roles
    was_open = False
    if change.before and not isinstance(change, NewKey):
        gained_roles = after.roles - change.before.settings.roles
        was_open = addresses.allows_any_address(change.before.settings.access_list)

    admin_roles = sorted(role.name for role in gained_roles if role.is_admin)
    if admin_roles:
        yield Risk("admin-role", f"{quote_all(admin_roles)} can manage keys or the organization")
    if addresses.allows_any_address(after.access_list) and not was_open:
        yield Risk("open-access", "the key can be used from any address")


def _unverified_role_risks(
    before: KeyRecord | None, after: KeyRecord, live: LiveOrganization
) -> Iterator[Risk]:
    """Flag each role that a key gains, if keyctl could not read what that role permits."""
    earlier_roles = before.settings.roles if before else frozenset()
    gained_roles = after.settings.roles - earlier_roles
    for role in sorted(gained_roles, key=lambda role: role.name):
        if not role.is_verified:
            yield Risk("unverified-role", _describe_unverified_role(role, live))


def _describe_unverified_role(role: Role, live: LiveOrganization) -> str:
    """Say what keyctl does not know about a role, and suggest a known name if it may be a typo."""
    message = f"this run cannot read what the role {quote(role.name)} permits"
    if role in live.roles:
        return message

    message += ", or whether it exists"
    known_names = [*SYSTEM_ROLES, *(known_role.name for known_role in live.roles)]
    hint = did_you_mean(role.name, known_names)
    if hint:
        message += f".{hint}"
    return message


def _query_access_risks(after: KeyRecord, already_bound: Set[QueryEndpoint]) -> Iterator[Risk]:
    """Flag each Query API endpoint that a key can newly run queries through."""
    if after.bindings is None:
        return

    for endpoint in sorted(after.bindings.endpoints - already_bound, key=str):
        if endpoint.database_roles:
            roles = f"the database roles {quote_all(endpoint.database_roles)}"
        else:
            roles = "its database roles"
        message = f"the key can run queries through {endpoint}, with {roles}"
        yield Risk("query-access-added", message)


def _risks_of_restoring_access(change: Change) -> Iterator[Risk]:
    """Flag a change that gives a manifest entry (a handle) access again after a possible leak.

    Say an interrupted run leaves a spare key for `etl`, and someone disables it, perhaps because it
    leaked. If the plan now gives `etl` a working key, a reviewer should look twice.
    """
    how_key_was_stopped: CutOff | None = change.undoes_cut_off  # Such as "disabled" or "expired".
    if how_key_was_stopped is None:
        return  # The change restores no access.
    if change.before and change.before.cut_off:
        return  # The changed key is itself the stopped key, which another check flags.

    message = f"a key of this handle was {how_key_was_stopped}, and may have leaked"
    yield Risk("reenable", message)


def _risks_of_replacing_key_on_import(change: Change, keyring: Keyring) -> Iterator[Risk]:
    """Flag the replacement of a key that is not in the state yet, because this plan imports it."""
    if isinstance(change, Replace) and change.before.id not in keyring.key_ids:
        message = (
            "this plan imports the key and replaces it, so its users must switch to the new secret"
        )
        yield Risk("destination-changed", message)
