"""Bindings that cannot be moved, and what a plan could not look up."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import quote, short_list
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange, Replace
from reconciler.model.manifest import Manifest
from reconciler.model.references import UNRESOLVED_PREFIX
from reconciler.plans.plan import Plan

_CONSOLE = "was made in the console, so the API cannot change its keys"


def check_bindings(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    for change in plan.changes:
        key = manifest.keys.get(change.handle)
        for message, stops in _immovable(change, plan):
            stops = stops and not change.revokes  # What cannot be bound then fails on its own.
            place = key.location_of("queryEndpoints") if key else None
            found = Diagnostic(
                f"{change.handle}: {message}", place, "error" if stops else "warning"
            )
            yield found.for_handles(change.handle)
    live = plan.live.endpoints
    revoking = {change.handle for change in plan.new_keys if change.revokes}
    for change in plan.changes if live.error_is_temporary else ():
        is_spared = change.revokes or change.handle in revoking | plan.handles_ignoring_endpoints
        if ends_a_key(change, plan) and not is_spared:
            message = (
                f"{change.handle}: its Query API bindings are unknown, since {live.read_error}"
            )
            yield Diagnostic(message).for_handles(change.handle)
    replaced = [c.handle for c in plan.new_keys if c.before and not c.after.ignores_endpoints]
    cause = live.read_error or "the services are not read without a refresh."
    if replaced and (live.read_error or plan.live.is_offline):
        yield warning(
            "Query API endpoints stay bound to the old key's ID. If any use "
            f"{short_list(replaced)}, "
            f"bind them to the new key. keyctl cannot tell, since {cause}"
        )
    unread = [
        handle
        for handle, key in manifest.keys.items()
        if key.endpoints
        and plan.options.covers(handle)
        and (live.read_error or not live.service_names)
    ]
    if unread and not (plan.live.is_offline or plan.options.destroy):
        cause = live.read_error or "the API lists no service that this key may see."
        yield warning(f"`queryEndpoints` of {short_list(unread)} was not checked, since {cause}")


def ends_a_key(change: Change, plan: Plan) -> bool:
    """Whether it replaces or deletes a key, which may be bound anywhere."""
    if isinstance(change, NewKey):
        return bool(change.before or plan.prior[change.handle].key_ids)
    return change.after is None and not isinstance(change, Forget)


def _immovable(change: Change, plan: Plan) -> Iterator[tuple[str, bool]]:
    """Each message, and whether it stops the change."""
    is_new = isinstance(change, NewKey)
    declared = change.after.bindings.endpoints if change.after and change.after.bindings else ()
    for endpoint in (each for each in change.binds if each.made_in_console):
        if is_new and (change.revokes or (change.before is None and endpoint not in declared)):
            yield f"{endpoint} {_CONSOLE}. Add the new key to it in the console.", False
        else:
            then = "and add each new key to it in the console"
            then += " during the overlap" if isinstance(change, Replace) else ""
            remedy = f"Make it again through the API, or set `queryEndpoints: ignore` {then}."
            yield f"{endpoint} {_CONSOLE}, and would refuse the key. {remedy}", True
    for endpoint in change.unbinds:
        stops = change.after is not None and not is_new and not isinstance(change, OldKeyChange)
        own = {*plan.prior[change.handle].key_ids, *([change.before.id] if change.before else ())}
        if endpoint.made_in_console:
            yield f"{endpoint} {_CONSOLE}. Remove the key from it in the console.", stops
        elif stops and endpoint.id and _is_left_empty(endpoint, own, plan):
            yield f"{endpoint} needs one key at least. Bind another first, or delete it.", True


def _is_left_empty(endpoint: QueryEndpoint, leaving: set[str], plan: Plan) -> bool:
    staying = {*endpoint.key_ids} & plan.live.keys.keys() - leaving
    is_joined = any(endpoint in change.binds for change in plan.changes)
    return bool(endpoint.key_ids) and not (staying or is_joined)


def check_ids_are_resolved(plan: Plan) -> Iterator[Diagnostic]:
    """A plan can go by names. An apply needs IDs."""
    for change in plan.changes:
        for role in change.after.settings.roles if change.after else ():
            if role.id.startswith(UNRESOLVED_PREFIX):
                yield Diagnostic(
                    f"{change.handle}: the ID of the role {quote(role.name)} is unknown: no key "
                    "holds it, and this key may not list roles, which needs "
                    "control-plane:organization:manage. Write the role's UUID in place of its name."
                ).for_handles(change.handle)
        if change.revokes and change.after:
            continue
        for endpoint in (*change.binds, *change.unbinds):
            if not plan.live.endpoints.has_read(endpoint.service_id):
                yield Diagnostic(
                    f"{change.handle}: cannot find {endpoint}. Check its name, and that the key "
                    "has control-plane:service:view-query-api-endpoints on that service."
                ).for_handles(change.handle)
