"""The manifest's own rules for its keys."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from reconciler.core.clock import format_duration, format_time
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import pluralize, quote, short_list
from reconciler.model import addresses
from reconciler.model.changes import Delete, Reason
from reconciler.model.keys import Role
from reconciler.model.manifest import DesiredKey, Policy
from reconciler.planning.roles import RoleResolver
from reconciler.plans.plan import Plan


def _breach(key: DesiredKey, rule: str, fact: str, *field: str | int) -> Diagnostic:
    remedy = "Change the key, or list it in policy.exempt."
    return Diagnostic(
        f"{key.handle} breaks policy.{rule}: {fact}. {remedy}", key.location_of(*field)
    )


def find_breaches(
    policy: Policy, keys: Iterable[DesiredKey], now: datetime
) -> Iterator[Diagnostic]:
    """All that can be known without the API."""
    forbidden = {role.casefold() for role in policy.forbidden_roles}
    for key in keys:
        if key.handle in policy.exempt:
            continue
        yield from _expiry(policy, key, now)
        if policy.forbid_open_access and addresses.allows_any_address(key.access_list):
            yield _breach(key, "forbidOpenAccess", "it admits every address", "ipAccessList")
        for index, role in enumerate(key.roles):
            if role.casefold() in forbidden:
                yield _breach(key, "forbiddenRoles", f"it holds {quote(role)}", "roles", index)


def _expiry(policy: Policy, key: DesiredKey, now: datetime) -> Iterator[Diagnostic]:
    longest = policy.max_lifetime
    lifetime = key.expire_at - now if key.expire_at else key.expire_after
    if lifetime is None and (policy.require_expiry or longest is not None):
        rule = "requireExpiry" if policy.require_expiry else "maxLifetime"
        yield _breach(key, rule, "it has neither `expireAt` nor `expireAfter`", "expireAt")
    elif lifetime is not None and longest is not None and lifetime > longest:
        field = "expireAt" if key.expire_at else "expireAfter"
        yield _breach(key, "maxLifetime", f"it lives over {format_duration(longest)}", field)


def role_breaches(policy: Policy, key: DesiredKey, roles: frozenset[Role]) -> Iterator[Diagnostic]:
    """What shows only with the roles resolved."""
    if key.handle in policy.exempt:
        return
    forbidden = {role.casefold() for role in policy.forbidden_roles}
    for role in sorted(roles, key=lambda role: role.name):
        if {role.id.casefold(), role.name.casefold()} & forbidden:
            yield _breach(key, "forbiddenRoles", f"it holds {quote(role.name)}", "roles")


def lifetime_breaches(
    policy: Policy, key: DesiredKey, created_at: datetime | None
) -> Iterator[Diagnostic]:
    """What shows only with the age of a key that stays."""
    longest = None if key.handle in policy.exempt else policy.max_lifetime
    if longest and created_at and key.expire_at and key.expire_at - created_at > longest:
        fact = f"it lives over {format_duration(longest)} from its creation on "
        yield _breach(key, "maxLifetime", fact + format_time(created_at), "expireAt")


def warn_about_unknown_roles(policy: Policy, book: RoleResolver) -> Iterator[Diagnostic]:
    for role in policy.forbidden_roles:
        if not book.matches(role):
            yield warning(f"policy.forbiddenRoles names {quote(role)}, which is no role here.")


def too_many_deletes(policy: Policy, plan: Plan) -> Iterator[Diagnostic]:
    deleted = [
        change.handle
        for change in plan.changes
        if isinstance(change, Delete) and change.reason is Reason.UNDECLARED
        if change.handle not in policy.exempt
    ]
    if policy.max_deletes is not None and len(deleted) > policy.max_deletes:
        yield Diagnostic(
            f"this plan breaks policy.maxDeletes ({policy.max_deletes}): it deletes "
            f"{pluralize(len(deleted), 'key')}: {short_list(deleted)}. Put back the blocks "
            "that went by "
            "mistake, list them in `forget` to keep the keys, or delete fewer at a time."
        ).for_handles(*deleted)


def warn_about_fixed_expiry(keys: Iterable[DesiredKey], now: datetime) -> Iterator[Diagnostic]:
    """Warnings for a block that, at this date, does not do what it seems to."""
    for key in keys:
        if not (key.expire_at and (every := key.schedule.every)) or key.expire_at > now + every:
            continue
        said = f"{key.handle}: `expireAt` ({format_time(key.expire_at)})"
        if key.is_past_expiry(now):
            said += (
                " has passed, so the key is not rotated. Remove its block if it has done its job."
            )
        else:
            said += (
                f" is sooner than `rotation.every` ({format_duration(every)}) from now, and a "
                "rotation does not move it. For a key that lives on, use `expireAfter`."
            )
        yield warning(said, key.location_of("expireAt"))
