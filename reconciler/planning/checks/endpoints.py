"""Checks for Query API bindings that cannot be changed, and for what a plan could not look up."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import quote, short_list
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange, Replace
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.manifest import Manifest
from reconciler.model.references import UNRESOLVED_PREFIX
from reconciler.plans.plan import Plan

_MADE_IN_CONSOLE = "was made in the console, so the API cannot change its keys"


class _BindingProblem(NamedTuple):
    """A bind or an unbind that the API would refuse."""

    message: str
    blocks_change: bool


def check_bindings(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Report problems with giving keys access to Query API endpoints, or with taking it away.

    Each endpoint lists the keys that may call it, and an entry in that list is a binding. keyctl
    may be unable to edit such a list, or even to read it.
    """
    for change in plan.changes:
        yield from _check_binding_changes(change, plan, manifest)

    yield from _refuse_while_endpoints_are_unreadable(plan)
    yield from _warn_about_unmoved_bindings(plan)
    yield from _warn_about_unchecked_endpoints(plan, manifest)


def _check_binding_changes(change: Change, plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Report each Query API endpoint whose list of allowed keys a change needs to edit, but cannot.

    Such a problem is never an error if the change revokes a key, because a key that may have leaked
    must be stopped regardless. keyctl then warns, and leaves the endpoint to the user.
    """
    key = manifest.keys.get(change.handle)
    problems = [*_problems_with_binds(change), *_problems_with_unbinds(change, plan)]
    for problem in problems:
        message = f"{change.handle}: {problem.message}"
        location = key.location_of("queryEndpoints") if key else None

        if problem.blocks_change and not change.revokes:
            yield Diagnostic(message, location).for_handles(change.handle)
        else:
            yield warning(message, location).for_handles(change.handle)


def _problems_with_binds(change: Change) -> Iterator[_BindingProblem]:
    """Describe each Query API endpoint that a change cannot add its key to.

    An endpoint lists the keys that may call it, and to bind a key is to add the key to that list.
    The API cannot edit the list of an endpoint that someone made in the web console.
    """
    for endpoint in change.binds:
        if not endpoint.made_in_console:
            continue

        if _is_urgent_or_harmless_create(change, endpoint):
            message = (
                f"{endpoint} {_MADE_IN_CONSOLE}. Add the new key to the endpoint in the console."
            )
            yield _BindingProblem(message, blocks_change=False)
            continue

        # The overlap is the time in which both a replaced key and its replacement work.
        timing = " during the overlap" if isinstance(change, Replace) else ""
        message = (
            f"{endpoint} {_MADE_IN_CONSOLE}. The endpoint would therefore refuse this key. Create "
            "the endpoint again through the API, or set `queryEndpoints: ignore` and add each new "
            f"key to the endpoint in the console{timing}."
        )
        yield _BindingProblem(message, blocks_change=True)


def _is_urgent_or_harmless_create(change: Change, endpoint: QueryEndpoint) -> bool:
    """Return whether to create a new key even though keyctl cannot give it access to `endpoint`."""
    if not isinstance(change, NewKey):
        return False
    if change.revokes:
        return True  # The old key may have leaked, so the new key cannot wait.
    if change.before is not None:
        return False  # Callers would switch from a working key to one that the endpoint rejects.

    # No existing key is replaced, so callers have no access to lose. The create is harmless unless
    # the user asked for this endpoint in the manifest.
    manifest_bindings = change.after.bindings
    manifest_lists_endpoint = (
        manifest_bindings is not None and endpoint in manifest_bindings.endpoints
    )
    return not manifest_lists_endpoint


def _problems_with_unbinds(change: Change, plan: Plan) -> Iterator[_BindingProblem]:
    """Yield a problem for each Query API endpoint that a change cannot remove its key from.

    An endpoint lists the keys that may call it, and to unbind a key is to take it off that list.
    """
    # A key that goes out of service loses its access anyway, so a problem need not block that.
    stays_in_service = _key_stays_in_service(change)
    for endpoint in change.unbinds:
        if endpoint.made_in_console:  # The API cannot edit an endpoint made in the web console.
            key_label = "the key"
            if change.before:
                key_label += f" {label_key_by_id(change.before.id, plan.live)}"
            message = (
                f"{endpoint} {_MADE_IN_CONSOLE}. Remove {key_label} from the endpoint in the "
                "console."
            )
            yield _BindingProblem(message, blocks_change=stays_in_service)
        elif stays_in_service and _removes_last_required_key(change, endpoint, plan):
            message = (
                f"{endpoint} must keep at least one key, and this plan would remove its last key. "
                "First bind another key to the endpoint, or delete the endpoint."
            )
            yield _BindingProblem(message, blocks_change=True)


def _key_stays_in_service(change: Change) -> bool:
    """Return whether a change's existing key stays in service.

    It does not if it is deleted, is being replaced (`NewKey`) or was replaced (`OldKeyChange`).
    """
    return change.after is not None and not isinstance(change, NewKey | OldKeyChange)


def _removes_last_required_key(change: Change, endpoint: QueryEndpoint, plan: Plan) -> bool:
    """Return whether a change takes the last key off a Query API endpoint that must have a key.

    The endpoint of a single query must list at least one key. A service-wide endpoint need not.
    """
    is_service_wide = not endpoint.id
    if is_service_wide:
        return False
    if not endpoint.key_ids:
        return False  # keyctl knows of no key to remove.

    # The changed key leaves the endpoint together with any older keys that it has replaced.
    leaving_ids = set(plan.prior[change.handle].key_ids)
    if change.before:
        leaving_ids.add(change.before.id)

    keeps_a_key = any(
        key_id in plan.live.keys and key_id not in leaving_ids for key_id in endpoint.key_ids
    )
    # `binds` lists the endpoints that a change adds its key to.
    gains_a_key = any(endpoint in other_change.binds for other_change in plan.changes)
    return not keeps_a_key and not gains_a_key


def _refuse_while_endpoints_are_unreadable(plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to replace or delete a key while a temporary error hides which endpoints accept it.

    Going ahead could lock out the callers of those Query API endpoints. The error is temporary, so
    the change can wait for a later run.
    """
    live_endpoints = plan.live.endpoints
    if not live_endpoints.error_is_temporary:
        return

    ignoring_handles = plan.handles_ignoring_endpoints
    for change in _changes_without_revocations(plan):
        if change.handle in ignoring_handles:
            continue  # With `queryEndpoints: ignore`, the user looks after the endpoints.
        if ends_a_key(change, plan):
            message = (
                f"{change.handle}: keyctl cannot tell which Query API endpoints use this key, "
                f"because {live_endpoints.read_error}"
            )
            yield Diagnostic(message).for_handles(change.handle)


def _changes_without_revocations(plan: Plan) -> list[Change]:
    """Return a plan's changes, except the urgent ones that stop a key which may have leaked.

    If a manifest entry gets a new key for that reason, all of the entry's changes are left out.
    """
    leaked_handles = {change.handle for change in plan.new_keys if change.revokes}
    return [
        change
        for change in plan.changes
        if not change.revokes and change.handle not in leaked_handles
    ]


def ends_a_key(change: Change, plan: Plan) -> bool:
    """Return whether a change replaces or deletes an existing key."""
    if isinstance(change, NewKey):
        # A new key also replaces any earlier keys that keyctl has on record under the same name.
        replaces_current_key = change.before is not None
        replaces_earlier_keys = bool(plan.prior[change.handle].key_ids)
        return replaces_current_key or replaces_earlier_keys
    if isinstance(change, Forget):
        return False  # keyctl only stops managing the key, which keeps working.
    return change.after is None  # Only a delete leaves no key.


def _warn_about_unmoved_bindings(plan: Plan) -> Iterator[Diagnostic]:
    """Warn that a replacement key may lack the Query API access that the old key had.

    A Query API endpoint lists the IDs of the keys that may call it. keyctl normally adds the new
    key to those lists, but cannot if it has not read the endpoints.
    """
    read_error = plan.live.endpoints.read_error
    endpoints_are_unknown = read_error or plan.live.is_offline
    if not endpoints_are_unknown:
        return

    # Name the keys that the plan replaces, except those with `queryEndpoints: ignore`.
    replaced_handles = [
        change.handle
        for change in plan.new_keys
        if change.before and not change.after.ignores_endpoints
    ]
    if replaced_handles:
        cause = read_error or "a plan without a refresh does not read the services."
        yield warning(
            "Query API endpoints stay bound to the old key's ID. If any endpoints use "
            f"{short_list(replaced_handles)}, bind them to the new key. keyctl cannot tell "
            f"whether any do, because {cause}"
        )


def _warn_about_unchecked_endpoints(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Warn if keyctl could not compare the manifest's `queryEndpoints` with the live endpoints."""
    if plan.live.is_offline or plan.options.destroy:
        return  # An offline plan reads nothing, and a destroy ignores what the manifest declares.

    live_endpoints = plan.live.endpoints
    if live_endpoints.service_names and not live_endpoints.read_error:
        return  # The API listed the services, and no read of their endpoints failed.

    unchecked_handles = [
        handle
        for handle, key in manifest.keys.items()
        if key.endpoints and plan.options.covers(handle)
    ]
    if unchecked_handles:
        cause = live_endpoints.read_error or (
            "the API key that keyctl runs with cannot see any services."
        )
        yield warning(
            f"`queryEndpoints` of {short_list(unchecked_handles)} was not checked, since {cause}"
        )


def check_ids_are_resolved(plan: Plan) -> Iterator[Diagnostic]:
    """Refuse each change that knows a role or a Query API endpoint only by its name.

    A plan can go by names, but an apply needs IDs.
    """
    for change in plan.changes:
        yield from _check_role_ids(change)
        yield from _check_endpoints_were_found(change, plan)


def _check_role_ids(change: Change) -> Iterator[Diagnostic]:
    """Refuse a change that would give its key a role whose ID keyctl could not find out.

    keyctl learns a role's ID from the organization's list of roles, or from any existing key that
    has the role. If neither has the role, its ID is a placeholder with `UNRESOLVED_PREFIX`.
    """
    if change.after is None:
        return

    for role in change.after.settings.roles:
        if role.id.startswith(UNRESOLVED_PREFIX):
            yield Diagnostic(
                f"{change.handle}: the ID of the role {quote(role.name)} is unknown. No existing "
                "key has that role, and the API key that keyctl runs with may not list roles, "
                "which needs the permission control-plane:organization:manage. A read-only key "
                "cannot apply, so use a key that has the Admin role. Or, if your API key may "
                "create keys, write the role's UUID in place of its name in `roles`."
            ).for_handles(change.handle)


def _check_endpoints_were_found(change: Change, plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to edit the allowed keys of a Query API endpoint that keyctl could not read."""
    disables_or_replaces_leaked_key = change.revokes and change.after is not None
    if disables_or_replaces_leaked_key:
        return  # Such a change is too urgent to refuse.

    # To bind a key is to add it to an endpoint's allowed keys, and to unbind it is to remove it.
    endpoints_to_edit = (*change.binds, *change.unbinds)
    for endpoint in endpoints_to_edit:
        if not plan.live.endpoints.has_read(endpoint.service_id):
            yield Diagnostic(
                f"{change.handle}: cannot find {endpoint}. Check its name. Also check that the "
                "API key that keyctl runs with has the permission "
                "control-plane:service:view-query-api-endpoints on that service."
            ).for_handles(change.handle)
