"""The guards on the values that a change takes from its key's block in the manifest."""

from collections.abc import Iterator
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import quote
from reconciler.model.changes import Action, Change, Import, NewKey
from reconciler.model.keys import SETTING_NAMES, HashSummary
from reconciler.model.manifest import DesiredKey, Manifest


def check_settings(change: Change, key: DesiredKey, now: datetime) -> Iterator[Diagnostic]:
    """Report an empty name, an empty list of roles or a past expiry that a change would send."""
    if change.after is None:
        return

    settings = change.after.settings
    sent_fields = _fields_sent(change)
    if "name" in sent_fields and not settings.name:
        yield Diagnostic(f"{change.handle}: `name` must not be empty.", key.location_of("name"))
    if "roles" in sent_fields and not settings.roles:
        yield Diagnostic(f"{change.handle}: `roles` must not be empty.", key.location_of("roles"))
    if "expireAt" in sent_fields and settings.expire_at and settings.expire_at <= now:
        yield _report_past_expiry(change, key, settings.expire_at)


def _fields_sent(change: Change) -> list[str]:
    """Return the names of the settings that a change sends to the API."""
    if isinstance(change, NewKey):
        return list(SETTING_NAMES)
    if change.before is None or change.after is None:
        # A delete sends no settings. An import that was planned offline has no `before`, so its
        # changed settings are unknown.
        return []
    return change.before.settings.differing_fields(change.after.settings)


def _report_past_expiry(change: Change, key: DesiredKey, expire_at: datetime) -> Diagnostic:
    """Refuse to create a key that has expired already. For an existing key, only warn."""
    date = format_time(expire_at)
    location = key.location_of("expireAt" if key.expire_at else "expireAfter")
    if isinstance(change, NewKey):
        message = (
            f"{change.handle} would be created already expired, because its expiry, {date}, has "
            "passed. Set a later date."
        )
        return Diagnostic(message, location)

    message = (
        f"{change.handle}: the new expiry, {date}, has passed. The key will stop working at once, "
        "unless the API refuses the date."
    )
    return warning(message, location)


def check_new_hash_data(change: Change, key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield an error or a warning if a replacement key's credential is not wholly new.

    A key's owner may supply its credential in the manifest's `hashData`, as the hashes of a Key ID
    and a secret, plus the Key ID's last characters (the suffix).
    """
    if change.action is not Action.REPLACE or change.before is None or change.after is None:
        return
    old_summary = change.before.hash_data_summary
    new_summary = change.after.hash_data_summary
    if old_summary is None or new_summary is None:
        return

    yield from _report_reused_credential(key, old_summary, new_summary)


def _report_reused_credential(
    key: DesiredKey, old_summary: HashSummary, new_summary: HashSummary
) -> Iterator[Diagnostic]:
    """Refuse new `hashData` that keeps the old credential, and warn if it may keep the Key ID.

    A summary has the Key ID's last characters (the suffix), and one checksum of all of `hashData`.
    """
    is_wholly_unchanged = old_summary == new_summary
    # Comparing the hashes apart from the suffix needs the manifest's full `hashData`.
    has_same_hashes = key.hash_data is not None and key.hash_data.matches(old_summary)
    has_same_suffix = old_summary.suffix == new_summary.suffix
    if is_wholly_unchanged:
        message = f"{key.handle}: --replace would reissue the same credential. Change `hashData`."
        yield Diagnostic(message, key.location_of("hashData"))
    elif has_same_hashes:
        message = (
            f"{key.handle}: only `keyIdSuffix` changed, and the credential is the same. Restore "
            "the earlier `keyIdSuffix`, or make a new credential with `keyctl hash --generate`."
        )
        yield Diagnostic(message, key.location_of("hashData"))
    elif has_same_suffix:
        message = (
            f"{key.handle}: the new `hashData` seems to have the same Key ID as the old key. The "
            "API may refuse that while the old key exists. Make a new Key ID and secret with "
            "`keyctl hash --generate`."
        )
        yield warning(message, key.location_of("hashData"))


def check_scope(change: Change, key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    """Refuse to import, create or rename a key if its name is outside the manifest's `scope`.

    `scope` says which key names this manifest may manage, so that it leaves other teams' keys
    alone.
    """
    if change.after is None:
        return
    old_name = change.before.settings.name if change.before else None
    new_name = change.after.settings.name

    if isinstance(change, Import) and old_name is not None and not manifest.is_in_scope(old_name):
        message = (
            f"{key.handle}: the live key is named {quote(old_name)}, which is outside `scope`. "
            "The key may belong to another team. Remove this block, or widen `scope`."
        )
        yield Diagnostic(message, key.location_of("importId"))
    elif new_name != old_name and not manifest.is_in_scope(new_name):
        message = (
            f"{key.handle}: the name {quote(new_name)} is outside `scope`. Choose a name that "
            "`scope` covers, or widen `scope`."
        )
        yield Diagnostic(message, key.location_of("name"))
