"""Turns a key's block in the manifest into the record that the key should have."""

from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.model.bindings import Bindings
from reconciler.model.keys import Role, Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning import bindings
from reconciler.planning.checks import policy
from reconciler.planning.inputs import PlanInputs


class WantedKey(NamedTuple):
    record: KeyRecord  # It has no ID yet.
    diagnostics: list[Diagnostic]


def resolve_wanted_key(key: DesiredKey, inputs: PlanInputs) -> WantedKey:
    """Build the record that a key should have from its block in the manifest.

    This looks up the roles and endpoints that the block names, and checks it against the policy.
    """
    roles, role_diagnostics = inputs.roles.resolve(key)
    key_bindings, endpoint_diagnostics = _resolve_endpoints(key, inputs)

    breaches = list(policy.find_breaches(inputs.manifest.policy, [key], inputs.live.now))
    if not breaches:
        # The first check compares roles as text, so it misses a role that the policy forbids by
        # name and the key gives by ID, or the reverse. Check the looked-up roles too, but only if
        # the first check passed, so that no role is reported twice.
        breaches = list(policy.role_breaches(inputs.manifest.policy, key, roles))

    record = _wanted_record(key, roles, key_bindings)
    return WantedKey(record, role_diagnostics + endpoint_diagnostics + breaches)


def _resolve_endpoints(
    key: DesiredKey, inputs: PlanInputs
) -> tuple[Bindings | None, list[Diagnostic]]:
    """Look up the Query API endpoints that the manifest lets a key call.

    Return those endpoints (the key's bindings), and a diagnostic for each that cannot be found.
    """
    existing_key = inputs.prior[key.handle].current
    key_at_last_apply = inputs.prior.last_applied[existing_key.id] if existing_key else None
    key_bindings, diagnostics = bindings.resolve_declared_endpoints(
        key, key_at_last_apply, inputs.live.endpoints
    )

    if _must_stop_working_now(key, inputs):
        # An error would block the apply and leave the key working, so give only warnings.
        diagnostics = [diagnostic._replace(severity="warning") for diagnostic in diagnostics]
    return key_bindings, diagnostics


def _must_stop_working_now(key: DesiredKey, inputs: PlanInputs) -> bool:
    """Return whether a key is to be disabled, or is being replaced because it may have leaked."""
    earlier_run_reported_leak = inputs.prior[key.handle].cause is Cause.SUSPECTED_LEAK
    this_run_reports_leak = key.handle in inputs.options.replace  # The user passed `--replace`.
    return earlier_run_reported_leak or this_run_reports_leak or key.state == "disabled"


def _wanted_record(
    key: DesiredKey, roles: frozenset[Role], key_bindings: Bindings | None
) -> KeyRecord:
    settings = Settings(
        name=key.name,
        roles=roles,
        state=key.state,
        expire_at=key.expire_at,
        access_list=key.access_list,
    )
    return KeyRecord(
        id="",
        settings=settings,
        prevent_destroy=key.prevent_destroy,
        expire_after=key.expire_after,
        trigger=key.rotation.trigger if key.rotation else None,
        destinations=key.destinations,
        hash_data_summary=key.hash_data.summary() if key.hash_data else None,
        schedule=key.schedule,
        bindings=key_bindings,
        max_overlap=key.max_overlap,
    )
