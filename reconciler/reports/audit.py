"""The report of `keyctl audit`, and its rules. They judge every live key, managed or not."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import pluralize, quote_all
from reconciler.model import addresses
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.state import State
from reconciler.remedies.actions import ApplyKey, Rotate
from reconciler.remedies.advisor import Advisor
from reconciler.reports.codes import Code
from reconciler.reports.unmanaged import unmanaged_key_remedy

_TELL_ITS_OWNER = "This manifest is not responsible for the key. Tell whoever manages the key."


class AuditFinding(NamedTuple):
    """A weakness of one live key, and what to do about it."""

    code: Code
    handle: str | None  # None for an unmanaged key.
    id: str
    name: str
    label: str  # Names the key for a person who looks for it in the console.
    message: str
    remedy: str


class AuditReport(NamedTuple):
    """The result of `keyctl audit`. The findings about one key follow each other."""

    organization_id: str | None
    key_count: int
    findings: list[AuditFinding]

    def summary(self) -> str:
        affected_key_ids = {finding.id for finding in self.findings}
        findings = pluralize(len(self.findings), "finding")
        all_keys = pluralize(self.key_count, "key")
        return f"Audit: {findings} on {len(affected_key_ids)} of {all_keys}."


class AuditLimits(NamedTuple):
    """The values of `--unused-for` and `--expiring-within`."""

    unused_for: timedelta
    expiring_within: timedelta


class _AuditedKey(NamedTuple):
    """A live key, with what the state and the manifest say about it."""

    key: LiveKey
    handle: str | None  # None for an unmanaged key.
    declared: DesiredKey | None
    is_old_key: bool

    def make_finding(self, code: Code, message: str, remedy: str) -> AuditFinding:
        return AuditFinding(
            code=code,
            handle=self.handle,
            id=self.key.id,
            name=self.key.settings.name,
            label=label_key(self.key),
            message=message,
            remedy=remedy,
        )


def audit_organization(
    *,
    manifest: Manifest,
    state: State,
    live: LiveOrganization,
    limits: AuditLimits,
    unmanaged_key_ids: Collection[str],
    advisor: Advisor,
) -> AuditReport:
    """Check every API key in the organization for weaknesses, such as having no expiry.

    `state` has the keys that keyctl manages. `unmanaged_key_ids` are keys that fall within the
    manifest's scope, but that no manifest manages. Any other key belongs to someone else.
    """
    handles_by_key_id = state.handles_by_key_id()
    findings = []
    for key in sorted(live.keys.values(), key=lambda key: (key.settings.name, key.id)):
        handle = handles_by_key_id.get(key.id)
        if handle:
            is_old_key = state[handle].old_key(key.id) is not None
            declared = manifest.keys.get(handle)
            audited = _AuditedKey(key, handle=handle, declared=declared, is_old_key=is_old_key)
            findings += _apply_rules(audited, limits, now=live.now, advisor=advisor)
            continue

        audited = _AuditedKey(key, handle=None, declared=None, is_old_key=False)
        weaknesses = _apply_rules(audited, limits, now=live.now, advisor=advisor)
        if key.id in unmanaged_key_ids:
            findings += [_unmanaged_finding(audited, live, advisor), *weaknesses]
        else:
            # The user should not change someone else's key, so advise telling its owner instead.
            findings += [finding._replace(remedy=_TELL_ITS_OWNER) for finding in weaknesses]
    return AuditReport(live.organization_id, len(live.keys), findings)


def _apply_rules(
    audited: _AuditedKey, limits: AuditLimits, *, now: datetime, advisor: Advisor
) -> list[AuditFinding]:
    """Return the findings about one key. A rule gives None where it finds nothing."""
    findings = [_check_open_access(audited), _check_admin_role(audited)]
    if audited.is_old_key:
        # An old key is meant to be on its way out, so a near expiry or a lack of use is no finding.
        findings.append(_check_replaced_key_expired(audited, now, advisor))
    else:
        findings.append(_check_expiry(audited, limits.expiring_within, now))
        findings.append(_check_use(audited, limits.unused_for, now))
        findings.append(_check_rotation(audited, now, advisor))
    return [finding for finding in findings if finding]


def _check_open_access(audited: _AuditedKey) -> AuditFinding | None:
    """Report a key that can be used from any IP address."""
    if not addresses.allows_any_address(audited.key.settings.access_list):
        return None
    remedy = (
        "Narrow its `ipAccessList` to the addresses that use the key, if they are fixed. "
        + addresses.HOSTED_RUNNER_ADVICE
    )
    return audited.make_finding(Code.OPEN_ACCESS, "it can be used from any address", remedy)


def _check_admin_role(audited: _AuditedKey) -> AuditFinding | None:
    """Report a key with a role that can manage keys or the organization."""
    admin_roles = sorted(role.name for role in audited.key.settings.roles if role.is_admin)
    if not admin_roles:
        return None
    message = f"{quote_all(admin_roles)} can manage keys or the organization"
    remedy = "Give the key a narrower role, unless it needs these permissions."
    return audited.make_finding(Code.ADMIN_ROLE, message, remedy)


def _unmanaged_finding(
    audited: _AuditedKey, live: LiveOrganization, advisor: Advisor
) -> AuditFinding:
    is_running_key = audited.key.id in live.running_key_ids
    remedy = unmanaged_key_remedy(audited.key.settings.name, advisor, is_running_key=is_running_key)
    return audited.make_finding(Code.UNMANAGED, "this manifest does not manage the key", remedy)


def _check_replaced_key_expired(
    audited: _AuditedKey, now: datetime, advisor: Advisor
) -> AuditFinding | None:
    """Report an old key that has expired and can be deleted.

    `audited` must be a key that a rotation has replaced. keyctl makes such a key expire once its
    users have had time to switch to the new key.
    """
    if not audited.key.settings.is_expired(now):
        return None
    assert audited.handle is not None  # Only keys that keyctl manages are ever rotated.
    # Two commands delete expired keys: `keyctl apply` and `keyctl rotate`. Suggest the first,
    # because the second waits for some days if the key was in recent use.
    remedy = f"To delete it, {advisor.how_to(ApplyKey(audited.handle))}."
    return audited.make_finding(
        Code.EXPIRED, "this old key was replaced by a rotation, and has expired", remedy
    )


def _check_expiry(
    audited: _AuditedKey, expiring_within: timedelta, now: datetime
) -> AuditFinding | None:
    """Report a key that never expires, has expired, or expires soon."""
    how_to_set_expiry, how_to_renew = _expiry_advice(audited)

    expire_at = audited.key.settings.expire_at
    if expire_at is None:
        return audited.make_finding(Code.NEVER_EXPIRES, "it never expires", how_to_set_expiry)
    if expire_at <= now:
        message = f"it expired at {format_time(expire_at)}"
        remedy = (
            f"Delete the key. If it is still needed, {how_to_renew[0].lower()}{how_to_renew[1:]}."
        )
        return audited.make_finding(Code.EXPIRED, message, remedy)
    if expire_at - now <= expiring_within:
        message = f"it expires in {format_age(expire_at - now)}, at {format_time(expire_at)}"
        return audited.make_finding(Code.EXPIRING, message, f"{how_to_renew} before then.")
    return None


def _expiry_advice(audited: _AuditedKey) -> tuple[str, str]:
    """Return advice on how to give a key an expiry, and on how to renew the key."""
    is_managed_by_keyctl = bool(audited.handle)
    if is_managed_by_keyctl:
        how_to_set_expiry = "Set `expireAfter` with `rotation`, or `expireAt`."
        how_to_renew = "Postpone the key's expiry or replace the key"
        if audited.declared and audited.declared.expire_at:
            # The manifest fixes the expiry date, so a new key would expire on the same date.
            how_to_renew = "Set a later `expireAt` in the manifest, and apply that edit"
    else:
        how_to_set_expiry = "Give it an expiry."
        how_to_renew = "Create a new key in the console"
    return how_to_set_expiry, how_to_renew


def _check_use(audited: _AuditedKey, unused_for: timedelta, now: datetime) -> AuditFinding | None:
    """Report a key that has been idle for too long, since its last use or else its creation."""
    idle_since = audited.key.used_at or audited.key.created_at
    if idle_since is None or now - idle_since < unused_for:
        return None

    idle_time = format_age(now - idle_since)
    if audited.key.used_at:
        message = f"it was last used {idle_time} ago"
    else:
        message = f"it was created {idle_time} ago, and was never used"
    remedy = "Disable it, and delete it if nothing breaks."
    return audited.make_finding(Code.UNUSED, message, remedy)


def _check_rotation(audited: _AuditedKey, now: datetime, advisor: Advisor) -> AuditFinding | None:
    """Report a key that is overdue for the rotation that the manifest schedules for it."""
    declared = audited.declared
    # A key is not rotated if the manifest lacks it, or if its fixed `expireAt` has passed. In the
    # second case, a new key would be expired from the start.
    if declared is None or declared.is_past_expiry(now):
        return None
    due_at = declared.schedule.due_at(audited.key.created_at)
    if due_at is None or due_at > now:
        return None

    message = f"its rotation was due at {format_time(due_at)}"
    remedy = (
        f"{advisor.sentence(Rotate(audited.handle))} "
        "If a scheduled job should have rotated it, check that job."
    )
    return audited.make_finding(Code.ROTATION_OVERDUE, message, remedy)
