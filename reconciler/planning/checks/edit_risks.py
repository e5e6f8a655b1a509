"""The risks that show when a key is compared before and after a change."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from reconciler.core.clock import format_duration, format_time
from reconciler.core.text import quote_all
from reconciler.model import addresses
from reconciler.model.changes import Change, NewKey, Risk
from reconciler.model.keys import Settings
from reconciler.model.record import KeyRecord, Schedule

_MAX_SOURCES_LISTED = 5


def find_edit_risks(change: Change, before: KeyRecord, after: KeyRecord) -> Iterator[Risk]:
    """Flag each way in which a change gives a key more access or time, or weakens its rotation."""
    yield from _added_role_risks(before.settings, after.settings)
    yield from _added_address_risks(before.settings, after.settings)
    yield from _later_expiry_risks(change, before, after)
    yield from _reenabling_risks(change, before, after)

    if before.schedule and after.schedule:
        yield from _weaker_schedule_risks(before.schedule, after.schedule)
    yield from _removed_max_overlap_risks(before, after)

    if isinstance(change, NewKey):  # Only a new key has a secret to deliver.
        yield from _new_destination_risks(before, after)


def _removed_max_overlap_risks(before: KeyRecord, after: KeyRecord) -> Iterator[Risk]:
    """Flag the removal of `maxOverlap`, which keeps a replaced key working while it is in use.

    Without that setting, a replaced key stops after a fixed time, even if it still has users.
    """
    if before.max_overlap and not after.max_overlap:
        yield Risk(
            "rotation-weakened",
            "without `maxOverlap`, a replaced key stops working even if it is still in use",
        )


def _added_role_risks(before: Settings, after: Settings) -> Iterator[Risk]:
    added_roles = sorted(role.name for role in after.roles - before.roles)
    if added_roles:
        yield Risk("role-added", f"the key gains {quote_all(added_roles)}")


def _added_address_risks(before: Settings, after: Settings) -> Iterator[Risk]:
    """Flag an IP access list that admits addresses which it did not admit before."""
    added_sources = addresses.sources_outside(after.access_list, before.access_list)
    if not added_sources:
        return

    listing = quote_all(added_sources[:_MAX_SOURCES_LISTED])
    if len(added_sources) > _MAX_SOURCES_LISTED:
        listing += f" and {len(added_sources) - _MAX_SOURCES_LISTED} more"
    yield Risk("access-widened", f"the key can be used from new addresses: {listing}")


def _later_expiry_risks(change: Change, before: KeyRecord, after: KeyRecord) -> Iterator[Risk]:
    """Flag a change that lets a key live longer than it could before."""
    old_expiry = before.settings.expire_at
    if old_expiry is None:
        return  # The key never expired, so it cannot gain time.

    if isinstance(change, NewKey) and after.expire_after:
        # `expireAfter` counts from a key's creation, so a replacement normally expires later than
        # the old key. That is a risk only if the replacement also gets a longer lifetime.
        if after.expire_after > _lifetime_of(before, old_expiry):
            message = f"the key's lifetime grows to {format_duration(after.expire_after)}"
            yield Risk("expiry-extended", message)
        return

    new_expiry = after.settings.expire_at
    if new_expiry is None or new_expiry > old_expiry:
        new_date = format_time(new_expiry) if new_expiry else "never"
        message = f"the expiry moves from {format_time(old_expiry)} to {new_date}"
        yield Risk("expiry-extended", message)


def _lifetime_of(record: KeyRecord, expire_at: datetime) -> timedelta:
    """Return how long a key was meant to live: its `expireAfter`, or from creation to expiry."""
    if record.expire_after:
        return record.expire_after
    if record.created_at:
        return expire_at - record.created_at
    return timedelta()  # The lifetime is unknown, so let any new lifetime count as longer.


def _reenabling_risks(change: Change, before: KeyRecord, after: KeyRecord) -> Iterator[Risk]:
    """Flag a change that makes a stopped key work again, or replaces it with a working key.

    If someone stopped the key with `keyctl revoke` or in the console, the key may have leaked.
    """
    if not _restores_access(change, before, after):
        return

    how_it_was_stopped = before.cut_off  # Such as "disabled" or "expired".
    if how_it_was_stopped:
        subject = f"a key that was {how_it_was_stopped}, and may have leaked,"
    else:
        subject = "a key that is disabled"

    if isinstance(change, NewKey):
        yield Risk("reenable", f"{subject} is replaced by an enabled key")
    else:
        yield Risk("reenable", f"{subject} works again")


def _restores_access(change: Change, before: KeyRecord, after: KeyRecord) -> bool:
    """Return whether a change makes an unusable key work, or gives it a working replacement."""
    goes_from_disabled_to_enabled = not before.settings.enabled and after.settings.enabled
    if goes_from_disabled_to_enabled:
        return True

    # A key can also be stopped in other ways, such as by removing its roles in the console.
    was_stopped_by_hand = bool(before.cut_off)
    is_repaired = bool(change.undoes_cut_off)  # For example, the key gets its roles back.
    gets_enabled_replacement = isinstance(change, NewKey) and after.settings.enabled
    return was_stopped_by_hand and (is_repaired or gets_enabled_replacement)


def _weaker_schedule_risks(before: Schedule, after: Schedule) -> Iterator[Risk]:
    """Flag a rotation schedule that is removed, becomes less frequent, or loses its overlap."""
    if before.every and not after.every:
        yield Risk("rotation-weakened", "the key is no longer rotated on a schedule")
    elif before.every and after.every and after.every > before.every:
        message = f"the key is rotated only every {format_duration(after.every)}"
        yield Risk("rotation-weakened", message)

    if before.overlap and not after.overlap:
        message = (
            "with no overlap, a replaced key stops working before its users can switch to the new "
            "key"
        )
        yield Risk("rotation-weakened", message)


def _new_destination_risks(replaced: KeyRecord, new: KeyRecord) -> Iterator[Risk]:
    """Flag a replacement whose secret goes where the users of the replaced key do not look."""
    if not new.destinations or replaced.has_same_destinations(new):
        return

    if replaced.awaits_first_delivery:
        message = (
            "keyctl has not delivered this key's secret before, so its users must switch to the "
            "new secret"
        )
    else:
        message = "the new secret goes to a different destination than the old secret"
    yield Risk("destination-changed", message)
