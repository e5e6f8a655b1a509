"""Judges every live key, managed or not."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import pluralize, quote_all
from reconciler.model import addresses
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.state import State

Verdict = tuple[str, str, str]  # Code, fact, remedy.


class Finding(NamedTuple):
    code: str
    handle: str | None
    id: str
    name: str
    message: str
    remedy: str


class AuditReport(NamedTuple):
    organization_id: str | None
    keys: int
    findings: list[Finding]

    def summary(self) -> str:
        affected = len({finding.id for finding in self.findings})
        found = pluralize(len(self.findings), "finding")
        return f"Audit: {found} on {affected} of {pluralize(self.keys, 'key')}."


def judge(
    manifest: Manifest,
    state: State,
    live: LiveOrganization,
    unused_for: timedelta,
    expiring_within: timedelta,
) -> Iterator[Finding]:
    owners, now = state.handles_by_key_id(), live.now
    for key in sorted(live.keys.values(), key=lambda key: (key.settings.name, key.id)):
        handle = owners.get(key.id)
        verdicts = list(_reach(key))
        if handle is None:
            remedy = "Adopt it with `keyctl import`, or delete it in the console."
            verdicts.append(("unmanaged", "it is not in this state", remedy))
        if not state[handle or ""].old_key(key.id):
            verdicts += _expiry(key, handle, now, expiring_within)
            verdicts += _age(key, manifest.keys.get(handle or ""), now, unused_for)
        elif key.settings.is_expired(now):  # Until then, an old key is meant to be on its way out.
            verdicts.append(
                ("expired", "its overlap has ended", "Run `keyctl rotate` to delete it.")
            )
        for code, fact, remedy in verdicts:
            yield Finding(code, handle, key.id, key.settings.name, fact, remedy)


def _reach(key: LiveKey) -> Iterator[Verdict]:
    if addresses.allows_any_address(key.settings.access_list):
        remedy = "Narrow its `ipAccessList` to the addresses that call it."
        yield "open-access", "it can be used from any address", remedy
    if admin := sorted(role.name for role in key.settings.roles if role.is_admin):
        fact = f"{quote_all(admin)} can manage keys or the organization"
        yield "admin-role", fact, "Give it a narrower role, unless that is its job."


def _expiry(key: LiveKey, handle: str | None, now: datetime, soon: timedelta) -> Iterator[Verdict]:
    expire_at = key.settings.expire_at
    renew = "Move its expiry or replace it" if handle else "Make a successor in the console"
    if expire_at is None:
        remedy = "Set `expireAfter` with `rotation`, or `expireAt`."
        yield "never-expires", "it never expires", remedy if handle else "Give it an expiry."
    elif expire_at <= now:
        yield (
            "expired",
            f"it expired at {format_time(expire_at)}",
            f"Delete it. Or: {renew.lower()}.",
        )
    elif expire_at - now <= soon:
        fact = f"it expires in {format_age(expire_at - now)}, at {format_time(expire_at)}"
        yield "expiring", fact, f"{renew} before then."


def _age(
    key: LiveKey, desired: DesiredKey | None, now: datetime, unused_for: timedelta
) -> Iterator[Verdict]:
    last = key.used_at or key.created_at
    if last and now - last >= unused_for:
        age = format_age(now - last)
        fact = f"it was last used {age} ago" if key.used_at else f"it was never used in its {age}"
        yield "unused", fact, "Disable it, and delete it if nothing breaks."
    due = (
        desired.schedule.due_at(key.created_at)
        if desired and not desired.is_past_expiry(now)
        else None
    )
    if due and due <= now:
        remedy = "Run `keyctl rotate`, and check the rotation schedule."
        yield "rotation-overdue", f"its rotation was due at {format_time(due)}", remedy
