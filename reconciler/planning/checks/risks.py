"""What a reviewer should look at twice."""

from collections.abc import Iterable, Iterator

from reconciler.core.clock import format_age, format_duration, format_time
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model import addresses
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange, Reason, Replace, Risk
from reconciler.model.keys import SYSTEM_ROLES, LiveOrganization, Role
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord, Schedule
from reconciler.planning.handover import RECENTLY


def find_risks(change: Change, ring: Keyring, live: LiveOrganization) -> Iterator[Risk]:
    before, after = change.before, change.after
    if after and not isinstance(change, OldKeyChange):
        # A new key is judged whole; an existing one by what it gains.
        kept = None if isinstance(change, NewKey) or before is None else before.settings
        gained = after.settings.roles - (kept.roles if kept else frozenset())
        if admin := sorted(role.name for role in gained if role.is_admin):
            yield Risk("admin-role", f"{quote_all(admin)} can manage keys or the organization")
        if addresses.allows_any_address(after.settings.access_list) and not (
            kept and addresses.allows_any_address(kept.access_list)
        ):
            yield Risk("open-access", "the key can be used from any address")
        yield from _unverified(
            after.settings.roles - (before.settings.roles if before else set()), live
        )
        yield from _query_access(change, live)
    if before and after:
        yield from _gains(change, before, after)
    if change.undoes_cut_off and not (before and before.cut_off):
        yield Risk("reenable", f"a key of this handle was {change.undoes_cut_off} outside keyctl")
    if isinstance(change, Replace) and change.before.id not in ring.key_ids:
        message = "this plan imports the key and replaces it: its users must move to the new secret"
        yield Risk("destination-changed", message)
    if before and not isinstance(change, Forget):
        yield from _cuts_off(change, before, ring, live)


def _unverified(gained: Iterable[Role], live: LiveOrganization) -> Iterator[Risk]:
    for role in sorted(gained, key=lambda role: role.name):
        if not role.is_verified:
            message = f"this run cannot read what {quote(role.name)} permits"
            if role not in live.roles:
                known = (*SYSTEM_ROLES, *(each.name for each in live.roles))
                message += f", or whether it exists.{did_you_mean(role.name, known)}".rstrip(".")
            yield Risk("unverified-role", message)


def _query_access(change: Change, live: LiveOrganization) -> Iterator[Risk]:
    declared = (
        change.after.bindings.endpoints if change.after and change.after.bindings else frozenset()
    )
    had = live.endpoints.bound_to(change.before.id) if change.before else set()
    had |= change.before.bindings.endpoints if change.before and change.before.bindings else set()
    for endpoint in sorted(declared - had, key=str):
        roles = (
            f"the database roles {quote_all(endpoint.database_roles)}"
            if endpoint.database_roles
            else "its database roles"
        )
        yield Risk(
            "query-access-added", f"the key can run queries through {endpoint}, with {roles}"
        )


def _gains(change: Change, before: KeyRecord, after: KeyRecord) -> Iterator[Risk]:
    was, now = before.settings, after.settings
    if added := sorted(role.name for role in now.roles - was.roles):
        yield Risk("role-added", f"the key gains {quote_all(added)}")
    if wider := addresses.sources_outside(now.access_list, was.access_list):
        more = f" and {len(wider) - 5} more" if len(wider) > 5 else ""
        yield Risk("access-widened", f"new addresses are let in: {quote_all(wider[:5])}{more}")
    if extension := _extension(change, before, after):
        yield Risk("expiry-extended", extension)
    is_new = isinstance(change, NewKey)
    if (now.enabled and (not was.enabled or (is_new and before.cut_off))) or (
        change.undoes_cut_off and before.cut_off
    ):
        whom = (
            f"was {before.cut_off} outside keyctl, and may have leaked," if before.cut_off else ""
        )
        action = "is replaced by an enabled one" if is_new else "works again"
        yield Risk("reenable", f"a key that {whom or 'is disabled'} {action}")
    if before.schedule and after.schedule:
        yield from _weakening(before.schedule, after.schedule)
    if before.max_overlap and not after.max_overlap:
        yield Risk("rotation-weakened", "an old key no longer waits for its users to leave it")
    if is_new and after.destinations and not before.has_same_destinations(after):
        moved = "the new secret goes somewhere else than the last one"
        first = "this is the key's first delivery: its users must move to the new secret"
        yield Risk("destination-changed", first if before.awaits_first_delivery else moved)


def _weakening(was: Schedule, now: Schedule) -> Iterator[Risk]:
    if was.every and not now.every:
        yield Risk("rotation-weakened", "the key is no longer rotated on a schedule")
    elif was.every and now.every and now.every > was.every:
        yield Risk(
            "rotation-weakened", f"the key is rotated only every {format_duration(now.every)}"
        )
    if was.overlap and not now.overlap:
        yield Risk(
            "rotation-weakened", "with no overlap, an old key stops before its users can move"
        )


def _extension(change: Change, before: KeyRecord, after: KeyRecord) -> str | None:
    was, now = before.settings.expire_at, after.settings.expire_at
    if was is None:
        return None
    if isinstance(change, NewKey) and after.expire_after:
        lifetime = before.expire_after or was - (before.created_at or was)
        if after.expire_after <= lifetime:
            return None
        return f"the lifetime grows to {format_duration(after.expire_after)}"
    if now is not None and now <= was:
        return None
    return f"the expiry moves from {format_time(was)} to {format_time(now) if now else 'never'}"


def _cuts_off(
    change: Change, before: KeyRecord, ring: Keyring, live: LiveOrganization
) -> Iterator[Risk]:
    key, after = live.keys.get(before.id), change.after
    if key is None or key.used_at is None or change.reason in (Reason.HANDED_OVER, Reason.UNUSED):
        return
    if after is None or (isinstance(change, NewKey) and not change.overlap):
        verb = "deletes"
    elif key.settings.enabled and not after.settings.enabled:
        verb = "disables"
    elif after.settings.is_expired(live.now) and not key.settings.is_expired(live.now):
        verb = "expires"
    else:
        return
    last = f"last used at {format_time(key.used_at)} ({format_age(live.now - key.used_at)} ago)"
    old = ring.old_key(key.id)
    if (
        old
        and old.overlap_end
        and (end := min(old.overlap_end, key.settings.expire_at or old.overlap_end)) <= live.now
    ):
        # Use early in the overlap is what the overlap is for. `usedAt` is cut to the minute.
        if key.used_at >= (end - (end - old.overlap_start) / 4).replace(second=0, microsecond=0):
            message = f"the old key was {last}, late in its overlap: something may still hold it"
            yield Risk("deletes-used-key", message)
    elif live.now - key.used_at <= RECENTLY:
        yield Risk("deletes-used-key", f"this {verb} a key that was {last}")
